"""Thresholds for events seen at visits. benchmarks/visits.py measures what they do."""

# Turnbull's estimate. The log-likelihood per subject is within this of its maximum; rounding allows about 1e-10.
OPTIMALITY = 1e-8

# The interval log-rank test.
VARIANCE_EXCESS = 1.05  # a chi-square that is too large by this factor rejects 5.6% at the 5% level
VARIANCE_SHORTFALL = 1.15  # one that is too small by this factor rejects 3.6%
MIN_STRATUM_TO_NARROW = 100  # mean rows in a stratum, from which Louis's variance is at most 5% too small
MAX_INTERVAL_PERIODS = 30  # between which the partitioned test cuts; closer cuts give nearly the same statistic
MIN_INTERVAL_PERIOD_EVENTS = 5  # so that no side of a cut rests on one or two subjects
ALWAYS_PERMUTED_ROWS = 2_000  # up to here, permutation takes under a second and is always used
NORMAL_PERIOD_EVENTS = 10  # of every group in every period, before normal draws replace permutation of more rows

# When strata share one curve. Under unequal schedules, each curve moves z by up to 1 / √(a group's events).
MAX_CURVE_BIAS = 0.25  # from the curves after the first; a z that is off by this much rejects 5.7%
UNEQUAL_WIDTHS = 0.01  # the p-value below which the groups' intervals differ in width; sharing needlessly does no harm
MAX_CURVES = 1_000  # each takes about a millisecond
MIN_OVERLAP_WEIGHT = 1e-3  # a stratum with one group compares nothing, but its rows' intervals must still hold mass

# Right-censored times that look like visits. Event times are wrapped round a circle of one trial period, and their
# mean resultant vector measures how strongly they cluster at that spacing (as in Rayleigh's test).
VISIT_SPAN = 0.95  # the fraction of the events that is searched; the last few would only lengthen the time axis
MAX_VISITS = 64  # in that span, as in five years of months; the pixels of digitised curves make finer grids
FEW_VISIT_EVENTS = 10  # in a group; fewer show no schedule
BUNCHING = 0.4  # the rise of a mean vector's length; normal scatter of a fifth of the gap around each visit gives this
CHANCE_BUNCHING = 7.0  # events × length²; smooth times pass it at one period about once in a thousand
NEW_PERIOD_GAIN = 0.1  # in that length, for a shorter period to be more than a harmonic of a longer one
# A visit finds at least this fraction of a group, or this many events. Digitised curves make smaller bunches.
BUNCH_SHARE, BUNCH_EVENTS = 0.03, 40
BUNCHING_DIFFERENCE = 0.5  # between mean vectors; a quarter of one group's events midway between visits gives this
BUNCHING_EVIDENCE = 13.0  # chance passes it at one period three times in 10,000 at most
