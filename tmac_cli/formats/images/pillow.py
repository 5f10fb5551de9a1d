"""Opening a PNG or a JPEG through Pillow, the way up that a viewer shows it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from PIL import ExifTags, Image

from tmac_cli.core.sources import Array, Shape
from tmac_cli.formats.images.pixels import check_pixels

Image.MAX_IMAGE_PIXELS = None  # `check_pixels` has the limit, with a clearer message


@dataclass(frozen=True)
class Origin:
    path: Path
    shape: Shape
    dtype: str
    tags: dict[str, Any]
    """Keywords for Pillow's `save`."""


def open_picture(path: Path, kind: str) -> Any:
    picture = Image.open(path, formats=[kind])
    check_pixels(path, picture.size[::-1])
    return picture


def upright(values: Array, picture: Any) -> Array:
    """A mask is drawn on the picture as it is shown, so both must be turned as EXIF says."""
    orientation = _exif(picture).get(ExifTags.Base.Orientation, 1)
    values = values.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else values
    values = values[::-1] if orientation in (3, 4, 7, 8) else values
    return values[:, ::-1] if orientation in (2, 3, 6, 7) else values


def tags_of(picture: Any) -> dict[str, Any]:
    exif = _exif(picture)
    exif.pop(ExifTags.Base.Orientation, None)
    tags = {key: picture.info[key] for key in ("icc_profile", "dpi") if picture.info.get(key)}
    return tags | ({"exif": exif.tobytes()} if exif else {})


def _exif(picture: Any) -> Any:
    exif = Image.Exif()
    exif.load(picture.info.get("exif", b""))
    return exif
