"""The last stage of `check`: from a description in numbers to a report in words."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import pandas as pd

from .._core.words import joined
from ..cox._base import cause_notes
from ..cox._causes.description import AddedTerm, Description, Violation
from ..cox._causes.kinds.rows import OutlierSize
from ..cox._causes.row_groups import SurvivalGap
from ..cox._causes.sizes import EffectSize
from ..cox._design.data import CoxData, Part
from ..cox._design.dummies import dummy_notes
from ..cox._model.readout import unbounded_coefficient_notes
from . import _sentences
from ._check_report import CheckReport
from ._findings import Cause, views_by_term
from ._lifelines_code import LifelinesCode
from ._options import Options
from ._sentences import MOST_NAMED, name_of, shortlist

_COPIED_ROWS = 100_000  # beyond this the report refers to the caller's arrays, to save memory
_MOST_ROWS = 8  # index labels in one sentence
_DO_NOT_REPORT = "Do not report these hazard ratios until the warning about the data is settled."


def render(description: Description, rows: CoxData, labels: pd.Index, cluster: Any, options: Options) -> CheckReport:
    """`labels` are the user's index for `rows`, and `cluster` is the argument of `check`."""
    model, summary = description.model, description.summary
    code = LifelinesCode(rows, cluster, model.spec.penalty, model.spec.ties == "grouped")
    writer = _CauseWriter(description, labels, options.margin, code)
    unfitted = [writer.unfitted_change(term) for term, one in description.violations.items() if one.added is None]
    causes = [*map(writer.cause, description.added_terms), *unfitted]
    warnings = tuple(suspicion.warning for suspicion in description.suspicions)
    left_out = _left_out(description, options.margin)
    return CheckReport(
        p_value=float(summary["p_value"].min()),
        alpha=options.alpha,
        summary=summary,
        results=description.results,
        n_resamples=description.n_resamples,
        notes=(
            *left_out,
            *_notes(description, rows),
            *unbounded_coefficient_notes(model),
            *rows.notes,
            *dummy_notes(rows.design),
        ),
        margin=options.margin,
        ties=model.spec.ties,
        causes=sorted(causes, key=lambda cause: cause.negligible and not cause.rows),
        **views_by_term(causes, summary.index),
        _model=model,
        _model_doubts=(*description.model_warnings, *warnings),
        _rows=rows.detached() if model.training.n_rows <= _COPIED_ROWS else rows,
        _labels=labels,
        _plots={"effects": description.effects, "form": description.forms, "observed": {}},
        _options=options,
        _suspicions=warnings,
        _advice=(*writer.what_to_do(), *dict.fromkeys(cause.advice for cause in unfitted)),
        _the_rest=left_out,
    )


