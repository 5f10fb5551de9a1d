"""PNG, JPEG, TIFF and NIfTI."""

import struct
import zlib
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from tests.formats.savers import read
from tests.helpers import SHORT_RUN, run_process, sample, smooth_field
from tmac_cli.formats.images import pixels

SEEN = sample((20, 24), 0.8)
FIELD = 0.5 + smooth_field((20, 24, 3)) / 8


def levels(dtype, values=FIELD):
    return np.rint(values * np.iinfo(dtype).max).astype(dtype)


def expected(tmac, values, seen):
    np.save("clean.npy", np.where(seen, values, np.nan))
    return tmac.fills("clean.npy")


@pytest.mark.parametrize("values", [levels("u1"), levels("u1")[..., 0], levels("u2")[..., 0]])
@pytest.mark.parametrize("mode", ["1", "L", "RGB", "P", "RGBA"])
def test_a_png_with_a_mask_drawn_in_any_mode_keeps_its_depth(tmac, values, mode):
    Image.fromarray(values).save("in.png", dpi=(300, 300))
    Image.fromarray(~SEEN).convert("L").convert(mode).save("mask.png")
    tmac("complete", "in.png", "--mask", "mask.png", "--invert-mask", "-o", "out.png", *SHORT_RUN)
    filled = expected(tmac, values, SEEN.reshape(values.shape[:2] + (1,) * (values.ndim - 2)))
    rounded = np.clip(np.rint(filled), 0, np.iinfo(values.dtype).max).astype(values.dtype)
    with Image.open("out.png") as written:
        assert_array_equal(np.asarray(written), rounded, strict=True)
        assert round(written.info["dpi"][0]) == 300


