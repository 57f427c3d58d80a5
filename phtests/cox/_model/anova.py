"""Joint Wald tests for each variable of a fitted model, and for its nonlinear and time-varying parts.

A hypothesis is a set of contrasts that are all zero. They are found by evaluating the model's columns on a grid of the
variable's values, so a formula's or a pipeline's spline is treated like the model's own, and no test depends on a
basis, an origin or a reference level.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from ..._core.confidence import Estimate
from ..._core.errors import listing
from ..._core.matrices import Spectrum
from ..._thresholds.design import FLAT_LOADING
from .._design.data import Part
from .._design.extension import SCORE
from .comparisons import mean_functions
from .fitted import CoxEstimates, Fitted
from .imputations import JointTest, joint_test

_POINTS = 12  # of the grid in each quarter of a number's distribution; more than a spline has knots there
_MOST_SETTINGS = 400  # combinations of the interacting variables' values; a random sample of more spans the same space
_ROUNDING = 1e-6  # a smaller singular value of scaled columns is rounding, perhaps in a pipeline's single precision
_NO_TEST = JointTest(np.nan, 0, np.nan, np.nan)


class Hypotheses(NamedTuple):
    """Combinations of the extended columns' effects, by (combination, column), that are zero under each hypothesis."""

    no_effect: np.ndarray
    linear: np.ndarray


def anova(models: Sequence[Fitted]) -> tuple[pd.DataFrame, list[str]]:
    """The table of tests, and warnings about it. The models share a basis, so the first defines the hypotheses."""
    model, rows = models[0], {}
    problems: dict[str, list[Hashable]] = {}
    for term, hypotheses in _hypotheses(model):
        (average, changes), nonlinear = (_contrasts(model, one, term == SCORE) for one in hypotheses)
        parts = np.vstack([average, changes]), np.vstack(nonlinear), changes
        (overall, problem), (curved, _), (changing, _) = (_wald(models, contrasts) for contrasts in parts)
        rows[term] = (*overall, curved.p_value, changing.p_value)
        if problem:
            problems.setdefault(problem, []).append(term)
    index = pd.Index(list(rows), name="term", tupleize_cols=False)
    table = pd.DataFrame(list(rows.values()), index, [*JointTest._fields, "p_nonlinear", "p_time"])
    messages = [f"The test of {listing(terms)} {problem}." for problem, terms in problems.items()]
    return table if len(models) > 1 else table.drop(columns="df_denominator"), messages


def _hypotheses(model: Fitted) -> Iterator[tuple[Hashable, Hypotheses]]:
    """Those of each variable, with its interactions; then of each interaction, set of outliers, and the risk score."""
    links = list({frozenset(link): link for link in model.links}.values())
    for name in model.effects:
        own = [link for link in links if name in link]
        x = np.concatenate([_on_grid(model, [name], link) for link in own], axis=1)  # (value, setting, column)
        differences = x - x.mean(axis=0)
        yield name, Hypotheses(_row_space(differences), _nonlinear_part(model, name, differences))

    none, identity = np.empty((0, len(model.spec.extended_names))), np.eye(len(model.spec.extended_names))
    for pair in {frozenset(pair): pair for link in links for pair in combinations(link, 2)}.values():
        x = np.concatenate([_on_grid(model, pair, link) for link in links if set(pair) <= set(link)], axis=2)
        differences = x - x.mean(axis=0)
        if len(interaction := _row_space(differences - differences.mean(axis=1, keepdims=True), x)):
            yield f"{pair[0]}:{pair[1]}", Hypotheses(interaction, none)

    terms = model.spec.extended_terms
    for name in model.spec.extension.outlying:
        if flags := terms.get(f"outlying({name})"):
            yield f"outlying({name})", Hypotheses(identity[flags], none)
    if model.spec.extension.score is not None:
        yield SCORE, Hypotheses(identity[_score_columns(model)], identity[terms.get(str(Part((SCORE,))), [])])


def _score_columns(model: Fitted) -> list[int]:
    return [j for name in (SCORE, str(Part((SCORE,)))) for j in model.spec.extended_terms.get(name, [])]


