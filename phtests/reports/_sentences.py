"""The sentences of `check` for each kind of cause. They only put admitted records into words."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from .._core.display import p_equals
from .._core.words import factor, joined
from .._thresholds.check import VISIBLE_SPREAD
from ..cox._causes.decisive_row import DecisiveRow
from ..cox._causes.description import AddedTerm, Description, OutlyingRows
from ..cox._causes.ratios import CHANGES, EffectSize, Series
from ..cox._causes.records import Record
from ..cox._causes.scope import Candidate
from ..cox._design.data import Part
from ..cox._design.variables import show

MOST_NAMED = 3  # causes, levels or variables in one sentence
MOST_TERMS = 6  # in a title or the verdict
_MOST_ROWS = 8  # index labels in one sentence
_MOST_VALUES = 4  # outlying values in one sentence

_NAMES = {
    "rows": "outlying values of {}",
    "curve": "a curve in {}",
    "interaction": "an interaction of {}",
    "time": "a change over time in {}",
    "together": "a change over time in the effects together",
}
_SHARED_VERBS = {"fades": "fade", "grows": "grow", "reverses": "reverse"}


def shortlist(words: Iterable[Any], most: int, others: str, word: str = "and") -> str:
    """The first `most` of the distinct words, and a count of the `others`."""
    distinct = list(dict.fromkeys(map(str, words)))
    more = [f"{len(distinct) - most:,} {others}"] if len(distinct) > most + 1 else distinct[most:]
    return joined(distinct[:most] + more, word)


def p_words(p_value: float, n_resamples: int | None = None) -> str:
    """A p-value as a paper gives it. One at the resolution of the simulation is only a bound."""
    if p_value < 0.001:
        return "p < 0.001"
    return exact if "≤" in (exact := p_equals(p_value, n_resamples)) else f"p = {p_value:#.2g}"


def name_of(candidate: Candidate) -> str:
    """As in "a curve in age"."""
    kind, subject = candidate
    if isinstance(subject, Part):
        subject = f"the {_part_name(subject)}"
    return _NAMES[kind].format(joined(subject) if kind == "interaction" else subject)


def _part_name(part: Part) -> str:
    return f"{'curve' if len(part.terms) == 1 else 'interaction'} of {joined(part.terms)}"


def _verb(series: Series) -> str:
    """An effect that starts just across 1 does not grow from the start, so its ratio is said to rise or fall."""
    first, last = series.records[0].estimate, series.records[-1].estimate
    if series.pattern == "grows" and (first - 1) * (last - 1) < 0:
        return "rises" if last > 1 else "falls"
    return series.pattern


def told(size: EffectSize) -> list[Series]:
    """The series that the sentences quote; none if they would only repeat the ratios of the model as given."""
    series = size.quoted[:MOST_NAMED]
    differs = any(factor(record.estimate) != factor(record.as_given) for one in series for record in one.records)
    return series if differs and (size.spread is None or size.spread.ratio > VISIBLE_SPREAD) else []


class Sentences:
    """Words for the records of one description. `time_unit` is a word such as "days"."""

    def __init__(self, description: Description, time_unit: str | None, unconverged: bool = False) -> None:
        self.description, self.model, self.time_unit = description, description.given, time_unit
        self.unconverged = unconverged

    # Titles.

    def title(self, added: AddedTerm) -> str:
        (kind, subject), size = added.candidate, added.size
        if added.outlying_rows is not None:
            count = len(added.outlying_rows.positions)
            return f"{'One row has' if count == 1 else f'{count:,} rows have'} {subject} far from the rest."
        if kind == "curve":
            had_curve = subject in self.model.spec.extension.curves
            return f"{subject} needs a more flexible curve." if had_curve else f"{subject} is not linear."
        if kind == "interaction":
            relation = "differs by stratum of" if self.model.stratifies(size.modifier) else "depends on"
            return f"The effect of {size.records[0].variable} {relation} {size.modifier}."
        if kind == "together":
            terms = shortlist(added.whole_terms, MOST_TERMS, "more terms")
            return f"The effects of {terms} {_SHARED_VERBS.get(size.pattern, 'change')} together."
        if isinstance(subject, Part):
            return f"The {_part_name(subject)} changes with time."
        return self.change_title(size)

    def change_title(self, size: EffectSize) -> str:
        if size.irregular:
            return f"The effect of {size.term} changes irregularly with time."
        verbs = {_verb(series) for series in size.quoted}
        if size.pattern == CHANGES or not size.covers_all or len(verbs) > 1:
            return f"The effect of {size.term} changes with time."
        verb = verbs.pop()
        return f"The {'effect' if verb in _SHARED_VERBS else 'hazard ratio'} of {size.term} {verb}."

    # Hazard ratios.

    def ratios(self, size: EffectSize, aside: str | None = None, named: bool = False) -> list[str]:
        """`aside` qualifies the ratios. `named` repeats the variable's name, for a title that names more than one."""
        if size.irregular:
            return ["No ratio or trend describes it, so the repair gives each level its own baseline hazard."]
        if not size.quoted:
            reason = next((record.withheld for record in size.records if record.withheld), None)
            reason = reason or "the data support only one comparison"
            return [f"Its size is not estimable: {reason.replace('in the period', 'in some period')}."]
        if not told(size):
            return ["The repair shrinks it so far that the hazard ratio hardly moves."]
        sentences: list[str] = []
        for series in told(size):
            first = series.records[0]
            conditions = {name: value for name, value in first.given.items() if name != size.modifier}
            asides = [f"at {_setting(conditions)}"] if conditions else []
            asides += [aside] if aside else []
            name = f"{first.variable} " if named or first.variable != size.term else ""
            value, reference = show(first.value), show(first.reference)
            if size.cuts and not named and not size.covers_all:  # so the title has no word for the pattern
                between = "".join(f" {words}" for words in asides)
                opening = f"The hazard ratio of {name}{value} against {reference}{between} {_verb(series)}"
            else:
                opening = ", ".join(
                    [f"Hazard ratio of {name.strip()}" if name else "Hazard ratio", f"{value} vs {reference}", *asides]
                )
            figures = [
                self._figure(record, size, labelled=not sentences and record is first) for record in series.records
            ]
            sentences.append(f"{opening}: {joined(figures)}; {self._as_given(first, size)}.")
        if n_more := len(size.quoted) - len(sentences):
            sentences.append(f"{n_more} more {'comparison changes' if n_more == 1 else 'comparisons change'} too.")
        return sentences

    def _figure(self, record: Record, size: EffectSize, labelled: bool) -> str:
        """As in "4.10 (95% CI 2.80 to 6.00) up to 365 days"."""
        assert record.admitted
        words = f"{factor(record.estimate)} ({'95% CI ' * labelled}{factor(record.lower)} to {factor(record.upper)})"
        if size.modifier is not None:
            return f"{words} at {_setting({size.modifier: record.given[size.modifier]})}"
        if not size.cuts:
            return words
        if record.end == size.cuts[0]:
            return f"{words} up to {self.time(record.end)}"
        if np.isinf(record.end):
            return f"{words} after {self.time(record.start)}"
        return f"{words} from {self.time(record.start, record.end)}"

    def _as_given(self, record: Record, size: EffectSize) -> str:
        refitted = ", refitted to convergence," * self.unconverged
        words = f"your {'penalised ' * self.model.spec.penalised}model{refitted} has {factor(record.as_given)}"
        if self.model.time_basis_key(size.term) is not None:
            return f"{words} on average"
        return f"{words} throughout" if size.cuts or size.modifier is not None else words

    def time(self, *times: float) -> str:
        """One time or a range, as in "365 days" and "week 10 to 20"."""
        numbers = " to ".join(f"{float(f'{time:.{4 if time < 1000 else 6}g}'):,.12g}" for time in times)
        if self.time_unit is None:
            return f"{self.model.training.time_scale} {numbers}"
        return f"{numbers} {self.time_unit.removesuffix('s') if numbers == '1' else self.time_unit}"

    # The other facts about a cause.

    def survival(self, added: AddedTerm) -> list[str]:
        if not (told(added.size) or added.size.irregular):
            return []
        if added.survival_gap is None or not (record := added.survival_gap.record).admitted:
            return []
        curve = "survival" if self.model.spec.cause is None else "net survival"
        curve = "incidence" if self.model.spec.subdistribution else curve
        points = round(100 * abs(record.estimate))
        amount = {0: "less than 1 point", 1: "up to 1 point"}.get(points, f"up to {points} points")
        condition = f", among those event-free at {self.time(record.start)}," if record.start else ""
        return [f"Allowing for it moves {curve} at {self.time(record.end)}{condition} by {amount}."]

    def decisive_row(self, row: DecisiveRow, label: Hashable) -> str:
        values = [f"{name} {show(value)}" for name, value in row.values.items()][:MOST_NAMED]
        facts = ", ".join([*values, f"{'event' if row.event else 'censored'} at {self.time(row.time)}"])
        return f"This finding rests on one row, {label!r} ({facts}): without it, p = {row.p_value:.2g}."


