"""The sentences of `check` for each kind of cause. They only put into words the records that `describe` made."""

import math
from collections.abc import Hashable
from functools import singledispatch
from typing import Any

import numpy as np
import pandas as pd

from .._core.words import factor, joined
from .._thresholds.check import VISIBLE_SURVIVAL_GAP
from ..cox._causes.decisive_row import DecisiveRow
from ..cox._causes.description import AddedTerm
from ..cox._causes.kinds.curve import CurveSize
from ..cox._causes.kinds.interaction import InteractionSize
from ..cox._causes.kinds.rows import OutlierSize
from ..cox._causes.kinds.time import ChangeSize
from ..cox._causes.kinds.together import SharedChangeSize
from ..cox._causes.scope import Candidate
from ..cox._causes.sizes import EffectSize
from ..cox._design.data import Part
from ..cox._design.variables import show
from ..cox._model.fitted import Fitted

RIVALS = "The data cannot tell "  # starts the last sentence of a description
MOST_NAMED = 3  # causes or variables in one sentence
_MOST_VALUES = 4  # outlying values in one sentence

_NAMES = {
    "rows": "outlying values of {}",
    "curve": "a curve in {}",
    "interaction": "an interaction of {}",
    "time": "a change over time in {}",
    "together": "a change over time in the effects together",
}
_CHANGE_TITLES = {
    "fades": "The effect of {} fades.",
    "grows": "The effect of {} grows.",
    "reverses": "The effect of {} reverses.",
    "rises then falls": "The hazard ratio of {} rises then falls.",
    "falls then rises": "The hazard ratio of {} falls then rises.",
    "changes": "The effect of {} changes with time.",
}
_SHARED_VERBS = {"fades": "fade", "grows": "grow", "reverses": "reverse"}
_SHARED_REASONS = (
    "The usual reasons are an unmeasured risk factor, which leaves the hardier at risk; covariates that were measured "
    "once and grow stale; or covariates that speed up time and do not multiply the hazard. The data cannot choose "
    "among them."
)


def shortlist(words: list[str], most: int, others: str, word: str = "and") -> str:
    """The first `most` of the words, and a count of the `others`."""
    more = [f"{len(words) - most:,} {others}"] if len(words) > most + 1 else words[most:]
    return joined(words[:most] + more, word)


def name_of(candidate: Candidate) -> str:
    """As in "a curve in age"."""
    kind, subject = candidate
    if isinstance(subject, Part):
        subject = f"the {part_name(subject)}"
    return _NAMES[kind].format(joined(subject) if kind == "interaction" else subject)


def part_name(part: Part) -> str:
    return f"{'curve' if len(part.terms) == 1 else 'interaction'} of {joined(part.terms)}"


@singledispatch
def size_sentences(size: EffectSize, time_name: str) -> list[str]:
    """A title that says what is wrong, and then sentences that say by how much."""
    raise NotImplementedError


@size_sentences.register
def _curve(size: CurveSize, time_name: str) -> list[str]:
    averaged = "averaged over time, " if size.time_averaged else ""
    return [
        f"{size.term} needs a {'finer ' if size.had_curve else ''}curve.",
        f"{_as_given(size)}; {averaged}the data say {_ratio(size.estimates.iloc[0])}.",
    ]


@size_sentences.register
def _interaction(size: InteractionSize, time_name: str) -> list[str]:
    modifier, averaged = size.modifier, "averaged over time, " if size.time_averaged else ""
    relation = "differs by stratum of" if size.modifier_is_stratum else "depends on"
    sentences = [f"The effect of {size.variable} {relation} {modifier}."]
    extremes = _extremes(size.estimates).iterrows()
    if ratios := [f"{_ratio(row)} at {modifier} {show(size.modifier_values[k])}" for k, row in extremes]:
        sentences.append(f"{_as_given(size)} at any {modifier}; {averaged}the data say {', but '.join(ratios)}.")
    return sentences


@size_sentences.register
def _outliers(size: OutlierSize, time_name: str) -> list[str]:
    count, values, (low, high) = len(size.positions), [show(value) for value in size.values], size.ordinary_range
    listed = joined(values, "or") if len(values) <= _MOST_VALUES else f"{values[0]} to {values[-1]}"
    return [
        f"{'One row has' if count == 1 else f'{count:,} rows have'} {size.variable} far from the rest.",
        f"{size.variable} is {listed} there, and {show(low)} to {show(high)} elsewhere.",
        f"{_as_given(size)}; the other rows say {_ratio(size.estimates.iloc[0])}.",
    ]


@size_sentences.register
def _change(size: ChangeSize, time_name: str) -> list[str]:
    title, by_period = _CHANGE_TITLES[size.pattern].format(size.term), size.estimates["hazard_ratio"].to_numpy()
    if size.pattern == "grows" and (by_period[0] - 1) * (by_period[-1] - 1) < 0:  # it starts just across 1
        title = f"The hazard ratio of {size.term} {'rises' if by_period[-1] > 1 else 'falls'} with time."
    ratios = [f"{_ratio(row)} {_during(row['period'], time_name)}" for _, row in _periods_to_quote(size).iterrows()]
    if not ratios:
        return [title]
    given = f"{_as_given(size)} {'on average' if size.given_varies else 'throughout'}"
    return [title, f"{given}; the data say {(', but ' if len(ratios) < 3 else ', then ').join(ratios)}."]


