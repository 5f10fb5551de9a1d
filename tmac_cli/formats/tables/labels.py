"""A column of labels as an axis: dates and numbers are sorted, and their skipped steps restored."""

import unicodedata

import numpy as np

from tmac_cli.core.sources import EXACT_INTEGERS, Array
from tmac_cli.core.timeline import timeline
from tmac_cli.formats.base.variable import Dimension
from tmac_cli.formats.tables import numbers
from tmac_cli.formats.tables.dates import read_dates, spelt_date
from tmac_cli.formats.tables.sheet import Sheet, Words


def as_axis(sheet: Sheet, column: int, may_snap: bool) -> tuple[Dimension, Array]:
    """The axis of a key, and each row's index along it."""
    words, name = sheet.words(column), sheet.names[column] or f"column{column + 1}"
    if "" in words.distinct:
        row = int(np.argmax(words.codes == words.distinct.index("")))
        raise sheet.error(row, column, "which is a key. Fill it in, or delete the line.")
    dates = None if sheet.kinds.get(column) == "label" else read_dates(sheet, column, is_key=True)
    values = dates.values if dates else read_numbers(words.distinct, sheet.decimal)
    if values is None or sheet.kinds.get(column) == "label":
        _warn_of_twins(sheet, column, words)
        return Dimension(name, np.array(words.distinct, object), {}, words.distinct), words.codes
    line = timeline(values, may_snap)
    grid, places = line.stamps, line.places
    if not dates and _is_year_and_part(values):
        is_real = (grid % 100 >= 1) & (grid % 100 <= (values % 100).max())
        grid, places = grid[is_real], (np.cumsum(is_real) - 1)[places]
    labels = np.empty(len(grid), object)
    labels[places[::-1]] = np.array(words.distinct, object)[::-1]
    for at in np.setdiff1d(np.arange(len(grid)), places).tolist():
        if dates:
            labels[at] = spelt_date(grid[at], dates.format, labels[at - 1])
        else:
            labels[at] = numbers.spelt(float(f"{grid[at]:.12g}"), sheet.decimal)
    return Dimension(name, grid, {}, labels.tolist()), places[words.codes]


def read_numbers(distinct: list[str], decimal: str) -> Array | None:
    """None unless all are numbers, and none is a code such as 001001."""
    values = []
    for word in distinct:
        value = numbers.parse(word, decimal)
        is_hour = len(word) == 2  # 00 to 23 and 01 to 12 are counts, though padded
        is_code = numbers.is_code(word) and not is_hour
        if value is None or is_code or not abs(value) < EXACT_INTEGERS:
            return None
        values.append(value)
    # Labels such as 1.1 and 1.10 are two, though they are one number.
    return np.array(values) if len(set(values)) == len(values) else None


def _is_year_and_part(values: Array) -> bool:
    """Weeks or months such as 202352, after which comes 202401."""
    years, parts = np.divmod(values, 100)
    return bool(((years >= 1900) & (years < 2100) & (parts >= 1) & (parts <= 53)).all())


def _warn_of_twins(sheet: Sheet, column: int, words: Words) -> None:
    """Of labels that differ only in case, in width or by a last full stop: likely a slip."""
    seen: dict[str, str] = {}
    for code, word in enumerate(words.distinct):
        plain = "".join(filter(str.isprintable, unicodedata.normalize("NFKC", word)))
        if (twin := seen.setdefault(" ".join(plain.casefold().split()).rstrip("."), word)) != word:
            line = sheet.line(int(np.argmax(words.codes == code)))
            sheet.warnings.append(
                f"In {sheet.path}, {sheet.title(column)} has both {twin!r} and, on "
                f"line {line}, {word!r}. They were taken as two labels: if they are one, spell "
                "them alike."
            )
            return
