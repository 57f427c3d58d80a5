"""The one-sample test of an increasing failure rate (Sahoo and Sengupta 2017, section 2)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from .._bases.estimator import Estimator, Resampling
from .._core.aliases import ColumnLike, ColumnsLike, FrameLike, Label, WeightType
from .._core.errors import InputError
from .._counts.table import tabulate
from .._input.columns import Reader
from .._input.groups import read_id
from .._input.options import choice, whole
from .._input.sample import Sample, read_outcomes, split_structured, with_frequencies
from .._nulls.resampling import monte_carlo_p
from . import _minorant
from ._minorant import ScalingLike


@dataclass(eq=False, repr=False)
class IncreasingFailureRateTest(Resampling, Estimator):
    """A test that one sample's hazard is increasing, alone or relative to a known one (Sahoo and Sengupta 2017).

    The null hypothesis is an increasing failure rate (IFR), a constant one included, so a small p-value is evidence
    that the hazard falls at some time.

    Parameters
    ----------
    cumulative_hazard : callable or None, default None
        The known cumulative hazard, as a function of an array of times. By default it is the identity.
    scaling : {"increment", "relative"} or callable, default "increment"
        How each gap between the curve and its minorant is scaled. The two names are the paper's weights (10) and
        (9). A function takes the curve's heights and the sample size, and returns a weight for each height.
    null : {"exponential", "limit"}, default "exponential"
        Both simulate a constant hazard. "exponential" keeps the observed numbers at risk; "limit" is the paper's
        uncensored sample, as large as the number of events. They agree without censoring and ties.
    n_resamples : int, default 9999
        The number of resamples, if the p-value is simulated. It is then at least 1 / (1 + n_resamples).
    random_state : int, numpy.random.Generator or None, default None
        The seed. One seed gives one answer, for any `n_jobs` and any order of the rows.
    n_jobs : int or None, default None
        The number of threads that resample: None for one, -1 for all cores.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar. "auto" shows one after two seconds.

    Attributes
    ----------
    statistic_ : float
        The largest scaled distance from the Nelson-Aalen curve to its greatest convex minorant.
    p_value_ : float
        The p-value.
    result_ : MinorantResult
        The full result, with its `summary` table, `plot` and `to_dict`.

    See Also
    --------
    MonotoneHazardRatioTest : A test of the hypothesis that the hazard ratio of two groups is monotone.

    References
    ----------
    Sahoo, S. and Sengupta, D. (2017). Testing the hypothesis of increasing hazard ratio in two samples.
    Computational Statistics and Data Analysis 114, 119–129.

    Examples
    --------
    >>> times = np.random.default_rng(0).weibull(0.5, 200)  # a falling hazard
    >>> IncreasingFailureRateTest(random_state=0).fit(times).p_value_ < 0.01
    True
    """

    cumulative_hazard: Callable[[np.ndarray], ArrayLike] | None = None
    scaling: ScalingLike = "increment"
    null: Literal["exponential", "limit"] = "exponential"

    if TYPE_CHECKING:
        result_: _minorant.MinorantResult = field(init=False)

    def fit(
        self,
        durations: ColumnLike,
        events: ColumnLike | None = None,
        *,
        entry: ColumnLike | None = None,
        sample_weight: ColumnLike | None = None,
        id: ColumnsLike | None = None,
        weight_type: WeightType = "auto",
        cause: Label | None = None,
        data: FrameLike | None = None,
    ) -> Self:
        """Run the test, and set ``result_``, ``statistic_`` and ``p_value_``.

        Parameters
        ----------
        durations : array-like or column name
            Times of event or censoring. A scikit-survival ``y`` stands for both `durations` and `events`.
        events : array-like, column name or None
            True or 1 for an event. None means that no time is censored.
        entry : array-like or column name, optional
            Times of delayed entry (left truncation). A row is at risk in (entry, duration].
        sample_weight : array-like or column name, optional
            Frequency weights: the whole number of identical subjects that each row stands for.
        id : array-like or column name, optional
            The subject of each start-stop row. A subject may have one event.
        weight_type : {"auto", "frequency"}, default "auto"
            Either reads the weights as frequencies. This test takes no sampling weights.
        cause : label, optional
            The cause of interest under competing risks. `events` then holds each row's cause, with 0 for censoring.
        data : DataFrame, optional
            The frame in which column names are looked up.

        Returns
        -------
        self : object
            The fitted test.
        """

        def compute() -> _minorant.MinorantResult:
            times, flags, extra = split_structured(durations, events, None)
            if extra is not None:
                raise InputError("events is already in the structured array passed as durations. Leave events out.")
            reader = Reader(data)
            sample = read_outcomes(reader, times, flags, None, entry, sample_weight, cause, weight_type)
            sample = with_frequencies(read_id(reader, sample, id))
            result = self._test(sample)
            return replace(result, notes=(*result.notes, *sample.notes))

        return self._fit(compute)

    def _test(self, sample: Sample) -> _minorant.MinorantResult:
        scaling = _minorant.Scaling(self.scaling)
        choice("null", self.null, ("exponential", "limit"))
        resampler = self._resampler()
        table = tabulate(self._rescaled(sample))
        slots, n = table.event_slots, float(table.sizes.sum())
        z, events = table.time[slots], table.pooled_events[slots]
        jumps = events / table.at_risk[0, slots]
        height = np.append(0.0, jumps[:-1].cumsum())
        curves = _minorant.HazardCurves(z[None], height[None], np.array([len(z)]))
        curve = _minorant.observed_curve(curves, n, scaling, "the sample")

        if self.null == "limit":
            count = whole("The number of events with null='limit'", int(events.sum()))
            simulated = resampler.run(partial(_minorant.complete_sample_distances, scaling, count), count)
        else:
            exposure = np.add.reduceat((table.at_risk[0] * table.widths)[: slots[-1] + 1], slots[:-1] + 1)
            draw = partial(_minorant.exponential_curves, np.append(n, exposure / np.diff(z)), events, height)
            simulated = resampler.run(lambda rng, size: scaling.distances(draw(rng, size), n), len(z))

        column = scaling.column
        observed = float(scaling.distances(curves, n)[0, column])
        known = self.cumulative_hazard is not None
        return _minorant.MinorantResult(
            method=f"Increasing failure rate test, {scaling.name} scaling",
            statistic=observed,
            p_value=monte_carlo_p(observed, simulated[:, column]),
            scaling=scaling.name,
            null_hypothesis=f"the hazard{' over the known hazard' * known} is increasing or constant",
            alternative_hypothesis="it falls at some time",
            null=self.null,
            null_distribution=simulated[:, column],
            _curve=curve,
            _axis_labels=("Known cumulative hazard" if known else sample.time_name, "Cumulative hazard"),
        )

    def _rescaled(self, sample: Sample) -> Sample:
        """The sample on the time scale of the known cumulative hazard."""
        if self.cumulative_hazard is None:
            return sample
        if not callable(self.cumulative_hazard):
            raise InputError(f"cumulative_hazard must be a function of time; got {self.cumulative_hazard!r}.")
        times = np.concatenate([sample.time, [] if sample.entry is None else sample.entry])
        distinct, position = np.unique(times, return_inverse=True)
        z = np.asarray(self.cumulative_hazard(distinct), dtype=float)
        if z.shape != distinct.shape or not np.isfinite(z).all() or z[0] < 0 or (np.diff(z) < 0).any():
            raise InputError("cumulative_hazard must return a finite value for each time, from 0 up and never falling.")
        exits, entries = np.split(z[position], [len(sample.time)])
        if sample.entry is not None and (entries >= exits).any():
            raise InputError("cumulative_hazard does not rise between some row's entry and exit. Leave out such rows.")
        return replace(sample, time=exits, entry=None if sample.entry is None else entries)
