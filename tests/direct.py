"""Each statistic written straight from its formula, slowly, with no code from the package."""

import itertools

import numpy as np
from scipy import optimize


def at_risk(d, t):
    return (d["time"].to_numpy() >= t) & (d["entry"].to_numpy() < t if "entry" in d else True)


def tables(d, every_time=False):
    """For each stratum, a list of (time, at risk by group, events by group, pooled survival just before)."""
    labels = sorted(d["group"].unique())
    for _, part in d.groupby("stratum") if "stratum" in d else [(0, d)]:
        member = np.array([part["group"].to_numpy() == label for label in labels], float)
        times = set(part["time"]) | set(part.get("entry", ())) if every_time else set(part["time"][part["event"] == 1])
        rows, survival = [], 1.0
        for t in sorted(times):
            y, e = member @ at_risk(part, t), member @ ((part["time"] == t) & (part["event"] == 1)).to_numpy()
            rows.append((t, y, e, survival))
            survival *= 1 - e.sum() / max(y.sum(), 1)
        yield rows


def score(d, weight, keep=lambda t: True):
    k = d["group"].nunique()
    u, v = np.zeros(k), np.zeros((k, k))
    for t, y, e, s in itertools.chain(*(d.attrs.get("tables") or tables(d))):
        n, deaths, w = y.sum(), e.sum(), weight(t, y.sum(), s)
        if keep(t) and n > 1:
            u += w * (e - deaths * y / n)
            v += w**2 * deaths * (n - deaths) / (n - 1) * (np.diag(y / n) - np.outer(y, y) / n**2)
    return u, v


def logrank(d, weight, keep=lambda t: True):
    u, v = score(d, weight, keep)
    return u @ np.linalg.pinv(v, rcond=1e-10) @ u if np.abs(v).max() > 1e-14 else 0.0


def event_times(d):
    return np.unique(d["time"][d["event"] == 1])


def cached(d):
    d = d.copy()
    d.attrs["tables"] = list(tables(d))
    return d


def partitioned(d, weight):
    cuts, d = event_times(d), cached(d)
    return max(logrank(d, weight, lambda t, c=c: t < c) + logrank(d, weight, lambda t, c=c: t >= c) for c in cuts)


def two_stage(d, trim=0.1):
    cuts, d, best = event_times(d), cached(d), 0.0
    ends = int(trim * len(cuts))
    for c in cuts[ends : len(cuts) - ends + 1]:
        lower = score(d, lambda *_: 1, lambda t, c=c: t < c)[1][1, 1]
        upper = score(d, lambda *_: 1, lambda t, c=c: t >= c)[1][1, 1]
        if lower > 0 and upper > 0:
            best = max(best, logrank(d, lambda t, y, s, c=c, late=lower / upper: -1 if t < c else late))
    return best


def _standardised_determinant(r, v):
    """Sengupta's Q and (2.2); r[i, j] has weight i and sample j, where sample 0 is the numerator."""
    variance = (
        r[1, 0] * r[1, 1] * v[0, 0] - (r[1, 0] * r[0, 1] + r[0, 0] * r[1, 1]) * v[0, 1] + r[0, 0] * r[0, 1] * v[1, 1]
    )
    return (r[0, 0] * r[1, 1] - r[0, 1] * r[1, 0]) / np.sqrt(variance)


def gill_schumacher(rows_by_stratum, late, early):
    r, v = np.zeros((2, 2)), np.zeros((2, 2))
    for t, y, e, s in itertools.chain(*rows_by_stratum):
        if y.all():
            k = np.array([w(t, y.sum(), s) for w in (late, early)]) * y.prod() / y.sum()
            r += np.outer(k, (e / y)[::-1])
            v += np.outer(k, k) * e.sum() / y.prod()
    return _standardised_determinant(r, v)


def cumulative_ratio(rows_by_stratum, late, early):
    """With the double integral of the variance."""
    r, v = np.zeros((2, 2)), np.zeros((2, 2))
    for rows in rows_by_stratum:
        hazard, noise, pieces = np.zeros(2), 0.0, []
        for (t, y, e, _), (after, y_next, _, s) in itertools.pairwise(rows):
            if y.all():
                hazard, noise = hazard + e / y, noise + e.sum() / y.prod()
            k = np.array([w(after, y_next.sum(), s) for w in (late, early)]) * y_next.prod() / max(y_next.sum(), 1)
            r += np.outer(k * (after - t), hazard[::-1])
            pieces.append((k * (after - t), noise))
        for (k1, v1), (k2, v2) in itertools.product(pieces, repeat=2):
            v += np.outer(k1, k2) * min(v1, v2)
    return _standardised_determinant(r, v)