def _grid(model: Fitted, name: Hashable) -> list[Any]:
    """A factor's levels, or enough of a number's values to tell its columns apart, short of any winsorising."""
    variable, training = model.training.variables[name], model.training
    if variable.discrete or variable.span is None:
        return variable.values
    marks = np.unique([*variable.span, *variable.values, variable.typical, *(variable.extremes or ())])
    points = np.linspace(marks[:-1], marks[1:], _POINTS).ravel()
    steps = [v for term, one in training.term_values.items() if model.variable(term) == name for v in one.values]
    return np.unique(np.clip([*points, *steps], *model.spec.extension.limits.get(name, (-np.inf, np.inf)))).tolist()


def _on_grid(model: Fitted, names: Sequence[Hashable], link: tuple[Hashable, ...]) -> np.ndarray:
    """The extended columns, with an axis for each of `names`, one for the rest of `link`, and one for the columns.

    The risk score's columns are left at zero: every variable moves them, and they have a test of their own.
    """
    others = [other for other in link if other not in names]
    grids = {name: _grid(model, name) for name in (*names, *others)}
    sizes = [len(grids[other]) for other in others]
    most = _MOST_SETTINGS // (1 if len(names) == 1 else _POINTS)
    if math.prod(sizes) <= most:
        settings = np.array(list(product(*map(range, sizes))), int)  # (setting, other)
    else:
        settings = np.random.default_rng(0).integers(sizes, size=(most, len(sizes)))
    shape = [*(len(grids[name]) for name in names), len(settings)]
    *positions, setting = np.indices(shape).reshape(len(shape), -1)
    variables = model.typical_rows(len(setting))
    for (name, grid), chosen in zip(grids.items(), [*positions, *settings[setting].T], strict=True):
        at_each = model.spec.design.encoder.variables_at(name, grid, "at")
        variables |= {member: values[chosen] for member, values in at_each.items()}
    x = model.columns(variables).T.astype(float)
    x[:, _score_columns(model)] = 0.0
    x = x.reshape(*shape, -1)
    return x - x[(0,) * len(names)]  # so that a column which does not vary is exactly zero


def _row_space(rows: np.ndarray, whole: np.ndarray | None = None) -> np.ndarray:
    """A basis, by (vector, column), for `rows` (..., column). What is negligible beside the `whole` is rounding."""
    size = rows.shape[-1]
    scale = np.linalg.norm((rows if whole is None else whole).reshape(-1, size), axis=0)
    used = np.flatnonzero(np.linalg.norm(rows.reshape(-1, size), axis=0) > _ROUNDING * scale)
    if not len(used):
        return np.empty((0, size))
    _, singular_values, axes = np.linalg.svd(rows.reshape(-1, size)[:, used] / scale[used], full_matrices=False)
    basis = np.zeros((np.count_nonzero(singular_values > _ROUNDING), size))
    basis[:, used] = axes[: len(basis)] * scale[used]
    return basis


def _nonlinear_part(model: Fitted, name: Hashable, differences: np.ndarray) -> np.ndarray:
    """What is left of the centred columns, by (value, setting, column), after a straight line in the variable.

    Where the model has the variable only as one transform, such as log(x), the line is in that.
    """
    design, none = model.spec.design, np.empty((0, differences.shape[-1]))
    if model.training.variables[name].discrete:
        return none
    own = [j for term, js in design.terms.items() if design.encoder.variables_in([term]) == (name,) for j in js]
    line = differences[:, 0, own[0]] if len(own) == 1 else np.array(_grid(model, name))
    line = (line - line.mean()) / np.linalg.norm(line - line.mean())
    residuals = _row_space(differences - np.multiply.outer(line, np.tensordot(line, differences, 1)), differences)
    return residuals if len(residuals) < len(_row_space(differences)) else none  # else no line is a special case


def _contrasts(model: Fitted, combined: np.ndarray, is_score: bool) -> tuple[np.ndarray, np.ndarray]:
    """The contrasts for the mean over time of some combinations of columns, and for their changes over time.

    Both are by (contrast, coefficient). A variable's mean effect includes what it has through the risk score.
    """
    column, extension, mean = model.estimates.column, model.spec.extension, mean_functions(model)
    times = np.unique([*model.training.percentiles, *extension.cuts, *np.nextafter(extension.cuts, np.inf)])
    functions = model.functions(times)
    changes = _row_space((functions - functions[0])[:, None] * combined[:, column])
    if is_score:  # it is a sum of other columns, so only its spline has a mean effect of its own
        combined = combined[~combined[:, model.spec.extended_terms[SCORE]].any(axis=1)]
    elif extension.score is not None:
        weights, combined = extension.score.weights, combined.copy()
        combined[:, model.spec.extended_terms[SCORE][0]] = combined[:, : len(weights)] @ weights
    return combined[:, column] * mean, changes


