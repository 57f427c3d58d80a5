"""The results of the tests for a trend in a ratio."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import pandas as pd

from .._bases.aliases import AxesLike
from .._bases.result import GroupResult
from .._counts.table import Table
from .._input.options import choice
from ..weights import WeightLike
from ._diagnostics import KINDS, DiagnosticKind, diagnostic_curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class RatioTrendResult(GroupResult):
    """The result of a test for a trend in the hazard ratio.

    Attributes
    ----------
    z : float
        Positive if the ratio rises.
    hazard_ratio : float
        The Cox estimate of the other group's hazard over the reference's.
    alternative : str
        The alternative that was tested.
    """

    z: float
    hazard_ratio: float
    alternative: str
    _kind: str
    _pooled: Table  # on which weights are evaluated; the table of two causes holds every subject twice
    _scale: ClassVar[str] = "hazard"

    _summary_fields = ("hazard_ratio",)

    @property
    def plot_data(self) -> pd.DataFrame:
        """The `curve` of the default plot."""
        return self.curve()

    def curve(self, kind: DiagnosticKind | None = None, weight: WeightLike | None = None) -> pd.DataFrame:
        """Return the coordinates of a diagnostic plot.

        Parameters
        ----------
        kind : str, optional
            "lee-pirie", "weighted-lee-pirie" (the default of `GillSchumacherTest`), "relative-difference",
            "log-difference", "integrated-ratio" (the default of `CumulativeHazardRatioTest`) or "integrated".
        weight : Weight, callable or str, optional
            The weight of the weighted and integrated kinds; `Kb` by default. Given one, "relative-difference" and
            "log-difference" use weighted cumulative hazards too.

        Returns
        -------
        pandas.DataFrame
            ``time``, ``x``, ``y``, and the ``reference`` line that a constant ratio would follow.
        """
        return diagnostic_curve(
            self._table, self._pooled, choice("kind", kind or self._kind, KINDS), weight, self._scale
        )

    def plot(
        self, ax: AxesLike = None, *, kind: DiagnosticKind | None = None, weight: WeightLike | None = None
    ) -> Axes:
        """Draw a diagnostic plot of Sengupta et al. (1998, section 4), with the line of a constant ratio.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        kind : str, optional
            "lee-pirie", "weighted-lee-pirie" (the default of `GillSchumacherTest`), "relative-difference",
            "log-difference", "integrated-ratio" (the default of `CumulativeHazardRatioTest`) or "integrated".
        weight : Weight, callable or str, optional
            The weight of the weighted and integrated kinds; `Kb` by default. Given one, "relative-difference" and
            "log-difference" use weighted cumulative hazards too.

        Returns
        -------
        matplotlib.axes.Axes
            The Axes drawn on.
        """
        from ..plotting.ratio import plot_diagnostic

        return plot_diagnostic(self, ax, kind or self._kind, weight)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class OddsTrendResult(RatioTrendResult):
    """The result of a trend test with ``scale="odds"``, whose `z` is positive if the odds ratio rises.

    Attributes
    ----------
    odds_ratio : float
        A weighted average over time of the ratio of the odds of failure.
    """

    odds_ratio: float
    _scale: ClassVar[str] = "odds"

    _summary_fields = ("odds_ratio",)
