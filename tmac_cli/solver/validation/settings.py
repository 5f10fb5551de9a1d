"""The settings of the validation set, each with what it trades."""

from dataclasses import dataclass


@dataclass(frozen=True)
class HoldoutSettings:
    largest_piece: float = 0.25
    """One piece's share of all that is held out. Larger reaches deeper gaps, with fewer pieces."""
    wide_gap_holdout: float = 0.2
    """The share held out when gaps are so wide that few fit. More steadies the estimate, and makes
    the trial harder than the task."""
    piece_advance: float = 0.7
    """How much of its size a piece may take on credit. Less leaves rare large gaps untried."""
    least_scattered: float = 0.1
    """The share that is scattered whatever the gaps, so that the search always has some entries."""
    zones: int = 6
    """Parts of each axis within which entries are weighted to the gaps.

    More is closer, and noisier.
    """
    weight_slack: float = 0.01
    """A class with less than this share is not matched in full, so no entry weighs too much."""


HOLDOUT = HoldoutSettings()
