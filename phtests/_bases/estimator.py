"""The scikit-learn protocol that every test follows."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, Self

import numpy as np
from sklearn.base import BaseEstimator

from .._core.aliases import ColumnLike, ColumnsLike, FrameLike, Label, Progress, RandomState, WeightType
from .._core.compiled import interpreter
from .._core.errors import InputError, NotEstimableError, listing, recorded_warnings
from .._core.progress import Activity
from .._counts.clumps import clump_notes
from .._counts.table import Table, tabulate
from .._input.groups import read_groups
from .._input.sample import CovariateReader, Sample
from .._nulls.calibration import calibrate as calibrate  # the manual of 0.1.0 imported it from here
from .._nulls.resampling import Resampler
from .._stored import Stored
from .result import GroupResult, Result


class Estimator(Stored, BaseEstimator):
    """The base of every test. Subclasses are dataclasses, so a constructor can only store its parameters."""

    result_: Any
    statistic_: float
    p_value_: float

    def _fit(self, compute: Callable[[], Result]) -> Self:
        """Store ``compute()``. If it fails or is interrupted, nothing of an earlier fit remains."""
        self._clear_fit()
        interpreter.note_fit(self)
        try:
            activity = Activity(type(self).__name__, getattr(self, "progress", "auto"))
            with np.errstate(all="ignore"), recorded_warnings() as warnings, activity:
                result = compute()
            if warnings:
                result = replace(result, notes=(*result.notes, *warnings))
            if not (math.isfinite(result.statistic) and 0 <= result.p_value <= 1):
                raise NotEstimableError(
                    f"{type(self).__name__} has no finite statistic for these data. Look for extreme values in the "
                    "weights or covariates."
                )
            # An ordinary assignment would make editors complete `result_` as a plain Result, and not as each test's.
            self.__dict__.update(result_=result, statistic_=result.statistic, p_value_=result.p_value)
        except BaseException:
            self._clear_fit()
            raise
        return self

    def _clear_fit(self) -> None:
        for name in [name for name in vars(self) if name.endswith("_") and not name.startswith("__")]:
            delattr(self, name)


@dataclass(eq=False, repr=False, kw_only=True)
class Resampling:
    """The parameters of every test that resamples.

    Parameters
    ----------
    n_resamples : int, default 9999
        The number of resamples, if the p-value is simulated. It is then at least 1 / (1 + n_resamples).
    random_state : int, numpy.random.Generator or None, default None
        The seed. One seed gives one answer, for any `n_jobs` and any order of the rows.
    n_jobs : int or None, default None
        The number of threads that resample: None for one, -1 for all cores.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar. "auto" shows one after two seconds.
    """

    n_resamples: int = 9999
    random_state: RandomState = None
    n_jobs: int | None = None
    progress: Progress = "auto"

    def _resampler(self) -> Resampler:
        return Resampler.validated(self.n_resamples, self.random_state, self.n_jobs, self.progress)


@dataclass(eq=False, repr=False, kw_only=True)
class GroupTest(Resampling, Estimator):
    """The base class of the tests that compare groups of right-censored times.

    Parameters
    ----------
    reference : label or None, default None
        The reference group. By default it is the first category, or else the first label in sorted order.
    n_resamples : int, default 9999
        The number of resamples, if the p-value is simulated. It is then at least 1 / (1 + n_resamples).
    random_state : int, numpy.random.Generator or None, default None
        The seed. One seed gives one answer, for any `n_jobs` and any order of the rows.
    n_jobs : int or None, default None
        The number of threads that resample: None for one, -1 for all cores.
    progress : bool or "auto", default "auto"
        Whether to show a progress bar. "auto" shows one after two seconds.

    See Also
    --------
    compare : A full comparison of groups, which chooses valid tests itself.
    phtests.extend.CustomGroupTest : The base class for a test of your own.

    References
    ----------
    Fleming, T. R. and Harrington, D. P. (1991). Counting Processes and Survival Analysis. Wiley, New York.
    """

    reference: Label | None = None

    if TYPE_CHECKING:  # at run time the annotation would become a parameter
        result_: GroupResult = field(init=False)

    _two_groups_only: ClassVar[bool] = False
    _sensitive_to_clumps: ClassVar[bool] = False  # whether events heaped at a few times can mislead the test

    def fit(
        self,
        durations: ColumnLike,
        events: ColumnLike | None = None,
        groups: ColumnsLike | None = None,
        *,
        strata: ColumnsLike | None = None,
        entry: ColumnLike | None = None,
        sample_weight: ColumnLike | None = None,
        cluster: ColumnLike | None = None,
        id: ColumnsLike | None = None,
        weight_type: WeightType = "auto",
        covariates: ColumnsLike | None = None,
        cause: Label | None = None,
        data: FrameLike | None = None,
    ) -> Self:
        """Run the test, and set ``result_``, ``statistic_`` and ``p_value_``.

        The weighted log-rank, max-combo, partitioned, RMST, Gill-Schumacher and cumulative hazard ratio tests take
        sampling weights, `cluster` and `covariates`. The other tests refuse them.

        Parameters
        ----------
        durations : array-like or column name
            Times of event or censoring. A scikit-survival ``y`` stands for both `durations` and `events`.
        events : array-like, column name or None
            True or 1 for an event. None means that no time is censored.
        groups : array-like, or one or more column names
            The group of each row. Several columns are crossed, as in "male/placebo".
        strata : array-like, or one or more column names, optional
            Groups are compared within strata only.
        entry : array-like or column name, optional
            Times of delayed entry (left truncation). A row is at risk in (entry, duration].
        sample_weight : array-like or column name, optional
            Frequencies, or sampling or propensity weights, which get a robust (sandwich) variance. See `weight_type`.
        cluster : array-like or column name, optional
            Rows of one cluster may be dependent, within or across groups. The variance is then a robust one.
        id : array-like or column name, optional
            The subject of each start-stop row. A subject counts once, and is the independent unit unless `cluster`
            names a larger one.
        weight_type : {"auto", "frequency", "sampling"}, default "auto"
            What the weights mean. "auto" reads whole numbers as frequencies, unless `cluster` is given, and
            others as sampling weights.
        covariates : array-like, DataFrame, list of column names or formula, optional
            Adjust for these through a Cox model.
        cause : label, optional
            The cause of interest under competing risks. `events` then holds each row's cause, with 0 for censoring.
        data : DataFrame, optional
            The frame in which column names are looked up.

        Returns
        -------
        self : object
            The fitted test.

        Raises
        ------
        InputError
            If an argument is invalid, or the test does not support it.
        NotEstimableError
            If the data cannot give the statistic, as when there are no events.
        """

        def compute() -> Result:
            sample = read_groups(
                durations,
                events,
                groups,
                strata=strata,
                entry=entry,
                sample_weight=sample_weight,
                data=data,
                reference=self.reference,
                cluster=cluster,
                id=id,
                weight_type=weight_type,
                cause=cause,
                covariates=self._covariates(covariates),
            )
            return self._run(sample)

        return self._fit(compute)

    def _covariates(self, covariates: Any) -> CovariateReader | None:
        return None if covariates is None else self._refuse(["covariates"])

    def _run_robust(self, sample: Sample) -> Result:
        self._refuse(sample.extras)

    def _refuse(self, extras: list[str]) -> NoReturn:
        raise InputError(
            f"{type(self).__name__} does not take {' or '.join(extras)}: its p-value needs counts of independent, "
            "comparable subjects. Use phtests.compare, or a log-rank, max-combo, partitioned, RMST or ratio trend test."
        )

    def _run(self, sample: Sample) -> Result:
        """Test a validated sample: with a robust variance if it has sampling weights, clusters or covariates."""
        if not sample.event.any():
            raise NotEstimableError("These groups have no events, so there is nothing to compare. Merge or omit them.")
        if self._two_groups_only and len(sample.labels) != 2:
            raise InputError(
                f"{type(self).__name__} compares two groups, but groups holds {listing(sample.labels)}. "
                "Pass the rows of two, or use phtests.pairwise."
            )
        followed = self._follow_up(sample)
        notes = followed.notes
        if sample.extras:
            result = self._run_robust(followed)
        else:
            table = tabulate(followed)
            result = self._test(table, sample, self._resampler())
            if self._sensitive_to_clumps:
                notes += clump_notes(table)
        return replace(result, notes=(*result.notes, *notes)) if notes else result

    def _follow_up(self, sample: Sample) -> Sample:
        return sample.censored_at(getattr(self, "tau", None))

    def _test(self, table: Table, sample: Sample, resampler: Resampler) -> Result:
        """The result for independent subjects, whose counts are in `table`. Every test defines this."""
        raise NotImplementedError


def covariates_for(test: GroupTest, covariates: Any) -> CovariateReader | None:
    """The test's reader of covariates. A test that takes none raises an error here."""
    return test._covariates(covariates)


def run_on(test: GroupTest, table: Table, sample: Sample, resampler: Resampler) -> Result:
    """The test's result on a table that a report has made for several tests."""
    return test._test(table, sample, resampler)


def asymptotic_result(test: GroupTest, table: Table, sample: Sample) -> Result | None:
    """The result of a test whose null is asymptotic; None if it has none, or would warn about it."""
    try:
        with recorded_warnings(mute=True) as warnings:
            result = run_on(test, table, sample, Resampler(1, 0))
    except NotEstimableError:
        return None
    return None if warnings else result


def calibrated_result(test: GroupTest, table: Table, sample: Sample, resampler: Resampler) -> Result:
    """The asymptotic result if that is the test's default and gives no warning; otherwise the relabelled one."""
    if getattr(test, "null", None) == "asymptotic" and (result := asymptotic_result(test, table, sample)):
        return result
    return run_on(test.set_params(null="relabel"), table, sample, resampler)
