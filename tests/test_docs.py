"""The recipes run as printed, and the reference keeps up with the product."""

import ast
import inspect
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.formats.savers import load, read, save_mat5
from tests.helpers import ROOT, SAMPLES, names, read_json, relerr, weather, weights_of, with_gaps
from tmac_cli import Model, Result, complete
from tmac_cli.commands.complete.command import command
from tmac_cli.result import Report
from tmac_cli.sklearn import TMacImputer
from tmac_cli.solver import procedure

DOCS = ROOT / "docs"
TRUTH = np.load(SAMPLES / "small_truth.npy")


@pytest.fixture(autouse=True)
def tmac_on_the_path(monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)


def blocks(text):
    return re.findall(r"```\w+\n(.*?)```", text, re.S)


def recipe(heading):
    (block,) = blocks((DOCS / "recipes.md").read_text().split(f"## {heading}")[1].split("\n## ")[0])
    return block


def run(*words):
    return subprocess.run(words, capture_output=True, text=True, timeout=120, check=False)


@pytest.fixture
def follow(tmac):
    """Runs lines of tmac commands among the samples. None may bring a warning."""
    shutil.copytree(SAMPLES, ".", dirs_exist_ok=True)

    def lines(text):
        for line in text.splitlines():
            assert "Warning" not in tmac(*shlex.split(line, comments=True)[1:]).stderr

    return lines


def test_the_readme(follow):
    first, commands, *_ = blocks((ROOT / "README.md").read_text())
    for line in first.splitlines():
        assert run("make", "-n", "-C", ROOT, line.split()[1]).returncode == 0
    follow(commands)
    assert relerr(load("filled.mat", "B"), TRUTH) < 1e-3


def test_the_readmes_run_of_the_papers_method(follow, capsys):
    *_, command, excerpt, python = blocks((ROOT / "README.md").read_text())
    follow(command)
    shown, log = json.loads(excerpt), read_json("paper.log.json")
    for key, value in shown["iterations"][0].items():
        assert log["iterations"][0][key] == pytest.approx(value, rel=0.01)
    assert shown["result"].items() <= log["result"].items()
    exec(python, {})
    assert "(16, 18, 20) [3, 3, 3]" in capsys.readouterr().out


def test_the_worked_example_of_an_estimator(monkeypatch):
    procedure_shown, example = blocks((DOCS / "architecture.md").read_text())
    assert procedure_shown in Path(procedure.__file__).read_text()
    monkeypatch.setattr(procedure, "ESTIMATORS", [])
    found = {"__name__": __name__}
    exec(example, found)
    assert weights_of(found["result"])["row medians"] > 0.5


def test_the_python_reference_names_everything():
    sections = (DOCS / "python.md").read_text().split("\n## ")[1:]
    fields = {*Result.__dataclass_fields__, *vars(Report)}
    own = {*vars(TMacImputer), *TMacImputer().get_params()} - {"set_output"}
    wanted = (inspect.signature(complete).parameters, fields, vars(Model), own)
    for section, public in zip(sections, wanted, strict=True):
        words = re.findall(r"\w+", " ".join(re.findall(r"`(.*?)`", section)))
        assert {name for name in public if name[0] != "_"} <= {*words}


def source_nodes(*folders):
    paths = (path for each in folders for path in (ROOT / "tmac_cli" / each).rglob("*.py"))
    return [node for path in paths for node in ast.parse(path.read_text()).body]


def test_every_code_is_in_the_table_of_messages():
    calls = [n for top in source_nodes("") for n in ast.walk(top) if isinstance(n, ast.Call)]
    sections = (DOCS / "messages.md").read_text().split("\n## ")[1:]
    for verb, section in zip(("warn", "note"), sections, strict=True):
        own = (each for each in calls if ast.unparse(each.func).split(".")[-1] == verb)
        codes = {each.args[0].value for each in own if isinstance(each.args[0], ast.Constant)}
        assert set(re.findall(r"(?m)^\| `(.*?)`", section)) == codes | {"input"}


def test_the_solvers_public_functions_and_methods_have_docstrings():
    tops = source_nodes("solver", "pipeline")
    classes = [n for n in tops if isinstance(n, ast.ClassDef) and n.name[0] != "_"]
    nodes = tops + [n for each in classes for n in each.body]
    public = [n for n in nodes if isinstance(n, ast.FunctionDef) and n.name[0] != "_"]
    assert [n.name for n in public if not (ast.get_docstring(n) or "").endswith(".")] == []


def test_the_guide(follow):
    follow("".join(blocks((DOCS / "guide.md").read_text())))
    columns = read_json("filled.log.json")["result"]["columns"][1:]
    ratios = [each["holdout_rmse"] / each["baseline_rmse"] for each in columns]
    assert np.median(ratios) < 0.7 < max(ratios) < 1.1
    assert {"filled.png", "report.html"} <= set(names())


def test_a_sensor_table(follow):
    follow(recipe("A sensor table"))
    long = pd.read_csv("filled_long.csv").pivot(index="time", columns="station", values="celsius")
    wide = pd.read_csv("filled.csv", index_col="time")
    assert ((long - wide) ** 2).mean(axis=None) ** 0.5 < 0.4

    found = {}
    exec(recipe("From pandas"), found)
    both = pd.concat([found["filled"], found["later"]])
    assert np.nanmax(np.abs(both.to_numpy() - wide.to_numpy())) < 1.5


def test_a_network(follow):
    follow(recipe("A network"))
    filled, places = pd.read_csv("filled.csv", index_col=0), pd.read_csv("places.csv", index_col=0)
    apart = np.hypot(places.lat - places.lat.S08, 0.7 * (places.lon - places.lon.S08))
    assert filled.S08.corr(filled[apart.nsmallest(2).index[1]]) > 0.8


