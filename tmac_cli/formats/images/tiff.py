"""TIFF: single pictures, stacks, ImageJ and OME hyperstacks, and GeoTIFF."""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import imagecodecs  # noqa: F401 - tifffile needs it for most compressions, and would not say so
import numpy as np
import tifffile

from tmac_cli.core.sources import Array, Shape, Source
from tmac_cli.formats.base.conventions import NO_DATA
from tmac_cli.formats.base.destination import Destination
from tmac_cli.formats.base.failures import damaged
from tmac_cli.formats.base.isolation import isolated
from tmac_cli.formats.base.variable import Grid, Listing, Standing, Variable, check_nesting
from tmac_cli.formats.images import pixels, tiff_tags

_NO_DATA_TAG, _TEXT = 42113, 2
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
    mask_page: int | None
    dropped: list[str]
    """What an output cannot keep."""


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
            holds_classes=origin.keywords["photometric"] == _PHOTOMETRIC.PALETTE,
            grid=_grid(origin),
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
    if origin and destination.is_companion:
        keywords = tiff_tags.for_companion(keywords, is_in_units=source.dtype != bool)
    elif origin and origin.dropped:
        lost = " and ".join(origin.dropped)
        destination.notes.append(f"{destination.path} lacks the input's {lost}.")
    if origin and values.dtype != origin.dtype:
        keywords = tiff_tags.for_another_type(keywords, values.dtype)
    tags = [] if no_data is None else [(_NO_DATA_TAG, _TEXT, 0, origin.no_data, True)]
    keywords = keywords | {"extratags": [*keywords.get("extratags", []), *tags]}
    if keywords.get("imagej") and values.dtype == np.float64:
        values = values.astype(np.float32)  # ImageJ's widest type, and wider than the input's
    destination.dtype = values.dtype.name
    tifffile.imwrite(file, values, **keywords)


def _grid(origin: Origin) -> Grid | None:
    place = tiff_tags.place_of(origin.keywords)
    return Grid("place on the map", place) if place else None


def _opened(path: Path) -> Any:
    # An OME file may name other files as its parts, and those are not read.
    return tifffile.TiffFile(path, _multifile=False)


def _describe_all(path: Path) -> list[Origin]:
    with _opened(path) as file:
        check_nesting(path, 0, len(file.series))
        _check_whole(path, file)
        numbers = [n for n, series in enumerate(file.series) if not (n and series.keyframe.is_mask)]
        found = [(file.series[n].shape, file.series[n].dtype) for n in numbers]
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
    no_data = page.tags.valueof(_NO_DATA_TAG)
    return Origin(
        *(path, numbers, (*lead, *series.shape), series.dtype.name, sample_axis),
        has_alpha=sample_axis is not None and page.extrasamples[-1:] in [(a,) for a in _ALPHAS],
        no_data=str(no_data).strip() if no_data else None,
        keywords=tiff_tags.keywords_of(file, numbers),
        mask_page=next(
            (n for n, each in enumerate(file.pages[:2]) if getattr(each, "is_mask", 0)), None
        ),
        dropped=tiff_tags.dropped(file, numbers),
    )


def _load(origin: Origin) -> Array:
    def load() -> Array:
        with _opened(origin.path) as file:
            parts = [file.series[number].asarray(maxworkers=1) for number in origin.series]
        return (parts[0] if len(parts) == 1 else np.stack(parts)).reshape(origin.shape)

    return isolated(origin.path, load, 8 * math.prod(origin.shape))


def _open(origin: Origin) -> Source:
    values, is_gap = _load(origin), _masked(origin)
    if origin.has_alpha:
        values, alpha = np.split(values, [-1], origin.sample_axis or 0)
        is_gap = is_gap | (alpha == 0)
    return pixels.with_gaps(origin.path, values, is_gap)


def _masked(origin: Origin) -> Array:
    """The pixels that a transparency mask, such as GDAL's internal one, leaves out."""

    def load() -> Array:
        with _opened(origin.path) as file:
            is_gap = ~file.pages[origin.mask_page].asarray(maxworkers=1).astype(bool)
        is_planar = origin.sample_axis not in (None, len(origin.shape) - 1)
        return is_gap if origin.sample_axis is None or is_planar else is_gap[..., None]

    work = math.prod(origin.shape)
    return np.array(False) if origin.mask_page is None else isolated(origin.path, load, work)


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
    # Opaque is 1 or 255 in floating point, and GDAL uses 255 in wider integers too.
    was = next(level for level in (1, 255, 65535, alpha.max()) if alpha.max() <= level)
    was = np.iinfo(alpha.dtype).max if alpha.dtype.kind in "iu" and was == 1 else was
    now = was if dtype == alpha.dtype else np.iinfo(dtype).max if dtype.kind in "iu" else 1
    shares = np.where(alpha, alpha / was, 1) * ~is_gap.any(origin.sample_axis, keepdims=True)
    return pixels.quantised(now * shares, dtype)
