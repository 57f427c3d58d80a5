"""A plain Cox fit with a coefficient for each period, against which the audit sets the ratios that `check` reports.

It shares no code with phtests: it splits the rows at the cuts, and takes Newton steps on Efron's partial likelihood.
"""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import interpolate, sparse

KNOTS = [0.02, 0.2, 0.4, 0.6, 0.8, 0.98]  # of a curve, as quantiles
RIDGE = 1e-6  # on standardised columns; it only keeps aliased and infinite coefficients from stopping the fit


class RiskSets:
    """The rows of one stratum, within one period."""

    def __init__(self, x, entry, time, event):
        times, self.at, tied = np.unique(np.sort(time[event]), return_inverse=True, return_counts=True)
        self.x, self.event, rows = x, event, np.arange(len(x))
        self.fraction = np.concatenate([np.arange(count) / count for count in tied])  # by event
        self.first, self.end = np.searchsorted(times, entry, "right"), np.searchsorted(times, time, "right")

        def indicator(positions, which):
            return sparse.csr_array((which * 1.0, (positions, rows)), shape=(len(times) + 1, len(x)))

        everyone = np.ones(len(x))
        self.changes = indicator(self.end, everyone) - indicator(self.first, everyone)
        self.failing = indicator(np.maximum(self.end - 1, 0), event)

    def derivatives(self, beta):
        """The log-likelihood, the score and the information."""
        x, predictor = self.x, self.x @ beta
        risk = np.exp(predictor)
        values = risk[:, None] * np.column_stack([np.ones(len(x)), x])
        at_risk = (self.changes @ values)[::-1].cumsum(axis=0)[::-1][1:]
        sums = at_risk[self.at] - self.fraction[:, None] * (self.failing @ values)[self.at]  # (event, 1 + column)
        total, means = sums[:, 0], sums[:, 1:] / sums[:, :1]
        hazard = np.append(0, np.bincount(self.at, 1 / total).cumsum())
        spared = np.bincount(self.at, self.fraction / total)[self.end - 1] * self.event
        expected = risk * (hazard[self.end] - hazard[self.first] - spared)
        log_likelihood = predictor[self.event].sum() - np.log(total).sum()
        return log_likelihood, (self.event - expected) @ x, x.T * expected @ x - means.T @ means


def maximise(parts, size):
    """The coefficients and their covariance. Each part is some `RiskSets` and the positions of their coefficients."""

    def derivatives(beta):
        value, score, information = -RIDGE * beta @ beta / 2, -RIDGE * beta, RIDGE * np.eye(size)
        for sets, positions in parts:
            with np.errstate(all="ignore"):
                one = sets.derivatives(beta[positions])
            value += one[0]
            score[positions] += one[1]
            information[np.ix_(positions, positions)] += one[2]
        return value, score, information

    beta = np.zeros(size)
    value, score, information = derivatives(beta)
    for _ in range(50):
        step = np.linalg.solve(information, score)
        if step @ score < 1e-7:
            break
        while not value - 1e-9 <= (trial := derivatives(beta + step))[0] < np.inf:
            step /= 2
        beta, (value, score, information) = beta + step, trial
    return beta, np.linalg.inv(information)


class PlainFit:
    """An unpenalised Cox model for the `covariates` of `frame`, which also has "time", "event" and perhaps "start".

    `curves` get a natural spline in their quantile. `products` are pairs of lists of columns. `outlying` gives a
    column's ordinary range, beyond which rows get an indicator. `steps` maps a column, or a pair in `products`, to the
    times at which its coefficients change.
    """

    def __init__(self, frame, covariates, strata=None, curves=(), products=(), outlying=None, steps=None):
        self.frame, self.covariates, self.curves, self.products = frame, covariates, curves, products
        self.outlying, steps = outlying or {}, steps or {}
        blocks = self._blocks(frame)
        x = np.hstack(list(blocks.values()))
        self.scale = np.where(x.std(axis=0) > 0, x.std(axis=0), 1.0)
        x = (x - x.mean(axis=0)) / self.scale

        self.edges = np.unique([-np.inf, *(cut for cuts in steps.values() for cut in cuts), np.inf])
        positions, size = [], 0
        for key, block in blocks.items():
            cuts, width = sorted(steps.get(key, ())), block.shape[1]
            positions.append(size + width * np.searchsorted(cuts, self.edges[1:])[:, None] + np.arange(width))
            size += width * (len(cuts) + 1)
        self.positions = np.hstack(positions)  # (period, column): which coefficient applies

        time, event = frame["time"].to_numpy(float), frame["event"].to_numpy(bool)
        entry = frame["start"].to_numpy(float) if "start" in frame else np.full(len(frame), -np.inf)
        stratum = np.zeros(len(frame)) if strata is None else pd.factorize(frame[strata])[0]
        parts = []
        for period, (start, end) in enumerate(pairwise(self.edges)):
            for code in np.unique(stratum[event & (time > start) & (time <= end)]):
                rows = (stratum == code) & (time > start) & (entry < end)
                sets = RiskSets(x[rows], entry[rows], time[rows], (event & (time <= end))[rows])
                parts.append((sets, self.positions[period]))
        self.event_times = time[event]
        self.beta, self.covariance = maximise(parts, size)

    def _columns(self, rows, name):
        if isinstance(dtype := self.frame[name].dtype, pd.CategoricalDtype):
            return (rows[name].to_numpy()[:, None] == dtype.categories.to_numpy()[1:]) * 1.0
        values = rows[name].to_numpy(float)[:, None]
        if name in self.outlying:
            ordinary = self.frame[name][self.frame[name].between(*self.outlying[name])]
            values = values.clip(ordinary.min(), ordinary.max())
        return values

    def _blocks(self, rows):
        blocks = {name: self._columns(rows, name) for name in self.covariates}
        for name in self.curves:
            values, counts = np.unique(self.frame[name], return_counts=True)
            quantile = (counts.cumsum() - counts / 2) / counts.sum()
            knots = np.unique(quantile[np.searchsorted(quantile, KNOTS).clip(max=len(values) - 1)])
            spline = interpolate.CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
            blocks[name] = np.hstack([blocks[name], spline(np.interp(blocks[name][:, 0], values, quantile))[:, 1:]])
        for pair in self.products:
            first, second = (np.hstack([self._columns(rows, name) for name in names]) for names in pair)
            blocks[pair] = (first[:, :, None] * second[:, None]).reshape(len(rows), -1)
        for name, (low, high) in self.outlying.items():
            blocks["outlying", name] = np.column_stack([rows[name] < low, rows[name] > high]) * 1.0
        return blocks

    def log_ratio(self, rows, start, end):
        """The second of two rows against the first, averaged over the events in (start, end]; its standard error."""
        difference = np.diff(np.hstack(list(self._blocks(rows).values())), axis=0)[0] / self.scale
        times = self.event_times[(self.event_times > start) & (self.event_times <= end)]
        shares = np.bincount(np.searchsorted(self.edges[1:], times), minlength=len(self.positions)) / len(times)
        contrast = np.bincount(self.positions.ravel(), np.outer(shares, difference).ravel(), len(self.beta))
        return contrast @ self.beta, np.sqrt(contrast @ self.covariance @ contrast)
