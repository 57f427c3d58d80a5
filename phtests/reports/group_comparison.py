"""`compare`: do groups differ, by how much, and how does their hazard ratio move."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.display import Block, p_equals
from .._core.errors import NotEstimableError, recorded_warnings
from .._core.estimator import reliable_result
from .._core.result import Result
from .._counts.means import horizon, mean_differences, stratum_shares
from .._counts.table import Table, ratio_text, tabulate
from .._input.coding import as_time_point
from .._input.options import number
from .._input.sample import Sample, read_groups
from .._nulls.resampling import Resampler
from .._nulls.urn import BULK
from ..equality._overall import any_difference
from ..equality.rmst import RMSTTest
from ..ratio import _shape
from ..ratio._estimates import ratio_over_time
from ._base import Report, affordable_resamples

_WORK = 8e6  # table cells over all resamples: about a tenth of a second for each family of statistics
_RESOLUTION = 10  # resamples expected beyond the critical value, at the least
_TESTED = {
    **dict.fromkeys(["logrank", "maxcombo", "partitioned"], "equal hazards"),
    "rmst": "equal means",
    **dict.fromkeys(["gill", "cumulative"], "constant ratio"),
    "increasing": "ratio never falls",
    "decreasing": "ratio never rises",
}
_SHAPE_WORDS = {
    "proportional": "There is no evidence against a constant ratio, which does not prove that it is constant.",
    "increasing": "A constant ratio is rejected. An increasing one fits the data, which does not prove a steady rise.",
    "decreasing": "A constant ratio is rejected. A decreasing one fits the data, which does not prove a steady fall.",
    "cumulative increasing": "A constant ratio is rejected. The ratio of cumulative hazards tends to rise, but the "
    "data do not support a steady rise of the hazard ratio itself.",
    "cumulative decreasing": "A constant ratio is rejected. The ratio of cumulative hazards tends to fall, but the "
    "data do not support a steady fall of the hazard ratio itself.",
    "non-monotone": "A constant ratio is rejected, and neither a steady rise nor a steady fall accounts for the data.",
}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CompareReport(Report):
    """What `compare` found.

    Attributes
    ----------
    shape : str or None
        "proportional" (no evidence against it), "increasing", "decreasing", "cumulative increasing", "cumulative
        decreasing" or "non-monotone". None for more than two groups, or too few events.
    shape_evidence : pandas.DataFrame or None
        The p-value against each shape. Each includes a constant ratio.
    hazard_ratio : float or None
        The Cox estimate, which is an average unless the ratio is constant.
    rmst : pandas.DataFrame or None
        Each group's restricted mean survival time up to `tau`, and its difference from the reference's, with 95%
        intervals.
    """

    groups: tuple[Any, ...]
    shape: str | None
    shape_evidence: pd.DataFrame | None
    hazard_ratio: float | None
    rmst: pd.DataFrame | None
    tau: float | None
    _table: Table

    @property
    def plot_data(self) -> pd.DataFrame:
        """Each group's smoothed hazard ratio over the reference, with a pointwise 95% band."""
        curves = [ratio_over_time(self._table, g) for g in range(1, len(self.groups))]
        labelled = [
            curve.assign(group=[label] * len(curve)) for curve, label in zip(curves, self.groups[1:], strict=True)
        ]
        return pd.concat([curve for curve in labelled if len(curve)] or labelled[:1], ignore_index=True)

    def plot(self, ax: Any = None) -> Any:
        """Four panels: survival curves, the hazard ratio over time, numbers at risk, and the evidence."""
        from ..plotting.comparison import plot_comparison

        return plot_comparison(self, ax)

    def __repr__(self) -> str:
        shape = "" if self.shape is None else f"; hazard ratio of {ratio_text(self._table)}: {self.shape}"
        return f"<Comparison of {len(self.groups)} groups: {p_equals(self.p_value)}{shape}>"

    def _blocks(self) -> list[Block]:
        overall = f"(overall {p_equals(self.p_value)}, level {self.alpha:g})"
        verdict = f"The groups differ {overall}."
        if self.p_value > self.alpha:
            verdict = f"There is no clear evidence that the groups differ {overall}, which does not prove them equal."
        blocks: list[Block] = [("heading", f"Comparison by {self._table.group_name}"), ("text", verdict)]
        blocks.append(("table", self.summary))
        if self.rmst is not None:
            blocks += [("heading", f"Restricted mean survival time to {self.tau:g}"), ("table", self.rmst)]
        if self.shape is not None:
            blocks += [("heading", f"Hazard ratio of {ratio_text(self._table)}: {self.shape}")]
            blocks += [("text", _SHAPE_WORDS[self.shape]), ("table", self.shape_evidence)]
        return blocks + [("note", note) for note in self.notes]