def deep_png(values, colour_type):
    """With the filter that subtracts the row above."""
    rows = values.astype(">u2").view(np.uint8).reshape(len(values), -1)
    rows = np.insert(np.diff(rows, axis=0, prepend=np.uint8(0)), 0, 2, axis=1)
    head = struct.pack(">IIBBBBB", 24, 20, 16, colour_type, 0, 0, 0)
    chunks = (b"IHDR" + head, b"IDAT" + zlib.compress(rows.tobytes()), b"IEND")
    framed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    Path("in.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))


@pytest.mark.parametrize(("channels", "colour_type"), [(3, 6), (1, 4)])
@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_transparent_pixels_are_gaps_at_either_depth(tmac, channels, colour_type, dtype):
    values = levels(dtype)[..., :channels]
    with_alpha = np.dstack([values, levels(dtype, SEEN)])
    if dtype == "u1":
        Image.fromarray(with_alpha).save("in.png")
    else:
        deep_png(with_alpha, colour_type)
    assert_array_equal(read("in.png"), np.where(SEEN[..., None], values, np.nan).squeeze())
    tmac("complete", "in.png", "-o", "out.png", *SHORT_RUN)
    assert_array_equal(read("out.png"), np.rint(tmac.fills("in.png")))


def test_what_is_left_empty_is_transparent_and_a_jpeg_refuses_it(tmac):
    Image.fromarray(levels("u1")).save("full.png")
    tmac("mask", "full.png", "-o", "in.png", "--sample-ratio", 0.7, "--pattern", "fibers")
    assert np.isnan(read("in.png")).mean() == pytest.approx(0.3)
    words = ("complete", "in.png", "--max-uncertainty", 1, "-o", "out.jpg")
    assert "a JPEG cannot show" in tmac.refuses(*words, status=2)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_jpeg_is_read_the_way_up_that_it_is_shown(orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(levels("u1")).save("in.jpg", exif=exif)
    with Image.open("in.jpg") as picture:
        assert_array_equal(read("in.jpg"), ImageOps.exif_transpose(picture))


def test_a_jpeg_mask_is_thresholded_and_a_jpeg_output_warns(tmac):
    Image.fromarray(levels("u1")).save("in.png")
    Image.fromarray(SEEN).convert("RGB").save("mask.jpg", quality=90)
    result = tmac.fills("in.png", "--mask", "mask.jpg")
    assert_array_equal(result, expected(tmac, levels("u1"), SEEN[..., None]))
    said = tmac("complete", "in.png", "--mask", "mask.jpg", "-o", "out.jpg", *SHORT_RUN).stderr
    assert "JPEG changes every value" in said
    assert_allclose(read("out.jpg"), result, atol=5)


def test_values_that_a_png_would_spoil_are_refused_before_solving(tmac, gappy):
    assert "holds a stack" in tmac.refuses("complete", "in.npy", "-o", "out.png", status=2)
    np.save("in.npy", np.where(SEEN, FIELD[..., 0], np.nan))
    assert "--dtype uint8" in tmac.refuses("complete", "in.npy", "-o", "out.png", status=2)


STACK = levels("u2", 0.5 + smooth_field((6, 20, 24)) / 8)


def by_pages(path):
    for page in STACK:
        tifffile.imwrite(path, page, append=True)


def with_lzw(path):
    first, *others = map(Image.fromarray, STACK)
    first.save(path, save_all=True, append_images=others, compression="tiff_lzw")


STACK_WRITERS = {
    "plain": lambda path: tifffile.imwrite(path, STACK, byteorder=">", compression="zlib"),
    "ImageJ": lambda path: tifffile.imwrite(
        path, STACK, imagej=True, metadata={"axes": "ZYX", "spacing": 2.5}
    ),
    "OME": lambda path: tifffile.imwrite(path, STACK, ome=True, metadata={"axes": "TYX"}),
    "by pages": by_pages,
    "LZW": with_lzw,
}


@pytest.mark.parametrize("kind", STACK_WRITERS)
def test_a_tiff_stack_keeps_its_type_and_its_metadata(tmac, kind):
    STACK_WRITERS[kind]("in.tif")
    seen = sample(STACK.shape, 0.7)
    tifffile.imwrite("mask.tif", seen)
    words = ("--mask", "mask.tif", "--uncertainty", "sigma.tif", *SHORT_RUN)
    tmac("complete", "in.tif", "-o", "out.tif", *words)
    rounded = np.rint(tmac.fills("in.tif", *words[:4])).astype("u2")
    assert_array_equal(tifffile.imread("out.tif"), rounded, strict=True)
    assert_array_equal(rounded[seen], STACK[seen])
    assert_array_equal(tifffile.imread("sigma.tif") > 0, ~seen)
    with tifffile.TiffFile("in.tif") as before, tifffile.TiffFile("out.tif") as after:
        assert (before.imagej_metadata, before.ome_metadata) == (
            after.imagej_metadata,
            after.ome_metadata,
        )


@pytest.mark.parametrize("kind", STACK_WRITERS)
@pytest.mark.parametrize("share", [0.3, 0.9])
def test_a_stack_that_is_cut_off_is_not_read_as_a_shorter_one(tmac, kind, share):
    STACK_WRITERS[kind]("in.tif")
    content = Path("in.tif").read_bytes()
    Path("in.tif").write_bytes(content[: int(share * len(content))])
    assert "cut off" in tmac.refuses("complete", "in.tif", "-o", "out.tif")


@pytest.mark.parametrize("dtype", ["int16", "float32"])
def test_a_geotiff_keeps_its_place_and_its_no_data_value(tmac, dtype):
    place = [(33550, 12, 3, (30.0, 30.0, 0.0), True), (34735, 3, 4, (1, 1, 0, 0), True)]
    values = np.where(SEEN, levels("i2")[..., 0], -9999).astype(dtype)
    tifffile.imwrite("in.tif", values, extratags=[*place, (42113, 2, 0, "-9999", True)])
    np.save("west.npy", np.broadcast_to(np.arange(24) < 12, (20, 24)))
    said = tmac("complete", "in.tif", "--fill-region", "west.npy", "-o", "out.tif").stderr
    assert f"Took {(~SEEN).sum()} entries of in.tif as missing: its no-data value is -9999" in said
    with tifffile.TiffFile("out.tif") as file:
        tags, written = file.pages[0].tags, file.asarray()
        assert [tags[code].value for code in (33550, 42113)] == [(30, 30, 0), "-9999"]
    assert_array_equal(written[:, 12:], values[:, 12:], strict=True)
    assert_allclose(written[:, :12], levels("i2")[:, :12, 0], atol=1000)


def test_a_tiffs_transparent_pixels_are_gaps(tmac):
    Image.fromarray(np.dstack([levels("u1"), levels("u1", SEEN)])).save("in.tif")
    tmac("complete", "in.tif", "-o", "out.tif", *SHORT_RUN)
    written = tifffile.imread("out.tif")
    assert_array_equal(written[..., :3], np.rint(expected(tmac, levels("u1"), SEEN[..., None])))
    assert (written[..., 3] == 255).all()


def test_the_limit_on_pixels_is_stated(tmac, monkeypatch):
    monkeypatch.setattr(pixels, "MAX_PIXELS", 400)
    for name in ("in.png", "in.jpg", "in.tif"):
        Image.fromarray(levels("u1")).save(name)
        assert "20×24 pixels, and the limit is 400" in tmac.refuses("inspect", name)


@pytest.mark.parametrize("name", ["in.nii", "in.nii.gz"])
@pytest.mark.parametrize(
    ("kind", "order"), [(nibabel.Nifti1Image, ">"), (nibabel.Nifti2Image, "<")]
)
def test_nifti_is_scaled_and_keeps_its_affine_and_header(tmac, truth, mask, name, kind, order):
    affine = np.array([[0, -2, 0, 9], [1.5, 0, 0, -7], [0, 0, 3, 4], [0, 0, 0, 1]])
    image = kind(np.int16(truth * 1000), affine, kind.header_class(endianness=order), dtype="i2")
    image.header.set_slope_inter(0.25, 100)
    image.header["descrip"] = b"a scan"
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"kept"))
    nibabel.save(image, name)
    nibabel.save(kind(np.uint8(mask), affine), "mask.nii.gz")
    before, out = nibabel.load(name), name.replace("in", "mended")
    tmac("complete", name, "--mask", "mask.nii.gz", "-o", out, *SHORT_RUN)
    after = nibabel.load(out)
    assert_array_equal(after.get_fdata()[mask], before.get_fdata()[mask])
    assert_allclose(after.get_fdata(), expected(tmac, before.get_fdata(), mask), atol=0.126)
    assert after.header == before.header
    assert after.header.extensions[0].get_content() == b"kept"
    assert Path("mended.log.json").exists()

    Path("cut").write_bytes(Path(name).read_bytes()[:-40])
    assert "cut off" in tmac.refuses("complete", "cut", "-o", "out.npy")


