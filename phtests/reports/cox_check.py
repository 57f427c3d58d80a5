"""`check`: which terms of a Cox model break proportional hazards, how, and what to do."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._core.display import Block, json_ready, p_equals
from .._core.errors import listing, recorded_warnings
from .._input.options import number
from .._nulls.resampling import Resampler
from ..cox._base import CoxResult, checked_maximum
from ..cox._engine.data import CoxData
from ..cox._engine.likelihood import Likelihood
from ..cox._engine.paths import ScorePaths
from ..cox._engine.periods import Periods
from ..cox._together import three_tests
from ..cox.adapters import read_model
from ._base import Report, affordable_resamples
from ._remedies import remedy

_WORK = 3e7  # path cells over all draws: about a third of a second
_PATH_TIMES = 1000  # a supremum gains almost nothing from more
_WORDS = {
    "fades": "The effect of {} fades: its hazard ratio moves towards 1.",
    "grows": "The effect of {} grows: its hazard ratio moves away from 1.",
    "reverses": "The effect of {} reverses: its hazard ratio crosses 1.",
    "rises then falls": "The hazard ratio of {} rises then falls.",
    "falls then rises": "The hazard ratio of {} falls then rises.",
}


@dataclass(frozen=True, eq=False)
class Finding:
    """One violation.

    Attributes
    ----------
    pattern : str
        "fades", "grows", "reverses", "rises then falls" or "falls then rises".
    description, advice : str
        What happens and what to do, in words.
    periods : pandas.DataFrame
        Hazard ratios for one unit, with 95% intervals, by period. All flagged terms vary by period in that model.
    code : str
        lifelines code that makes the model ``repaired`` from the training frame ``data``. For a model from another
        library it also needs ``model``.
    """

    pattern: str
    description: str
    advice: str
    periods: pd.DataFrame
    code: str

    def to_dict(self) -> dict[str, Any]:
        """The finding as plain values."""
        return {name: json_ready(value) for name, value in vars(self).items()}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CheckReport(Report):
    """What `check` found.

    `summary` runs from the most suspect term down. Its ``p_value`` combines the three tests and is adjusted across
    terms; ``p_unadjusted`` only combines them. `findings` has a `Finding` for each of the `violations`.
    """

    violations: list[Hashable]
    findings: dict[Hashable, Finding]

    @property
    def plot_data(self) -> pd.DataFrame:
        """Each coefficient over time, smoothed, with a pointwise 95% band."""
        return self.results["schoenfeld"].plot_data

    def plot(self, ax: Any = None) -> Any:
        """A panel for every term: its coefficient over time, in a warmer colour if it is flagged."""
        from ..plotting.cox import plot_effects

        result = self.results["schoenfeld"]
        assert isinstance(result, CoxResult)
        patterns = {term: finding.pattern for term, finding in self.findings.items()}
        return plot_effects(self.plot_data, self.summary["p_value"], result._time_name, ax, patterns)

    def __repr__(self) -> str:
        found = listing(self.violations) or "none found"
        return f"<Proportional hazards check: {p_equals(self.p_value)}; violations: {found}>"

    def _blocks(self) -> list[Block]:
        overall = f"overall {p_equals(self.p_value)}, level {self.alpha:g}"
        if self.violations:
            verdict = f"Hazards are not proportional for {', '.join(map(str, self.violations))} ({overall})."
        else:
            verdict = f"No evidence against proportional hazards ({overall}). A modest change over time can go unseen."
        blocks: list[Block] = [("heading", "Proportional hazards check"), ("text", verdict), ("table", self.summary)]
        for term, finding in self.findings.items():
            blocks += [("heading", f"{term}: {finding.pattern}"), ("text", finding.description)]
            blocks += [("table", finding.periods), ("text", finding.advice), ("code", finding.code)]
        return blocks + [("note", note) for note in self.notes]


def check(
    model: Any,
    data: Any,
    *,
    alpha: float = 0.05,
    random_state: Any = None,
    n_resamples: int | None = None,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> CheckReport:
    """Test every term of a fitted Cox model for proportional hazards, and say what to do about those that fail.

    `SchoenfeldTest`, `BagdonaviciusLevulieneTest` (at the mean) and `ScoreProcessTest` run on each term with Efron's
    ties. If the model holds, the chance of flagging any term is about `alpha`.

    Parameters
    ----------
    model, data
        As in `CoxTest.fit_model`.
    alpha : float
        The level at which terms are flagged.
    n_resamples : int or None
        By default up to 4,999, and fewer for large problems.
    random_state, n_jobs, progress
        See `Resampling`.

    Examples
    --------
    >>> from lifelines import CoxPHFitter
    >>> from phtests.datasets import load_gastric
    >>> gastric = load_gastric()
    >>> report = check(CoxPHFitter().fit(gastric, "time", "event"), gastric, random_state=0)
    >>> report.violations, report.findings["group"].pattern
    (['group'], 'reverses')
    """
    number("alpha", alpha, high=1)
    resampler = Resampler.validated(1 if n_resamples is None else n_resamples, random_state, n_jobs, progress)
    return diagnose(read_model(model, data), alpha, resampler, choose_resamples=n_resamples is None)


def diagnose(data: CoxData, alpha: float, resampler: Resampler, choose_resamples: bool) -> CheckReport:
    with np.errstate(all="ignore"), recorded_warnings() as doubts:
        fit = checked_maximum(data, "efron")
        terms = list(fit.sets.basis.terms)
        paths = ScorePaths(fit, terms, _PATH_TIMES)
        if choose_resamples:
            resampler = replace(resampler, n_resamples=affordable_resamples(paths.cells, _WORK, alpha / 2 / len(terms)))
        results, summary = three_tests(paths, resampler)
        violations = [term for term, p_value in summary["p_value"].items() if p_value <= alpha]
        findings = _findings(fit, violations, alpha) if violations else {}

    how = (
        f"p_value combines the three tests and is adjusted across terms, on {resampler.n_resamples:,} simulated score "
        f"paths; below their resolution it is a Bonferroni bound. Variance: {'sandwich' if data.sandwich else 'model'}."
    )
    after = ("The periods were chosen after the tests, so their intervals are descriptive.",) * bool(violations)
    return CheckReport(
        p_value=float(summary["p_value"].min()),
        alpha=alpha,
        summary=summary,
        results=results,
        n_resamples=resampler.n_resamples,
        notes=(how, *after, *results["score_process"].notes, *doubts),
        violations=violations,
        findings=findings,
    )


def _findings(fit: Likelihood, violations: list[Hashable], alpha: float) -> dict[Hashable, Finding]:
    basis, periods = fit.sets.basis, Periods.fit(fit, violations)
    findings, first = {}, 0
    for term in violations:
        names = [basis.names[j] for j in basis.terms[term]]
        positions, first = list(range(first, first + len(names))), first + len(names)
        p_change, leader = periods.change(positions)
        pattern = periods.pattern(positions[leader])
        description = _WORDS[pattern].format(term)
        if len(names) > 1:
            description += f" This describes the column that changes most, {names[leader]}."
        if periods.shrunk:
            description += " Some period has too few events for a finite estimate, so the ratios are shrunk."
        elif p_change > alpha:
            description += f" The periods below do not differ clearly ({p_equals(p_change)}), so see the plot."
            if term != violations[0]:
                description += f" The flag may be an echo of {violations[0]}: repair that term first."
        advice, code = remedy(fit.sets.data, term, periods.cuts, periods.shrunk)
        findings[term] = Finding(pattern, description, advice, periods.table(positions, names), code)
    return findings
