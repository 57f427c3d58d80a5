"""One verdict, and one repair, from a report of `check` on each imputed data set."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._bases.aliases import AxesLike
from .._core.aliases import Label, Progress
from .._core.display import Block, json_ready, p_equals
from .._core.errors import listing, recorded_warnings
from .._core.progress import Activity
from .._core.words import joined
from .._stored import Stored
from .._thresholds.answers import MAJORITY
from .._thresholds.check import NEAR_MISS
from ..cox._base import cause_notes
from ..cox._causes.exposure import ExposureEffects
from ..cox._design.extension import Extension
from ..cox._model.imputations import pooled_notes
from ..cox._model.options import read_extension, with_outlying
from ..cox.flexible import FlexibleCox
from ..reports._base import Report
from ..reports._check_report import CheckReport
from ..reports._exposure import Exposure, write_exposure
from ..reports._methods_text import exposure_methods
from ._common_options import common_options
from ._consistency import require_same, require_same_outliers, require_same_study
from ._models import PooledCox, refitted
from ._simple_repair import pooled_simple_repair
from ._tests import IMPUTATION_BIAS_NOTE, PooledResult, lost_significance_notes, pool_p_values, pool_tests

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OVER_TIME = ("time", "together")


@dataclass(frozen=True, eq=False, repr=False)
class PooledCause(Stored):
    """A cause that `check` found in some imputed data set.

    Attributes
    ----------
    kind : {"time", "curve", "interaction", "together", "rows"}
        A time-varying effect, a nonlinear one, an interaction, effects that change in proportion, or outliers.
    terms : tuple
        The terms concerned.
    found, share : int and float
        In how many of the data sets it was found, and in what proportion.
    confirmed : bool
        Whether it is part of the verdict, and so of the repair.
    negligible : bool
        Whether it was negligible wherever it was found.
    description : str
    """

    kind: str
    terms: tuple[Label, ...]
    found: int
    share: float
    confirmed: bool
    negligible: bool
    description: str

    def to_dict(self) -> dict[str, Any]:
        """Convert the cause to plain values.

        Returns
        -------
        dict
            The attributes, in a form that ``json.dumps`` accepts.
        """
        return {name: json_ready(value) for name, value in vars(self).items()}

    def __repr__(self) -> str:
        return f"<Pooled cause, {self.kind}: {self.description}>"


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PooledReport(Report):
    """The reports of `check` on imputed data sets, combined by `pool`.

    Attributes
    ----------
    p_value : float
        For change over time in any term.
    global_p_value : float or None
        The reports' joint tests of all terms, pooled. None if some report has none.
    exposure : object or None
        As in `CheckReport`. Its figures come from one form, fitted to every data set and pooled by Rubin's rules.
    methods_text : str or None
        A paragraph on this analysis for a paper's methods. It does not describe the imputation itself.
    violations : list
        The terms whose pooled p-value is at most `alpha`.
    nonlinear, interactions : list
        Those that were found in most data sets.
    causes : list of PooledCause
        All that were found in any, the confirmed ones first.
    summary : pandas.DataFrame
        For each term: the pooled ``p_value``, adjusted across terms; its range over the data sets; and the
        proportion of them in which it was ``flagged``.
    results : dict
        Each single test, pooled.
    reports : tuple of CheckReport
        Each data set's report, with its effect sizes and plots.
    """

    violations: list[Label]
    nonlinear: list[Label]
    interactions: list[tuple[Label, ...]]
    causes: list[PooledCause]
    results: dict[str, PooledResult]  # type: ignore[assignment]
    reports: tuple[CheckReport, ...]
    n_resamples: int = 0  # a report stored by phtests 0.3.0 lacks these two
    global_p_value: float | None = None
    exposure: Exposure | None = None
    methods_text: str | None = None

    def repair(self, *, simple: bool = False, progress: Progress = "auto") -> PooledCox:
        """Fit one smoothed model, with a term for each confirmed cause, to every data set.

        Parameters
        ----------
        simple : bool, default False
            True fits one unshrunk form that can be written down instead, chosen by its mean BIC over the data sets.
            The result then has ``formula_`` and ``time_varying``, as for `CheckReport.repair`.
        progress : bool or "auto", default "auto"
            Whether to show progress. "auto" does so only if the fits take a while.

        Returns
        -------
        PooledCox
            The pooled fits.
        """
        rows = [report._rows_for("The pooled repair") for report in self.reports]
        confirmed = [(cause.kind, cause.terms) for cause in self.causes if cause.confirmed]
        options = common_options(self.reports, rows[0].options.extension, confirmed, self.violations)
        selection_note = "The model was chosen from the data, so its intervals and p-values are descriptive."
        notes = (selection_note,) if confirmed else ()
        outlying = options["outlying"] or {}
        with recorded_warnings(), Activity("repair", progress):
            require_same_outliers([with_outlying(Extension(), data.design, outlying) for data in rows])
            if simple:
                return pooled_simple_repair(rows, options, self.reports[0], notes)
            first = FlexibleCox(**options)._fit(rows[0].plain)
            models = [first, *(refitted(first, data.plain().detached()) for data in rows[1:])]
        return PooledCox(models, notes)

    @property
    def plot_data(self) -> pd.DataFrame:
        """Each term's p-value in each data set."""
        parts = [report.summary["p_value"].reset_index().assign(imputation=k) for k, report in enumerate(self.reports)]
        return pd.concat(parts, ignore_index=True)

    def plot(self, ax: AxesLike = None) -> Axes:
        """Plot each term's p-value in each data set, and the pooled one.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure.

        Returns
        -------
        matplotlib Axes
        """
        from ..plotting.pooled import plot_terms

        return plot_terms(self.plot_data, self.summary["p_value"], self.alpha, ax)

    def to_dict(self) -> dict[str, Any]:
        """Convert the report to plain values.

        Returns
        -------
        dict
            The attributes other than `reports`, in a form that ``json.dumps`` accepts.
        """
        return {name: json_ready(value) for name, value in vars(self).items() if name != "reports"} | {
            "verdict": self.verdict
        }

    def __repr__(self) -> str:
        more: dict[str, list[Any]] = {"nonlinear": self.nonlinear, "interactions": self.interactions}
        others = "".join(f"; {name}: {listing(terms)}" for name, terms in more.items() if terms)
        return (
            f"<Pooled check: {p_equals(self.p_value)}; violations: {listing(self.violations) or 'none found'}{others}>"
        )

    @property
    def verdict(self) -> str:
        """The opening sentences."""
        evidence = f"smallest adjusted {p_equals(self.p_value)}"
        if self.global_p_value is not None:
            evidence += f"; global Schoenfeld test, {p_equals(self.global_p_value)}"
        opening = "" if self.exposure is None else f"{self.exposure.verdict} "
        return f"{opening}{self._conclusion()} ({evidence})."

    def _conclusion(self) -> str:
        confirmed = [cause for cause in self.causes if cause.confirmed]
        if not self.violations:
            # Each p-value allows for the other causes, so it does not clear the model as given.
            condition = ", once the misfit below is allowed for" if confirmed else ""
            smallest = self.p_value if self.global_p_value is None else min(self.p_value, self.global_p_value)
            if smallest <= self.alpha:
                return f"The global test rejects proportional hazards{condition}, though no single term does"
            if smallest <= NEAR_MISS * self.alpha:
                leading = f", mostly for {self.summary.index[0]}" if self.p_value <= NEAR_MISS * self.alpha else ""
                return f"There is weak evidence against proportional hazards{leading}{condition}"
            return f"No evidence against proportional hazards{condition}"
        changes = [cause for cause in confirmed if cause.kind in _OVER_TIME]
        negligible = {term for cause in changes if cause.negligible for term in cause.terms}
        negligible -= {term for cause in changes if not cause.negligible for term in cause.terms}
        if large := [str(term) for term in self.violations if term not in negligible]:
            return f"Hazards are not proportional for {joined(large)}"
        return "Hazards are close to proportional, though not exactly"

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = [
            ("heading", f"Proportional hazards check, pooled over {len(self.reports)} imputed data sets"),
            ("text", self.verdict),
            *(("text", cause.description) for cause in self.causes if cause.confirmed),
        ]
        if self.exposure is not None:
            others = self.verdict.removeprefix(self.exposure.verdict).strip()
            blocks[1:2] = [*self.exposure._blocks(), ("heading", "The whole model"), ("text", others)]
        if rest := [f"{_in_words(c.kind, c.terms)} ({c.found})" for c in self.causes if not c.confirmed]:
            blocks.append(("text", f"Not confirmed, with the number of data sets that showed it: {joined(rest)}."))
        return [*blocks, ("table", self.summary), ("figures", None), *(("note", note) for note in self.notes)]

    def _provenance(self) -> list[Block]:
        if self.methods_text is None:
            return []
        seeds = dict.fromkeys(str(report._require(report._options).seed) for report in self.reports)
        facts = self.reports[0]._facts | {"seed": ", ".join(seeds)}
        return [("heading", "Methods"), ("text", self.methods_text), ("facts", facts)]