@pytest.mark.parametrize("name", ["a.tif", "a.nii.gz"])
def test_an_array_goes_through_any_stack_format(tmac, gappy, clean, name):
    tmac("complete", "in.npy", "-o", name, *SHORT_RUN)
    assert_array_equal(read(name), clean)


@pytest.mark.parametrize(
    ("package", "name", "extra"), [("imagecodecs", "a.tif", "images"), ("PIL", "a.png", "images")]
)
def test_a_missing_extra_gets_the_line_to_install(gappy, package, name, extra):
    Path(f"{package}.py").write_text(f"raise ModuleNotFoundError(name={package!r})")
    result = run_process("complete", "in.npy", "-o", name, "-v")
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert f"pip install '.[{extra}]'" in result.stderr


def png_chunk(kind, data):
    return len(data).to_bytes(4) + kind + data + zlib.crc32(kind + data).to_bytes(4)


@pytest.mark.parametrize("is_sound", [True, False])
def test_exif_after_the_pixels_turns_a_png_whole_and_garbage_does_not(is_sound):
    values, exif = np.arange(48, dtype="u1").reshape(6, 8), Image.Exif()
    exif[274] = 6
    Image.fromarray(values).save("in.png")
    content, block = Path("in.png").read_bytes(), exif.tobytes()[6:] if is_sound else b"garbage!"
    Path("in.png").write_bytes(content[:-12] + png_chunk(b"eXIf", block) + content[-12:])
    assert_array_equal(read("in.png"), np.rot90(values, -1) if is_sound else values)


def test_the_transparent_grey_of_a_shallow_png_is_a_gap():
    header = png_chunk(b"IHDR", (4).to_bytes(4) + (2).to_bytes(4) + bytes([4, 0, 0, 0, 0]))
    pixels = png_chunk(b"IDAT", zlib.compress(bytes([0, 0x12, 0xF3, 0, 0x45, 0x6F])))
    chunks = header + png_chunk(b"tRNS", b"\0\x0f") + pixels + png_chunk(b"IEND", b"")
    Path("in.png").write_bytes(b"\x89PNG\r\n\x1a\n" + chunks)
    assert np.argwhere(np.isnan(read("in.png"))).tolist() == [[0, 2], [1, 3]]


def test_a_tiffs_internal_mask_marks_gaps_in_every_band():
    seen = sample((12, 16), 0.8)
    with tifffile.TiffWriter("in.tif") as file:
        file.write(np.full((12, 16, 3), 9, "u1"), photometric="rgb", metadata=None)
        file.write(seen, photometric="mask", subfiletype=4, metadata=None)
    assert_array_equal(np.isnan(read("in.tif")), np.dstack([~seen] * 3))


def test_standard_errors_do_not_take_the_datas_offset_and_ome_outlasts_a_new_type(tmac):
    values = (sample((20, 24), 0.8) * (500 + 50 * smooth_field((20, 24)))).astype("u2")
    offset = (
        '<GDALMetadata><Item name="OFFSET" sample="0" role="offset">273.15</Item></GDALMetadata>'
    )
    tifffile.imwrite("in.tif", values, extratags=[(42112, "s", 0, offset, True)])
    words = ("complete", "in.tif", "-o", "out.tif", "--missing-value", 0, "--patches", "off")
    tmac(*words, "--uncertainty", "sigma.tif")
    assert b"273.15" in Path("out.tif").read_bytes()
    assert b"273.15" not in Path("sigma.tif").read_bytes()
    tifffile.imwrite("in.tif", values, ome=True, metadata={"PhysicalSizeX": 0.2})
    tmac(*words, "--dtype", "float32")
    with tifffile.TiffFile("out.tif") as file:
        assert 'PhysicalSizeX="0.2"' in file.ome_metadata
        assert file.series[0].dtype == "f4"


@pytest.mark.parametrize("shape", [(24, 30), (24, 30, 3)])
def test_the_filled_mask_of_a_picture_may_be_a_picture(tmac, shape):
    values, seen = np.full(shape, 9, np.uint8).cumsum(axis=0, dtype=np.uint8), sample(shape, 0.7)
    Image.fromarray(values).save("in.png")
    np.save("seen.npy", seen)
    words = ("--mask", "seen.npy", "--filled-mask", "filled.png", *SHORT_RUN)
    tmac("complete", "in.png", "-o", "out.png", *words)
    assert_array_equal(Image.open("filled.png"), 255 * ~seen)
