"""TIFF: single pictures, stacks, ImageJ and OME hyperstacks, and GeoTIFF."""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import tifffile

from tmac_cli.core.sources import Array, Shape, Source
from tmac_cli.errors import InputError
from tmac_cli.formats.conventions import NO_DATA
from tmac_cli.formats.failures import damaged
from tmac_cli.formats.images import pixels
from tmac_cli.formats.isolation import isolated
from tmac_cli.formats.variable import Listing, Standing, Variable, check_nesting
from tmac_cli.formats.writing import Destination

_NO_DATA_TAG, _TEXT = 42113, 2
# GeoTIFF's place and projection, GDAL's metadata, and who made the picture.
_KEPT_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 42112, 50844, 271, 272, 274, 315, 33432)
_ALPHAS = (tifffile.EXTRASAMPLE.ASSOCALPHA, tifffile.EXTRASAMPLE.UNASSALPHA)
_PHOTOMETRIC = tifffile.PHOTOMETRIC


@dataclass(frozen=True)
class Origin:
    path: Path
    series: list[int]
    """Several are stacked along a new first axis."""
    shape: Shape
    """As stored, with the alpha channel."""
    dtype: str
    sample_axis: int | None
    has_alpha: bool
    no_data: str | None
    keywords: dict[str, Any]
    """For `tifffile.imwrite`."""


def list_variables(path: Path, *_: Any) -> Listing:
    origins, variables = isolated(path, partial(_describe_all, path), path.stat().st_size), []
    largest = max(math.prod(origin.shape) for origin in origins)
    for number, origin in enumerate(origins):
        shape, opener = list(origin.shape), partial(_open, origin)
        if origin.has_alpha and origin.sample_axis is not None:
            shape[origin.sample_axis] -= 1
        variable = Variable(
            *(f"series{number}" if len(origins) > 1 else "", tuple(shape), origin.dtype, opener),
            # A much smaller series is a thumbnail.
            standing=Standing.PLAIN
            if 4 * math.prod(origin.shape) > largest
            else Standing.CONTAINED,
            attributes={NO_DATA: origin.no_data} if origin.no_data else {},
            open_mask=partial(_open_mask, origin),
            origin=origin,
        )
        variables.append(variable)
    return Listing(variables)


def write(file: IO[bytes], sources: dict[str, Source], destination: Destination) -> None:
    (source,), origin = sources.values(), destination.origin
    values, no_data = source.load(), None
    values = values.astype(np.uint8) if values.dtype == bool else values
    is_gap = np.isnan(values)
    has_colour = values.ndim > 2 and values.shape[-1] == 3
    keywords = origin.keywords if origin else {"photometric": "rgb" if has_colour else "minisblack"}
    if origin and not destination.is_companion:
        dtype = np.dtype(destination.dtype or origin.dtype)
        no_data = _no_data_in(origin, dtype)
        if no_data is not None or origin.has_alpha or not is_gap.any():
            values = _marked(values, dtype, is_gap, no_data)
    if origin and origin.has_alpha:
        values = np.concatenate([values, _alpha(origin, values.dtype, is_gap)], origin.sample_axis)
    if origin and values.dtype != origin.dtype:
        keywords = _for_another_type(keywords, values.dtype)
    tags = [] if no_data is None else [(_NO_DATA_TAG, _TEXT, 0, origin.no_data, True)]
    keywords = keywords | {"extratags": [*keywords.get("extratags", []), *tags]}
    if keywords.get("imagej") and values.dtype == np.float64:
        values = values.astype(np.float32)  # ImageJ's widest type, and wider than the input's
    destination.dtype = values.dtype.name
    tifffile.imwrite(file, values, **keywords)


def _opened(path: Path) -> Any:
    # An OME file may name other files as its parts, and those are not read.
    return tifffile.TiffFile(path, _multifile=False)


def _describe_all(path: Path) -> list[Origin]:
    with _opened(path) as file:
        check_nesting(path, 0, len(file.series))
        _check_whole(path, file)
        found = [(series.shape, series.dtype) for series in file.series]
        numbers = list(range(len(found)))
        # A stack that was written a page at a time comes as that many series.
        groups = [numbers] if len(set(found)) == 1 else [[number] for number in numbers]
        return [_describe(path, file, group) for group in groups]


