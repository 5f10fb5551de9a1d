import ast
import os
import subprocess
import sys
import zipfile
from graphlib import TopologicalSorter
from pathlib import Path

import numpy as np
from hatchling.builders.wheel import WheelBuilder

from tests.helpers import ROOT, relerr

# A module may import from its own layer and from those after it.
LAYERS = [
    ["__main__", "commands"],
    ["experiments"],
    ["reports"],
    ["sklearn"],
    ["formats", "api", "model"],
    ["pipeline"],
    ["solver"],
    ["transforms"],
    ["inference"],
    ["engines"],
    ["core", "result", "errors", "version"],
]


def test_the_wheel_is_typed_and_runs_outside_the_checkout(truth, gappy):
    wheel = next(WheelBuilder(str(ROOT)).build(directory=str(Path.cwd()), versions=["standard"]))
    assert Path(wheel).name.startswith("tmac_cli-")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall("site")
    assert Path("site/tmac_cli/py.typed").exists()
    entry_points = next(Path("site").glob("*.dist-info/entry_points.txt")).read_text()
    module, function = entry_points.split("tmac = ")[1].strip().split(":")
    script = f"import {module} as m; print(m.__file__); m.{function}()"
    command = [sys.executable, "-c", script, "complete", "in.npy", "-o", "out.npy"]
    used = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": "site"}, text=True)
    assert Path(used.strip()).is_relative_to(Path.cwd())
    assert relerr(np.load("out.npy"), truth) < 1e-3


def test_imports_point_down_the_layers():
    depth = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    package = ROOT / "tmac_cli"
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        own = path.relative_to(package).with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("tmac_cli"):
                for alias in node.names:
                    other = f"{node.module}.{alias.name}".split(".")[1]
                    assert depth[other] >= depth[own], f"{path} imports {other}"
                    assert (own, other) != ("formats", "solver"), path


def imports():
    """Each module of the package with one that it imports, anywhere in it, as tuples of names."""
    for path in (ROOT / "tmac_cli").rglob("*.py"):
        own = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("tmac_cli"):
                yield from ((own, (*node.module.split("."), each.name)) for each in node.names)


def test_no_folder_has_an_import_cycle():
    """Among a folder's own files and folders, imports must all point one way."""
    graph = TopologicalSorter()
    for own, other in imports():
        parted = (n for n, pair in enumerate(zip(own, other, strict=False)) if pair[0] != pair[1])
        if (depth := next(parted, None)) is not None:
            graph.add(own[: depth + 1], other[: depth + 1])
    assert len(list(graph.static_order())) > 100  # raises CycleError, which names the cycle
