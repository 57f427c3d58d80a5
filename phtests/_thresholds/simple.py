"""Thresholds of the simple repair."""

# Where a line may bend, and a period may end. Each is moved to the roundest number within `ROUNDING_SLACK` of it.
KNOT_FRACTIONS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)  # of the subjects
CUT_FRACTIONS = tuple(k / 20 for k in range(2, 17))  # of the events, from 10 to 80%
ROUNDING_SLACK = 0.05
STEP_SLACK = 0.01  # of the events; a step that the data show is moved less, since misplaced events dilute it
TRIAL_CUTS = [0.15, 0.5]  # of the events, while transforms are chosen; most effects change fastest early

FAR_FROM_ZERO = 1.0  # ranges of a variable; further out, its square correlates with it by about 0.99 or more
MOST_SIMPLE_CUTS = 2  # three periods, which fit in a table's columns
KEPT_GAIN = 0.7  # of a flexible form's chi-square; a simple form that keeps less, and has a worse BIC, does not fit
TREND_LEFT_LEVEL = 0.05  # the usual level, shared among the terms with periods, for a drift that is left within those
