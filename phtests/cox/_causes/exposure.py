"""The one term that a study is about: its own test, and its effect with the other terms' misfit allowed for.

Its models have the repair's form, but no smoothing and no penalty, since a shrunken confounder is only partly adjusted
for. The exposure's effect is constant in one model and steps by period in another, and never follows another term's.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ..._core.confidence import Estimate, rubin
from ..._core.errors import InputError, NotEstimableError, listing, recorded_warnings, suggestion
from ..._thresholds.check import QUOTED_EVENTS, SHOWN_PERIODS
from .._design.data import CoxData, Design, Part, Penalty
from .._design.extension import SCORE, Extension
from .._design.strata import strata_names
from .._design.time_functions import Periods
from .._likelihood.maximum import refit
from .._model.comparisons import ALL_FOLLOW_UP, Period, log_hazard_ratio, support
from .._model.contrast import ContrastTimes
from .._model.fitted import Fitted
from .._model.fitting import fit_extension
from .._model.imputations import complete_df
from .._model.ratio_table import comparisons_of, thirds_of_events
from .._model.standardised import Sampling, standardise
from .._model.time_grid import Population
from .._model.training_rows import likelihood_of
from .._scores.curve_trials import whole_terms
from .records import Record, Rules
from .row_groups import conditioning_time
from .scope import Step
from .selection import Selection

AS_GIVEN, REPAIRED, BY_PERIOD = "hazard ratio as given", "hazard ratio repaired", "hazard ratio by period"


def read_exposure(rows: CoxData, exposure: Any) -> Hashable:
    """The term that `exposure` names. It must be one variable's only term, so that one test covers its effect."""
    design, given = rows.design, rows.options.extension or Extension()
    encoder, reads = design.encoder, {term: design.encoder.variables_in([term]) for term in whole_terms(design)}
    start = f"exposure={exposure!r}"
    if not isinstance(exposure, Hashable):
        raise InputError(f"exposure must be the name of one variable; got {exposure!r}.")
    if exposure in encoder.strata or exposure in strata_names(rows.source, len(rows.strata)):
        raise InputError(f"{start} is a stratum, which has no hazard ratio. Make it a covariate, or use compare.")
    if (whole := encoder.whole(exposure)) != exposure:
        raise InputError(f"{start} is one dummy of {whole!r}. Pass exposure={whole!r}, or dummies=False.")
    names = reads.get(exposure, (exposure,))
    if not (terms := [term for term, variables in reads.items() if set(names) & set(variables)]):
        known = dict.fromkeys(name for variables in reads.values() for name in variables)
        raise InputError(f"{start} is not one of the model's covariates. {suggestion(exposure, known)}")
    products = [(product, *map(encoder.whole, factors)) for product, factors in encoder.products.items()]
    if any(len(link) > 1 and names[0] in link for link in [*given.links(design), *products]):
        raise InputError(
            f"{start} is in an interaction, so it has no one effect to test. Check the model without the interaction, "
            "or leave exposure out and use report.repair().hazard_ratios()."
        )
    if len(terms) > 1:
        raise InputError(
            f"{start} is in several terms, {listing(terms)}, so no one test covers it. Give it one term, such as a "
            "spline, or leave exposure out."
        )
    if any(names[0] in encoder.variables_in(given.terms_in(key, design)) for key in given.timings):
        raise InputError(f"{start} already changes with time in this model. Use the model's hazard_ratios().")
    return terms[0]


def with_constant_effect(extension: Extension, design: Design, term: Hashable) -> Extension:
    """Unsmoothed, and with the term's effect constant. Terms that shared a change with it each get their own."""

    def variables(terms: Any) -> set[Hashable]:
        return set(design.encoder.variables_in(terms))

    behind = {key: extension.terms_in(key, design) for key in extension.timings}
    shared = [key for key, terms in behind.items() if key == SCORE or variables([term]) <= variables(terms)]
    timings = {key: timing for key, timing in extension.timings.items() if key not in shared}
    settled = [variables([term]), *(variables(behind[key]) for key in timings)]
    for key in shared:
        for other in behind[key]:
            if other in design.named and not any(variables([other]) <= names for names in settled):
                timings[other] = extension.timings[key]
    return replace(extension, timings=timings, score=None, smoothed=False)