def _in_words(kind: str, terms: tuple[Label, ...]) -> str:
    names = joined([str(term) for term in terms])
    return {
        "time": f"a change over time in the effect of {names}",
        "curve": f"a curve in {names}",
        "interaction": f"an interaction of {names}",
        "together": f"a change in step of the effects of {names}",
        "rows": f"outlying rows in {names}",
    }[kind]


def _causes(reports: list[CheckReport], violations: list[Label]) -> list[PooledCause]:
    """A term with a significant pooled p-value confirms its commonest time-varying cause. Others need a majority."""
    by_key: dict[tuple[str, frozenset[Label]], list[Any]] = {}
    for report in reports:
        for key, cause in {(cause.kind, frozenset(cause.terms)): cause for cause in report.causes}.items():
            by_key.setdefault(key, []).append(cause)
    causes, unexplained = [], set(violations)
    for (kind, terms), instances in sorted(by_key.items(), key=lambda item: -len(item[1])):
        proportion, negligible = len(instances) / len(reports), all(cause.negligible for cause in instances)
        confirmed = proportion > MAJORITY
        if kind in _OVER_TIME:
            confirmed = bool(terms & unexplained) or (confirmed and bool(terms & set(violations)))
            unexplained -= terms if confirmed else set()
        words = _in_words(kind, instances[0].terms)
        description = f"{words[0].upper()}{words[1:]} was found in {len(instances)} of {len(reports)} data sets"
        description = description.replace(" was ", " were ") if kind == "rows" else description
        description += ", and was negligible in each." if negligible else "."
        causes.append(
            PooledCause(kind, instances[0].terms, len(instances), proportion, confirmed, negligible, description)
        )
    return sorted(causes, key=lambda cause: (not cause.confirmed, cause.negligible))


