import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest

from tests.formats.savers import load, save_hdf5, save_mat5
from tests.helpers import low_rank, relerr, sample

SHAPE = (20, 24, 28)


def test_it_reports_the_variables_and_the_gaps(tmac, truth, mask):
    mask[:, 3] = False
    save_mat5("in.mat", B=truth, Omega=mask, note="text")
    found = tmac.json("inspect", "in.mat")
    assert [variable["name"] for variable in found["variables"]] == ["B", "Omega", "note"]
    assert (found["tensor"]["variable"], found["tensor"]["mask_variable"]) == ("B", "Omega")
    gaps = found["gaps"]
    assert (gaps["missing"], gaps["empty_slices"]) == ((~mask).sum(), [[], [3], []])
    assert gaps["empty_fibres"] == [(~mask.any(axis)).sum() for axis in range(3)]
    assert gaps["range"] == [truth[mask].min(), truth[mask].max()]
    assert "axis 1 at index 3" in tmac("inspect", "in.mat").stdout


@pytest.mark.parametrize(
    ("pattern", "mask"),
    [
        ("none", np.ones(SHAPE, bool)),
        ("random", sample(SHAPE, 0.3)),
        ("fibers", sample((20, 1, 28), 0.6)),
        ("slices", sample((1, 24, 1), 0.6)),
        ("blocks", np.kron(sample((5, 6, 7), 0.6), np.ones((4, 4, 4), bool))),
    ],
)
def test_it_names_the_pattern(tmac, pattern, mask):
    np.save("in.npy", np.where(mask, low_rank(SHAPE, 2), np.nan))
    assert tmac.json("inspect", "in.npy")["gaps"]["pattern"] == pattern


@pytest.mark.parametrize("name", ["plain.h5", "it's $HOME; `x`.h5", "-dash.h5", "new\nline.h5"])
@pytest.mark.parametrize("marker", [0, -9999])
def test_the_last_line_runs_when_pasted(tmac, truth, mask, name, marker):
    save_hdf5(name, **{"my group/scan": np.where(mask, truth, marker)})
    line = tmac("inspect", "--", name).stdout.splitlines()[-1]
    script = f'tmac() {{ printf "%s\\0" "$@"; }}; {line}'
    words = subprocess.run(["bash", "-c", script], capture_output=True, text=True, check=True)
    tmac(*words.stdout.split("\0")[:-1])
    assert relerr(load(f"{Path(name).stem}_filled.h5", "my group/scan"), truth) < 1e-3


def test_several_candidates_are_listed_and_none_is_taken(tmac, truth):
    np.savez("in.npz", a=truth, b=truth)
    found = tmac.json("inspect", "in.npz")
    assert (len(found["variables"]), found["tensor"], found["command"]) == (2, None, None)
    assert "--var" in found["obstacle"]


def test_a_huge_file_is_listed_without_loading_it(tmac):
    with h5py.File("huge.h5", "w") as file:
        file.create_dataset("scan", (5000,) * 3, "f4", chunks=(9, 9, 9))
    found = tmac.json("inspect", "huge.h5")
    assert (found["tensor"]["shape"], found["gaps"]) == ([5000] * 3, None)
    assert found["memory_needed"] > 4 * 5000**3
