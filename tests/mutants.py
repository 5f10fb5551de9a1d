"""Do the tests catch bugs? `make mutants` puts in a random sample of Cosmic Ray's, one at a time.

Each mutant meets only the tests that run its line, and only as many as fit in a time limit. So the
share that is caught is a lower bound.
"""

import ast
import os
import random
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from xml.etree import ElementTree

import click
from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code
from cosmic_ray.plugins import get_operator, operator_names
from coverage import CoverageData

from tests.helpers import ROOT

TARGETS = (
    "solver/ensemble/*.py",
    "solver/estimators/**/*.py",
    "solver/validation/*.py",
    "pipeline/*.py",
    "transforms/*.py",
    "inference/*.py",
    "formats/**/writing.py",
)
INSTANT = 0.05  # seconds
FOLDER = ROOT / "build" / "mutants"
PYTEST = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider"]


def sites(path):
    """By place in a function's body: the line of its statement, and each way to mutate it."""
    source, found, statements = path.read_text(), defaultdict(list), {}
    for function in (n for n in ast.walk(ast.parse(source)) if isinstance(n, ast.FunctionDef)):
        for node in (n for each in function.body for n in ast.walk(each)):
            if isinstance(node, ast.stmt):
                statements |= dict.fromkeys(range(node.lineno, node.end_lineno + 1), node.lineno)
    nodes = list(ast_nodes(get_ast(source)))
    for kind in (get_operator(name) for name in sorted(operator_names())):
        if not kind.arguments():
            starts = (start for node in nodes for start, _ in kind().mutation_positions(node))
            for occurrence, (line, column) in enumerate(starts):
                if line in statements:
                    found[path, line, column, statements[line]].append((kind, occurrence))
    return found


def seconds_of_tests():
    cases = ElementTree.parse(FOLDER / "times.xml").iter("testcase")
    passed = (case.attrib for case in cases if not len(case))
    return {f"{c['classname'].replace('.', '/')}.py::{c['name']}": float(c["time"]) for c in passed}


def tests_of(path, lines, seconds, limit):
    """The tests that run the lines: all instant ones, then a case of each other, and so on."""
    (data := CoverageData(FOLDER / "coverage")).read()
    contexts = data.contexts_by_lineno(str(path))
    names = {name.rpartition("|")[0] for line in lines for name in contexts.get(line, ())}
    # A test that runs more of the file is more likely to be about it.
    reach = defaultdict(int)
    for name in (name for each in contexts.values() for name in each):
        reach[name.rpartition("|")[0]] += 1
    turns, ranked, chosen = defaultdict(int), [], []
    for name in sorted(names & seconds.keys(), key=lambda name: (-reach[name], name)):
        turns[test := name.partition("[")[0]] += 1
        ranked.append((turns[test] * (seconds[name] > INSTANT), seconds[name], name))
    for _, cost, name in sorted(ranked):
        if (limit := limit - cost) > 0 or not chosen:
            chosen.append(name)
    return chosen


def is_caught(path, mutated, tests, limit):
    """A test counts only if it fails with the mutant, and passes without it."""
    with tempfile.TemporaryDirectory() as copy:
        shutil.copytree(
            ROOT, copy, ignore=shutil.ignore_patterns(".*", "build"), dirs_exist_ok=True
        )
        variables = os.environ | {"PYTHONPATH": copy, "OPENBLAS_NUM_THREADS": "1"}
        words = {"cwd": copy, "env": variables, "capture_output": True, "timeout": 60 + 4 * limit}

        def run_with(source, names):
            own = Path(copy, path.relative_to(ROOT))
            own.write_text(source)
            shutil.rmtree(own.parent / "__pycache__", ignore_errors=True)
            return subprocess.run([*PYTEST, "-x", *names], text=True, **words)

        try:
            if not (first := run_with(mutated, tests)).returncode:
                return False
        except subprocess.TimeoutExpired:
            return True
        named = [name for name in tests if f" {name}" in first.stdout]
        return not run_with(path.read_text(), named or tests).returncode


@click.command()
@click.option("--count", default=100)
@click.option("--seed", default=0)
@click.option("--limit", default=120.0, help="The seconds of tests for each mutant.")
@click.option("--reuse", is_flag=True, help="The source has not changed since the last run.")
def main(count, seed, limit, reuse):
    FOLDER.mkdir(parents=True, exist_ok=True)
    if not reuse:
        words = ["-n", "auto", "--cov=tmac_cli", "--cov-context=test", "--cov-report="]
        variables = os.environ | {"COVERAGE_FILE": str(FOLDER / "coverage")}
        subprocess.run([*PYTEST, *words, f"--junitxml={FOLDER}/times.xml"], env=variables, cwd=ROOT)
    paths = sorted(path for each in TARGETS for path in (ROOT / "tmac_cli").glob(each))
    places = [place for path in paths for place in sorted(sites(path).items())]
    rng, seconds = random.Random(seed), seconds_of_tests()

    def verdict(mutant):
        (path, line, _, statement), (kind, occurrence) = mutant
        mutated = mutate_code(path.read_text(), kind(), occurrence)
        tests = tests_of(path, {line, statement}, seconds, limit)
        if not (caught := bool(tests) and is_caught(path, mutated, tests, limit)):
            text = mutated.splitlines()[line - 1].strip()
            click.echo(f"{path.relative_to(ROOT)}:{line} passes {len(tests)} tests as: {text}")
        return caught

    # Places are drawn evenly, or the many replacements of each arithmetic sign would dominate.
    mutants = [(place, rng.choice(ways)) for place, ways in rng.sample(places, count)]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        click.echo(f"{sum(pool.map(verdict, mutants))} of {count} mutants were caught.")


if __name__ == "__main__":
    main()
