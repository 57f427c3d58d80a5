import numpy as np
import pytest
from lifelines import KaplanMeierFitter
from pytest import approx

from phtests.datasets import load_cosmesis, load_gastric
from phtests.interval._turnbull import turnbull


def holds(lower, upper, times):
    """By (row, time)."""
    lower, upper = lower[:, None], upper[:, None]
    return ((lower < times) & (times <= upper)) | ((lower == upper) & (times == upper))


def intervals(kind, n, rng):
    time, first = rng.exponential(size=n), rng.exponential(size=n)
    visits = np.column_stack([np.zeros(n), first, first + rng.exponential(size=n), np.full(n, np.inf)])
    if kind == "one visit":
        visits = visits[:, [0, 1, 3]]
    if kind == "whole numbers":
        visits = np.ceil(4 * visits) / 4
    after = (visits < time[:, None]).sum(axis=1)
    lower, upper = visits[np.arange(n), after - 1], visits[np.arange(n), after]
    if kind == "narrow":
        lower, upper = time * (1 - 0.05 * rng.random(n)), time * (1 + 0.05 * rng.random(n))
    exact = rng.random(n) < (0.5 if kind == "half exact" else 0)
    return np.where(exact, time, lower), np.where(exact, time, upper)


@pytest.mark.parametrize("n", [1, 3, 30, 2000])
@pytest.mark.parametrize("kind", ["one visit", "two visits", "whole numbers", "narrow", "half exact"])
def test_optimality_conditions(kind, n):
    rng = np.random.default_rng(n)
    (lower, upper), weight = intervals(kind, n, rng), rng.uniform(0.1, 1, n)
    fit = turnbull(lower, upper, weight)
    probabilities = holds(lower, upper, fit.right) @ fit.mass

    def gradient(times):
        return weight / weight.sum() / probabilities @ holds(lower, upper, times)

    assert fit.mass.min() > 0
    assert fit.mass.sum() == approx(1)
    assert gradient(fit.right) == approx(1, abs=1e-7)
    assert gradient(np.unique([lower, upper])).max() <= 1 + 1e-7  # mass would help nowhere else


def test_exact_times_give_kaplan_meier():
    d = load_gastric()
    time = d["time"].to_numpy(float)
    fit = turnbull(time, np.where(d["event"], time, np.inf))
    expected = KaplanMeierFitter().fit(time, d["event"]).predict(fit.right[:-1])
    assert fit.survival[1:-1] == approx(expected.to_numpy(), abs=1e-8)


def test_plain_em_reaches_the_same_curve():
    d = load_cosmesis()
    lower, upper = d["lower"].to_numpy(float), d["upper"].to_numpy(float)
    times = np.unique(upper)
    inside, mass = holds(lower, upper, times).astype(float), np.full(len(times), 1 / len(times))
    for _ in range(20_000):
        mass *= (1 / (inside @ mass)) @ inside / len(d)
    fit = turnbull(lower, upper)
    assert fit.survival[1:] == approx([mass[times > end].sum() for end in fit.right], abs=1e-5)