@size_sentences.register
def _shared_change(size: SharedChangeSize, time_name: str) -> list[str]:
    exception = f", except that of {joined(size.constant_terms)}" if size.constant_terms else ""
    title = f"The effects {_SHARED_VERBS.get(size.pattern, 'change')} together{exception}."
    return [title, *_change(size, time_name)[1:], _SHARED_REASONS]


def _as_given(size: EffectSize) -> str:
    """For a comparison such as "age: 62 against 45, at sex 1"."""
    words = size.comparison.replace(": ", " ", 1) + ("," if ", at " in size.comparison else "")
    return f"The model says that {words} multiplies the hazard by {factor(size.given_ratio)}"


def _ratio(row: Any) -> str:
    """A hazard ratio with its interval, as in "4.1 (2.8 to 6.0)"."""
    if not np.isfinite(row["upper"]):
        return "a ratio that they do not bound"
    return f"{factor(row['hazard_ratio'])} ({factor(row['lower'])} to {factor(row['upper'])})"


def _extremes(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with the smallest and the largest hazard ratio, in their order."""
    ratios = rows["hazard_ratio"].dropna()
    return rows.iloc[:0] if ratios.empty else rows.loc[sorted({ratios.idxmin(), ratios.idxmax()})]


def _periods_to_quote(size: ChangeSize) -> pd.DataFrame:
    """The periods that show the pattern."""
    periods, ratios = size.estimates, size.estimates["hazard_ratio"]
    if size.pattern == "reverses" or periods.empty:
        return _extremes(periods)
    turn = {"rises then falls": [ratios.idxmax()], "falls then rises": [ratios.idxmin()]}.get(size.pattern, [])
    return periods.loc[sorted({periods.index[0], *turn, periods.index[-1]})]


def _during(label: str, time_name: str) -> str:
    """A period's label, as part of a sentence."""
    for start in ("up to ", "after "):
        if label.startswith(start):
            return f"{start}{time_name} {label.removeprefix(start)}"
    return f"from {time_name} {label}"


def survival_sentence(added: AddedTerm, model: Fitted) -> str:
    gap = added.survival_gap
    curve = "survival" if model.spec.cause is None else "net survival (other causes taken as censoring)"
    if model.spec.subdistribution:
        curve, gap = "incidence", gap._replace(survival=1 - gap.survival, other=1 - gap.other)
    if abs(gap.survival - gap.other) < VISIBLE_SURVIVAL_GAP:
        points = "a percentage point" if gap.size <= 0.01 else f"{math.ceil(100 * gap.size)} percentage points"
        return f"By itself it moves no group's {curve} by more than {points}."
    other = f"where the model says {gap.other:.0%}"
    if not added.gap_is_against_given:
        kind = added.candidate.kind
        other = f"against {gap.other:.0%} without this {kind if kind in ('curve', 'interaction') else 'change'}"
    when = f"{model.training.time_name} {show(gap.time)}"
    return f"For rows with {gap.group}, {curve} to {when} is {gap.survival:.0%}, {other}."


def decisive_row_sentence(row: DecisiveRow, label: Hashable) -> str:
    values = [f"{name} {show(value)}" for name, value in row.values.items()][:MOST_NAMED]
    facts = ", ".join([*values, f"{'event' if row.event else 'censored'} at {show(row.time)}"])
    return (
        f"This finding rests on one row, {label!r} ({facts}): without it, p would be {row.p_value:.2g}, which is not "
        "enough."
    )


def rivals_sentences(added: AddedTerm) -> list[str]:
    if not added.rivals:
        return []
    rivals = shortlist([name_of(rival) for rival in added.rivals], MOST_NAMED, "other causes", "or")
    return [f"{RIVALS}{name_of(added.candidate)} from {rivals}."]


def advice_for(added_terms: list[AddedTerm], model: Fitted) -> str:
    """What to do about some added terms of one kind."""
    subjects = [added.candidate.subject for added in added_terms]
    terms = list(dict.fromkeys(term for added in added_terms for term in added.whole_terms))
    match kind := added_terms[0].candidate.kind:
        case "rows":
            return (
                f"Check those values of {joined(subjects)} at their source: they may be a code for 'unknown', or in "
                "another unit. No row was dropped; the repair gives those rows a coefficient of their own."
            )
        case "curve":
            return f"Give {joined(subjects)} a curve. report.plot(kind='form') may suggest a simple formula for it."
        case "interaction":
            products = joined(f"{a}:{b}" for a, b in subjects)
            words = f"Add {products}, and report each effect at stated values of the other, with given=."
            if any(term in model.spec.design.encoder.strata for term in terms):
                words += " Stratifying gives each stratum its own baseline, but not its own effects."
            return words
        case "time":
            ratios = f"{'ratio' if len(terms) == 1 else 'ratios'} of {joined(terms)}"
            return f"Report the hazard {ratios} over time, not as one number: see model.hazard_ratio."
        case "together":
            measures = "survival or restricted means, with model.contrast"
            if model.spec.cause is not None:
                owner = "model" if model.spec.subdistribution else "CompetingRisks"
                measures = f"incidence or time lost, with {owner}.contrast"
            return (
                f"Compare {measures}, rather than hazard ratios. Stratifying on one term will not help; a missing "
                "risk factor or an accelerated failure time model may."
            )
    raise NotImplementedError(kind)
