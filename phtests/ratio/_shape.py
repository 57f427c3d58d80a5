"""The verdict on the shape of a two-group hazard ratio."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._bases.estimator import asymptotic_result, run_on
from .._bases.result import Result
from .._core.errors import NotEstimableError
from .._counts.blocks import in_blocks, is_large
from .._counts.clumps import clump_size
from .._counts.risk_table import is_paired
from .._counts.table import Counts, Table
from .._influence.study import Study
from .._input.sample import Sample
from .._nulls.calibration import resample
from .._nulls.resampling import Replay, Resampler, joint_is_bound, joint_p, rank_p_values
from .._nulls.samplers import binomial_assignment
from .._thresholds.groups import MAX_OPPOSITE_CHANGE, SHAPE_P_MULTIPLIERS
from ..weights import Ka, Kb, Kc
from . import _minorant
from ._changes import CumulativeRatioChanges, RatioChanges
from ._determinant import TrendStatistic
from ._estimates import null_ratio, ratio_over_time, require_overlap
from ._null import constant_ratio
from ._sandwich import RobustRatio
from ._strata import sample_size, standardise, standardised_table
from .cumulative import CumulativeHazardRatioTest
from .gill_schumacher import GillSchumacherTest
from .monotone import DIRECTIONS, MonotoneHazardRatioTest, relative_hazard_curves

# The columns of the simulated statistics. Those listed under a direction are the evidence against it.
TREND, CUMULATIVE_TREND = 0, 1
CHANGE = {"increasing": 2, "decreasing": 3}
CUMULATIVE_CHANGE = {"increasing": 4, "decreasing": 5}
N_VERDICT_COLUMNS = 6  # the rest serve the single monotone tests only, because a few clumped events can decide them
MINORANT = {"increasing": [6, 7], "decreasing": [8, 9]}  # both scalings


class Shape(NamedTuple):
    verdict: str
    evidence: pd.DataFrame
    bounds: tuple[bool, ...]  # for each row of the evidence: no resample was as extreme, so its p-value is a bound
    plotted: str | None  # the direction of the smoothed ratio, if it has one
    simulated: np.ndarray
    table: Any = None  # the one that was resampled


def cumulative_weights(table: Table) -> list[Any]:
    return [Kb(), Ka() if table.entering is None else Kc()]  # with late entry, Ka / Kb is not monotone


def find_shape(table: Table, resampler: Resampler, alpha: float) -> Shape:
    """Test the shapes of the ratio for independent subjects, on tables drawn under a constant ratio."""
    require_overlap(table)
    ratio, weights, clumps = null_ratio(table), cumulative_weights(table), clump_size(table)
    if is_large(table):
        table, spread = in_blocks(table, ratio)
        sampler = binomial_assignment(table, ratio, spread)
    else:
        sampler = constant_ratio(table)
    trends, sizes = _trends(table, weights), [sample_size(table, 1 - x) for x in (0, 1)]
    changes, cumulative_changes = RatioChanges(table, ratio), CumulativeRatioChanges(standardised_table(table))

    def statistics(counts: Counts) -> np.ndarray:
        pooled = standardise(counts, table)
        gaps = [_minorant.distances(relative_hazard_curves(pooled, x), sizes[x]) for x in (0, 1)]
        return np.column_stack(
            [*(trend(counts) for trend in trends), changes(counts), cumulative_changes(pooled), *gaps]
        )

    signed = np.vstack([statistics(table.counts), resample(statistics, sampler, table, resampler)])
    return _assess_shapes(signed, alpha, plotted_direction(table), clumps)._replace(table=table)


def robust_shape(study: Study, resampler: Resampler, alpha: float) -> Shape:
    """With sampling weights, clusters or covariates, the statistics are drawn from their normal limit."""
    require_overlap(study.counted)
    trends = _trends(study.table, cumulative_weights(study.table))
    limit, pairs = RobustRatio(study).changes([trend.weights for trend in trends])

    def statistics(draws: np.ndarray) -> np.ndarray:
        parts = draws[:, 2 : 2 + pairs], draws[:, 2 + pairs :]
        changes = [(sign * part).max(axis=1, initial=0) for part in parts for sign in (-1, 1)]
        return np.column_stack([draws[:, :2], *changes])

    signed = np.vstack([statistics(limit.observed[None]), limit.simulate(statistics, resampler)])
    return _assess_shapes(signed, alpha, plotted_direction(study.hazards, study), clump_size(study.counted))


def _trends(table: Table, cumulative: list[Any]) -> list[TrendStatistic]:
    return [TrendStatistic(table, [Kb(), Kc()], cumulative=False), TrendStatistic(table, cumulative, cumulative=True)]


def plotted_direction(table: Table, study: Study | None = None) -> str | None:
    """The direction of the report's smoothed ratio, or None if it also changes much in the opposite direction."""
    curve = np.log(ratio_over_time(table, 1, study, sandwich=False)["hazard_ratio"].to_numpy())
    if len(curve) < 2:
        return None
    rising = bool(curve @ np.linspace(-1, 1, len(curve)) > 0)
    curve = curve if rising else -curve
    along, against = (curve - np.minimum.accumulate(curve)).max(), (np.maximum.accumulate(curve) - curve).max()
    return DIRECTIONS[not rising] if against < MAX_OPPOSITE_CHANGE * along else None


