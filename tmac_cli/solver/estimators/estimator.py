"""What an estimator is. To add one, subclass `Estimator` and list it in `pipeline/stages.py`.

An estimator is arithmetic on one block of arrays. `solver/stacking` cuts the blocks, scores the
predictions on held-out entries, stacks them, and saves the estimator in checkpoints and models.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.problem import Coordinates
from tmac_cli.core.schema import Groups, Schema
from tmac_cli.core.sources import Array, Box, Shape
from tmac_cli.engines.base import Engine
from tmac_cli.engines.pool import Pool
from tmac_cli.solver.fitting.fill import ExtraFold, Fill
from tmac_cli.solver.validation.stack import Stack


@dataclass(frozen=True)
class Context:
    """What an estimator may know of the whole tensor."""

    shape: Shape
    options: Options
    fill: Fill
    sample_ratio: float
    has_wide_gaps: bool
    """False if they are all scattered."""
    ordered: list[int]
    """The axes along which neighbours are alike."""
    uneven: dict[int, Array]
    """The coordinates of the axes whose steps are uneven, in units of a typical step."""
    schema: Schema
    is_series: bool
    """Whether its rows follow one another in time."""
    tensor: Engine | ExtraFold
    """To read blocks from, with `map_pieces`."""
    pool: Pool
    zeros: Array
    """For each column of a table, or for the whole: the value that stands for the user's 0."""
    is_complex: bool
    whole_along: tuple[int, ...]
    """The axes along which most gaps are whole fibres."""
    coordinates: Coordinates | None = None


@dataclass(frozen=True)
class Piece:
    """One block, with its margins. The estimator may change the arrays."""

    values: Array
    """The observations, and the best fill so far in the gaps."""
    known: Array
    box: Box
    rng: np.random.Generator
    earlier: Array | None = None
    """The proposals for this block from before the held-out entries came back, to start from."""
    groups: Groups | None = None
    """Of all the table's rows."""
    unused: Collection[int] = ()
    """The candidates that have no weight in the stack. The estimator may leave them at 0."""


Attempt = Callable[["Estimator", float], Stack]
"""Tries an estimator on a sample of about so many entries."""


@dataclass(frozen=True)
class Estimator(ABC):
    """Its fields are what it has chosen and learned: plain values, arrays and dataclasses."""

    name: ClassVar[str]
    """As the log and checkpoints call it."""
    is_local: ClassVar[bool] = False
    """Whether it goes by neighbours alone, and so cannot learn a regular pattern of gaps."""
    is_in_every_fold: ClassVar[bool] = True
    """False if it is too slow to repeat in the further folds of small data.

    A level is of one sort.
    """
    heir: ClassVar[str | None] = None
    """If a saved model cannot keep it: the name of the estimator that takes its share."""
    serves_new_data: ClassVar[bool] = True
    """Whether a saved model keeps it."""

    rounds: int
    """Its time is in proportion to this. The stage lowers it when time is short."""

    @classmethod
    @abstractmethod
    def applies(cls, context: Context) -> bool: ...

    @classmethod
    @abstractmethod
    def choose(cls, context: Context, attempt: Attempt) -> Self | None:
        """Settings worth a full trial, after cheap attempts. None drops the stage."""

    @abstractmethod
    def margins(self, shape: Shape) -> dict[int, int]:
        """How far it must see past a block, by axis. An axis's length keeps that axis whole."""

    def block_entries(self, shape: Shape, most: int) -> int:
        return most

    def fit(self, context: Context) -> Self:
        """The estimator that predicts: with whatever it must learn from more than one block."""
        return self

    @abstractmethod
    def predict(self, piece: Piece) -> Array:
        """Candidates × the block: one or more fills, which are blended with the one so far."""

    def for_new_data(self, values: Array, known: Array) -> Self | None:
        """As a saved model keeps it, given all of the fitted data. None if it is not kept."""
        return self if self.serves_new_data else None

    def candidates(self, count: int) -> list[tuple[str, bool]]:
        """For each fill of `predict`: its name in the log, and whether it is local."""
        return [(self.name, self.is_local)] * count

    def suits(self, shape: Shape) -> bool:
        """Whether new data of this shape is large enough for it."""
        return True

    @property
    def denoises(self) -> bool:
        """Whether its first candidate is to replace the observations too."""
        return False
