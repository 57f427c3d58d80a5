"""A sample together with its table, which gives each independent unit's influence on a statistic."""

from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import NotEstimableError, listing, warn
from .._core.progress import tick
from .._counts.kaplan_meier import hazard_increments
from .._counts.table import Table, Tabulation, group_text
from .._input.sample import Sample
from .._input.subjects import first_rows
from .._stored import Stored
from .._thresholds.curves import FEW_CLUSTERS, FEW_HEAVY_ROWS, FEW_SKEWED_ROWS, FEW_WEIGHTED_EVENTS, SKEWED_WEIGHTS
from ..cox._design.data import CoxData, Design
from ..cox._likelihood.maximum import maximise
from .covariates import check_overlap


@dataclass(frozen=True)
class GroupHazards:
    """Hazards within groups, after a Cox model for the covariates if there are any."""

    event: np.ndarray  # by row
    at_risk: np.ndarray  # (group, slot): the total of weight × risk
    events: np.ndarray
    risk: Any = 1.0  # by row
    x: np.ndarray | None = None  # (column, row), centred
    influence: Any = None  # (column, unit): the dfbeta residuals
    beta: Any = None  # (column,)

    @cached_property
    def hazard(self) -> np.ndarray:
        return hazard_increments(self.at_risk, self.events)


