"""`tmac synth`, `mask` and `phase`."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.helpers import low_rank, read_json, unfold
from tmac_cli.experiments.phase import Panel
from tmac_cli.experiments.synthetic import degrees_of_freedom

SMALL_PHASE = ("phase", "-o", "phase.json", "--trials", 2, "--max-iter", 200, "--tol", 1e-4)


@pytest.mark.parametrize("kind", ["gaussian", "uniform", "power-law"])
@pytest.mark.parametrize("ranks", [[3, 3], [2, 3, 4], [2, 3, 2, 3, 2]])
def test_synth_makes_the_ranks_that_were_asked_for(tmac, kind, ranks):
    shape = tuple(range(5, 5 + len(ranks)))
    listed = [",".join(map(str, values)) for values in (shape, ranks)]
    tmac("synth", "-o", "a.npy", "--kind", kind, "--shape", listed[0], "--rank", listed[1])
    tensor = np.load("a.npy")
    assert tensor.shape == shape
    assert [np.linalg.matrix_rank(unfold(tensor, n)) for n in range(len(shape))] == ranks


@pytest.mark.parametrize(
    ("kind", "energy"),
    [
        ("gaussian", 30**3 * 60**3),
        ("uniform", 30**3 * 60**3 / 12**4),
        ("power-law", (1 / np.arange(1, 31)).sum() ** 3 / 3),
    ],
)
def test_each_family_has_its_expected_energy(tmac, kind, energy):
    tmac("synth", "-o", "a.npy", "--kind", kind, "--shape", "60,60,60", "--rank", 30)
    assert np.sum(np.load("a.npy") ** 2) == pytest.approx(energy, rel=0.15)


def test_synth_refuses_ranks_that_no_tensor_has(tmac):
    words = ("synth", "-o", "a.npy", "--shape", "9,9,9", "--rank", "2,2,5")
    assert "at most 4" in tmac.refuses(*words, status=2)


@pytest.mark.parametrize(
    ("words", "cell"),
    [
        ("", (1, 1, 1)),
        ("--pattern fibers", (1, 1, 20)),
        ("--pattern fibers --axis 0", (20, 1, 1)),
        ("--pattern blocks --block-size 2,4,5", (2, 4, 5)),
    ],
)
def test_mask_hides_the_share_in_whole_cells(tmac, words, cell):
    truth = low_rank((20, 20, 20), 2).astype(np.float32)
    np.save("full.npy", truth)
    outputs = ("-o", "in.npy", "--mask-out", "mask.npy")
    tmac("mask", "full.npy", *outputs, "--sample-ratio", 0.3, *words.split())
    kept = np.load("mask.npy")
    assert kept.mean() == 0.3
    assert_array_equal(np.load("in.npy"), np.where(kept, truth, np.nan), strict=True)
    assert_array_equal(kept, np.kron(kept[:: cell[0], :: cell[1], :: cell[2]], np.ones(cell)))


def test_the_noise_peaks_at_sigma_times_the_data(tmac, truth):
    np.save("full.npy", truth)
    tmac("mask", "full.npy", "-o", "in.npy", "--sample-ratio", 1, "--noise", 0.05)
    assert np.abs(np.load("in.npy") - truth).max() == pytest.approx(0.05 * np.abs(truth).max())


def test_mask_keeps_old_gaps_and_follows_its_seed(tmac, gappy, mask):
    for name, seed in (("a.npy", 1), ("b.npy", 1), ("c.npy", 2)):
        tmac("mask", "in.npy", "-o", name, "--sample-ratio", 0.5, "--seed", seed)
    assert np.isnan(np.load("a.npy")[~mask]).all()
    assert Path("a.npy").read_bytes() == Path("b.npy").read_bytes() != Path("c.npy").read_bytes()
    assert "never replaced" in tmac.refuses("mask", "in.npy", "-o", "in.npy", "--sample-ratio", 1)


@pytest.mark.slow
def test_phase_succeeds_above_the_transition_and_fails_below(tmac):
    grid = ("--shape", "14,14,14", "--ranks", "2,9", "--sample-ratios", "0.03,0.5")
    panels = ("--method", "tmac", "--method", "falrtc", "--rank-scheme", "fixed")
    tmac(*SMALL_PHASE, *grid, *panels, "--threads", 2, "--plot", "phase.png")
    found = read_json("phase.json")
    assert [panel["label"] for panel in found["panels"]] == ["tmac, fixed", "falrtc"]
    assert found["panels"][1]["success_rate"] == [[0, 1], [0, 0]]
    assert found["panels"][0]["success_rate"][0] == [0, 1]
    assert Path("phase.png").read_bytes().startswith(b"\x89PNG")

    tmac(*SMALL_PHASE, *grid, *panels, "--threads", 1)
    assert read_json("phase.json") == found


def test_more_modes_recover_more(tmac):
    grid = ("--shape", "8,8,8,8", "--ranks", 3, "--sample-ratios", 0.4, "--threads", 1)
    tmac(*SMALL_PHASE, *grid, "--rank-scheme", "fixed", "--modes", 0, "--modes", "0,1,2,3")
    assert [panel["mean_success_rate"] for panel in read_json("phase.json")["panels"]] == [0, 1]


@pytest.mark.parametrize(("scheme", "start"), [("fixed", 10), ("increase", 8), ("decrease", 13)])
def test_phase_starts_from_the_papers_ranks(scheme, start):
    assert Panel("tmac", scheme, None).keywords((50, 50, 50), 10)["rank"] == start


def test_the_degrees_of_freedom_are_the_rank_of_the_jacobian():
    rng = np.random.default_rng(0)
    parts = [rng.standard_normal(shape) for shape in [(2, 2, 2), (4, 2), (5, 2), (6, 2)]]
    columns = [
        np.einsum("abc,ia,jb,kc", *parts[:n], unit.reshape(part.shape), *parts[n + 1 :]).ravel()
        for n, part in enumerate(parts)
        for unit in np.eye(part.size)
    ]
    assert degrees_of_freedom((4, 5, 6), 2) == np.linalg.matrix_rank(np.array(columns))
