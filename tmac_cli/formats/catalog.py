"""What is in a file. The format is told by its first bytes, never by its suffix."""

import sys
from dataclasses import dataclass
from pathlib import Path

from tmac_cli.formats.failures import Stamp
from tmac_cli.formats.registry import FORMATS, Format
from tmac_cli.formats.request import Request
from tmac_cli.formats.signatures import Head
from tmac_cli.formats.variable import Listing, Variable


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


def read_catalog(path: Path, request: Request | None = None, room: int = sys.maxsize) -> Catalog:
    """`room` is the memory that may go on a file that must be read whole in order to be listed."""
    stamp, head = Stamp(path), Head.read(path)
    if not (found := next((each for each in FORMATS if each.recognises(head)), None)):
        raise head.refusal()
    listing = found.list_variables(path, request or Request(path), room)
    return Catalog(path, found, stamp, listing, listing.variables)
