"""What all pictures share: their style, and their way into a file."""

import warnings
from io import BytesIO
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from tmac_cli.core.axes import shortened
from tmac_cli.errors import OptionError
from tmac_cli.formats.base.atomic import replacing

SUFFIXES = (".png", ".svg", ".pdf")
WIDTH, _DOTS_PER_INCH = 12.0, 110
STYLE: Any = {"text.parse_math": False, "text.usetex": False, "svg.fonttype": "none"}
"""Names from the user's file stay text."""


def check_path(option: str, path: Path, suffixes: tuple[str, ...] = SUFFIXES) -> None:
    if path.suffix.lower() not in suffixes:
        raise OptionError(
            f"The suffix of {option} {path} names no picture format. "
            f"End it in one of {', '.join(suffixes)}."
        )


def rendered(figure: Figure, form: str) -> bytes:
    with BytesIO() as file, matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # such as a glyph of a name that the font lacks
        figure.savefig(file, format=form, dpi=_DOTS_PER_INCH)
        return file.getvalue()


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as file:
        file.write(rendered(figure, path.suffix.lower()[1:]))


def printable(text: str, most: int = 80) -> str:
    return shortened("".join(letter if letter.isprintable() else "?" for letter in text), most)


def mark_logarithmic(axis: Axis) -> None:
    """With plain numbers, since `STYLE` turns off the markup that powers of ten need."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())
