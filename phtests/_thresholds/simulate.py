"""Thresholds for simulated studies."""

SURE_TO_FIT = 256  # subjects or events; if every fit fails at this size, the cause is not a small sample
SIZE_PRECISION = 0.02  # the relative width at which bisection stops: about the Monte Carlo error of 2,000 runs
EVENTS_REACHED = 0.98  # a trial that averages less of its target events than this misses it by more than that precision
CURED_DIFFERENCE = 1e-3  # curves that end this far apart have different cure fractions; integration errs far less
