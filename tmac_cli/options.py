"""The options of a run, their defaults, and the checks that need no data."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from tmac_cli.errors import OptionError
from tmac_cli.sizes import parse_size

PAPER_SCHEMES = ("increase", "decrease", "fixed")
RANK_SCHEMES = ("auto", *PAPER_SCHEMES)
ALPHA_MODES = ("fixed", "dynamic")
PRECISIONS = ("auto", "single", "double")
METHODS = ("tmac", "matcomp", "falrtc", "squaredeal", "square-lmafit")
LMAFIT_METHODS = ("matcomp", "square-lmafit")
DTYPES = (
    *("float16", "float32", "float64", "complex64", "complex128"),
    *("int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64"),
)
_DTYPE_ALIASES = {"single": "float32", "double": "float64"}

DEFAULT_START_RANK = 1
DEFAULT_DELTA_R = 1
DEFAULT_R_MIN = 1
DEFAULT_R_MAX = 50
DEFAULT_HOLDOUT = 0.05
DEFAULT_CHECKPOINT_SECONDS = 60.0
# Single precision carries seven digits, and the iteration loses about two.
SINGLE_PRECISION_TOL = 1e-5

# The options that only some schemes and methods can use.
_USED_BY = {
    "auto": {"rank_scheme", "r_max", "alpha", "alpha_mode", "smooth", "square", "factors"},
    "increase": {"rank_scheme", "rank", "r_min", "r_max", "delta_r"},
    "decrease": {"rank_scheme", "rank", "r_min", "r_max"},
    "fixed": {"rank_scheme", "rank"},
    "paper": {"alpha", "alpha_mode", "noise_norm", "factors"},
    "falrtc": {"alpha"},
    "squaredeal": set(),
}


def flag(name: str) -> str:
    """The command-line spelling of an option."""
    return "--" + name.replace("_", "-")


@dataclass(frozen=True)
class Options:
    """What the user asked for. A tuple has one value for all modes, or one a mode.

    None means "not given": `solver.settings` resolves it once the tensor is known.
    """

    method: str = "tmac"
    rank_scheme: tuple[str, ...] | None = None
    rank: tuple[int, ...] | None = None
    delta_r: tuple[int, ...] | None = None
    r_max: tuple[int, ...] | None = None
    r_min: tuple[int, ...] | None = None
    alpha_mode: str = "fixed"
    alpha: tuple[float, ...] | None = None
    tol: float = 1e-4
    max_iter: int = 1000
    max_time: float | None = None
    holdout: float | None = None
    smooth: tuple[float, ...] | None = None
    square: bool = False
    noise_norm: float | None = None
    seed: int = 0
    precision: str = "auto"
    denoise: bool = False
    dtype: str | None = None
    clip: tuple[float, ...] | None = None
    factors: bool = False
    threads: int | None = None
    memory_limit: int | None = None
    scratch: str | None = None
    scheduler: str | None = None

    @classmethod
    def parse(cls, **given: Any) -> "Options":
        """Check keywords, as the command line or a Python caller spells them."""
        given = {name: value for name, value in given.items() if value is not None}
        options = cls(**{name: _convert(name, value) for name, value in given.items()})
        named = {name for name in given if getattr(options, name) != getattr(cls, name)}
        options._check_together(named | given.keys() & {"smooth"})
        return options

    @property
    def schemes(self) -> tuple[str, ...]:
        """The rank schemes, given or implied; none for a method that has no ranks."""
        if self.method not in ("tmac", *LMAFIT_METHODS):
            return ()
        if self.rank_scheme:
            return self.rank_scheme
        if self.delta_r:
            return ("increase",)
        if self.rank:
            return ("fixed",)
        return ("auto",) if self.method == "tmac" else ("increase",)

    @property
    def is_auto(self) -> bool:
        return "auto" in self.schemes

    def _check_together(self, named: set[str]) -> None:
        if self.is_auto and (self.method != "tmac" or set(self.schemes) != {"auto"}):
            raise OptionError(
                "--rank-scheme auto is for all modes of --method tmac at once. "
                f"Give it alone, or choose from {', '.join(PAPER_SCHEMES)}."
            )
        usable = set().union(*(_USED_BY[name] for name in self.schemes or (self.method,)))
        if self.method == "tmac" and not self.is_auto:
            usable |= _USED_BY["paper"]
        if unusable := sorted(named & set().union(*_USED_BY.values()) - usable):
            raise OptionError(self._cannot_use(unusable[0]))
        if "fixed" in self.schemes and self.rank is None:
            raise OptionError("--rank-scheme fixed needs the ranks. Give them with --rank.")
        lists = (self.rank_scheme, self.rank, self.delta_r, self.r_min, self.r_max)
        if self.method in LMAFIT_METHODS and any(len(set(values or ())) > 1 for values in lists):
            raise OptionError(
                f"--method {self.method} factors one matrix. Give its rank options one value each."
            )
        if self.alpha and not any(self.alpha):
            raise OptionError("--alpha is 0 for every mode. Give at least one a positive weight.")
        if self.scheduler and self.method != "tmac":
            raise OptionError(f"--method {self.method} works in memory only. Drop --scheduler.")
        if self.scheduler and self.scratch:
            raise OptionError("Dask workers keep their slabs in memory. Drop --scratch.")

    def _cannot_use(self, name: str) -> str:
        chosen = [f"--method {self.method}"] if self.method != "tmac" else []
        chosen += [f"--rank-scheme {','.join(self.schemes)}"] if self.schemes else []
        takers = [
            scheme
            for scheme in RANK_SCHEMES
            if name in _USED_BY[scheme] or (scheme != "auto" and name in _USED_BY["paper"])
        ]
        method = "--method tmac with " if self.method != "tmac" else ""
        return (
            f"{' '.join(chosen)} cannot use {flag(name)}. Drop it, or choose "
            f"{method}--rank-scheme {' or '.join(takers)}."
        )


def _convert(name: str, value: Any) -> Any:
    match name:
        case "method":
            return _choice(name, value, METHODS)
        case "alpha_mode":
            return _choice(name, value, ALPHA_MODES)
        case "precision":
            return _choice(name, value, PRECISIONS)
        case "dtype":
            text = getattr(value, "__name__", str(value))
            return _choice(name, _DTYPE_ALIASES.get(text, text), DTYPES)
        case "rank_scheme":
            return tuple(_choice(name, item, RANK_SCHEMES) for item in _items(name, value))
        case "rank" | "delta_r" | "r_max" | "r_min":
            return whole_numbers(name, value)
        case "smooth" if isinstance(value, str) and value == "auto":
            return None
        case "alpha" | "smooth":
            return real_numbers(name, value)
        case "max_iter" | "threads":
            return _whole(name, value, least=1)
        case "seed":
            return _whole(name, value, least=0)
        case "tol" | "noise_norm" | "max_time":
            return _real(name, value)
        case "holdout":
            if _real(name, value) >= 1:
                raise OptionError(f"--holdout is a share from 0 up to, not including, 1: {value}.")
            return float(value)
        case "clip":
            return _bounds(value)
        case "memory_limit":
            return parse_size(str(value))
        case "scratch" | "scheduler":
            return str(value)
        case _:
            return bool(value)


def whole_numbers(name: str, value: Any, least: int = 1) -> tuple[int, ...]:
    """A LIST of integers."""
    return tuple(_whole(name, item, least) for item in _items(name, value))


def real_numbers(name: str, value: Any) -> tuple[float, ...]:
    """A LIST of finite numbers, none negative."""
    return tuple(_real(name, item) for item in _items(name, value))


def per_mode(name: str, values: tuple[Any, ...], modes: int) -> list[Any]:
    """A LIST, spread over the modes."""
    if len(values) not in (1, modes):
        raise OptionError(
            f"{flag(name)} has {len(values)} values, but there are {modes} modes. "
            "Give one value for all modes, or one for each."
        )
    return list(values) * (modes // len(values))


def _items(name: str, value: Any) -> list[Any]:
    if isinstance(value, str):
        return [item.strip() for item in value.split(",")]
    is_list = isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0
    if not (items := list(value) if is_list else [value]):
        raise OptionError(f"{flag(name)} is empty. Give at least one value.")
    return items


def _choice(name: str, value: Any, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise OptionError(f"{flag(name)} takes one of {', '.join(choices)}, not {value!r}.")
    return value


def _number(value: Any) -> float:
    try:
        return float(value) if isinstance(value, str | Real) else math.nan
    except (ValueError, OverflowError):
        return math.nan


def _whole(name: str, value: Any, least: int) -> int:
    number = _number(value)
    if not (number >= least and number.is_integer()):
        raise OptionError(f"{flag(name)} takes whole numbers from {least} up, not {value!r}.")
    return int(value) if isinstance(value, Integral) else int(number)


def _real(name: str, value: Any) -> float:
    number = _number(value)
    if not 0 <= number < math.inf:
        raise OptionError(f"{flag(name)} takes finite numbers from 0 up, not {value!r}.")
    return number


def _bounds(value: Any) -> tuple[float, ...]:
    bounds = tuple(_number(item) for item in _items("clip", value))
    if len(bounds) != 2 or not bounds[0] <= bounds[1]:
        raise OptionError(f"--clip takes MIN and MAX with MIN ≤ MAX, not {value!r}.")
    return bounds
