"""The opening of a report about one exposure: its test, its effect, and whether the conclusion survives the repair."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._core.display import Block
from .._core.words import factor, joined
from .._thresholds.check import NEAR_MISS
from ..cox._causes.exposure import AS_GIVEN, BY_PERIOD, REPAIRED, ExposureEffects
from ..cox._causes.records import Record
from ..cox._design.variables import show
from ._findings import _Plain
from ._options import Options
from ._records_table import records_table
from ._sentences import p_words


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Exposure(_Plain):
    """The term that a study is about.

    Attributes
    ----------
    term : label
        The model's term for the exposure.
    p_value : float
        Its own test of proportional hazards, with the other terms' misfit allowed for. It is not adjusted for having
        tested them.
    verdict : str
        What that test shows, and whether the conclusion of the model as given survives the repair.
    summary : pandas.DataFrame
        ``measure``, ``comparison``, ``period``, ``estimate``, ``lower`` and ``upper``, with 95% limits.
    records : pandas.DataFrame
        The same figures in the columns of `CheckReport.records`, with those that are withheld.
    notes : tuple of str
        How the figures were estimated, and why any is left out.
    """

    term: Hashable
    p_value: float
    verdict: str
    summary: pd.DataFrame
    records: pd.DataFrame
    notes: tuple[str, ...]
    _invalid: str | None = None
    _negligible: bool = False  # whether its change over time is shown to be within the margin

    def __repr__(self) -> str:
        return f"<Exposure: {self.verdict}>"

    def _blocks(self) -> list[Block]:
        table = self.summary[["comparison", "period"]].set_axis(pd.Index(self.summary["measure"]))
        figures = self.summary[["measure", "estimate", "lower", "upper"]].itertuples(index=False)
        table["estimate (95% CI)"] = [_interval(*row) for row in figures]
        tables: list[Block] = [("table", table)] if len(table) else []
        return [("text", self.verdict), *tables, *(("note", note) for note in self.notes)]


def write_exposure(
    effects: ExposureEffects, p_value: float, negligible: bool, options: Options, n_resamples: int | None
) -> Exposure:
    records = effects.records()
    admitted = [record for record in records if record.admitted]
    rows = [
        (one.measure, _comparison(one), _period(one, options.time_unit), one.estimate, one.lower, one.upper)
        for one in admitted
    ]
    test = _test(effects.name, p_value, negligible, options, n_resamples)
    return Exposure(
        term=effects.term,
        p_value=p_value,
        verdict=f"{test} {_conclusion(effects, records, negligible, options.margin)}",
        summary=pd.DataFrame(rows, columns=["measure", "comparison", "period", "estimate", "lower", "upper"]),
        records=records_table([(None, one) for one in records], admitted, effects.rows[0].design.encoder),
        notes=_notes(effects, records),
        _invalid=effects.invalid,
        _negligible=negligible,
    )


def _comparison(record: Record) -> str:
    setting = "".join(f", at {name} {show(value)}" for name, value in record.given.items())
    return f"{show(record.value)} vs {show(record.reference)}{setting}"


def _period(record: Record, time_unit: str | None) -> str:
    start, end = (f"{time:,.6g}" for time in (record.start, record.end))
    unit = f" {time_unit}" if time_unit else ""
    if np.isinf(record.end):
        return f"after {start}{unit}" if record.start else "all follow-up"
    if record.measure in ("survival difference", "incidence difference"):
        return f"at {end}{unit}" + f", if event-free at {start}" * bool(record.start)
    if not record.start:
        return f"up to {end}{unit}"
    return f"{start} to {end}{unit}" + f", if event-free at {start}" * (record.measure != BY_PERIOD)


def _interval(measure: str, *numbers: float) -> str:
    if measure.startswith("hazard ratio"):
        return "{} ({} to {})".format(*map(factor, numbers))
    decimals = int(np.clip(1 - np.floor(np.log10(numbers[2] - numbers[1] or 1.0)), 0, 8))
    return "{:,.{n}f} ({:,.{n}f} to {:,.{n}f})".format(*numbers, n=decimals)


def _test(name: Hashable, p_value: float, negligible: bool, options: Options, n_resamples: int | None) -> str:
    evidence = f"its own test, not adjusted for testing other terms, {p_words(p_value, n_resamples)}"
    if p_value <= options.alpha:
        size = f", though by less than a factor of {options.margin:g}" * negligible
        return f"The hazard ratio of the exposure, {name}, changes with time{size} ({evidence})."
    strength = "weak" if p_value <= NEAR_MISS * options.alpha else "no"
    return (
        f"There is {strength} evidence that the hazard ratio of the exposure, {name}, changes with time ({evidence})."
    )


def _side(record: Record) -> str:
    return "is above 1" if record.lower > 1 else "is below 1" if record.upper < 1 else "includes 1"


def _conclusion(effects: ExposureEffects, records: list[Record], negligible: bool, margin: float) -> str:
    """A conclusion is the side of 1 on which an interval lies. It also fails if one ratio cannot stand for all."""
    given = {(one.reference, one.value): one for one in records if one.measure == AS_GIVEN and one.admitted}
    repaired = [one for one in records if one.measure == REPAIRED and one.admitted]
    pairs = [(given[key], one) for one in repaired if (key := (one.reference, one.value)) in given]
    if not pairs:
        return "Its hazard ratio is not estimable, so your model's conclusion about it cannot be confirmed."
    failures = []
    if modifiers := list(dict.fromkeys(name for one in repaired for name in one.given)):
        failures.append(f"depends on {joined(modifiers)}")
    if effects.term in effects.extension.curves and effects.given[0].is_linear(effects.name):
        failures.append("is not linear")
    if effects.changes and not negligible:
        failures.append("differs by period")
    if not failures:
        whose = "the converged refit's" if any(rows.options.unconverged for rows in effects.rows) else "your model's"
        return (
            _after_repair(pairs, margin, whose.capitalize())
            if effects.is_repaired
            else f"No other term was repaired, so {whose} conclusion about it stands."
        )
    words = f"A single hazard ratio does not describe it, since its effect {joined(failures)}: report the table."
    if failures == ["differs by period"] and any(_is_overturned(*pair) or _shift(*pair) > margin for pair in pairs):
        words += f" Repairing the other terms also moves its average: {_move(pairs, margin)[2]}."
    return words


def _is_overturned(before: Record, after: Record) -> bool:
    return _side(before) != _side(after)


def _shift(before: Record, after: Record) -> float:
    return max(after.estimate / before.estimate, before.estimate / after.estimate)


def _move(pairs: list[tuple[Record, Record]], margin: float) -> tuple[Record, Record, str]:
    """The comparison that the repair changes most, or else one that shows an effect, and its figures in words."""

    def interest(pair: tuple[Record, Record]) -> tuple[bool, bool, bool, float]:
        return _is_overturned(*pair), _shift(*pair) > margin, not pair[1].lower <= 1 <= pair[1].upper, _shift(*pair)

    before, after = max(pairs, key=interest)
    old, new = (_interval(one.measure, one.estimate, one.lower, one.upper) for one in (before, after))
    return before, after, f"the hazard ratio, {_comparison(after)}, goes from {old} to {new}"


def _after_repair(pairs: list[tuple[Record, Record]], margin: float, whose: str) -> str:
    before, after, move = _move(pairs, margin)
    if _is_overturned(before, after):
        return f"{whose} conclusion about it does not survive the repair: {move}, whose interval {_side(after)}."
    but = ", but its estimate does not" * (_shift(before, after) > margin)
    return f"{whose} conclusion about it survives the repair{but}: {move}."


def _notes(effects: ExposureEffects, records: list[Record]) -> tuple[str, ...]:
    options, notes = effects.rows[0].options, []
    if options.penalised or (options.extension is not None and options.extension.smoothed):
        notes.append("The exposure's figures, even those as given, are refitted without your penalty.")
    if effects.is_repaired or effects.changes:
        notes.append("The exposure's figures are not shrunk, so they can differ from those of report.repair().")
    if options.subdistribution:
        notes.append("The hazard ratios are subdistribution hazard ratios.")
    if any(one.admitted and one.measure.endswith("difference") for one in records):
        notes.append("The differences are standardised to the study's own subjects.")
    by_reason: dict[str, list[str]] = {}
    for one in records:
        if one.withheld:
            is_partial = any(other.admitted and other.measure == one.measure for other in records)
            which = f" ({_comparison(one)}, {_period(one, None)})" if is_partial else ""
            by_reason.setdefault(one.withheld, []).append(one.measure + which)
    notes += [f"Left out, since {reason}: {joined(dict.fromkeys(names))}." for reason, names in by_reason.items()]
    return tuple(notes)
