"""The options of a run: one declaration each, and the checks that need no data."""

from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any

from tmac_cli.core import parsing
from tmac_cli.core.parsing import Choice, Parser, flag
from tmac_cli.errors import OptionError

PAPER_SCHEMES = ("increase", "decrease", "fixed")
RANK_SCHEMES = ("auto", *PAPER_SCHEMES)
METHODS = ("tmac", "matcomp", "falrtc", "squaredeal", "square-lmafit", "cp", "tucker")
KINDS = ("number", "category", "angle", "radians", "label")
LMAFIT_METHODS = ("matcomp", "square-lmafit")
COMPANIONS = ("uncertainty", "outlier_mask", "filled_mask")
"""The outputs that say something of each entry."""

DEFAULT_START_RANK = 1
DEFAULT_DELTA_R = 1
DEFAULT_R_MIN = 1
DEFAULT_R_MAX = 50
DEFAULT_HOLDOUT = 0.05
DEFAULT_CHECKPOINT_SECONDS = 60.0
# Single precision carries seven digits, and the iteration loses about two.
SINGLE_PRECISION_TOL = 1e-5


@dataclass(frozen=True)
class Declaration:
    parse: Parser
    help: str
    metavar: str | None = None
    """FILE means that the command takes a path to write, and `complete()` a switch."""
    section: str = "Solver"
    shown_default: str | None = None
    """For the help, where the default depends on the tensor or on other options."""
    users: tuple[str, ...] = ()
    """The rank schemes and methods that can use it, if not all. `paper` stands for tmac with
    any of the paper's schemes."""
    repeats: bool = False
    may_change_on_resume: bool = False
    """True if it sets where or how long a run goes, or how it is written, not what it computes."""


def _option(parse: Parser, *texts: str, default: Any = None, **rest: Any) -> Any:
    declaration = Declaration(parse, *texts, **rest)  # type: ignore[arg-type]
    return field(default=default, metadata={"declaration": declaration})


def _column(check: Parser, *texts: str, **rest: Any) -> Any:
    return _option(parsing.by_columns(check), *texts, section="Columns", repeats=True, **rest)


def _switch(*texts: str, **rest: Any) -> Any:
    return _option(parsing.switch, *texts, default=False, **rest)


_role = partial(_option, parsing.names, section="Roles", shown_default="guessed")
_ranks = partial(_option, parsing.whole_numbers, metavar="LIST")
_output = partial(_option, section="Output", may_change_on_resume=True)
_companion = partial(_switch, metavar="FILE", section="Output", may_change_on_resume=True)
_resource = partial(_option, section="Resources", may_change_on_resume=True)


