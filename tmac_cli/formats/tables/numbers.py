"""Numbers as people write them: with a point or a comma, thousands marks and other minus signs."""

import math
import re
from collections.abc import Iterable

_GAP_WORDS = (
    *("", "NA", "N/A", "NaN", "-NaN", "null", "None", "<NA>", "missing", "-", "--", "–", "—", "?"),
    *("---", "----", "-----", "------", "..", "...", ":"),
    *(".", "#N/A", "#NA", "#NV", "#DIV/0!", "#VALUE!", "#NUM!"),
)
GAP_SPELLINGS = frozenset(
    form(word) for word in _GAP_WORDS for form in (str, str.lower, str.upper, str.title)
)

FOOTNOTES = "*#†‡"
"""The marks that agencies put after a number, such as one that is estimated."""
_SPACES = " '’\u00a0\u202f\u2009"
_NUMBERS = {
    decimal: re.compile(
        rf"[-+−]?(?:(?:(?:[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{3}})+|\d+)(?:[{decimal}]\d*)?"
        rf"|[{decimal}]\d+)(?:[eEdD][-+−]?\d+)?[{FOOTNOTES}]{{0,3}}|(?i:inf(?:inity)?))",
        re.ASCII,
    )
    for decimal, other in (".,", ",.")
}
_TIDY = {
    mark: str.maketrans(f"−dD{mark}", "-ee.", other + _SPACES + FOOTNOTES)
    for mark, other in (".,", ",.")
}
_CODE = re.compile(r"0\d+")


def is_gap(cell: str) -> bool:
    return cell in GAP_SPELLINGS


def is_code(cell: str) -> bool:
    """Such as 001001: a leading zero shows a label."""
    return bool(_CODE.fullmatch(cell))


def is_number(cell: str) -> bool:
    return bool(_NUMBERS["."].fullmatch(cell) or _NUMBERS[","].fullmatch(cell))


def is_word(cell: str) -> bool:
    is_flag = cell.lower() in ("true", "false")
    return not (is_gap(cell) or is_number(cell) or is_flag)


def parse(cell: str, decimal: str) -> float | None:
    """NaN for a gap, and None for text."""
    if is_gap(cell):
        return float("nan")
    return float(cell.translate(_TIDY[decimal])) if _NUMBERS[decimal].fullmatch(cell) else None


def spelt(number: object, decimal: str) -> str:
    """The shortest text that reads back as the same number."""
    return str(number).removesuffix(".0").replace(".", decimal)


def find_decimal(cells: Iterable[str], delimiter: str) -> tuple[str, str | None]:
    """The decimal mark; and, if the cells leave it in doubt, one that could be read both ways."""
    votes, doubtful, has_plain = dict.fromkeys(_NUMBERS, 0), None, False
    for cell in cells:
        fitting = [decimal for decimal, pattern in _NUMBERS.items() if pattern.fullmatch(cell)]
        if len(fitting) == 1:
            votes[fitting[0]] += 1
        elif fitting and ("." in cell or "," in cell):
            doubtful = doubtful or cell
        elif fitting:
            has_plain = True
    if any(votes.values()) or not doubtful:
        return max(votes, key=votes.__getitem__), None
    # Where semicolons part the cells, a comma is the usual decimal mark; elsewhere a point is.
    mark = "." if "." in doubtful else ","
    is_clear = (mark == "." and delimiter != ";") or (delimiter == ";" and not has_plain)
    return mark, None if is_clear else doubtful


def limit_in(cell: str, decimal: str) -> tuple[float, float] | None:
    """The least and the greatest value of a cell such as <0.05 or >200."""
    found = re.fullmatch(r"([<>≤≥])=? ?(.+)", cell)
    if not found or (value := parse(found[2], decimal)) is None or not math.isfinite(value):
        return None
    return (-math.inf, value) if found[1] in "<≤" else (value, math.inf)
