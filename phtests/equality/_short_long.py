"""Yang and Prentice's (2005) model: the hazard ratio is (1 + R) / (1/θ1 + R/θ2), for the reference's odds R."""

import numpy as np

from .._core.compiled import helper, kernel
from .._thresholds.groups import MAX_YANG_PRENTICE_RATIO

_BOUND = np.log(MAX_YANG_PRENTICE_RATIO)  # on each |log θ|
_STEP, _TOLERANCE = 1e-6, 1e-7  # of the Jacobian's differences, and of the solution
_MAX_STEPS, _MAX_HALVINGS = 40, 8


@helper
def _equations(
    at_risk: np.ndarray, events: np.ndarray, log_short: float, log_long: float, odds: np.ndarray, sums: np.ndarray
) -> tuple[float, float]:
    """The two estimating equations of the pseudo-likelihood, for counts shaped (group, slot).

    Tied events are taken one at a time, each with the same fraction z in the second group, as in Efron's method,
    because any fixed order would bias the statistic. R by slot is written to `odds`. The scores U₁ and U₂, weighted by
    the ratio and by its inverse, and their covariance are added to `sums`, as (U₁, U₂, V₁₁, V₁₂, V₂₂).
    """
    a, b = np.exp(-log_short), np.exp(-log_long)
    survival, total, early, late, m = 1.0, 0.0, 0.0, 0.0, events.shape[1]
    for j in range(m):
        y, y1, deaths = at_risk[0, j] + at_risk[1, j], at_risk[1, j], events[0, j] + events[1, j]
        for _ in range(int(deaths)):
            z = events[1, j] / deaths
            total += survival * (z * a + (1 - z)) / y
            survival = max(survival * np.exp(-(z * b + (1 - z)) / y), 1e-150)
            r, fraction = total / survival, y1 / y
            if z:
                early += z * (r - a) / (a + b * r)
                late += z * (np.log1p(b * r / a) / b - r * (1 + b) / (a + b * r))
            ratio, variance = (1 + r) / (a + b * r), fraction * (1 - fraction)
            sums[0], sums[1] = sums[0] + ratio * (z - fraction), sums[1] + (z - fraction) / ratio
            sums[2], sums[3], sums[4] = sums[2] + variance * ratio**2, sums[3] + variance, sums[4] + variance / ratio**2
            y, y1 = y - 1, y1 - z
        r = odds[j] = total / survival
        censored = at_risk[1, j] - events[1, j] - (at_risk[1, j + 1] if j + 1 < m else 0.0)
        if censored:
            early += censored * r / (a + b * r)
            late += censored * (np.log1p(b * r / a) / b - r / (a + b * r))
    return early * a, late * b


@kernel
def fit_ratios(at_risk: np.ndarray, events: np.ndarray, slots: np.ndarray) -> tuple[np.ndarray, ...]:
    """Solve for (u, v) = log θ in each replicate, by Newton's method with step halving, within the bounds.

    Returns θ (replicate, 2), the fitted ratio (replicate, event slot), and the `sums` of `_equations` (replicate, 5).
    """
    thetas, ratios, odds = np.empty((len(events), 2)), np.empty((len(events), len(slots))), np.empty(events.shape[2])
    sums = np.zeros((len(events), 5))
    for k in range(len(events)):
        y, d, row, u, v = at_risk[k], events[k], sums[k], 0.0, 0.0
        f, g = _equations(y, d, u, v, odds, row)
        for _ in range(_MAX_STEPS):
            (fu, gu), (fv, gv) = _equations(y, d, u + _STEP, v, odds, row), _equations(y, d, u, v + _STEP, odds, row)
            fu, gu, fv, gv = (fu - f) / _STEP, (gu - g) / _STEP, (fv - f) / _STEP, (gv - g) / _STEP
            du, dv = (fv * g - gv * f) / (fu * gv - fv * gu), (gu * f - fu * g) / (fu * gv - fv * gu)
            length = max(abs(du), abs(dv))
            if not _TOLERANCE < length < np.inf:
                break
            step, better = min(1.0, 1 / length), False
            for _ in range(_MAX_HALVINGS):
                new_u, new_v = min(max(u + step * du, -_BOUND), _BOUND), min(max(v + step * dv, -_BOUND), _BOUND)
                new_f, new_g = _equations(y, d, new_u, new_v, odds, row)
                step, better = step / 2, new_f**2 + new_g**2 < 0.999 * (f * f + g * g)
                if better:
                    u, v, f, g = new_u, new_v, new_f, new_g
                    break
            if not better:
                break
        row[:] = 0.0
        _equations(y, d, u, v, odds, row)
        thetas[k, 0], thetas[k, 1] = np.exp(u), np.exp(v)
        for e in range(len(slots)):
            ratios[k, e] = (1 + odds[slots[e]]) / (1 / thetas[k, 0] + odds[slots[e]] / thetas[k, 1])
    return thetas, ratios, sums