def _in_most(lists: list[list[Any]]) -> list[Any]:
    counts = Counter(item for items in lists for item in items)
    return [item for item, count in counts.items() if count > MAJORITY * len(lists)]


def _pooled_exposure(report: PooledReport) -> Exposure | None:
    """The data sets' own repairs, periods and quartiles can differ, so the figures come from one form for all."""
    if not (each := [one.exposure for one in report.reports if one.exposure is not None]):
        return None
    first, p_value = report.reports[0], pool_p_values([one.p_value for one in each]).p_value
    rows = [one._rows_for("Pooling an exposure") for one in report.reports]
    confirmed = [(cause.kind, cause.terms) for cause in report.causes if cause.confirmed]
    options = common_options(report.reports, rows[0].options.extension, confirmed, report.violations)
    invalid = next(filter(None, (one._invalid for one in each)), None)
    with np.errstate(all="ignore"), recorded_warnings():
        repair = read_extension(rows[0].plain(), options | {"smoothing": None}, first.ties)
        effects = ExposureEffects(rows, each[0].term, repair, first.ties, p_value <= first.alpha, invalid)
        negligible = all(one._negligible for one in each)
        return write_exposure(effects, p_value, negligible, first._require(first._options), None)


def _methods_text(report: PooledReport) -> str | None:
    if not all(procedures := dict.fromkeys(one._procedure for one in report.reports)):
        return None
    confirmed = [_in_words(cause.kind, cause.terms) for cause in report.causes if cause.confirmed]
    return (
        f"{next(iter(procedures))} This was done in each of {len(report.reports)} imputed data sets"
        f"{', with the details as given for the first' * (len(procedures) > 1)}, and the p-values were pooled by the "
        "rule D2 (Li, Meng, Raghunathan and Rubin 1991). A change over time was kept if its pooled p-value was "
        f"significant, and any other departure if most data sets showed it. This kept {joined(confirmed or ['none'])}."
        f"{exposure_methods(report.exposure)}"
        + " Estimates were pooled by Rubin's (1987) rules."
        * (report.exposure is not None)
    )


