"""The hazard ratios that show each kind of cause, which of them to quote, and the word for their pattern."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._thresholds.check import CLEAR_CHANGE_Z, CURVE_QUANTILES, FIRM_Z, MODIFIER_QUANTILES, SHOWN_PERIODS, TURN
from .._design.time_functions import Periods
from .contrasts import Comparison, ModelContrasts
from .records import Record
from .sizes import Spread
from .time_shapes import cut_after, even_edges

CHANGES = "changes"  # the pattern that claims nothing


class Series(NamedTuple):
    """The records that one sentence quotes: one comparison, over time or across the values of a modifier."""

    records: list[Record]
    pattern: str = CHANGES


@dataclass(frozen=True, kw_only=True)
class EffectSize:
    """How large one cause is. All but `records` and `limit` come from admitted records alone."""

    term: Hashable
    records: list[Record]
    table: pd.DataFrame
    quoted: list[Series]  # the clearest first; none if too little is admitted to show the cause
    spread: Spread | None
    limit: float  # the upper limit of the spread, which an imprecise ratio makes large even though it is withheld
    modifier: Hashable = None  # of an interaction
    # For a change over time:
    cuts: list[float] = field(default_factory=list)
    pattern: str = CHANGES  # the word that holds for every quoted series
    covers_all: bool = False  # whether it holds for the term's other comparisons too
    irregular: bool = False  # whether each level has its own baseline hazard, so that no period is worth quoting
    per_unit: pd.DataFrame | None = None  # the table again, for one unit of each column


def _columns(records: Iterable[Record]) -> dict[str, np.ndarray]:
    numbers = [(one.estimate, one.lower, one.upper) if one.admitted else (np.nan,) * 3 for one in records]
    return dict(zip(("hazard_ratio", "lower", "upper"), np.reshape(numbers, (-1, 3)).T, strict=True))


def _table(comparisons: list[Comparison], records: list[Record], as_given: bool) -> pd.DataFrame:
    """A row for each admitted record."""
    table = pd.DataFrame({"comparison": [one.label for one in comparisons], **_columns(records)})
    if as_given:
        table["as_given"] = [one.as_given for one in records]
    return table[[one.admitted for one in records]].reset_index(drop=True)


def _spreads(
    contrasts: ModelContrasts, series: list[np.ndarray], records: list[list[Record]], offsets: np.ndarray | None = None
) -> tuple[Spread | None, float, np.ndarray]:
    """The spread of the admitted records, the limit of all with rows at risk, and each series' largest z."""

    def among(flags: list[list[bool]]) -> tuple[Spread, np.ndarray] | None:
        chosen = [one[flag] for one, flag in zip(series, flags, strict=True)]
        return contrasts.spread(chosen, None if offsets is None else offsets[flags[0]])

    admitted = [[record.admitted for record in one] for one in records]
    supported = [[record.supported for record in one] for one in records]
    shown = among(admitted)
    whole = shown if supported == admitted else among(supported)
    spread, z = shown or (None, np.full(len(series), -1.0))
    return spread, np.inf if whole is None else whole[0].upper, z


def _extremes(records: list[Record]) -> list[Record]:
    """Those with the smallest and the largest hazard ratio, in their order."""
    estimates = [one.estimate for one in records]
    return [records[k] for k in sorted({int(np.argmin(estimates)), int(np.argmax(estimates))})]


def curve_size(contrasts: ModelContrasts, term: Hashable) -> EffectSize:
    """The table has ratios against the median. The quoted pair is where the model as given is most surely wrong."""
    name = contrasts.model.variable(term)
    return _against_given(contrasts, term, name, contrasts.values_across(name, CURVE_QUANTILES))


def outlier_size(contrasts: ModelContrasts, term: Hashable, name: Hashable) -> EffectSize:
    """The hazard ratio between the quartiles of a variable, with its outliers set aside."""
    quartiles = contrasts.model.training.variables[name].values[:2]
    return _against_given(contrasts, term, name, quartiles, between_only=True)


