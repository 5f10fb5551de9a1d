"""What a refiner is. To add one, subclass `Refiner` in a module and list it in `job/stages.py`.

A refiner is arithmetic on one block of arrays. The driver cuts the blocks, scores the proposals on
held-out entries, blends them in, shares out the time, and saves the refiner in checkpoints.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from tmac_cli.core.options import Options
from tmac_cli.core.sources import Array, Box, Shape
from tmac_cli.engines.base import Engine
from tmac_cli.solver.auto.refine.blend import Verdict
from tmac_cli.solver.fitting.fill import Fill


@dataclass(frozen=True)
class Context:
    """What a refiner may know of the whole tensor."""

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
    long_axis: int | None
    """If there is one, the tensor is also a table, with a row for each index of this axis."""
    is_series: bool
    """Whether its rows follow one another in time."""
    engine: Engine


@dataclass(frozen=True)
class Piece:
    """One block, with its margins. The refiner may change the arrays."""

    values: Array
    """The observations, and the best fill so far in the gaps."""
    known: Array
    box: Box
    rng: np.random.Generator
    earlier: Array | None = None
    """The proposals for this block from before the held-out entries came back, to start from."""


Attempt = Callable[["Refiner", float], Verdict]
"""Tries a refiner on a sample of about so many entries."""


@dataclass(frozen=True)
class Refiner(ABC):
    """Its fields are what it has chosen and learned: plain values, arrays and dataclasses."""

    name: ClassVar[str]
    """As the log and checkpoints call it."""
    is_local: ClassVar[bool] = False
    """Whether it goes by neighbours alone, and so cannot learn a regular pattern of gaps."""
    has_plain_fill: ClassVar[bool] = False
    """Whether its last candidate is the plain fill, to which no column may lose."""
    rounds: int
    """Its time is in proportion to this. The driver lowers it when time is short."""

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

    def learn(self, context: Context) -> Self:
        """Called once in each round, for what no single block can tell."""
        return self

    @abstractmethod
    def propose(self, piece: Piece) -> Array:
        """Candidates × the block: one or more fills, which are blended with the one so far."""

    def for_new_data(self, values: Array, known: Array) -> Self:
        """As a saved model keeps it. It is given the whole of the data that it was fitted on."""
        return self

    def suits(self, shape: Shape) -> bool:
        """Whether new data of this shape is large enough for it."""
        return True

    @property
    def denoises(self) -> bool:
        """Whether its first candidate is to replace the observations too."""
        return False