def _check_whole(path: Path, file: Any) -> None:
    """tifffile drops the pages of a file that is cut off, and only logs it."""
    file.filehandle.seek(file.pages.next_page_offset)
    is_whole = file.filehandle.read(file.tiff.offsetsize) == bytes(file.tiff.offsetsize)
    declared = (file.imagej_metadata or {}).get("images", 0)
    pictures = sum(series.size // max(series.keyframe.size, 1) for series in file.series)
    if not (is_whole and file.series) or pictures < declared:
        raise damaged(path, "some of its pages are missing")


def _describe(path: Path, file: Any, numbers: list[int]) -> Origin:
    series = file.series[numbers[0]]
    page, lead = series.keyframe, (len(numbers),) * (len(numbers) > 1)
    pixels.check_pixels(path, (page.imagelength, page.imagewidth))
    sample_axis = len(lead) + series.axes.index("S") if "S" in series.axes else None
    photometric = _PHOTOMETRIC.RGB if page.photometric == _PHOTOMETRIC.YCBCR else page.photometric
    tags = [page.tags[code] for code in _KEPT_TAGS if code in page.tags]
    keywords = {
        "photometric": photometric,
        "planarconfig": None if sample_axis is None else page.planarconfig,
        "extrasamples": page.extrasamples or None,
        "colormap": page.colormap,
        "iccprofile": page.iccprofile,
        "compression": None if page.compression == tifffile.COMPRESSION.NONE else "zlib",
        "resolution": page.resolution,
        "resolutionunit": page.resolutionunit,
        "extratags": [(t.code, t.dtype, t.count, _encoded(t.value), True) for t in tags],
    }
    if file.is_imagej and not lead:
        counts = ("ImageJ", "images", "channels", "slices", "frames", "ROI", "Overlays")
        metadata = {k: v for k, v in file.imagej_metadata.items() if k not in counts}
        keywords |= {"imagej": True, "metadata": metadata | {"axes": series.axes}}
    elif file.is_shaped and not lead:
        keywords["metadata"] = {k: v for k, v in file.shaped_metadata[0].items() if k != "shape"}
    elif page.description and not file.is_shaped and len(file.series) == 1:
        keywords |= {"description": page.description.encode(), "metadata": None}
    no_data = page.tags.valueof(_NO_DATA_TAG)
    return Origin(
        *(path, numbers, (*lead, *series.shape), series.dtype.name, sample_axis),
        has_alpha=sample_axis is not None and page.extrasamples[-1:] in [(a,) for a in _ALPHAS],
        no_data=str(no_data).strip() if no_data else None,
        keywords=keywords,
    )


def _encoded(value: Any) -> Any:
    return value.encode() if isinstance(value, str) else value


def _load(origin: Origin) -> Array:
    def load() -> Array:
        with _opened(origin.path) as file:
            page = file.series[origin.series[0]].keyframe
            try:
                parts = [file.series[number].asarray(maxworkers=1) for number in origin.series]
            except (ValueError, ImportError, NotImplementedError) as error:
                if "imagecodecs" not in str(error):
                    raise
                return _load_through_pillow(origin, page.compression.name)
        return (parts[0] if len(parts) == 1 else np.stack(parts)).reshape(origin.shape)

    return isolated(origin.path, load, 8 * math.prod(origin.shape))


def _load_through_pillow(origin: Origin, compression: str) -> Array:
    """tifffile leaves LZW and JPEG to another package. Pillow has them for the usual pictures."""
    from PIL import ImageSequence

    from tmac_cli.formats.images.pillow import open_picture

    try:
        with open_picture(origin.path, "TIFF") as picture:
            size = picture.size
            pages = [np.asarray(p) for p in ImageSequence.Iterator(picture) if p.size == size]
        values = np.stack(pages)
        if origin.keywords["planarconfig"] == tifffile.PLANARCONFIG.SEPARATE:
            values = np.moveaxis(values, -1, -3)
        is_exact = values.dtype.itemsize >= np.dtype(origin.dtype).itemsize
        is_plain = origin.keywords["photometric"] != _PHOTOMETRIC.MINISWHITE
        if is_exact and is_plain and origin.series[0] == 0:
            return values.reshape(origin.shape).astype(origin.dtype)
    except (OSError, ValueError):
        pass
    raise InputError(
        f"{origin.path} is compressed with {compression}, in a form that needs another package. "
        "Install it with: pip install imagecodecs"
    )


def _open(origin: Origin) -> Source:
    values = _load(origin)
    if not origin.has_alpha:
        return pixels.with_gaps(origin.path, values, None)
    values, alpha = np.split(values, [-1], origin.sample_axis or 0)
    return pixels.with_gaps(origin.path, values, alpha == 0)


def _open_mask(origin: Origin) -> Source:
    is_colour = origin.keywords["photometric"] == _PHOTOMETRIC.RGB
    return pixels.as_mask(_open(origin), origin.sample_axis if is_colour else None)


def _no_data_in(origin: Origin, dtype: np.dtype[Any]) -> float | None:
    """The input's mark for a gap, if the type can hold it."""
    try:
        value = float(origin.no_data or "")
    except ValueError:
        return None
    return value if dtype.kind == "f" or pixels.quantised(np.array(value), dtype) == value else None


def _marked(values: Array, dtype: np.dtype[Any], is_gap: Array, no_data: float | None) -> Array:
    stored = pixels.quantised(values, dtype)
    if no_data is None:
        return stored
    if dtype.kind in "iu":  # a fill must not round to the mark
        nearest = no_data + (1 if no_data == np.iinfo(dtype).min else -1)
        stored = np.where(stored == no_data, dtype.type(nearest), stored)
    return np.where(is_gap, dtype.type(no_data), stored)


def _alpha(origin: Origin, dtype: np.dtype[Any], is_gap: Array) -> Array:
    """The input's, made opaque where it was filled."""
    alpha = _load(origin).take([-1], origin.sample_axis)
    was, now = (np.iinfo(each).max if each.kind in "iu" else 1 for each in (alpha.dtype, dtype))
    shares = np.where(alpha, alpha / was, 1) * ~is_gap.any(origin.sample_axis, keepdims=True)
    return pixels.quantised(now * shares, dtype)


def _for_another_type(keywords: dict[str, Any], dtype: np.dtype[Any]) -> dict[str, Any]:
    """Without what names or needs the input's type."""
    kept = {key: value for key, value in keywords.items() if key not in ("colormap", "description")}
    if keywords["photometric"] == _PHOTOMETRIC.PALETTE:
        kept["photometric"] = _PHOTOMETRIC.MINISBLACK
    is_grey = kept["photometric"] != _PHOTOMETRIC.RGB
    if not (is_grey and dtype.name in ("uint8", "uint16", "int16", "float32", "float64")):
        kept = {key: value for key, value in kept.items() if key not in ("imagej", "metadata")}
    return kept | ({"metadata": {}} if kept.get("metadata", {}) is None else {})
