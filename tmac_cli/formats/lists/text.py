"""Lines of indices from 1 and a value, with any of the usual headers."""

import gzip
from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from tmac_cli.core.parsing import is_numeral
from tmac_cli.core.sizes import format_shape, format_size
from tmac_cli.core.sources import EXACT_INTEGERS, Array, Shape, Source
from tmac_cli.errors import InputError, OptionError, ResourceError
from tmac_cli.formats.base.destination import Contents, Destination
from tmac_cli.formats.base.encodings import encoding_of
from tmac_cli.formats.base.entries import Entries
from tmac_cli.formats.base.failures import damaged, reading
from tmac_cli.formats.base.request import Request
from tmac_cli.formats.base.signatures import GZIP
from tmac_cli.formats.base.variable import Listing, Variable

_BYTE_COST, _LINES_AT_ONCE = 8, 2**16
_MATRIX_MARKET = "%%matrixmarket"
_SYMMETRIES = {"symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def list_variables(path: Path, request: Request, room: int) -> Listing:
    entries = read(path, room)
    variable = Variable("", entries.shape, "float64", entries.dense, entries=lambda: entries)
    return Listing([replace(variable, symmetry=entries.symmetry)])


def read(path: Path, room: int, grid: Shape = ()) -> Entries:
    """Given the `grid` of the tensor that it goes with, a line may lack its value."""
    lines = _lines(path, room)
    banner = lines[0].lower().split() if lines[0].lower().startswith(_MATRIX_MARKET) else []
    numbers = np.flatnonzero([line.lstrip(' \t"')[:1] not in "#%" for line in lines])
    # Without the banner, the line of sizes would be read as an entry.
    if not banner and path.name.lower().endswith((".mtx", ".mtx.gz")):
        raise InputError(
            f"{path} does not begin with %%MatrixMarket. Remove what stands before that, or name "
            "the file .tns if it is a bare list of entries."
        )
    if banner and (banner[1:3] != ["matrix", "coordinate"] or "complex" in banner):
        raise InputError(
            f"{path} is not a real matrix in Matrix Market's coordinate form. Save it as one, "
            "or as .npy."
        )
    top = [_words(lines[n]) for n in numbers[:4]]
    skipped, sizes, count = _header(path, top, bool(banner))
    # Without values, a matrix's entries look like its header, so that must fit both files.
    if grid and top[:2] == [[str(len(grid)), str(len(numbers) - 2)], list(map(str, grid))]:
        skipped, sizes = 2, grid
    numbers = numbers[skipped:]
    if not len(numbers) or count not in (None, len(numbers)):
        stated = "" if count is None else f", and its header says {count:,}"
        raise InputError(
            f"{path} lists {len(numbers):,} entries{stated}. If it is cut off, copy it again."
        )
    width = len(_words(lines[numbers[0]]))
    order = len(sizes) if sizes else width if len(grid) == width else width - 1
    table = _table(path, [lines[n] for n in numbers], numbers, width, order or 1)
    index = tuple(table[:, :order].T.astype(np.int64) - 1)
    values = table[:, -1].copy() if width != order else np.full(len(table), np.nan)
    _refuse_rounding(path, lines, numbers[np.abs(values) >= EXACT_INTEGERS])
    if sign := _SYMMETRIES.get(banner[-1] if banner else "", 0):
        off = index[0] != index[1]
        index = (np.r_[index[0], index[1][off]], np.r_[index[1], index[0][off]])
        values, numbers = np.r_[values, sign * values[off]], np.r_[numbers, numbers[off]]
    shape = sizes or tuple(max(int(at.max()) + 1, 1) for at in index)
    origin = "sptensor" if skipped == 4 else "sizes" if sizes else "bare"
    origin = "order" if skipped == 2 and len(top[0]) == 1 else origin
    entries = Entries(index, values, shape, str(path), lambda n: f"line {numbers[n] + 1}", origin)
    return replace(entries, symmetry=sign).checked(shape)


def check(destination: Destination, contents: Contents) -> None:
    shape = destination.asked.coordinates.shape if destination.asked else contents.shape
    if contents.dtype.kind == "c" or (destination.suffix == ".mtx" and len(shape) != 2):
        raise OptionError(
            f"A {destination.suffix} file cannot hold this {format_shape(shape)} tensor of "
            f"{contents.dtype}. End {destination.option} in .npy or .h5."
        )


def write(file: IO[bytes], sources: dict[str, Source], destination: Destination) -> None:
    """An entry that stays empty is not listed, unless it was asked for."""
    (source,) = sources.values()
    values = source.load().astype(np.uint8) if source.dtype == bool else source.load()
    if destination.asked:
        index, shape = destination.asked.coordinates.index, destination.asked.coordinates.shape
    else:
        index, shape = np.nonzero(~np.isnan(values)), values.shape
        values = values[index]
    sizes, count = " ".join(map(str, shape)), len(values)
    headers = {
        "sptensor": f"sptensor\n{len(shape)}\n{sizes}\n{count}\n",
        "sizes": f"{len(shape)} {count}\n{sizes}\n",
        "order": f"{len(shape)}\n{sizes}\n",
        ".mtx": f"%%MatrixMarket matrix coordinate real general\n{sizes} {count}\n",
    }
    header = headers.get(".mtx" if destination.suffix == ".mtx" else destination.origin, "")
    is_packed = destination.suffix.endswith(".gz")
    with gzip.GzipFile("", "wb", 3, file, 0) if is_packed else nullcontext(file) as out:
        out.write(header.encode())
        for first in range(0, count, _LINES_AT_ONCE):
            part = slice(first, first + _LINES_AT_ONCE)
            columns = [*((at[part] + 1).astype(str) for at in index), values[part].astype(str)]
            rows = zip(*(column.tolist() for column in columns), strict=True)
            out.write("".join(" ".join(row) + "\n" for row in rows).encode())


def _lines(path: Path, room: int) -> list[str]:
    with reading(path), path.open("rb") as file:
        is_packed, most = file.read(2) == GZIP, min(max(room, 0) // _BYTE_COST, 2**40)
        file.seek(0)
        opened, content = gzip.GzipFile(fileobj=file) if is_packed else file, bytearray()
        while len(content) <= most and (piece := opened.read(2**22)):
            content += piece
    if len(content) > most:
        raise ResourceError(
            f"A list is held in memory, and {path} needs more than the {format_size(max(room, 0))} "
            "that the limit leaves. Raise --memory-limit."
        )
    encoding, mark = encoding_of(bytes(content[:4096]))
    text = content[len(mark) :].decode(encoding, "replace").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _refuse_rounding(path: Path, lines: list[str], large: Array) -> None:
    for number in large.tolist():
        word = _words(lines[number])[-1]
        if word.lstrip("+-").isdecimal() and float(word) != int(word):
            raise InputError(
                f"Line {number + 1} of {path} has the integer {word[:40]}, which double precision "
                "would round, as it does from 2^53 on. Subtract an offset from the values."
            )


def _words(line: str) -> list[str]:
    return line.partition("#")[0].split()


def _header(
    path: Path, top: list[list[str]], is_matrix_market: bool
) -> tuple[int, Shape, int | None]:
    """From the first lines' words: how many lines it takes, the sizes, and the count of entries."""
    try:
        if is_matrix_market:
            rows, columns, count = map(int, top[0])
            return 1, (rows, columns), count
        if top[:1] == [["sptensor"]]:
            return 4, tuple(map(int, top[2])), int(top[3][0])
    except (ValueError, IndexError):
        raise InputError(
            f"The header of {path} does not give the sizes and the count. Export it again."
        ) from None
    if len(top) < 3 or len(top[0]) > 2 or not all(map(str.isdecimal, top[0] + top[1])):
        return 0, (), None
    # The order and perhaps the count; then the sizes. The entries of a vector look much the same.
    if int(top[0][0]) == len(top[1]) <= len(top[2]) and {len(each) for each in top} != {2}:
        return 2, tuple(map(int, top[1])), int(top[0][1]) if top[0][1:] else None
    return 0, (), None


def _table(path: Path, lines: list[str], numbers: Array, width: int, order: int) -> Array:
    """Lines × words. NumPy reads them fast, and only a fault is sought line by line."""
    with suppress(ValueError):
        table = np.loadtxt(lines, ndmin=2)
        indices = table[:, :order]
        are_valid = (indices >= 1) & (indices < 2**53) & (indices == indices.round())
        if width - order in (0, 1) and are_valid.all():
            return table
    for number, line in zip(numbers.tolist(), lines, strict=True):
        words = _words(line)
        indices = np.array([float(word) if is_numeral(word) else 0 for word in words[:order]])
        are_indices = ((indices >= 1) & (indices < 2**53) & (indices == indices.round())).all()
        is_whole = len(words) == width and width - order in (0, 1)
        if not (is_whole and are_indices and is_numeral(words[-1])) or "_" in line:
            raise InputError(
                f"Line {number + 1} of {path} is {line.strip()[:40]!r}, and not {order} indices "
                "from 1 up and a value. Correct it; or, if the file is cut off, copy it again."
            )
    raise damaged(path, "its lines are not plain numbers")
