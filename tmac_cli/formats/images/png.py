"""PNG. A pixel that is wholly transparent is a gap, and a small palette holds classes."""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import imagecodecs
import numpy as np
from PIL import Image

from tmac_cli.core.sources import Array, Shape, Source
from tmac_cli.errors import InputError
from tmac_cli.formats.base.destination import Contents, Destination
from tmac_cli.formats.base.isolation import isolated
from tmac_cli.formats.base.variable import Listing, Variable
from tmac_cli.formats.images import pixels
from tmac_cli.formats.images.pillow import as_stored, exif_of, open_picture, upright

_DEPTH_BYTE, _HEADER_END = 24, 33
# These chunks belong to one encoding of the pixels. All the others describe the picture.
_OF_THE_PIXELS = (b"IHDR", b"PLTE", b"IDAT", b"IEND", b"tRNS", b"bKGD", b"sBIT", b"hIST")
_OF_THE_COLOURS = (b"iCCP", b"gAMA", b"cHRM", b"sRGB", b"cICP")
# A palette with more colours in use holds a photograph.
_MOST_CLASSES = 32


@dataclass(frozen=True)
class Origin:
    path: Path
    shape: Shape
    dtype: str
    orientation: int
    has_classes: bool
    is_grey: bool
    chunks: list[bytes]


def list_variables(path: Path, *_: Any) -> Listing:
    origin = isolated(path, partial(_describe, path), 100 * path.stat().st_size)
    variable = Variable(
        *("", origin.shape, origin.dtype, partial(_open, origin, origin.has_classes)),
        open_mask=lambda: pixels.as_mask(_open(origin, False), None if origin.is_grey else 2),
        origin=origin,
        holds_classes=origin.has_classes,
    )
    return Listing([variable])


def check(destination: Destination, contents: Contents) -> None:
    pixels.check_flat(destination, contents, ("uint8", "uint16"))


def write(file: IO[bytes], sources: dict[str, Source], destination: Destination) -> None:
    values, origin = np.atleast_3d(pixels.flat(*sources.values())), destination.origin
    is_gap, dtype = np.isnan(values), np.dtype(destination.dtype or np.uint8)
    if (is_gap.any(axis=2) & ~is_gap.all(axis=2)).any():
        destination.warnings.append(
            f"A PNG cannot leave one colour of a pixel empty, so in {destination.path} such pixels "
            "are wholly transparent. A .tif would keep their other colours."
        )
    values, is_gap = pixels.quantised(values, dtype), is_gap.any(axis=2, keepdims=True)
    is_data = origin and not destination.is_companion
    if is_data and origin.has_classes:
        encoded = _with_palette(origin, values[..., 0], is_gap[..., 0])
    else:
        alpha = _load(origin, False)[1] if is_data else None
        if alpha is not None or is_gap.any():
            values = values * np.uint8(255) if dtype.kind == "b" else values
            opaque = np.iinfo(values.dtype).max
            shares = 1 if alpha is None else np.where(alpha, alpha / np.iinfo(alpha.dtype).max, 1)
            values = np.dstack([values, pixels.quantised(opaque * shares * ~is_gap, values.dtype)])
        encoded = _encoded(as_stored(values, origin.orientation if origin else 1))
    chunks = origin.chunks if origin else []
    chunks = [chunk for chunk in chunks if is_data or chunk[4:8] not in _OF_THE_COLOURS]
    file.write(b"".join([encoded[:_HEADER_END], *chunks, encoded[_HEADER_END:]]))


def _encoded(values: Array) -> bytes:
    if values.dtype != bool:
        # The encoder checks the stride even of an axis of length 1, which only a copy resets.
        return bytes(imagecodecs.png_encode(values.copy()))
    Image.fromarray(values[..., 0]).save(buffer := io.BytesIO(), "PNG")
    return buffer.getvalue()


def _with_palette(origin: Origin, classes: Array, is_gap: Array) -> bytes:
    with open_picture(origin.path, "PNG") as before:
        palette, clear = before.getpalette(), before.info.get("transparency", b"")
    alphas = bytes([255] * clear + [0]) if isinstance(clear, int) else clear
    if is_gap.any() and 0 not in alphas:
        alphas = alphas.ljust(len(palette[:765]) // 3, b"\xff") + b"\0"
        palette = [*palette[:765], 0, 0, 0]
    classes = np.where(is_gap, max(alphas.find(0), 0), classes).astype(np.uint8)
    picture = Image.fromarray(np.ascontiguousarray(as_stored(classes, origin.orientation)))
    picture.putpalette(palette)
    picture.save(buffer := io.BytesIO(), "PNG", **({"transparency": alphas} if alphas else {}))
    return buffer.getvalue()


def _chunks(content: bytes) -> Iterator[bytes]:
    """Each with its length, its name and its checksum."""
    start = 8
    while start < len(content):
        chunk = content[start : start + 12 + int.from_bytes(content[start : start + 4])]
        yield chunk
        start = len(content) if chunk[4:8] == b"IEND" else start + len(chunk)


def _describe(path: Path) -> Origin:
    content = path.read_bytes()
    with open_picture(path, "PNG") as picture:
        if getattr(picture, "n_frames", 1) > 1:
            raise InputError(f"{path} is an animated PNG. Save its frames as a TIFF stack.")
        is_grey, has_classes = not content[_DEPTH_BYTE + 1] & 2, False
        chunks = [chunk for chunk in _chunks(content) if chunk[4:8] not in _OF_THE_PIXELS]
        if picture.mode == "P":
            is_grey = not np.ptp(np.reshape(picture.getpalette(), (-1, 3)), axis=1).any()
            has_classes = not is_grey and bool(picture.getcolors(_MOST_CLASSES))
            chunks = [chunk for chunk in chunks if not (is_grey and chunk[4:8] == b"iCCP")]
        exif = next((chunk[8:-4] for chunk in chunks if chunk[4:8] == b"eXIf"), b"")
        orientation = exif_of(exif)[1]
        sides = upright(np.broadcast_to(0, picture.size[::-1]), orientation).shape
        is_deep = content[_DEPTH_BYTE] == 16
        dtype = "uint16" if is_deep else "bool" if picture.mode == "1" else "uint8"
    shape = sides if is_grey or has_classes else (*sides, 3)
    return Origin(path, shape, dtype, orientation, has_classes, is_grey, chunks)


def _open(origin: Origin, as_classes: bool) -> Source:
    values, alpha = _load(origin, as_classes)
    kept = np.s_[..., 0] if values.shape[2] == 1 else np.s_[...]
    return pixels.with_gaps(origin.path, values[kept], None if alpha is None else alpha[kept] == 0)


def _load(origin: Origin, as_classes: bool) -> tuple[Array, Array | None]:
    """Rows × columns × channels; and the same for alpha, if there is any."""

    def load() -> tuple[Array, Array | None]:
        decoded = np.atleast_3d(imagecodecs.png_decode(origin.path.read_bytes()))
        values = decoded[..., : 1 if origin.is_grey else 3].astype(origin.dtype)
        if as_classes:
            with open_picture(origin.path, "PNG") as picture:
                values = np.atleast_3d(picture)
        alpha = None if decoded.shape[2] % 2 else upright(decoded[..., -1:], origin.orientation)
        return upright(values, origin.orientation), alpha

    return isolated(origin.path, load, 8 * int(np.prod(origin.shape)))
