"""A named transform in the place of each spline, in the spirit of fractional polynomials."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ...._core.errors import InputError, NotEstimableError, recorded_warnings
from ...._counts.quantiles import quantiles
from ...._thresholds.design import KNOTS, SMOOTHED_KNOTS
from ...._thresholds.simple import FAR_FROM_ZERO, KNOT_FRACTIONS, ROUNDING_SLACK, TRIAL_CUTS
from ..._design.data import CoxData, Design, Part
from ..._design.extension import Extension
from ..._design.winsorising import winsorised
from ..._design.written import Term, as_argument, formula_text, number_text, written_terms
from ..._likelihood.grouped import likelihood
from ..._likelihood.maximum import maximise
from ..._likelihood.partial import Likelihood
from ..._likelihood.schedule import Schedule
from ..._model.fitted import Fitted
from ..._model.options import read_extension
from ..._scores.curve_trials import possible_spline
from .gains import Criterion, Gains, Parameter, roundest, search_cost


class Function(NamedTuple):
    """One column of a transform."""

    template: str  # as a formula has it, with {} for the term
    values: Callable[[np.ndarray], np.ndarray]


class Transform(NamedTuple):
    """What takes a term's place. The first function is the one that a product or a change over time applies to."""

    functions: tuple[Function, ...]
    n_searched: int = 1  # the number of constants among which its own is chosen
    shortfall: float | None = None  # the fraction of a spline's gain that it keeps, if it does not fit

    def terms(self, factor: str) -> list[Term]:
        return [(factor if one is _LINE else one.template.format(as_argument(factor)),) for one in self.functions]


_LINE = Function("{}", lambda x: x)


def round_centre(x: np.ndarray, weight: np.ndarray | None) -> float:
    """A round typical value if x is far from zero, as calendar years are; otherwise 0.

    Without centring, a square or product of such a variable is nearly collinear with its main effects.
    """
    is_far = np.abs(x).min() > FAR_FROM_ZERO * np.ptp(x)
    return roundest(*quantiles(x, [0.25, 0.75], weight)) if is_far else 0.0


def minus(value: float) -> str:
    return f"{'-' if value > 0 else '+'} {number_text(abs(value))}"


def _candidates(x: np.ndarray, weight: np.ndarray | None) -> Iterator[Transform]:
    """The transforms that suit these values, the most familiar first."""
    least, most = x.min(), x.max()
    concave = []
    if least > 0:
        concave.append(Function("np.log({})", np.log))
    if 0 <= least <= 1:
        concave.append(Function("np.log1p({})", np.log1p))
    if least == 0:  # on a scale far from 1, log1p is nearly a line or nearly a step
        shift = float(f"1e{round(np.log10(np.quantile(x[x > 0], KNOT_FRACTIONS[0], method='inverted_cdf')))}")
        concave.append(Function(f"np.log({{}} + {number_text(shift)})", lambda x: np.log(x + shift)))
    if least >= 0:
        concave.append(Function("np.sqrt({})", np.sqrt))
    square = Function("I({}**2)", np.square)
    if centre := round_centre(x, weight):  # so far from zero, a logarithm or a root is nearly a line
        concave = []
        square = Function(f"I(({{}} {minus(centre)})**2)", lambda x: (x - centre) ** 2)
    yield from (Transform((function,)) for function in concave)
    yield Transform((_LINE, square))
    yield from (Transform((_LINE, function)) for function in concave[:1])

    lows, highs = (quantiles(x, np.add(KNOT_FRACTIONS, side * ROUNDING_SLACK), weight) for side in (-1, 1))
    # Four significant digits at most, so that a value that many rows share is round too.
    knots = {float(f"{roundest(low, high):.4g}") for low, high in zip(lows, highs, strict=True)}
    knots = {knot for knot in knots if least < knot < most}
    for knot in sorted(knots):
        yield from (Transform(functions, len(knots)) for functions in _bent_lines(knot))


def _bent_lines(knot: float) -> list[tuple[Function, ...]]:
    """A line that stops, starts or bends at the knot."""
    stops = Function(f"np.minimum({{}}, {number_text(knot)})", lambda x: np.minimum(x, knot))
    starts = Function(f"np.maximum({{}}, {number_text(knot)})", lambda x: np.maximum(x, knot))
    return [(stops,), (starts,), (_LINE, starts)]


def choose_transforms(
    imputations: Sequence[CoxData], options: Mapping[str, Any], ties: str
) -> dict[Hashable, Transform]:
    """The transform with the best BIC for each nonlinear term of these `options` of a FlexibleCox.

    Each is judged with the other findings in the model, since a change over time can pass for another curve.
    """
    if not options["nonlinear"]:
        return {}
    fits = [_spline_fit(rows, options, ties) for rows in imputations]
    designs = [winsorised(rows.design, options["outlying"] or {}) for rows in imputations]
    return {term: _choose(term, imputations, designs, fits) for term in options["nonlinear"]}


