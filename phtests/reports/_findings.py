"""`Cause`, the record of one finding of `check`, and the views that list the same findings by term."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from .._core.display import json_ready
from .._stored import Stored

# The fields that a `Cause` has in common with its views.
_COMMON = ("description", "advice", "ratios", "size", "size_interval", "negligible", "survival_gap", "rivals")


class _Plain(Stored):
    def to_dict(self) -> dict[str, Any]:
        """The finding as plain values.

        Returns
        -------
        dict
            Each attribute, in a form that ``json.dumps`` accepts. A table becomes a list of rows.
        """
        return {name: json_ready(value) for name, value in vars(self).items() if not name.startswith("_")}


@dataclass(frozen=True, eq=False, repr=False)
class Cause(_Plain):
    """One reason why a model fails. Its numbers come from the repair, without the model's penalty.

    Attributes
    ----------
    kind : {"time", "curve", "interaction", "together", "rows"}
        An effect changes with time; a term is not a straight line; two terms, or a term and the stratum, depend on
        each other; all effects change in step; or a few rows are far from the rest.
    terms : tuple
        The model's own terms that it is about.
    description, advice : str
        What happens and what to do, in words. `title` is the description's first sentence.
    negligible : bool
        Whether it is shown to be within the margin.
    rows : tuple
        For the kind "rows", their index labels.
    p_value : float
        Adjusted for the other candidates of its kind, with the other causes allowed for.
    ratios : pandas.DataFrame
        Hazard ratios with 95% intervals: by period, by value of the term, or by value of the term that it depends on.
        One that is withheld (see `CheckReport.records`) is left out, or is missing for its period.
    size, size_interval : float, and a pair
        The largest of the `ratios` over the smallest, for one comparison, with a 95% interval. For a curve, each ratio
        is first divided by that of the model as given. None if too few ratios are admitted.
    survival_gap : float or None
        The most that allowing for this cause alone moves mean survival, within a level or a quarter of the term.
        None for matched sets, recurrent events and covariates that change with time.
    rivals : tuple of str
        Other causes that would explain the evidence about as well.
    rests_on : tuple
        The index label of a row without which it would not be found, if there is one.
    """

    kind: str
    terms: tuple[Hashable, ...]
    title: str
    description: str
    advice: str
    negligible: bool
    p_value: float
    ratios: pd.DataFrame
    size: float | None
    size_interval: tuple[float, float] | None
    survival_gap: float | None
    rivals: tuple[str, ...]
    rows: tuple[Hashable, ...] = ()
    rests_on: tuple[Hashable, ...] = ()
    # The cause restated for each term or pair that it covers. For a change over time, those have the last three fields.
    _by_term: dict[Any, Cause] = field(default_factory=dict)
    _pattern: str | None = None
    _periods: pd.DataFrame | None = None
    _code: str | None = None

    @property
    def _matters(self) -> bool:
        """Outliers are worth checking however little they move."""
        return not self.negligible or bool(self.rows)

    def __repr__(self) -> str:
        return f"<Cause, {self.kind}{', negligible' if self.negligible else ''}: {self.title}>"


@dataclass(frozen=True, eq=False)
class Finding(_Plain):
    """One term whose effect changes with time. Its numbers come from the repair, without the model's penalty.

    Attributes
    ----------
    pattern : str
        "fades", "grows", "reverses", "rises then falls" or "falls then rises"; "changes" if no one of these holds
        for all the levels that clearly change.
    description, advice : str
        What happens and what to do, in words.
    ratios : pandas.DataFrame
        Hazard ratios by period, with 95% intervals: each level against the first, or the upper quartile against the
        lower.
    periods : pandas.DataFrame
        The same for one unit.
    size, size_interval : float, and a pair
        The largest of the `ratios` over the smallest, for one comparison, with a 95% interval.
    negligible : bool
        Whether that interval stays within the margin.
    survival_gap : float or None
        The most that allowing for this change alone moves mean survival, within a level or a quarter of the term.
        None for matched sets, recurrent events and covariates that change with time.
    rivals : tuple of str
        Other causes that would explain the evidence about as well.
    code : str
        lifelines code that repairs this term alone, and makes the model ``repaired`` from the training rows ``data``.
        Unless these are a pandas frame that lifelines fitted, it also needs ``model``.
    """

    pattern: str
    description: str
    advice: str
    periods: pd.DataFrame
    code: str
    ratios: pd.DataFrame | None = None
    size: float | None = None
    size_interval: tuple[float, float] | None = None
    negligible: bool = False
    survival_gap: float | None = None
    rivals: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class FormFinding(_Plain):
    """A term that needs a curve, or a pair that interact.

    Attributes
    ----------
    kind : {"curve", "interaction"}
    p_value : float
        Adjusted for the other candidates of its kind, with the other causes allowed for.
    ratios : pandas.DataFrame
        For a curve, hazard ratios against the median, beside those of the model as given. For an interaction, one
        variable's hazard ratios at each level of the other, or at its 5th, 50th and 95th percentiles.
    size : float or None
        The largest of these over the smallest; for a curve, after dividing each by that of the model as given.
    size_interval : pair of float
        A 95% interval for `size`.
    negligible : bool
        Whether that interval stays within the margin.
    survival_gap : float or None
        The most that allowing for this finding alone moves mean survival, within a group of rows.
    rivals : tuple of str
        Other causes that would explain the evidence about as well.
    description, advice : str
        What happens and what to do, in words.
    """

    kind: str
    p_value: float
    description: str
    advice: str
    ratios: pd.DataFrame
    size: float | None
    size_interval: tuple[float, float] | None
    negligible: bool
    survival_gap: float | None
    rivals: tuple[str, ...]


def _common_fields(finding: Cause | Finding | FormFinding) -> dict[str, Any]:
    return {name: getattr(finding, name) for name in _COMMON}


def views_by_term(causes: list[Cause], terms: Iterable[Hashable]) -> dict[str, Any]:
    """The members of a `CheckReport` that list its causes by term. Violations follow the order of `terms`."""
    changes: dict[Hashable, Any] = {}
    forms = {}
    for cause in sorted(causes, key=lambda cause: (cause.kind, cause.p_value)):
        for key, part in cause._by_term.items():
            if cause.kind in ("curve", "interaction"):
                forms[key] = FormFinding(part.kind, part.p_value, **_common_fields(part))
            else:
                changes[key] = {"pattern": part._pattern, "periods": part._periods, "code": part._code}
                changes[key] |= _common_fields(part)
    findings = {term: Finding(**changes[term]) for term in terms if term in changes}
    return {
        "violations": list(findings),
        "findings": findings,
        "nonlinear": [term for term, form in forms.items() if form.kind == "curve"],
        "interactions": [pair for pair, form in forms.items() if form.kind == "interaction"],
        "form_findings": forms,
    }


def causes_from_views(findings: dict[Any, Finding], forms: dict[Any, FormFinding], p_values: pd.Series) -> list[Cause]:
    """The causes of a report from 0.1.0 or 0.2.0, which stored only the views."""

    def as_cause(kind: str, key: Any, p_value: float, finding: Finding | FormFinding, ratios: Any) -> Cause:
        terms, title = key if kind == "interaction" else (key,), finding.description.partition(". ")[0].rstrip(".")
        return Cause(kind, terms, f"{title}.", p_value=float(p_value), **_common_fields(finding) | {"ratios": ratios})

    causes = [
        as_cause("time", term, p_values[term], finding, finding.periods if finding.ratios is None else finding.ratios)
        for term, finding in findings.items()
    ]
    causes += [as_cause(form.kind, key, form.p_value, form, form.ratios) for key, form in forms.items()]
    return sorted(causes, key=lambda cause: cause.negligible)
