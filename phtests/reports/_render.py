"""The last stage of `check`: from a description in records to a report in words."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import pandas as pd

from .._core.version import __version__
from ..cox._base import cause_notes
from ..cox._causes.description import AddedTerm, Description, Violation
from ..cox._causes.ratios import CHANGES, EffectSize
from ..cox._causes.records import Record
from ..cox._causes.row_groups import SurvivalGap
from ..cox._design.data import CoxData
from ..cox._design.dummies import dummy_notes
from ..cox._model.readout import unbounded_coefficient_notes
from . import _sentences
from ._advice import Advice
from ._check_report import CheckReport
from ._exposure import Exposure
from ._findings import Cause, views_by_term
from ._lifelines_code import LifelinesCode
from ._methods_text import exposure_methods, findings, model_words, procedure
from ._options import Options
from ._records_table import records_table
from ._sentences import MOST_NAMED, Sentences, name_of, shortlist
from ._verdict import Verdict

_COPIED_ROWS = 100_000  # beyond this the report refers to the caller's arrays, to save memory


def render(
    description: Description, rows: CoxData, labels: pd.Index, cluster: Any, options: Options, exposure: Exposure | None
) -> CheckReport:
    """`labels` are the user's index for `rows`, and `cluster` is the argument of `check`."""
    model, summary = description.model, description.summary
    code = LifelinesCode(rows, cluster, model.spec.penalty, model.spec.ties)
    advice = Advice(description, rows, options.margin, code, exposure and exposure.term)
    sentences = Sentences(description, options.time_unit, rows.options.unconverged)
    writer = _CauseWriter(description, labels, sentences, advice, code)
    unfitted = [writer.unfitted_change(term) for term, one in description.violations.items() if one.added is None]
    causes = sorted([*map(writer.cause, description.added_terms), *unfitted], key=lambda cause: not cause._matters)
    verdict = _verdict(description, rows, options)
    suspicions = tuple(suspicion.warning for suspicion in description.suspicions)
    left_out = _left_out(description, options.margin)
    rests_on = [label for cause in causes for label in cause.rests_on]
    method = procedure(description.given, rows, description.results, options, f"{description.n_resamples:,}")
    return CheckReport(
        verdict=verdict.text() if exposure is None else f"{exposure.verdict} {verdict.text()}",
        exposure=exposure,
        methods_text=f"{method} {findings(description)}{exposure_methods(exposure)}",
        p_value=float(summary["p_value"].min()),
        global_p_value=None if description.global_test is None else description.global_test.p_value,
        alpha=options.alpha,
        summary=summary,
        results=description.results,
        n_resamples=description.n_resamples,
        notes=(
            *left_out,
            *_notes(description, rows, options),
            *unbounded_coefficient_notes(model),
            *rows.notes,
            *rows.design_notes,
            *dummy_notes(rows.design),
        ),
        margin=options.margin,
        ties=model.spec.ties,
        causes=causes,
        records=writer.records(causes),
        **views_by_term(causes, summary.index),
        _model=model,
        _model_doubts=(*description.model_warnings, *suspicions),
        _rows=rows.detached() if model.training.n_rows <= _COPIED_ROWS else rows,
        _labels=labels,
        _plots={
            "effects": description.effects,
            "form": description.forms,
            "observed": {},
            "first entry": 0.0 if rows.sample.entry is None else max(float(rows.sample.entry.min()), 0.0),
            "patterns": {
                term: one.size.pattern if one.size.covers_all and one.added else CHANGES
                for term, one in description.violations.items()
            },
        },
        _options=options,
        _procedure=method,
        _facts={"model": model_words(description.given), "data": ", ".join(verdict.counts), "phtests": __version__},
        _suspicions=suspicions,
        _advice=(*verdict.advice(), *dict.fromkeys(cause.advice for cause in unfitted), *advice.for_report(rests_on)),
        _the_rest=left_out,
        _misfit_left=tuple(_sentences.misfit_left(description)),
    )


def _is_shared(violation: Violation) -> bool:
    return violation.added is not None and violation.added.candidate.kind == "together"


