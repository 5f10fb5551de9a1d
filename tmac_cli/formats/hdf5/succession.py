"""A new dataset in the place of an old one: under each of its names, and for each reference."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tmac_cli.formats.hdf5.access import children, encoded, obstacle_to, walk

_UNREADABLE = (TypeError, ValueError, OSError, KeyError, RuntimeError)


def copy_attributes(old: Any, new: h5py.Dataset, but: set[str]) -> list[str]:
    """Copy the attributes in their own types, and name those that NumPy has no match for."""
    lost = []
    for key in (key for key in old.attrs if key not in but):
        try:
            stored = old.attrs.get_id(key)
            kind, space = stored.get_type(), stored.get_space()
            name = key if isinstance(key, bytes) else encoded(key)
            values = None if stored.shape is None else _read(stored)
            copied = h5py.h5a.create(new.id, name, kind, space)
            if values is not None:
                copied.write(values, _memory_type(stored))
        except _UNREADABLE:
            lost.append(f"the attribute {key}")
    return lost


def succeed(path: Path, old: Any, new: h5py.Dataset) -> list[str]:
    """Lead every link and reference to `new`, and name those that could not be read."""
    file, lost = old.file, []
    objects = [item for _, item in walk(path, file) if isinstance(item, h5py.HLObject)]
    for item in (file["/"], *objects, new):
        try:
            _redirect_references(item, old, new)
        except _UNREADABLE:
            lost.append(f"any reference to the tensor in {item.name}")
    for group in (each for each in (file["/"], *objects) if isinstance(each, h5py.Group)):
        for name in [name for name, item in children(group) if _is_same(item, old)]:
            group.id.unlink(encoded(name))
            h5py.h5o.link(new.id, group.id, encoded(name))
    return lost


def _is_same(item: Any, other: Any) -> bool:
    return isinstance(item, h5py.HLObject) and item.id == other.id


def _read(attribute: Any) -> Any:
    values = np.zeros(attribute.shape, attribute.dtype)
    attribute.read(values, _memory_type(attribute))
    return values


def _memory_type(attribute: Any) -> Any:
    """Fixed-length text goes byte for byte, since a conversion may cut off its last letter."""
    is_fixed_text = attribute.dtype.kind == "S"
    return attribute.get_type() if is_fixed_text else h5py.h5t.py_create(attribute.dtype)


def _redirect_references(item: Any, old: Any, new: h5py.Dataset) -> None:
    for attribute in map(item.attrs.get_id, item.attrs):
        if _has_references(attribute) and _redirect(values := _read(attribute), old, new):
            attribute.write(values, _memory_type(attribute))
    is_stored = (
        isinstance(item, h5py.Dataset) and _has_references(item.id) and not obstacle_to(item)
    )
    if is_stored:
        values, whole = np.zeros(item.shape, item.dtype), h5py.h5s.ALL
        item.id.read(whole, whole, values)
        if _redirect(values, old, new):
            item.id.write(whole, whole, values)


def _has_references(stored: Any) -> bool:
    return stored.shape is not None and stored.get_type().detect_class(h5py.h5t.REFERENCE)


def _redirect(values: Any, old: Any, new: h5py.Dataset) -> bool:
    """Change the references in an array, at any depth, and return whether there were any."""
    if values.dtype.names:
        return sum(_redirect(values[name], old, new) for name in values.dtype.names) > 0
    count = 0
    for at, each in np.ndenumerate(values) if values.dtype == object else ():
        if isinstance(each, np.ndarray):
            count += _redirect(each, old, new)
        elif isinstance(each, h5py.Reference) and _leads_to(each, old):
            values[at], count = _reference_like(each, new), count + 1
    return count > 0


def _leads_to(reference: h5py.Reference, item: Any) -> bool:
    with suppress(*_UNREADABLE):  # it may have led nowhere to begin with
        return bool(reference and h5py.h5r.dereference(reference, item.id) == item.id)
    return False


def _reference_like(reference: h5py.Reference, new: h5py.Dataset) -> h5py.Reference:
    if not isinstance(reference, h5py.RegionReference):
        return new.ref
    region = h5py.h5r.get_region(reference, new.id)
    return h5py.h5r.create(new.id, b".", h5py.h5r.DATASET_REGION, region)
