"""Thresholds of the Cox tests and of the Cox likelihood."""

# Past these, p-values missed their level in benchmarks/cox_size.py, so the test warns.
EVENTS_PER_COEFFICIENT = 5  # or clusters
FEW_COX_CLUSTERS = 30
MOST_DISTORTION = 0.1  # of a score test's chi-square limit; a 5% test then rejects about 7%
MOST_CURVE_DISTORTION = 0.25  # the same for a likelihood ratio test of curves
LEAST_DEPLETION = 0.3  # rare covariates distort this much even when few have failed
WARNED_TIE_BIAS = 0.1  # a squared shift, in standard errors, that takes a 5% test to 6.2%

# What can be estimated.
MOST_LEVERAGE = 0.5  # of one unit in a sandwich; beyond it the correction for leverage would swamp the variance

RARE_EVENTS = 5  # a level with no more can have an infinite effect by chance, so the tests carry on at that limit

# Smoothing. Sizes are root mean squares of a log hazard, for one standard deviation of a term.
USUAL_ADDITION = 0.3  # the scale of a size's prior; its long tail lets clear data have far more

# The search for causes.
SEARCH_BLOCKS = 36  # of time: enough for a smooth shape, and they divide into thirds
