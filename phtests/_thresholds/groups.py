"""Thresholds of the tests on groups, and of `compare`."""

import numpy as np

# Past these, an asymptotic p-value missed its level in benchmarks/size.py, so the test warns.
HEAVY_TIES = 0.1  # the share of the risk set that fails together with a typical event
FEW_SCORE_EVENTS = 5  # effective events in a group, for a log-rank score
FEW_EVENTS_FOR_A_MAXIMUM = 7.5  # the same for the largest of several scores
FEW_EXPECTED_EVENTS = 5  # of one cause in a group, for Gray's test; the log-rank test's limit
FEW_TREND_EVENTS = 35  # in a group while the other is at risk, for a trend in the hazard ratio
FEW_PAIR_EVENTS = 15  # the same for the test of pairs
FEW_LIN_WANG_TIMES = 15  # effective terms in its sum
FEW_PATH_STEPS = 60  # effective steps; a shorter path falls short of Brownian motion, and rejects under 4%
MOST_MEAN_LEVERAGE = 0.3  # what one event can do to a difference of restricted means, in standard errors

# How a null is made.
CUT_EVENTS = 2  # that each group expects on each side of `compare`'s cuts; with e, one event adds 1/e to a chi-square
CONDITION_BELOW_EVENTS = 25  # in a group; with more, conditioning the monotone null made no difference to its level
SANDWICH_TRIM = 10  # effective events on each side of a cut; with fewer, one unit decides that side's variance
NORMAL_EVENTS = 500  # in every group, before sums over blocks are normal and a normal tail is trusted far out

# How `compare` shares its level. A statistic's p-value is multiplied by its handicap before the smallest is taken.
# The partitioned tests see most of what the first two do, but not the reverse, so they get twice the share.
OVERALL_HANDICAPS = np.array([2, 2, 1, 1])
# Most real departures are trends, so the falls and rises of the ratio, and of the cumulative ratio, get less of it.
SHAPE_HANDICAPS = np.array([1, 1, 2, 2, 4, 4])
# The shares of the events at which a stretch may end: finer at the ends, where ratios change fastest.
STRETCH_ENDS = [0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95]
MOST_COUNTER_MOVE = 0.5  # the plotted ratio's move against a named direction, over that with it; more reads as a turn
SHAPE_BLOCKS = 10  # ends at which cumulative ratios are compared; more would add noise, not shapes
SHAPE_STRETCHES = 8  # the most stretches of time whose ratios are compared under a sandwich variance
STRETCH_EVENTS = 20  # the fewest events in a stretch, so that no verdict rests on a handful
