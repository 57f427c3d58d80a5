"""The score test of Bagdonavičius and Levulienė (2019)."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from .._core.aliases import Label, Ties
from .._core.errors import InputError, NotEstimableError, listing, suggestion, warn
from .._input.options import choice, number
from .._thresholds.cox import MOST_SATURATED_EVENTS, SATURATED_DISTRIBUTION, VANISHING_DISTRIBUTION
from ._base import CoxResult, CoxTest, Terms, result_fields
from ._likelihood.limits import finite_origin
from ._likelihood.partial import Likelihood
from ._scores.over_time import TimeInteraction
from ._warnings import warn_if_chi_square_inaccurate

_LARGEST_EXPONENT = 600.0  # F is 1 long before, and beyond it exp overflows


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BagdonaviciusLevulieneResult(CoxResult):
    """`z` has the sign of the paper's γ: it is positive if the coefficient *falls* with time."""

    baseline: str
    _n: float
    _noncentrality: dict[Hashable | None, np.ndarray]

    def power(
        self, gamma: ArrayLike, *, term: Label | None = None, n: float | None = None, alpha: float = 0.05
    ) -> float:
        """The power against approaching alternatives (the paper's section 4), for data like these.

        Parameters
        ----------
        gamma : float or sequence of float
            γ of the paper's model (1), one for each column tested: the log hazard ratio moves from β to β − γ.
            The paper's c is γ √n.
        term : name or None
            The term whose test is meant; by default the joint test.
        n : float or None
            The number of subjects; by default that of the data.
        alpha : float
            The test's level.

        Returns
        -------
        float
            The probability of rejection, from the noncentral chi-square distribution.
        """
        if term not in self._noncentrality:
            raise InputError(f"term={term!r} was not tested. {suggestion(term, self._summary.index)}")
        root, gammas = self._noncentrality[term], np.atleast_1d(gamma)
        if gammas.shape != root.shape[1:]:
            raise InputError(f"gamma needs {root.shape[1]} numbers, one for each column tested. Or name one term=.")
        shift = np.sum((root @ [number("gamma", value, -np.inf) for value in gammas.tolist()]) ** 2)
        shift *= 1.0 if n is None else number("n", n) / self._n
        critical = special.chdtri(len(root), number("alpha", alpha, high=1))
        return float(stats.ncx2.sf(critical, len(root), shift)) if shift > 0 else alpha


@dataclass(eq=False, repr=False)
class BagdonaviciusLevulieneTest(CoxTest):
    """Do chosen covariates have hazards that approach, part or cross? (Bagdonavičius and Levulienė 2019)

    This is the score test for adding covariate × F(t), where F is the fitted baseline distribution function.

    Parameters
    ----------
    terms : name, list of names or None
        The model terms to test, singly and jointly; by default all.
    ties : {"breslow", "efron", "grouped"}
        The method for tied event times, under which the coefficients are re-estimated. "grouped" is the exact
        likelihood for times that are whole periods. The paper's values need Breslow's.
    baseline : {"zero", "mean"}
        The covariates at which F is taken. "zero" is the paper's, and depends on each covariate's origin.

    See Also
    --------
    SchoenfeldTest : The same score test, with other functions of time.
    ScoreProcessTest : Detects any change over time.
    check : Runs all three, and looks for the cause of a departure.

    References
    ----------
    Bagdonavičius, V. and Levulienė, R. (2019). Testing proportional hazards for specified covariates. Modern
    Stochastics: Theory and Applications 6, 209–225.

    Examples
    --------
    >>> from phtests.datasets import load_gastric
    >>> result = BagdonaviciusLevulieneTest().fit("time", "event", ["group"], data=load_gastric()).result_
    >>> round(float(result.summary.loc["group", "z"]), 3)
    3.651
    """

    terms: Terms = None
    ties: Ties = "breslow"
    baseline: Literal["zero", "mean"] = "zero"

    if TYPE_CHECKING:
        result_: BagdonaviciusLevulieneResult = field(init=False)

    def _test(self, fit: Likelihood) -> BagdonaviciusLevulieneResult:
        terms = self._tested_terms(fit)
        warn_if_chi_square_inaccurate(fit, terms)
        return bagdonavicius_levuliene_result(
            TimeInteraction(fit, -baseline_distribution(fit, self.baseline)), terms, self.baseline
        )


