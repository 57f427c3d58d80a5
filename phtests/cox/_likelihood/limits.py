"""Monotone likelihood: a rare level has an infinite coefficient, usually because it has no events.

At the limit its rows drop out of every risk set, and the likelihood is flat in one direction for each such level. The
other coefficients have finite limits, and can be tested there.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._core.errors import NotEstimableError, counted, listing
from ..._core.matrices import Spectrum
from ..._thresholds.cox import MOST_NAMED_LEVELS, RARE_EVENTS
from .._design.dummies import with_dummy_sets
from .._design.variables import show
from .partial import Likelihood
from .risk_sets import InfiniteLimit, RiskSets

_DISTINCT = 1e-4  # standard deviations; a smaller difference along a flat direction is rounding error


@dataclass(frozen=True)
class Separation:
    """The directions in which the coefficients are infinite, and the rows that they separate from the events."""

    flat: np.ndarray  # (whitened column, direction), the null space of the information
    separated: np.ndarray  # (row,), whether the row differs in those directions from the events of its stratum

    @classmethod
    def of(cls, fit: Likelihood) -> "Separation | None":
        """None if there is a maximum, or if more than a few rare levels are involved."""
        sets = fit.sets
        flat = Spectrum(fit.column_information, sets.event_weight).null
        if not 0 < flat.shape[1] < len(flat):
            return None
        stratum = sets.layout.row_strata()
        position = pd.DataFrame((flat.T @ sets.z).T)  # (row, direction)
        event_median = position[sets.event].groupby(stratum[sets.event]).median().reindex(stratum).to_numpy()
        separated = (np.abs(position.to_numpy() - event_median) > _DISTINCT).any(axis=1)
        too_many = np.count_nonzero(separated & sets.event) > RARE_EVENTS * flat.shape[1]
        is_the_outcome = separated[~sets.event].all() and np.count_nonzero(~sets.event) > RARE_EVENTS
        return None if too_many or is_the_outcome or not separated.any() else cls(flat, separated)

    def at_limit(self, fit: Likelihood) -> Likelihood:
        """The fit at the limit, which is recorded in its risk sets.

        Newton's method stops where the information has just become negligible. At twice that distance it is zero.
        """
        sets, width = fit.sets, len(self.flat)
        diverging = self.flat @ (self.flat.T @ fit.beta[:width])
        if (
            sets.entry is not None and (self.separated & sets.event).any()
        ):  # such risk scores would swamp the running sums
            return fit
        directions = sets.basis.to_original @ self.flat[: sets.basis.to_original.shape[1]]
        sets.limit = InfiniteLimit(2 * diverging @ sets.z, self.separated, directions)
        return fit.at(fit.beta + np.pad(diverging, (0, len(fit.beta) - width)))

    def warning(self, sets: RiskSets) -> str:
        """The text that names the separated levels."""
        design, separated = sets.base.design, np.empty(len(self.separated), bool)
        separated[sets.order] = self.separated
        levels = []
        for name, values in design.variables.items():
            codes, labels = pd.factorize(values)
            if len(labels) <= MOST_NAMED_LEVELS and (isinstance(values, pd.Categorical) or len(labels) == 2):
                all_separated = np.bincount(codes + 1, ~separated)[1:] == 0
                levels += [f"{name} = {show(label)}" for label in pd.Index(labels)[all_separated].tolist()]
        named = [listing(sorted(levels))] if levels else []
        encoder = design.encoder if design.encoder.knows_dummies else with_dummy_sets(design, {}).encoder
        for name, dummies in encoder.dummies.items():
            in_reference = dummies.decoded(design.variables).codes == 0
            if not dummies.complete and in_reference.any() and separated[in_reference].all():
                named.append(f"the reference level of {name!r} (0 in all of {listing(dummies.members)})")
        which = " or ".join(named) or f"some values of {sets.basis.main_columns(self.flat.sum(axis=1))}"
        rows, events = int(separated.sum()), int((self.separated & sets.event).sum())
        what = f"only {counted(events, 'event')}, before or after all the others" if events else "no events"
        return (
            f"The {counted(rows, 'row')} with {which} {'has' if rows == 1 else 'have'} {what}, so a coefficient is "
            "infinite. The rest are tested at that limit. Merge rare levels to be rid of it."
        )


def limit_in(sets: RiskSets) -> np.ndarray:
    """The diverging part of the whitened coefficients, by least squares in these columns. It is zero with no limit."""
    return np.zeros(len(sets.z)) if sets.limit is None else sets.z @ sets.limit.predictor / len(sets.time)


def finite_origin(sets: RiskSets) -> np.ndarray:
    """Covariates of zero; or, if that is a level with an infinite coefficient, those of the first other level."""
    columns = sets.data.design.columns
    origin = np.zeros(len(columns))
    if sets.limit is None:
        return origin
    flat = sets.limit.directions
    loadings = np.abs(flat) * np.array([np.ptp(column) for column in columns])[:, None]
    involved = np.flatnonzero((loadings > _DISTINCT * loadings.max(axis=0)).any(axis=1))
    rows = sets.order[~sets.limit.rows]
    patterns = np.unique(np.column_stack([columns[j][rows] for j in involved]), axis=0)[::-1]
    origin[involved] = patterns[np.abs(patterns).sum(axis=1).argmin()]
    at_limit = np.abs(origin @ flat) > _DISTINCT * loadings.max(axis=0)
    return origin if at_limit.any() else 0 * origin


def informative(fit: Likelihood, terms: list[Hashable]) -> list[Hashable]:
    """The terms that still vary within the risk sets."""
    if fit.sets.limit is None:
        return terms
    information, spans = fit.column_information, [fit.sets.basis.span([term]) for term in terms]
    sizes = [Spectrum(span.T @ information @ span, fit.sets.event_weight) for span in spans]
    varying = [term for term, size in zip(terms, sizes, strict=True) if size.kept.any()]
    if terms and not varying:
        raise NotEstimableError(
            f"There is nothing to test: the coefficients of {listing(terms)} are infinite or not determined. Merge "
            "rare levels, or use fewer covariates."
        )
    return varying
