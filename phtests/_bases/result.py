"""What every test returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from .._core.aliases import Label
from .._core.display import Block, Displayed, format_p, json_ready, p_equals, with_p_value_bounds
from .._counts.curves import Curves
from .._counts.table import Table
from .._stored import Stored
from .aliases import AxesLike, PlotAxes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(Stored, Displayed):
    """The outcome of a test.

    Attributes
    ----------
    method : str
        The test's name, with its weight or transform.
    statistic, p_value : float
        A resampled p-value is (1 + resamples at least as extreme) / (1 + resamples).
    df : int or None
        Degrees of freedom, where the statistic is referred to a chi-square.
    null_hypothesis, alternative_hypothesis : str
        In words, with the user's labels.
    null : str
        How the p-value was calibrated.
    null_distribution : numpy.ndarray or None
        The resampled statistics.
    notes : tuple of str
        Anything else that a reader of the numbers should know.
    """

    method: str
    statistic: float
    p_value: float
    df: int | None = None
    null_hypothesis: str
    alternative_hypothesis: str
    null: str = "asymptotic"
    null_distribution: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    _summary_fields: ClassVar[tuple[str, ...]] = ()

    @property
    def n_resamples(self) -> int | None:
        """The number of resamples behind the p-value, if any."""
        return None if self.null_distribution is None else len(self.null_distribution)

    @property
    def monte_carlo_se(self) -> float | None:
        """The standard error that resampling adds to the p-value."""
        return None if self.n_resamples is None else math.sqrt(self.p_value * (1 - self.p_value) / self.n_resamples)

    @property
    def summary(self) -> pd.DataFrame:
        """The result as a table."""
        row = {"statistic": self.statistic, "df": self.df, "p_value": self.p_value, **self._details()}
        return pd.DataFrame([row], index=pd.Index([self.method], name="test"))

    @property
    def plot_data(self) -> pd.DataFrame:
        """The numbers behind `plot`."""
        raise NotImplementedError

    def plot(self, ax: AxesLike = None) -> PlotAxes:
        """Plot the evidence behind the test.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional
            Where to draw: one Axes for each panel, or one for the last panel alone. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The Axes drawn on, or an array of them for a figure with several panels.
        """
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain values that ``json.dumps`` accepts.

        Returns
        -------
        dict
            The public attributes and the `summary` table, without the resampled statistics.
        """
        names = [f.name for f in fields(self) if not f.name.startswith("_") and f.name != "null_distribution"]
        return {name: json_ready(getattr(self, name)) for name in [*names, "n_resamples", "monte_carlo_se", "summary"]}

    def __repr__(self) -> str:
        df = "" if self.df is None else f", df = {self.df}"
        return f"<{self.method}: statistic = {self.statistic:.4g}{df}, {p_equals(self.p_value, self.n_resamples)}>"

    def _details(self) -> dict[str, Any]:
        """The columns that this test adds to `summary`."""
        return {name: getattr(self, name) for name in self._summary_fields}

    def _tables(self) -> list[pd.DataFrame]:
        return [self.summary.dropna(axis=1, how="all").reset_index(drop=True)]

    def _facts(self) -> dict[str, str]:
        calibration = self.null
        if self.n_resamples is not None:
            calibration += f", {self.n_resamples:,} resamples, Monte Carlo standard error {self.monte_carlo_se:.1g}"
        return {
            "Null": self.null_hypothesis,
            "Alternative": self.alternative_hypothesis,
            "p-value": f"{format_p(self.p_value, self.n_resamples)} ({calibration})",
        }

    def _blocks(self) -> list[Block]:
        tables = [
            ("table", with_p_value_bounds(table, self.n_resamples, ("p_value", "p_stage_two")))
            for table in self._tables()
        ]
        return [("heading", self.method), ("facts", self._facts()), *tables, *[("note", note) for note in self.notes]]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class GroupResult(Result):
    """The outcome of a test on groups. Ratios and differences set the other group against `reference`."""

    _table: Table = field(repr=False)
    _marginal: Any = field(default=None, repr=False)  # the weighted or adjusted curves, where `_table` cannot give them

    @property
    def groups(self) -> tuple[Label, ...]:
        """The group labels, the reference first."""
        return self._table.labels

    @property
    def reference(self) -> Label:
        """The reference group's label."""
        return self.groups[0]

    @property
    def survival_curves(self) -> pd.DataFrame:
        """Each group's ``survival`` with a 95% band, and its number at risk; with a cause, its ``incidence``.

        It is Kaplan-Meier's or Aalen-Johansen's with the strata pooled, or else the weighted or adjusted curve.
        """
        with np.errstate(all="ignore"):
            return (self._curves if self._robust else Curves(self._table)).frame()

    @property
    def _robust(self) -> bool:
        return self._marginal is not None and self._marginal.study.robust

    @property
    def _curves(self) -> Curves:
        return Curves(self._table) if self._marginal is None else self._marginal.curves

    @property
    def effective_sample_size(self) -> pd.Series:
        """For each group, (Σ w)² / Σ w² under sampling weights, and else its size. It ignores clusters."""
        if self._marginal is not None:
            return self._marginal.study.effective_sizes
        index = pd.Index(self.groups, name=self._table.group_name, tupleize_cols=False)
        return pd.Series(self._table.sizes.sum(axis=1), index, name="effective_sample_size")

    def _facts(self) -> dict[str, str]:
        sizes = {"Effective sample size": sizes_text(self.effective_sample_size)} if self._robust else {}
        return super()._facts() | sizes

    @property
    def plot_data(self) -> pd.DataFrame:
        """The same as `survival_curves`."""
        return self.survival_curves

    def plot(self, ax: AxesLike = None) -> PlotAxes:
        """Plot the survival curves and, for a resampled p-value, the statistic against its null distribution.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional
            Where to draw: one Axes for each panel, or one for the last panel alone. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The Axes drawn on, or an array of them for a figure with several panels.
        """
        from ..plotting.equality import plot_default

        return plot_default(self, ax)

    def to_dict(self) -> dict[str, Any]:
        """Return the result as plain values that ``json.dumps`` accepts.

        Returns
        -------
        dict
            The public attributes and the `summary` table, without the resampled statistics.
        """
        sizes = {"effective_sample_size": self.effective_sample_size} if self._robust else {}
        return super().to_dict() | json_ready({"groups": self.groups, "reference": self.reference, **sizes})


def sizes_text(sizes: pd.Series) -> str:
    return ", ".join(f"{size:,.0f} for {sizes.index.name} {label}" for label, size in sizes.items())
