"""Each format, written and read by its own library: all but the gaps comes back unchanged."""

import shutil
from decimal import Decimal
from pathlib import Path

import h5py
import hdf5storage
import nibabel
import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet as pq
import pytest
import tifffile
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from PIL import Image, PngImagePlugin

from tests.formats.savers import save_mat5, save_mat7, save_mat73
from tests.helpers import sample, smooth_field

SHAPE = (12, 14, 3)
WORDS = st.sampled_from(["plain", "né 水", 'a "b", c', "<&>", "007"])


def netcdf_like(draw, values, seen, path):
    is_packed, axes = draw(st.booleans()), ("y", "x", "band")
    attributes = {"units": "K", "long_name": draw(WORDS)}
    data = xr.Dataset(
        {"t": (axes, np.where(seen, values, np.nan), attributes), "depth": ("x", np.arange(14))},
        {"y": np.arange(12.0)[:: draw(st.sampled_from([1, -1]))], "band": list("rgb")},
        {"title": draw(WORDS)},
    )
    packing = {"dtype": "i2", "scale_factor": 0.5, "add_offset": 100.0, "_FillValue": -999}
    encoding = {"t": packing if is_packed else {"dtype": draw(st.sampled_from(["f4", "f8"]))}}
    if path.suffix == ".zarr":
        encoding["t"]["chunks"] = draw(st.sampled_from([(5, 14, 3), (12, 4, 1)]))
        data.to_zarr(path, zarr_format=draw(st.sampled_from([2, 3])), encoding=encoding)
    else:
        data.to_netcdf(
            path, format=draw(st.sampled_from(["NETCDF4", "NETCDF3_64BIT"])), encoding=encoding
        )

    def read(path):
        found = xr.load_dataset(path, engine="zarr" if path.is_dir() else "netcdf4")
        found.attrs.pop("history", None)
        keys = ("chunks", "shards") if is_packed else ("chunks", "shards", "compressors")
        layout = [found.t.encoding.get(key) for key in keys]
        others = found.drop_vars("t").to_dict()
        return found.t.values, (others, found.t.dims, found.t.attrs, layout)

    return read


def hdf5(draw, values, seen, path):
    with h5py.File(path, "w") as file:
        stored = np.where(seen, values, np.nan).astype(draw(st.sampled_from(["<f4", ">f8"])))
        compression = draw(st.sampled_from([None, "gzip", "lzf"]))
        file.create_dataset("a/t", data=stored, compression=compression).attrs["units"] = draw(
            WORDS
        )
        file["a/notes"], file["b/steps"], file["link"] = draw(WORDS), [3, 1, 2], h5py.SoftLink("b")
        file.attrs["title"], file["a"].attrs["run"] = draw(WORDS), 7

    def read(path):
        with h5py.File(path) as file:
            others = file["a/notes"][()], file["link/steps"][()].tolist(), file.attrs["title"]
            attributes = [dict(file[name].attrs) for name in ("a", "a/t")]
            return file["a/t"][()], (others, attributes)

    return read


def matlab(draw, values, seen, path):
    scan = {"t": np.where(seen, values, np.nan), "site": draw(WORDS), "runs": np.int16([[3, 1]])}
    cells = np.array([["a", np.array([[2.5]])]], object)
    draw(st.sampled_from([save_mat5, save_mat7, save_mat73]))(str(path), scan=scan, cells=cells)

    def read(path):
        found = hdf5storage.loadmat(str(path))
        scan = found["scan"].flat[0]
        return scan["t"], repr(
            [np.ravel(x) for x in (scan["site"], scan["runs"], *found["cells"].flat)]
        )

    return read


def npz(draw, values, seen, path):
    np.savez(path, t=np.where(seen, values, np.nan), site=draw(WORDS), runs=np.int16([3, 1]))

    def read(path):
        with np.load(path) as found:
            return found["t"], repr((found["site"], found["runs"]))

    return read


def tiff(draw, values, seen, path):
    orientation = (274, "H", 1, draw(st.sampled_from([1, 3, 6])), True)
    tifffile.imwrite(
        path,
        np.where(seen, values, 0).astype(draw(st.sampled_from(["u1", "i2", "f4"]))),
        photometric="rgb",
        byteorder=draw(st.sampled_from("<>")),
        compression=draw(st.sampled_from([None, "lzw", "zlib", "packbits"])),
        resolution=(300, 150),
        extratags=[(42113, "s", 0, "0", True), (33550, "d", 3, (30, 30, 0), True), orientation],
    )

    def read(path):
        with tifffile.TiffFile(path) as file:
            tags = [file.pages[0].tags.valueof(n) for n in (259, 262, 274, 282, 283, 33550, 42113)]
            return file.asarray(), (tags[1:], file.pages[0].dtype.name)

    return read