def _noncentrality_root(interaction: TimeInteraction, terms: list[Hashable]) -> np.ndarray:
    """The matrix that turns γ into the mean of the standardised score. For one column it is √D, so μ = d / √D."""
    basis, span = interaction.basis, interaction.directions(terms)
    columns = [j for term in terms for j in basis.terms[term]]
    mean = span.T @ interaction.model_variance @ (basis.mixing * basis.scale)[:, columns] * interaction.unit
    return np.linalg.solve(np.linalg.cholesky(span.T @ interaction.variance @ span), mean)


def baseline_distribution(fit: Likelihood, baseline: str) -> np.ndarray:
    """F(t) = 1 − exp(−Λ₀(t)) by step, after its jump. Λ₀ is each stratum's Breslow estimate at the `baseline`."""
    choice("baseline", baseline, ("zero", "mean"))
    sets, starts = fit.sets, fit.sets.layout.step_starts
    coefficients = fit.coefficients @ sets.basis.to_original.T  # (block, column)

    def distribution(covariates: np.ndarray, offset: float) -> np.ndarray:
        # The fit's baseline hazard is for each stratum's mean covariates, with `shift` added to the linear predictor.
        log_ratio = coefficients @ (covariates[:, None] - sets.basis.centres) + offset - fit.shift
        jumps = fit.jumps * np.exp(np.minimum(log_ratio, _LARGEST_EXPONENT))[fit.schedule.block, sets.step_stratum]
        return -np.expm1(-np.concatenate([part.cumsum() for part in np.split(jumps, starts[1:-1])]))

    weight = sets.data.subject_weights
    if sets.limit is not None and not sets.limit.rows.all():  # such rows would make the mean predictor infinite
        weight = np.ones(len(sets.order)) if weight is None else weight.copy()
        weight[sets.order[sets.limit.rows]] = 0.0
    mean = np.array([np.average(column, weights=weight) for column in sets.data.design.columns])
    offset = 0.0 if sets.data.offset is None else np.average(sets.data.offset, weights=weight)
    at_mean = distribution(mean, offset)
    if baseline == "mean":
        return at_mean
    origin = finite_origin(sets)
    if origin.any():
        origin_text = listing(f"{sets.basis.names[j]} = {origin[j]:g}" for j in np.flatnonzero(origin))
        warn(f"Zero covariates fall in a level whose coefficient is infinite, so F is taken at {origin_text} instead.")
    at_zero = distribution(origin, 0.0)
    # F has collapsed if it stays near 0, or is near 1 for most events, where the F at the mean is neither.
    saturated = [np.average(values > SATURATED_DISTRIBUTION, weights=sets.step_weight) for values in (at_zero, at_mean)]
    vanishes = at_zero.max() < VANISHING_DISTRIBUTION * at_mean.max()
    if vanishes or saturated[0] > MOST_SATURATED_EVENTS > 2 * saturated[1]:
        flat = np.zeros((len(mean), 0)) if sets.limit is None else sets.limit.directions
        finite = coefficients[0] - flat @ np.linalg.lstsq(flat, coefficients[0], rcond=None)[0]
        farthest = sets.basis.names[int(np.abs(finite * (mean - origin)).argmax())]
        end = int(at_zero.max() > at_mean.max() / 2)
        raise NotEstimableError(
            f"With baseline='zero', F collapses to {end}, because zero is far outside the range of "
            f"{farthest!r}. Use baseline='mean', which does not depend on the covariates' origins."
        )
    return at_zero


def bagdonavicius_levuliene_result(
    interaction: TimeInteraction, terms: list[Label], baseline: str
) -> BagdonaviciusLevulieneResult:
    """The result of the test, from the interaction with g = −F."""
    sets, joint = interaction.fit.sets, interaction.joint(terms)  # which refuses a singular variance
    return BagdonaviciusLevulieneResult(
        method=f"Bagdonavičius-Levulienė test, baseline at {baseline}",
        baseline=baseline,
        _n=float(len(sets.time) if sets.weight is None or sets.data.fractional else sets.weight.sum()),
        _noncentrality={None: _noncentrality_root(interaction, terms)}
        | {term: _noncentrality_root(interaction, [term]) for term in terms},
        **joint,
        **result_fields(interaction.fit, {term: interaction.test([term]) for term in terms}),
    )
