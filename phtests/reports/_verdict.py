"""The text of a `check` report: the verdict and the advice, and then the details after the pictures."""

from collections.abc import Hashable
from dataclasses import dataclass

import pandas as pd

from .._core.display import Block, p_equals, with_p_value_bounds
from .._core.words import factor, joined
from .._thresholds.check import BORDERLINE_ERRORS, UNINFORMATIVE_LIMIT
from ._findings import Cause
from ._sentences import RIVALS, shortlist

_RESAMPLED = ("p_value", "p_unadjusted", "p_score_process")
_MOST_IN_OPENING = 5  # causes in the opening; the rest wait for the details
_MOST_TERMS = 6
_NEEDS = {"curve": "a curve in {}", "interaction": "an interaction of {}"}


@dataclass(frozen=True, kw_only=True)
class ReportContent:
    """The parts of a `CheckReport` that its text shows."""

    p_value: float
    alpha: float
    margin: float | None
    n_resamples: int
    summary: pd.DataFrame
    causes: list[Cause]
    violations: list[Hashable]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]  # about the data
    advice: tuple[str, ...]
    left_out: tuple[str, ...]  # sentences on what was significant but negligible
    code: list[str]  # for lifelines, shown in place of a repair that was not stored
    can_repair: bool
    can_validate: bool


def blocks(report: ReportContent) -> list[Block]:
    important = [cause for cause in report.causes if not cause.negligible or cause.rows]
    page: list[Block] = [("heading", "Proportional hazards check")]
    page += [("finding", ("Warning.", warning)) for warning in report.warnings]
    page.append(("text", " ".join(_verdict(report, important))))
    if important and report.can_repair and not report.warnings:
        page.append(("code", "model = report.repair()  # mends every finding"))
    page += [
        ("finding", (cause.title, _after_title(cause).partition(RIVALS)[0].strip()))
        for cause in important[:_MOST_IN_OPENING]
    ]
    if later := important[_MOST_IN_OPENING:]:
        page.append(("text", f"{len(later)} smaller {'cause is' if len(later) == 1 else 'causes are'} in the details."))
    page += [("text", line) for line in report.left_out]
    if important:
        page += _what_to_do(report, important)

    page += [
        ("figures", None),
        ("heading", "Details"),
        ("table", with_p_value_bounds(report.summary, report.n_resamples, _RESAMPLED)),
    ]
    for cause in report.causes:
        facts = p_equals(cause.p_value, report.n_resamples) + (", negligible" if cause.negligible else "")
        in_opening = cause in important[:_MOST_IN_OPENING]
        page += [
            ("finding", (cause.title, f"({facts}) {'' if in_opening else _after_title(cause)}".strip())),
            ("table", cause.ratios),
        ]
    page += [("code", code) for code in report.code]
    opening = (*report.warnings, *report.left_out)
    return page + [("note", note) for note in report.notes if note not in opening]


def _after_title(cause: Cause) -> str:
    return cause.description.removeprefix(cause.title).strip()


def _terms(causes: list[Cause]) -> str:
    return shortlist(
        list(dict.fromkeys(str(term) for cause in causes for term in cause.terms)), _MOST_TERMS, "more terms"
    )


def _verdict(report: ReportContent, important: list[Cause]) -> list[str]:
    overall = f"overall {p_equals(report.p_value, report.n_resamples)}, level {report.alpha:g}"
    changing = [cause for cause in important if cause.kind in ("time", "together")]
    forms = [_NEEDS[cause.kind].format(joined(cause.terms)) for cause in important if cause.kind in _NEEDS]
    sentences = []
    if outliers := [cause for cause in important if cause.rows]:
        sentences.append(f"A few outlying values of {_terms(outliers)} distort the model.")
    if changing:
        sentences.append(f"Hazards are not proportional for {_terms(changing)} ({overall}).")
    elif report.violations:
        sentences.append(f"Hazards are close to proportional, though not exactly ({overall}).")
    else:
        allowed = ", once the model is mended" if report.causes else ""
        sentences.append(f"No evidence against proportional hazards{allowed} ({overall}).")
    if forms:
        sentences.append(f"The model {'also ' if changing else ''}needs {shortlist(forms, 3, 'more such additions')}.")
    sentences += [
        RIVALS + cause.description.partition(RIVALS)[2] for cause in important[:_MOST_IN_OPENING] if cause.rivals
    ]
    if negligible := [cause for cause in report.causes if cause not in important]:
        also = "also " if important else ""
        sentences.append(
            f"The data {also}show a misfit in {_terms(negligible)}, but within a factor of {report.margin:g}."
        )
        sentences += [] if important else ["Keep the model, and read its hazard ratios as averages."]
    if not report.causes:
        sentences.append(_what_is_ruled_out(report))
    if _is_borderline(report):
        sentences.append("That p-value is so near the level that another seed could put it on the other side.")
    return sentences


def _is_borderline(report: ReportContent) -> bool:
    return (
        abs(report.p_value - report.alpha)
        < BORDERLINE_ERRORS * (report.alpha * (1 - report.alpha) / report.n_resamples) ** 0.5
    )


def _what_is_ruled_out(report: ReportContent) -> str:
    limits = report.summary.get("max_change", pd.Series(dtype=float)).dropna()
    if limits.empty:
        return "A modest change over time can go unseen."
    if limits.max() <= report.margin:
        return f"The data rule out a change beyond a factor of {factor(limits.max())} in any constant hazard ratio."
    if not limits.max() < UNINFORMATIVE_LIMIT:
        return f"But the data say little about {limits.idxmax()}: max_change gives the limit for each term."
    return f"But the ratio of {limits.idxmax()} could change unseen by a factor of up to {factor(limits.max())}."


def _what_to_do(report: ReportContent, important: list[Cause]) -> list[Block]:
    advice = report.advice or dict.fromkeys(cause.advice for cause in important)
    page: list[Block] = [("heading", "What to do"), *(("text", words) for words in advice)]
    if report.can_validate and not report.warnings:
        page.append(("text", "To predict, use the repair; report.validate() says whether it does better on new rows."))
    return page