class Study(Stored):
    """The rows of a comparison of groups, and the tables and Cox models that are made from them on demand.

    Attributes
    ----------
    robust : bool
        Sampling weights, clusters or covariates call for a sandwich variance.
    are_counts : bool
        The sample's weights, if it has any, are frequency weights.
    counts : (row,) or None
        The number of independent subjects that each row stands for; by default its frequency weight.
    """

    def __init__(self, sample: Sample, counts: np.ndarray | None = None, table: Table | None = None) -> None:
        self.sample = sample = deepcopy(sample)  # results keep it for their plots
        self.robust = bool(sample.extras)
        self.are_counts = counts is None and sample.cluster is None and not sample.fractional
        self.counts = sample.weight if self.are_counts else counts
        if table is not None:  # the caller has already tabulated the sample
            self.counted = table

    @cached_property
    def _tabulation(self) -> Tabulation:
        return Tabulation(self.sample)

    @cached_property
    def counted(self) -> Table:
        """The table in numbers of subjects, without sampling weights."""
        return self._tabulation.table(self.counts)

    @cached_property
    def table(self) -> Table:
        return self.counted if self.are_counts or self.sample.weight is None else self._weighted(self.sample.weight)

    def _weighted(self, weight: np.ndarray) -> Table:
        table, counted = self._tabulation.table(weight), self.counted
        # Entries are subtracted, which leaves rounding where nobody survives.
        return replace(table, at_risk=np.where(counted.at_risk == counted.events, table.events, table.at_risk))

    @cached_property
    def weight(self) -> np.ndarray:
        return np.ones(len(self.sample.time)) if self.sample.weight is None else self.sample.weight

    @cached_property
    def subject_weight(self) -> np.ndarray:
        """By row: `weight` on each subject's first, and zero on the rest."""
        return self.weight * first_rows(self.sample)

    @cached_property
    def units(self) -> np.ndarray:
        """Each row's independent unit, coded from 0: its cluster, or else the row itself."""
        cluster = self.sample.cluster
        return np.arange(len(self.weight)) if cluster is None else np.unique(cluster, return_inverse=True)[1]

    def squares_at_risk(self, risk: Any) -> np.ndarray:
        """The total of weight² × `risk` over the subjects at risk, by (group, slot)."""
        squares = self.weight**2 * risk / (1.0 if self.counts is None else self.counts)
        return np.maximum(self._tabulation.table(squares).at_risk, 0.0) * (self.counted.at_risk > 0)

    def by_unit(self, by_row: np.ndarray) -> np.ndarray:
        """Weighted totals by unit. A row that stands for w independent subjects has w times the variance, not w²."""
        if self.counts is not None:
            return by_row * self.weight / np.sqrt(self.counts)
        return by_row * self.weight if self.sample.cluster is None else np.bincount(self.units, by_row * self.weight)

    @cached_property
    def _positions(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's exit in a flat (group, slot) array; and the ends of its time at risk, in a padded running sum."""
        table, slots, group = self.counted, self._tabulation.slots, self.sample.group
        assert group is not None
        exits, m = slots[: len(group)], len(table.time)
        first = table.starts[table.stratum[exits]] if self.sample.entry is None else slots[len(group) :] + 1
        return group * m + exits, group * (m + 1) + first, group * (m + 1) + exits + 1

    @property
    def exits(self) -> np.ndarray:
        return self._positions[0]

    def while_at_risk(self, values: np.ndarray) -> np.ndarray:
        """For each row, the total of `values`, which are by (group, slot), over its time at risk."""
        _, first, end = self._positions
        running = np.zeros((len(values), values.shape[1] + 1))
        np.cumsum(values, axis=1, out=running[:, 1:])
        return running.take(end) - running.take(first)

    def influence(self, model: GroupHazards, gradient: np.ndarray, hazard: np.ndarray) -> np.ndarray:
        """Each unit's influence on a statistic with this `gradient` in the events, shaped (group, slot) like `hazard`.

        It is the unit's total of w ∫ gradient (dN − Y exp(β'x) dΛ), with a correction for the estimation of β.
        """
        tick("estimating the variance")
        expected = model.risk * self.while_at_risk(gradient * hazard)
        influence = self.by_unit(model.event * gradient.take(self.exits) - expected)
        if model.x is not None:
            influence -= model.x @ (self.weight * expected) @ model.influence
        return influence

    @cached_property
    def null_model(self) -> GroupHazards:
        """The model with one baseline hazard for all groups."""
        return self.model(self.sample.event, self.table.events, self.sample.stratum)

    @cached_property
    def group_model(self) -> GroupHazards:
        """The model with a baseline hazard for each group."""
        stratum: Any = 0 if self.sample.stratum is None else self.sample.stratum
        return self.model(self.sample.event, self.table.events, stratum * len(self.sample.labels) + self.sample.group)

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Covariates by (row, column) as the models have them: by (column, row), centred, without constant ones."""
        observed = self.sample.covariates
        assert observed is not None
        return (values - np.average(observed, axis=0, weights=self.weight)).T[np.ptp(observed, axis=0) > 0]

    def model(
        self, event: np.ndarray, events: np.ndarray, baselines: np.ndarray | None, ties: str = "breslow"
    ) -> GroupHazards:
        """The hazards of one cause, from its `event` flags by row and `events` by (group, slot).

        `baselines` codes the rows that have a baseline hazard in common.
        """
        if self.sample.covariates is None or not event.any():
            return GroupHazards(event, self.table.at_risk, events)
        fit = maximise(self.cox_data(replace(self.sample, event=event, stratum=baselines), {}), ties)
        x, to_original = self.centred(self.sample.covariates), fit.sets.basis.to_original
        beta = to_original @ fit.beta
        risk = np.exp(beta @ x)
        influence = to_original @ fit.inverse @ fit.influence / (1.0 if self.counts is None else np.sqrt(self.counts))
        at_risk = self._tabulation.table(self.weight * risk).at_risk * (self.counted.at_risk > 0)
        return GroupHazards(event, at_risk, events, risk, x, influence, beta)

    def cox_data(self, sample: Sample, first: dict[Any, np.ndarray]) -> CoxData:
        """The columns `first`, then the covariates. One that is constant, as in a pair of groups, adjusts nothing."""
        names, columns = list(first), list(first.values())
        for name, column in zip(
            sample.covariate_names, () if sample.covariates is None else sample.covariates.T, strict=True
        ):
            if np.ptp(column) > 0:
                names.append(name)
                columns.append(column)
        if not columns:
            raise NotEstimableError(f"The covariates {listing(sample.covariate_names)} are constant. Leave them out.")
        return CoxData(sample, Design(columns, names, {}), cluster=self.units)

    @cached_property
    def hazards(self) -> Table:
        """A table with each group's adjusted hazard, scaled so that every row counts as one or more."""
        if not self.robust:
            return self.table
        model = self.group_model
        scale = 1 / max(np.min(self.weight * model.risk), 1e-50)
        return replace(self.table, at_risk=model.at_risk * scale, events=model.events * scale)

    @property
    def group_index(self) -> pd.Index:
        return pd.Index(self.sample.labels, name=self.sample.group_name, tupleize_cols=False)

    @property
    def effective_sizes(self) -> pd.Series:
        """Kish's (Σ w)² / Σ w² for each group. Under frequency weights it is their total."""
        assert self.sample.group is not None
        weight = self.weight * first_rows(self.sample, self.sample.group)
        totals = np.bincount(self.sample.group, weight)
        squares = totals if self.are_counts else np.bincount(self.sample.group, weight**2)
        return pd.Series(totals**2 / squares, self.group_index, name="effective_sample_size")

    def _warn_if_weights_dominate(self) -> None:
        assert self.sample.group is not None
        first = first_rows(self.sample, self.sample.group)
        weight, group = self.weight[first] / self.weight.max(), self.sample.group[first]
        size, total, second, fourth = (np.bincount(group, weight**power) for power in (0, 1, 2, 4))
        rows, effective = second**2 / fourth, total**2 / second
        needed = np.where(effective < SKEWED_WEIGHTS * size, FEW_SKEWED_ROWS, FEW_HEAVY_ROWS)
        if rows[g := int(np.argmin(rows / needed))] < needed[g]:
            warn(
                f"A few weights dominate {group_text(self.counted, g)}: its {size[g]:,.0f} subjects are worth "
                f"{effective[g]:,.0f}, and its variance rests on about {rows[g]:.0f}. So p-values can be too small and "
                "intervals too narrow. Truncate the weights, or use overlap weights."
            )

    def notes(self) -> tuple[str, ...]:
        """Notes on the adjustments. It also warns of too few units, and refuses covariates that leave no overlap."""
        sample, k, notes = self.sample, len(self.sample.labels), []
        assert sample.group is not None
        check_overlap(sample)
        unit, count = "rows", len(self.weight)
        if sample.cluster is not None:
            unit, count = "subjects" if sample.cluster_is_id else "clusters", int(self.units.max()) + 1
            if count <= k:
                raise NotEstimableError(f"cluster has {count} clusters, too few for a variance. Use strata instead.")
            if (fewest := np.bincount(np.unique(self.units * k + sample.group) % k).min()) < FEW_CLUSTERS:
                warn(f"A group has only {fewest} {unit}, so p-values and intervals are rough.")
        weights = self.weight * sample.event
        totals = np.bincount(sample.group, weights)
        effective_events = (
            totals if self.are_counts else hazard_increments(np.bincount(sample.group, weights**2), totals**2)
        )
        if effective_events.min() < FEW_WEIGHTED_EVENTS:
            warn(
                f"A group has only {effective_events.min():.3g} effective events, so p-values and intervals are rough."
            )
        elif sample.weight is not None and not self.are_counts:
            self._warn_if_weights_dominate()
        if sample.covariates is not None:
            notes.append(f"Adjusted for {listing(sample.covariate_names)} by a Cox model.")
        if sample.modifiers is not None:
            notes.append(
                f"Only the standardised curves and their measures use {listing(sample.modifier_names)}. The tests and "
                "the hazard ratio are of the groups as a whole."
            )
        if sample.weight is not None and not self.are_counts:
            notes.append(
                "The weights are taken as known. For estimated propensity weights, that is usually conservative."
            )
        return (*notes, f"The variance is a sandwich over {count:,} {unit}.")
