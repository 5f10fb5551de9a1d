"""Other programs' writers and readers, for each format, and tmac's own reader."""

from pathlib import Path

import h5py
import hdf5storage
import netCDF4
import numpy as np
import scipy.io

from tmac_cli.formats.base.request import Request
from tmac_cli.formats.inputs import Reader


def save_npz(path, **arrays):
    with Path(path).open("wb") as file:
        np.savez_compressed(file, **arrays)


def save_mat5(path, **arrays):
    scipy.io.savemat(path, arrays, appendmat=False)


def save_mat7(path, **arrays):
    scipy.io.savemat(path, arrays, appendmat=False, do_compression=True)


def save_mat73(path, **arrays):
    hdf5storage.savemat(
        path, arrays, appendmat=False, store_python_metadata=False, truncate_existing=True
    )


def save_hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def save_netcdf(path, values, version="NETCDF4", fill=None, **attributes):
    """`field`, as stored, with a coordinate variable for each axis."""
    with netCDF4.Dataset(path, "w", format=version) as file:
        axes = ("time", "lat", "lon")
        for axis, length in zip(axes, values.shape, strict=True):
            file.createDimension(axis, length)
            file.createVariable(axis, "f8", (axis,))[:] = np.arange(length) * 2.5
        field = file.createVariable("field", values.dtype, axes, fill_value=fill)
        field.set_auto_maskandscale(False)
        field.setncatts(attributes)
        field[:] = values


SAVERS = {
    "npz": save_npz,
    "mat5": save_mat5,
    "mat7": save_mat7,
    "mat73": save_mat73,
    "hdf5": save_hdf5,
}


def problem_in(path, **options):
    reader = Reader(Request(Path(path), **options), room=2**40)
    reader.choose()
    return reader.problem()


def read(path, **options):
    """The tensor as tmac reads it."""
    return problem_in(path, **options).data.load()


def load(path, name):
    path = str(path)
    if path.endswith(".npy"):
        return np.load(path)
    if path.endswith(".npz"):
        with np.load(path) as archive:
            return archive[name]
    if path.endswith(".mat"):
        return hdf5storage.loadmat(path)[name] if h5py.is_hdf5(path) else _load_mat5(path, name)
    with h5py.File(path) as file:
        return file[name][()]


def _load_mat5(path, name):
    values = scipy.io.loadmat(path)[name]
    classes = {variable: kind for variable, _, kind in scipy.io.whosmat(path)}
    return values.astype(bool) if classes[name] == "logical" else values