def minorant_distance(z, event, scaling):
    """By the paper's minimum over all triples."""
    points = np.unique(z[event])
    jumps = np.array([np.sum(event & (z == p)) / np.sum(z >= p) for p in points])
    h, gaps = np.cumsum(jumps) - jumps, [0.0]
    for j in range(1, len(points) - 1):
        chords = [np.interp(points[j], points[[i, k]], h[[i, k]]) for i in range(j) for k in range(j + 1, len(points))]
        gaps.append((h[j] - min(h[j], *chords)) / (h[j] if scaling == "relative" else len(z) * (h[j] - h[j - 1])))
    return max(gaps)


def monotone(d, x, scaling):
    first, second = d[d["group"] == x], d[d["group"] != x]
    deaths = first["time"][first["event"] == 1].sort_values()
    z = np.array([sum(1 / np.sum(first["time"] >= s) for s in deaths if s <= t) for t in second["time"]])
    return minorant_distance(z, second["event"].to_numpy() == 1, scaling)


class Cox:
    """Breslow's likelihood, with a row for each event time in each stratum."""

    def __init__(self, d, columns, weight=None):
        self.d, self.x = d, d[columns].to_numpy(float)
        self.w = np.ones(len(d)) if weight is None else d[weight].to_numpy(float)
        self.stratum = d["stratum"].to_numpy() if "stratum" in d else np.zeros(len(d))
        self.times = sorted({(s, t) for s, t, e in zip(self.stratum, d["time"], d["event"], strict=True) if e})
        self.beta = optimize.root(
            lambda beta: sum(r["score"] for r in self.rows(beta)), np.zeros(len(columns)), tol=1e-13
        ).x
        self.fitted = list(self.rows(self.beta))

    def rows(self, beta):
        for s, t in self.times:
            risk = self.w * np.exp(self.x @ beta) * at_risk(self.d, t) * (self.stratum == s)
            dead = self.w * (self.d["time"].to_numpy() == t) * self.d["event"].to_numpy() * (self.stratum == s)
            centred = self.x - risk @ self.x / risk.sum()
            yield {
                "stratum": s,
                "time": t,
                "hazard": dead.sum() / risk.sum(),
                "score": dead @ centred,
                "information": dead.sum() * (centred.T * risk) @ centred / risk.sum(),
                "by_event": centred * dead[:, None],
                "by_row": centred * (dead - risk * dead.sum() / risk.sum())[:, None],
            }

    def total(self, key, g=1.0):
        return sum(weight * row[key] for weight, row in zip(g * np.ones(len(self.fitted)), self.fitted, strict=True))

    def baseline(self, at):
        hazard = [
            sum(o["hazard"] for o in self.fitted if o["stratum"] == r["stratum"] and o["time"] <= r["time"])
            for r in self.fitted
        ]
        return 1 - np.exp(-np.array(hazard) * np.exp(at @ self.beta))

    def score_test(self, g, units=None):
        """U and its variance: from the model, or the sandwich over `units`."""
        adjustment = self.total("information", g) @ np.linalg.inv(self.total("information"))
        if units is None:
            return self.total("score", g), self.total("information", g**2) - adjustment @ self.total("information", g)
        member = np.array([units == unit for unit in np.unique(units)], float)
        plain = member @ self.total("by_row")
        leverage = np.diag(plain @ np.linalg.inv(plain.T @ plain) @ plain.T).clip(max=0.5)
        by_unit = (member @ self.total("by_row", g) - plain @ adjustment.T) / np.sqrt(1 - leverage)[:, None]
        return self.total("score", g), by_unit.T @ by_unit

    def upto(self, key):
        times = np.array([row["time"] for row in self.fitted])
        return np.array([self.total(key, times <= t) for t in np.unique(times)])

    def suprema(self):
        return np.abs(self.upto("score")).max(axis=0) / np.sqrt(np.diag(self.total("information")))

    def null_suprema(self, key, multipliers):
        """Lin, Wei and Ying's paths, for multipliers by (draw, row)."""
        paths, information = (
            np.einsum("bi,tij->btj", multipliers, self.upto(key), optimize=True),
            self.upto("information"),
        )
        paths -= np.einsum("tjk,bk->btj", information @ np.linalg.inv(information[-1]), paths[:, -1])
        return np.abs(paths).max(axis=1) / np.sqrt(np.diag(information[-1]))
