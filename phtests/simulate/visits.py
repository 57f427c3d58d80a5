"""Schedules of the visits at which events are found."""

from dataclasses import dataclass

import numpy as np

from .._input.options import number
from .._stored import Stored


@dataclass(frozen=True)
class Visits(Stored):
    """A visit is due at each multiple of `every`, counted from the subject's own start.

    Parameters
    ----------
    every : float
        The time between visits.
    window : float
        Each visit is early or late by up to this much, uniformly. It is less than half of `every`.
    missed : float
        The chance that a visit is missed.
    """

    every: float
    window: float = 0.0
    missed: float = 0.0

    def __post_init__(self) -> None:
        number("window", self.window, high=number("every (the time between visits)", self.every) / 2, closed=True)
        number("missed", self.missed, high=1, closed=True)

    def _visits_around(self, times: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The last visit attended before each time, or 0, and the first from it on. Both are infinite if it is."""
        nearest = np.round(times / self.every)
        visit, attended = self._times(nearest, rng), (rng.random(len(times)) >= self.missed) & (nearest > 0)
        before = np.where(attended & (visit < times), visit, self._next_attended(nearest, -1, rng))
        after = np.where(attended & (visit >= times), visit, self._next_attended(nearest, 1, rng))
        return before, after

    def _last_visit_by(self, times: np.ndarray, known: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The last visit attended by each time. None was attended between the visit `known` and a later time.

        Visits are independent, so those before the known one can be drawn now.
        """
        nearest = np.round(times / self.every)
        at_known = nearest == np.round(known / self.every)
        fresh = self._visits_around(np.nextafter(times, np.inf), rng)[0]
        return np.where(known <= times, known, np.where(at_known, self._next_attended(nearest, -1, rng), fresh))

    def _next_attended(self, due: np.ndarray, direction: int, rng: np.random.Generator) -> np.ndarray:
        return self._times(due + direction * rng.geometric(1 - self.missed, len(due)), rng)

    def _times(self, due: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """When the visits with these numbers take place."""
        return np.where(due > 0, due * self.every + rng.uniform(-self.window, self.window, len(due)), 0.0)
