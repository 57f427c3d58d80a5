"""Thresholds of `check`."""

from scipy import special

from .design import KNOTS, SPLINE_DF

# Past these, p-values missed their level in benchmarks/cox_size.py, so the test warns.
GROUPED_TIE_BIAS = 0.03  # one that takes it to 5.3%; from here `check` uses the grouped likelihood

# Smoothing. Sizes are root mean squares of a log hazard, for one standard deviation of a term.
CLEAR_EVIDENCE = 2.0  # a log Bayes factor, or odds of 7 to 1: for each step, over a smooth change
STRONG_EVIDENCE = 3.0  # odds of 20 to 1, for an addition that is no finding: it is the best of many
EXTRA_LEVEL = 0.01  # a larger p-value cannot reach those odds, so its addition is not tried
MOST_EXTRAS = 12  # tried at once

# The search for causes.
FORM_SHARE = 0.2  # of the level, for curves and again for interactions; change over time has a whole one
CUT_BLOCKS = 144  # on which a finding's cuts are placed at last
SEARCHED_KNOTS = (KNOTS, 7, 12)  # a curve that still misfits gets the next
PAIRS_TESTED = 10  # exactly, from the top of the screen of all pairs
EVENTS_PER_PARAMETER = 3  # the search stops there
CLOSE_RIVAL = 3.0  # a gap in log p-values, or odds of 20 to 1, within which the data do not choose between causes
NEAR_TIE = 1.5  # such a gap within which another sample would often have chosen the other
RIVAL_LEVEL = 0.05  # a rival must have some evidence of its own

HEAVY_ROW = 0.1  # of a cause's gain in likelihood: with less, no row can undo a finding that was not borderline
STRONG_PULL = 0.75  # standard errors by which one row moves a coefficient; few samples have such a row by chance
UNDONE = 4.0  # a finding rests on a row if its p-value without it is past the level, and this many times larger

# Effects that change together.
TOGETHER_SHARE = 0.1  # of the level; the one test for all terms has power to spare
CLEAR_EFFECT = 0.05  # the p-value under which a term has an effect that could change
BEYOND_ONE_TERM = 5.0  # a chi-square, for p = 0.025: what the shared change must add to that of any one term
STEADY_TERM = 4.0  # a gain in chi-square from leaving a term out; one that does change has it in under 3% of samples
TOGETHER_EXPLAINS = 0.75  # of all the change that is beyond chance; three terms of five would explain 0.6

# Outlying rows.
FEW_ROWS = 0.05  # of the rows; more are a group of their own
GAP_RATIO = 2.0  # they are at least this many times as far from the median as any other row
GAP_LEVEL = 0.02  # the chance that a Pareto tail shows such a gap; lighter tails do so far less often
THINNEST_TAIL = 0.15  # the Pareto index of a normal sample's top, which ties cannot lower

# Data that cannot be what they seem.
LEAKED_CORRELATION = 0.7  # with follow-up time, among events and among the censored; a risk factor has it in one only
LEAKED_IN_EVENTS = 0.95  # with too few censored rows to compare: a hazard ratio of 50 a standard deviation has less
IMMORTAL_EVENTS = 8.0  # expected before a group's first; chance leaves none in 3 groups of 10,000
EVENTS_AT_ZERO = 0.05  # of the events

# Functions of time in the search.
SEARCHED_SPLINES = (SPLINE_DF, 6, 9)
MOST_CUTS = 5
PERIOD_EVENTS = 10  # the fewest in a period

# The words for a change over time.
TURN = 1 / 3  # of the whole range: a smaller step back is not worth a word
FIRM_Z = special.ndtri(0.95)  # a ratio is said to be on one side of 1 only past this z
