"""JPEG."""

from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from PIL import Image

from tmac_cli.core.sources import Array, Source
from tmac_cli.errors import OptionError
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


def list_variables(path: Path, *_: Any) -> Listing:
    def describe() -> Origin:
        with open_picture(path, "JPEG") as picture:
            sides = upright_sides(picture)
            channels = () if picture.mode == "L" else (len(picture.mode),)
            return Origin(path, (*sides, *channels), "uint8", tags_of(picture))

    origin = isolated(path, describe)
    return listing(origin, partial(_open, origin), is_lossy=True)


def check(destination: Destination, contents: Contents) -> None:
    pixels.check_flat(destination, contents, ("uint8",))
    if contents.may_have_gaps:
        raise OptionError(
            f"Some entries will be left empty, and a JPEG cannot show that. End "
            f"{destination.option} in .png or .tif."
        )


def write(file: IO[bytes], sources: dict[str, Source], destination: Destination) -> None:
    values = pixels.quantised(pixels.flat(*sources.values()), np.dtype(np.uint8))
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
            return upright(np.asarray(picture), picture)

    values = isolated(origin.path, load, int(np.prod(origin.shape)))
    return pixels.with_gaps(origin.path, values, None)
