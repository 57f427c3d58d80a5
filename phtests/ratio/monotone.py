"""The test of a monotone hazard ratio of Sahoo and Sengupta (2017)."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Literal

import numpy as np

from .._bases.estimator import GroupTest
from .._bases.result import GroupResult
from .._core.compiled import kernel
from .._core.errors import InputError
from .._counts.table import Counts, Sampler, Table, group_text, in_strata, ratio_text, tabulate
from .._input.options import choice, number, whole
from .._input.sample import Sample
from .._nulls.calibration import resample
from .._nulls.relabelling import relabel
from .._nulls.resampling import Resampler, monte_carlo_p
from . import _minorant
from ._estimates import isotonic_ratio, require_overlap
from ._minorant import ScalingLike
from ._null import constant_ratio
from ._strata import sample_size, standardise

DIRECTIONS = ("increasing", "decreasing")
_PAPER_THETA = {"relative": 0.25, "increment": 2.0}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class MonotoneResult(_minorant.MinorantResult, GroupResult):
    """The result of `MonotoneHazardRatioTest`.

    Attributes
    ----------
    direction : str
        A small p-value is evidence that the hazard ratio is *not* monotone in this direction.
    """

    direction: str


@dataclass(eq=False, repr=False)
class MonotoneHazardRatioTest(GroupTest):
    """A test that the hazard ratio of two groups is monotone (Sahoo and Sengupta 2017).

    The null hypothesis is a monotone ratio, a constant one included, so a small p-value is evidence against that
    shape. Under it, one group's cumulative hazard is a convex function of the other's.

    Parameters
    ----------
    direction : {"increasing", "decreasing"}, default "increasing"
        The direction, under the null hypothesis, of the other group's hazard over the reference's.
    scaling : {"increment", "relative"} or callable, default "increment"
        How each gap between the curve and its minorant is scaled. The two names are the paper's weights (10) and
        (9). A function takes the curve's heights and the sample size, and returns a weight for each height.
        "relative" stresses the earliest events, and can reject a truly monotone ratio too often unless
        ``null="isotonic"``.
    null : {"relabel", "isotonic", "exponential", "limit"}, default "relabel"
        "relabel" simulates under a constant ratio. "isotonic" also simulates under the isotonic estimate of the
        ratio, and takes the larger p-value. The last two are the paper's tests (8) and (7), which ignore censoring
        and take no strata or delayed entry.
    theta : float or None, default None
        The hazard ratio of ``null="exponential"``: by default 2 for "increment" and 1/4 for "relative".
    reference : label or None, default None
        The reference group. By default it is the first category, or else the first label in sorted order.
    n_resamples : int, default 9999
        The number of resamples, if the p-value is simulated. It is then at least 1 / (1 + n_resamples).
    random_state : int, numpy.random.Generator or None, default None
        The seed. One seed gives one answer, for any `n_jobs` and any order of the rows.
    n_jobs : int or None, default None
        The number of threads that resample: None for one, -1 for all cores.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar. "auto" shows one after two seconds.

    Attributes
    ----------
    statistic_ : float
        The largest scaled distance from the curve to its greatest convex minorant.
    p_value_ : float
        The p-value.
    result_ : MonotoneResult
        The full result, with its `summary` table, `plot` and `to_dict`.

    See Also
    --------
    GillSchumacherTest : A test of a constant hazard ratio against a monotone trend.
    IncreasingFailureRateTest : The one-sample version.
    compare : A full comparison of groups, which chooses valid tests itself.

    References
    ----------
    Sahoo, S. and Sengupta, D. (2017). Testing the hypothesis of increasing hazard ratio in two samples.
    Computational Statistics and Data Analysis 114, 119–129.

    Examples
    --------
    >>> from phtests.datasets import load_gastric
    >>> test = MonotoneHazardRatioTest("increasing", random_state=0).fit("time", "event", "group", data=load_gastric())
    >>> round(test.statistic_, 5), test.p_value_ < 0.01
    (0.26369, True)
    """

    direction: Literal["increasing", "decreasing"] = "increasing"
    scaling: ScalingLike = "increment"
    null: Literal["relabel", "isotonic", "exponential", "limit"] = "relabel"
    theta: float | None = None

    if TYPE_CHECKING:
        result_: MonotoneResult = field(init=False)

    _two_groups_only = True
    _sensitive_to_clumps = True

    def _test(self, table: Table, sample: Sample, resampler: Resampler) -> MonotoneResult:
        x = DIRECTIONS.index(choice("direction", self.direction, DIRECTIONS))  # the group on the horizontal axis
        scaling = _minorant.Scaling(self.scaling)
        choice("null", self.null, ("relabel", "isotonic", "exponential", "limit"))
        if self.theta is not None and self.null != "exponential":
            raise InputError(f"theta belongs to null='exponential'. Leave it out with null={self.null!r}.")
        require_overlap(table)
        curves, n = relative_hazard_curves(standardise(table.counts, table), x), sample_size(table, 1 - x)
        x_group, y_group = group_text(table, x), group_text(table, 1 - x)
        curve = _minorant.observed_curve(curves, n, scaling, y_group)
        observed = float(scaling.distances(curves, n)[0, scaling.column])
        simulated = self._simulate(table, x, scaling, resampler)[:, scaling.column]
        ratio = f"the hazard ratio of {ratio_text(table)}"
        if table.cause is not None:
            ratio += f", for cause {table.cause},"
        return MonotoneResult(
            method=f"Monotone hazard ratio test, {self.direction}, {scaling.name} scaling",
            statistic=observed,
            p_value=monte_carlo_p(observed, simulated),
            direction=self.direction,
            scaling=scaling.name,
            null_hypothesis=f"{ratio} is {self.direction} or constant{in_strata(table)}",
            alternative_hypothesis=f"the ratio {('falls', 'rises')[x]} at some time",
            null=self.null,
            null_distribution=simulated,
            _table=table,
            _curve=curve,
            _axis_labels=(f"Cumulative hazard, {x_group}", f"Cumulative hazard, {y_group}"),
        )

    def _simulate(self, table: Table, x: int, scaling: _minorant.Scaling, resampler: Resampler) -> np.ndarray:
        if self.null in ("relabel", "isotonic"):
            constant = _distances(table, x, scaling, constant_ratio(table), resampler)
            if self.null == "relabel":
                return constant
            # Each null alone is too liberal where the other is true. Rank by rank, the larger gives the larger p-value.
            monotone = _distances(table, x, scaling, relabel(table, isotonic_ratio(table, rising=x == 0)), resampler)
            return np.maximum(np.sort(constant, axis=0), np.sort(monotone, axis=0))

        if table.stratified or table.entering is not None:
            raise InputError(f"null={self.null!r} is not defined with strata or entry. Use null='relabel'.")
        sizes = [whole(f"The number of events with null={self.null!r}", int(d)) for d in table.events.sum(axis=1)]
        if self.null == "limit":
            return resampler.run(partial(_minorant.complete_sample_distances, scaling, sizes[1 - x]), sizes[1 - x])
        # Only the ranks of two uncensored exponential samples matter, and relabelling draws exactly those.
        if self.theta is None and scaling.function is not None:
            raise InputError("null='exponential' has no default theta for your own scaling. Give theta.")
        theta = _PAPER_THETA[scaling.name] if self.theta is None else number("theta", self.theta)
        group = np.repeat([0, 1], [sizes[x], sizes[1 - x]])
        ranks = np.arange(len(group), dtype=float)
        complete = tabulate(Sample(time=ranks, event=ranks >= 0, group=group, labels=(0, 1)))
        return _distances(complete, 0, scaling, relabel(complete, theta), resampler)


def _distances(table: Table, x: int, scaling: _minorant.Scaling, sampler: Sampler, resampler: Resampler) -> np.ndarray:
    n = sample_size(table, 1 - x)

    def statistic(counts: Counts) -> np.ndarray:
        return scaling.distances(relative_hazard_curves(standardise(counts, table), x), n)

    return resample(statistic, sampler, table, resampler)


def relative_hazard_curves(counts: Counts, x: int) -> _minorant.HazardCurves:
    """The Nelson-Aalen curve of the other group, on the time scale of group `x`'s Nelson-Aalen curve."""
    size, _, m = counts.events.shape
    curves = _minorant.HazardCurves(np.empty((size, m + 1)), np.empty((size, m + 1)), np.empty(size, np.int64))
    _relative_hazard_curves(*counts, x, *curves)
    return curves


