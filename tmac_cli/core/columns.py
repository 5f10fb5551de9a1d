"""What a file says about its columns, and how options name them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from fnmatch import fnmatchcase
from typing import Any

from tmac_cli.core.parsing import assignment, flag
from tmac_cli.core.sources import Array
from tmac_cli.errors import OptionError


@dataclass(frozen=True)
class Column:
    """One measured quantity: a table's column, a long table's parameter, or a variable."""

    stored_as = "name number kind levels unit group valid_range"

    name: str
    number: int
    """Its place in the file, from 0."""
    kind: str | None = None
    """If the file's own types or layout tell it."""
    levels: tuple[str, ...] = ()
    """The texts for which its values 0, 1, … stand."""
    unit: str = ""
    group: str = ""
    """A second name, which it shares with others: that of a long table's column of values."""
    valid_range: tuple[float, float] | None = None
    """If the file declares one for this column alone."""

    @property
    def spoken(self) -> str:
        """For a message. A column with no name is counted from 1 there, and from 0 in an option."""
        is_nameless = self.name == f"column {self.number + 1}"
        return f"{self.name} ({self.number} in COLUMNS)" if is_nameless else self.name or "the data"


@dataclass(frozen=True)
class Columns:
    axis: int | None
    """Each of its slices is a column. None if the whole tensor is one."""
    each: list[Column]
    row_axis: int | None = None
    is_timed: bool = False
    """Whether the coordinates of the rows are times."""
    labels: list[Column] = field(default_factory=list)
    """The file's other columns, which are not in the tensor."""
    texts: dict[int, Array] = field(default_factory=dict)
    """By number, for those of them that have `levels`: each row's value, or NaN."""
    are_named: bool = True
    """False for the slices of a plain array, of which nothing is guessed."""
    keys: dict[int, Array] = field(default_factory=dict)
    """By number, for each of `labels`: each row's number, or else the code of its text."""
    text_keys: dict[int, tuple[str, ...]] = field(default_factory=dict)
    """For those of them that are text, and so have no order: the text of each code."""
    time_keys: tuple[int, ...] = ()
    """The columns from which the times of the rows were read."""
    is_wide: bool = False
    """Whether they are those of a table with a row for each record or time."""
    cell_bounds: tuple[Array, Array] | None = None
    """The least and the greatest value of each entry, if some cells state a limit such as <0.05."""

    @classmethod
    def of_array(
        cls, axis: int | None, names: Iterable[str], kind: str | None, unit: str = ""
    ) -> "Columns":
        each = [Column(name, number, kind, unit=unit) for number, name in enumerate(names)]
        return cls(axis, each, are_named=False)

    def assigned(self, option: str, given: Iterable[str] | None) -> dict[int, list[str]]:
        """The values that an option gives each column, by its index along `axis`."""
        found: dict[int, list[str]] = {}
        for pattern, value in map(assignment, given or ()):
            chosen = select(pattern, [*self.each, *self.labels], option) if pattern else None
            for index in range(len(self.each)) if chosen is None else chosen:
                if index < len(self.each):
                    found.setdefault(index, []).append(value)
        return found

    def numbered(self, option: str, given: Any) -> list[str]:
        """Say which column each number in an option means, since --var counts otherwise."""
        everything, notes = [*self.each, *self.labels], []
        texts = [given] if isinstance(given, str | int) else given or ()
        patterns = [
            str(each) if option in ("time", "unit") else assignment(str(each))[0] for each in texts
        ]
        for part in (part for each in patterns for part in parts_of(each, everything)):
            found = [everything[n] for n in matching(part, everything)] if part.isdecimal() else []
            if self.is_wide and found and found[0].name != part:
                notes.append(f"{flag(option)} counts columns from 0, so {part} is {found[0].name}.")
        return notes


def matching(pattern: str, columns: Sequence[Column]) -> list[int]:
    """The indices of the columns that one name, number or glob means."""
    for test in (
        lambda each: pattern in (each.name, each.group),
        lambda each: pattern.lower() == each.name.lower(),
        lambda each: pattern == str(each.number) or fnmatchcase(each.name, pattern),
    ):
        if found := [index for index, each in enumerate(columns) if test(each)]:
            return found
    return []


def parts_of(patterns: str, columns: Sequence[Column]) -> list[str]:
    """A list with commas, unless it is one column's whole name."""
    is_name = any(patterns in (each.name, each.group) for each in columns)
    return [patterns] if is_name else [part.strip() for part in patterns.split(",")]


def select(patterns: str, columns: Sequence[Column], option: str) -> list[int]:
    chosen = []
    for pattern in parts_of(patterns, columns):
        if not (found := matching(pattern, columns)):
            names = [each.name for each in columns if each.name]
            nearest = ", ".join(get_close_matches(pattern, names, 5, 0.3) or names[:10])
            advice = f"The nearest names are: {nearest}." if names else _NO_COLUMNS
            raise OptionError(f"{flag(option)} finds no column {pattern!r}. {advice}")
        chosen += found
    return list(dict.fromkeys(chosen))


def listed(names: Sequence[str], most: int = 6) -> str:
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


_NO_COLUMNS = "An array has columns once --standardize AXIS names their axis."
