"""Thresholds of the tests on groups, and of `compare`."""

import numpy as np

# Beyond these limits an asymptotic p-value missed its level in benchmarks/size.py, so the test warns.
HEAVY_TIES = 0.1  # the fraction of the risk set that fails together with a typical event
FEW_SCORE_EVENTS = 5  # effective number of events in a group, for a log-rank score
FEW_EVENTS_FOR_A_MAXIMUM = 7.5  # the same for the largest of several scores
FEW_EXPECTED_EVENTS = 5  # expected events of one cause in a group, for Gray's test; taken from the log-rank test
FEW_TREND_EVENTS = 35  # events in a group while the other is at risk, for a trend in the hazard ratio
FEW_PAIR_EVENTS = 15  # the same for `PairsTrendTest`
FEW_LIN_WANG_TIMES = 15  # effective number of terms in the Lin-Wang sum
FEW_PATH_STEPS = 60  # effective number of steps; with fewer, the supremum test rejects under 4% at the 5% level
MAX_RMST_LEVERAGE = 0.3  # the effect of one event on a difference in restricted means, in standard errors
ONE_SIDED_FACTOR = 2  # a one-sided test needs this many times the data, as errors in the two tails no longer cancel

# The cuts that the partitioned test tries.
CUT_EVENTS = 2  # that each group expects on each side, in `compare`; if it expects e, one event adds 1/e to χ²
MAX_TRIMMED_FRACTION = 0.25  # of a group's expected events at each end, so that a very small group leaves some cuts
SMALL_GROUP = 0.15  # below this fraction of the subjects, a note says that the first and last cuts are noisy
SANDWICH_TRIM = 10  # effective events on each side of a cut; with fewer, one unit decides that side's variance
# Normal draws use a grid of cuts. Neighbouring cuts give nearly the same statistic, and each costs memory by the row.
MIN_GRID_CUTS, MAX_GRID_CUTS = 12, 100
BROWNIAN_STEPS = 10_000  # Liu and Yin's grid; the supremum grows without bound, slowly, as the grid is refined

# Other null distributions.
CONDITION_BELOW_EVENTS = 25  # in a group; with more, conditioning the monotone null made no difference to its level
CONDITIONING_DRAWS = 3  # tables drawn for each that is kept; more would condition more closely, at that much more cost
NORMAL_EVENTS = 500  # in every group, before sums over blocks are taken as normal and a far normal tail is trusted

# Estimates of the hazard ratio over time.
MAX_YANG_PRENTICE_RATIO = 100.0  # bounds the short- and long-term ratios and their inverses, which can diverge
RATIO_BANDWIDTH = 0.3  # Silverman's rule on the scale of event quantiles, which are uniform: 1.06 / √12
RATIO_POINTS = 200  # at which the smoothed ratio is estimated: as many as a plot can show
ISOTONIC_PSEUDO_EVENTS = 0.25  # half an event at equal risk sets; keeps the ratio finite where one group has no events

# `compare` takes the smallest of several p-values, after multiplying each by its entry here (a weighted min-p test).
# The partitioned tests detect most of what log-rank and max-combo do, but not the reverse, so they get twice the level.
OVERALL_P_MULTIPLIERS = np.array([2, 2, 1, 1])
# Most real departures are trends, so the falls and rises of the ratio, and of the cumulative ratio, get less of it.
SHAPE_P_MULTIPLIERS = np.array([1, 1, 2, 2, 4, 4])

# The shape of the hazard ratio in `compare`.
# The quantiles of the event times at which a period may end. They are finer at the ends, where ratios change fastest.
PERIOD_ENDS = [0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95]
MIN_PERIOD_EVENTS = 20  # so that no verdict rests on a handful of events
MAX_SHAPE_PERIODS = 8  # whose ratios are compared under a sandwich variance
SHAPE_BLOCKS = 10  # times at which cumulative ratios are compared; more would add noise and reveal no other shapes
# The smoothed ratio's largest change against a direction, over its largest change with it. More looks like a reversal.
MAX_OPPOSITE_CHANGE = 0.5
