"""Writing NetCDF-4: the input with the tensor replaced, or a new file."""

import posixpath
import re
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from tmac_cli.core import posix
from tmac_cli.core.sources import BLOCK_ENTRIES, Mapped, Source, Staged, streaming_axis
from tmac_cli.formats.base import conventions
from tmac_cli.formats.base.destination import Contents, Destination
from tmac_cli.formats.base.isolation import allowed_seconds
from tmac_cli.formats.base.ranges import extremes_of, ranges_that_hold
from tmac_cli.formats.base.variable import Dimension
from tmac_cli.formats.netcdf import copying, library
from tmac_cli.version import __version__


def check(destination: Destination, contents: Contents) -> None:
    destination.refuse_half_precision(contents)


def write(file: IO[bytes], sources: dict[str, Source], destination: Destination) -> None:
    """In a child process, from scratch copies, since HDF5 does not recover from a full disk."""
    staged = dict(sources)
    for name, source in sources.items():
        if source.axis is not None:
            axis = streaming_axis(source.shape, False)
            staged[name] = Staged(source, axis, destination.scratch, BLOCK_ENTRIES)

    def attempt() -> list[str] | str:
        try:
            return _write(Path(file.name), staged, destination)
        except Exception as error:
            return str(error) or type(error).__name__

    work = sum(8 * source.size for source in sources.values())
    work += 100 * destination.origin.path.stat().st_size if destination.origin else 0
    try:
        outcome = posix.in_child(attempt, allowed_seconds(work))
    except posix.ChildLostError:
        outcome = "the NetCDF library crashed"
    if isinstance(outcome, str):
        raise OSError(outcome)
    if outcome:
        destination.warnings.append(
            f"{destination.path} lacks what could not be copied: {', '.join(outcome)}."
        )


def _write(path: Path, sources: dict[str, Source], destination: Destination) -> list[str]:
    """Gives what was dropped."""
    names, dropped = list(map(_legal, sources)), []
    parts = [destination.for_part(name) for name in sources]
    with ExitStack() as stack:
        # As stored: the library would take any axis named "complex" for a type.
        with library.opened(path, "w", sees_complex=False) as out:
            if origin := destination.origin:
                with library.opened(origin.path, sees_complex=False) as root:
                    tensors = [part.origin.name for part in parts]
                    only_placing = destination.is_companion
                    dropped = copying.copy_around(root, out, tensors, names, only_placing)
        out = stack.enter_context(library.opened(path, "a"))
        given = origin and stack.enter_context(library.opened(origin.path))
        for name, source, part in zip(names, sources.values(), parts, strict=True):
            _add(out, name, source, given[part.origin.name] if origin else None, part)
        if len(sources) == 1 or destination.parts:
            line = library.HISTORY_LINE.format(version=__version__, name=",".join(names)).encode()
            earlier = library.stored_attributes(out).get("history", b"")
            if not isinstance(earlier, bytes):
                earlier = "\n".join(map(str, np.ravel(earlier))).encode()
            out.setncattr("history", b"\n".join(filter(None, [earlier.rstrip(), line])))
    return dropped


def _add(out: Any, name: str, source: Source, like: Any, destination: Destination) -> None:
    folder, own_name = posixpath.split(name)
    group = out.createGroup(folder) if folder else out
    low, high, has_gaps = extremes_of(source)
    attributes, storage = copying.encoded(destination.attributes), {}
    no_flag: Any = None
    keeps_type = like is not None and not (destination.dtype or destination.is_companion)
    if keeps_type and _holds_flags(like):
        no_flag = getattr(like, "_FillValue", library.DEFAULT_FILLS[like.dtype.str[1:]])
        flagged = partial(np.nan_to_num, nan=no_flag)
        source = Mapped(source, lambda block: flagged(block).astype(like.dtype), like.dtype)
    if like is None:
        dimensions = _new_dimensions(group, own_name, source, destination.dimensions)
    else:
        dimensions, storage = copying.dimensions_for(like, group), copying.storage_of(like)
        inherited = _inherited(like, source, (low, high), destination.is_companion)
        attributes = inherited | (attributes if destination.is_companion else {})
        has_gaps |= bool({*conventions.MARKER_ATTRIBUTES} & {*like.ncattrs()})
    dtype = np.dtype(np.int8) if source.dtype == bool else source.dtype
    fill = np.nan if dtype.kind == "f" else no_flag
    fill = fill if has_gaps and fill is not None else False
    variable = group.createVariable(own_name, dtype, dimensions, fill_value=fill, **storage)
    variable.set_auto_maskandscale(False)
    attributes |= {"dtype": b"bool"} if source.dtype == bool else {}
    copying.set_attributes(variable, attributes)
    rows = storage["chunksizes"][source.axis or 0] if "chunksizes" in storage else 1
    for box, block in source.chunked(rows):
        variable[box] = block.astype(dtype, copy=False)


def _holds_flags(like: Any) -> bool:
    """Then every fill is one of its own values, and it can keep its type."""
    names = set(like.ncattrs())
    is_plain = not names & {"flag_masks", "scale_factor", "add_offset", "_Unsigned"}
    return "flag_values" in names and is_plain and np.dtype(like.dtype).kind in "iu"


def _inherited(
    like: Any, source: Source, extremes: tuple[float, float], is_companion: bool
) -> dict[str, Any]:
    """The input variable's attributes, as far as they hold for unpacked and filled values."""
    stored = library.stored_attributes(like)
    if is_companion:
        return {key: value for key, value in stored.items() if key in conventions.PLACING}
    gone = (*conventions.PACKING, "actual_range", "dtype")
    kept = {key: value for key, value in stored.items() if key not in gone}
    if "flag_values" in kept and source.dtype.kind in "iuf" and np.ndim(kept["flag_values"]):
        kept["flag_values"] = np.asarray(kept["flag_values"], source.dtype)  # CF asks for one type
    plain = library.plain_attributes(like)
    return kept | ranges_that_hold(plain, np.dtype(like.dtype), source.dtype, extremes)


def _new_dimensions(group: Any, name: str, source: Source, given: list[Dimension]) -> list[str]:
    names: list[str] = []
    for axis, length in enumerate(source.shape):
        dimension = given[axis] if given else Dimension("")
        own = _legal(dimension.name.replace("/", "_")) if dimension.name else f"{name}_dim{axis}"
        if given and own in group.dimensions and own not in names:  # another part made it
            names.append(own)
            continue
        own = f"{own}_{axis}" if own == name or own in names else own
        names.append(group.createDimension(own, length).name)
        if dimension.values is None:
            continue
        values, attributes = conventions.storable(dimension)
        variable = group.createVariable(own, str if values.dtype == object else values.dtype, own)
        variable[:] = values
        copying.set_attributes(variable, copying.encoded(attributes))
    return names


def _legal(name: str) -> str:
    """NetCDF's names start with a letter, a digit or an underscore, and do not end in a space."""
    parts = ("".join(filter(str.isprintable, part)).strip() for part in name.strip("/").split("/"))
    return "/".join(re.sub(r"^(?!\w)", "_", part) for part in parts)