class _CauseWriter:
    """Writes a `Cause` for each added term, and the advice."""

    def __init__(self, description: Description, labels: pd.Index, margin: float, code: LifelinesCode) -> None:
        self.description, self.labels, self.margin, self.code = description, labels, margin, code
        self.model = description.model

    def cause(self, added: AddedTerm) -> Cause:
        (kind, subject), size = added.candidate, added.size
        title, *sentences = _sentences.size_sentences(size, self.model.training.time_name)
        if isinstance(subject, Part):
            title = f"The {_sentences.part_name(subject)} changes with time."
        if not self._is_suspicious(added, added.terms):
            sentences.append(_sentences.survival_sentence(added, self.model))
        rows: tuple[Hashable, ...] = ()
        if isinstance(size, OutlierSize):
            rows = tuple(self.labels[size.positions].tolist())
            named = shortlist([repr(label) for label in rows], _MOST_ROWS, "more")
            alone = all(other.candidate.kind == kind for other in self.description.added_terms)
            sentences = [
                f"{'It is row' if len(rows) == 1 else 'They are rows'} {named}.",
                *sentences,
                f"With those values set aside, {'nothing else is' if alone else 'the other causes are still'} found.",
            ]
        if added.unresolved:
            sentences.append("It also changes in finer ways than the repair can follow.")
        rests_on = self._rests_on(added)
        if added.decisive_row is not None:
            sentences.append(_sentences.decisive_row_sentence(added.decisive_row, rests_on[0]))
        cause = Cause(
            kind=kind,
            terms=added.terms,
            title=title,
            description=" ".join([title, *sentences, *_sentences.rivals_sentences(added)]),
            advice=self._advice([added], added.terms, added.negligible),
            negligible=added.negligible,
            p_value=added.p_value,
            **_size_fields(size, added.survival_gap),
            rivals=tuple(map(name_of, added.rivals)),
            rows=rows,
            rests_on=rests_on,
        )
        changing = [term for term, violation in self.description.violations.items() if violation.added is added]
        by_term = dict.fromkeys(added.form_keys, cause) | {
            term: self._for_term(cause, added, term) for term in changing
        }
        return replace(cause, _by_term=by_term)

    def _for_term(self, cause: Cause, added: AddedTerm, term: Hashable) -> Cause:
        """A change over time, restated for one of the terms that it covers."""
        violation = self.description.violations[term]
        advice = self._advice([added], (term,), violation.negligible)
        if added.candidate.subject != term:
            title, *sentences = _sentences.size_sentences(violation.size, self.model.training.time_name)
            sentences += [f"That is part of {name_of(added.candidate)}.", *_sentences.rivals_sentences(added)]
            sizes = _size_fields(violation.size, violation.survival_gap)
            cause = replace(cause, terms=(term,), title=title, description=" ".join([title, *sentences]), **sizes)
        elif not violation.negligible and not self._is_suspicious(added, (term,)) and self.code.can_stratify(term):
            advice += " If you only adjust for it, you can stratify on it instead."
        return replace(cause, advice=advice, negligible=violation.negligible, **self._change_fields(term, violation))

    def unfitted_change(self, term: Hashable) -> Cause:
        """The cause for a violation that the repair could not model."""
        violation, title = self.description.violations[term], f"The effect of {term} changes with time."
        advice = f"Stratify on {term}, or choose its function of time yourself in FlexibleCox."
        cause = Cause(
            kind="time",
            terms=(term,),
            title=title,
            description=f"{title} No richer function of time could be fitted for it.",
            advice=_DO_NOT_REPORT if term in self.description.suspicious_terms else advice,
            negligible=False,
            p_value=float(dict(self.description.summary["p_value"].items())[term]),
            ratios=violation.size.table,
            size=None,
            size_interval=None,
            survival_gap=None,
            rivals=(),
        )
        fields: dict[str, Any] = self._change_fields(term, violation) | {"_pattern": "changes"}
        return replace(cause, _by_term={term: replace(cause, **fields)})

    def _change_fields(self, term: Hashable, violation: Violation) -> dict[str, Any]:
        code = self.code.for_term(term, violation.size.cuts, unbounded=violation.has_empty_period)
        return {"_pattern": violation.size.pattern, "_periods": violation.size.per_unit, "_code": code}

    def _rests_on(self, added: AddedTerm) -> tuple[Hashable, ...]:
        return () if added.decisive_row is None else tuple(self.labels[[added.decisive_row.position]].tolist())

    def _is_suspicious(self, added: AddedTerm, terms: tuple[Hashable, ...]) -> bool:
        """Whether a warning about the data concerns these terms. Outliers are worth checking in any case."""
        return added.candidate.kind != "rows" and not self.description.suspicious_terms.isdisjoint(terms)

    def _advice(self, of_one_kind: list[AddedTerm], terms: tuple[Hashable, ...], negligible: bool) -> str:
        if self._is_suspicious(of_one_kind[0], terms):
            return _DO_NOT_REPORT
        if negligible and of_one_kind[0].candidate.kind != "rows":
            return f"This is within the margin of {self.margin:g}. Keep the model, and read its ratios as averages."
        return _sentences.advice_for(of_one_kind, self.model)

    def what_to_do(self) -> list[str]:
        """One piece of advice for each kind of cause that matters, after any row that should be checked first."""
        groups: dict[str, list[AddedTerm]] = {}
        for added in self.description.added_terms:
            if not added.negligible or added.candidate.kind == "rows":
                key = "suspicious" if self._is_suspicious(added, added.terms) else added.candidate.kind
                groups.setdefault(key, []).append(added)
        advice = {key: self._advice(group, group[0].terms, negligible=False) for key, group in groups.items()}
        if strata := list(filter(self.code.can_stratify, (one.candidate.subject for one in groups.get("time", ())))):
            advice["time"] += f" If you only adjust for {joined(strata, 'or')}, you can stratify on it instead."
        rows = dict.fromkeys(repr(label) for added in self.description.added_terms for label in self._rests_on(added))
        first = [f"First check row {joined(rows)}: see report.plot(kind='influence')."] if rows else []
        return [*first, *advice.values()]


def _size_fields(size: EffectSize, gap: SurvivalGap | None) -> dict[str, Any]:
    return {
        "ratios": size.table,
        "size": size.spread.ratio,
        "size_interval": (size.spread.lower, size.spread.upper),
        "survival_gap": None if gap is None else gap.size,
    }


def _left_out(description: Description, margin: float) -> tuple[str, ...]:
    if not description.negligible:
        return ()
    names = shortlist([name_of(candidate) for candidate in description.negligible], MOST_NAMED, "more such")
    return (f"The search stopped, since all that is left is negligible, within a factor of {margin:g}: {names}.",)


def _notes(description: Description, rows: CoxData) -> list[str]:
    model = description.model
    notes = [
        "p_value is for change over time, with the other causes allowed for. It combines the three tests and is "
        f"adjusted across terms, on {description.n_resamples:,} simulated score paths; below their resolution it "
        "is a Bonferroni bound. The single tests are on the model as given. max_change is the 95% upper limit of a "
        "term's largest hazard ratio over its smallest: between quartiles or levels, and for an unflagged term across "
        f"thirds of the events. Variance: {'sandwich' if rows.sandwich else 'model'}."
    ]
    if description.added_terms:
        notes.append("The figures come from the repair, which is shrunk towards the model as given. Intervals are 95%.")
    if any(added.candidate.kind == "together" for added in description.added_terms):
        notes.append("Terms that change together share one p_value, which is no evidence about any one of them alone.")
    if model.spec.ties == "grouped":
        notes.append(
            "Times are heavily tied, so every test uses the exact likelihood for whole periods. It takes a row "
            "censored at a time to have survived that period."
        )
    if rows.options.penalised:
        notes.append("The model is penalised. The tests are at the unpenalised maximum; the repair keeps the penalty.")
    if model.spec.subdistribution:
        notes += cause_notes(model.spec.cause, subdistribution=True)
    elif model.spec.cause is not None:
        notes.append(
            f"The hazards are those of cause {model.spec.cause}. Net survival is exp(−cumulative hazard), which is "
            "nobody's chance while other causes act: for chances, join a model for each cause in CompetingRisks."
        )
    if n_pairs := description.n_untested_pairs:
        notes.append(f"{n_pairs:,} pairs of terms have too many columns to be tried as interactions.")
    return notes