def _verdict(description: Description, rows: CoxData, options: Options) -> Verdict:
    def counted(count: float, noun: str) -> str:
        return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"

    sample = rows.sample
    n_events = sample.event.sum() if rows.fractional else description.model.training.n_events
    subjects = counted(len(sample.time), "row") if rows.subjects.in_doubt else counted(rows.n_subjects, "subject")
    changing = [
        one
        for one in description.violations.values()
        if not one.negligible and not (one.added and one.added.negligible)
    ]
    # A shared p-value cannot rank its terms. They follow those with evidence of their own, the surest change first.
    changing.sort(
        key=lambda one: (1, -(one.size.spread.lower if one.size.spread else 0)) if _is_shared(one) else (0, 0)
    )
    return Verdict(
        p_values=dict(description.summary["p_value"].items()),
        alpha=options.alpha,
        margin=options.margin,
        n_resamples=description.n_resamples,
        changing=[one.whole_term for one in changing],
        shared=[one.whole_term for one in changing if _is_shared(one)],
        forms=[
            (kind, (subject,) if kind == "rows" else added.whole_terms)
            for added in description.added_terms
            for kind, subject in [added.candidate]
            if kind == "rows" or (kind in ("curve", "interaction") and not added.negligible)
        ],
        global_test=description.global_test,
        data_in_doubt=any(suspicion.invalidates for suspicion in description.suspicions),
        counts=(subjects, counted(n_events, "event")),
        limits={one.term: one.upper if one.admitted else None for one in description.largest_changes},
    )


class _CauseWriter:
    """Writes a `Cause` for each added term, and keeps track of the records behind it."""

    def __init__(
        self, description: Description, labels: pd.Index, words: Sentences, advice: Advice, code: LifelinesCode
    ) -> None:
        self.description, self.labels, self.words, self.advice, self.code = description, labels, words, advice, code
        self.records_of: dict[Cause, list[Record]] = {}
        self.quoted: set[Record] = set()

    def cause(self, added: AddedTerm) -> Cause:
        (kind, subject), size, words = added.candidate, added.size, self.words
        title, survival = words.title(added), words.survival(added)
        names_several = len(added.whole_terms) > 1 and kind in ("time", "together")
        aside = "in the other rows" if kind == "rows" else "averaged over time" if added.time_averaged else None
        sentences = [*words.ratios(size, aside, names_several), *survival]
        rows: tuple[Hashable, ...] = ()
        if added.outlying_rows is not None:
            rows = tuple(self.labels[added.outlying_rows.positions].tolist())
            sentences.insert(0, _sentences.outlying_values(subject, added.outlying_rows, rows))
        rests_on: tuple[Hashable, ...] = ()
        if added.decisive_row is not None:
            rests_on = tuple(self.labels[[added.decisive_row.position]].tolist())
            sentences.append(words.decisive_row(added.decisive_row, rests_on[0]))
        cause = Cause(
            kind=kind,
            terms=added.terms,
            title=title,
            description=" ".join([title, *sentences, *_sentences.rivals(added)]),
            advice=self.advice.for_cause(added, added.negligible),
            negligible=added.negligible,
            p_value=added.p_value,
            **_size_fields(size, added.survival_gap),
            rivals=tuple(map(name_of, added.rivals)),
            rows=rows,
            rests_on=rests_on,
        )
        changing = {term: one for term, one in self.description.violations.items() if one.added is added}
        by_term = dict.fromkeys(added.form_keys, cause) | {
            term: self._for_term(cause, added, term) for term in changing
        }
        cause = replace(cause, _by_term=by_term)

        measured: list[AddedTerm | Violation] = [added, *changing.values()]
        self.records_of[cause] = [record for one in measured for record in one.size.records]
        self.records_of[cause] += [one.survival_gap.record for one in measured if one.survival_gap]
        self.quoted.update(record for series in _sentences.told(size) for record in series.records)
        self.quoted.update([added.survival_gap.record] if added.survival_gap and survival else [])
        return cause

    def _for_term(self, cause: Cause, added: AddedTerm, term: Hashable) -> Cause:
        """A change over time, restated for one of the terms that it covers."""
        violation = self.description.violations[term]
        if added.candidate.subject != term:
            title, part = self.words.change_title(violation.size), f"That is part of {name_of(added.candidate)}."
            description = " ".join([title, *self.words.ratios(violation.size), part, *_sentences.rivals(added)])
            sizes = _size_fields(violation.size, violation.survival_gap)
            cause = replace(cause, terms=(term,), title=title, description=description, **sizes)
        advice = self.advice.for_cause(added, violation.negligible)
        return replace(cause, advice=advice, negligible=violation.negligible, **self._change_fields(term, violation))

    def unfitted_change(self, term: Hashable) -> Cause:
        """The cause for a violation that the repair could not model."""
        violation, title = self.description.violations[term], f"The effect of {term} changes with time."
        cause = Cause(
            kind="time",
            terms=(term,),
            title=title,
            description=f"{title} No richer function of time could be fitted for it.",
            advice=self.advice.for_unfitted(term),
            negligible=False,
            p_value=float(dict(self.description.summary["p_value"].items())[term]),
            ratios=violation.size.table,
            size=None,
            size_interval=None,
            survival_gap=None,
            rivals=(),
        )
        fields: dict[str, Any] = self._change_fields(term, violation) | {"_pattern": CHANGES}
        cause = replace(cause, _by_term={term: replace(cause, **fields)})
        self.records_of[cause] = violation.size.records
        return cause

    def _change_fields(self, term: Hashable, violation: Violation) -> dict[str, Any]:
        code = self.code.for_term(term, violation.size.cuts, unbounded=violation.has_empty_period)
        return {"_pattern": violation.size.pattern, "_periods": violation.size.per_unit, "_code": code}

    def records(self, causes: list[Cause]) -> pd.DataFrame:
        description = self.description
        listed: list[tuple[int | None, Record]] = []
        listed += [(k, record) for k, cause in enumerate(causes) for record in self.records_of[cause]]
        listed += [(None, record) for record in (*description.average_ratios, *description.largest_changes)]
        return records_table(listed, self.quoted, description.model.spec.design.encoder)


