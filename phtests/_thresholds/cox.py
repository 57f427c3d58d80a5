"""Thresholds of the Cox tests and of the Cox likelihood."""

# Past these, p-values missed their level in benchmarks/cox_size.py, so the test warns.
EVENTS_PER_COEFFICIENT = 5  # or clusters
FEW_COX_CLUSTERS = 30
MOST_DISTORTION = 0.1  # of a score test's chi-square limit; a 5% test then rejects about 7%
MOST_CURVE_DISTORTION = 0.25  # the same for a likelihood ratio test of splines
LEAST_DEPLETION = 0.3  # an event's least weight in that measure: rare covariates distort even when few have failed
WARNED_TIE_BIAS = 0.1  # a squared bias, in standard errors, that takes a 5% test to 6.2%
NEGLIGIBLE_TIE_BIAS = 0.01  # if a rough estimate of that bias is a tenth of the above, the exact one is not computed

# What can be estimated.
MOST_LEVERAGE = 0.5  # of one unit in a sandwich; beyond it the correction for leverage would swamp the variance
RARE_EVENTS = 5  # a level with no more can have an infinite effect by chance, so the tests carry on at that limit

# A transform of time that is constant at most events cannot show a trend, so the test is refused.
MOST_EVENTS_AFTER_KM_ENDS = 0.5  # the fraction of events after the Kaplan-Meier estimate has reached zero
# In Bagdonavičius and Levulienė's test, F at zero covariates is judged against F at the mean covariates.
VANISHING_DISTRIBUTION = 1e-4  # it has collapsed to 0 if it ends below this multiple of the other
SATURATED_DISTRIBUTION = 0.999  # a value that counts as 1
MOST_SATURATED_EVENTS = 0.75  # it has collapsed to 1 if it is 1 at more of the events, and the other at under half that

# Which variables a message names. Loadings are relative to the largest.
NAMED_LOADING = 0.1  # in a direction that cannot be estimated; smaller ones come from correlation with the cause
COLLINEAR_LOADING = 1e-4  # in an exact collinearity, where all but rounding error is a part of the cause
MOST_NAMED_LEVELS = 1000  # a variable with more levels is not searched for those without events

# Past these numbers of (row at risk, event time) pairs, a fit would be slow, so it is approximated.
EXACT_TIME_PAIRS = 20_000_000  # functions of time become step functions on fewer blocks than there are event times
FEWEST_TIME_BLOCKS = 32  # these keep 99% of a smooth function's variance
EXPECTED_INFORMATION_PAIRS = 20_000_000  # the grouped likelihood uses the observed information, not the expected

# Smoothing. An added term's size is the root mean square of its log hazard ratio for one standard deviation.
SMOOTHING_PRIOR_SCALE = 0.3  # the scale of the size's prior; its long tail allows far more where the data are clear

# The stepwise selection in `check`.
SEARCH_BLOCKS = 36  # of time: enough for a smooth shape, and they divide into thirds