def _against_given(
    contrasts: ModelContrasts, term: Hashable, name: Hashable, values: list[Any], between_only: bool = False
) -> EffectSize:
    """The spread is that of the repaired model's hazard ratios divided by those of the model as given."""
    model, median = contrasts.model, contrasts.model.training.variables[name].typical
    comparisons = contrasts.against_median(term, name, values)
    records, setting = [contrasts.records(one, [])[0] for one in comparisons], comparisons[0].given
    rows = contrasts.time_averaged(model, np.array([one.row for one in comparisons]))
    log_given = contrasts.average(contrasts.given, contrasts.given.differences(name, [median, *values], setting, "at"))
    spread, limit, _ = _spreads(contrasts, [rows], [records], log_given)

    first, second = np.array(list(combinations(range(len(values)), 2))).T
    ratios, given = model.ratios(rows[second] - rows[first]), np.exp(log_given[second] - log_given[first])
    wrong_by = np.nan_to_num(np.maximum(ratios["lower"] / given, given / ratios["upper"]))
    for k in np.argsort(-wrong_by, kind="stable"):
        (pair,) = contrasts.compare(term, name, [values[first[k]], values[second[k]]], setting)
        if (worst := contrasts.records(pair, [])[0]).admitted:
            break

    listed = [k for k, value in enumerate(values) if value != median and not between_only]
    comparisons, records = [comparisons[k] for k in listed] or [pair], [records[k] for k in listed] or [worst]
    worst = next((one for one in records if [one.reference, one.value] == pair.values), worst)
    return EffectSize(
        term=term,
        records=list(dict.fromkeys([*records, worst])),
        table=_table(comparisons, records, as_given=True),
        quoted=[Series([worst])] if worst.admitted else [],
        spread=spread,
        limit=limit,
    )


def interaction_size(contrasts: ModelContrasts, pair: tuple[Hashable, Hashable]) -> EffectSize:
    """One variable's ratios at each value of the other: a discrete one's if they are admitted, as easier to read."""
    model, strata = contrasts.model, contrasts.model.spec.design.encoder.strata
    names = {term: term if term in strata else model.variable(term) for term in pair}
    term, other = sorted(pair, key=lambda term: (term in strata, not model.training.variables[names[term]].discrete))
    size = _by_modifier(contrasts, term, names[term], names[other])
    if size.quoted or other in strata:
        return size
    swapped = _by_modifier(contrasts, other, names[other], names[term])
    return swapped if swapped.quoted else size


def _by_modifier(contrasts: ModelContrasts, term: Hashable, name: Hashable, modifier: Hashable) -> EffectSize:
    model = contrasts.model
    first, *values = model.training.variables[name].values
    modifier_values = contrasts.values_across(modifier, MODIFIER_QUANTILES)

    comparisons = [contrasts.across(term, name, [first, value], modifier, modifier_values) for value in values]
    records = [[contrasts.records(one, [])[0] for one in series] for series in comparisons]
    rows = [contrasts.time_averaged(model, np.array([one.row for one in series])) for series in comparisons]
    spread, limit, z = _spreads(contrasts, rows, records)
    leading = [one for one in records[z.argmax()] if one.admitted]
    every_record = [one for series in records for one in series]
    return EffectSize(
        term=term,
        records=every_record,
        table=_table([one for series in comparisons for one in series], every_record, as_given=False),
        quoted=[] if spread is None else [Series(_extremes(leading))],
        spread=spread,
        limit=limit,
        modifier=modifier,
    )


