"""Damaged and outsized files get exit 1 and a message, never a traceback or a hang."""

import resource
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.lib.format import write_array_header_1_0

from tests.formats.savers import SAVERS, save_mat5, save_netcdf
from tests.helpers import run_process
from tmac_cli.formats.base import variable

KINDS = [*SAVERS, "npy", "netcdf3"]
COMPLETE = ("complete", "damaged", "-o", "out.npy", "--max-iter", 2)


@pytest.fixture(params=KINDS)
def content(request, gappy):
    if request.param == "netcdf3":
        save_netcdf("in.npy", gappy, "NETCDF3_CLASSIC")
    elif request.param != "npy":
        SAVERS[request.param]("in.npy", B=gappy, after=np.arange(5.0))
    return Path("in.npy").read_bytes()


def whole_mat5_lengths(content):
    """A version 5 file that is cut between two variables is a valid, shorter one."""
    is_mat5 = content.startswith(b"MATLAB 5.0")
    return (128, 136 + int.from_bytes(content[132:136], "little")) if is_mat5 else ()


@given(share=st.floats(0, 1, exclude_max=True))
def test_a_file_that_is_cut_off(tmac, content, share):
    length = int(share * len(content))
    assume(length not in whole_mat5_lengths(content))
    Path("damaged").write_bytes(content[:length])
    assert ("cut off" if length else "is empty") in tmac.refuses(*COMPLETE)


@given(changes=st.dictionaries(st.integers(0, 1200), st.integers(1, 255), min_size=1, max_size=12))
def test_damaged_header_bytes(tmac, content, changes):
    damaged = bytearray(content)
    for place, bits in changes.items():
        damaged[place] ^= bits
    Path("damaged").write_bytes(damaged)
    Path("out.npy").unlink(missing_ok=True)
    # Damage to padding, a name or a value cannot be told from data, and then the run goes on.
    result = tmac.run(*COMPLETE)
    assert (result.exit_code, Path("out.npy").exists()) in [(0, True), (1, False)]
    assert result.stderr.count("Error:") == result.exit_code


def refusal_under_a_memory_cap(*words):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))

    result = run_process(*words, "-o", "out.npy", "--threads", 1, preexec_fn=cap)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1), result.stderr
    return result.stderr


@pytest.fixture(autouse=True)
def one_blas_thread(monkeypatch):
    """Each of BLAS's threads reserves address space, which the cap counts."""
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")


@pytest.mark.parametrize(("length", "cause"), [(10**3, "damaged"), (10**6, "limit")])
def test_a_header_that_claims_a_huge_shape(length, cause):
    with Path("huge.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (length,) * 3}
        write_array_header_1_0(file, header)
    assert cause in refusal_under_a_memory_cap("complete", "huge.npy")


@pytest.mark.parametrize(("length", "cause"), [(16_000, "needs"), (10**6, "limit")])
def test_a_huge_dataset_with_no_values(length, cause):
    with h5py.File("huge.h5", "w") as file:
        file.create_dataset("scan", (length,) * 3, "f8", chunks=(9, 9, 9))
    assert cause in refusal_under_a_memory_cap("complete", "huge.h5")


def test_a_huge_shape_for_a_few_values():
    save_mat5("huge.mat", data=[1.0, 2.0], known=[1, 2], Nway=[4000, 4000, 4000])
    assert "needs" in refusal_under_a_memory_cap("complete", "huge.mat")


def test_deep_nesting(gappy):
    with h5py.File("deep.h5", "w") as file:
        file["g/" * 40 + "scan"] = gappy
    nested = gappy
    for _ in range(40):
        nested = {"s": nested}
    save_mat5("deep.mat", s=nested)
    for name in ("deep.h5", "deep.mat"):
        assert "limit of 32" in refusal_under_a_memory_cap("complete", name)


def test_too_many_variables(tmac, monkeypatch):
    monkeypatch.setattr(variable, "MAX_VARIABLES", 5)
    for save in SAVERS.values():
        save("damaged", **{f"v{number}": np.ones(2) for number in range(6)})
        assert "limit of 5 variables" in tmac.refuses(*COMPLETE)