def pool_reports(reports: list[CheckReport]) -> PooledReport:
    first, fix = reports[0], "Check the same model, with the same options, in every imputed data set."
    require_same_study([report._require(report._model) for report in reports])
    for name in ("alpha", "margin"):
        require_same(name, [getattr(report, name) for report in reports], fix)
    require_same("exposure", [report.exposure and report.exposure.term for report in reports], fix)
    terms = list(first.summary.index)
    require_same("their terms", [sorted(map(str, report.summary.index)) for report in reports], fix)
    require_same("their likelihood", [report.ties for report in reports], "Check a FlexibleCox with ties='grouped'.")

    by_report = [dict(report.summary["p_value"].items()) for report in reports]
    p_values = np.array([[by_term[term] for by_term in by_report] for term in terms])  # (term, data set)
    columns = {
        "p_value": [pool_p_values(row).p_value for row in p_values],
        "p_lowest": p_values.min(axis=1),
        "p_highest": p_values.max(axis=1),
        "flagged": (p_values <= first.alpha).mean(axis=1),
    }
    summary = pd.DataFrame(columns, first.summary.index).sort_values("p_value", kind="stable")
    violations = [term for term, p_value in summary["p_value"].items() if p_value <= first.alpha]
    method_note = (
        "p_value pools each term's adjusted p-values for change over time, with the other causes allowed for. Curves, "
        "interactions and outlying rows count if most data sets show them. Each data set's own sizes and plots are in "
        "reports."
    )
    model = first._require(first._model)
    notes = (
        *lost_significance_notes(summary, first.alpha, len(reports)),
        *pooled_notes([(*report._model_doubts, *report._data_notes) for report in reports]),
        *cause_notes(model.spec.cause, model.spec.subdistribution),
    )
    tests = [name for name in first.results if all(name in report.results for report in reports)]
    global_p_values = [report.global_p_value for report in reports]
    pooled = PooledReport(
        global_p_value=None if None in global_p_values else pool_p_values(global_p_values).p_value,
        p_value=float(summary["p_value"].min()),
        alpha=first.alpha,
        n_resamples=min(report.n_resamples for report in reports),
        violations=violations,
        nonlinear=_in_most([report.nonlinear for report in reports]),
        interactions=_in_most([report.interactions for report in reports]),
        causes=_causes(reports, violations),
        summary=summary,
        results={name: pool_tests([report.results[name] for report in reports]) for name in tests},
        notes=(*notes, method_note, IMPUTATION_BIAS_NOTE),
        reports=tuple(reports),
    )
    pooled = replace(pooled, exposure=_pooled_exposure(pooled))
    return replace(pooled, methods_text=_methods_text(pooled))
