"""A .mat file's variables as SciPy takes them, for an output in another version."""

import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from tmac_cli.core.sources import Array, Source
from tmac_cli.formats.base.isolation import isolated
from tmac_cli.formats.hdf5.access import as_numbers, children, obstacle_to, open_file, text_of
from tmac_cli.formats.matlab.common import CLASSES, Origin


def variables_of(origin: Origin, replaced: dict[str, Source]) -> tuple[dict[str, Any], list[str]]:
    """By name, with the `replaced` arrays in their containers; and the names that cannot be had."""
    inside = {name: each.load() for name, each in replaced.items() if re.search("[.{]", name)}

    def read() -> tuple[dict[str, Any], list[str]]:
        found, lost = {}, []
        if origin.version != "7.3":
            load = partial(scipy.io.loadmat, str(origin.path), appendmat=False)
            with warnings.catch_warnings(action="ignore"):
                loaded, typed = load(), load(mat_dtype=True)
            names = [name for name in loaded if name[0] != "_" and name != "None"]
            found = {name: _with_imaginary_parts(typed[name], loaded[name]) for name in names}
            lost = sorted({re.split("[.{(]", name)[0] for name in inside})
            lost += ["its objects"] if "None" in loaded else []
            return {name: each for name, each in found.items() if name not in lost}, lost
        with open_file(origin.path) as file:
            for name, item in children(file):
                try:
                    found |= (
                        {}
                        if name[0] == "#" or name in replaced
                        else {name: _value(item, name, inside)}
                    )
                except (TypeError, KeyError, ValueError, RecursionError):
                    lost.append(name)
        return found, lost

    return isolated(origin.path, read, 100 * origin.path.stat().st_size)


def _with_imaginary_parts(typed: Any, stored: Any) -> Any:
    """Join two readings, since SciPy gives either an array's class or its imaginary part."""
    if not isinstance(typed, np.ndarray):
        return typed
    if stored.dtype.kind == "c":
        return stored.astype(np.result_type(typed, np.complex64))
    if typed.dtype.names:
        for name in typed.dtype.names:
            _with_imaginary_parts(typed[name], stored[name])
    elif typed.dtype == object:
        for at, each in np.ndenumerate(typed):
            typed[at] = _with_imaginary_parts(each, stored[at])
    return typed


def _value(item: Any, name: str, replaced: dict[str, Array]) -> Any:
    """Of a version 7.3 object, which MATLAB would call `name`.

    Raises if it is of no plain class.
    """
    if name in replaced:
        return replaced[name]
    if obstacle_to(item) if isinstance(item, h5py.Dataset) else not isinstance(item, h5py.Group):
        raise TypeError
    kind = text_of(item.attrs.get("MATLAB_class", ""))
    if item.attrs.get("MATLAB_empty"):
        shape = tuple(item[()].ravel())
        if kind == "struct" and shape == (1, 1):
            return {}
        dtype = {**CLASSES, "cell": object, "char": "U1", "canonical empty": float}[kind]
        return "" if kind == "char" else np.empty(shape, dtype)
    if "MATLAB_sparse" in item.attrs:
        shape = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
        values = _numbers(item["data"][()], kind) if "data" in item else np.empty(0)
        rows = item["ir"][()] if len(values) else []
        return scipy.sparse.csc_matrix((values, rows, item["jc"][()]), shape)
    if kind == "char":
        return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in item[()].T])
    if kind == "cell":
        return _elements(item, lambda n: f"{name}{{{n}}}", replaced)
    if kind != "struct":
        return _numbers(item[()].T, kind)
    fields = dict(children(item))
    order = [each.tobytes().decode() for each in item.attrs.get("MATLAB_fields", ())]
    order = order or list(fields)
    if all("MATLAB_class" in getattr(each, "attrs", ()) for each in fields.values()):
        return {key: _value(fields[key], f"{name}.{key}", replaced) for key in order}
    array = np.empty(fields[order[0]].shape[::-1], [(key, object) for key in order])
    for key in order:
        array[key] = _elements(fields[key], partial("{0}({2}).{1}".format, name, key), replaced)
    return array


def _elements(
    references: h5py.Dataset, name_of: Callable[[int], str], replaced: dict[str, Array]
) -> Array:
    values = np.empty(references.size, object)
    for number, each in enumerate(references[()].ravel()):
        values[number] = _value(references.file[each], name_of(number + 1), replaced)
    return values.reshape(references.shape).T


def _numbers(stored: Array, kind: str) -> Array:
    dtype = np.result_type(CLASSES[kind], np.complex64) if stored.dtype.names else CLASSES[kind]
    return as_numbers(stored, dtype)
