"""Rejection rates of any tests over any scenarios."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import ParameterGrid

from .._core.aliases import Label, Progress, RandomState
from .._core.errors import InputError, recorded_warnings, suggestion, warn
from .._counts.risk_table import weight_name
from .._input.options import number, whole
from .._nulls.resampling import check_workers, entropy, progress_bar
from ._design import TOO_FEW_EVENTS_ADVICE, Scenario
from ._runs import BatchResult, run_batch
from .papers import scenario as named_scenario
from .trial import Trial

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BATCH = 50  # runs sent to a worker at once: enough to hide the cost of sending


class Fittable(Protocol):
    """An estimator whose ``fit`` sets ``p_value_``."""

    @property
    def fit(self) -> Callable[..., object]: ...


TestLike: TypeAlias = Fittable | Callable[..., object]
ScenarioLike: TypeAlias = Scenario | str | Callable[[np.random.Generator], pd.DataFrame]


class PowerTable(pd.DataFrame):
    """The DataFrame that `power_study` returns. Its ``plot`` draws power curves; its slices are plain frames."""

    @property
    def summary(self) -> pd.DataFrame:
        """The same rows as a plain DataFrame."""
        return pd.DataFrame(self)

    def plot(self, ax: Axes | Sequence[Axes] | np.ndarray | None = None, *, x: str | None = None) -> Axes | np.ndarray:
        """Plot the rejection rates with their 95% intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, array of them, or None
            Where to draw; by default a new figure.
        x : str or None
            The column on the horizontal axis. By default it is the first that varies of a parameter in ``grid``,
            ``events``, ``n`` and ``scenario``.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The Axes, or an array with one for each scenario.
        """
        from ..plotting.power import plot_power

        return plot_power(self.summary, ax, x)


def power_study(
    tests: TestLike | Sequence[TestLike] | Mapping[Label, TestLike],
    scenarios: ScenarioLike | Sequence[ScenarioLike] | Mapping[Label, ScenarioLike],
    *,
    n_runs: int = 1000,
    alpha: float = 0.05,
    n: Sequence[int] | None = None,
    events: Sequence[int] | None = None,
    grid: Mapping[str, Sequence[Any]] | None = None,
    random_state: RandomState = None,
    n_jobs: int | None = None,
    progress: Progress = "auto",
) -> PowerTable:
    """How often each test rejects in each scenario. All tests see the same samples.

    Parameters
    ----------
    tests : estimator, list or dict of them
        Anything with ``fit(durations, events, groups)`` that sets ``p_value_``, or a function of those arguments
        that returns a p-value or a result. Each is copied, and its ``random_state`` is set anew for each run.
        One whose first arguments are named ``lower`` and ``upper`` gets intervals.
    scenarios : Scenario, name, list or dict of them
        A name is passed to `scenario`. A function of a numpy Generator that returns a frame serves too.
    n_runs : int
        Samples for each scenario.
    alpha : float
        A test rejects if p ≤ alpha.
    n : sequence of int or None
        Run each scenario at each of these sizes; see `Scenario.with_size`.
    events : sequence of int or None
        Analyse each `Trial` at each of these counts of events.
    grid : dict or None
        Parameter values to try in the tests that have them, such as ``{"weight__psi": [0.1, 1, 10]}``.
    random_state : int, numpy.random.Generator or None
        One seed gives one answer, whatever the number of workers or the joblib backend.
    n_jobs : int or None
        The number of joblib workers: None for one, -1 for all cores.
    progress : bool or "auto"
        Whether to show a progress bar. "auto" shows one once a study has lasted two seconds.

    Returns
    -------
    PowerTable
        A row for each scenario, size and test. ``rate`` is ``rejections / runs``, with its 95% Wilson interval from
        ``lower`` to ``upper``. A fit that fails counts as not rejecting, and in ``failed``; ``error`` has the first
        such message. ``warned`` counts the runs with a `PHTestsWarning`, which is not shown. ``mean_subjects``
        (in all arms, whereas ``n`` is the first arm's), ``mean_events`` and ``mean_duration`` describe the samples at
        their analysis. ``events`` is the target number of events, if a trial has one.
    """
    whole("n_runs", n_runs)
    number("alpha", alpha, high=1)
    check_workers(n_jobs, progress)
    seed, candidates = entropy(random_state), _tests_on_grid(tests, grid or {})
    settings = _sized_scenarios(scenarios, n, events)
    batches = [range(first, min(first + _BATCH, n_runs)) for first in range(0, n_runs, _BATCH)]
    estimators = [test for _, test in candidates]
    jobs = (delayed(run_batch)(estimators, design, seed, runs) for _, design in settings for runs in batches)

    results: list[BatchResult] = []
    with recorded_warnings(), progress_bar(progress, n_runs * len(settings), " runs") as bar:
        for result in _in_order(jobs, n_jobs):
            results.append(result)
            bar.update(result.p_values.shape[1])

    rows = []
    for index, (scenario_columns, _) in enumerate(settings):
        parts = results[index * len(batches) : (index + 1) * len(batches)]
        p_values, warned = np.hstack([part.p_values for part in parts]), np.hstack([part.warned for part in parts])
        subjects, n_events, duration, fraction_short = np.vstack([part.sample_summaries for part in parts]).mean(axis=0)
        means = {"mean_subjects": subjects, "mean_events": n_events, "mean_duration": duration}
        if fraction_short:
            warn(
                f"In {round(fraction_short * n_runs):,} of {n_runs:,} runs, {scenario_columns['scenario']} ran out of "
                f"subjects before its count of events, and was analysed then. {TOO_FEW_EVENTS_ADVICE}"
            )
        for row, (test_columns, _) in enumerate(candidates):
            error = next((part.errors[row] for part in parts if part.errors[row]), "")
            rows.append(
                scenario_columns | test_columns | _rates(p_values[row], warned[row], alpha) | {"error": error} | means
            )
    table = PowerTable(rows)
    if len(failing := table[table["failed"] > 0]):
        first = failing.iloc[0]
        warn(f"{table['failed'].sum():,} fits failed and count as not rejecting. In {first['test']}: {first['error']}")
    return table


def _in_order(jobs: Any, n_jobs: int | None) -> Any:
    try:
        return Parallel(n_jobs=n_jobs, return_as="generator")(jobs)
    except ValueError as error:  # some backends only return a list
        if "return_as" not in str(error):
            raise
        return Parallel(n_jobs=n_jobs)(jobs)


def _rates(p_values: np.ndarray, warned: np.ndarray, alpha: float) -> dict[str, Any]:
    rejected = p_values <= alpha
    interval = stats.binomtest(int(rejected.sum()), len(rejected)).proportion_ci(method="wilson")
    return {
        "rate": rejected.mean(),
        "lower": interval.low,
        "upper": interval.high,
        "alpha": alpha,
        "runs": len(rejected),
        "rejections": int(rejected.sum()),
        "failed": int(np.isnan(p_values).sum()),
        "warned": int(warned.sum()),
    }


def _labelled(items: Any, argument: str, name: Any) -> list[tuple[Any, Any]]:
    if isinstance(items, Mapping):
        pairs = list(items.items())
    else:
        items = list(items) if isinstance(items, list | tuple) else [items]
        names = [name(item) for item in items]
        numbered = [
            f"{label} {names[:i].count(label) + 1}" if names.count(label) > 1 else label
            for i, label in enumerate(names)
        ]
        pairs = list(zip(numbered, items, strict=True))
    if not pairs:
        raise InputError(f"{argument} is empty. Give at least one.")
    return pairs


def _tests_on_grid(tests: Any, grid: Mapping[str, Sequence[Any]]) -> list[tuple[dict[str, Any], Any]]:
    candidates, known = [], set()
    for label, test in _labelled(tests, "tests", weight_name):
        if isinstance(test, type) or not (hasattr(test, "fit") or callable(test)):
            raise InputError(f"tests must hold estimators or functions, such as WeightedLogRankTest(); got {test!r}.")
        parameters = set(test.get_params()) if hasattr(test, "get_params") else set()
        known |= parameters
        for values in ParameterGrid({name: list(options) for name, options in grid.items() if name in parameters}):
            shown = {name: values.get(name, np.nan) for name in grid}
            shown = {name: value if np.isscalar(value) else weight_name(value) for name, value in shown.items()}
            candidates.append(({"test": label, **shown}, clone(test).set_params(**values) if values else test))
    for name in grid:
        if name not in known:
            raise InputError(f"grid has {name!r}, which no test has as a parameter. {suggestion(name, sorted(known))}")
    return [({_column_name(name): value for name, value in columns.items()}, test) for columns, test in candidates]


def _column_name(parameter: str) -> str:
    return "test_alpha" if parameter == "alpha" else parameter  # the study has an alpha of its own


def labelled_scenarios(scenarios: Any) -> list[tuple[Any, Any]]:
    def name(item: Any) -> str:
        return item if isinstance(item, str) else getattr(item, "__name__", type(item).__name__)

    pairs = _labelled(scenarios, "scenarios", name)
    return [(label, named_scenario(design) if isinstance(design, str) else design) for label, design in pairs]


def _sized_scenarios(scenarios: Any, sizes: Any, counts: Any) -> list[tuple[dict[str, Any], Any]]:
    settings = []
    for label, design in labelled_scenarios(scenarios):
        if not isinstance(design, Scenario) and (sizes is not None or not callable(design)):
            raise InputError(
                f"scenarios must hold Scenario objects or names (or functions, without n=); got {design!r}."
            )
        for sized in _variants(design, sizes, counts):
            settings.append(({"scenario": label, "n": np.atleast_1d(getattr(sized, "n", np.nan))[0]}, sized))
    targets = [design.events if isinstance(design, Trial) else None for _, design in settings]
    if any(targets):
        for (columns, _), target in zip(settings, targets, strict=True):
            columns["events"] = target or np.nan
    return settings


def _variants(design: Any, sizes: Any, counts: Any) -> list[Any]:
    """The design at each size and each count of events."""
    if counts is None:
        return [design] if sizes is None else [design.with_size(size) for size in np.atleast_1d(sizes)]
    if not isinstance(design, Trial):
        raise InputError(f"events needs a Trial, which has a calendar; got {design!r}. Use n instead.")
    unstopped = replace(design, events=None)  # its own count may be too many for a smaller size
    return [sized.with_events(count) for sized in _variants(unstopped, sizes, None) for count in np.atleast_1d(counts)]
