"""MATLAB's .mat up to version 7, which SciPy reads.

Writing is done here, because SciPy's writer holds two more copies of the tensor.
"""

import struct
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io

from tmac_cli.core.sources import Array, InMemory, Mapped, Source
from tmac_cli.formats.isolation import isolated
from tmac_cli.formats.matlab import CLASSES, HEADER_BYTES, class_of, file_header, matlab_shape
from tmac_cli.formats.raw import write_raw
from tmac_cli.formats.variable import Variable, check_nesting, damaged, is_number, type_name

# Each class's code as an array and as a data element, from MathWorks' "MAT-File Format".
_CODES = {
    **{"double": (6, 9), "single": (7, 7), "logical": (9, 2)},
    **{"int8": (8, 1), "int16": (10, 3), "int32": (12, 5), "int64": (14, 12)},
    **{"uint8": (9, 2), "uint16": (11, 4), "uint32": (13, 6), "uint64": (15, 13)},
}
_MATRIX, _COMPLEX_FLAG, _LOGICAL_FLAG = 14, 0x800, 0x200


def list_mat5(path: Path) -> list[Variable]:
    return isolated(path, partial(_list, path), reads_all=True)


def write_mat5(file: IO[bytes], sources: dict[str, Source], scratch: Path) -> None:
    file.write(file_header("5.0", 0x0100))
    for name, source in sources.items():
        array_code, element_code = _CODES[class_of(source.dtype)]
        parts = [source]
        if source.dtype.kind == "c":
            parts = [
                Mapped(source, part, np.finfo(source.dtype).dtype) for part in (np.real, np.imag)
            ]
        flags = (
            array_code | _COMPLEX_FLAG * (len(parts) - 1) | _LOGICAL_FLAG * (source.dtype == bool)
        )
        shape = matlab_shape(source.shape)
        head = (
            _element("uint32", struct.pack("<II", flags, 0))
            + _element("int32", struct.pack(f"<{len(shape)}i", *shape))
            + _element("int8", name.encode("ascii"))
        )
        size = source.size * parts[0].dtype.itemsize
        file.write(struct.pack("<II", _MATRIX, len(head) + len(parts) * (8 + size + -size % 8)))
        file.write(head)
        for part in parts:
            file.write(struct.pack("<II", element_code, size))
            write_raw(file, part, True, scratch)
            file.write(bytes(-size % 8))


def _element(class_name: str, payload: bytes) -> bytes:
    tag = struct.pack("<II", _CODES[class_name][1], len(payload))
    return tag + payload + bytes(-len(payload) % 8)


def _list(path: Path) -> list[Variable]:
    _check_whole(path)
    variables: list[Variable] = []
    for name, shape, class_name in scipy.io.whosmat(str(path), appendmat=False):
        if class_name == "struct" and shape == (1, 1):
            # `mat_dtype` gives the fields' classes, though it drops imaginary parts.
            value = _read(path, name, mat_dtype=True)
            variables += _fields(path, (name,), value)
        elif not name.startswith("__"):
            dtype = CLASSES.get("double" if class_name == "sparse" else class_name)
            variables.append(_variable(path, (name,), shape, dtype, class_name))
        check_nesting(path, 0, len(variables))
    return variables


def _check_whole(path: Path) -> None:
    """SciPy does not notice a cut in a variable that it was not asked to read."""
    size = path.stat().st_size
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(HEADER_BYTES)[-2:])
        while order and file.tell() < size:
            if file.seek(struct.unpack(f"{order}II", file.read(8))[1], 1) > size:
                raise damaged(path, "a variable runs past the end of the file")


def _fields(path: Path, trail: tuple[str, ...], record: Array) -> Iterator[Variable]:
    check_nesting(path, len(trail), 0)
    for name in record.dtype.names or ():
        value = record[name].item()
        if value.dtype.names and value.size == 1:
            yield from _fields(path, (*trail, name), value)
        else:
            dtype = value.dtype if is_number(value.dtype) else None
            yield _variable(path, (*trail, name), value.shape, dtype, type_name(value.dtype))


def _variable(
    path: Path, trail: tuple[str, ...], shape: Any, dtype: np.dtype[Any] | None, other: str
) -> Variable:
    name, shape = ".".join(trail), tuple(map(int, shape))
    if dtype is None:
        return Variable(name, shape, other)
    return Variable(name, shape, dtype.name, partial(_open, path, trail, dtype))


def _open(path: Path, trail: tuple[str, ...], dtype: np.dtype[Any]) -> Source:
    array = isolated(path, partial(_load, path, trail, dtype), reads_all=True)
    return InMemory(array, unstreamable=str(path))


def _load(path: Path, trail: tuple[str, ...], dtype: np.dtype[Any]) -> Array:
    value = _read(path, trail[0], mat_dtype=False)
    for name in trail[1:]:
        value = value[name].item()
    if not isinstance(value, np.ndarray):
        value = value.tocsc()
        value.check_format()  # damaged indices would be written out of bounds
        value = value.toarray()
    # MATLAB stores doubles in the smallest type that holds them; the class is what counts.
    if value.dtype.kind == "c":
        dtype = np.dtype(np.complex64 if dtype == np.float32 else np.complex128)
    return value.astype(dtype, copy=False)


def _read(path: Path, name: str, mat_dtype: bool) -> Any:
    loaded = scipy.io.loadmat(
        str(path), appendmat=False, variable_names=[name], mat_dtype=mat_dtype
    )
    if isinstance(loaded[name], str):  # how SciPy reports a variable that it could not read
        raise damaged(path, loaded[name])
    return loaded[name]