def _wald(models: Sequence[Fitted], contrasts: np.ndarray) -> tuple[JointTest, str | None]:
    """The test that the contrasts are all zero, and what is wrong with it, if anything."""
    if not len(contrasts):
        return _NO_TEST, None
    first, problem = models[0].estimates, None
    triangle = np.linalg.qr((contrasts @ first.to_user).T, mode="r")
    contrasts = linalg.solve_triangular(triangle, contrasts, trans="T")  # now orthonormal in the parameters
    directions, loadings, _ = np.linalg.svd(contrasts @ first.to_user @ first.flat_directions)
    if unbounded := np.count_nonzero(loadings > FLAT_LOADING):
        contrasts = directions[:, unbounded:].T @ contrasts
        problem = "leaves out the coefficients that the data do not bound, so it may understate the evidence"
    rows = contrasts @ first.to_user
    if not len(rows):
        return _NO_TEST, "is undefined, since the data do not bound its coefficients"
    if not Spectrum(rows @ _covariance(first) @ rows.T).kept.all():
        return _NO_TEST, "is undefined, since it has more coefficients than the clusters allow"
    if first.covariances_as_smoothed is not None:
        contrasts = _least_shrunk(models, contrasts)
    estimates = []
    for fit in (model.estimates for model in models):
        rows = contrasts @ fit.to_user
        estimates.append(Estimate.from_covariance(rows @ fit.parameters, rows @ _covariance(fit) @ rows.T))
    return joint_test(estimates, models[0]), problem


def _covariance(fit: CoxEstimates) -> np.ndarray:
    return fit.covariance if fit.covariances_as_smoothed is None else fit.covariances_as_smoothed[0]


def _least_shrunk(models: Sequence[Fitted], contrasts: np.ndarray) -> np.ndarray:
    """As many combinations of a smoothed model's contrasts as they have effective degrees of freedom, rounded up.

    A combination that is shrunk to nothing adds a degree of freedom and no evidence (compare Wood 2013). With V the
    posterior covariance and S the sampling covariance, each eigenvalue of V⁻¹S is the fraction left unshrunk.
    """
    total = np.zeros((2, len(contrasts), len(contrasts)))
    for fit in (model.estimates for model in models):
        rows = contrasts @ fit.to_user
        total += rows @ fit.covariances_as_smoothed @ rows.T
    posterior, sampling = total
    unshrunk, directions = linalg.eigh(sampling, posterior)
    rank = max(math.ceil(unshrunk.sum() - _ROUNDING), 1)
    return directions[:, -rank:].T @ contrasts


def anova_notes(models: Sequence[Fitted], table: pd.DataFrame) -> list[str]:
    """How to read the table."""
    model, notes = models[0], []
    if any(f"{a}:{b}" in table.index for link in model.links for a, b in combinations(link, 2)):
        notes.append("A variable's test includes its interactions.")
    if model.spec.extension.score is not None:
        notes.append(
            f"The curve and the change over time that the effects share are tested once, as {SCORE}. The score's "
            "weights are taken as known, so judge a variable by its own test."
        )
    if model.estimates.shrinkages and model.estimates.covariances_as_smoothed is None:
        notes.append("The model was smoothed by phtests 0.3.0, so these p-values are much too large. Fit it again.")
    elif model.estimates.shrinkages:
        notes.append(
            "The model is smoothed, so these p-values are approximate, on effective degrees of freedom; p_nonlinear "
            "and p_time err on the large side."
        )
    if not model.spec.extension.is_empty and table[["p_nonlinear", "p_time"]].notna().any(axis=None):
        notes.append(
            "The tests take the model's form as fixed beforehand. For a curve, interaction or change over time that "
            "was chosen from these data, as in a repair, quote the p-value of check instead."
        )
    return [" ".join(notes)] if notes else []
