"""Thresholds for reading groups, and for their curves and effects."""

# Below these, sandwich p-values and intervals missed their level in benchmarks/observational.py.
FEW_CLUSTERS = 20  # in a group
FEW_WEIGHTED_EVENTS = 15  # effective events in a group
HIGH_GROUP_R2 = 0.5  # the R² of the group on the covariates, above which ...
FEW_OVERLAPPING_EVENTS = 30  # ... the smaller group's events, times 1 − R², must reach this
FEW_HEAVY_ROWS = 5  # (Σ w²)² / Σ w⁴ in a group: how many rows, in effect, its variance rests on
# A sample can miss a long tail's heaviest rows, and then rejects most often. It still shows a small effective size.
SKEWED_WEIGHTS = 0.5  # a group's effective size over its size, below which ...
FEW_SKEWED_ROWS = 50  # ... it needs this many rows in place of FEW_HEAVY_ROWS

# Columns that were probably passed by mistake.
MAX_EVENT_CODES = 5  # distinct values in `events`; with more, the error suggests that they are durations
MAX_CAUSES = 50  # the same with `cause`, where a registry may well have a few dozen codes
MANY_GROUPS = 10  # with more, `groups` is refused as continuous if its values are fractional or mostly singletons:
SINGLETON_NUMBERS = 0.1  # the fraction of numeric groups with one subject, as the tails of a measurement give
SINGLETON_LABELS = 0.5  # the same for text, which is more often an identifier
UNEVEN_GROUPS = 20  # more numeric groups than this get a warning, if ...
UNEVEN_SIZES = 10  # ... the largest is this many times the smallest, as for age in whole years
BEYOND_CHANCE = 10  # subjects on each side of a gap in a covariate; chance separates ten from ten once in 90,000
LEADING_COVARIATE = 0.25  # of the largest standardised coefficient, from which a covariate is named as a predictor

# Start-stop rows without an identifier.
CHANCE_LINKS = 0.001  # the chance that unrelated rows would meet so neatly, below which they are linked
CARRIED_ON = 0.8  # of the rows censored at a common cut: if fewer carry on, the rest look like the end of a wave
CARRIED_ON_IF_TIED = 0.5  # the same if events fall on the cuts too, so that a whole period's censorings gather there
FEW_LINKS = 0.01  # the fraction of rows below which no count or mean depends visibly on how they are linked
DOUBTFUL_LINKS = 0.2  # the fraction of rows that could continue another, from which splitting moves a mean visibly

# Tied, digitised and scheduled times.
GROUPED_TIES = 0.02  # the fraction that fails with a typical event, from which Breslow's coefficients shrink by over 1%
CLUMP_SIZE = 1.5  # the overdispersion of events between groups, from which a note is given
CLUMP_EVIDENCE = 4  # standard errors by which that must exceed 1, so that ordinary ties almost never get the note
CLUMP_CELLS = 12  # with fewer times, a real change in the ratio cannot be distinguished from clumps
CLUMP_RUN = 5  # events that are pooled, to see clumps whose times differ slightly
CLUMP_ZIGZAG = 0.5  # the fraction of steps in the ratio that reverse the last: 2/3 for noise, near 0 for a real change
CLUMP_MAX_GROUPS, CLUMP_MAX_TIMES = 10, 20_000  # that are examined for clumps; more would only take time
VISIT_MAX_GROUPS = 30  # all pairs' visit schedules are compared, so only the groups with the most events are used

# Curves and restricted means.
EARLY_ZERO_ENTERED = 0.5  # a curve that reaches zero before this fraction has entered says nothing of most subjects
SHORT_STRATUM = 0.5  # the fraction of the events that a default tau must cover; one stratum may not end it sooner
MANY_STRATA = 30  # from here the strata are a sample themselves, as matched sets are, and become the clusters
POOLING_BIAS = 0.02  # in survival, from pooling strata; a bias above this and a group's standard error is warned of
POOLING_STRATUM = 50  # the mean size of a stratum, below which its curve is too noisy to show that bias
MILESTONE_QUANTILES = (0.4, 0.8)  # of the event times, near which the default milestones lie: one early and one late
MILESTONE_TOLERANCE = 0.12  # how far a quantile may move to give a round time; the two ranges do not overlap
THIN_TAIL = (30, 100, 300, 1000, 3000)  # at risk in each group, to which a large table's default tau steps back

# Null distributions.
SMALL_STRATA = 1 / 20  # the mean reciprocal of a group's size in a stratum, past which Greenwood's sum is too small
LARGE_TABLE = 20_000  # events, from which `compare` works on blocks; permuting this many takes about a second
FEW_SLOTS = 100  # distinct times; up to here tied events are permuted in bulk, and any number of them is quick
LONG_TABLE = 100_000  # distinct times, from which permutation takes seconds however few the events are
LONG_TABLE_EVENTS = 100  # in every group, for blocks on so long a table; enough for a normal limit at usual levels
DEFAULT_RESAMPLES = 5000  # at most, in a report; a p-value of 0.05 then has a standard error of 0.003
TAIL_RESAMPLES = 10  # the fewest expected beyond the critical value in `compare`, so that the verdict is stable
