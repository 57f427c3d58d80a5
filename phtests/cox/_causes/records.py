"""Every figure in a report of `check` is first a `Record`, and `Rules.admit` decides whether it may be shown."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._thresholds.check import DETERMINED
from .._design.data import CoxData
from .._model.comparisons import imprecision, support, through_risk_score, without_events
from .._model.fitted import Fitted
from .._model.population import why_no_population

HAZARD_RATIO = "hazard ratio"
SURVIVAL_DIFFERENCE = "survival difference"
LARGEST_CHANGE = "largest change"

_PROBED_PERCENTILES = [0.1, 0.3, 0.5, 0.7, 0.9]  # of the event times, at which the risk set is examined


@dataclass(frozen=True, kw_only=True, eq=False)
class Record:
    """One figure. All fields but the last are columns of `CheckReport.records`, where they are described."""

    measure: str = HAZARD_RATIO
    term: Hashable
    variable: Hashable = None
    reference: Any = None
    value: Any = None
    given: Mapping[Hashable, Any] = field(default_factory=dict)
    start: float = 0.0
    end: float = np.inf
    estimate: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    as_given: float = np.nan
    rows: float = np.nan
    events: float = np.nan
    withheld: str | None = None
    supported: bool = True  # if so, it may still be withheld for another reason

    @property
    def admitted(self) -> bool:
        return self.withheld is None


class Rules:
    """What may be said of the `rows`, from the estimates of `model`.

    `invalid` gives, for each term that faulty data would make meaningless, the reason.
    """

    def __init__(self, model: Fitted, rows: CoxData, invalid: Mapping[Hashable, str]) -> None:
        self.model, self.rows, self.invalid = model, rows, invalid

    def admit(self, record: Record) -> Record:
        """The record with the rows and events behind it, and with the first reason, if any, to withhold it."""
        reasons = [self.invalid.get(record.term), record.withheld]
        if self.model.spec.penalised:  # a figure offered as the data's must carry none of the user's penalty
            reasons.append("the repair cannot be fitted without your penalty")
        if record.measure.endswith("difference"):  # in survival, in incidence, or in the area under either
            reasons.insert(1, self.no_population)
            if record.variable is not None:
                reasons.append(support(self.model, record.variable, [record.reference, record.value]).reason)
                reasons.append("some coefficient is infinite" if self.model.estimates.flat_directions.size else None)
        elif record.measure == LARGEST_CHANGE:
            reasons.append(imprecision(1.0, record.upper))
        else:
            if record.variable in self.model.training.variables:  # a product's own column is not a variable
                values, period = [record.reference, record.value], (record.start or -np.inf, record.end)
                behind = support(self.model, record.variable, values, record.given, period)
                record = replace(record, rows=min(behind.rows, default=np.nan), supported=behind.reason is None)
                reasons += [behind.reason, self._determined.get(self.model.whole(record.variable))]
                reasons.append(without_events(self.model, record.variable, values, behind))
            reasons.append(through_risk_score(self.model, record.variable))
            reasons.append(imprecision(record.lower, record.upper))
        return replace(record, withheld=next(filter(None, reasons), None))

    @cached_property
    def no_population(self) -> str | None:
        """Why the rows describe no population whose survival could be quoted; None if they do."""
        if self.rows.subjects.in_doubt:
            return "the rows may be start-stop rows; pass id="
        return why_no_population(self.rows)

    @cached_property
    def _determined(self) -> dict[Hashable, str]:
        """The variables that another one determines within each risk set, as x × t does x, with that as a reason.

        Over all the rows such a pair need not be correlated, so the model's own tables of support do not show it.
        """
        if not self.rows.covariates_change:
            return {}
        design, sample = self.rows.design, self.rows.sample
        assert sample.entry is not None
        owners = {
            positions[0]: names[0]
            for term, positions in design.terms.items()
            if len(positions) == len(names := design.encoder.variables_in([term])) == 1
        }
        if len(owners) < 2:
            return {}
        correlations = []
        for time in np.quantile(self.model.training.percentiles, _PROBED_PERCENTILES, method="lower"):
            at_risk = (sample.entry < time) & (sample.time >= time)
            correlations.append(np.corrcoef([design.columns[j][at_risk] for j in owners]))
        names = tuple(owners.values())
        return {
            names[j]: f"at any one time, {names[j]} hardly varies with {names[k]} held fixed"
            for j, k in np.argwhere((np.abs(correlations) > DETERMINED).all(axis=0))
            if names[j] != names[k]
        }
