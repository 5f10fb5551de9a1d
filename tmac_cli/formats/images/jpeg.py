"""JPEG."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import Image

from tmac_cli.core.sources import Array, Shape, Source
from tmac_cli.errors import OptionError
from tmac_cli.formats.base.destination import Contents, Destination
from tmac_cli.formats.base.isolation import isolated
from tmac_cli.formats.base.variable import Listing, Variable
from tmac_cli.formats.images import pixels
from tmac_cli.formats.images.pillow import as_stored, exif_of, open_picture, upright

_KEPT = ("icc_profile", "dpi", "comment", "xmp")
_LONGEST_SIDE = 65_500


@dataclass(frozen=True)
class Origin:
    path: Path
    shape: Shape
    orientation: int
    tags: dict[str, Any]
    """Keywords for Pillow's `save`."""
    dtype: str = "uint8"


def list_variables(path: Path, *_: Any) -> Listing:
    def describe() -> Origin:
        with open_picture(path, "JPEG") as picture:
            exif, orientation = exif_of(picture.info.get("exif", b""))
            sides = upright(np.broadcast_to(0, picture.size[::-1]), orientation).shape
            channels = () if picture.mode == "L" else (len(picture.mode),)
            tags = {key: picture.info[key] for key in _KEPT if picture.info.get(key)}
            return Origin(path, (*sides, *channels), orientation, tags | {"exif": exif})

    origin = isolated(path, describe)
    variable = Variable(
        *("", origin.shape, origin.dtype, partial(_open, origin)),
        open_mask=lambda: pixels.as_mask(_open(origin), 2 if origin.shape[2:] else None, True),
        origin=origin,
    )
    return Listing([variable])


def check(destination: Destination, contents: Contents) -> None:
    pixels.check_flat(destination, contents, ("uint8",))
    if max(contents.shape) > _LONGEST_SIDE:
        raise OptionError(
            f"A JPEG's side holds {_LONGEST_SIDE:,} pixels. End {destination.option} in .png "
            "or .tif."
        )
    if contents.may_have_gaps:
        raise OptionError(
            f"Some entries will be left empty, and a JPEG cannot show that. End "
            f"{destination.option} in .png or .tif."
        )


def write(file: IO[bytes], sources: dict[str, Source], destination: Destination) -> None:
    values = pixels.quantised(pixels.flat(*sources.values()), np.dtype(np.uint8))
    values = as_stored(values, destination.origin.orientation if destination.origin else 1)
    mode = {(): "L", (3,): "RGB", (4,): "CMYK"}[values.shape[2:]]
    picture = Image.frombytes(mode, values.shape[1::-1], values.tobytes())
    tags = destination.origin.tags if destination.origin else {}
    picture.save(file, "JPEG", quality=100, subsampling=0, **tags)
    destination.warnings.append(
        f"JPEG changes every value a little, so {destination.path} does not hold the observed "
        "ones exactly. A .png would."
    )


def _open(origin: Origin) -> Source:
    def load() -> Array:
        with open_picture(origin.path, "JPEG") as picture:
            return upright(np.asarray(picture), origin.orientation)

    values = isolated(origin.path, load, int(np.prod(origin.shape)))
    return pixels.with_gaps(origin.path, values, None)
