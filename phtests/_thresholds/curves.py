"""Thresholds for reading groups, and for their curves and effects."""

# Below these, sandwich p-values and intervals missed their level in benchmarks/observational.py.
FEW_CLUSTERS = 20  # in a group
FEW_WEIGHTED_EVENTS = 15  # effective events in a group
MOSTLY_TOLD = 0.5  # the share of the group's variance that covariates explain, above which ...
FEW_OVERLAPPING_EVENTS = 30  # ... the smaller group's events, times the unexplained share, must reach this
FEW_HEAVY_ROWS = 5  # (Σ w²)² / Σ w⁴ in a group: how many rows, in effect, its variance rests on
# A sample can miss a long tail's heaviest rows, and then rejects most often. It still shows a small effective size.
SKEWED_WEIGHTS = 0.5  # a group's effective size over its size, below which ...
FEW_SKEWED_ROWS = 50  # ... it needs this many rows in place of FEW_HEAVY_ROWS

# What the input is taken to be.
SURE_LINKS = 0.5  # the share of late entries that meet a censoring, with none left over; chance always leaves some
CHANCE_LINKS = 0.001  # the chance that strangers' censorings cover every entry, below which rows are linked
DOUBTFUL_LINKS = 0.2  # the share of rows that could continue another, from which splitting would move a mean visibly
BEYOND_CHANCE = 10  # subjects on each side of a gap in a covariate; chance parts ten from ten once in 90,000 samples
GROUPED_TIES = 0.02  # the share that fails with a typical event, from which Breslow's coefficients shrink by over 1%
CLUMP_SIZE = 1.5  # the variance of events' split between groups, over that of chance, from which it is remarked on
CLUMP_EVIDENCE = 4  # standard errors by which that must pass 1, so that honest ties are almost never remarked on
CLUMP_CELLS = 12  # with fewer times, a real change in the ratio cannot be told from clumps
CLUMP_RUN = 5  # events that are pooled, to see clumps whose times differ slightly
CLUMP_ZIGZAG = 0.5  # the share of steps in the ratio that reverse the last: 2/3 for noise, near 0 for a real change

# How far curves and means run.
SHORT_STRATUM = 0.5  # the share of the events that a default tau must cover; one stratum may not end it sooner
POOLING_BIAS = 0.02  # in survival, from pooling strata; from here, and from a group's standard error, it warns
POOLING_STRATUM = 50  # the mean size of a stratum, below which its own curve is too rough to show that bias
MILESTONE_SHARES = (0.4, 0.8)  # of the events, near which the default milestones lie: one early and one late
MILESTONE_PLAY = 0.12  # how far a share may move for a round time; the two ranges do not meet
THIN_TAIL = (30, 100, 300, 1000, 3000)  # at risk in each group, to which a large table's default tau steps back

# How a null is made.
SMALL_STRATA = 1 / 20  # the mean reciprocal of a group's size in a stratum, past which Greenwood's sum is too small
LARGE_TABLE = 20_000  # events, from which `compare` works on blocks; relabelling this many takes about a second
FEW_SLOTS = 100  # distinct times; up to here tied events are relabelled in bulk, and any number of them is quick
LONG_TABLE = 100_000  # distinct times, from which relabelling takes seconds however few the events are
LONG_TABLE_EVENTS = 100  # in every group, for blocks on so long a table; enough for a normal limit at usual levels