@kernel
def _relative_hazard_curves(
    at_risk: np.ndarray, events: np.ndarray, x: int, z: np.ndarray, height: np.ndarray, length: np.ndarray
) -> None:
    # Z is constant between events of group x, so the other group's events in such a period are one tied jump.
    # The group of the next event is unpredictable, so the loop uses arithmetic in place of branches, for speed.
    for b in range(len(events)):
        x_hazard = y_hazard = pending = 0.0
        exposed, points = 1.0, 0
        for j in range(events.shape[2]):
            x_events, y_events = events[b, x, j], events[b, 1 - x, j]
            if x_events + y_events == 0:
                exposed = max(exposed, at_risk[b, 1 - x, j] + pending)
                continue
            z[b, points], height[b, points] = x_hazard, y_hazard
            advances = 1.0 if x_events > 0 else 0.0
            points += int(advances * pending > 0)
            y_hazard += advances * pending / exposed
            x_hazard += x_events / max(at_risk[b, x, j], 1.0)
            pending *= 1 - advances
            exposed = max(exposed * (1 - advances), at_risk[b, 1 - x, j] + pending, 1.0)  # grows only by late entry
            pending += y_events
        z[b, points], height[b, points] = x_hazard, y_hazard
        length[b] = points + (pending > 0)
