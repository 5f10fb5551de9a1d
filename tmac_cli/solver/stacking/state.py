"""What a level remembers between its steps. It is the level's part of a checkpoint."""

from dataclasses import dataclass, field

from tmac_cli.core.sources import Array
from tmac_cli.solver.base.blocks import BLOCKS, Block, cut_blocks, richest
from tmac_cli.solver.estimators.estimator import Estimator
from tmac_cli.solver.fitting.run import Run


@dataclass(frozen=True)
class Member:
    """An estimator that was tried, with what it predicted."""

    estimator: Estimator
    errors: Array
    """The held-out entries of the sample and then those of each fold × its candidates."""
    in_gaps: Array
    """The sampled real gaps within the sample × its candidates."""
    in_blocks: dict[int, Array]
    """Candidates × the block, by the block's number."""
    in_folds: list[Array]
    pace: float
    """The seconds that an entry takes in one of its rounds."""


@dataclass
class LevelState:
    tried: int = 0
    """How many of the level's kinds of estimator have had their turn."""
    members: list[Member] = field(default_factory=list)
    shares: Array | None = None
    start_errors: Array | None = None
    """Of the fill that the level began with, at the held-out entries of all folds."""
    margins: dict[int, int] = field(default_factory=dict)
    block_entries: int = 0
    """These two cut the blocks. They are those of the first estimator."""
    blocks_done: int = 0
    pace: float = 0.0
    """Of the last quick look, as `Member.pace`."""
    shift: complex | None = None
    """Of Z, when the members made their predictions."""

    @property
    def estimators(self) -> list[Estimator]:
        return [each.estimator for each in self.members]

    def blocks(self, run: Run) -> list[Block]:
        return cut_blocks(run.survey.shape, self.margins, self.block_entries)

    def sample(self, run: Run) -> list[Block]:
        """The blocks on which the estimators are tried."""
        assert run.validation
        index, weights = run.validation.index, run.fill.weights
        return richest(self.blocks(run), index, weights, BLOCKS.trial_entries)
