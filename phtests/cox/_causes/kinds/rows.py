"""A few rows whose values are far from the rest, such as a code for "unknown", and that the model fits badly."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from ...._core.words import joined
from ...._counts.shares import quantiles
from ...._thresholds.check import FEW_ROWS, FORM_SHARE, GAP_LEVEL, GAP_RATIO, THINNEST_TAIL
from ..._design.extension import Extension
from ..._design.tails import is_number, own_columns
from ..._design.variables import show
from ..._model.options import with_outlying
from ..._model.readout import comparison
from ..kind import Evidence, Kind, Suspect
from ..search import Step
from ..sizes import Size, Sizer, quoted, said

_NEIGHBOURS = 30  # the next values in, from which the weight of the tail is judged
_MOST_VALUES = 4  # that a sentence lists


@dataclass(frozen=True)
class Outliers(Size):
    positions: np.ndarray
    variable: Hashable


def gap(distances: np.ndarray, counts: np.ndarray, total: float) -> float | None:
    """The distance from the median beyond which a few values are cut off by a gap that no long tail explains.

    In a Pareto tail with index γ, k log(d_k / d_{k+1}) is exponential with mean γ, for the kth largest distance d_k.
    γ is estimated from the next m values (Hill 1975), which gives the p-value (1 + spacing / (m γ))^−m. The gap after
    the kth value has the share 1 / (k (k + 1)) of the level.
    """
    order = np.argsort(-distances)
    d, rank = distances[order], np.cumsum(counts[order])
    found = None
    for last in np.flatnonzero((d[:-1] >= GAP_RATIO * d[1:]) & (rank[:-1] <= max(FEW_ROWS * total, 1))):
        k = rank[last]
        end = min(int(np.searchsorted(rank, k + _NEIGHBOURS)), len(d) - 1)
        spacings = rank[last + 1 : end] * np.log(d[last + 1 : end] / d[last + 2 : end + 1])
        m = max(rank[end] - rank[last + 1], _NEIGHBOURS / 3)
        index = max(spacings.sum() / m, THINNEST_TAIL)
        if (1 + k * np.log(d[last] / d[last + 1]) / (m * index)) ** -m <= GAP_LEVEL / (k * (k + 1)):
            found = float(d[last + 1])
    return found


def _between(ordinary: float, outlying: float) -> float:
    """A round number near the middle."""
    aim = (ordinary + outlying) / 2
    rounded = (float(f"{aim:.{digits}g}") for digits in range(1, 18))
    return next(value for value in rounded if abs(value - aim) <= abs(aim - ordinary) / 2)


class WildRows(Kind):
    """A subject is a variable. The gap is judged on the scale that the model gives it."""

    name, position, share, mend_words = "rows", 0, FORM_SHARE, "setting them aside"

    @cached_property
    def _ordinary(self) -> dict[Hashable, tuple[float, float]]:
        """The ordinary range of each variable that has a gap."""
        base, found = self.search.base, {}
        weight = base.value_weights
        weight = weight if weight is None or not base.fractional else (weight > 0) * 1.0
        for name, values in base.design.variables.items():
            if name in self.search.given.outlying or not is_number(base.design, name):
                continue
            columns = [base.design.columns[j] for j in own_columns(base.design, name)]
            x = columns[0] if len(columns) == 1 else values.astype(float)
            counts = np.where(np.isnan(values), 0.0, 1.0 if weight is None else weight)
            middle, ordinary = quantiles(x, [0.5], None if counts.min() == counts.max() else counts)[0], counts > 0
            for side in (middle - x, x - middle):
                beyond = (side > 0) & (counts > 0)
                if (edge := gap(side[beyond], counts[beyond], counts.sum())) is not None:
                    ordinary &= side <= edge
            if (ordinary != (counts > 0)).any():
                found[name] = _ends(values[ordinary].astype(float), values[~ordinary & (counts > 0)].astype(float))
        return {name: ends for name, ends in found.items() if np.isfinite(ends).any()}

    def terms(self, subject: Hashable) -> tuple[Hashable, ...]:
        design = self.search.base.design
        return tuple(term for term in design.terms if subject in design.encoder.reads[term])

    @staticmethod
    def in_words(subject: Hashable) -> str:
        return f"outlying values of {subject}"

    def settled_first(self) -> list[Hashable]:
        """Any other test would be of those few rows."""
        return list(self._ordinary)

    def evidence(self, step: Step, subject: Hashable, richer: Step | None) -> Evidence:
        sets, richer = step.fit.sets, richer or self.search.gain(step, Suspect(self.name, subject))
        if richer is not None and len(richer.fit.beta) == len(step.fit.beta):  # these rows are set aside already
            step = self.search.step({}, step)
        chi_square = step.gain_to(richer) * sets.n_events / sets.event_weight
        p_value = float(special.chdtrc(np.isfinite(self._ordinary[subject]).sum(), chi_square))
        return Evidence(min(p_value * len(self._ordinary), 1.0), p_value)

    def mend(self, step: Step, subject: Hashable) -> tuple[float, float]:
        return self._ordinary[subject]

    def extend(self, extension: Extension, settings: dict[Hashable, tuple[float, float]]) -> Extension:
        return with_outlying(extension, self.search.base.design, settings)

    def size(self, sizer: Sizer, subject: Hashable) -> Outliers:
        """The ratio between the quartiles, beside that of the model as given."""
        model, (low, high) = sizer.model, self._ordinary[subject]
        values = self.search.base.design.variables[subject].astype(float)
        wild, pair = (values < low) | (values > high), model.variables[subject].values[:2]
        contrasts, line = sizer.along(subject, pair)
        label, ratio = comparison(model, subject, pair, {}), float(np.exp(line[1] - line[0]))
        table = pd.DataFrame({"comparison": [label], **model.ratios(np.diff(contrasts, axis=0)), "as_given": ratio})

        count, distinct = np.count_nonzero(wild), [show(value) for value in np.unique(values[wild]).tolist()]
        shown = joined(distinct, "or") if len(distinct) <= _MOST_VALUES else f"{distinct[0]} to {distinct[-1]}"
        rest = f"{show(float(np.nanmin(values[~wild])))} to {show(float(np.nanmax(values[~wild])))}"
        title = f"{'One row has' if count == 1 else f'{count:,} rows have'} {subject} far from the rest."
        sentences = [
            f"{subject} is {shown} there, and {rest} elsewhere.",
            f"{said(label, ratio)}; the other rows say {quoted(table.iloc[0])}.",
        ]
        spread = sizer.spread(contrasts[None], line)[0]
        return Outliers(table, spread, title, sentences, np.flatnonzero(wild), subject)

    def grouped_by(self, subject: Hashable) -> tuple[Hashable, ...]:
        return self.terms(subject)[:1]

    def advice(self, subjects: list[Hashable]) -> str:
        return (
            f"Check those values of {joined(subjects)} at their source: they may be a code for 'unknown', or in "
            "another unit. No row was dropped; the repair gives those rows a coefficient of their own."
        )


def _ends(ordinary: np.ndarray, wild: np.ndarray) -> tuple[float, float]:
    """Round numbers in the gaps, no further from the ordinary values than half their range."""
    least, most = ordinary.min(), ordinary.max()
    below, above = wild[wild < least], wild[wild > most]
    low = _between(least, max(below.max(), 2 * least - most)) if len(below) else -np.inf
    high = _between(most, min(above.min(), 2 * most - least)) if len(above) else np.inf
    return low, high
