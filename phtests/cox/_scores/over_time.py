"""The score test for adding covariate × g(t) to a Cox model (Grambsch and Therneau 1994)."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from scipy import special

from ..._core.errors import NotEstimableError, listing
from ..._core.matrices import Spectrum
from ..._thresholds.cox import MOST_LEVERAGE
from .._likelihood.partial import Likelihood, frequency_scale
from .._likelihood.risk_sets import RiskSets
from .grid import TimeGrid


class TimeInteraction:
    """The efficient score for every whitened column × g(t), and its variance:

        U = Σ_e g_e r_e − C I⁻¹ U_θ,    Var U = Σ_e g_e² V_e − C I⁻¹ C′,    where C = Σ_e g_e V_e A_e.

    The sums are over the events. r_e is the Schoenfeld residual, V_e its variance, and β(t_e) = A_e θ. The score U_θ of
    the model's parameters is zero at an unpenalised maximum.

    Attributes
    ----------
    g : (step,), centred, and divided by its range `unit`; zero if it `is_constant`, and then no term can change
    score : (column,), U
    model_variance : (column, column), Var U as above
    variance : the same, or the sandwich estimate if the data need one
    """

    def __init__(self, fit: Likelihood, g: np.ndarray, grid: TimeGrid | None = None) -> None:
        """With a `grid`, g is averaged within its blocks, whose information is known already."""
        self.fit, self.basis, weight = fit, fit.sets.basis, fit.sets.mean_weight
        if fit.ties == "grouped" and (informative := fit.sets.by_step(fit.sets.has_survivors)).any():
            g = np.clip(g, g[informative].min(), g[informative].max())  # a period that nobody survives sets no scale
        # The test does not depend on the origin or the unit of g. Standardising it avoids cancellation in Var U.
        self.unit = float(np.ptp(g))
        self.is_constant = not self.unit > 1e-13 * np.abs(g).max()
        g = np.zeros(len(g)) if self.is_constant else (g - g @ weight / weight.sum()) / self.unit
        usual_variance = weight @ g**2  # of U for a whitened column; beside it, that of a separated one is negligible
        if grid is None:
            cross = fit.schedule.gather(fit.information_at(g))
            unadjusted = fit.information_at(g * g).sum(axis=0)
            adjustment = cross @ fit.inverse
        else:
            by_block = np.bincount(grid.block, weight * g) / np.bincount(grid.block, weight)
            g = by_block[grid.block]
            cross = grid.schedule.gather(by_block[:, None, None] * grid.information)
            unadjusted = np.tensordot(by_block**2, grid.information, axes=1)
            adjustment = cross @ grid.inverse
        self.g = g
        self.score = fit.score_at(g) - adjustment @ fit.score
        self.model_variance = self.variance = unadjusted - adjustment @ cross.T
        self._variances = [(self.model_variance, max(np.abs(unadjusted).max(), usual_variance))]
        if fit.sets.data.sandwich:
            # A unit's leverage shrinks its score residual, which would make the test liberal. This corrects it as HC2
            # does.
            residuals = fit.influence_at(g) - adjustment @ fit.influence
            influence = residuals / np.sqrt(1 - leverage(fit.sets, fit.influence))
            self.variance = influence @ influence.T
            # A nearly infinite coefficient leaves a direction without residuals, which is not tested. A variance that
            # is singular because there are too few units is refused instead, in `test`.
            if np.count_nonzero(influence.any(axis=0)) > len(fit.beta) + len(influence):
                self._variances.append((self.variance, np.abs(self.variance).max()))

    def _testable(self, span: np.ndarray) -> np.ndarray:
        """The part of `span` in which the score has a positive variance, by (column, direction)."""
        for variance, scale in self._variances:
            if span.size and not (spectrum := Spectrum(span.T @ variance @ span, scale)).kept.all():
                span = span @ spectrum.range
        return span

    def can_change(self, term: Hashable) -> bool:
        """Whether the data have any information on a change in this term's coefficients with g."""
        return bool(self._testable(self.basis.span([term])).size)

    def can_test(self, terms: list[Hashable]) -> bool:
        """Whether `test` is defined: the terms can change, and there are units enough for a sandwich variance."""
        span = self._testable(self.basis.span(terms))
        return bool(span.size and Spectrum(span.T @ self.variance @ span).kept.all())

    def design_effect(self, term: Hashable) -> float:
        """The term's sandwich variance divided by its model-based variance."""
        if not self.can_change(term):
            return 1.0
        span = self.basis.span([term])
        return float(np.trace(span.T @ self.variance @ span) / np.trace(span.T @ self.model_variance @ span))

    def directions(self, terms: list[Hashable]) -> np.ndarray:
        """The part of the terms' span that can be tested, by (column, direction). If there is none, this raises."""
        if self.is_constant:
            raise NotEstimableError("The transform is the same at every event time. Choose one that changes with time.")
        span = self._testable(self.basis.span(terms))
        if not span.size:
            raise NotEstimableError(
                f"There are too few events to see {listing(terms)} change: it varies within the risk set at one value "
                "of the transform only, its coefficient is infinite, or the model lets it change in this way already. "
                "Leave it out with terms=."
            )
        return span

    def test(self, terms: list[Hashable]) -> tuple[float, int, float, float]:
        """The chi-square, its df and p-value, and z if the terms are one column (positive if it rises with g)."""
        span = self.directions(terms)
        score, variance = span.T @ self.score, Spectrum(span.T @ self.variance @ span)
        if not variance.kept.all():
            raise NotEstimableError(f"There are too few events or clusters for a variance of {listing(terms)}.")
        chi_square = float(variance.chi_square(score))
        one_column = len(terms) == 1 and len(self.basis.terms.get(terms[0], ())) == 1
        z = float(score[0] / np.sqrt(variance.values[0])) if one_column else np.nan
        return chi_square, len(score), float(special.chdtrc(len(score), chi_square)), z

    def joint(self, terms: list[Hashable]) -> dict[str, Any]:
        """The joint test of the terms, as fields of a result."""
        statistic, df, p_value, _ = self.test(terms)
        return {"statistic": statistic, "df": df, "p_value": p_value}


def leverage(sets: RiskSets, influence: np.ndarray) -> np.ndarray:
    """Each unit's leverage u′ (Σ u u′)⁻¹ u, for the score residuals u in `influence`, by (parameter, unit)."""
    leverages = (Spectrum(influence @ influence.T).inverse @ influence * influence).sum(axis=0)
    if np.ndim(scale := frequency_scale(sets)):  # a row with frequency w is w units
        leverages = leverages * np.bincount(sets.clusters, scale**2)
    return np.minimum(leverages, MOST_LEVERAGE)


def log_p(chi_square: float, df: int) -> float:
    """The logarithm of a chi-square p-value, also where the p-value itself is too small for a float."""
    if (p_value := special.chdtrc(df, chi_square)) > 1e-290:
        return float(np.log(p_value))
    return float((df / 2 - 1) * np.log(chi_square / 2) - chi_square / 2 - special.gammaln(df / 2))