def test_a_designed_experiment(follow):
    follow(recipe("A designed experiment"))
    hours, a, b, filled = pd.read_csv("filled.csv").to_numpy().T
    truth = 100 / (1 + hours / 48 * (a / 40) ** 0.8) / (1 + (b / 90) ** 0.8)
    assert relerr(filled, truth) < 0.05


def test_a_panel(follow):
    follow(recipe("A panel"))
    before, after = pd.read_csv("firms.csv"), pd.read_csv("filled.csv")
    assert after.where(before.notna()).equals(before)
    assert np.log(after.sales).groupby(after.firm).diff().abs().max() < 0.3


def test_a_list(follow):
    follow(recipe("A list of entries"))
    assert np.allclose(np.loadtxt("predicted.tns"), np.loadtxt("asked.tns"), atol=0.01)


def test_components(follow):
    follow(recipe("Components"))
    assert load("dyes.npz", "U2").shape == (30, 3)


def test_seismic_traces(follow):
    follow(recipe("Seismic traces"))
    assert read_json("filled.log.json")["result"]["skill"] > 0.98


def test_pooling_in_python(follow):
    found = {}
    exec(recipe("Pooling draws in Python"), found)
    assert abs(found["slope"] - 0.8) < 0.2
    assert found["error"] > found["within"] ** 0.5


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R, with mice")
def test_pooling_in_r(follow):
    follow("tmac complete firms.csv -o filled.csv --draws 20")
    Path("pool.R").write_text(recipe("Pooling draws in R"))
    slope = re.search(r"log\(sales\) +([\d.]+)", run("Rscript", "pool.R").stdout)[1]
    assert abs(float(slope) - 0.8) < 0.2


def test_fitting_once_for_each_days_file():
    Path("Makefile").write_text(recipe("Fit once"))
    Path("days").mkdir()
    table = with_gaps(weather(144))
    table[:120].to_csv("history.csv")
    table[120:].to_csv("days/6.csv")
    assert run("make").returncode == 0
    assert np.abs(read("filled/6.csv") - weather(144)[120:]).max(axis=None) < 3
    assert run("make", "-q").returncode == 0


def test_scikit_learn():
    found = {}
    exec(recipe("In scikit-learn"), found)
    assert found["scores"].mean() > 0.9


def test_a_satellite_field(follow):
    follow(recipe("A satellite field"))
    assert (np.isnan(read("filled.nc")) == read("sea.nc", var="land")).all()
    assert 0.03 < np.nanmax(read("errors.nc")) < 0.5


def test_an_mri_volume(follow):
    follow(recipe("An MRI volume"))
    before, after, is_good = map(read, ("scan.nii.gz", "filled.nii.gz", "brain_ok.nii.gz"))
    assert (before == after)[is_good == 1].all()
    assert after[is_good == 0].mean() == pytest.approx(before[is_good == 1].mean(), rel=0.2)


def test_a_scratched_photograph(follow):
    follow(recipe("A scratched photograph"))
    before, after, is_scratch = read("photo.png"), read("mended.png"), read("scratches.png") > 0
    assert (before == after)[~is_scratch].all()
    steps = [
        np.abs(np.diff(each.astype(int), axis=0))[is_scratch[1:]].mean() for each in (before, after)
    ]
    assert steps[1] < steps[0] / 3


def test_the_makefile_pipeline():
    Path("Makefile").write_text(recipe("A Makefile"))
    Path("full").mkdir()
    np.save("full/a.npy", TRUTH)
    assert run("make", "-j2").returncode == 0
    assert read_json("a.score.json")["missing"]["relerr"] < 1e-3
    assert Path("a.png").exists()
    assert run("make", "-q").returncode == 0

    np.save("full/noise.npy", np.random.default_rng(0).standard_normal(TRUTH.shape))
    assert "--max-relerr 0.05 is not met" in run("make", "noise.passed").stderr
    assert read_json("noise.score.json")["missing"]["relerr"] > 0.9
    assert not Path("noise.passed").exists()


def test_the_batch_script():
    Path("scans").mkdir()
    Path("scans/broken.mat").touch()
    shutil.copy(SAMPLES / "small_v5.mat", "scans/good one.mat")
    assert run("bash", "-c", recipe("A batch script")).returncode == 1
    assert names("filled") == ["good one.log.json", "good one.mat"]
    assert relerr(load("filled/good one.mat", "B"), TRUTH) < 1e-3


def test_moving_over_from_matlab():
    flat = np.load(SAMPLES / "small.npy").ravel("F")
    known = np.flatnonzero(~np.isnan(flat))
    save_mat5("problem.mat", data=flat[known], known=known + 1.0, Nway=TRUTH.shape)
    assert run("sh", "-c", recipe("From the authors")).returncode == 0
    assert relerr(load("filled.mat", "M"), TRUTH) < 1e-2


def test_the_python_api():
    found = {}
    exec(recipe("From Python"), found)
    for name in ("result", "paper"):
        assert found[name].ranks == [4, 4, 4]
        assert relerr(found[name].tensor, found["truth"]) < 1e-2


def test_every_option_and_log_key_is_documented(clean):
    flags = set(re.findall(r"--[a-z-]+", (DOCS / "commands.md").read_text()))
    assert {option.opts[-1] for option in command.params} - flags == {"path", "more_paths"}
    log, words = read_json("out.log.json"), re.findall(r"`(\w+)`", (DOCS / "log.md").read_text())
    assert {*log, *log["input"], *log["output"], *log["result"], *log["iterations"][0]} <= {*words}


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text())
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *DOCS.glob("*.md"), SAMPLES / "README.md"):
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name}: {name}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {name}#{anchor}"
