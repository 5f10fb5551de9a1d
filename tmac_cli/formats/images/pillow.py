"""Opening a PNG or a JPEG through Pillow, the way up that a viewer shows it."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ExifTags, Image

from tmac_cli.core.sources import Array, Shape, Source
from tmac_cli.formats.images.pixels import as_mask, check_pixels
from tmac_cli.formats.variable import Listing, Variable

Image.MAX_IMAGE_PIXELS = None  # `check_pixels` has the limit, with a clearer message


@dataclass(frozen=True)
class Origin:
    path: Path
    shape: Shape
    dtype: str
    tags: dict[str, Any]
    """Keywords for Pillow's `save`."""


def listing(origin: Origin, opener: Callable[[], Source], is_lossy: bool = False) -> Listing:
    colour_axis = 2 if len(origin.shape) > 2 else None
    variable = Variable(
        *("", origin.shape, origin.dtype, opener),
        open_mask=lambda: as_mask(opener(), colour_axis, is_lossy),
        origin=origin,
    )
    return Listing([variable])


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


def upright_sides(picture: Any) -> Shape:
    return upright(np.broadcast_to(0, picture.size[::-1]), picture).shape


def tags_of(picture: Any) -> dict[str, Any]:
    exif = _exif(picture)
    exif.pop(ExifTags.Base.Orientation, None)
    tags = {key: picture.info[key] for key in ("icc_profile", "dpi") if picture.info.get(key)}
    return tags | ({"exif": exif.tobytes()} if exif else {})


def _exif(picture: Any) -> Any:
    exif = Image.Exif()
    exif.load(picture.info.get("exif", b""))
    return exif
