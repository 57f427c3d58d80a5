"""What a fitted model remembers of its training rows, so that it can do without them."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ..._stored import Stored
from .._design.data import CoxData, fingerprint, outcome_key
from .._design.dummies import with_dummy_sets
from .._design.encoder import Encoder, Outputs, of_numbers
from .._design.variables import Variable, describe, describe_terms
from .._likelihood.risk_sets import RiskSets
from .support import Cells
from .tabulation import Tabulation

_INTERVAL_ENDS = {"exit", "stop", "end", "tstop", "t1", "time2"}  # column names that do not name a time scale


@dataclass(frozen=True, eq=False)
class TrainingSummary(Stored):
    """Counts, ranges and typical values. Its size depends on the variables and strata, not on the rows."""

    variables: dict[Hashable, Variable]
    strata: pd.Index | None  # the labels, in the baseline's order
    percentiles: np.ndarray  # of the event times
    follow_up: float  # the last time
    time_name: str
    in_days: bool
    n_rows: int
    n_events: float  # by weight
    arguments: frozenset[str]  # the optional arguments of ``fit`` that were given
    fingerprint: int  # recognises the same rows in any order
    outcome_key: int | None = None  # recognises the same times and events
    n_ended: float | None = None  # the events of every cause, by weight, if the events had codes
    n_observed_events: float | None = None  # by frequency weights, but not by sampling weights
    stratum_ends: np.ndarray | None = None  # (stratum,): the last time in each
    term_values: dict[Hashable, Variable] = field(default_factory=dict)  # for a term that shares its variable
    outputs: tuple[Encoder, dict[Hashable, Variable]] | None = None  # a pipeline's outputs, taken as variables
    cells: list[Cells] = field(default_factory=list)  # for each interaction and time-varying effect of factors
    tabulation: Tabulation | None = None  # None in a model stored by phtests 0.3.0 or earlier
    time_unit: str | None = None  # in a repair, that given to `check`

    @property
    def time_scale(self) -> str:
        """The word for time in a sentence, as in "age 65" and "time 65", but not "exit 65"."""
        return "time" if self.time_name.lower() in _INTERVAL_ENDS else self.time_name

    @property
    def time_label(self) -> str:
        """The name of an axis of time."""
        return self.time_unit or self.time_scale

    @classmethod
    def of(cls, data: CoxData, sets: RiskSets) -> "TrainingSummary":
        """All but the `cells` and the `tabulation`, which depend on the model's extension."""
        sample, starts = data.sample, sets.layout.row_starts
        labels = [np.asarray(column[sets.order[starts[:-1]]], dtype=object) for column in data.strata]
        return cls(
            variables=describe(data.design, data.quantile_weights),
            strata=pd.MultiIndex.from_arrays(labels) if labels else None,
            percentiles=sets.blocks(100)[0],
            follow_up=float(sample.time.max()),
            time_name=sample.time_name,
            in_days=sample.in_days,
            n_rows=len(sample.time),
            n_events=float(sets.event_weight),
            arguments=data.arguments,
            fingerprint=fingerprint(data),
            outcome_key=outcome_key(sample),
            n_ended=None if sample.competing is None else weighted_count(data, sample.event | sample.competing),
            n_observed_events=float(sample.event.sum() if data.fractional else sets.event_weight),
            stratum_ends=sets.time[starts[1:] - 1],
            term_values=describe_terms(data.design, data.quantile_weights),
            outputs=_pipeline_outputs(data),
        )


def weighted_count(data: CoxData, flags: np.ndarray) -> float:
    """The total weight of the flagged rows."""
    return float(flags.sum() if data.sample.weight is None else flags @ data.sample.weight)


def _pipeline_outputs(data: CoxData) -> tuple[Encoder, dict[Hashable, Variable]] | None:
    """An encoder whose variables are the pipeline's outputs, and a description of each."""
    design = data.design
    if design.encoder.pipeline is None:
        return None
    outputs = with_dummy_sets(of_numbers(design.columns, design.names, Outputs(design.encoder, design.names)), {})
    by_term = {term: tuple(design.names[j] for j in positions[:1]) for term, positions in design.terms.items()}
    return replace(outputs.encoder, reads=by_term | outputs.encoder.reads), describe(outputs, data.quantile_weights)
