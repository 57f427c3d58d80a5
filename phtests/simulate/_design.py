"""What all study designs share."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from .._core.aliases import RandomState
from .._core.errors import InputError, warn
from .._nulls.resampling import entropy, generator
from .._stored import Stored
from .distributions import Distribution, as_distribution

Columns = dict[str, np.ndarray]
MOST_SUBJECTS = 100_000_000
TOO_FEW_EVENTS_ADVICE = "Raise n or lower events; or give end, the latest time for the analysis."


class ColumnsWithAttrs(Columns):
    """Columns, with facts about the whole sample in `attrs`, as a DataFrame has them."""

    def __init__(self, columns: Columns, **attrs: Any) -> None:
        super().__init__(columns)
        self.attrs = attrs


class Scenario(Stored):
    """Base class: a dataclass with a field ``n``, that defines `draw`."""

    n: Any

    def draw(self, rng: np.random.Generator) -> Columns:
        """Draw one sample as arrays. A subclass defines this.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of all randomness.

        Returns
        -------
        dict of numpy.ndarray
            ``time``, ``event``, perhaps ``entry`` and ``stratum``, and ``group`` or else covariates.
        """
        raise NotImplementedError

    def sample(self, random_state: RandomState = None) -> pd.DataFrame:
        """Draw one sample as a frame.

        Parameters
        ----------
        random_state : int, numpy.random.Generator or None
            The same seed gives the same sample.

        Returns
        -------
        pandas.DataFrame
            A row for each subject. A trial's ``attrs["duration"]`` is the calendar time of its analysis.
        """
        columns = self.draw(generator(entropy(random_state)))
        frame = pd.DataFrame(columns)
        frame.attrs.update(getattr(columns, "attrs", {}))
        if frame.attrs.get("short"):
            warn(f"This trial ran out of subjects at {frame['event'].sum():,} events. {TOO_FEW_EVENTS_ADVICE}")
        return frame

    def with_size(self, n: int) -> Self:
        """The same design at another sample size.

        Parameters
        ----------
        n : int
            The number of subjects.

        Returns
        -------
        Scenario
            A copy of this design.
        """
        return replace(self, n=n)  # type: ignore[type-var]


def as_dropout(value: Any) -> Distribution | None:
    """None, or a hazard of 0, means that nobody drops out."""
    if value is None or (isinstance(value, Real) and value == 0):
        return None
    return as_distribution(value, "censoring")


def draw_times(distribution: Distribution | None, rng: np.random.Generator, size: int) -> np.ndarray:
    return np.full(size, np.inf) if distribution is None else distribution.time_at(rng.standard_exponential(size))


def right_censor(survival: np.ndarray, censoring: np.ndarray) -> Columns:
    time = np.minimum(survival, censoring)
    if not np.isfinite(time).all():
        raise InputError("Some subjects never have the event and are never censored. Give censoring= or end=.")
    return {"time": time, "event": survival <= censoring}
