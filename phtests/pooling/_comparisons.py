"""One table of effects, and one p-value, from a report of `compare` on each imputed data set."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._bases.aliases import AxesLike, PlotAxes
from .._core.aliases import Label
from .._core.confidence import Estimate, PooledEstimate, rubin
from .._core.display import Block, json_ready, p_equals, with_p_value_bounds
from .._core.errors import listing
from .._counts.table import group_text
from ..cox._model.imputations import pooled_notes
from ..reports._base import Report
from ..reports._compare_report import CompareReport
from ._consistency import require_same, require_same_outcomes, warn_if_identical
from ._tests import PooledResult, event_times, lost_significance_notes, pool_results, pooled_row

_KEY = ["measure", "group", "time"]
_METHOD_NOTE = (
    "Effects are pooled by Rubin's rules: ratios as logarithms, and the rest untransformed. fmi is the fraction of "
    "missing information. The tests are pooled by the rule D2, which is rougher: for an effect, quote its own "
    "p-value. Medians have no standard error to pool. They, the curves and the shape of the hazard ratio are in each "
    "data set's own report, in reports."
)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PooledComparison(Report):
    """The reports of `compare` on imputed data sets, combined by `pool`.

    Attributes
    ----------
    p_value : float
        The overall p-values against equal hazards, pooled by the rule D2.
    summary : pandas.DataFrame
        Each single test's pooled ``p_value``, and its range over the data sets.
    results : dict
        Each single test, pooled.
    groups : tuple
        The groups' labels, with the reference first.
    effects : pandas.DataFrame
        The rows of `CompareReport.effects` other than medians, pooled by Rubin's rules, with ``fmi``, the fraction
        of missing information.
    contrasts : pandas.DataFrame
        The rows of `effects` that set a group against the reference, each with the ``p_value`` of its interval.
    hazard_ratio : float or None
        The pooled Cox estimate for two groups, which is an average unless the ratio is constant.
    tau : float or None
        The horizon of the restricted means and of the average hazard ratio.
    alpha, confidence_level, n_resamples
        The settings that were used.
    reports : tuple of CompareReport
        Each data set's report, with its curves, medians and shape.
    """

    results: dict[str, PooledResult]  # type: ignore[assignment]
    groups: tuple[Label, ...]
    effects: pd.DataFrame
    contrasts: pd.DataFrame
    hazard_ratio: float | None
    tau: float | None
    confidence_level: float
    reports: tuple[CompareReport, ...]

    @property
    def plot_data(self) -> pd.DataFrame:
        """Each data set's ``estimate`` of each of the `contrasts`, under that row's label."""
        keys = self.contrasts[_KEY].reset_index()
        each = [keys.merge(report.effects, on=_KEY).assign(imputation=k) for k, report in enumerate(self.reports)]
        return pd.concat(each).set_index("index").rename_axis(None)[[*_KEY, "imputation", "estimate"]]

    def plot(self, ax: AxesLike = None) -> PlotAxes:
        """Plot each pooled difference and ratio with its interval, beside the estimates of the single data sets.

        Parameters
        ----------
        ax : sequence of matplotlib Axes, optional
            One for each measure. By default a new figure.

        Returns
        -------
        Axes, or numpy.ndarray of Axes
            An array if there are several panels.
        """
        from ..plotting.pooled import plot_effects

        return plot_effects(self.plot_data, self.contrasts, self.groups[0], self.confidence_level, ax)

    def _figures(self) -> list[Any]:
        return [self.plot()] if len(self.contrasts) else []

    def to_dict(self) -> dict[str, Any]:
        """Convert the report to plain values.

        Returns
        -------
        dict
            The attributes other than `reports`, in a form that ``json.dumps`` accepts.
        """
        return {name: json_ready(value) for name, value in vars(self).items() if name != "reports"}

    def __repr__(self) -> str:
        pooled = f"pooled over {len(self.reports)} imputed data sets"
        return f"<Comparison of {len(self.groups)} groups, {pooled}: {p_equals(self.p_value, self.n_resamples)}>"

    def _blocks(self) -> list[Block]:
        table = self.reports[0]._table
        differ = "groups differ" + ("" if table.cause is None else f" in their hazard of cause {table.cause}")
        overall = f"(overall {p_equals(self.p_value, self.n_resamples)}, level {self.alpha:g})"
        verdict = f"The {differ} {overall}."
        if self.p_value > self.alpha:
            verdict = f"There is no clear evidence that the {differ} {overall}, which does not prove them equal."
        return [
            ("heading", f"Comparison by {table.group_name}, pooled over {len(self.reports)} imputed data sets"),
            ("text", verdict),
            ("heading", f"Effects against {group_text(table, 0)}, with {100 * self.confidence_level:g}% intervals"),
            ("table", self.effects.assign(p_value=self.contrasts["p_value"])),
            ("heading", "Each test by itself"),
            ("table", with_p_value_bounds(self.summary, self.n_resamples, ("p_value", "p_lowest", "p_highest"))),
            *(("note", note) for note in self.notes),
        ]


def _pooled_effects(reports: list[CompareReport]) -> tuple[pd.DataFrame, list[str]]:
    """The effects that every data set has, and a note on the others.

    `compare` takes its estimates as normal, so complete data have infinite degrees of freedom.
    """
    by_key: dict[tuple[Any, ...], list[Estimate]] = {}
    for report in reports:
        for measure, group, time, value, variance, scale in report._require(report._estimates):
            key = measure, group, None if np.isnan(time) else time
            by_key.setdefault(key, []).append(Estimate(np.array(value), np.array(variance), scale))
    rows = []
    for (measure, group, time), estimates in by_key.items():
        if len(estimates) == len(reports):
            pooled = rubin(estimates)
            assert isinstance(pooled, PooledEstimate)
            columns = pooled.columns(level=reports[0].confidence_level, exponentiate=measure.endswith("ratio"))
            columns |= {"fmi": pooled.missing_information, "p_value": pooled.p_value}
            rows.append((measure, group, np.nan if time is None else time, *map(float, columns.values())))
    frame = pd.DataFrame(rows, columns=[*_KEY, "estimate", "lower", "upper", "fmi", "p_value"])
    partial = dict.fromkeys(key[0] for key, estimates in by_key.items() if len(estimates) < len(reports))
    notes = [f"Some rows of {listing(partial)} are left out, since not every data set has them."] if partial else []
    return frame.assign(group=pd.Series([row[1] for row in rows], dtype=object)), notes


def _require_same_comparison(reports: list[CompareReport]) -> None:
    fix = "Call compare with the same arguments on every imputed data set."
    require_same("their groups", [report.groups for report in reports], fix)
    require_same("cause", [report._table.cause for report in reports], fix)
    require_same_outcomes([event_times(report._table) for report in reports])
    for name in ("alpha", "confidence_level"):
        require_same(name, [getattr(report, name) for report in reports], fix)
    samples = [report._require(report._marginal).study.sample for report in reports]
    require_same("their covariates", [sample.covariate_names for sample in samples], fix)
    roles = {"strata": "stratum", "sample_weight": "weight", "cluster": "cluster"}
    given = [[role for role, field in roles.items() if getattr(sample, field) is not None] for sample in samples]
    require_same("the arguments of compare", given, fix)
    # Imputed groups or strata can move the default times.
    require_same("tau", [report.tau for report in reports], "Pass each the same tau=.")
    estimates = [report._require(report._estimates) for report in reports]
    milestones = [sorted({row[2] for row in rows if row[0] in ("survival", "incidence")}) for rows in estimates]
    require_same("milestones", milestones, "Pass each the same milestones=.")
    warn_if_identical([repr(rows) for rows in estimates])


def pool_comparisons(reports: list[CompareReport]) -> PooledComparison:
    _require_same_comparison(reports)
    first, (effects, notes) = reports[0], _pooled_effects(reports)
    names = [name for name in first.results if all(name in report.results for report in reports)]
    results = {name: pool_results([report.results[name] for report in reports]) for name in names}
    summary = first.summary.loc[names, ["null_hypothesis"]].assign(
        p_value=[result.p_value for result in results.values()],
        p_lowest=[min(result.p_values) for result in results.values()],
        p_highest=[max(result.p_values) for result in results.values()],
    )
    overall = pooled_row([report.p_value for report in reports])
    notes += lost_significance_notes(summary, first.alpha, len(reports), overall)
    if any(report.p_is_bound for report in reports):
        notes.append("In some data sets no resample was as extreme as the data, so the overall p-value is a bound.")
    ratios = effects["estimate"][effects["measure"] == "hazard ratio"]
    return PooledComparison(
        p_value=overall["p_value"],
        alpha=first.alpha,
        summary=summary,
        results=results,
        n_resamples=min(report.n_resamples for report in reports),
        notes=(*notes, _METHOD_NOTE, *pooled_notes([report.notes for report in reports])),
        groups=first.groups,
        effects=effects.drop(columns="p_value"),
        contrasts=effects[effects["measure"].str.endswith(("difference", "ratio"))],
        hazard_ratio=float(ratios.iloc[0]) if len(ratios) == 1 else None,
        tau=first.tau,
        confidence_level=first.confidence_level,
        reports=tuple(reports),
    )
