"""Hazard ratios by period, from one Cox model in which chosen terms have a coefficient for each period."""

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from .likelihood import Likelihood
from .maximum import NoMaximum, newton
from .schedule import Schedule

_FIRM = special.ndtri(0.95)  # a difference is described only if it passes this z
_PRIOR_SD = 2.5  # of a log hazard ratio per standard deviation, used only if a period's is infinite


class _Shrunk:
    """A likelihood less a ridge penalty."""

    def __init__(self, point: Likelihood, ridge: float) -> None:
        self.point, self.ridge, self.beta = point, ridge, point.beta
        self.score = point.score - ridge * self.beta
        self.information = point.information + ridge * np.eye(len(self.beta))

    def log_likelihood(self) -> float:
        return self.point.log_likelihood() - self.ridge * float(self.beta @ self.beta) / 2


@dataclass(frozen=True)
class Periods:
    cuts: list[float]
    events: np.ndarray
    coefficients: np.ndarray  # (period, column), in the user's units
    covariance: np.ndarray  # (period, column, period, column)
    shrunk: bool

    @classmethod
    def fit(cls, fit: Likelihood, terms: list[Hashable]) -> "Periods":
        sets = fit.sets
        cuts = _cuts(*sets.event_times, 3 if sets.n_events >= 30 else 2)
        period = np.searchsorted(cuts, sets.step_time)
        schedule = Schedule.varying(period, [(sets.basis.span(terms), np.eye(len(cuts) + 1)[:, 1:])])
        maps = schedule.directions * schedule.functions[:, None]  # from the parameters to each period's coefficients
        start, scale = np.append(fit.beta, np.zeros(maps.shape[2] - len(fit.beta))), float(sets.step_weight.sum())
        ridge = 0.0

        def at(beta: np.ndarray) -> _Shrunk:
            return _Shrunk(Likelihood(sets, fit.ties, beta, schedule), ridge)

        try:
            best = newton(at, start, scale, tolerance=1e-6)
        except NoMaximum:
            ridge = scale / sets.n_events / _PRIOR_SD**2
            best = newton(at, 0 * start, ridge, tolerance=1e-6)

        inverse = covariance = np.linalg.inv(best.information)
        if sets.data.sandwich:
            shares = best.point.influence
            covariance = inverse @ (shares @ shares.T + (ridge * _PRIOR_SD) ** 2 * np.eye(len(inverse))) @ inverse
        chosen = [j for term in terms for j in sets.basis.terms[term]]
        original = sets.basis.to_original[chosen] @ maps
        by_period = np.tensordot(original @ covariance, original, axes=(2, 2))
        return cls(cuts, np.bincount(period, sets.step_weight), original @ best.beta, by_period, ridge > 0)

    def table(self, positions: list[int], names: list[Hashable]) -> pd.DataFrame:
        """Hazard ratios for one unit of each column, with 95% intervals."""
        edges = [f"{cut:.12g}" for cut in self.cuts]
        labels = [
            f"up to {edges[0]}",
            *(f"{a} to {b}" for a, b in pairwise(edges)),
            f"after {edges[-1]}",
        ]
        rows = []
        for j, name in zip(positions, names, strict=True):
            for q, label in enumerate(labels):
                reach = special.ndtri(0.975) * np.sqrt(self.covariance[q, j, q, j])
                rows.append(
                    (name, label, self.events[q], *np.exp(self.coefficients[q, j] + np.array([0, -reach, reach])))
                )
        return pd.DataFrame(rows, columns=["column", "period", "events", "hazard_ratio", "lower", "upper"])

    def change(self, positions: list[int]) -> tuple[float, int]:
        """The Wald p-value for equal coefficients in all periods, and which of the columns changes most."""
        contrast = np.diff(np.eye(len(self.events)), axis=0)

        def wald(columns: list[int]) -> float:
            both = np.kron(contrast, np.eye(len(columns)))
            scale = np.sqrt(self.covariance[0, columns, 0, columns])
            steps = both @ (self.coefficients[:, columns] / scale).ravel()
            spread = self.covariance[:, columns][..., columns] / scale[:, None, None] / scale
            return float(steps @ np.linalg.pinv(both @ spread.reshape(both.shape[1], -1) @ both.T) @ steps)

        p_value = float(special.chdtrc(len(contrast) * len(positions), wald(positions)))
        return p_value, int(np.argmax([wald([j]) for j in positions]))

    def pattern(self, j: int) -> str:
        """How one column's effect moves, in a word or three."""
        beta, covariance = self.coefficients[:, j], self.covariance[:, j, :, j]

        def z(*contrast: float) -> float:
            return float(np.dot(contrast, beta) / np.sqrt(np.dot(contrast, covariance @ contrast)))

        if len(beta) == 3:
            if min(z(-1, 1, 0), z(0, 1, -1)) > _FIRM:
                return "rises then falls"
            if max(z(-1, 1, 0), z(0, 1, -1)) < -_FIRM:
                return "falls then rises"
        alone = beta / np.sqrt(np.diag(covariance))
        if alone.max() > _FIRM and alone.min() < -_FIRM:
            return "reverses"
        # Size is judged on the side of the clearest effect, so a vague estimate across zero counts as none.
        side = np.sign(alone[np.abs(alone).argmax()])
        weights = 1 / np.diag(covariance)
        position = np.arange(len(beta)) - np.average(np.arange(len(beta)), weights=weights)
        return "grows" if side * np.sum(weights * position * beta) > 0 else "fades"


def _cuts(times: np.ndarray, events: np.ndarray, periods: int) -> list[float]:
    """Round numbers that share the events about equally. Only their place among the event times matters."""
    reached = np.cumsum(events)
    last = np.searchsorted(reached, reached[-1] * (np.arange(1, periods) / periods - 1e-12))
    cuts = []
    for index in np.unique(np.minimum(last, len(times) - 2)):
        low, high = float(times[index]), float(times[index + 1])
        candidates = (float(f"{value:.{digits}g}") for digits in range(1, 18) for value in (low, (low + high) / 2))
        cuts.append(next((cut for cut in candidates if low <= cut < high and cut > 0), low))
    return cuts