def own_p_value(selection: Selection, term: Hashable) -> float:
    """The three tests of this term alone, combined, with the other terms' causes in the model.

    Any curve or interaction of the term can change too, so each is tested, with Bonferroni's adjustment.
    """
    final, scope = selection.final, selection.models.scope
    if term in selection.models.varying_terms(final.settings) or final.extension.score is not scope.given.score:
        extension = with_constant_effect(final.extension, scope.base.design, term)
        try:
            is_given = extension.same_columns(scope.given) and extension.timings == scope.given.timings
            final = scope.initial if is_given else Step(scope, final.settings, refit(final.fit, extension))
        except NotEstimableError as error:
            raise NotEstimableError(
                f"exposure={term!r} cannot be tested alone: the events are too few to give each other term its own "
                "change over time. Leave exposure out."
            ) from error
    own = [term, *(part for part in final.extension.parts if term in part.terms)]
    p_values = [p_value for key, p_value in final.tests.table["p_unadjusted"].items() if key in own]
    return float(min(len(p_values) * min(p_values), 1.0))


@dataclass
class ExposureEffects:
    """The records of one term's effect, pooled by Rubin's rules if `rows` has several imputed data sets."""

    rows: Sequence[CoxData]
    term: Hashable
    repair: Extension
    ties: str
    changes: bool  # whether the effect is estimated by period
    invalid: str | None  # why faulty data would make it meaningless

    def _fit(self, extension: Extension) -> list[Fitted]:
        models = []
        for rows in self.rows:
            if rows.options.penalised:  # a zero penalty tolerates collinear columns
                zero = np.zeros(len(rows.design.columns))
                rows = rows.with_options(penalty=Penalty(zero, zero), penalizer=0.0)
            with recorded_warnings(mute=True):
                model = fit_extension(rows.plain(), extension, self.ties).model
            models.append(replace(model, spec=replace(model.spec, penalised=False)))
        return models

    @cached_property
    def given(self) -> list[Fitted]:
        return self._fit(replace(self.rows[0].options.extension or Extension(), smoothed=False))

    @cached_property
    def name(self) -> Hashable:
        return self.rows[0].design.encoder.variables_in([self.term])[0]

    @cached_property
    def extension(self) -> Extension:
        return with_constant_effect(self.repair, self.rows[0].design, self.term)

    @cached_property
    def is_repaired(self) -> bool:
        """Whether anything but the exposure's own change over time was added to the model."""
        given = self.rows[0].options.extension or Extension()
        return self.extension.options(False) != given.options(False)

    @cached_property
    def _keys(self) -> list[Hashable]:
        """The keys of `Extension.timings` that cover all of the exposure's columns, its curve and products included."""
        main = str(Part((self.term,))) if self.term in self.extension.curves else self.term
        return [main, *(f"{a}:{b}" for a, b in self.extension.products if self.term in (a, b))]

    def records(self) -> list[Record]:
        """Where a model cannot be fitted, one withheld record stands for all that would have come from it."""
        records: list[Record] = []
        try:
            for record in self._records():
                records.append(record)
        except NotEstimableError:
            reason = "the events are too few for a model without shrinkage"
            records.append(Record(measure=BY_PERIOD if records else REPAIRED, term=self.term, withheld=reason))
        return records

    def _records(self) -> Iterator[Record]:
        models = self._fit(self.extension) if self.is_repaired else self.given
        first = models[0]
        levels = first.training.term_values.get(self.term)  # as of a threshold, which has two
        chosen = {self.name: levels.values} if levels is not None and levels.discrete else {}
        compared = [(one.values, one.given) for one in comparisons_of(first, self.name, chosen)]
        pairs = list(dict.fromkeys(tuple(values) for values, _ in compared))
        repaired = [self._ratio(REPAIRED, models, *one) for one in compared]
        yield from (self._ratio(AS_GIVEN, self.given, list(pair), {}) for pair in pairs)
        yield from repaired
        if self.changes and (cuts := self._cuts(first)):
            timings = self.extension.timings | dict.fromkeys(self._keys, Periods(cuts))
            models = self._fit(replace(self.extension, timings=timings))
            periods = list(pairwise([-np.inf, *cuts, np.inf]))
            yield from (self._ratio(BY_PERIOD, models, *one, period) for one in compared for period in periods)
        horizon = self._horizon(models[0], [value for pair in pairs for value in pair])
        for pair in pairs:
            reasons = (one.withheld for one in repaired if (one.reference, one.value) == pair)
            yield from self._differences(models, list(pair), horizon, next(filter(None, reasons), None))

    def _cuts(self, model: Fitted) -> list[float]:
        """The repair's own steps, if they are few; otherwise round times near thirds of the events."""
        own = self.repair.timings.get(self.term, self.repair.timings.get(self._keys[0]))
        return list(own.cuts) if isinstance(own, Periods) and len(own.cuts) < SHOWN_PERIODS else thirds_of_events(model)

    def _admitted(self, models: list[Fitted], record: Record) -> Record:
        for model, rows in zip(models, self.rows, strict=True):
            record = Rules(model, rows, {self.term: self.invalid} if self.invalid else {}).admit(record)
        return record

    def _record(self, measure: str, values: list[Any], **fields: Any) -> Record:
        return Record(
            measure=measure, term=self.term, variable=self.name, reference=values[0], value=values[1], **fields
        )

    def _ratio(
        self, measure: str, models: list[Fitted], values: list[Any], given: Any, period: Period = ALL_FOLLOW_UP
    ) -> Record:
        each = [log_hazard_ratio([model], self.name, values, given, [period]) for model in models]
        log_ratio = rubin(each, complete_df(models[0]))
        estimate, lower, upper = np.exp([log_ratio.value, *log_ratio.limits()])[:, 0].tolist()
        numbers = {"estimate": estimate, "lower": lower, "upper": upper, "start": max(period[0], 0.0), "end": period[1]}
        return self._admitted(models, self._record(measure, values, given=given, **numbers))

    def _horizon(self, model: Fitted, values: list[Any]) -> tuple[float, float]:
        """From the time that survival is conditional on, to a round one with most events and every side followed."""
        start, times = conditioning_time(self.rows[0]), model.training.percentiles
        late = np.quantile(times[times > start] if times[-1] > start else times, QUOTED_EVENTS, method="lower")
        ends = model.training.stratum_ends  # a stratum's hazard is unknown after its own follow-up
        if (
            span := min(late, np.inf if ends is None else ends.min(), support(model, self.name, values).last) - start
        ) <= 0:
            return start, start
        unit = 10.0 ** (np.floor(np.log10(span)) - 1)
        return start, float(f"{start + np.floor(span / unit + 1e-9) * unit:.12g}")

    def _differences(
        self, models: list[Fitted], values: list[Any], horizon: tuple[float, float], reason: str | None
    ) -> list[Record]:
        """In standardised survival at the horizon, and in the area under it."""
        (start, end), spec = horizon, models[0].spec
        if spec.cause is not None and not spec.subdistribution:
            reason = "other causes compete, so use CompetingRisks.contrast"
        elif end <= start:
            reason = reason or "the groups are not followed over a common period"
        names = ("incidence", "time lost") if spec.subdistribution else ("survival", "rmst")
        blank = [self._record(f"{name} difference", values, start=start, end=end, withheld=reason) for name in names]
        if not (records := [self._admitted(models, record) for record in blank])[0].admitted:
            return records
        each = [
            _standardised(model, rows, self.name, values, horizon)
            for model, rows in zip(models, self.rows, strict=True)
        ]
        difference = rubin(each, complete_df(models[0])).differences()
        numbers = np.column_stack([difference.value, *difference.limits()]).tolist()
        return [
            self._admitted(models, replace(record, estimate=estimate, lower=lower, upper=upper))
            for record, (estimate, lower, upper) in zip(blank, numbers, strict=True)
        ]


