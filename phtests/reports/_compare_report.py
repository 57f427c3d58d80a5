"""The report of `compare`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from .._bases.aliases import AxesLike, PlotAxes
from .._bases.result import sizes_text
from .._core.aliases import Label
from .._core.display import Block, format_p, with_p_value_bounds
from .._core.errors import InputError, NotEstimableError, recorded_warnings
from .._core.words import joined
from .._counts.curves import Curves
from .._counts.smoothing import smoothed_hazards
from .._counts.table import Table, group_text, ratio_text
from .._influence.curves import unadjusted_curves
from .._influence.effects import group_fit
from .._influence.marginal import Marginal
from .._influence.study import Study
from .._input.options import choice
from ..cox._causes.observed import Observed
from ..ratio._estimates import ratio_over_time
from ._base import Report
from ._trial_table import as_printed

PlotKind: TypeAlias = Literal["summary", "rmst", "hazard", "log-log", "fit"]
_KINDS = get_args(PlotKind)
_SHAPE_SENTENCES = {
    "proportional": "There is no clear evidence against a constant ratio, which does not prove that it is constant.",
    "increasing": "A constant ratio is rejected. An increasing one fits the data, which does not prove a steady rise.",
    "decreasing": "A constant ratio is rejected. A decreasing one fits the data, which does not prove a steady fall.",
    "cumulative increasing": "A constant ratio is rejected. The ratio of cumulative hazards tends to rise, but the "
    "data do not support a steady rise of the hazard ratio itself.",
    "cumulative decreasing": "A constant ratio is rejected. The ratio of cumulative hazards tends to fall, but the "
    "data do not support a steady fall of the hazard ratio itself.",
    "non-monotone": "A constant ratio is rejected, and neither a steady rise nor a steady fall accounts for the data.",
    "no clear direction": "A constant ratio is rejected. A steady change is not ruled out, but the tests and the "
    "plotted ratio do not agree on one direction.",
}


def _p_text(p_value: float, is_bound: bool, n_resamples: int) -> str:
    text = format_p(p_value, n_resamples)
    return f"≤ {text}" if is_bound and text[0] not in "<≤" else text


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CompareReport(Report):
    """The tests and estimates of `compare`.

    Attributes
    ----------
    p_value : float
        The overall p-value against equal hazards, which allows for the several tests that it combines.
    p_is_bound : bool
        No resample was as extreme as the data, so `p_value` is an upper bound.
    summary : pandas.DataFrame
        Each single test's ``null_hypothesis``, ``statistic``, ``p_value`` and ``null`` distribution.
    results : dict
        Each single test's `Result`, by its name in `summary`.
    groups : tuple
        The groups' labels, with the reference first.
    by_group : pandas.DataFrame
        ``subjects``, ``events``, ``median_follow_up`` (reverse Kaplan-Meier), and ``median`` survival with
        ``median_lower`` and ``median_upper``. A time that is not reached is infinite. With a cause, ``other_events``
        replaces the last three. If `compare` was given a ``tau``, all but the follow-up end there.
    shape : str or None
        "proportional" (printed as "no clear departure"), "increasing", "decreasing", "cumulative increasing",
        "cumulative decreasing" or "non-monotone" (any other departure). None for more than two groups, or few events.
    shape_evidence : pandas.DataFrame or None
        The p-value against each shape. Each includes a constant ratio.
    hazard_ratio : float or None
        The Cox estimate, which is an average unless the ratio is constant.
    rmst : pandas.DataFrame or None
        Each group's restricted mean survival time up to `tau`, and its difference from the reference's, with
        intervals. With a cause, it is the mean ``time_lost`` to that cause.
    effects : pandas.DataFrame
        ``measure``, ``group``, ``time``, ``estimate``, ``lower`` and ``upper``, at `confidence_level`. The measures are
        "hazard ratio", "average hazard ratio", and "survival", "median" and "rmst", each also with " difference" and
        " ratio" against the reference. With a cause, "incidence" and "time lost" replace the last three.
    contrasts : pandas.DataFrame
        The rows of `effects` that set a group against the reference, each with the ``p_value`` of its interval.
    effective_sample_size : pandas.Series
        By group: (Σ w)² / Σ w² under sampling weights, and else its size.
    tau : float or None
        The horizon of the restricted means and of the average hazard ratio.
    alpha, confidence_level, n_resamples
        The settings that were used.
    notes : tuple of str
        What was done, and any warnings.
    """

    groups: tuple[Label, ...]
    shape: str | None
    shape_evidence: pd.DataFrame | None
    hazard_ratio: float | None
    rmst: pd.DataFrame | None
    tau: float | None
    _table: Table
    # A report stored by version 0.1.0 lacks the rest.
    effects: pd.DataFrame | None = None
    effective_sample_size: pd.Series | None = None
    _marginal: Marginal | None = None
    # One stored by version 0.2.0 lacks these.
    p_is_bound: bool = False
    confidence_level: float = 0.95
    by_group: pd.DataFrame | None = None
    contrasts: pd.DataFrame | None = None
    _shape_bounds: tuple[bool, ...] | None = None
    _plotted: str | None = None  # the direction of the smoothed ratio
    _ended_at: float | None = None  # the caller's tau, if anyone was followed beyond it
    _clumped: bool = False
    _visits: str | None = None  # the warning of unequal visits, which is also in the notes
    _estimates: tuple[tuple[Any, ...], ...] | None = None  # `EffectsTable.estimates`; since version 0.4.0

    @property
    def _level_text(self) -> str:
        return f"{100 * self.confidence_level:g}%"

    @property
    def _overall_text(self) -> str:
        text = _p_text(self.p_value, self.p_is_bound, self.n_resamples)
        return f"p {text}" if text[0] in "<≤" else f"p = {text}"

    @property
    def _shape_p_texts(self) -> list[str]:
        p_values = self._require(self.shape_evidence)["p_value"]
        bounds = self._shape_bounds or [False] * len(p_values)
        return [_p_text(p, bound, self.n_resamples) for p, bound in zip(p_values, bounds, strict=True)]

    @property
    def _is_unclear(self) -> bool:
        """Whether the shape is "non-monotone" for want of a direction, and not because both are ruled out."""
        if self.shape != "non-monotone" or self.shape_evidence is None:
            return False
        return not self.shape_evidence["ruled_out"][["increasing", "decreasing"]].all()

    @property
    def _shape_text(self) -> str | None:
        if self.shape == "proportional":
            return "no clear departure from a constant"
        return "not constant, no clear direction" if self._is_unclear else self.shape

    @property
    def _curves(self) -> Curves:
        if self._marginal is None:
            return Curves(self._table)
        try:
            return self._marginal.curves
        except NotEstimableError:  # a note says why, and no measure is read from these
            return unadjusted_curves(self._marginal.study)

    @property
    def _robust_study(self) -> Study | None:
        return self._marginal.study if self._marginal is not None and self._marginal.study.robust else None

    @property
    def plot_data(self) -> pd.DataFrame:
        """Each group's smoothed hazard ratio over the reference, with a pointwise band."""
        study = self._robust_study
        curves = [
            ratio_over_time(self._table if study is None else study.hazards, g, study, self.confidence_level)
            for g in range(1, len(self.groups))
        ]
        labelled = [
            curve.assign(group=[label] * len(curve)) for curve, label in zip(curves, self.groups[1:], strict=True)
        ]
        return pd.concat([curve for curve in labelled if len(curve)] or labelled[:1], ignore_index=True)

    def curves(self, kind: PlotKind = "summary") -> pd.DataFrame:
        """The numbers behind one of the report's figures.

        Parameters
        ----------
        kind : {"summary", "rmst", "hazard", "log-log", "fit"}, default "summary"
            The survival or cumulative incidence curves; the difference in restricted mean against the horizon; the
            smoothed hazards; or, for the last two, the observed and Cox-predicted curves.

        Returns
        -------
        pandas.DataFrame
            A row for each ``group`` and ``time``; for "rmst", for each ``group`` and ``tau``.
        """
        with np.errstate(all="ignore"), recorded_warnings(mute=True):
            if choice("kind", kind, _KINDS) == "summary":
                return self._curves.frame(self.confidence_level)
            study = self._robust_study
            if kind == "hazard":
                tables = (self._table, self._table) if study is None else (study.hazards, study.counted)
                return smoothed_hazards(*tables, band=study is None)
            marginal = self._require(self._marginal)
            if kind == "rmst":
                if self.tau is None:
                    raise InputError("kind='rmst' needs restricted means, and these data have none. See the notes.")
                return marginal.differences_by_tau(self.tau, self.confidence_level)
            fit, k = group_fit(marginal.study), len(self.groups)
            return Observed(fit).by_group(np.asarray(fit.sets.data.sample.group), self.groups, list(range(k - 1)), k)

    def plot(self, ax: AxesLike = None, *, kind: PlotKind = "summary") -> PlotAxes:
        """Draw one of the report's figures.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or array of them, optional
            Where to draw, with one Axes for each panel; by default a new figure.
        kind : {"summary", "rmst", "hazard", "log-log", "fit"}, default "summary"
            Four panels with the curves, the hazard ratio over time, numbers at risk and the evidence; the difference
            in restricted mean against the horizon; each group's smoothed hazard; log-minus-log curves; or observed
            against Cox-predicted survival.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray of them
            What was drawn on.
        """
        from ..plotting import comparison, equality, observed

        table = self._table
        if choice("kind", kind, _KINDS) == "summary":
            return comparison.plot_comparison(self, ax)
        if kind == "rmst":
            return equality.plot_mean_differences(self.curves(kind), table, ax, self.confidence_level)
        if kind == "hazard":
            qualifiers = ["strata pooled"] if table.stratified else []
            if self._robust_study is not None and self._robust_study.sample.covariate_names:
                qualifiers.append("at the covariates' means")
            return observed.plot_hazards(self.curves(kind), table, ", ".join(qualifiers), ax)
        return observed.plot_observed(kind, {table.group_name: self.curves(kind)}, table.time_name, table.cause, ax)

    def __repr__(self) -> str:
        shape = "" if self.shape is None else f"; hazard ratio of {ratio_text(self._table)}: {self._shape_text}"
        return f"<Comparison of {len(self.groups)} groups: {self._overall_text}{shape}>"

    def _blocks(self) -> list[Block]:
        overall = f"(overall {self._overall_text}, level {self.alpha:g})"
        verdict = f"The groups differ {overall}."
        if self.p_value > self.alpha:
            verdict = f"There is no clear evidence that the groups differ {overall}, which does not prove them equal."
        table = self._table
        if table.cause is not None:
            verdict = verdict.replace("groups differ", f"groups differ in their hazard of cause {table.cause}")
        if self._clumped and self.p_value <= self.alpha < self.summary["p_value"][["logrank", "maxcombo"]].min():
            verdict += " Only the partitioned tests see it, and the times look clumped, which can mislead them."
        blocks: list[Block] = [("heading", f"Comparison by {table.group_name}")]
        if self._visits:  # it undermines everything that follows
            blocks.append(("finding", ("Warning.", self._visits)))
        blocks.append(("text", verdict))
        if self.by_group is not None:
            blocks.append(("table", as_printed(self.by_group, self._level_text, self._ended_at)))
        blocks += self._fact_blocks() + self._effect_blocks()
        tests = with_p_value_bounds(self.summary, [result.n_resamples for result in self.results.values()])
        blocks += [("heading", "Each test by itself"), ("table", tests), *self._shape_blocks()]
        return blocks + [("note", note) for note in self.notes if note != self._visits]

    def _fact_blocks(self) -> list[Block]:
        facts = {}
        if self._robust_study is not None:
            facts["Effective sample size"] = sizes_text(self.effective_sample_size)
        if self.by_group is not None and self._curves.qualifier:
            facts["Curves and their measures"] = self._curves.qualifier
        return [("facts", facts)] if facts else []

    def _effect_blocks(self) -> list[Block]:
        if self.effects is not None and len(self.effects):
            effects = self.effects
            if self.contrasts is not None:  # the medians themselves are in the table above
                effects = effects.assign(p_value=self.contrasts["p_value"])[effects["measure"] != "median"]
            heading = f"Effects against {group_text(self._table, 0)}, with {self._level_text} intervals"
            return [("heading", heading), ("table", effects)]
        if self.rmst is not None:
            return [("heading", f"Restricted mean survival time to {self.tau:g}"), ("table", self.rmst)]
        return []

    def _shape_blocks(self) -> list[Block]:
        if self.shape is None or self.shape_evidence is None:
            return []
        text = _SHAPE_SENTENCES["no clear direction" if self._is_unclear else self.shape]
        if self.shape == "non-monotone" and self._plotted and self.shape_evidence["ruled_out"][self._plotted]:
            text += (
                f" The smoothed ratio is mostly {self._plotted}, but smoothing flattens a brief turn the other way. "
                "Visits that fall at different times in the groups can make such a turn."
            )
        if self._shape_bounds is not None and (rejecting := self._rejecting_tests()):
            text += (
                f" Taken alone, {joined(rejecting)} would say otherwise. The verdict allows for the number of tests, "
                "and does not follow a change that lasts for only a few events."
            )
        return [
            ("heading", f"Hazard ratio of {ratio_text(self._table)}: {self._shape_text}"),
            ("text", text),
            ("table", self.shape_evidence.assign(p_value=self._shape_p_texts)),
        ]

    def _rejecting_tests(self) -> list[str]:
        """The single tests that reject the reported shape."""
        nulls = {"increasing": ["ratio never falls"], "decreasing": ["ratio never rises"]}
        nulls["proportional"] = ["constant ratio", *nulls["increasing"], *nulls["decreasing"]]
        rejected = self.summary[self.summary["p_value"] <= self.alpha]
        return rejected.index[rejected["null_hypothesis"].isin(nulls.get(str(self.shape), []))].tolist()
