"""From the parameters of a FlexibleCox to its extension, with knots and limits from the data."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from itertools import combinations
from numbers import Real
from typing import Any

import numpy as np

from ..._core.errors import InputError, NotEstimableError, suggestion
from ..._core.matrices import Spectrum, pseudo_inverse
from ..._counts.quantiles import quantiles
from ..._input.options import whole
from ..._thresholds.design import FLAT_LOADING, KNOTS, SMOOTHED_KNOTS, SMOOTHED_SPLINE_DF, SPLINE_DF
from .._design.copies import tested_in_place
from .._design.data import CoxData, Design, Part
from .._design.extension import SCORE, Extension, RiskScore
from .._design.splines import MOST_KNOTS, Curve, Units, knot_quantiles
from .._design.time_functions import read_time_basis
from .._design.winsorising import fences, is_number, winsorised
from .._likelihood.maximum import extended
from .._likelihood.parameters import Parameters
from .._likelihood.partial import Likelihood
from .._likelihood.penalty import model_penalty, penalised_maximum, strengths


def read_extension(data: CoxData, options: Mapping[str, Any], ties: str) -> Extension:
    """Validate the parameters, and place the knots. `options` has the keys of `Extension.options`."""
    base, sample, smoothing, blocks = data.design, data.sample, options["smoothing"], options["max_blocks"]
    if smoothing is not None and not (isinstance(smoothing, str) and smoothing == "auto"):
        raise InputError(f"smoothing must be None or 'auto'; got {smoothing!r}.")
    smoothed = smoothing is not None
    knots = _knots(base, options["nonlinear"], SMOOTHED_KNOTS if smoothed else KNOTS)
    pairs = _pairs(base, options["interactions"])
    time_varying = {} if options["time_varying"] is None else options["time_varying"]
    if not isinstance(time_varying, Mapping):
        raise InputError(f"time_varying must be a dict, such as {{'age': 'spline'}}; got {time_varying!r}.")
    shared, together = _together(base, options["together"])

    extension = Extension(max_blocks=None if blocks is None else whole("max_blocks", blocks, low=2), smoothed=smoothed)
    extension = with_outlying(extension, base, {} if options["outlying"] is None else options["outlying"])
    if smoothed:
        changed = [*knots, *(term for pair in pairs for term in pair), *time_varying]
        changed += [] if together is None else shared or base.terms
        # Winsorising would cut off knots that the user has placed in a tail.
        placed = [term for term, option in knots.items() if isinstance(option, np.ndarray)]
        extension = _with_fences(extension, data, [term for term in changed if term not in placed])
    clipped = winsorised(base, extension.limits)
    curves = {}
    for term, option in knots.items():
        x, units = clipped.columns[base.named[term][0]], Units.of(base, term)
        if isinstance(option, np.ndarray):
            curves[term] = Curve.at(term, x, data.quantile_weights, option, units)
        else:
            curves[term] = Curve.of(term, x, data.quantile_weights, option, units, from_zero=not smoothed)
    linear, extension = extension, replace(extension, curves=curves)
    for pair in pairs:
        extension = extension.with_product(base, pair)
    if not time_varying and together is None:
        return extension

    terms = extension.design(base.take(slice(1))).named
    times, index = np.unique(sample.time[sample.event], return_inverse=True)
    events = np.bincount(index, None if sample.weight is None else sample.weight[sample.event]).astype(float)
    df = min(SMOOTHED_SPLINE_DF, (extension.max_blocks or np.inf) - 1) if smoothed else SPLINE_DF
    timeline = (times, events, sample.in_days, int(df))
    timings = {
        _checked_term("time_varying", term, terms): read_time_basis(term, f"time_varying[{term!r}]", option, *timeline)
        for term, option in time_varying.items()
    }
    for first, second in combinations(timings, 2):
        if set(terms[first]) & set(terms[second]):
            raise InputError(f"time_varying has {first!r} and {second!r}, which share a column. Give only one of them.")
    if together is None:
        return replace(extension, timings=timings)
    timings[SCORE] = read_time_basis(SCORE, "together", together, *timeline)
    score = risk_score(data, _linear_fit(data, linear, ties), shared)
    return without_aliases(replace(extension, timings=timings, score=score), base)


def _checked_term(argument: str, term: Any, terms: Iterable[Hashable]) -> Hashable:
    if not isinstance(term, Hashable) or term not in terms:
        raise InputError(f"{argument} has {term!r}, which is not a term of the model. {suggestion(term, terms)}")
    return term


def _knots(base: Design, nonlinear: Any, default: int) -> dict[Hashable, int | np.ndarray]:
    """The number of knots of each nonlinear term, or their positions."""
    listed: Any = [nonlinear] if isinstance(nonlinear, str | int) else () if nonlinear is None else nonlinear
    knots: dict[Hashable, int | np.ndarray] = {}
    for term in listed:
        if len(positions := base.named[_checked_term("nonlinear", term, base.named)]) > 1:
            raise InputError(f"nonlinear has {term!r}, which has {len(positions)} columns already. Leave it out.")
        option: Any = listed[term] if isinstance(listed, Mapping) else default
        if np.ndim(option) == 1 and all(isinstance(knot, Real) for knot in option):
            knots[term] = np.array(option, float)
        else:
            knots[term] = whole(f"The knots of nonlinear[{term!r}]", option, 3, MOST_KNOTS)
    return knots


def _pairs(base: Design, interactions: Any) -> list[tuple[Hashable, Hashable]]:
    pairs = []
    for pair in () if interactions is None else interactions:
        if not isinstance(pair, tuple | list) or len(pair) != 2 or pair[0] == pair[1]:
            raise InputError(f"interactions must be a list of pairs of terms, such as [('a', 'b')]; it has {pair!r}.")
        first, second = (_checked_term("interactions", term, [*base.named, *base.encoder.strata]) for term in pair)
        if first not in base.named and second not in base.named:
            raise InputError(
                f"interactions has {pair!r}, which are both strata: the baselines cover that. Leave it out."
            )
        pairs.append((first, second))
    return pairs


def _together(base: Design, together: Any) -> tuple[tuple[Hashable, ...] | None, Any]:
    """The terms that share one function of time (None means all), and the option that names that function."""
    if not isinstance(together, Mapping):
        return None, together
    if len(together) != 1 or not isinstance(terms := next(iter(together)), tuple):
        raise InputError(f"As a dict, together has one entry, such as {{('a', 'b'): 'spline'}}; got {together!r}.")
    return tuple(_checked_term("together", term, base.named) for term in terms), together[terms]


def with_outlying(extension: Extension, base: Design, outlying: Any) -> Extension:
    """Give the rows beyond each end an indicator, and winsorise them to the range of the other rows.

    An end with no rows beyond it is ignored.
    """
    if not isinstance(outlying, Mapping):
        raise InputError(f"outlying must be a dict, such as {{'bmi': (10, 80)}}; got {outlying!r}.")
    flagged, limits = dict(extension.outlying), dict(extension.limits)
    for name, ends in outlying.items():
        if not is_number(base, name):
            numbers = [other for other in base.variables if is_number(base, other)]
            raise InputError(f"outlying has {name!r}, which is not a number of the model. {suggestion(name, numbers)}")
        if np.shape(ends) != (2,) or not all(isinstance(end, Real) for end in ends) or not ends[0] < ends[1]:
            raise InputError(f"outlying[{name!r}] must be the lowest and the highest ordinary value; got {ends!r}.")
        values, (low, high) = base.variables[name], map(float, ends)
        if len(np.unique(inside := values[(values >= low) & (values <= high)])) < 2:
            raise InputError(f"outlying[{name!r}] leaves fewer than two values between {low:g} and {high:g}. Widen it.")
        flagged[name] = (low if (values < low).any() else -np.inf, high if (values > high).any() else np.inf)
        limits[name] = float(inside.min()), float(inside.max())
        if np.isinf(flagged[name]).all():
            del flagged[name], limits[name]
    return replace(extension, outlying=flagged, limits=limits, unflagged=_aliased_ends(base, flagged))


def _aliased_ends(base: Design, outlying: dict[Hashable, tuple[float, float]]) -> tuple[tuple[Hashable, float], ...]:
    """The ends whose indicators are linear combinations of earlier ones, as when a whole record is coded missing."""
    flags: list[np.ndarray] = []
    aliased = []
    for name, (low, high) in outlying.items():
        for end, flag in ((low, base.variables[name] < low), (high, base.variables[name] > high)):
            rows = np.any([*flags, flag], axis=0)
            if flag.any() and np.linalg.matrix_rank(np.array([*flags, flag], float)[:, rows]) > len(flags):
                flags.append(flag)
            elif flag.any():
                aliased.append((name, end))
    return tuple(aliased)


def _with_fences(extension: Extension, data: CoxData, terms: Iterable[Hashable]) -> Extension:
    """Winsorise the numeric variables of these terms at their fences."""
    base = winsorised(data.design, extension.limits)
    limits = dict(extension.limits)
    for name in base.encoder.variables_in(terms):
        if is_number(base, name):
            (low, high), (least, most) = fences(data, base, name), limits.get(name, (-np.inf, np.inf))
            limits[name] = max(low, least), min(high, most)
    return replace(extension, limits=limits)


def _linear_fit(data: CoxData, linear: Extension, ties: str) -> Likelihood:
    sets = extended(data, linear)
    parameters = Parameters(sets, linear)
    return penalised_maximum(
        sets, ties, parameters, strengths(sets, parameters, data.options.penalizer, model_penalty(data))
    ).fit


def risk_score(data: CoxData, fit: Likelihood, terms: tuple[Hashable, ...] | None = None) -> RiskScore:
    """The linear predictor from a fit's time-averaged coefficients, for all the model's columns or those of `terms`.

    A column whose coefficient is infinite gets no weight.
    """
    sets, width = fit.sets, len(data.design.names)
    to_original = sets.basis.to_original[:width]
    copies = [term for term in tested_in_place(data.design) if term not in (terms or ())]
    if left_out := [j for term in copies for j in data.design.terms[term]]:
        # A repeated column's whole effect goes to the term that it is tested with, and so stays or goes with that.
        kept = np.count_nonzero(sets.basis.unmixing, axis=1) > 0
        kept[left_out] = False
        to_original = (pseudo_inverse(sets.basis.mixing * kept) * (kept / sets.basis.scale)[:, None])[:width]
    flat = Spectrum(fit.block_information.sum(axis=0), sets.event_weight).null
    bounded = np.linalg.norm(to_original @ flat, axis=1) <= FLAT_LOADING * np.linalg.norm(to_original, axis=1)
    if terms is not None:
        bounded &= np.isin(np.arange(width), [j for term in terms for j in data.design.named[term]])
    if np.count_nonzero(bounded) < 2:
        raise NotEstimableError("together needs two columns or more. For one, use time_varying.")
    score = RiskScore(np.where(bounded, to_original @ fit.beta[: len(sets.z)], 0.0), np.empty(0), terms)
    values = score.values(sets.data.design.columns)
    knots = np.unique(quantiles(values, knot_quantiles(KNOTS), data.quantile_weights))
    return replace(score, knots=knots, span=(float(values.min()), float(values.max())))


def without_aliases(extension: Extension, base: Design) -> Extension:
    """Keep the risk score linear if its spline is aliased, as it can be when a few indicators give it few values."""
    design = extension.design(base)
    if extension.score is None or str(Part((SCORE,))) not in design.groups:
        return extension
    correlation = np.corrcoef(design.columns[:-1])
    if np.isfinite(correlation).all():
        # The other columns may be collinear by themselves, as with a dummy for every level.
        others = design.groups[str(Part((SCORE,)))][0]
        if Spectrum(correlation).null.shape[1] == Spectrum(correlation[:others, :others]).null.shape[1]:
            return extension
    return replace(extension, score=replace(extension.score, knots=np.empty(0)))
