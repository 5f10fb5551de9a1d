"""A column's kind, from its name, its unit and its values. Only clear evidence counts."""

import math
import re

import numpy as np

from tmac_cli.core.columns import Column
from tmac_cli.core.kinds import Angle, Category, Kind, Number, Radians
from tmac_cli.core.sources import Array

_FEWEST_FLAGS = 10
_DIRECTIONS = {"dir", "direction", "wd", "wdir", "wdr", "mwd", "winddir", "winddirection", "drct"}
_DIRECTIONS |= {"heading", "bearing", "azimuth", "course", "cog", "aspect"}
_LONGITUDES = {"lon", "long", "lng", "longitude"}
_SPREADS = {"std", "sd", "stdev", "sigma", "var", "spread", "err", "error", "change", "qc", "flag"}
_MEASURES = re.compile(
    r"temp|celsius|^t$|^t(min|max|air|a)$|°|rain|precip|snow|speed|depth|count|^mm$|^deg"
)
# NO is a gas, and a "UV index" is measured.
_IDENTIFIER = re.compile(r"(.*[ _.])?((?i:id|nr)|[Nn]o)\.?|.*[a-z]I[Dd]|(?i:record|index|rownames)")
_DATE_PARTS = {
    "year": (1000, 2200),
    "month": (1, 12),
    "day": (1, 366),
    "hour": (0, 24),
    "minute": (0, 59),
}


def words_in(name: str) -> list[str]:
    """`Dir78mS_std` has the words dir, m, s and std."""
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|°", name)]


def guess_kind(column: Column, observed: Array) -> type[Kind]:
    if _is_in_radians(column, observed):
        return Radians
    if _is_direction(column, observed):
        return Angle
    return Category if _is_flag(column, observed) else Number


def is_label(name: str, values: Array) -> bool:
    """Whether a column of numbers names or dates its rows. `values` has NaN in its gaps."""
    if not len(values) or np.isnan(values).any() or (values % 1 != 0).any():
        return False
    low, high = _DATE_PARTS.get(" ".join(words_in(name)), (1, 0))
    is_date_part = low <= values.min() and values.max() <= high
    is_count = len(values) > 20 and (np.diff(values) == 1).all()
    return bool(is_date_part or is_count or _IDENTIFIER.fullmatch(name))


def _goes_round(observed: Array, turn: float) -> bool:
    """Within half a circle an angle is as good as a number, and may be something else."""
    low, high, slack = observed.min(initial=0), observed.max(initial=0), 1.0001 * turn
    is_in_range = (low >= 0 and high <= slack) or max(-low, high) <= slack / 2
    return bool(len(observed) and is_in_range and np.ptp(observed) > turn / 2)


def _is_in_radians(column: Column, observed: Array) -> bool:
    is_spread = set(words_in(column.name)) & _SPREADS
    is_declared = column.unit.lower() in ("rad", "radian", "radians")
    return is_declared and not is_spread and _goes_round(observed, math.tau)


def _is_direction(column: Column, observed: Array) -> bool:
    words = set(words_in(column.name))
    if words & _SPREADS or not _goes_round(observed, 360):
        return False
    # A longitude is an angle only if its values lie closer together across the end of its range.
    is_across_seam = np.diff(np.sort(observed)).max() > 360 - np.ptp(observed) + 90
    return bool(words & _DIRECTIONS or (words & _LONGITUDES and is_across_seam))


def _is_flag(column: Column, observed: Array) -> bool:
    is_measured = column.unit.strip("-") or any(map(_MEASURES.search, words_in(column.name)))
    is_binary = observed.any() and not observed.all() and np.isin(observed, (0, 1)).all()
    return bool(is_binary and len(observed) >= _FEWEST_FLAGS and not is_measured)
