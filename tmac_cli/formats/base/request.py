"""The input options."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Request:
    """Fields have the options' own names. A variable without a file is in the input."""

    path: Path
    more_paths: tuple[Path, ...] = ()
    """Further inputs, to be stacked after it."""
    var: str | None = None
    mask: Path | None = None
    mask_var: str | None = None
    invert_mask: bool = False
    missing_value: tuple[float | str, ...] = ()
    ignore_valid_range: bool = False
    keys: str | None = None
    header: bool | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None
    kind: tuple[str, ...] = ()
    model_kinds: dict[str, str] | None = None
    """By name, from a saved model. `text` is for a column that only informs the others."""
    measured: tuple[str, ...] = ()
    """For a mask or a truth: the names of the input's columns of values, which are never labels."""
    add_rows: bool = False
    no_add_rows: bool = False
    shape: str | None = None
    at: Path | None = None
    coords: str | None = None
    truth: Path | None = None
    truth_var: str | None = None
    fill_region: Path | None = None
    fill_region_var: str | None = None
    invert_fill_region: bool = False

    @property
    def table_of_places(self) -> Path | None:
        """--coords, unless it is `none` or names columns."""
        is_file = (
            self.coords
            and self.coords != "none"
            and ("," not in self.coords or Path(self.coords).exists())
        )
        return Path(self.coords) if self.coords and is_file else None

    @property
    def paths(self) -> list[Path]:
        others = (self.mask, self.truth, self.fill_region, self.at, self.table_of_places)
        return [self.path, *self.more_paths, *filter(None, others)]


TABLE_OPTIONS = ("keys", "header", "decimal", "date_order", "sheet")