def _setting(values: dict[Hashable, Any]) -> str:
    return joined(f"{name} {show(value)}" for name, value in values.items())


def outlying_values(variable: Hashable, rows: OutlyingRows, labels: tuple[Hashable, ...]) -> str:
    values, (low, high) = [show(value) for value in rows.values], rows.ordinary_range
    listed = joined(values, "or") if len(values) <= _MOST_VALUES else f"{values[0]} to {values[-1]}"
    where = f"{'row' if len(labels) == 1 else 'rows'} {shortlist(map(repr, labels), _MOST_ROWS, 'more')}"
    return f"{variable} is {listed} in {where}, and {show(low)} to {show(high)} elsewhere."


def rivals(added: AddedTerm) -> list[str]:
    """Only those that would change the advice are told."""
    names = [name_of(rival) for rival, changes_advice in added.rivals.items() if changes_advice]
    return [f"The data cannot tell this from {shortlist(names, 1, 'other causes', 'or')}."] if names else []


def misfit_left(description: Description) -> list[str]:
    names = [
        f"{_NAMES[kind].format(joined(terms))} ({p_words(p_value, description.n_resamples)})"
        for kind, terms, p_value in description.misfits
    ]
    return [f"The repair still misses {shortlist(names, MOST_NAMED, 'more such')}."] if names else []
