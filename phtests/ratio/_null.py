"""Tables drawn under a constant hazard ratio that has to be estimated."""

import numpy as np

from .._counts.table import Counts, Sampler, Table
from .._nulls.relabelling import relabel
from .._thresholds.groups import CONDITION_BELOW_EVENTS, CONDITIONING_DRAWS
from ._estimates import null_ratio


def constant_ratio(table: Table) -> Sampler:
    """Relabelling under the estimated ratio; with few events, approximately conditional on that estimate.

    The estimate fixes the observed number of events in each group, but not a replicate's. With few events that extra
    variance widens the null distribution of the distance to the minorant, and the test becomes conservative. So only
    the replicates whose Cox score is nearest to the observed one are kept.
    """
    ratio = null_ratio(table)
    # The distance depends heavily on the last few events. Under light censoring a replicate keeps any surplus of
    # subjects in one group, so it would often end before that sparse tail, unless it follows `match_at_risk`.
    # Heavy censoring removes the surplus, and the extra events would then only add variance.
    lightly_censored = (table.censored.sum(axis=1) < table.events.sum(axis=1)).all()
    draw = relabel(table, ratio, match_at_risk=bool(lightly_censored and table.censored.any()))
    if (table.events * table.at_risk.all(axis=0)).sum(axis=1).min() >= CONDITION_BELOW_EVENTS:
        return draw

    def score(counts: Counts) -> np.ndarray:
        (y0, y1), (d0, d1) = (values.swapaxes(0, 1) for values in counts)
        return ((d1 * y0 - ratio * d0 * y1) / np.maximum(y0 + ratio * y1, 1e-300)).sum(axis=1)

    observed = score(table.counts)

    def conditional_draw(rng: np.random.Generator, size: int) -> Counts:
        counts = draw(rng, CONDITIONING_DRAWS * size)
        nearest = np.argsort(np.abs(score(counts) - observed).round(9), kind="stable")[:size]
        return Counts(counts.at_risk[nearest], counts.events[nearest])

    return conditional_draw
