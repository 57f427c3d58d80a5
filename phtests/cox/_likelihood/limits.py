"""A rare level whose coefficient is infinite, usually because it has no events. The rest can be tested at that limit.

At the limit those rows drop out of every risk set, and the likelihood is flat in one direction for each such level.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._core.errors import NotEstimableError, counted, listing
from ..._core.matrices import Spectrum
from ..._thresholds.cox import RARE_EVENTS
from .._design.dummies import named_sets
from .._design.variables import show
from .partial import Likelihood
from .risk_sets import RiskSets

_DISTINCT = 1e-4  # in standard deviations of a flat direction: rows that differ by less are alike in it
_MOST_LEVELS = 1000


@dataclass(frozen=True)
class Limit:
    flat: np.ndarray  # (whitened column, direction)
    apart: np.ndarray  # (row,), flags the rows that those directions set apart from the events

    @classmethod
    def of(cls, fit: Likelihood) -> "Limit | None":
        """None if there is a maximum, or if more than a few rare levels are involved."""
        sets = fit.sets
        flat = Spectrum(fit.block_information.sum(axis=0), sets.event_weight).null
        if not 0 < flat.shape[1] < len(flat):
            return None
        stratum = sets.layout.row_strata()
        position = pd.DataFrame((flat.T @ sets.z).T)  # (row, direction)
        usual = position[sets.event].groupby(stratum[sets.event]).median().reindex(stratum).to_numpy()
        apart = (np.abs(position.to_numpy() - usual) > _DISTINCT).any(axis=1)
        too_many = np.count_nonzero(apart & sets.event) > RARE_EVENTS * flat.shape[1]
        is_the_outcome = apart[~sets.event].all() and np.count_nonzero(~sets.event) > RARE_EVENTS
        return None if too_many or is_the_outcome or not apart.any() else cls(flat, apart)

    def reached(self, fit: Likelihood) -> Likelihood:
        """Newton's method stops where the information is just negligible. Twice as far out, it is zero."""
        sets, width = fit.sets, len(self.flat)
        runaway = self.flat @ (self.flat.T @ fit.beta[:width])
        if sets.entry is not None and (self.apart & sets.event).any():  # such risks would swamp the running sums
            return fit
        sets.memo["limit"], sets.memo["apart"] = 2 * runaway @ sets.z, self.apart
        sets.memo["flat"] = sets.basis.to_original @ self.flat[: sets.basis.to_original.shape[1]]
        return fit.at(fit.beta + np.pad(runaway, (0, len(fit.beta) - width)))

    def sentence(self, sets: RiskSets) -> str:
        design, apart = sets.base.design, np.empty(len(self.apart), bool)
        apart[sets.order] = self.apart
        levels = []
        for name, values in design.variables.items():
            codes, labels = pd.factorize(values)
            if len(labels) <= _MOST_LEVELS and (isinstance(values, pd.Categorical) or len(labels) == 2):
                whole = np.bincount(codes + 1, ~apart)[1:] == 0
                levels += [f"{name} = {show(label)}" for label in pd.Index(labels)[whole].tolist()]
        named = [listing(sorted(levels))] if levels else []
        for name, dummies in (
            design if design.encoder.knows_dummies else named_sets(design, {})
        ).encoder.dummies.items():
            in_reference = dummies.decoded(design.variables).codes == 0
            if not dummies.complete and in_reference.any() and apart[in_reference].all():
                named.append(f"the reference level of {name!r} (0 in all of {listing(dummies.members)})")
        which = " or ".join(named) or f"some values of {sets.basis.blame(self.flat.sum(axis=1))}"
        rows, events = int(apart.sum()), int((self.apart & sets.event).sum())
        what = f"only {counted(events, 'event')}, before or after all the others" if events else "no events"
        return (
            f"The {counted(rows, 'row')} with {which} {'has' if rows == 1 else 'have'} {what}, so a coefficient is "
            "infinite. The rest are tested at that limit. Merge rare levels to be rid of it."
        )


def limit_in(sets: RiskSets) -> np.ndarray:
    """The whitened coefficients that hold these rows at a limit found before; zero if there is none."""
    return sets.z @ sets.memo["limit"] / len(sets.time) if "limit" in sets.memo else np.zeros(len(sets.z))


def finite_origin(sets: RiskSets) -> np.ndarray:
    """Zero covariates. If those are a level at the limit, whose hazard is 0 or infinite, the first other level."""
    columns = sets.data.design.columns
    origin = np.zeros(len(columns))
    if "flat" not in sets.memo:
        return origin
    flat = sets.memo["flat"]  # (column, direction), in the user's units
    loadings = np.abs(flat) * np.array([np.ptp(column) for column in columns])[:, None]
    involved = np.flatnonzero((loadings > _DISTINCT * loadings.max(axis=0)).any(axis=1))
    rows = sets.order[~sets.memo["apart"]]
    patterns = np.unique(np.column_stack([columns[j][rows] for j in involved]), axis=0)[::-1]
    origin[involved] = patterns[np.abs(patterns).sum(axis=1).argmin()]
    at_limit = np.abs(origin @ flat) > _DISTINCT * loadings.max(axis=0)
    return origin if at_limit.any() else 0 * origin


def informative(fit: Likelihood, terms: list[Hashable]) -> list[Hashable]:
    """The terms that still vary within the risk sets."""
    if "limit" not in fit.sets.memo:
        return terms
    information, spans = fit.block_information.sum(axis=0), [fit.sets.basis.span([term]) for term in terms]
    sizes = [Spectrum(span.T @ information @ span, fit.sets.event_weight) for span in spans]
    varying = [term for term, size in zip(terms, sizes, strict=True) if size.kept.any()]
    if terms and not varying:
        raise NotEstimableError(
            f"There is nothing to test: the coefficients of {listing(terms)} are infinite or not determined. Merge "
            "rare levels, or use fewer covariates."
        )
    return varying
