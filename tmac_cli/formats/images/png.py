"""PNG. A pixel that is wholly transparent is a gap."""

import struct
import zlib
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import Image, PngImagePlugin

from tmac_cli.core.sources import Array, Source
from tmac_cli.errors import InputError
from tmac_cli.formats.images import pixels
from tmac_cli.formats.images.pillow import (
    Origin,
    listing,
    open_picture,
    tags_of,
    upright,
    upright_sides,
)
from tmac_cli.formats.isolation import isolated
from tmac_cli.formats.variable import Listing
from tmac_cli.formats.writing import Contents, Destination

_DEPTH_BYTE = 24
# By the count of channels: grey, grey and alpha, colour, colour and alpha.
_COLOUR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}


def list_variables(path: Path, *_: Any) -> Listing:
    origin = isolated(path, partial(_describe, path))
    return listing(origin, partial(_open, origin))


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
    alpha = _load(origin)[1] if origin and not destination.is_companion else None
    if alpha is not None or is_gap.any():
        values = values * np.uint8(255) if dtype.kind == "b" else values
        opaque = np.iinfo(values.dtype).max
        shares = 1 if alpha is None else np.where(alpha, alpha / np.iinfo(alpha.dtype).max, 1)
        values = np.dstack([values, pixels.quantised(opaque * shares * ~is_gap, values.dtype)])
    if values.dtype == np.uint16 and values.shape[2] > 1:
        return _write_deep(file, values)
    tags = origin.tags if origin else {}
    Image.fromarray(values[..., 0] if values.shape[2] == 1 else values).save(file, "PNG", **tags)


def _describe(path: Path) -> Origin:
    with path.open("rb") as file, open_picture(path, "PNG") as picture:
        depth = file.read(_DEPTH_BYTE + 1)[_DEPTH_BYTE]
        if getattr(picture, "n_frames", 1) > 1:
            raise InputError(f"{path} is an animated PNG. Save its frames as a TIFF stack.")
        sides = upright_sides(picture)
        text = PngImagePlugin.PngInfo()
        for key, value in picture.info.items():
            if isinstance(value, str) and "xmp" not in key.lower():
                text.add_text(key, str(value))
        dtype = "uint16" if depth == 16 else "bool" if picture.mode == "1" else "uint8"
        tags = tags_of(picture) | {"pnginfo": text}
        return Origin(path, (*sides, 3) if _has_colour(picture) else sides, dtype, tags)


def _has_colour(picture: Any) -> bool:
    if picture.mode == "P":
        return bool(
            np.ptp(np.frombuffer(picture.palette.palette, np.uint8).reshape(-1, 3), 1).any()
        )
    return str(picture.tile[0][3]).startswith("RGB")


def _open(origin: Origin) -> Source:
    values, alpha = _load(origin)
    is_gap = None if alpha is None else alpha.reshape(alpha.shape[: len(origin.shape)]) == 0
    return pixels.with_gaps(origin.path, values.reshape(origin.shape), is_gap)


def _load(origin: Origin) -> tuple[Array, Array | None]:
    """Rows × columns × channels; and the same for alpha, if there is any."""

    def load() -> tuple[Array, Array | None]:
        channels = 3 if len(origin.shape) > 2 else 1
        with open_picture(origin.path, "PNG") as picture:
            clear = picture.info.get("transparency")
            if origin.dtype == "uint16":
                values = _read_deep(origin.path)
                if clear is not None:
                    values = np.dstack([values, (values != clear).any(axis=2) * np.uint16(65535)])
            else:
                has_alpha = clear is not None or "A" in picture.mode
                mode = ("RGB" if channels == 3 else "L") + "A" * has_alpha
                values = np.atleast_3d(picture.convert(mode))
            values = upright(values, picture)
        alpha = values[..., channels:] if values.shape[2] > channels else None
        return values[..., :channels].astype(origin.dtype), alpha

    return isolated(origin.path, load, 8 * int(np.prod(origin.shape)))


def _read_deep(path: Path) -> Array:
    """Pillow keeps only the high byte of 16-bit colour. Told the wrong order, it keeps the low."""

    def decoded(raw_mode: str) -> Array:
        with open_picture(path, "PNG") as picture:
            picture.tile = [picture.tile[0]._replace(args=raw_mode)]
            return np.atleast_3d(picture).astype(np.uint16)

    with open_picture(path, "PNG") as picture:
        raw_mode = picture.tile[0][3]
    if raw_mode.startswith("I"):
        return decoded(raw_mode)
    if raw_mode.startswith("LA"):
        both = decoded("RGBA")
        return both[..., ::2] << 8 | both[..., 1::2]
    return decoded(raw_mode) << 8 | decoded(raw_mode.replace("16B", "16L"))


def _write_deep(file: IO[bytes], values: Array) -> None:
    """16 bits in each of several channels, which Pillow cannot write."""
    height, width, channels = values.shape
    rows = np.ascontiguousarray(values, ">u2").view(np.uint8).reshape(height, -1)
    unfiltered = np.pad(rows, ((0, 0), (1, 0)))  # each row begins with its filter's number
    header = struct.pack(">IIBBBBB", width, height, 16, _COLOUR_TYPES[channels], 0, 0, 0)
    file.write(b"\x89PNG\r\n\x1a\n")
    for chunk in (b"IHDR" + header, b"IDAT" + zlib.compress(unfiltered.tobytes()), b"IEND"):
        file.write(struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk)))