def _spline_fit(rows: CoxData, options: Mapping[str, Any], ties: str) -> Likelihood:
    """The fit about which the log-likelihood is taken as quadratic. Its effects change in steps at fixed times."""
    rows = rows.plain().with_options(penalised=True, initial=None)  # `penalised` only tolerates collinear columns
    sample = rows.sample
    times = sample.time[sample.event]
    cuts = np.unique(quantiles(times, TRIAL_CUTS, None if sample.weight is None else sample.weight[sample.event]))
    periods = cuts[cuts < times.max()].tolist()
    unshrunk = {
        "nonlinear": dict.fromkeys(options["nonlinear"], KNOTS),
        "time_varying": dict.fromkeys(options["time_varying"] or (), periods) if periods else None,
        "together": None,
        "smoothing": None,
    }

    def fit(**changes: Any) -> Likelihood:
        extension = read_extension(rows, {**options, **unshrunk, **changes}, ties)
        return maximise(rows.with_options(extension=extension), ties, limits=True)

    try:
        return fit()
    except NotEstimableError:
        return fit(nonlinear=(), interactions=(), time_varying=None)


def shares_variables(design: Design, term: Hashable) -> bool:
    """Whether another of the model's terms reads one of this term's variables."""
    reads = design.encoder.reads
    return any(set(reads[term]) & set(reads[other]) for other in design.terms if other != term)


def _choose(term: Hashable, imputations: Sequence[CoxData], designs: list[Design], fits: list[Likelihood]) -> Transform:
    design, weight = designs[0], imputations[0].quantile_weights
    xs = [one.columns[one.named[term][0]].astype(float) for one in designs]
    candidates = list(_candidates(np.concatenate(xs), None if weight is None else np.tile(weight, len(xs))))
    if shares_variables(design, term):
        # The model's other terms in this variable, such as a product, need the term itself to stay.
        candidates = [one._replace(functions=(_LINE, one.functions[-1])) for one in candidates]

    functions = {function.template: function for one in candidates for function in one.functions}
    position = {template: j for j, template in enumerate(functions)}
    spline = possible_spline(imputations[0], term, SMOOTHED_KNOTS, design)
    columns = [
        [*(function.values(x) for function in functions.values()), *(spline.columns(x) if spline else ())] for x in xs
    ]
    criterion = Criterion([_gains(fit, term, new) for fit, new in zip(fits, columns, strict=True)])
    fit = min(fits, key=lambda fit: len(fit.schedule))
    later = range(1, len(fit.schedule)) if _own_columns(fit, term) & _varying_columns(fit) else ()
    whole_curve_varies = str(Part((term,))) in (fit.sets.data.options.extension.timings)

    def parameters(columns: list[int]) -> list[Parameter]:
        varying = columns if whole_curve_varies else columns[:1]
        return [(j, 0) for j in columns] + [(j, start) for j in varying for start in later]

    def of(transform: Transform) -> list[Parameter]:
        return parameters([position[function.template] for function in transform.functions])

    best = min(candidates, key=lambda one: criterion.bic(of(one)) + search_cost(one.n_searched))
    line = position[_LINE.template]
    flexible = parameters([line, *range(len(functions), len(columns[0]))])
    return best._replace(shortfall=criterion.shortfall(parameters([line]), of(best), flexible))


def _own_columns(fit: Likelihood, term: Hashable) -> set[int]:
    """The positions of the term and its spline among the fit's columns."""
    data, base = fit.sets.data, fit.sets.base.design
    spline = data.design.groups.get(str(Part((term,))), ())
    return {*base.named[term], *spline}


def _varying_columns(fit: Likelihood) -> set[int]:
    data = fit.sets.data
    return {j for key in data.options.extension.timings for j in data.design.named[key]}


def _gains(fit: Likelihood, term: Hashable, new: list[np.ndarray]) -> Gains:
    """The gains of the `new` columns and their changes, in the model of `fit` without the term and its spline."""
    old, n_blocks = fit.sets.data.design.columns, len(fit.schedule)
    wide = Design([*new, *old], list(range(len(new) + len(old))), {})
    sets, block = fit.sets.with_columns(replace(fit.sets.data, design=wide)), np.zeros(len(fit.sets.step_time), int)
    block += fit.schedule.block
    # The same linear predictors in the wider model's whitened columns, each block's as a parameter whose value is 1.
    predictors = sets.z @ (fit.coefficients @ fit.sets.z).T / len(sets.time)  # (column, block)
    at_fit = likelihood(sets, fit.ties, np.ones(n_blocks), Schedule(fit.schedule.block, np.eye(n_blocks), predictors))

    others, varying = sorted(set(range(len(old))) - _own_columns(fit, term)), _varying_columns(fit)
    free = [(len(new) + j, start) for j in others for start in range(n_blocks if j in varying else 1)]
    return Gains(at_fit, block, free, list(product(range(len(new)), range(n_blocks))))


def suggested_transforms(rows: CoxData, repaired: Fitted) -> dict[Hashable, str]:
    """What to write in the place of each term that the repair gave a spline, where a simple form fits."""
    options, given = repaired.spec.extension.options(), rows.options.extension or Extension()
    try:
        with np.errstate(all="ignore"), recorded_warnings(mute=True):
            written = written_terms(rows.design)
            transforms = choose_transforms([rows], options, repaired.spec.ties)
    except InputError:  # the general advice still holds, and the simple repair gives the reason
        return {}
    return {
        term: formula_text(transform.terms(written[term][0]))
        for term, transform in transforms.items()
        if transform.shortfall is None and term not in given.curves
    }
