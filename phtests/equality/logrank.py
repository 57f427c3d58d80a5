"""The weighted log-rank test, and its form for a trend."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from .._bases.aliases import Alternative, AxesLike, PlotAxes, Time
from .._bases.result import GroupResult
from .._core.errors import InputError, NotEstimableError, listing
from .._counts.kaplan_meier import hazard_increments
from .._counts.risk_table import weigh_informatively, weight_name
from .._counts.table import Counts, Table
from .._influence.base import RobustTest
from .._influence.study import Study
from .._input.options import choice, number
from .._input.sample import Sample
from .._nulls.asymptotics import normal_p
from .._nulls.calibration import calibrate
from .._nulls.resampling import Resampler
from .._nulls.samplers import EQUALITY_SAMPLERS
from ..weights import WeightLike, as_weight
from . import _scores
from ._sandwich import RobustScores, ScoreStandardiser


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class WeightedLogRankResult(GroupResult):
    """The result of `WeightedLogRankTest`.

    Its `null_distribution` holds z for a one-sided test, and chi-squares otherwise.

    Attributes
    ----------
    z : float or None
        Positive if the other group, or a higher score, has more events than expected. None for more than two groups
        without scores.
    alternative : str
        The alternative that was tested.
    """

    z: float | None
    alternative: str
    _weight: np.ndarray
    _contrast: np.ndarray | None
    # With a sandwich variance, the table alone does not give these.
    _running: np.ndarray | None = None
    _expected: np.ndarray | None = None

    _summary_fields = ("z",)

    @property
    def expected(self) -> pd.DataFrame:
        """Subjects, events and expected events by group: under any sample weights, but not the weight over time."""
        table = self._table
        hazard = hazard_increments(table.at_risk.sum(axis=0), table.pooled_events)
        expected = table.at_risk @ hazard if self._expected is None else self._expected
        counts = {"n": table.sizes.sum(axis=1), "events": table.events.sum(axis=1), "expected": expected}
        return pd.DataFrame(counts, index=pd.Index(self.groups, name=table.group_name, tupleize_cols=False))

    @property
    def plot_data(self) -> pd.DataFrame:
        """The weight (averaged over strata) and the running z at each event time; a z for each of several groups."""
        table = self._table
        contrasts = {f"z {label}": row for label, row in zip(self.groups, np.eye(table.n_groups), strict=True)}
        columns = {"time": _scores.cut_times(table)}
        strata = np.diff(table.cuts, append=len(self._weight))
        columns["weight"] = np.add.reduceat(self._weight, table.cuts) / strata
        contrasts = contrasts if self._contrast is None else {"z": self._contrast}
        if self._running is not None:
            return pd.DataFrame(columns | dict(zip(contrasts, self._running, strict=True)))
        for name, contrast in contrasts.items():
            excess, variance = _scores.increments(table.counts, table.event_slots, contrast)
            sd = np.sqrt(variance[0] @ self._weight**2) or 1.0
            columns[name] = _scores.running_sum(excess[0] * self._weight, table) / sd
        return pd.DataFrame(columns)

    def plot(self, ax: AxesLike = None) -> PlotAxes:
        """Plot the survival curves, the weight, and the statistic as it accumulates over time.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional
            Where to draw: one Axes for each panel, or one for the last panel alone. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The Axes drawn on, or an array of them for a figure with several panels.
        """
        from ..plotting.equality import plot_logrank

        return plot_logrank(self, ax)

    def _tables(self) -> list[pd.DataFrame]:
        return [*super()._tables(), self.expected]


@dataclass(eq=False, repr=False)
class WeightedLogRankTest(RobustTest):
    """The weighted log-rank test that two or more groups have the same hazard.

    Each group's observed minus expected events are summed over time under a weight (Xu 2005, equations 7 and 8).
    The default weight gives the ordinary log-rank test, which is most powerful under proportional hazards.

    Parameters
    ----------
    weight : Weight, callable or str, default "logrank"
        The weight of each event time: an instance from `phtests.weights`, a function of a `RiskTable`, or one of
        "logrank", "wilcoxon", "tarone-ware" and "peto".
    alternative : {"two-sided", "greater", "less"}, default "two-sided"
        "greater" means that the other group's hazard is above the reference's, or that the hazard rises with
        `scores`.
    null : {"asymptotic", "relabel", "permutation"}, default "asymptotic"
        How the p-value is computed. "relabel" redraws the group of each event from its risk set, which suits small
        samples and allows unequal censoring. "permutation" is exact if the groups share a censoring distribution,
        and can be far off if they do not.
    scores : sequence, mapping or None, default None
        A number for each group, in sorted or category order, or by label. It gives the test for trend, on one
        degree of freedom.
    tau : float, timedelta or None, default None
        Censor every subject at this time. None uses the whole follow-up.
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
        The chi-square statistic.
    p_value_ : float
        The p-value.
    result_ : WeightedLogRankResult
        The full result, with its `summary` table, `plot` and `to_dict`.

    See Also
    --------
    MaxComboTest : The largest of several weighted log-rank statistics.
    PartitionedLogRankTest : A test of equal hazards that has power when they cross.
    IntervalLogRankTest : The log-rank test for interval-censored times.
    compare : A full comparison of groups, which chooses valid tests itself.

    References
    ----------
    Fleming, T. R. and Harrington, D. P. (1991). Counting Processes and Survival Analysis. Wiley, New York.

    Xu, Q. (2005). Nonparametric tests for comparing survival data with nonproportional hazards: exploration of a
    new weight function. MSc thesis, University of Pittsburgh.

    Examples
    --------
    >>> from phtests.datasets import load_gastric
    >>> WeightedLogRankTest("wilcoxon").fit("time", "event", "group", data=load_gastric()).result_
    <Weighted log-rank test, Gehan(): statistic = 3.964, df = 1, p = 0.0465>
    """

    weight: WeightLike = "logrank"
    alternative: Alternative = "two-sided"
    null: Literal["asymptotic", "relabel", "permutation"] = "asymptotic"
    scores: Sequence[float] | np.ndarray | pd.Series | Mapping[Any, float] | None = None
    tau: Time | None = None

    if TYPE_CHECKING:
        result_: WeightedLogRankResult = field(init=False)

    def _test(self, table: Table, sample: Sample, resampler: Resampler) -> WeightedLogRankResult:
        choice("null", self.null, ("asymptotic", "relabel", "permutation"))
        two_sided = choice("alternative", self.alternative, _scores.ALTERNATIVES) == "two-sided"
        (weights, notes), slots = weigh_informatively([as_weight(self.weight)], table), table.event_slots
        scaled = _scores.normalised(weights)
        contrast = self._contrast(sample)

        def statistic(counts: Counts) -> np.ndarray:
            if contrast is None:
                return _scores.chi_squares(counts, slots, scaled)[:, 0]
            return _scores.z_scores(*_scores.increments(counts, slots, contrast), scaled)[:, 0]

        observed = float(statistic(table.counts)[0])
        if contrast is None:
            z, chi_square, df = None, observed, _scores.degrees_of_freedom(table, scaled[0])
        else:
            z, chi_square, df = observed, observed**2, 1
            if z == 0 and not _scores.increments(table.counts, slots, contrast)[1][0] @ scaled[0] ** 2 > 0:
                raise NotEstimableError(_scores.NO_VARIANCE)

        simulated = None
        if self.null == "asymptotic":
            p_value = float(special.chdtrc(df, chi_square)) if z is None else normal_p(z, self.alternative)
            _scores.warn_if_small_sample(table, scaled, one_sided=not two_sided)
        else:
            sampler = EQUALITY_SAMPLERS[self.null](table)
            p_value, simulated = calibrate(observed, statistic, sampler, table, resampler, self.alternative)
            simulated = simulated**2 if two_sided and z is not None else simulated

        numbers = {"statistic": chi_square, "p_value": p_value, "df": df, "z": z, "null_distribution": simulated}
        return self._result(table, weights[0], contrast, notes=notes, **numbers)

    def _robust_test(self, study: Study, resampler: Resampler) -> WeightedLogRankResult:
        choice("alternative", self.alternative, _scores.ALTERNATIVES)
        weights, notes = weigh_informatively([as_weight(self.weight)], study.table)
        scaled, contrast, scores = _scores.normalised(weights), self._contrast(study.sample), RobustScores(study)
        _scores.degrees_of_freedom(study.counted, scaled[0])
        observed, covariance = scores.joint(scaled)
        # The plot shows the one contrast if there is one, and otherwise each group's score.
        plotted = np.eye(study.table.n_groups) if contrast is None else contrast[None]
        relative = plotted[:, 1:] - plotted[:, :1]
        sd = np.sqrt((relative @ covariance * relative).sum(axis=1))
        running = _scores.running_sum(plotted @ scores.excess * scaled, study.table)
        if contrast is not None:
            observed, covariance = relative @ observed, relative @ covariance @ relative.T
        standardiser = ScoreStandardiser(covariance, len(observed))
        root, df = float(standardiser.z(observed[None])[0, 0]), int(standardiser.dfs[0])
        p_value = float(special.chdtrc(df, root**2)) if contrast is None else normal_p(root, self.alternative)
        numbers = {"statistic": root**2, "p_value": p_value, "df": df, "z": None if contrast is None else root}
        private = {
            "_running": running / np.where(sd > 0, sd, 1.0)[:, None],
            "_expected": scores.model.at_risk @ scores.hazard,
        }
        return self._result(study.table, weights[0], contrast, notes=notes, **numbers, **private)

    def _result(
        self, table: Table, weight: np.ndarray, contrast: np.ndarray | None, **fields: Any
    ) -> WeightedLogRankResult:
        hypotheses = _scores.hypotheses(table, self.alternative)
        if self.scores is not None:
            trend = {"two-sided": "rises or falls", "greater": "rises", "less": "falls"}[self.alternative]
            hypotheses["alternative_hypothesis"] = f"the hazard {trend} with the scores of {table.group_name}"
        kind = "test" if self.scores is None else "trend test"
        return WeightedLogRankResult(
            method=f"Weighted log-rank {kind}, {weight_name(as_weight(self.weight))}",
            alternative=self.alternative,
            null=self.null,
            _table=table,
            _weight=weight,
            _contrast=contrast,
            **hypotheses,
            **fields,
        )

    def _contrast(self, sample: Sample) -> np.ndarray | None:
        """The groups' scores for a test on one degree of freedom, or None for the chi-square test of several groups."""
        if self.scores is None:
            if len(sample.labels) == 2:
                return _scores.SECOND_GROUP
            if self.alternative != "two-sided":
                raise InputError(f"alternative={self.alternative!r} needs two groups, or scores= to order them.")
            return None
        if isinstance(self.scores, Mapping | pd.Series):
            by_label = dict(self.scores.items())
        else:
            fits = np.ndim(self.scores) == 1 and len(self.scores) == len(sample.labels)
            by_label = dict(zip(sample.natural_order, self.scores, strict=True)) if fits else {}
        if any(label not in by_label for label in sample.labels):
            raise InputError(f"scores needs one number for each of the groups {listing(sample.natural_order)}.")
        contrast = np.array([number("scores", by_label[label], -np.inf) for label in sample.labels])
        if np.ptp(contrast) == 0:
            raise InputError("scores are all equal, so there is no trend to test. Give the groups different scores.")
        return contrast
