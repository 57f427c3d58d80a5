"""Thresholds of `check`."""

from scipy import special

from .design import KNOTS, SPLINE_DF

# A bias from Efron's approximation that takes a 5% test to 5.3%. Beyond it, `check` uses the grouped likelihood.
GROUPED_TIE_BIAS = 0.03

# Stepwise selection.
FORM_ALPHA_FRACTION = 0.2  # of alpha, for each of curves, interactions and outliers; change over time has all of it
SCREENING_SLACK = 1.0  # how far an approximate log p-value may exceed log alpha, and the candidate still be tested
SMALLEST_DEFLATION = 0.5  # a floor under 1 − parameters / events, so that a small sample keeps some power
SEARCHED_KNOTS = (KNOTS, 7, 12)  # a curve that still misfits gets the next number of knots
PAIRS_TESTED = 10  # the interactions that are tested exactly, from the top of an approximate screen of all pairs
EVENTS_PER_PARAMETER = 3  # with fewer, no more terms are added
CLOSE_RIVAL = 3.0  # a difference in log p-values, or odds of 20 to 1, within which the data do not choose a cause
NEAR_TIE = 1.5  # such a difference within which another sample would often have chosen the other
RIVAL_LEVEL = 0.05  # a rival must have some evidence of its own

# Findings that rest on one row.
ROW_GAIN_FRACTION = 0.1  # of a term's gain in likelihood; a row with less cannot undo a clear finding
LARGE_DFBETAS = 0.75  # standard errors by which one row moves a coefficient; few samples have such a row by chance
P_VALUE_GROWTH = 4.0  # the factor by which a p-value must grow without a row, since any row can tip a borderline one
CLEARLY_SIGNIFICANT = 100  # a p-value this many times below its level is not retested without the largest dfbetas

# Effects that change together.
SHARED_ALPHA_FRACTION = 0.1  # of alpha; the one test for all terms has power to spare
CLEAR_EFFECT = 0.05  # the p-value under which a term has an effect that could change
BEYOND_ONE_TERM = 5.0  # a chi-square, for p = 0.025: what the shared change must add to that of any one term
CONSTANT_TERM_GAIN = 4.0  # in chi-square, from leaving a term out; one that does change gains it in under 3% of samples
TOGETHER_EXPLAINS = 0.75  # of all the change that is beyond chance; three terms of five would explain 0.6
CHANCE_CHANGE_LEVEL = 0.05  # the upper tail of the chi-square that counts as change by chance

# Outliers.
FEW_ROWS = 0.05  # of the rows; more are a group of their own
GAP_RATIO = 2.0  # outliers are at least this many times as far from the median as any other row
GAP_LEVEL = 0.02  # the chance that a Pareto tail shows such a gap; lighter tails do so far less often
HILL_VALUES = 30  # the order statistics inside the gap that estimate the tail index, to about a fifth of its value
THINNEST_TAIL = 0.15  # the Pareto index of a normal sample's top, which ties cannot lower

# Signs of faulty data.
LEAKED_CHI_SQUARE = 25.0  # a Wald statistic that any covariate made from the outcome is far beyond
LEAKED_LOG_RATIO = 1.0  # the same for its log hazard ratio per standard deviation
LEAKED_CORRELATION = 0.7  # with follow-up time, among events and among the censored; a risk factor has it in one only
LEAKED_IN_EVENTS = 0.95  # with too few censored rows to compare: a hazard ratio of 50 a standard deviation has less
CORRELATION_ROWS = 20  # with fewer, a rank correlation can pass those limits by chance
RESIDUAL_SPREAD = 0.05  # of the ranks' spread; if entry time leaves less unexplained, a partial correlation is noise
IMMORTAL_EVENTS = 8.0  # expected before a group's first; chance leaves none in 3 groups of 10,000
STRONGEST_PROTECTION = 0.05  # the smallest hazard ratio that is taken as real; the best vaccines reach it
MISSING_EXITS = 3.0  # expected even under that protection; none is then seen in 5% of samples
IMMORTAL_LEVELS = 50  # among more levels than this, such a chance is no longer rare
VISIT_SCHEDULES = 10  # a variable with more values does not set a schedule of visits
EVENTS_AT_ZERO = 0.05  # of the events
PRODUCT_RESIDUAL = 1e-4  # of a column's variance, left by a formula in the exit time; rounding it leaves less
PRODUCT_VALUES = 5  # a column with fewer distinct values can match that formula's four coefficients by chance
ADULT_AGES = (15, 120)  # years; times since the start of a study nearly always include earlier ones
CENSORING_AGES = 10  # with fewer distinct times of censoring, a study of wear with a planned end is as likely
CODED_LEVELS = 6  # a column with more whole values is more often a count than a code
CODED_LEVEL = 0.01  # the chance of suggesting categories for a model whose coded columns are all linear

# Functions of time.
SEARCHED_SPLINES = (SPLINE_DF, 6, 9)  # a spline in time that still misfits gets the next degrees of freedom
CLEAR_EVIDENCE = 2.0  # the log Bayes factor, or odds of 7 to 1, that each step needs over a smooth change
IRREGULAR_EVIDENCE = 10.0  # the log Bayes factor that own baselines need, since they leave no ratio to summarise
CUT_BLOCKS = 144  # the blocks of time among which the final cuts are placed
MOST_CUTS = 5  # a table with more periods is not read
PERIOD_EVENTS = 10  # the fewest in a period

# Where effects are compared, which decides whether they are negligible. Misfit shows most in the tails.
CURVE_QUANTILES = [0.05, 0.25, 0.5, 0.75, 0.95]
MODIFIER_QUANTILES = [0.05, 0.5, 0.95]  # of the other variable in an interaction
TAIL_QUANTILES = [0.05, 0.95]  # for a whole curve's change over time
SHOWN_PERIODS = 6  # for a smooth change over time; fewer can hide a turn

# The wording of a report.
TURN = 1 / 3  # of the whole range of a log hazard ratio: a smaller move back is not worth a word
FIRM_Z = special.ndtri(0.95)  # a ratio is said to be on one side of 1 only past this z
CLEAR_CHANGE_Z = 2.5  # a level is quoted if two of its periods differ by this z; of six, chance does so once in ten
VISIBLE_SPREAD = 1.02  # hazard ratios within this factor of each other differ only in their last printed digit
NEAR_MISS = 2.0  # times alpha: a p-value up to here is weak evidence, as 0.05 to 0.10 is usually read
DETERMINED = 0.99  # a correlation within every risk set that leaves a column a seventh of its own spread
QUOTED_EVENTS = 0.9  # after this fraction of the events, survival is too imprecise to quote
SMALLEST_GROUP = 10  # the survival of fewer subjects is too imprecise to quote
BORDERLINE_ERRORS = 2  # Monte Carlo standard errors from alpha, within which another seed may change the verdict
MOST_STRATA = 10  # stratifying on more levels is not advised, since each stratum would have few events
