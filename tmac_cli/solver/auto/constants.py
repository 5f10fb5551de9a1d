"""Every tuning constant of `auto`, with what it trades.

`python -m benchmarks constants` halves and doubles each; docs/auto.md has the outcome. Errors and
ridges are mean squares, in units of the data's variance.
"""

# The ridge's course
FIRST_RIDGE = 1.0
"""Lower starts sooner, but at few samples takes the zeros in the gaps for signal."""
RIDGE_FALL = 0.14
"""The share by which the ridge shrinks in a step. Faster is cheaper; Z then lags behind."""
WAITING_FALL = 0.025
"""The same while the error falls fast. Slower recovers from fewer samples, in more steps."""
STIFF_RIDGE = 0.1
"""Below this share of the error, Z moves in proportion to the ridge, so a slower fall counts."""
HELD_RIDGE = 0.02
"""Below this share of a falling error the ridge stands still. Lower lets Z freeze unfinished."""
LEAST_RIDGE = 1e-4
"""As a share of the error. A smaller ridge only rescales the filters."""
DEEP_RIDGE = 0.03
"""The search goes at least to this share of the error, where real data has its best ridge."""
DEEP_SHARE_OF_RATIO = 0.2
"""And to this share of the sample ratio, near which the first eigenvalues lie."""
BLIND_RIDGE = 0.5
"""With nothing held out, the last ridge as a share of the error on Ω. Lower overfits."""
BLIND_OPTIMISM = 30
"""With few samples, the error in the gaps can be this many times that on Ω."""
NEARLY_EXACT = 1e-5
"""Single precision cannot resolve smaller eigenvalues, so soft filters stop gaining here."""

# Stopping
PROGRESS = 0.002
"""The fall in the error that counts as progress. Smaller runs longer for less."""
RAPID_FALL = 0.04
"""The fall a step for which the ridge waits. Smaller recovers from fewer samples, later."""
FALL_MEMORY = 0.3
"""The newest step's weight in the running mean of that fall."""
PATIENCE = 8
"""Steps without progress that end a search. Fewer stops on a ripple."""
TIE = 0.1
"""Errors within this many standard errors are a tie, and the later iterate wins it."""
CLOSING_RATE = 300
"""Closing steps for each unit of the held-out share. Fewer leaves those entries half used."""
FEWEST_CLOSING_STEPS = 6
"""Enough for the momentum to build when very few entries were held out."""
MOST_CLOSING_STEPS = 40
"""Bounds the cost when many were."""

# The step
SHARPNESS = 1.2
"""The filter's power. 1 is the log-determinant; more is closer to the rank, and less steady."""
MOMENTUM = 0.88
"""More crosses wide gaps sooner, and overshoots longer."""
MOMENTUM_DELAY = 3
"""The momentum is age / (age + this) until it reaches its most."""
STRIDE_PER_MOMENTUM = 2.2
"""The heavy ball diverges past a stride of 2(1 + β); this keeps it at about three quarters."""
SOFT_REFRESH = 2
"""Steps that share one measurement of the spectra, which costs half a step."""
MOST_STALE_STRIDE = 1.5
"""One mode's share of the stride. With more, a filter that is a step old makes Z swing."""
OFFSET_DAMPING = 0.5
"""The offset's corrections act on what is a step old, and overshoot if taken whole."""

# Smoothness and emphasis
ORDERED = 0.5
"""Below this roughness a neighbour predicts an entry better than its fibre's mean does."""
SHORTEST_ORDERED = 5
"""A shorter axis, such as colour, holds channels and not places."""
FIRST_SMOOTH = 0.1
"""Where a smoothness weight starts. At 1 the penalty weighs as much as the mode's filter."""
LEAST_SMOOTH = 1e-3
"""A weight that dwindles below this is dropped, which saves its cost."""
MOST_SMOOTH = 3.0
"""Tuning looks one step ahead, and asks for more well after more has stopped helping."""
MOST_EMPHASIS = 2.5
"""The same bound for a mode's emphasis. Wider lets one mode crowd the others out."""
SMOOTH_RATE = 4.0
"""How fast smoothness follows the held-out errors. Faster follows their noise too."""
EMPHASIS_RATE = 0.4
"""The same for emphasis."""
UNTUNED_STEPS = 3
"""In the first steps every term pushes the same way, and says nothing about the others."""
TEMPERING = 4.0
"""Held-out errors past this many deviations are clipped, so that a few cannot steer."""

# Hard ranks
CLEAR_GAP = 5.0
"""The least quotient of eigenvalues at which hard ranks are tried. Lower tries them in vain."""
UNMISTAKABLE_GAP = 50.0
"""A quotient that counts even when what follows it is more than noise."""
TALL_GAP = 15.0
"""The same in a tall unfolding, whose many weak directions let noise through soft filters."""
NOISE_MARGIN = 2.0
"""What lies past a gap may be this many times what the error alone would explain."""
PEAK = 1.5
"""A quotient past the hard ranks that marks a weak component. Lower chases noise."""
WIDEST_PEAK = 3
"""The most by which hard ranks rise at once."""
WORTH_WIDENING = 0.7
"""Higher hard ranks must bring the error down to this share."""

# Long modes
SHORT_MODE = 256
"""Up to this length a mode's covariance is formed whole: exact, but cubic in the length."""
FIRST_WIDTH = 16
"""The columns with which a long mode's sketch starts."""
STANDS_OUT = 3.0
"""A sketch widens while its weakest direction is this far above the rest. Lower costs time."""
GROWTH = 1.5
"""The factor by which it widens."""
