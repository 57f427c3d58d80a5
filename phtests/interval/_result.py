"""What the interval log-rank test returns."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._bases.aliases import AxesLike, PlotAxes
from .._bases.result import Result
from .._core.aliases import Label
from .._core.display import json_ready
from ._reading import Intervals
from ._turnbull import turnbull


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class IntervalLogRankResult(Result):
    """The result of `IntervalLogRankTest`.

    Its `null_distribution` holds z for a one-sided test, and chi-squares otherwise.

    Attributes
    ----------
    z : float or None
        Positive if the other group has its events earlier. None for more than two groups, or with a partition.
    alternative : str
        The alternative that was tested.
    partition_time : float or None
        At the best cut, the late period starts with the events that were found at this time.
    """

    z: float | None
    alternative: str
    partition_time: float | None
    _intervals: Intervals
    _sums: np.ndarray  # by group
    _cuts: np.ndarray
    _process: np.ndarray  # by cut

    _summary_fields = ("z", "partition_time")

    @property
    def groups(self) -> tuple[Label, ...]:
        """The group labels, the reference first."""
        return self._intervals.labels

    @property
    def reference(self) -> Label:
        """The reference group's label."""
        return self.groups[0]

    @property
    def scores(self) -> pd.DataFrame:
        """Each group's subjects, events and ``score``: observed minus expected events, under the weight."""
        rows = self._intervals
        index = pd.Index(self.groups, name=rows.group_name, tupleize_cols=False)
        return pd.DataFrame({"n": np.bincount(rows.group), "events": rows.events, "score": self._sums}, index)

    @property
    def survival_curves(self) -> pd.DataFrame:
        """Each group's Turnbull curve, with the strata pooled.

        In each row it falls from ``survival_before`` to ``survival`` somewhere in (``lower``, ``upper``]; the data do
        not say where. It is flat between rows. An infinite ``upper`` holds those who outlast the follow-up.
        """
        return self._curves.copy()

    @cached_property
    def _curves(self) -> pd.DataFrame:
        rows, frames = self._intervals, []
        for code, label in enumerate(self.groups):
            fit = turnbull(rows.lower[rows.group == code], rows.upper[rows.group == code])
            columns = {"group": [label] * len(fit.left), "lower": fit.left, "upper": fit.right}
            frames.append(pd.DataFrame(columns | {"survival_before": fit.survival[:-1], "survival": fit.survival[1:]}))
        return pd.concat(frames, ignore_index=True)

    @property
    def partition_process(self) -> pd.DataFrame | None:
        """The chi-square for a cut just before each ``time``; None without a partition."""
        return None if self.partition_time is None else pd.DataFrame({"time": self._cuts, "statistic": self._process})

    @property
    def plot_data(self) -> pd.DataFrame:
        """The same as `survival_curves`."""
        return self.survival_curves

    def plot(self, ax: AxesLike = None, *, alpha: float = 0.05) -> PlotAxes:
        """Plot the Turnbull curves, shaded where they are undetermined, and any partition's statistic by cut.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional
            Where to draw: one Axes for each panel, or one for the last panel alone. By default a new figure is made.
        alpha : float, default 0.05
            The significance level of the critical value that is drawn.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The Axes drawn on, or an array of them for a figure with several panels.
        """
        from ..plotting.interval import plot_interval

        return plot_interval(self, ax, alpha)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain values that ``json.dumps`` accepts.

        Returns
        -------
        dict
            The public attributes and the `summary` table, without the resampled statistics.
        """
        return super().to_dict() | json_ready({name: getattr(self, name) for name in ("groups", "reference", "scores")})

    def _tables(self) -> list[pd.DataFrame]:
        return [*super()._tables(), self.scores]
