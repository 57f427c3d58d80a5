"""A trial with independent arms: who joins when, what is seen of them, and when it stops."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self, TypeAlias, TypeVar, cast

import numpy as np
import pandas as pd

from .._core.aliases import Label
from .._core.errors import InputError
from .._input.options import number, whole
from .._thresholds.simulate import CURED_DIFFERENCE
from ._design import MOST_SUBJECTS, Columns, ColumnsWithAttrs, Scenario, as_dropout, draw_times, right_censor
from .distributions import Distribution, DistributionLike, as_distribution
from .visits import Visits

_HAZARD_RANGE, _POINTS = (1e-7, 15.0), 100_000  # cumulative hazards at which curves are read, for six digits
_ROUNDING = 1e-12  # a follow-up that falls this far short of a whole number of periods has reached it

T = TypeVar("T")
ByArm: TypeAlias = T | Sequence[T] | Mapping[Label, T]  # one value for all arms, or one for each


@dataclass(frozen=True)
class Trial(Scenario):
    """Independent arms.

    Parameters
    ----------
    arms : sequence or dict of distributions
        The survival times; see `Distribution`. The keys of a dict label the groups.
    n : int or sequence of int
        Subjects planned in each arm. Those who would join after the analysis are left out.
    censoring : distribution, or a sequence of one for each arm
        Time to drop-out. None or 0 means that nobody drops out.
    accrual : float, or a sequence of (length, rate) pairs
        Subjects join evenly over this much calendar time; or in successive periods, at rates in these proportions.
    end : float or None
        The calendar time of the analysis.
    entry : distribution or None
        Delayed entry. Only subjects who survive to their entry are seen, and drop-out is counted from it.
    strata : sequence of float or None
        Each subject falls in one stratum at random, and its hazard is multiplied by that stratum's number.
    resolution : float or None
        Round times up to multiples of this, which makes ties.
    events : int or None
        The analysis comes once this many events have been seen in all arms together, or at `end` if that is sooner.
        Events seen at that same moment count too.
    visits : Visits, float, or a sequence of one for each arm
        Events are found only at visits; a number is the time between them, and None is continuous observation.
        The sample gains ``lower`` and ``upper``. Its ``time`` is the visit that found the event, or else the last.

    Examples
    --------
    >>> Trial({"control": 1.0, "drug": lambda t: 0.3 + t}, n=50, censoring=0.2).sample(0).shape
    (100, 3)
    >>> int(Trial([0.1, 0.07], n=200, accrual=[(6, 1), (18, 3)], events=250).sample(0)["event"].sum())
    250
    """

    arms: Sequence[DistributionLike] | Mapping[Label, DistributionLike]
    n: ByArm[int] = 100
    censoring: ByArm[DistributionLike | None] = None
    accrual: float | Sequence[tuple[float, float]] = 0.0
    end: float | None = None
    entry: DistributionLike | None = None
    strata: Sequence[float] | None = None
    resolution: float | None = None
    events: int | None = None
    visits: ByArm[Visits | float | None] = None

    def __post_init__(self) -> None:
        if not isinstance(self.arms, Mapping | Sequence) or not len(self.arms):
            raise InputError(f"arms must be a list or dict of distributions, one for each arm; got {self.arms!r}.")
        arms = self.arms if isinstance(self.arms, Mapping) else dict(enumerate(self.arms))

        def per_arm(name: str, convert: Callable[[Any], Any]) -> tuple[Any, ...]:
            value = getattr(self, name)
            if isinstance(value, Mapping):
                value = [value[label] for label in arms] if set(value) == set(arms) else []
            values = value if isinstance(value, Sequence | np.ndarray) else [value] * len(arms)
            if len(values) != len(arms):
                raise InputError(f"{name} needs one value for all arms, or one for each of the {len(arms)}.")
            return tuple(convert(item) for item in values)

        vars(self).update(
            n=per_arm("n", lambda n: whole("n", n, high=MOST_SUBJECTS)),
            censoring=per_arm("censoring", as_dropout),
            arms={label: as_distribution(arm, "arms") for label, arm in arms.items()},
            accrual=_as_accrual(self.accrual),
            entry=None if self.entry is None else as_distribution(self.entry, "entry"),
            visits=None if self.visits is None else per_arm("visits", _as_visits),
        )
        if self.end is not None:
            number("end (the calendar time at which follow-up stops)", self.end)
        if self.resolution is not None:
            number("resolution", self.resolution)
        for multiplier in () if self.strata is None else self.strata:
            number("Each of strata", multiplier)
        if self.events is not None and whole("events", self.events, high=MOST_SUBJECTS) > sum(self._sizes):
            raise InputError(
                f"events={self.events:,} is more than the {sum(self._sizes):,} subjects in all arms. Raise n, which "
                "is for each arm, or lower events."
            )
        if self.visits is not None and (self.entry is not None or self.resolution is not None):
            raise InputError("visits cannot be combined with entry or resolution. Leave one out.")

    # The fields are typed as they may be given. `__post_init__` converts them to the types that are read here.
    @property
    def _sizes(self) -> tuple[int, ...]:
        return cast(tuple[int, ...], self.n)

    @property
    def _arms(self) -> dict[Label, Distribution]:
        return cast(dict[Label, Distribution], self.arms)

    def with_size(self, n: int) -> Self:
        """The same design at another sample size, with the same allocation ratio.

        Parameters
        ----------
        n : int
            The number of subjects in the first arm.

        Returns
        -------
        Trial
            A copy of this design.
        """
        return replace(self, n=[max(1, round(n * size / self._sizes[0])) for size in self._sizes])

    def with_events(self, events: int, *, scale: bool = False) -> Self:
        """The same design, analysed at another number of events.

        Parameters
        ----------
        events : int
            The number of events, in all arms together.
        scale : bool
            Whether the numbers of subjects change in proportion.

        Returns
        -------
        Trial
            A copy of this design.
        """
        if not scale:
            return replace(self, events=events)
        if self.events is None:
            raise InputError("The subjects keep in proportion to the events only if the Trial has events=. Give it.")
        whole("events", events, high=MOST_SUBJECTS)
        return replace(self, events=events, n=[-(-size * events // self.events) for size in self._sizes])  # rounded up

    def distance(self, tau: float | None = None) -> float:
        """∫ (S0 − S1)² dt between the first two arms' curves, up to `tau` or for ever (Liu and Yin 2016).

        Strata, entry and censoring are left out.

        Parameters
        ----------
        tau : float or None
            The upper limit of the integral; None for infinity.

        Returns
        -------
        float
            The integrated squared difference of the two survival curves.

        Examples
        --------
        >>> round(Trial([1.0, 2.0]).distance(), 4)
        0.0833
        """
        if len(self._arms) < 2:
            raise InputError("distance needs two arms, but this trial has one. Add another.")
        hazards = np.geomspace(*_HAZARD_RANGE, _POINTS)
        curves = [arm.time_at(hazards) for arm in list(self._arms.values())[:2]]
        times = np.unique(np.minimum(np.concatenate([[0.0], *curves]), np.inf if tau is None else number("tau", tau)))
        times = times[np.isfinite(times)]
        middles = np.append((times[1:] + times[:-1]) / 2, times[-1])
        first, second = (
            np.exp(-np.interp(middles, quantiles[quantiles < np.inf], hazards[quantiles < np.inf]))
            for quantiles in curves
        )
        if tau is None and abs(first[-1] - second[-1]) > CURED_DIFFERENCE:
            raise InputError("The arms have different shares of cured subjects, so the distance is infinite. Give tau.")
        return float(np.square(first - second)[:-1] @ np.diff(times))

    def draw(self, rng: np.random.Generator) -> Columns:
        """Draw one trial as arrays.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of all randomness.

        Returns
        -------
        dict of numpy.ndarray
            ``time``, ``event`` and ``group``, and perhaps ``entry``, ``stratum``, ``lower`` and ``upper``.
        """
        dropouts = cast(tuple[Distribution | None, ...], self.censoring)
        arms = [self._draw_arm(*arm, rng) for arm in zip(self._arms.values(), dropouts, self._sizes, strict=True)]
        schedules = cast(Sequence[Visits | None], self.visits or [None] * len(arms))
        for arm, schedule in zip(arms, schedules, strict=True):
            if "joined" not in arm:  # without `end`, recruitment did not need the accrual times
                arm["joined"] = self._joining_times(rng.random(len(arm["survival"])))
            if schedule is not None:  # from here on, an event counts from the visit that finds it
                arm["before"], arm["survival"] = schedule._visits_around(arm["survival"], rng)
        analysis, too_few_events = self._analysis_time(_concatenated(arms, ("joined", "survival", "dropout")))
        observed = [
            self._observed_at_analysis(arm, schedule, analysis, rng)
            for arm, schedule in zip(arms, schedules, strict=True)
        ]
        columns = _concatenated(observed, list(observed[0]))
        labels, codes = list(self._arms), np.repeat(np.arange(len(arms)), [len(arm["time"]) for arm in observed])
        group: Any = codes if labels == list(range(len(arms))) else pd.Categorical.from_codes(codes, labels)
        joined = columns.pop("joined")
        duration = analysis if analysis < np.inf else (joined + columns["time"]).max()
        return ColumnsWithAttrs({**columns, "group": group}, duration=float(duration), short=too_few_events)

    def _draw_arm(self, arm: Distribution, dropout: Distribution | None, n: int, rng: np.random.Generator) -> Columns:
        parts, count = [], 0
        for _ in range(1000):  # with delayed entry, recruit until n have survived to enter
            subjects = self._recruit(arm, dropout, n, rng)
            if self.entry is None:
                return subjects
            exit_time = np.minimum(subjects["survival"], subjects["dropout"])
            if self.end is not None:  # one who would join after the end is one of the n, and is left out later
                follow_up = self.end - subjects["joined"]
                exit_time = np.where(follow_up > 0, np.minimum(exit_time, self._rounded(follow_up)), exit_time)
            entered = subjects["entry"] < exit_time
            parts.append({name: values[entered] for name, values in subjects.items()})
            if (count := count + entered.sum()) >= n:
                return {name: values[:n] for name, values in _concatenated(parts, list(subjects)).items()}
        raise InputError("entry is so late that almost nobody survives to it. Use earlier entry times.")

    def _recruit(self, arm: Distribution, dropout: Distribution | None, n: int, rng: np.random.Generator) -> Columns:
        """Each subject's times of event and drop-out, whether or not the trial lasts to see them."""
        hazard = rng.standard_exponential(n)
        subjects: Columns = {}
        if self.strata is not None:
            subjects["stratum"] = rng.integers(len(self.strata), size=n)
            hazard = hazard / np.asarray(self.strata)[subjects["stratum"]]
        dropout_time = draw_times(dropout, rng, n)
        if self.entry is not None:
            entry = draw_times(cast(Distribution, self.entry), rng, n)
            dropout_time, subjects["entry"] = dropout_time + entry, self._rounded(entry, np.floor)
        if self.end is not None:
            subjects["joined"] = self._joining_times(rng.random(n))
        # Both are rounded before they are compared, as when subjects are only seen at visits.
        return subjects | {"survival": self._rounded(arm.time_at(hazard)), "dropout": self._rounded(dropout_time)}

    def _rounded(self, times: np.ndarray, direction: Callable[..., np.ndarray] = np.ceil) -> np.ndarray:
        return times if self.resolution is None else direction(times / self.resolution) * self.resolution

    def _joining_times(self, fractions: np.ndarray) -> np.ndarray:
        """The calendar times by which these fractions of the subjects have joined."""
        if isinstance(self.accrual, Real):
            return float(self.accrual) * fractions
        lengths, rates = np.transpose(self.accrual)
        joined = np.append(0.0, np.cumsum(lengths * rates))
        return np.interp(fractions * joined[-1], joined, np.append(0.0, np.cumsum(lengths)))

    def _analysis_time(self, subjects: Columns) -> tuple[float, bool]:
        """The calendar time of the analysis, and whether the trial ran out of subjects before its target events."""
        end = np.inf if self.end is None else self.end
        if self.events is None:
            return end, False
        exits = subjects["joined"] + np.minimum(subjects["survival"], subjects["dropout"])
        events = exits[(subjects["survival"] <= subjects["dropout"]) & (exits < np.inf)]
        if len(events) >= self.events:
            return min(end, np.partition(events, self.events - 1)[self.events - 1]), False
        if self.end is not None:
            return end, False
        return exits[exits < np.inf].max(initial=subjects["joined"].max()), True

    def _observed_at_analysis(
        self, arm: Columns, schedule: Visits | None, analysis: float, rng: np.random.Generator
    ) -> Columns:
        """One arm's data, administratively censored at the calendar time `analysis`."""
        survival, follow_up = arm["survival"], analysis - arm["joined"]
        if self.events is None:
            follow_up = self._rounded(follow_up)
        else:
            # Only whole periods count. Subtraction must not round away the event that brought the analysis about.
            follow_up = self._rounded(follow_up * (1 + _ROUNDING), np.floor) if self.resolution else follow_up
            counted = arm["joined"] + survival <= analysis
            follow_up = np.where(
                counted, np.maximum(follow_up, survival), np.minimum(follow_up, np.nextafter(survival, 0))
            )
        columns = right_censor(survival, np.minimum(arm["dropout"], follow_up))
        event, time = columns["event"], columns["time"]
        if self.visits is not None:
            lower = time if schedule is None else schedule._last_visit_by(time, arm["before"], rng)
            columns |= {"time": np.where(event, time, lower), "lower": lower, "upper": np.where(event, time, np.inf)}
        columns |= {name: arm[name] for name in ("stratum", "entry", "joined") if name in arm}
        present = (arm["joined"] < analysis) & (time > arm.get("entry", -np.inf))
        return columns if present.all() else {name: values[present] for name, values in columns.items()}


def _concatenated(parts: list[Columns], names: Sequence[str]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in names}


def _as_visits(value: Any) -> Visits | None:
    return (
        value if value is None or isinstance(value, Visits) else Visits(number("visits (the time between them)", value))
    )


def _as_accrual(value: Any) -> Any:
    if not isinstance(value, list | tuple | np.ndarray):
        number("accrual", value, closed=True)
        return value
    if not len(value) or any(np.shape(period) != (2,) for period in value):
        raise InputError(
            f"accrual must be a length of time, or (length, rate) pairs such as [(6, 1), (18, 3)]; got {value!r}."
        )
    periods = tuple(
        (number("Each length in accrual", length), number("Each rate in accrual", rate, closed=True))
        for length, rate in value
    )
    if not any(rate for _, rate in periods):
        raise InputError("Every rate in accrual is 0, so nobody joins. Make one positive.")
    return periods