def change_over_time(contrasts: ModelContrasts, term: Hashable) -> EffectSize:
    """A term's hazard ratios by period. A smooth change is averaged within periods of equal numbers of events."""
    model, compared = contrasts.model, contrasts.of_term(term)
    times, events = contrasts.sets.event_times
    if not isinstance(periods := model.spec.extension.timings.get(model.time_basis_key(term)), Periods):
        edges = even_edges(events, SHOWN_PERIODS if periods else 3)
        periods = Periods([cut_after(contrasts.sets, times[edge]) for edge in edges])
    rows = contrasts.by_period(compared.rows, periods.cuts)  # (comparison, period, coefficient)
    records = [contrasts.records(one, periods.cuts) for one in compared.comparisons]
    spread, limit, z = _spreads(contrasts, list(rows), records)

    series = {}
    for k in np.argsort(-z, kind="stable")[: np.count_nonzero(z >= 0)]:
        admitted = [one for one in records[k] if one.admitted]
        word = pattern(*model.estimate(rows[k][[one.admitted for one in records[k]]]))
        word = word if z[k] > FIRM_Z else CHANGES
        series[k] = Series(_showing(word, admitted), word)
    quoted = [one for k, one in series.items() if z[k] >= min(CLEAR_CHANGE_Z, z.max())]
    every_record = [one for by_period in records for one in by_period]
    if z.max() <= FIRM_Z and not all(one.admitted for one in every_record):  # the change is in what is withheld
        quoted = []
    word = common_pattern(one.pattern for one in quoted)
    variable = model.training.variables.get(compared.comparisons[0].variable)
    if word != CHANGES and variable is not None and not variable.discrete:  # one pair of a number's values will do
        quoted = quoted[:1]

    n_periods, ratios = len(periods.cuts) + 1, _columns(every_record)
    units = np.repeat(compared.units, n_periods)
    per_unit = {name: values ** (1 / units) for name, values in ratios.items()}
    per_unit["lower"], per_unit["upper"] = np.sort([per_unit["lower"], per_unit["upper"]], axis=0)  # if units < 0

    def table(key: str, names: list[Any], labels: list[str], columns: dict[str, np.ndarray]) -> pd.DataFrame:
        index = {key: [name for name in names for _ in labels], "period": labels * len(names)}
        return pd.DataFrame(index | {"events": [one.events for one in every_record]} | columns)

    return EffectSize(
        term=term,
        records=every_record,
        table=table("comparison", [one.label for one in compared.comparisons], periods.labels(4), ratios),
        quoted=quoted,
        spread=spread,
        limit=limit,
        cuts=periods.cuts,
        pattern=word,
        covers_all=len(series) == len(records) and all(one.pattern == word for one in series.values()),
        per_unit=table("column", compared.names, periods.labels(), per_unit),
    )


def shared_change(sizes: list[EffectSize]) -> EffectSize:
    """The clearest of some terms' changes, with a pattern only if it is that of all."""
    clearest = max(sizes, key=lambda size: size.spread.lower if size.spread else 0.0)
    word = common_pattern(size.pattern if size.covers_all else CHANGES for size in sizes)
    largest = sorted(clearest.quoted, key=lambda series: -np.ptp(np.log([one.estimate for one in series.records])))
    return replace(clearest, quoted=largest[:1], pattern=word, covers_all=True)


def common_pattern(patterns: Iterable[str]) -> str:
    distinct = set(patterns)
    return distinct.pop() if len(distinct) == 1 else CHANGES


def pattern(values: np.ndarray, errors: np.ndarray) -> str:
    """Classify the shape of log hazard ratios by period, from the estimates that the report's table shows."""
    if not np.ptp(values) > 1e-9:
        return CHANGES
    hump, dip = values.max() - values[[0, -1]].max(), values[[0, -1]].min() - values.min()
    if max(hump, dip) > TURN * np.ptp(values):
        return "rises then falls" if hump > dip else "falls then rises"
    z, (start, end) = values / errors, values[[0, -1]]
    if start * end < 0 and (min(z.max(), -z.min()) > FIRM_Z or min(abs(start), abs(end)) > TURN * abs(end - start)):
        return "reverses"
    return "grows" if abs(end) > abs(start) else "fades"


def _showing(word: str, by_period: list[Record]) -> list[Record]:
    """The periods that show the pattern."""
    if word == "reverses":
        return _extremes(by_period)
    estimates = [one.estimate for one in by_period]
    turn = {"rises then falls": np.argmax(estimates), "falls then rises": np.argmin(estimates)}.get(word, 0)
    return [by_period[k] for k in sorted({0, int(turn), len(by_period) - 1})]
