"""What goes to the terminal. Names from files and users can never act as control codes there."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import click


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def say(line: str) -> None:
    """To standard error. If nobody is listening there, the work still goes on."""
    with suppress(OSError):
        click.echo(printable(line), err=True)


def show(line: str = "") -> None:
    """To standard output."""
    click.echo(printable(line))


def table_lines(rows: list[list[str]]) -> list[str]:
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def show_table(rows: list[list[str]]) -> None:
    for line in table_lines(rows):
        show(line)


@contextmanager
def progress_bar(wanted: bool, **options: Any) -> Iterator[Any]:
    """A tqdm bar if standard error is a terminal, and otherwise None."""
    if not (wanted and sys.stderr and sys.stderr.isatty()):
        yield None
        return
    from tqdm import tqdm

    with tqdm(leave=False, dynamic_ncols=True, **options) as bar:
        yield bar
