"""Every tuning constant of `auto`, with what it trades.

`python -m benchmarks constants` halves and doubles each; docs/auto.md has the outcome. Errors and
ridges are mean squares, in units of the data's variance.
"""

# The ridge's course
FIRST_RIDGE = 1.0
"""Lower starts sooner, but at few samples takes the zeros in the gaps for signal."""
RIDGE_FALL = 0.175
"""The share by which the ridge shrinks in a step. Faster is cheaper; Z then lags behind."""
WAITING_FALL = 0.025
"""The same while the error falls fast. Slower recovers from fewer samples, in more steps."""
STIFF_RIDGE = 0.1
"""Below this share of the error, Z moves in proportion to the ridge, so a slower fall counts."""
LEAST_RIDGE = 1e-4
"""As a share of the error. A smaller ridge only rescales the filters."""
DEEP_RIDGE = 0.03
"""The search goes at least to this share of the error, where real data has its best ridge.
Below it, the ridge stands still for as long as the error falls fast."""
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
CLEAR_RISE = 0.02
"""A search also ends once the error has climbed this far above its least, step after step."""
TIE = 0.1
"""Errors within this many standard errors are a tie, and the later iterate wins it."""
CLOSING_RATE = 300
"""Closing steps for each unit of the held-out share. Fewer leaves those entries half used."""
MOST_CLOSING_STEPS = 40
"""Bounds the cost when a large share was held out."""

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
UNMISTAKABLE_GAP = 15.0
"""A quotient that counts even when what follows it is more than noise."""
NOISE_MARGIN = 2.0
"""An eigenvalue this many times that of noise is signal: it closes a gap, or widens a sketch."""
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
GROWTH = 1.5
"""The factor by which it widens."""

# Holding out
LARGEST_PIECE = 0.25
"""One piece's share of all that is held out. Larger reaches deeper gaps, with fewer pieces."""
WIDE_GAP_HOLDOUT = 0.2
"""The share held out when gaps are so wide that few fit. More steadies the estimate, and makes
the trial harder than the task."""
PIECE_ADVANCE = 0.7
"""How much of its size a piece may take on credit. Less leaves rare large gaps untried."""
LEAST_SCATTERED = 0.1
"""The share that is scattered whatever the gaps, so that the search always has probes."""
ZONES = 6
"""Parts of each axis within which probes are weighed to the gaps. More is closer, and noisier."""
WEIGHT_SLACK = 0.01
"""A class with less than this share is not matched in full, so no probe weighs too much."""

# Outliers
SUSPECT_ENERGY = 0.25
"""The share of the squared residuals that suspects must hold to be worth a second fit."""
SUSPECT_SHARE = 0.005
"""Or the share of the entries that they must seem to be."""
PROMISE_STEPS = 5
"""Steps without the suspects, to see if that fit is worth making. Fewer miss rare outliers."""
PROMISING = 0.96
"""They must bring the squared error down to this share. Higher refits sharp pictures in vain."""
PLAIN_ENERGY = 0.7
"""Suspects that hold this share of the squared residuals get the second fit in any case."""
WORTH_EXCLUDING = 0.9
"""That fit must bring the error on the other probes down to this share. Higher loses events."""
LEAST_DEVIATIONS = 4.0
"""No residual within this many local scales is an outlier, however common outliers are."""
LEAST_OUTLIER = 0.02
"""Nor is one below this share of the data's spread, however exact the fit."""
MOST_FLOATED_FACTOR = 2.0
"""The allowance for a flagged entry, which the fit no longer follows. More lets outliers back."""
REVIEW_EVERY = 4
"""Steps between reviews. A review costs about three."""
FEWEST_TO_REVIEW = 200
"""Observations. Fewer cannot tell a heavy tail from outliers."""

# Smooth fill and patches
SAMPLE_ENTRIES = 300_000
"""A stage is tried on this much. More judges it better, and costs more where it does not help."""
LEAST_GAIN = 0.02
"""The fall in the squared error for which a stage is worth its time."""
BLEND_WEIGHTING = 0.5
"""The power of the probes' weights in choosing a blend. At 1, a few heavy probes decide."""
FEW_GAPS = 3
"""With fewer independent held-out gaps, a spline that is about as good gets at least half."""
ABOUT_AS_GOOD = 2.0
"""The ratio of squared errors that so few gaps can show by luck."""
FIRST_TENSION = 0.3
"""Less follows curves further into a gap, and overshoots in a wide one."""
WORTH_SWITCHING = 0.08
"""Another tension or weighting must cut the squared error by this. Less chases the probes' luck."""
SPLINE_ACCURACY = 0.03
"""The spline is solved to this share of the held-out error."""
LOOK_PROBES = 1000
"""A first look at patches covers about this many. Fewer drop patches by chance."""
PATCH_ENTRIES = 80
"""The size of a typical patch. Larger sees more structure; time grows in proportion."""
PATCH_ROUNDS = 24
"""Each takes fresh patches and groups. Time grows in proportion."""
THOROUGH_ENTRIES = 1_500_000
"""A larger tensor, whose run takes long, gets fewer rounds, for a few percent more error."""
TILINGS = 3
"""The patches that cover each entry in a round. Time grows in proportion."""
PATCH_STEPS = 3
"""Steps in a round. Grouping costs about two."""
GROUP_SIZE = 1.0
"""A group has one to two times this many patches for each entry of a patch. Smaller overfits."""
SPARSE_RATIO = 0.3
"""Below this sample ratio patches grow, so that each still holds enough observations."""
WHOLE_AXIS_RIDGE = 0.3
"""The share of the next for patches that take a long axis whole. Higher loses the global fit."""
FIRST_PATCH_RIDGE = 1.5
"""As a share of the held-out error. Higher forgets more of the fill that it starts from."""
LAST_PATCH_RIDGE = 0.004
"""Lower fits finer detail, and moves too slowly to matter."""
PATCH_MOMENTUM = 0.8
"""More crosses wide gaps sooner, and carries stale groups' mistakes along."""
PATCH_STRIDE = 2.3
"""The step diverges past 2(1 + the momentum)."""
PATCH_FEATURES = 12
"""The principal components by which patches are grouped."""
BRIGHTNESS_WEIGHT = 0.5
"""Of the first of them. At 1, groups are alike in brightness more than in structure."""
PLACE_WEIGHT = 1.6
"""How far nearness counts as likeness. More suits video, and less suits repeating textures."""
FAMILY_SHARE = 0.4
"""A family of shapes is kept if its first rounds gain this share of the best family's gain."""
