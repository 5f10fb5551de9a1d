"""A TIFF's metadata, as keywords for `tifffile.imwrite`: what is kept, and what no longer holds."""

import re
from typing import Any

import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC

Keywords = dict[str, Any]

_GDAL_METADATA = 42112
_PLACE_TAGS = (33550, 33922, 34264)
# GeoTIFF's projection, a camera model, XMP, and who made the picture, where, and which way up.
_KEPT_TAGS = (
    *(*_PLACE_TAGS, 34735, 34736, 34737, _GDAL_METADATA, 50844, 700, 33432),
    *(269, 271, 272, 274, 285, 286, 287, 306, 315, 316),
)
_LOSSLESS = (COMPRESSION.NONE, COMPRESSION.LZW, COMPRESSION.ZSTD, COMPRESSION.PACKBITS)
_OME_TYPES = {"float32": "float", "float64": "double"}


def keywords_of(file: Any, numbers: list[int]) -> Keywords:
    """For the series with these numbers, stacked."""
    series, is_stacked = file.series[numbers[0]], len(numbers) > 1
    page = series.keyframe
    tags = [page.tags[code] for code in _KEPT_TAGS if code in page.tags]
    keywords = {
        "photometric": PHOTOMETRIC.RGB
        if page.photometric == PHOTOMETRIC.YCBCR
        else page.photometric,
        "planarconfig": page.planarconfig if "S" in series.axes else None,
        "extrasamples": page.extrasamples or None,
        "colormap": page.colormap,
        "iccprofile": page.iccprofile,
        "compression": page.compression if page.compression in _LOSSLESS else "zlib",
        "resolution": page.resolution,
        "resolutionunit": page.resolutionunit,
        "software": page.software.encode() or None,
        "extratags": [(t.code, t.dtype, t.count, _encoded(t.value), True) for t in tags],
    }
    if file.is_imagej and not is_stacked:
        counts = ("ImageJ", "images", "channels", "slices", "frames", "ROI", "Overlays")
        metadata = {k: v for k, v in file.imagej_metadata.items() if k not in counts}
        keywords |= {"imagej": True, "metadata": metadata | {"axes": series.axes}}
    elif file.is_shaped and not is_stacked:
        keywords["metadata"] = {k: v for k, v in file.shaped_metadata[0].items() if k != "shape"}
    elif page.description and not file.is_shaped and not (file.is_ome and dropped(file, numbers)):
        keywords |= {"description": page.description.encode(), "metadata": None}
    # The statistics were of the values with their gaps.
    return _without_gdal_items(keywords, rb'name="STATISTICS_')


def dropped(file: Any, numbers: list[int]) -> list[str]:
    others = [s for n, s in enumerate(file.series) if n not in numbers and not s.keyframe.is_mask]
    lost = {
        "other pictures": others,
        "OME metadata": others and file.is_ome,
        "overviews": len(file.series[numbers[0]].levels) > 1,
        "ImageJ overlays": {"ROI", "Overlays"} & {*(file.imagej_metadata or ())},
    }
    return [name for name, is_lost in lost.items() if is_lost]


def place_of(keywords: Keywords) -> tuple[float, ...]:
    tags = (tag for code, _, _, tag, _ in keywords["extratags"] if code in _PLACE_TAGS)
    return tuple(number for tag in tags for number in tag)


def for_companion(keywords: Keywords, is_in_units: bool) -> Keywords:
    """A standard error has the data's scale but not its offset, and a mask has neither."""
    roles = b"offset" if is_in_units else b"offset|scale|unittype"
    keywords = _without_gdal_items(keywords, b'role="(?:' + roles + b')"') | {"colormap": None}
    if keywords["photometric"] == PHOTOMETRIC.PALETTE:
        keywords["photometric"] = PHOTOMETRIC.MINISBLACK
    if keywords.get("imagej"):
        own = keywords["metadata"]
        kept = {k: v for k, v in own.items() if not re.fullmatch(r"c[f\d]|vunit|min|max|Ranges", k)}
        if is_in_units and own.get("cf") == 0:  # a straight line, c0 + c1 x
            kept |= {"cf": 0, "c0": 0} | {k: own[k] for k in ("c1", "vunit") if k in own}
        keywords["metadata"] = kept
    return keywords


def for_another_type(keywords: Keywords, dtype: np.dtype[Any]) -> Keywords:
    """Without what needs the input's type, and with OME's name for the new one."""
    kept: Keywords = keywords | {"colormap": None}
    if keywords["photometric"] == PHOTOMETRIC.PALETTE:
        kept["photometric"] = PHOTOMETRIC.MINISBLACK
    if b"<OME" in (text := kept.get("description") or b""):
        name = _OME_TYPES.get(dtype.name, dtype.name).encode()
        text = re.sub(rb'(<(?:\w+:)?Pixels\b[^>]*?\sType=")\w+', rb"\g<1>" + name, text)
        kept["description"] = re.sub(rb'\sSignificantBits="\d+"', b"", text)
    is_grey = kept["photometric"] != PHOTOMETRIC.RGB
    suits_imagej = is_grey and dtype.name in ("uint8", "uint16", "int16", "float32", "float64")
    if kept.get("imagej") and not suits_imagej:
        del kept["imagej"], kept["metadata"]
    return kept


def _without_gdal_items(keywords: Keywords, attribute: bytes) -> Keywords:
    item = re.compile(rb"\s*<Item [^>]*" + attribute + rb"[^>]*>[^<]*</Item>")
    tags = [
        (code, kind, count, item.sub(b"", value) if code == _GDAL_METADATA else value, once)
        for code, kind, count, value, once in keywords["extratags"]
    ]
    return keywords | {"extratags": tags}


def _encoded(value: Any) -> Any:
    return value.encode() if isinstance(value, str) else value
