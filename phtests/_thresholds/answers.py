"""The limits behind predictions, validation, competing risks and pooling."""

# Censoring that depends on the covariates biases Fine and Gray's model. Both conditions must hold for a warning.
CENSORING_LEVEL = 0.001  # the p-value of the score test of a Cox model for censoring
CENSORING_SPREAD = 0.25  # the standard deviation of that model's log hazard over the rows

EXACT_TIMES = 2_000  # distinct event times up to which incidence from several models takes each time by itself
MERGED_WINDOWS = 250  # beyond that: this many windows of equal numbers of event times, and as many of equal length

NOTABLE_BLOCK_ERROR = 1e-6  # relative; a function of time held constant on blocks gets a note if it is not exact
MIN_PROBABILITY = 1e-12  # of an event in a period, or of none, so that one outlier cannot dominate the log score
MAX_NEVER_HELD_OUT = 0.2  # of the rows; with more in every training set, those scored no longer represent the data

MAJORITY = 0.5  # of the imputed data sets, which must be exceeded to confirm a nonlinearity, an interaction or outliers
ENOUGH_IMPUTATIONS = 20  # with fewer, the spread between data sets is known so poorly that pooled tests lose power
USUAL_LEVEL = 0.05  # at which a pooled test, which has no level of its own, is compared with each data set's