def png(draw, values, seen, path):
    text = PngImagePlugin.PngInfo()
    text.add_text("Author", draw(WORDS))
    text.add(b"gAMA", (100_000).to_bytes(4))
    seen[...] = seen[..., :1]
    pixels = np.dstack([values, 255 * seen[..., 0]]).astype("u1")
    Image.fromarray(pixels).save(path, pnginfo=text, dpi=(draw(st.integers(50, 600)),) * 2)

    def read(path):
        with Image.open(path) as picture:
            return np.asarray(picture)[..., :3], picture.info

    return read


def nifti(draw, values, seen, path):
    affine = np.diag([draw(st.sampled_from([-2, 1.5])), 1, 3, 1])
    stored = np.where(seen, values, np.nan).astype(draw(st.sampled_from(["f4", "f8"])))
    image = draw(st.sampled_from([nibabel.Nifti1Image, nibabel.Nifti2Image]))(stored, affine)
    image.header["descrip"] = draw(WORDS).encode()
    image.to_filename(path)

    def read(path):
        image = nibabel.load(path)
        return image.get_fdata(), image.header.binaryblock

    return read


def table(draw, values, seen, path):
    frame = pd.DataFrame(np.where(seen, values, np.nan).reshape(-1, 3), columns=["a", "b", "c"])
    frame.insert(0, "time", pd.date_range("2024-01-01", periods=len(frame), freq="h"))
    frame[draw(WORDS)] = [f"{word}x{n}" for word in [draw(WORDS)] for n in range(len(frame))]
    dialect = draw(st.sampled_from([{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}]))
    dialect = dialect | {"encoding": draw(st.sampled_from(["utf-8", "utf-16"]))}
    if path.suffix == ".parquet":
        frame = frame.astype({"a": draw(st.sampled_from(["Int32", "float32"]))})
        frame["b"] = [Decimal(f"{each:.2f}") if each == each else None for each in frame.b]
        frame["site"] = pd.Categorical(["x", "y"] * (len(frame) // 2), ["y", "unused", "x"])
        frame = frame.set_index("time") if draw(st.booleans()) else frame
        frame.to_parquet(path, use_deprecated_int96_timestamps=draw(st.booleans()))
    elif path.suffix == ".xlsx":
        with pd.ExcelWriter(path) as book:
            pd.DataFrame({"about": ["=1+1"]}).to_excel(book, sheet_name="notes")
            frame.time += pd.Timedelta("250ms")
            frame.to_excel(book, sheet_name="data", index=False, freeze_panes=(1, 0))
            for cell in book.sheets["data"]["B"]:
                cell.number_format = "0.000"
    else:
        frame.to_csv(path, index=False, **dialect)

    def read(path):
        if path.suffix == ".parquet":
            found, schema = pd.read_parquet(path), pq.read_schema(path)
            stored = [each.physical_type for each in pq.ParquetFile(path).schema]
            more = (schema.types, schema.metadata, stored, [*found.site.cat.categories])
        elif path.suffix == ".xlsx":
            found, book = pd.read_excel(path, "data"), openpyxl.load_workbook(path)
            styles = {cell.number_format for cell in book["data"]["B"]}
            more = (list(book["notes"].values), book["data"].freeze_panes, styles)
        else:
            found, more = pd.read_csv(path, **dialect), path.read_bytes()[:20]
        numbers = found[["a", "b", "c"]].to_numpy(float).reshape(SHAPE)
        return numbers, (found.drop(columns=["a", "b", "c"]).to_dict(), list(found), more)

    return read


WRITERS = {".nc": netcdf_like, ".zarr": netcdf_like, ".h5": hdf5, ".tif": tiff, ".png": png}
WRITERS |= {".nii.gz": nifti, ".csv": table, ".parquet": table, ".xlsx": table}
WRITERS |= {".mat": matlab, ".npz": npz}


@pytest.mark.filterwarnings("ignore:.*(Zarr|Consolidated metadata)")
@pytest.mark.parametrize("suffix", WRITERS)
@settings(max_examples=3, phases=[Phase.generate])
@given(data=st.data(), seed=st.integers(0, 99))
def test_observed_values_and_metadata_are_unchanged(tmac, suffix, data, seed):
    source, target = Path(f"in{suffix}"), Path(f"out{suffix}")
    shutil.rmtree(source, ignore_errors=True)
    field, seen = smooth_field(SHAPE, seed=seed), sample(SHAPE, 0.9, seed)
    values = (120 + 20 * (field - field.mean())).round()
    read = WRITERS[suffix](data.draw, values, seen, source)
    tmac("complete", source, "-o", target, "--max-iter", 4, "--transform", "none")
    filled, metadata = read(target)
    assert_array_equal(filled[seen], values[seen])
    assert (filled[~seen] > 0).all()
    assert metadata == read(source)[1]