def _size_fields(size: EffectSize, gap: SurvivalGap | None) -> dict[str, Any]:
    return {
        "ratios": size.table,
        "size": None if size.spread is None else size.spread.ratio,
        "size_interval": None if size.spread is None else (size.spread.lower, size.spread.upper),
        "survival_gap": gap.size if gap is not None and gap.record.admitted else None,
    }


def _left_out(description: Description, margin: float) -> tuple[str, ...]:
    if not description.negligible:
        return ()
    names = shortlist(map(name_of, description.negligible), MOST_NAMED, "more such")
    return (f"Left out of the repair as negligible, within a factor of {margin:g}: {names}.",)


def _notes(description: Description, rows: CoxData, options: Options) -> list[str]:
    spec = description.model.spec
    notes = [
        "p_value combines three tests of change over time, allows for the other findings, and is adjusted across "
        "terms. p_schoenfeld is the classical test of the model as given. report.summary and report.records have more."
    ]
    if description.added_terms:
        unpenalised = ", refitted without your penalty" * spec.penalised
        notes.append(
            f"The figures are from the repair{unpenalised}. As it was chosen from the data, they are descriptive."
        )
    if any(added.candidate.kind == "together" for added in description.added_terms):
        notes.append(
            "Terms that change together share one p_value, which is no evidence about any one of them alone. The "
            "hazard ratios are from a refit in which each has its own change; repair() keeps the shared one."
        )
    if rows.sandwich:
        notes.append("Variances are robust (sandwich) estimates.")
    if spec.ties == "grouped":
        reason = "Times are heavily tied, so every" if options.ties == "auto" else "Every"
        notes.append(
            f"{reason} test uses the exact likelihood for whole periods. It takes a row censored at a time to have "
            "survived that period."
        )
    if spec.penalised:
        notes.append("The model is penalised. The tests are at the unpenalised maximum; repair() keeps the penalty.")
    if spec.subdistribution:
        notes += cause_notes(spec.cause, subdistribution=True)
    elif spec.cause is not None:
        notes.append(
            f"The hazards are those of cause {spec.cause}. Net survival takes other causes as censoring, so it is "
            "nobody's chance: for chances, join a model for each cause in CompetingRisks."
        )
    if n_pairs := description.n_untested_pairs:
        notes.append(f"{n_pairs:,} pairs of terms have too many columns to be tried as interactions.")
    return notes
