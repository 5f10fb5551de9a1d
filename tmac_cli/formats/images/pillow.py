"""Opening a PNG or a JPEG through Pillow, and turning it the way up that a viewer shows it."""

from pathlib import Path
from typing import Any

from PIL import ExifTags, Image

from tmac_cli.core.sources import Array
from tmac_cli.formats.images.pixels import check_pixels

Image.MAX_IMAGE_PIXELS = None  # `check_pixels` has the limit, with a clearer message


def open_picture(path: Path, kind: str) -> Any:
    picture = Image.open(path, formats=[kind])
    check_pixels(path, picture.size[::-1])
    return picture


def exif_of(block: bytes) -> tuple[bytes, int]:
    """The block and its orientation.

    One that cannot be parsed is no reason to refuse the pixels.
    """
    try:
        (exif := Image.Exif()).load(block)
        return block, int(exif.get(ExifTags.Base.Orientation, 1))
    except Exception:
        return b"", 1


def upright(values: Array, orientation: int) -> Array:
    """A mask is drawn on the picture as it is shown, so both must be turned as EXIF says."""
    values = values.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else values
    values = values[::-1] if orientation in (3, 4, 7, 8) else values
    return values[:, ::-1] if orientation in (2, 3, 6, 7) else values


def as_stored(values: Array, orientation: int) -> Array:
    """The inverse of `upright`. Only the two quarter turns are not their own."""
    return upright(values, {6: 8, 8: 6}.get(orientation, orientation))
