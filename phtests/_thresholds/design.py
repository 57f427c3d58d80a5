"""Thresholds for the columns of a Cox model, and for what its data can estimate."""

# What can be estimated.
ALIASED = 1e-9  # the share of its variance or information that a new column must have to itself
FLAT_LOADING = 1e-4  # an estimate that leans this much on a flat direction goes to infinity with it
RUNAWAY = 5.0  # a log hazard ratio that Newton's method has carried this far along one is infinite, not just unknown

MISSING_OVERLAP = 5.0  # rows; two flags that chance would have this many in common have none in under 1% of samples

# Curves and functions of time.
KNOTS = 4  # two bends: enough for a U, an S or a plateau
SKEWED = 2.0  # the upper tail over the lower; past it, knots on the raw scale crowd at the bottom
SPLINE_DF = 3  # of a spline in time: a trend and two bends

# Smoothing. Sizes are root mean squares of a log hazard, for one standard deviation of a term.
SMOOTHED_KNOTS = 7  # more than most curves need, since the penalty removes the rest
SMOOTHED_SPLINE_DF = 6
LEVEL_SPREAD = 2.0  # standard deviations that two levels, or two periods, count as: those of an even split
WAVE_SIZE = 1.0  # the first wave against the trend
WAVE_DECAY = 2.0  # that of a cubic smoothing spline
FAR_OUT = 3.0  # interquartile ranges beyond a quartile, as in Tukey's outer fences
TAIL_SHARE = 0.3  # over √events: the share of rows that can be held at a fence, which vanishes in large data
FAR_BEYOND = 0.25  # of a variable's middle 98%: a new value this far past the training range gets a warning

# The search for causes.
WIDEST_PRODUCT = 30  # columns; a wider interaction has too many cells to estimate

# Start-stop rows without an identifier.
LINKS_OVER_CHANCE = 10  # rows that meet this many times as often as strangers would are linked; so few links are false

# A penalised column with a smaller standard deviation, outlying values and all, is taken to have been scaled by them.
SCALED_SPREAD = 1.25  # a scaler gives at most 1, and a fold of its rows a little more
