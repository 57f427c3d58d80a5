"""Thresholds for the columns of a Cox model, and for what its data can estimate."""

# What can be estimated.
ALIASED = 1e-9  # a new column is aliased if the others explain all but this fraction of its variance or information
FLAT_LOADING = 1e-4  # an estimate with this loading on a flat direction of the likelihood is unbounded
DIVERGED = 2.5  # a log hazard ratio that Newton's method has moved this far along one is infinite, not just unknown
WIDEST_PRODUCT = 30  # columns; a wider interaction has too many cells to estimate

# Recognising what a column is.
EXPECTED_OVERLAP = 5.0  # rows; independent indicators expected to share this many share none in under 1% of samples
NUMERIC_TEXT = 0.5  # text in which more than this fraction of the levels are numerals was probably misread
MOST_RANGES = 12  # a numeric variable whose columns take no more values than this has been cut into ranges

# Splines in a covariate and in time.
KNOTS = 4  # two nonlinear columns, which are enough for a U, an S or a plateau
OUTER_KNOT = 0.05  # the quantile of the first of those knots, so that each tail has rows enough to fix its slope
SPLINE_DF = 3  # of a spline in time: a trend and two nonlinear columns
SKEWED = 2.0  # the upper tail's length over the lower's; beyond it, knots on the raw scale crowd at the bottom
VALUES_PER_KNOT = 2  # with no more distinct values than this, knots can follow the values without a logarithm
NEAR_ZERO = 0.5  # of the median; if the minimum is larger, log(x) is too nearly linear to remove the skew
LOG_SHIFT_QUANTILE = 0.02  # log(x − origin) starts as far below the minimum as this quantile lies above it

# Smoothing. Prior sizes are root mean squares of the log hazard, for one standard deviation of a term.
SMOOTHED_KNOTS = 7  # more than most curves need, since the penalty removes the rest
SMOOTHED_SPLINE_DF = 6  # the same number of knots, in time
LEVEL_SPREAD = 2.0  # standard deviations between two levels, or two periods: those of an even split
SINE_SIZE = 1.0  # the prior standard deviation of the first sine term, relative to that of the trend
SINE_DECAY = 2.0  # the power at which later terms decay, as for a cubic smoothing spline
INFLUENCE_EVENTS = 1000  # with more, bounding one subject's influence moves no prediction enough to repay its time

# Winsorising.
FENCE_IQRS = 3.0  # interquartile ranges beyond a quartile, as in Tukey's outer fences
WINSORISED_FRACTION = 0.3  # over √events: the most that is winsorised in each tail, so that it vanishes in large data
CEILING_SUBJECTS = 5  # who must reach a risk for it to be predicted; more would begin to flatten a real, rare group

# Extrapolation.
SPAN_TAIL = 0.01  # a variable's span leaves out this fraction at each end, so that one outlier cannot stretch it
EXTRAPOLATION_MARGIN = 0.25  # of the span; a new value this far beyond the training range gets a warning
MOST_CELLS = 100_000  # combinations of levels; a larger table is not kept in the model, and its empty cells not noticed
TYPICAL_CELL_EVENTS = 0.5  # of the best cell's events; typical levels are quoted unless they have fewer

# Whether a hazard ratio can be quoted.
MOST_BINS = 20  # ranges of a number; a value's range and the next are near it, so no row is near two quartiles
WIDE_GAP = 0.1  # of the span; values on either side of a stretch this long without rows are not near each other
COLLINEAR = 0.9  # the correlation (a variance inflation of 5) beyond which one column may not vary with the other fixed
STRAY_ROWS = 0.02  # of the rows that independent variables would put near some values; fewer are strays, not support
WIDEST_INTERVAL = 100.0  # the upper 95% limit over the lower; a wider one does not even give the order of magnitude
