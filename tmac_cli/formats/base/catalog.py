"""What is in a file."""

from dataclasses import dataclass
from pathlib import Path

from tmac_cli.formats.base.format import Format
from tmac_cli.formats.base.stamp import Stamp
from tmac_cli.formats.base.variable import Listing, Variable


@dataclass(frozen=True)
class Catalog:
    path: Path
    format: Format
    stamp: Stamp
    listing: Listing
    variables: list[Variable]

    def find(self, name: str) -> Variable | None:
        """`s.field` and `group/name` both reach inside, in any format."""
        exact = (variable for variable in self.variables if variable.name == name)
        spelling = name.strip("/").replace("/", ".")
        similar = (v for v in self.variables if v.name.replace("/", ".") == spelling)
        return next(exact, None) or next(similar, None)

    def search(self, name: str) -> Variable | None:
        """As `find`, but also among what is not listed."""
        return (self.listing.lookup and self.listing.lookup(name)) or self.find(name)

    def label(self, variable: Variable) -> str:
        return f"{variable.name} in {self.path}" if variable.name else str(self.path)