def _assess_shapes(signed: np.ndarray, alpha: float, plotted: str | None, clumps: float) -> Shape:
    """Test each shape. Row 0 of `signed` has the observed statistics, and the rest are draws under a constant ratio.

    If events occur in `clumps` of this size, the observed falls and rises have that many times the null variance.
    """
    signed[0, CHANGE["increasing"] : N_VERDICT_COLUMNS] /= np.sqrt(clumps)

    def min_p(statistics: np.ndarray, multipliers: Any = 1.0) -> tuple[float, bool]:
        return joint_p(statistics, multipliers), joint_is_bound(statistics)

    values = np.column_stack([np.abs(signed[:, :2]), signed[:, 2:N_VERDICT_COLUMNS]])
    evidence, cumulative = {"constant": min_p(values, SHAPE_P_MULTIPLIERS)}, {}
    for direction, sign in zip(DIRECTIONS, (-1, 1), strict=True):
        # A monotone ratio has a monotone cumulative ratio, so evidence against that counts against it too.
        against_cumulative = np.column_stack(
            [sign * signed[:, CUMULATIVE_TREND], signed[:, CUMULATIVE_CHANGE[direction]]]
        )
        against_monotone = np.column_stack([against_cumulative, sign * signed[:, TREND], signed[:, CHANGE[direction]]])
        # A shape that includes another is ruled out only if that one is.
        evidence[direction] = max(min_p(against_monotone), evidence["constant"])
        cumulative[f"cumulative {direction}"] = max(min_p(against_cumulative), evidence[direction])
    p_values, bounds = zip(*(evidence | cumulative).values(), strict=True)
    frame = pd.DataFrame({"p_value": p_values}, index=pd.Index([*evidence, *cumulative], name="shape"))
    frame["ruled_out"] = frame["p_value"] <= alpha
    unadjusted = rank_p_values(values[:, :2])[0]
    trends = {DIRECTIONS[int(signed[0, c] < 0)] for c in (TREND, CUMULATIVE_TREND) if unadjusted[c] <= alpha}
    return Shape(verdict(set(frame.index[frame["ruled_out"]]), trends, plotted), frame, bounds, plotted, signed[1:])


def verdict(ruled_out: set[str], trends: set[str], plotted: str | None) -> str:
    """Name the shape, given those that are ruled out, the significant `trends`, and the `plotted` direction.

    A direction is named only if it is not ruled out, its opposite is, and neither a trend nor the plot contradicts it.
    """
    if "constant" not in ruled_out:
        return "proportional"
    compatible = [direction for direction in DIRECTIONS if direction not in ruled_out]
    if compatible:
        return compatible[0] if compatible == [plotted] and trends <= {plotted} else "non-monotone"
    compatible = [direction for direction in DIRECTIONS if f"cumulative {direction}" not in ruled_out]
    return f"cumulative {compatible[0]}" if len(compatible) == 1 and trends == set(compatible) else "non-monotone"


def ratio_results(table: Table, sample: Sample, shape: Shape) -> dict[str, Result]:
    """The result of each single test, from the statistics that `find_shape` simulated."""

    def resampled(test: Any, columns: int | list[int]) -> Result:
        result: Any = run_on(test, shape.table, sample, Replay.of(shape.simulated[:, columns]))
        if shape.table is table:
            return result
        note = f"The statistic is that of {len(shape.table.time):,} blocks of time, in which the null is drawn."
        return replace(result, null="blocks", notes=(*result.notes, note), _table=table)

    trends: dict[str, tuple[Any, int]] = {"gill_schumacher": (GillSchumacherTest(), TREND)}
    if not is_paired(table):  # a pair has nobody left to compare after its first event
        trends["cumulative_ratio"] = CumulativeHazardRatioTest(cumulative_weights(table)), CUMULATIVE_TREND
    results = {
        name: asymptotic_result(test, table, sample) or resampled(test.set_params(null="relabel"), column)
        for name, (test, column) in trends.items()
    }
    for direction in DIRECTIONS:
        for scaling in _minorant.SCALINGS:
            test = MonotoneHazardRatioTest(direction, scaling)
            results[f"{direction}_{scaling}"] = resampled(test, MINORANT[direction])
    return results


def robust_results(study: Study, resampler: Resampler) -> dict[str, Result]:
    """The results of those trend tests that can be estimated, with a sandwich variance."""
    tests = {
        "gill_schumacher": GillSchumacherTest(),
        "cumulative_ratio": CumulativeHazardRatioTest(cumulative_weights(study.table)),
    }
    results: dict[str, Result] = {}
    for name, test in tests.items():
        with suppress(NotEstimableError):
            results[name] = test.on_study(study, resampler)
    return results
