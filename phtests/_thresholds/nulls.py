"""Thresholds for the "relabel" null distribution, when a group outlasts its observed follow-up in a replicate."""

RECENT_EXITS = 10  # its censoring rate is estimated from this many last exits: recent, and more than one or two
LEAST_EXPECTED_EVENTS = 0.1  # the floor of that rate's denominator, which is zero if no event fell among those exits
