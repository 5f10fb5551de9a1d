"""What the versions of .mat share: classes, names and the header."""

import re
import struct
from typing import Any

import numpy as np

from tmac_cli.core.sources import Shape

HEADER_BYTES = 128
VERSION_5_BYTES = 2**31
"""A variable must be smaller than this to go in a version 5 file."""
CLASSES: dict[str, np.dtype[Any]] = {
    "double": np.dtype(np.float64),
    "single": np.dtype(np.float32),
    "logical": np.dtype(bool),
    **{name: np.dtype(name) for bits in (8, 16, 32, 64) for name in (f"int{bits}", f"uint{bits}")},
}
_LONGEST_NAME = 63
_KEYWORDS = {
    *("break", "case", "catch", "classdef", "continue", "else", "elseif", "end", "for"),
    *("function", "global", "if", "otherwise", "parfor", "persistent", "return", "spmd"),
    *("switch", "try", "while"),
}


def class_of(dtype: np.dtype[Any]) -> str:
    real = np.finfo(dtype).dtype if dtype.kind == "c" else dtype
    return next(name for name, candidate in CLASSES.items() if candidate == real)


def matlab_shape(shape: Shape) -> Shape:
    """MATLAB has no arrays of fewer than two axes."""
    return (1,) * (2 - len(shape)) + shape


def valid_name(name: str) -> str:
    """The name itself if MATLAB accepts it, and otherwise the nearest one that it does."""
    name = re.sub(r"[^A-Za-z0-9_]", "_", name)
    if not name[:1].isalpha() or name in _KEYWORDS:
        name = f"x{name}"
    return name[:_LONGEST_NAME]


def file_header(version: str, code: int) -> bytes:
    text = f"MATLAB {version} MAT-file, Created by: tmac"
    schema = " HDF5 schema 1.00 ." if version == "7.3" else ""
    return (text + schema).encode().ljust(116) + bytes(8) + struct.pack("<H", code) + b"IM"
