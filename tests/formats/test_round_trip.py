"""Any shape, type and memory order survives each format, whoever writes and whoever reads."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_array_equal

from tests.formats.savers import SAVERS, load, read
from tmac_cli.core.sources import InMemory, Staged
from tmac_cli.formats.base.atomic import Transaction
from tmac_cli.formats.opening import read_catalog
from tmac_cli.formats.writing import Output

DTYPES = ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8", "c8", "c16"]
OUTPUTS = [("a.npy", None), ("a.npz", None), ("a.h5", None), ("a.mat", "5"), ("a.mat", "7.3")]
tensors = st.builds(
    np.asarray,
    arrays(st.sampled_from(DTYPES), array_shapes(min_dims=2, max_dims=5, max_side=4)),
    order=st.sampled_from("CF"),
)


def write(name, version, source):
    with Transaction() as transaction:
        Output("--output", Path(name), version).save(transaction, {"B": source})
        transaction.commit()


def opened(name):
    return read_catalog(Path(name)).variables[0].open()


@pytest.mark.parametrize(("name", "version"), OUTPUTS)
@given(tensor=tensors)
def test_what_is_written_reads_back_here_and_elsewhere(name, version, tensor):
    write(name, version, InMemory(tensor))
    assert_array_equal(opened(name).load(), tensor, strict=True)
    assert_array_equal(load(name, "B"), tensor, strict=True)


@pytest.mark.parametrize("kind", SAVERS)
@given(tensor=tensors)
def test_what_others_write_is_read(kind, tensor):
    SAVERS[kind]("data", B=tensor)
    assert_array_equal(opened("data").load(), tensor, strict=True)


@pytest.mark.parametrize(("name", "version"), OUTPUTS)
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_blocks_along_any_axis_stream_out_and_in(name, version, axis):
    tensor = np.arange(40 * 70 * 60, dtype=np.float32).reshape(40, 70, 60)
    write(name, version, Staged(InMemory(tensor), axis, Path(), 9000))
    assert_array_equal(load(name, "B"), tensor)
    assert_array_equal(opened(name).read(axis, 3, 11), tensor.take(range(3, 11), axis))


def test_long_numerals_in_a_table_come_back_as_they_were(tmac, gappy, mask):
    np.savetxt("in.csv", gappy[0], "%.18e", ",")
    tmac("complete", "in.csv", "-o", "out.csv")
    assert_array_equal(np.loadtxt("out.csv", delimiter=",")[mask[0]], gappy[0][mask[0]])


def test_netcdf_is_written_once_h5py_is_loaded(tmac, gappy, mask):
    SAVERS["hdf5"]("in.h5", B=gappy)
    tmac("complete", "in.h5", "-o", "out.nc", "--max-iter", 2)
    assert_array_equal(read("out.nc")[mask], gappy[mask])
