"""The settings of the outlier search, each with what it trades."""

from dataclasses import dataclass


@dataclass(frozen=True)
class OutlierSettings:
    suspect_energy: float = 0.25
    """The share of the squared residuals that suspects must hold to be worth a second fit."""
    suspect_share: float = 0.005
    """Or the share of the entries that they must seem to be."""
    small_entries: int = 10_000
    """Up to this size, suspects get the second fit without the two checks below."""
    cell_entries: int = 4
    """The observations in a cell, within which suspects count as neighbours."""
    together: float = 0.13
    """The share of a suspect's neighbours, beyond chance, that are suspects too at an edge."""
    promise_steps: int = 5
    """Steps without the suspects, to see if that fit is worth making. Fewer miss rare outliers."""
    promising: float = 0.96
    """They must bring the squared error down to this share.

    Higher refits sharp pictures in vain.
    """
    plain_energy: float = 0.7
    """Suspects that hold this share of the squared residuals get the second fit in any case."""
    worth_excluding: float = 0.9
    """That fit must bring the error on the other held-out entries down to this share.

    Higher loses events.
    """
    least_outlier: float = 0.02
    """Nor is one below this share of the data's spread, however exact the fit."""
    most_floated_factor: float = 2.0
    """The allowance for a flagged entry, which the fit no longer follows.

    More lets outliers back.
    """
    review_every: int = 4
    """Steps between reviews. A review costs about three."""
    fewest_to_review: int = 200
    """Observations. Fewer cannot tell a heavy tail from outliers."""


OUTLIERS = OutlierSettings()
