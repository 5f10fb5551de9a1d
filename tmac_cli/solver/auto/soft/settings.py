"""The settings of soft ranks, each with what it trades.

Errors and ridges are mean squares, in units of the data's variance.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class SoftSettings:
    # The ridge's schedule
    ridge_fall: float = 0.175
    """The share by which the ridge shrinks in a step. Faster is cheaper; Z then lags behind."""
    hasty_fall: float = 0.3
    """On a large tensor, while the ridge exceeds the error. Faster leaves no steps for tuning."""
    waiting_fall: float = 0.025
    """The same while the error falls fast. Slower recovers from fewer samples, in more steps."""
    stiff_ridge: float = 0.1
    """Below this share of the error, Z moves in proportion to the ridge, so a slow fall counts."""
    least_ridge: float = 1e-4
    """As a share of the error. A smaller ridge only rescales the filters."""
    deep_ridge: float = 0.03
    """The search goes at least to this share of the error, where real data has its best ridge.
    Below it, the ridge stands still for as long as the error falls fast."""
    deep_share_of_ratio: float = 0.2
    """And to this share of the sample ratio, near which the first eigenvalues lie."""
    blind_ridge: float = 0.5
    """With nothing held out, the last ridge as a share of the error on Ω. Lower overfits."""
    blind_optimism: int = 30
    """With few samples, the error in the gaps can be this many times that on Ω."""
    nearly_exact: float = 1e-5
    """Single precision cannot resolve smaller eigenvalues, so soft filters stop gaining here."""

    # Stopping
    progress: float = 0.002
    """The fall in the error that counts as progress. Smaller runs longer for less."""
    rapid_fall: float = 0.04
    """The fall a step for which the ridge waits. Smaller recovers from fewer samples, later."""
    fall_memory: float = 0.3
    """The newest step's weight in the running mean of that fall."""
    patience: int = 8
    """Steps without progress that end a search. Fewer stops on a ripple."""
    clear_rise: float = 0.02
    """A search also ends once the error has climbed this far above its least, step after step."""
    tie: float = 0.1
    """Errors within this many standard errors are a tie, and the later iterate wins it."""
    time_share: float = 0.25
    """Of --max-time, for the search; twice that while the error falls fast. A run that is short of
    time also takes this share of the closing steps."""
    closing_rate: int = 80
    """Closing steps, over the root of the held-out share. Fewer leave those entries half used."""
    full_weight: float = 0.4
    """With less weight in the blend, a large tensor's fit takes fewer closing steps."""
    repeated_steps: int = 20
    """The fewest of a fit that repeats the search's choices. Fewer leave wide gaps unfilled."""

    # The step
    sharpness: float = 1.2
    """The filter's power. 1 is the log-determinant; more is closer to the rank, and less steady."""
    momentum: float = 0.88
    """More crosses wide gaps sooner, and overshoots longer."""
    momentum_delay: int = 3
    """The momentum is age / (age + this) until it reaches its most."""
    stride_per_momentum: float = 2.2
    """The heavy ball diverges past a stride of 2(1 + β); this keeps it at about three quarters."""
    soft_refresh: int = 2
    """Steps that share one measurement of the spectra, which costs half a step."""
    most_stale_stride: float = 1.5
    """One mode's share of the stride. With more, a filter that is a step old makes Z swing."""
    offset_damping: float = 0.5
    """The offset's corrections act on what is a step old, and overshoot if taken whole."""

    # Smoothness and emphasis
    first_smooth: float = 0.1
    """Where a smoothness weight starts. At 1 the penalty weighs as much as the mode's filter."""
    least_smooth: float = 1e-3
    """A weight that dwindles below this is dropped, which saves its cost."""
    most_smooth: float = 3.0
    """Tuning looks one step ahead, and asks for more well after more has stopped helping."""
    most_emphasis: float = 2.5
    """The same bound for a mode's emphasis. Wider lets one mode crowd the others out."""
    smooth_rate: float = 4.0
    """How fast smoothness follows the held-out errors. Faster follows their noise too."""
    emphasis_rate: float = 0.4
    """The same for emphasis."""
    untuned_steps: int = 3
    """In the first steps every term pushes the same way, and says nothing about the others."""
    tempering: float = 4.0
    """Held-out errors past this many deviations are clipped, so that a few cannot steer."""

    # Hard ranks
    clear_gap: float = 5.0
    """The least quotient of eigenvalues at which hard ranks are tried. Lower tries them in vain."""
    most_parameters: float = 0.67
    """For each observation, if too few are held out to check ranks. More fits them by chance."""
    noise_margin: float = 2.0
    """An eigenvalue this many times that of noise is signal: it closes a gap or widens a sketch."""
    peak: float = 1.5
    """A quotient past the hard ranks that marks a weak component. Lower chases noise."""
    worth_widening: float = 0.7
    """Higher hard ranks must bring the error down to this share."""

    # Long modes
    short_mode: int = 256
    """Up to this length a mode's covariance is formed whole: exact, but cubic in the length."""
    first_width: int = 16
    """The columns with which a long mode's sketch starts, and by which it widens."""


SOFT = SoftSettings()
