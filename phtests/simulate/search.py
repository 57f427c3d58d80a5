"""The number of subjects or events that reaches a target power."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from .._core.aliases import Label, Progress, RandomState
from .._core.errors import InputError, NotEstimableError, recorded_warnings, warn
from .._input.options import choice, number, whole
from .._nulls.resampling import entropy
from .._stored import Stored
from .._thresholds.simulate import EVENTS_REACHED, SIZE_PRECISION, SURE_TO_FIT
from ._design import Scenario
from .power import PowerTable, TestLike, labelled_scenarios, power_study
from .trial import Trial

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FIRST_SIZE = 16
_Over = Literal["auto", "subjects", "events", "both"]


@dataclass(frozen=True, repr=False, eq=False)
class SampleSize(Stored):
    """The size that `sample_size` found.

    Attributes
    ----------
    n : int
        Subjects; in a `Trial`, those of the first arm.
    power, interval : float, and a pair of them
        The power and its 95% interval, from fresh samples at that size.
    summary : PowerTable
        Every size that the search tried.
    arms : dict or None
        The subjects planned in each arm of a `Trial`.
    total : int
        The subjects planned in all.
    events : int or None
        The count at which the analysis comes, in an event-driven trial, unless the trial's ``end`` comes first.
    mean_subjects, mean_events, mean_duration : float
        At the analysis. The subjects are fewer than `total` if accrual may still be running.
    """

    n: int
    power: float
    interval: tuple[float, float]
    summary: PowerTable
    arms: dict[Label, int] | None = None
    total: int | None = None
    events: int | None = None
    mean_subjects: float = np.nan
    mean_events: float = np.nan
    mean_duration: float = np.nan

    def plot(self, ax: Axes | None = None) -> Axes | np.ndarray:
        """Plot the power at each size that the search tried.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or None
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The Axes drawn on.
        """
        return self.summary.plot(ax, x="n" if self.events is None else "events")

    def __repr__(self) -> str:
        power = f"power {self.power:.3f} ({self.interval[0]:.3f} to {self.interval[1]:.3f})"
        if self.total is None:  # an earlier release stored it
            return f"<SampleSize: n = {self.n:,} (in a Trial, the first arm's), {power}>"
        subjects = f"{self.total:,} subjects"
        if self.arms is not None and len(self.arms) > 1:
            subjects += f" ({', '.join(f'{size:,} in arm {label}' for label, size in self.arms.items())})"
        events = f"{self.mean_events:,.0f} events on average" if self.events is None else f"{self.events:,} events"
        means = []
        if not np.isnan(self.mean_duration):
            means.append(f"mean duration {self.mean_duration:.4g}")
        if round(self.mean_subjects) < self.total:
            means.append(f"{self.mean_subjects:,.0f} have joined by then")
        if self.events is not None and round(self.mean_events) != self.events:
            means.append(f"{self.mean_events:,.0f} events are seen on average")
        return f"<SampleSize: {subjects}, {events};\n {', '.join([power, *means])}>"


def sample_size(
    test: TestLike,
    scenario: Scenario | str,
    *,
    power: float = 0.8,
    alpha: float = 0.05,
    over: Literal["auto", "subjects", "events", "both"] = "auto",
    n_runs: int = 2000,
    n_max: int = 100_000,
    random_state: RandomState = None,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> SampleSize:
    """Find by simulation the smallest sample size at which a test has a given power.

    The size is doubled until it suffices, and then bisected to within 2%. With 2,000 runs, the answer for 80% power
    has a Monte Carlo standard error of about 2%.

    Parameters
    ----------
    test : estimator or callable
        Anything with ``fit(durations, events, groups)`` that sets ``p_value_``, or a function of those arguments
        that returns a p-value or a result.
    scenario : Scenario or str
        The design, or a name in `SCENARIOS`.
    power : float
        The target, between `alpha` and 1.
    alpha : float
        The test rejects if p ≤ alpha.
    over : {"auto", "subjects", "events", "both"}
        What changes. "events" keeps a trial's subjects, so that more events take longer. "both" keeps its ratio of
        subjects to events, and so its duration. "auto" is "events" for a `Trial` with ``events=``, else "subjects".
    n_runs : int
        The number of samples at each size.
    n_max : int
        The search gives up at this many events, or subjects in the first arm.
    random_state : int, numpy.random.Generator or None
        One seed gives one answer, whatever the number of workers or the joblib backend.
    n_jobs : int or None
        The number of joblib workers: None for one, -1 for all cores.
    progress : bool or "auto"
        Whether to show a progress bar. "auto" shows one once a study has lasted two seconds.

    Returns
    -------
    SampleSize
        The size, its power on fresh samples, and every size that was tried.

    Examples
    --------
    >>> from phtests import WeightedLogRankTest
    >>> from phtests.simulate import Trial
    >>> 28 < sample_size(WeightedLogRankTest(), Trial([1.0, 0.5]), n_runs=200, random_state=0).n < 44
    True
    """
    number("power", power, low=number("alpha", alpha, high=1), high=1)
    whole("n_max", n_max, low=2)
    label, design = _one_scenario(scenario)
    over = _checked_over(over, design)
    largest = min(n_max, sum(design.n)) if over == "events" else n_max
    seed, tried = entropy(random_state), []

    def sized(size: int) -> Any:
        return design.with_size(size) if over == "subjects" else design.with_events(size, scale=over == "both")

    def study(size: int, seed: int) -> PowerTable:
        settings: dict[str, Any] = {"n_runs": n_runs, "alpha": alpha, "n_jobs": n_jobs, "progress": progress}
        table = power_study(test, {label: sized(size)}, random_state=seed, **settings)
        if len(table) != 1:
            raise InputError("sample_size takes one test and one scenario. To compare several, use power_study.")
        if table["failed"][0] == n_runs and size >= min(largest, SURE_TO_FIT):
            raise NotEstimableError(f"Every fit failed at n={table['n'][0]}. {table['error'][0]}")
        return table

    def has_power(size: int) -> bool:
        with recorded_warnings(mute=True):  # small sizes may fail; only the final size matters
            tried.append(study(size, seed))
        return bool(tried[-1]["rate"][0] >= power)

    size = _smallest(has_power, largest)
    if size is None:
        last = tried[-1].iloc[0]
        if largest < n_max:
            where = f"with the {last['mean_events']:,.0f} events that {largest:,} subjects give"
            fix = 'Raise n, use over="both"' if design.events else "Raise n"
            if design.end is not None:
                where, fix = f"{where} by end={design.end:g}", "Raise n or end"
        else:
            where, fix = f"at n_max={n_max:,}", "Raise n_max"
        raise NotEstimableError(
            f"The power is only {last['rate']:.2f} {where}. {fix}, or choose a test that can see this difference."
        )

    # The search stops where noise favours it, so the power is measured again.
    final, final_design = study(size, seed + 1).iloc[0], sized(size)
    if over != "subjects" and final_design.end is not None and final["mean_events"] < EVENTS_REACHED * size:
        warn(
            f"The analysis often comes at end={final_design.end:g}, before the count of {size:,} events: it sees "
            f"{final['mean_events']:,.0f} on average. Raise end, or drop events= and size the trial by its subjects."
        )
    arms = dict(zip(final_design._arms, final_design._sizes, strict=True)) if isinstance(final_design, Trial) else None
    return SampleSize(
        n=int(final["n"]),
        power=float(final["rate"]),
        interval=(float(final["lower"]), float(final["upper"])),
        summary=PowerTable(pd.concat(tried).sort_values("n" if over == "subjects" else "events", ignore_index=True)),
        arms=arms,
        total=round(final["mean_subjects"]) if arms is None else sum(arms.values()),
        events=None if over == "subjects" else size,
        mean_subjects=float(final["mean_subjects"]),
        mean_events=float(final["mean_events"]),
        mean_duration=float(final["mean_duration"]),
    )


def _smallest(has_power: Callable[[int], bool], largest: int) -> int | None:
    low, high = 1, min(_FIRST_SIZE, largest)
    while not has_power(high):
        if high == largest:
            return None
        low, high = high, min(2 * high, largest)
    while high - low > max(1, SIZE_PRECISION * high):
        middle = (low + high) // 2
        low, high = (low, middle) if has_power(middle) else (middle, high)
    return high


def _one_scenario(scenario: Any) -> tuple[Any, Any]:
    (label, design), *others = labelled_scenarios(scenario)
    if others:
        raise InputError("sample_size takes one test and one scenario. To compare several, use power_study.")
    if not isinstance(design, Scenario):
        raise InputError(f"scenario must be a Scenario or a name, so that its size can change; got {design!r}.")
    return label, design


def _checked_over(over: _Over, design: Scenario) -> _Over:
    event_driven = isinstance(design, Trial) and design.events is not None
    if choice("over", over, ("auto", "subjects", "events", "both")) == "auto":
        return "events" if event_driven else "subjects"
    if over != "subjects" and not isinstance(design, Trial):
        raise InputError(f'over={over!r} needs a Trial, which has a calendar. Use over="subjects".')
    if over == "subjects" and event_driven:
        raise InputError(
            'over="subjects" cannot raise the power of a trial that stops at a fixed count of events. Use over="both", '
            "or replace the trial's events= with end=."
        )
    return over