def compare(
    durations: Any,
    events: Any = None,
    groups: Any = None,
    *,
    alpha: float = 0.05,
    random_state: Any = None,
    strata: Any = None,
    entry: Any = None,
    sample_weight: Any = None,
    data: Any = None,
    reference: Any = None,
    tau: Any = None,
    n_resamples: int | None = None,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> CompareReport:
    """Test whether groups differ in any way, measure the difference, and for two groups name the ratio's shape.

    The overall p-value is that of the smallest of the log-rank, max-combo and two partitioned p-values, calibrated on
    the same relabelled samples.

    Parameters
    ----------
    durations, events, groups, strata, entry, sample_weight, data
        As in `GroupTest.fit`.
    alpha : float
        The level of the verdicts.
    reference : label or None
        The reference group; by default the first.
    tau : float or None
        End the whole analysis at this time. By default the tests use all follow-up, and the restricted means run
        while every group is followed.
    n_resamples : int or None
        By default up to 4,999, and fewer for large data.
    random_state, n_jobs, progress
        See `Resampling`.

    Examples
    --------
    >>> from phtests.datasets import load_gastric
    >>> report = compare("time", "event", "group", data=load_gastric(), random_state=0)
    >>> report.p_value < 0.05, report.shape
    (True, 'decreasing')
    """
    number("alpha", alpha, high=1)
    resampler = Resampler.validated(1 if n_resamples is None else n_resamples, random_state, n_jobs, progress)
    with np.errstate(all="ignore"), recorded_warnings() as doubts:
        sample = read_groups(durations, events, groups, strata, entry, sample_weight, data, reference)
        table = tabulate(sample.censored_at(tau))
        if n_resamples is None:
            cells = max(
                table.at_risk.size * (table.n_groups - 1), int(min(table.pooled_events.sum(), BULK * len(table.time)))
            )
            resampler = replace(resampler, n_resamples=affordable_resamples(cells, _WORK, alpha / _RESOLUTION))
        notes, shape, means, end = [], None, None, None
        p_value, results, how = any_difference(table, sample, resampler)
        try:
            means, end = _effect_size(table if tau is None else tabulate(sample), sample, tau, resampler, results)
            if "rmst" in results and results["rmst"].null == "relabel":
                notes.append("Few subjects are at risk at some times, so the restricted means' intervals are rough.")
        except NotEstimableError as error:
            notes.append(f"No restricted means are given. {error}")
        try:
            if table.n_groups == 2:
                shape = _shape.find_shape(table, resampler, alpha)
                results |= _shape.ratio_results(table, sample, shape.simulated)
        except NotEstimableError as error:
            shape = None
            notes.append(f"No shape is given. {error}")

    rows = {name: (_TESTED[name.partition("_")[0]], r.statistic, r.p_value, r.null) for name, r in results.items()}
    summary = pd.DataFrame.from_dict(rows, orient="index", columns=["null_hypothesis", "statistic", "p_value", "null"])
    return CompareReport(
        p_value=p_value,
        alpha=alpha,
        summary=summary.rename_axis("test"),
        results=results,
        n_resamples=resampler.n_resamples,
        notes=(how, *(results["rmst"].notes if "rmst" in results else ()), *notes, *doubts),
        groups=table.labels,
        shape=shape and shape.verdict,
        shape_evidence=shape and shape.evidence,
        hazard_ratio=shape and shape.hazard_ratio,
        rmst=means,
        tau=end,
        _table=table,
    )


def _effect_size(
    table: Table, sample: Sample, tau: Any, resampler: Resampler, results: dict[str, Result]
) -> tuple[pd.DataFrame, float]:
    shares = stratum_shares(table)
    end = horizon(table, shares, None if tau is None else as_time_point("tau", tau, sample.in_days))
    if table.n_groups == 2:
        results["rmst"] = reliable_result(RMSTTest(tau=tau), table, sample, resampler)
    return mean_differences(table, shares, end), end
