"""Memory, disk and Dask give the same answer: to rounding, in double precision."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import zarr
from numpy.testing import assert_allclose

from tests.engines.dask_processes import running_cluster
from tests.formats.savers import load, save_mat73, save_netcdf
from tests.helpers import (
    low_rank,
    names,
    network,
    noisy,
    read_json,
    relerr,
    sample,
    smooth_field,
    start_process,
    wait_for_iteration,
    waves,
)
from tmac_cli.pipeline import planning
from tmac_cli.solver.auto.soft.settings import SOFT
from tmac_cli.solver.base.blocks import BLOCKS
from tmac_cli.solver.estimators.patch_settings import PATCHES

SHAPE = (40, 36, 50)
OPTIONS = [
    "--max-iter 8",
    "--denoise --factors factors.npz --truth truth.npy --max-iter 6",
    "--delta-r 2 --r-max 6 --holdout 0.1 --alpha-mode dynamic --truth truth.npy --tol 5e-2",
    "--rank-scheme decrease --rank 9 --noise-norm 5 --denoise --max-iter 6",
]


@pytest.fixture(autouse=True)
def problem():
    truth = noisy(low_rank(SHAPE, 3) + smooth_field(SHAPE), 0.1)
    mask = sample(SHAPE, 0.4)
    mask[7] = mask[:, :, 9] = False
    np.save("truth.npy", truth)
    np.save("in.npy", np.where(mask, truth, np.nan))
    return truth, mask


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with running_cluster(folder := tmp_path_factory.mktemp("dask")):
        yield str(folder / "scheduler.json")


@pytest.fixture
def to_disk(monkeypatch):
    """Makes the next runs too large for memory, with small slabs."""

    def switch():
        monkeypatch.setattr(planning, "memory_needed", lambda costs: 2**60)
        monkeypatch.setattr(planning, "_LARGEST_DISK_SLAB", 15_000)

    return switch


def solve(tmac, *words, engine, output="out.npy"):
    tmac("complete", *words, "-o", output, "--precision", "double")
    log = read_json("out.log.json")
    assert log["options"]["engine"] == engine
    figures = [log["result"][key] or 0 for key in ("iterations", "holdout_error", "true_error")]
    return np.append(load(output, log["output"]["variable"]), figures)


@pytest.mark.parametrize("options", OPTIONS)
def test_disk_agrees_with_memory(tmac, to_disk, options):
    expected = solve(tmac, "in.npy", *options.split(), engine="memory")
    files = names()
    to_disk()
    assert_allclose(solve(tmac, "in.npy", *options.split(), engine="disk"), expected, atol=1e-7)
    assert names() == files


@pytest.mark.parametrize("options", OPTIONS[1:])
def test_dask_agrees_with_memory(tmac, cluster, options):
    expected = solve(tmac, "in.npy", *options.split(), engine="memory")
    result = solve(tmac, "in.npy", *options.split(), "--scheduler", cluster, engine="dask")
    assert_allclose(result, expected, atol=1e-7)


@pytest.mark.parametrize(
    ("engine", "data", "mask", "output"),
    [
        ("disk", "in.mat", "mask.h5", "out.npy"),
        ("disk", "in.h5", "mask.npy", "out.mat"),
        ("disk", "f.npy", "", "out.h5"),
        ("disk", "in.nc", "mask.npy", "out.nc"),
        ("dask", "in.mat", "in.zarr", "out.nc"),
    ],
)
def test_streamable_formats_mix(tmac, request, problem, to_disk, engine, data, mask, output):
    truth, observed = problem
    save_mat73("in.mat", B=truth)
    save_netcdf("in.nc", truth, "NETCDF3_CLASSIC")
    np.save("mask.npy", np.asfortranarray(observed))
    zarr.create_array("in.zarr", data=observed, chunks=(16, 16, 16))
    np.save("f.npy", np.asfortranarray(np.load("in.npy")))
    for name, values in (("in.h5", truth), ("mask.h5", observed)):
        with h5py.File(name, "w") as file:
            file.create_dataset("values", data=values, chunks=(16, 16, 16), compression="gzip")
    expected = solve(tmac, "in.npy", "--max-iter", 2, engine="memory")
    words = [data, "--max-iter", 2, *(["--mask", mask] if mask else [])]
    words += ["--scheduler", request.getfixturevalue("cluster")] if engine == "dask" else []
    to_disk()
    assert_allclose(solve(tmac, *words, engine=engine, output=output), expected, atol=1e-7)


def test_a_network_agrees_on_every_engine(tmac, cluster, to_disk):
    truth, places = network()
    np.save("in.npy", truth.where(sample(truth.shape, 0.8) & (np.arange(40) > 2)))
    places.to_csv("places.csv", index=False)
    words = ("in.npy", "--coords", "places.csv", "--patches", "off")
    expected = solve(tmac, *words, engine="memory")
    assert relerr(np.load("out.npy"), truth.to_numpy()) < 0.02
    assert_allclose(solve(tmac, *words, "--scheduler", cluster, engine="dask"), expected, atol=1e-4)
    to_disk()
    assert_allclose(solve(tmac, *words, engine="disk"), expected, atol=1e-4)


def test_every_stage_agrees_on_every_engine(tmac, cluster, to_disk, setting):
    setting(PATCHES, rounds=4)
    setting(SOFT, patience=3)
    setting(BLOCKS, least_entries=2000)
    data = waves((40, 44, 3)) * [1, 100, 1e4]
    wild = data + sample(data.shape, 0.02, seed=4) * [4, 400, 4e4]
    np.save("in.npy", np.where(sample(data.shape, 0.4) & sample((40, 1, 1), 0.95), wild, np.nan))
    flags = "--uncertainty sigma.npy --outliers replace --seed 2 --smooth 0.1,0.1,0"
    words = ("in.npy", *flags.split())

    def outputs(*more, engine):
        return np.append(solve(tmac, *words, *more, engine=engine), np.load("sigma.npy"))

    expected, result = outputs(engine="memory"), read_json("out.log.json")["result"]
    assert result["outliers"] > 30
    assert result["slice_rmse"]
    assert {each["name"]: each["weight"] for each in result["stages"]}["patches"] > 0
    assert_allclose(outputs("--scheduler", cluster, engine="dask"), expected, rtol=1e-5, atol=1e-4)
    to_disk()
    assert_allclose(outputs(engine="disk"), expected, rtol=1e-5, atol=1e-4)


def test_a_checkpoint_moves_between_engines(tmac, cluster, to_disk):
    expected = solve(tmac, "in.npy", "--max-iter", 8, engine="memory")
    words = ("in.npy", "--checkpoint", "state.h5", "--max-iter")
    solve(tmac, *words, 3, engine="memory")
    solve(tmac, *words, 5, "--scheduler", cluster, engine="dask")
    to_disk()
    assert_allclose(solve(tmac, *words, 8, engine="disk"), expected, atol=1e-7)


def test_after_a_worker_is_killed_the_checkpoint_gives_the_right_answer(tmac, tmp_path_factory):
    options = ("in.npy", "--rank", 4, "--tol", 0, "--max-iter", 25, "--precision", "double")
    with running_cluster(tmp_path_factory.mktemp("dask")) as (address, processes):
        words = (*options, "--scheduler", address, "--checkpoint", "state.h5")
        process = start_process("complete", *words, "-o", "out.npy", "--checkpoint-every", 0, "-v")
        wait_for_iteration(process, 2)
        processes[1].kill()
        said = process.communicate(timeout=90)[1]
        assert process.returncode == 1
        assert "The Dask cluster failed" in said
        assert "Traceback" not in said
        assert not Path("out.npy").exists()
        resumed = solve(tmac, *words, engine="dask")
    assert_allclose(resumed, solve(tmac, *options, engine="memory"), atol=1e-7)


@pytest.mark.slow
def test_the_schedulers_graph_does_not_grow(cluster):
    from distributed import Client

    words = ("in.npy", "-o", "out.npy", "--scheduler", cluster, "--tol", 0, "-v")
    process = start_process("complete", *words)
    with Client(scheduler_file=cluster) as client:
        counts = []
        for iteration in (2, 12):
            wait_for_iteration(process, iteration)
            counts.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))
    process.terminate()
    process.communicate(timeout=60)
    assert process.returncode == 143
    assert 0 < max(counts) < 20


def test_in_single_precision_engines_differ_far_less_than_they_err(tmac, to_disk):
    """Rounding moves a few patches to other groups, so the fills are alike but not the same."""
    truth, seen = waves((64, 66)), sample((64, 66), 0.4)
    np.save("in.npy", np.where(seen, truth, np.nan))
    tmac("complete", "in.npy", "-o", "memory.npy")
    to_disk()
    tmac("complete", "in.npy", "-o", "disk.npy")
    memory, disk = (np.load(f"{name}.npy") - truth for name in ("memory", "disk"))
    assert np.linalg.norm(memory - disk) < 0.5 * np.linalg.norm(memory)
    assert np.linalg.norm(disk) == pytest.approx(np.linalg.norm(memory), rel=0.05)
