"""The supremum test on the score process of Lin, Wei and Ying (1993)."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from .._bases.aliases import AxesLike, PlotAxes
from .._bases.estimator import Resampling
from .._core.aliases import Ties
from .._core.errors import NotEstimableError
from .._input.options import choice, whole
from .._nulls.resampling import generator, monte_carlo_p
from ._base import CoxResult, CoxTest, Terms, result_fields
from ._likelihood.partial import Likelihood
from ._scores.paths import ScorePaths

METHOD = "Score process test"
_SHOWN = 30  # simulated paths kept for the plot


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ScoreProcessResult(CoxResult):
    """`statistic` is the largest of the terms' suprema, and `p_value` allows for taking the largest.

    In `summary`, `df` counts a term's columns, and `z` is the supremum with a sign: positive if the coefficient is
    higher after that time than before it. It is not a normal deviate.
    """

    _time: np.ndarray
    _paths: dict[Hashable, np.ndarray]  # (time, path), the observed path first

    @property
    def plot_data(self) -> pd.DataFrame:
        """Each term's observed path and 30 simulated ones. A term of several columns has its distance from zero."""
        names = ["observed", *(f"simulated_{i}" for i in range(_SHOWN))]
        parts = [pd.DataFrame(paths, columns=names) for paths in self._paths.values()]
        for part, term in zip(parts, self._paths, strict=True):
            part.insert(0, "time", self._time)
            part.insert(0, "term", [term] * len(part))
        return pd.concat(parts, ignore_index=True)

    def plot(self, ax: AxesLike = None, *, kind: Literal["paths", "effects", "residuals"] = "paths") -> PlotAxes:
        """Plot each term's observed score process over 30 paths simulated under proportional hazards.

        Parameters
        ----------
        ax : matplotlib Axes, array of Axes or None
            Where to draw, with one Axes for each panel. By default a new figure is made.
        kind : {"paths", "effects", "residuals"}
            "effects" draws each coefficient over time instead, and "residuals" adds the scaled Schoenfeld residuals to
            that.

        Returns
        -------
        Axes or array of Axes
            The panels.
        """
        from ..plotting.cox import plot_paths

        choice("kind", kind, ("paths", "effects", "residuals"))
        return plot_paths(self, ax) if kind == "paths" else super().plot(ax, kind=kind)


@dataclass(eq=False, repr=False)
class ScoreProcessTest(Resampling, CoxTest):
    """Does a Cox coefficient change with time in any way at all? (Lin, Wei and Ying 1993)

    The Schoenfeld residuals are summed over time and divided by the root of the term's information. The path's
    greatest distance from zero is compared with paths simulated under proportional hazards.

    Parameters
    ----------
    terms : name, list of names or None
        The model terms to test; by default all.
    ties : {"efron", "breslow", "grouped"}
        The method for tied event times, under which the coefficients are re-estimated. "grouped" is the exact
        likelihood for times that are whole periods.
    null : {"multiplier"}
        Normal multipliers: on each event, or with a sandwich variance on each row or cluster.
    max_times : int
        With more distinct event times than this, the observed and simulated paths are all read at this many, evenly
        spaced among the events. The test stays valid, and its cost stops growing.
    n_resamples : int
        The number of simulated paths. The smallest possible p-value is 1 / (1 + n_resamples).
    random_state : int, numpy.random.Generator or None
        One seed gives one answer, for any `n_jobs` and any order of the rows.
    n_jobs : int or None
        Threads: None for one, -1 for all cores.
    progress : bool or "auto"
        "auto" shows a bar once resampling has lasted two seconds.

    See Also
    --------
    SchoenfeldTest : More powerful against a monotone trend, and needs no simulation.
    phtests.extend.CustomCoxTest : Another statistic of the same paths.
    check : Runs this test with two others, and looks for the cause of a departure.

    References
    ----------
    Lin, D. Y., Wei, L. J. and Ying, Z. (1993). Checking the Cox model with cumulative sums of martingale-based
    residuals. Biometrika 80, 557–572.

    Examples
    --------
    >>> from phtests.datasets import load_gastric
    >>> ScoreProcessTest(random_state=0).fit("time", "event", ["group"], data=load_gastric()).p_value_ < 0.01
    True
    """

    terms: Terms = None
    ties: Ties = "efron"
    null: Literal["multiplier"] = "multiplier"
    max_times: int = 2000

    if TYPE_CHECKING:
        result_: ScoreProcessResult = field(init=False)

    def _test(self, fit: Likelihood) -> ScoreProcessResult:
        choice("null", self.null, ("multiplier",))
        resampler, terms = self._resampler(), self._tested_terms(fit)
        paths = ScorePaths(fit, terms, whole("max_times", self.max_times, low=2))
        if paths.is_degenerate:
            raise NotEstimableError("There are too few events: the covariates vary within one risk set only.")
        measure = partial(self._measure, paths)
        simulated = resampler.run(lambda rng, size: measure(paths.draw(rng, size)), paths.cells, paths.at_once)
        return process_result(self._name(), paths, measure(paths.observed)[0], simulated, resampler.seed)

    def _name(self) -> str:
        return METHOD

    def _measure(self, paths: ScorePaths, increments: np.ndarray) -> np.ndarray:
        """Each term's statistic, by (draw, term), from increments by (block, column, draw)."""
        return paths.suprema(increments)


def process_result(
    method: str, paths: ScorePaths, observed: np.ndarray, simulated: np.ndarray, seed: int
) -> ScoreProcessResult:
    """The result, from each term's `observed` statistic and its `simulated` null values by (draw, term)."""
    rng = generator(seed, 0, 0)
    drawn = [paths.draw(rng, min(paths.at_once, _SHOWN - done)) for done in range(0, _SHOWN, paths.at_once)]
    processes = paths.by_term(np.concatenate([paths.observed, *drawn], axis=2))
    rows, shown = {}, {}
    for term, process, statistic, null in zip(paths.terms, processes, observed, simulated.T, strict=True):
        one_column = process.shape[1] == 1
        shown[term] = process[:, 0] if one_column else np.linalg.norm(process, axis=1)
        z = -process[np.abs(process[:, 0, 0]).argmax(), 0, 0] if one_column else np.nan
        rows[term] = (statistic, process.shape[1], monte_carlo_p(statistic, null), z)

    fields = result_fields(paths.fit, rows)
    if len(paths.grid.time) < (distinct := len(paths.fit.sets.event_times[0])):
        fields["notes"] += (f"The paths were read at {len(paths.grid.time):,} of the {distinct:,} event times.",)
    return ScoreProcessResult(
        method=method,
        statistic=float(observed.max()),
        p_value=monte_carlo_p(observed.max(), simulated.max(axis=1)),
        null="multiplier",
        null_distribution=simulated.max(axis=1),
        _time=paths.grid.time,
        _paths=shown,
        **fields,
    )
