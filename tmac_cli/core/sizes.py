"""Byte counts and shapes, as users write and read them."""

import math
import re
from collections.abc import Sequence

from tmac_cli.errors import OptionError

_UNITS = "KMGTP"


def parse_size(text: str) -> int:
    """Bytes in a size such as `500M` or `1.5GiB`. Units are powers of 1024."""
    match = re.fullmatch(rf"(\d+\.?\d*|\.\d+)\s*(?:([{_UNITS}])I?)?B?", text.strip().upper())
    if not match or float(match[1]) == 0:
        raise OptionError(f"--memory-limit takes a size such as 500M or 4G, not {text!r}.")
    return int(float(match[1]) * 1024 ** (_UNITS.index(match[2]) + 1 if match[2] else 0))


def format_size(count: float) -> str:
    """A size that `parse_size` reads back, rounded up so that it is enough as a limit."""
    for unit in _UNITS:
        count /= 1024
        if count < 1024 or unit == _UNITS[-1]:
            break
    return f"{math.ceil(count * 10) / 10:g}{unit}" if count < 10 else f"{math.ceil(count)}{unit}"


def format_shape(shape: Sequence[int]) -> str:
    return "×".join(map(str, shape)) or "scalar"
