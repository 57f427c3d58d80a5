"""Yang and Prentice's (2005) model: the hazard ratio is (1 + R) / (1/θ1 + R/θ2), for the reference's odds R."""

import numpy as np

from .._core.compiled import helper, kernel

_REACH = np.log(100.0)  # of each log θ
_STEP, _TOLERANCE = 1e-6, 1e-7  # of the Jacobian's differences, and of the solution
_MOST_STEPS, _MOST_HALVINGS = 40, 8


@helper
def _equations(
    at_risk: np.ndarray, events: np.ndarray, first: float, second: float, odds: np.ndarray, sums: np.ndarray
) -> tuple[float, float]:
    """At log θ = (`first`, `second`). Tied events share their groups, as in Efron's method: any order would bias z.

    It leaves R by slot in `odds`, and the two weighted scores and their covariance in `sums`.
    """
    a, b = np.exp(-first), np.exp(-second)
    level, total, early, late, m = 1.0, 0.0, 0.0, 0.0, events.shape[1]
    for j in range(m):
        left, others, deaths = at_risk[0, j] + at_risk[1, j], at_risk[1, j], events[0, j] + events[1, j]
        for _ in range(int(deaths)):
            z = events[1, j] / deaths
            total += level * (z * a + (1 - z)) / left
            level = max(level * np.exp(-(z * b + (1 - z)) / left), 1e-150)
            r, share = total / level, others / left
            if z:
                early += z * (r - a) / (a + b * r)
                late += z * (np.log1p(b * r / a) / b - r * (1 + b) / (a + b * r))
            ratio, noise = (1 + r) / (a + b * r), share * (1 - share)
            sums[0], sums[1] = sums[0] + ratio * (z - share), sums[1] + (z - share) / ratio
            sums[2], sums[3], sums[4] = sums[2] + noise * ratio**2, sums[3] + noise, sums[4] + noise / ratio**2
            left, others = left - 1, others - z
        r = odds[j] = total / level
        lost = at_risk[1, j] - events[1, j] - (at_risk[1, j + 1] if j + 1 < m else 0.0)
        if lost:
            early += lost * r / (a + b * r)
            late += lost * (np.log1p(b * r / a) / b - r / (a + b * r))
    return early * a, late * b


@kernel
def fit_ratios(at_risk: np.ndarray, events: np.ndarray, slots: np.ndarray) -> tuple[np.ndarray, ...]:
    """θ, the fitted ratio at `slots`, and the `sums`, by replicate. Newton's method stops at the limits if it must."""
    thetas, ratios, odds = np.empty((len(events), 2)), np.empty((len(events), len(slots))), np.empty(events.shape[2])
    sums = np.zeros((len(events), 5))
    for k in range(len(events)):
        y, d, own, u, v = at_risk[k], events[k], sums[k], 0.0, 0.0
        f, g = _equations(y, d, u, v, odds, own)
        for _ in range(_MOST_STEPS):
            (fu, gu), (fv, gv) = _equations(y, d, u + _STEP, v, odds, own), _equations(y, d, u, v + _STEP, odds, own)
            fu, gu, fv, gv = (fu - f) / _STEP, (gu - g) / _STEP, (fv - f) / _STEP, (gv - g) / _STEP
            du, dv = (fv * g - gv * f) / (fu * gv - fv * gu), (gu * f - fu * g) / (fu * gv - fv * gu)
            length = max(abs(du), abs(dv))
            if not _TOLERANCE < length < np.inf:
                break
            share, better = min(1.0, 1 / length), False
            for _ in range(_MOST_HALVINGS):
                new_u, new_v = min(max(u + share * du, -_REACH), _REACH), min(max(v + share * dv, -_REACH), _REACH)
                new_f, new_g = _equations(y, d, new_u, new_v, odds, own)
                share, better = share / 2, new_f**2 + new_g**2 < 0.999 * (f * f + g * g)
                if better:
                    u, v, f, g = new_u, new_v, new_f, new_g
                    break
            if not better:
                break
        own[:] = 0.0
        _equations(y, d, u, v, odds, own)
        thetas[k, 0], thetas[k, 1] = np.exp(u), np.exp(v)
        for e in range(len(slots)):
            ratios[k, e] = (1 + odds[slots[e]]) / (1 / thetas[k, 0] + odds[slots[e]] / thetas[k, 1])
    return thetas, ratios, sums