def _standardised(model: Fitted, rows: CoxData, name: Hashable, values: list[Any], horizon: Period) -> Estimate:
    """As `contrast` has them for the training rows: the curve at the horizon, and its area, by (target, value)."""
    (start, end), size, design = horizon, len(rows.sample.time), rows.design
    stratum = np.zeros(size, np.intp) if rows.sample.stratum is None else rows.sample.stratum
    offset, populations = np.zeros(size) if rows.offset is None else rows.offset, []
    for value in values:
        setting = {key: one.repeat(size) for key, one in design.encoder.variables_at(name, [value], "values").items()}
        variables = design.variables | design.encoder.with_dependents(setting, design.variables)
        populations.append([Population(model.columns(variables), stratum, offset)])
    unit = np.arange(size) if rows.cluster is None and rows.fractional else rows.cluster
    sampling = Sampling(np.ones(size) if rows.subject_weights is None else rows.subject_weights, unit)
    when = ContrastTimes(np.empty(0), np.array([end - start]), end - start, False, start or None)
    estimate = standardise([model], [likelihood_of(model, rows.plain())], populations, sampling, None, *when.targets)
    if model.spec.subdistribution:  # what is standardised is one minus the incidence
        return replace(estimate, value=np.array([[1.0], [end]]) - estimate.value)
    return estimate
