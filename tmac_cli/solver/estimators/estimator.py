"""What an estimator is. To add one, subclass `Estimator` and list it in `solver/procedure.py`.

An estimator is arithmetic on one block of arrays. `solver/ensemble` cuts the blocks, scores the
predictions on held-out entries and stacks them. The same `fit` and `predict` serve each fold and
the result, and nothing is carried from one call to the next.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, Self, TypeVar

import numpy as np

from tmac_cli.core.schema import Groups
from tmac_cli.core.sources import Array, Box, Shape
from tmac_cli.engines.base import ITERATE, OMEGA, Boxes
from tmac_cli.solver.base.blocks import BLOCKS, Block, cut_blocks, whole_box
from tmac_cli.solver.base.planes import plane_source
from tmac_cli.solver.fitting.run import Run

T = TypeVar("T")
LEAST_GAIN = 0.02
"""The fall in the squared error for which an estimator is worth its time."""


@dataclass(frozen=True)
class Piece:
    """One block, with its margins. An estimator may change the arrays."""

    values: Array
    """The observations, and the global fit in the gaps."""
    known: Array
    box: Box
    """Where it lies in the tensor."""
    rng: np.random.Generator
    groups: Groups | None = None
    """Of all the table's rows."""
    unused: Collection[int] = ()
    """The candidates that have no weight in the stack. The estimator may leave them at 0."""
    asked: Array | None = None
    """The entries whose fills will be read, if not all of them."""

    @property
    def wanted(self) -> Array:
        """Mark the gaps whose fills will be read. The estimator may leave the others alone."""
        return ~self.known if self.asked is None else self.asked & ~self.known

    def asking(self, where: Any) -> "Piece":
        """Return the piece with only these entries asked for."""
        asked = np.zeros(self.known.shape, bool)
        asked[where] = True
        return replace(self, asked=asked)


@dataclass(frozen=True)
class Reader:
    """Reads pieces from an engine's planes. It is small, so that it can go to Dask's workers."""

    shift: complex
    seed: int
    groups: Groups | None

    def piece(self, boxes: Boxes, block: Block) -> Piece:
        """Return the block and its margins, without the shift that the soft ranks have made."""
        values = boxes.read_box(ITERATE, block.outer)
        values += self.shift
        rng = np.random.default_rng([self.seed, block.number])
        return Piece(values, boxes.read_box(OMEGA, block.outer), block.outer, rng, self.groups)


class Data:
    """What an estimator may know of a tensor. That is never the value of a held-out entry."""

    def __init__(self, run: Run) -> None:
        held_out, problem = run.held_out, run.problem
        self.engine, self.options = run.engine, run.options
        self.shape, self.schema, self.axes = run.survey.shape, run.schema, problem.axes
        self.size, self.sample_ratio = run.survey.size, run.survey.sample_ratio
        self.coordinates = problem.coordinates and problem.coordinates.solved
        self.stations = problem.stations
        self.roughness, self.ranks = run.standing.roughness, run.standing.ranks
        self.reader = Reader(run.standing.shift, run.options.seed, self.schema.groups)
        self.has_wide_gaps = bool(held_out and held_out.spans.max() > 1)
        self.whole_along = held_out.whole_along if held_out else ()
        """The axes along which most gaps are whole fibres."""
        self.empty_slices = (run.validation or run.survey).empty_slices
        self.land_axis = run.survey.mixed_fibre_axis
        """The axis whose empty fibres are a kind of gap of their own, as land is among clouds."""
        self.zeros = run.zeros()

    @property
    def is_complex(self) -> bool:
        """Say whether the values are complex."""
        return self.engine.dtype.kind == "c"

    @property
    def ordered(self) -> list[int]:
        """Return the axes that may be ordered, and are long enough to show it."""
        schema = self.schema
        return [
            n
            for n in schema.maybe_ordered
            if n in self.roughness or (n in schema.ordered and self.shape[n] > 2)
        ]

    @property
    def reach(self) -> int:
        """Say how far past a block the nearest observations may lie."""
        return (
            BLOCKS.wide_margin if self.has_wide_gaps or self.sample_ratio < 0.05 else BLOCKS.margin
        )

    @property
    def uneven(self) -> dict[int, Array]:
        """Return the coordinates of the axes with uneven steps, in units of a typical step."""
        steps = {n: each.uneven_steps() for n, each in self.axes.each.items()}
        return {n: at for n, at in steps.items() if at is not None}

    def whole(self) -> Piece:
        """Return all of it as one piece. Only for data that is known to fit in memory."""
        values, known = (plane_source(self.engine, name).load() for name in (ITERATE, OMEGA))
        rng = np.random.default_rng(self.options.seed)
        return Piece(values + self.reader.shift, known, whole_box(self.shape), rng)

    def map(self, function: Callable[[Piece, Block], T], blocks: Sequence[Any]) -> list[T]:
        """Call a function on each block, wherever the tensor lives. For Dask it must pickle."""
        return self.engine.map_pieces(_call, blocks, function, self.reader)


