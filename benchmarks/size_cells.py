"""The null settings of the size benchmark."""

from functools import partial

import numpy as np

from phtests.simulate import Hazard, Trial, Weibull

CENSORING = {"none": None, "30%": 3 / 7, "70%": 7 / 3, "unequal": [0.1, 2.0], "unequal, reversed": [2.0, 0.1]}
FOUR_STRATA, MANY_STRATA = [0.3, 0.7, 1.5, 3.0], np.geomspace(0.3, 3, 25).tolist()


def _name(n, censoring, extra=""):
    return f"{'+'.join(map(str, n))}, censoring {censoring}{extra and ', ' + extra}"


def _complications(ratio):
    """Ties, strata and late entry."""
    kinds = {
        "times to 0.25": {"resolution": 0.25},
        "times to 1": {"resolution": 1.0},
        "4 strata": {"strata": FOUR_STRATA},
        "25 strata": {"strata": MANY_STRATA},
        "late entry": {"entry": Weibull(2.0, 0.5)},
    }
    designs = [((50, 50), "30%"), ((200, 40), "unequal")]
    return {
        _name(n, censoring, kind): Trial([1.0, ratio], n, CENSORING[censoring], **settings)
        for kind, settings in kinds.items()
        for n, censoring in designs
    }


def equal_hazards():
    """The reference group comes first; "unequal" censors 9% of it and 67% of the other."""
    cells = {}
    for n in [(20, 20), (50, 50), (100, 100), (100, 20), (500, 100), (500, 500)]:
        for censoring, rates in CENSORING.items():
            if n[0] != n[1] or "reversed" not in censoring:
                cells[_name(n, censoring)] = Trial([1.0, 1.0], n, rates)
    return cells | _complications(1.0)


def three_groups():
    designs = [((50, 50, 50), "30%", 3 / 7), ((100, 50, 20), "unequal", [0.1, 0.5, 2.0])]
    return {_name(n, censoring): Trial([1.0] * 3, n, rates) for n, censoring, rates in designs}


def constant_ratio():
    """Censoring rates are those that give the named share at a hazard of 1."""
    cells = {}
    for ratio in (0.1, 0.5, 4.0):
        for n, censoring in [((20, 20), "none"), ((100, 100), "none"), ((100, 100), "70%"), ((100, 20), "30%")]:
            cells[_name(n, censoring, f"ratio {ratio:g}")] = Trial([1.0, ratio], n, CENSORING[censoring])
    for ratio in (0.1, 4.0):
        cells[_name((500, 500), "30%", f"ratio {ratio:g}")] = Trial([1.0, ratio], 500, CENSORING["30%"])
    hard = {f"{name}, ratio 4": trial for name, trial in _complications(4.0).items() if name.startswith("50+50")}
    return cells | hard


def _log_logistic(odds, t):
    return odds / (1 + odds * t)


def constant_odds_ratio():
    """The odds of failure by time t are t in the reference, and a multiple of that in the other group."""
    designs = [
        ((50, 50), "30%"),
        ((100, 100), "none"),
        ((100, 100), "unequal"),
        ((100, 20), "30%"),
        ((500, 500), "70%"),
    ]
    cells = {}
    for ratio in (1.0, 0.4, 3.0):
        arms = [Hazard(partial(_log_logistic, odds)) for odds in (1.0, ratio)]
        for n, censoring in designs:
            cells[_name(n, censoring, f"odds ratio {ratio:g}")] = Trial(arms, n, CENSORING[censoring], end=20)
    return cells


def _linear(t):
    return 0.3 + t


def increasing_ratio():
    arms = {
        "Weibull 1.2": Weibull(1, 1.2),
        "Weibull 2": Weibull(1, 2),
        "Weibull 3": Weibull(1, 3),
        "0.3 + t": Hazard(_linear),
    }
    return {_name((n, n), "none", name): Trial([1.0, arm], n) for name, arm in arms.items() for n in (100, 500)}


def one_sample():
    cells = {_name((n,), c): Trial([1.0], n, CENSORING[c]) for n in (20, 100, 500) for c in ("none", "30%", "70%")}
    for kind, settings in {"times to 0.05": {"resolution": 0.05}, "times to 0.25": {"resolution": 0.25}}.items():
        cells[_name((200,), "30%", kind)] = Trial([1.0], 200, CENSORING["30%"], **settings)
    return cells | {_name((200,), "30%", "late entry"): Trial([1.0], 200, CENSORING["30%"], entry=Weibull(2.0, 0.5))}