@dataclass(frozen=True)
class Options:
    """What the user asked for. A tuple has one value for all modes, or one a mode.

    None means "not given": `solver.settings` resolves it once the tensor is known.
    """

    fold: tuple[int, ...] | None = _option(
        parsing.axis_and_period,
        "Solve with that axis split in two, such as days × hours: 0:24.",
        "AXIS:PERIOD",
        section="Input",
    )
    time: str | None = _role("The time. none says that the rows are records.", "COLUMN|AXIS|none")
    unit: str | None = _role(
        "What tells the units of a panel apart, such as firms.", "COLUMNS|AXIS|none"
    )
    wrap: str | None = _role(
        "The axis is periodic.",
        "AXIS|none",
        shown_default="a longitude that goes all the way round",
    )
    coords: str | None = _role(
        "Where the stations are, for kriging: a table with a row for each, or the input's own "
        "coordinates by name.",
        "FILE|COLUMNS|none",
    )
    kind: tuple[str, ...] | None = _column(
        Choice(KINDS),
        "Override the guess: number, category, angle (in degrees), radians or label (never "
        "filled).",
        "COLUMNS=KIND",
    )
    bounds: tuple[str, ...] | None = _column(
        parsing.interval, "Fills stay inside. Either end may be empty.", "[COLUMNS=]MIN:MAX"
    )
    transform: tuple[str, ...] | None = _column(
        Choice(("auto", "none", "log")),
        "Complete the logarithm of skewed positive data: auto, none or log.",
        "[COLUMNS=]WAY",
        shown_default="auto under auto, else none",
    )
    round: int | str | None = _option(
        parsing.word_or(("off",), parsing.index),
        "Decimal places of the fills in a text table.",
        "N|off",
        section="Columns",
        shown_default="the column's own",
        may_change_on_resume=True,
    )
    rules: str | None = _option(
        Choice(("auto", "off")),
        "Whether fills keep the identities, orders and steps that the observations keep.",
        section="Columns",
        shown_default="auto under auto, else off",
        users=("auto",),
        may_change_on_resume=True,
    )
    max_gap: int | str | None = _option(
        parsing.length_or_duration,
        "Longer runs of gaps along time stay empty: 6, 6h, 2d.",
        "N|DURATION",
        section="What is filled",
    )
    inside_only: bool = _switch(
        "Gaps that touch the edge of a series or a map stay empty.", section="What is filled"
    )
    filled_mask: bool = _companion(
        "Also write which entries were filled.", section="What is filled"
    )
    rank_scheme: tuple[str, ...] | None = _option(
        parsing.list_of(Choice(RANK_SCHEMES)),
        "auto, or the paper's increase, decrease or fixed, which mix per mode.",
        "LIST",
        shown_default="auto",
        users=RANK_SCHEMES,
    )
    rank: tuple[int, ...] | None = _ranks(
        "Starting or fixed ranks. Alone, it implies fixed.", users=(*PAPER_SCHEMES, "cp", "tucker")
    )
    delta_r: tuple[int, ...] | None = _ranks(
        "The step of a rising rank. Implies increase.",
        shown_default=str(DEFAULT_DELTA_R),
        users=("increase",),
    )
    r_max: tuple[int, ...] | None = _ranks(
        "The highest rank.",
        shown_default=f"none under auto, else {DEFAULT_R_MAX}",
        users=("auto", "increase", "decrease"),
    )
    r_min: tuple[int, ...] | None = _ranks(
        "The lowest rank.", shown_default=str(DEFAULT_R_MIN), users=("increase", "decrease")
    )
    alpha_mode: str = _option(
        Choice(("fixed", "dynamic")),
        "dynamic weighs each mode by 1 / its fit.",
        default="fixed",
        users=("auto", "paper"),
    )
    alpha: tuple[float, ...] | None = _option(
        parsing.real_numbers,
        "The modes' weights; 0 leaves one out.",
        "LIST",
        shown_default="uniform",
        users=("auto", "paper", "falrtc"),
    )
    tol: float = _option(
        parsing.real, "The stopping tolerance; 0 runs to the limit.", "X", default=1e-4
    )
    max_iter: int = _option(
        parsing.whole, "The most iterations.", "N", default=1000, may_change_on_resume=True
    )
    max_time: float | None = _option(
        parsing.real, "Stop with the best result so far.", "SECONDS", may_change_on_resume=True
    )
    holdout: float | None = _option(
        parsing.share,
        "The share of observed entries held out to estimate the error.",
        "FRACTION",
        shown_default=f"about {DEFAULT_HOLDOUT} under auto, else 0",
    )
    smooth: tuple[float, ...] | str | None = _option(
        parsing.word_or(("auto",), parsing.real_numbers),
        "Smoothness weight per mode under auto; 0 turns it off.",
        "auto|LIST",
        shown_default="auto",
        users=("auto",),
    )
    patches: tuple[int, ...] | str | None = _option(
        parsing.word_or(("auto", "off"), parsing.whole_numbers),
        "The patch stage of auto. SHAPE is a patch's extent along each axis: 7,7,3.",
        "auto|off|SHAPE",
        shown_default="auto",
        users=("auto",),
    )
    outliers: str | None = _option(
        Choice(("exclude", "replace", "keep")),
        "Leave them out of the fit but write them back; fill them too; or trust every value.",
        shown_default="exclude under auto, else keep",
    )
    standardize: int | str | None = _option(
        parsing.word_or(("auto", "none"), parsing.index),
        "Give each slice along an axis its own centre and spread, for mixed units.",
        "auto|none|AXIS",
        shown_default="auto under auto, else none",
    )
    square: bool = _switch(
        "Under auto, from order 4: add the most nearly square unfolding.", users=("auto",)
    )
    noise_norm: float | None = _option(
        parsing.real,
        "Let the paper's schemes leave the observed values by this norm.",
        "DELTA",
        users=("paper",),
    )
    method: str = _option(
        Choice(METHODS),
        "TMac; a rival from the paper; or cp or tucker, for components.",
        default="tmac",
    )
    nonnegative: bool = _switch("For cp: no component has a negative entry.", users=("cp",))
    seed: int = _option(parsing.index, "The same seed gives the same result.", "N", default=0)
    precision: str = _option(
        Choice(("auto", "single", "double")),
        "auto takes single unless the data or --tol needs double.",
        default="auto",
    )
    denoise: bool = _switch("Write the model at the observed entries too.", section="Output")
    dtype: str | None = _output(
        parsing.type_name,
        "Such as float32 or uint8; integers are rounded and clipped.",
        "NAME",
        shown_default="single precision for single-precision input, else double",
    )
    clip: tuple[float, ...] | None = _output(
        parsing.bounds,
        "Bound every value written; -inf inf frees the fills.",
        "MIN MAX",
        shown_default="under auto, fills keep the valid range and the data's sign",
    )
    uncertainty: bool = _companion("Also write each filled entry's standard error.")
    max_uncertainty: float | None = _output(
        parsing.real, "Leave empty the gaps whose standard error is above X.", "X"
    )
    draws: int | None = _output(
        partial(parsing.whole, most=10_000),
        "Also write N plausible completions, for multiple imputation: out_1.csv and so on.",
        "N",
    )
    outlier_mask: bool = _companion("Also write which entries were taken as outliers.")
    factors: bool = _switch(
        "Also write each mode's X and Y, or the components: .npz, .mat or .h5.",
        "FILE",
        users=("auto", "paper", "cp", "tucker"),
        section="Output",
    )
    save_model: bool = _switch(
        "Also write what was learned, to fill new data with: .h5.",
        "FILE",
        section="A model to use again",
        users=("auto",),
    )
    model_axis: int | None = _option(
        parsing.index,
        "The axis along which new data will come.",
        "AXIS",
        section="A model to use again",
        shown_default="a table's rows, else 0",
    )
    threads: int | None = _resource(
        parsing.whole, "Threads to work on.", "N", shown_default="the CPUs that it may use"
    )
    memory_limit: int | None = _resource(
        parsing.byte_count,
        "Such as 4G or 500M. A job that needs more works from disk.",
        "SIZE",
        shown_default="what is available",
    )
    scratch: str | None = _resource(
        parsing.text, "For scratch files.", "DIR", shown_default="the output's folder"
    )
    scheduler: str | None = _resource(
        parsing.text, "Run on a Dask cluster: an address, a scheduler file, or local.", "ADDRESS"
    )

    @classmethod
    def parse(cls, **given: Any) -> "Options":
        """Check keywords, as the command line or a Python caller spells them."""
        if unknown := sorted(given.keys() - DECLARATIONS.keys()):
            raise OptionError(f"There is no option {unknown[0]}. Check its spelling.")
        values = {
            name: DECLARATIONS[name].parse(name, value)
            for name, value in given.items()
            if value is not None
        }
        options = cls(**values)
        options._check_together({n for n, value in values.items() if value != getattr(cls, n)})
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
    def family(self) -> str:
        """`auto`, `paper`, or the name of a rival method."""
        if self.method != "tmac":
            return self.method
        return "auto" if "auto" in self.schemes else "paper"

    @property
    def wants_standard_errors(self) -> bool:
        asked = (self.save_model, self.uncertainty, self.draws, self.max_uncertainty is not None)
        return any(asked)

    @property
    def keeps_rules(self) -> bool:
        return self.family == "auto" and not (self.rules == "off" or self.factors or self.denoise)

    @property
    def takes_logarithms(self) -> bool:
        return any(parsing.assignment(each)[1] == "log" for each in self.transform or ())

    @property
    def names_columns(self) -> bool:
        """Whether an option treats columns apart, or as something other than numbers."""
        return bool(self.kind) or any(
            "=" in each for each in (*(self.bounds or ()), *(self.transform or ()))
        )

    def refuse_fitting(self) -> None:
        """With a saved model, nothing is fitted, and the columns are as it knows them."""
        for name, declaration in DECLARATIONS.items():
            is_of_fit = declaration.section in (
                "Solver",
                "Columns",
                "Input",
                "A model to use again",
            )
            is_unusable = name in ("denoise", "factors", "outlier_mask", "scheduler")
            if (
                (is_of_fit or is_unusable)
                and name not in ("seed", "round", "rules")
                and getattr(self, name) != getattr(Options, name)
            ):
                raise OptionError(f"--model fits nothing, so it cannot use {flag(name)}. Drop it.")

    def _check_together(self, named: set[str]) -> None:
        if "auto" in self.schemes and (self.method != "tmac" or set(self.schemes) != {"auto"}):
            raise OptionError(
                "--rank-scheme auto is for all modes of --method tmac at once. "
                f"Give it alone, or choose from {', '.join(PAPER_SCHEMES)}."
            )
        for name in sorted(named):
            users = DECLARATIONS[name].users
            if users and not {*self.schemes, self.family} & {*users}:
                raise OptionError(self._cannot_use(name, users))
        if "fixed" in self.schemes and self.rank is None:
            raise OptionError("--rank-scheme fixed needs the ranks. Give them with --rank.")
        lists = (self.rank_scheme, self.rank, self.delta_r, self.r_min, self.r_max)
        if self.method in (*LMAFIT_METHODS, "cp") and any(
            len(set(values or ())) > 1 for values in lists
        ):
            raise OptionError(
                f"--method {self.method} has one rank. Give its rank options one value each."
            )
        if self.alpha and not any(self.alpha):
            raise OptionError("--alpha is 0 for every mode. Give at least one a positive weight.")
        if self.scheduler and self.method != "tmac":
            raise OptionError(f"--method {self.method} works in memory only. Drop --scheduler.")
        if self.scheduler and self.scratch:
            raise OptionError("Dask workers keep their slabs in memory. Drop --scratch.")
        self._check_conflicts()

    def _check_conflicts(self) -> None:
        changes_units = self.takes_logarithms or self.standardize not in (None, "none")
        keeps_outliers = self.outliers == "keep" or (not self.outliers and self.family != "auto")
        has_shape = isinstance(self.patches, tuple)
        conflicts = {
            "Standard errors come from held-out entries. Drop --holdout 0.": (
                self.wants_standard_errors and self.holdout == 0
            ),
            "Held-out entries steer the patches. Drop --holdout 0, or --patches.": (
                has_shape and self.holdout == 0
            ),
            "The factors of a folded tensor do not give the output. Drop --factors, or --fold.": (
                self.factors and self.fold
            ),
            "Factors are of plain numbers. Drop --factors, or --kind and each COLUMNS=.": (
                self.factors and self.names_columns
            ),
            "--model-axis needs --save-model. Give both, or neither.": (
                self.model_axis is not None and not self.save_model
            ),
            "A model keeps no fold, factors or denoising. Drop those options, or --save-model.": (
                self.save_model and (self.fold or self.factors or self.denoise)
            ),
            "Rules move the fills off the model. Drop --rules, or --factors and --denoise.": (
                self.rules == "auto" and (self.factors or self.denoise)
            ),
            "Patches have no factors. Drop --factors, or --patches.": has_shape and self.factors,
            "The factors of a logarithm do not give the data. Drop --factors, or --transform.": (
                self.factors and self.takes_logarithms
            ),
            "Components have no offset. Drop --factors, or --standardize.": self.factors
            and changes_units
            and self.method in ("cp", "tucker"),
            "--noise-norm is in the data's units. Drop it, or --standardize and --transform.": (
                self.noise_norm and changes_units
            ),
            "Every value is trusted, so --outlier-mask would be empty. Add --outliers exclude.": (
                self.outlier_mask and keeps_outliers
            ),
        }
        for message, holds in conflicts.items():
            if holds:
                raise OptionError(message)

    def _cannot_use(self, name: str, users: tuple[str, ...]) -> str:
        chosen = [f"--method {self.method}"] if self.method != "tmac" else []
        chosen += [f"--rank-scheme {','.join(self.schemes)}"] if self.schemes else []
        takers = [s for s in RANK_SCHEMES if s in users or (s != "auto" and "paper" in users)]
        if not takers:
            return f"{flag(name)} is for --method {users[0]}. Give that, or drop it."
        method = "--method tmac with " if self.method != "tmac" else ""
        return (
            f"{' '.join(chosen)} cannot use {flag(name)}. Drop it, or choose "
            f"{method}--rank-scheme {' or '.join(takers)}."
        )


# A field that was not made by `_option` has no parser, and fails here when the package loads.
DECLARATIONS: dict[str, Declaration] = {
    option.name: option.metadata["declaration"] for option in fields(Options)
}