def _call(boxes: Boxes, block: Block, function: Callable[[Piece, Block], T], reader: Reader) -> T:
    return function(reader.piece(boxes, block), block)


class Judge(Protocol):
    """What an estimator may ask while it chooses its settings."""

    @property
    def error(self) -> float:
        """Return the held-out mean square of the stack so far, where the data's variance is 1."""

    @property
    def cells(self) -> float:
        """Say about how many independent gaps are held out."""

    def gain(self, estimator: "Estimator", entries: float = math.inf) -> float:
        """Return the share by which it would cut that error, tried on about so many entries."""

    def rival(self, kind: "type[Estimator]") -> "Estimator | None":
        """Return the settings of an earlier estimator, if it is about as good as the global fit."""


@dataclass(frozen=True)
class Estimator(ABC):
    """Its fields are what it has chosen and learned: plain values, arrays and dataclasses."""

    name: ClassVar[str]
    """As the log and checkpoints call it."""
    least_blocks: ClassVar[int] = 1
    """It is worth cutting a tensor into this many, to share among the threads."""

    rounds: int
    """Its time is in proportion to this. It is lowered when time is short."""

    @classmethod
    @abstractmethod
    def applies(cls, data: Data) -> bool:
        """Say whether it suits this kind of data at all."""

    @classmethod
    @abstractmethod
    def choose(cls, data: Data, judge: Judge) -> Self | None:
        """Choose the settings that every fold and the result will use; None if it is no help."""

    def fit(self, data: Data) -> Self:
        """Return it with whatever it must learn from more than one block."""
        return self

    @abstractmethod
    def margins(self, shape: Shape) -> dict[int, int]:
        """Say how far it must see past a block, by axis. An axis's length keeps that axis whole."""

    @abstractmethod
    def predict(self, piece: Piece) -> Array:
        """Return one or more fills of the piece: candidates × the piece's shape."""

    def for_new_data(self, data: Data) -> Self | None:
        """Return it fitted, as a saved model keeps it; None if it cannot serve other data."""
        return self.fit(data)

    def names(self, count: int) -> list[str]:
        """Return the log's name for each of its candidates."""
        return [self.name] * count

    def suits(self, shape: Shape) -> bool:
        """Say whether new data of this shape is large enough for it."""
        return True

    @property
    def denoises(self) -> bool:
        """Say whether its first candidate is to replace the observations too."""
        return False

    def blocks(self, shape: Shape, within: Box | None = None) -> list[Block]:
        """Cut the tensor, or a box of it, as this estimator needs."""
        entries = max(math.ceil(1.02 * math.prod(shape) / self.least_blocks), BLOCKS.least_entries)
        return cut_blocks(shape, self.margins(shape), min(entries, BLOCKS.entries), within)
