"""Estimates with their uncertainty, and the confidence intervals, Wald tests and pooled estimates made from them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self, TypeAlias

import numpy as np
from scipy import special

# The scale on which an interval is symmetric. "log" suits a hazard, "log-log" is log(−log S) for a survival
# probability, and "cloglog" is log(−log(1 − F)) for a cumulative incidence.
Scale: TypeAlias = Literal["identity", "log", "log-log", "cloglog"]

_BOUNDARY = 1e-12  # a probability this close to 0 or 1 has no log-log, and is its own interval
_MAX_LOG_HALF_WIDTH = 50.0  # on the log-log scale, where the limits are then 0 and 1 to machine precision


def critical_z(level: float) -> float:
    """The half-width, in standard errors, of a two-sided normal interval with this coverage."""
    return float(special.ndtri(0.5 + level / 2))


Z95 = critical_z(0.95)


@dataclass(frozen=True, eq=False)
class Estimate:
    """An array of estimates with their variances.

    The values and variances are always those of the quantity itself. `scale` only chooses the transformation under
    which the interval is symmetric, by the delta method. A hazard ratio is held as its logarithm on the identity
    scale, and exponentiated at the end.

    An infinite variance marks a value that the data do not bound: its interval is the whole range, and it has no
    test. A NaN variance gives NaN limits.

    Attributes
    ----------
    value, variance : (..., k)
    df : float or (..., k)
        The degrees of freedom of the t distribution; infinite for the normal.
    covariance : (..., k, k) or None
        Along the last axis, where it is affordable. Only `differences` needs it.
    """

    value: np.ndarray
    variance: np.ndarray
    scale: Scale = "identity"
    df: Any = np.inf
    covariance: np.ndarray | None = None

    @staticmethod
    def from_standard_error(value: Any, standard_error: Any, scale: Scale = "identity") -> Estimate:
        return Estimate(np.asarray(value, float), np.square(standard_error), scale)

    @staticmethod
    def from_covariance(value: Any, covariance: np.ndarray, scale: Scale = "identity") -> Estimate:
        variance = np.diagonal(covariance, axis1=-2, axis2=-1)
        return Estimate(np.asarray(value, float), variance, scale, covariance=covariance)

    def on_scale(self, scale: Scale) -> Self:
        return replace(self, scale=scale)

    def __getitem__(self, index: Any) -> Estimate:
        """Index the first axis. If that is the only one, the covariance is dropped."""
        covariance = None if self.covariance is None or self.value.ndim == 1 else self.covariance[index]
        df = self.df[index] if np.ndim(self.df) else self.df
        return Estimate(self.value[index], self.variance[index], self.scale, df, covariance)

    def differences(self) -> Estimate:
        """Each later value along the last axis minus the first: (..., k − 1)."""
        assert self.covariance is not None
        variance = self.variance[..., 1:] + self.variance[..., :1] - 2 * self.covariance[..., 0, 1:]
        return Estimate(self.value[..., 1:] - self.value[..., :1], variance, df=self.df)

    def log(self) -> Estimate:
        """The logarithms, with var log x = var x / x². Their `differences` are log ratios."""
        value, covariance = self.value, self.covariance
        with np.errstate(all="ignore"):
            if covariance is not None:
                covariance = covariance / (value[..., :, None] * value[..., None, :])
            return Estimate(np.log(value), self.variance / value**2, df=self.df, covariance=covariance)

    @property
    def standard_error(self) -> np.ndarray:
        return np.sqrt(np.maximum(self.variance, 0.0))  # rounding can leave a variance just below zero

    @property
    def statistic(self) -> np.ndarray:
        """Wald's z, or t, against zero. It is NaN unless the variance is positive and finite."""
        error = self.standard_error
        return self.value / np.where((error > 0) & np.isfinite(error), error, np.nan)

    @property
    def p_value(self) -> np.ndarray:
        """The two-sided p-value of `statistic`."""
        tail = -np.abs(self.statistic)
        if self._is_normal:
            return 2 * special.ndtr(tail)
        return 2 * np.where(np.isinf(self.df), special.ndtr(tail), special.stdtr(self.df, tail))

    def limits(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper pointwise confidence limits."""
        value, half_width = self.value, self._half_width(level)
        if self.scale == "identity":
            centre = np.where(np.isinf(half_width), 0.0, value)  # an unbounded value may be infinite or NaN
            return centre - half_width, centre + half_width
        with np.errstate(all="ignore"):
            if self.scale == "log-log":
                return _log_log_limits(value, half_width)
            if self.scale == "cloglog":
                lower, upper = _log_log_limits(1 - value, half_width)
                return 1 - upper, 1 - lower
            factor = np.exp(half_width / value)
            return value / factor, value * factor

    def _half_width(self, level: float) -> np.ndarray:
        if self._is_normal:
            return critical_z(level) * self.standard_error
        critical = np.where(np.isinf(self.df), critical_z(level), special.stdtrit(self.df, 0.5 + level / 2))
        return np.where(np.isinf(self.variance), np.inf, critical * self.standard_error)  # its df may be NaN

    @property
    def _is_normal(self) -> bool:
        return isinstance(self.df, float) and self.df == np.inf

    def columns(self, name: str = "estimate", level: float = 0.95, exponentiate: bool = False) -> dict[str, np.ndarray]:
        """The columns `name`, "lower" and "upper" of a table."""
        columns = dict(zip((name, "lower", "upper"), (self.value, *self.limits(level)), strict=True))
        with np.errstate(over="ignore"):
            return {key: np.exp(column) for key, column in columns.items()} if exponentiate else columns


def _is_inside(probability: np.ndarray) -> np.ndarray:
    return (probability > _BOUNDARY) & (probability < 1 - _BOUNDARY)


def _log_log_limits(survival: np.ndarray, half_width: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """S^exp(±w), where w = half_width / (−S log S) is the half-width of log(−log S)."""
    log_half_width = np.where(_is_inside(survival), half_width / survival / -np.log(survival), 0.0)
    power, survival = np.exp(np.minimum(log_half_width, _MAX_LOG_HALF_WIDTH)), np.clip(survival, 0, 1)
    lower, upper = np.where(np.isnan(half_width), np.nan, [survival**power, survival ** (1 / power)])
    return lower, upper


@dataclass(frozen=True, eq=False, kw_only=True)
class PooledEstimate(Estimate):
    """What `rubin` returns. Each derived quantity has its own degrees of freedom, so it is derived and then pooled."""

    imputations: Sequence[Estimate]
    complete_df: float
    missing_variance: np.ndarray  # λ, the proportion of the variance that is due to the missing values

    @property
    def missing_information(self) -> np.ndarray:
        """The fraction of missing information, as in R's mice."""
        return self.missing_variance + (1 - self.missing_variance) * 2 / (self.df + 3)

    def limits(self, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Where some imputation has a probability of 0 or 1, and so no log-log, the limits are untransformed."""
        limits = super().limits(level)
        if self.scale not in ("log-log", "cloglog"):
            return limits
        inside = np.all([_is_inside(estimate.value) for estimate in self.imputations], axis=0)
        lower, upper = np.where(inside, limits, np.clip(self.on_scale("identity").limits(level), 0, 1))
        return lower, upper

    def __getitem__(self, index: Any) -> Estimate:
        return rubin([estimate[index] for estimate in self.imputations], self.complete_df).on_scale(self.scale)

    def differences(self) -> Estimate:
        return rubin([estimate.differences() for estimate in self.imputations], self.complete_df)

    def log(self) -> Estimate:
        return rubin([estimate.log() for estimate in self.imputations], self.complete_df)


def rubin(estimates: Sequence[Estimate], complete_df: float = np.inf) -> Estimate:
    """Pool an estimate from each of m imputed data sets by Rubin's (1987) rules. A single estimate is returned as is.

    With W the mean variance and B the variance between the m values,

        T = W + (1 + 1/m) B,    λ = (1 + 1/m) B / T,    1 / df = λ² / (m − 1) + (ν + 3) / ((ν + 1) ν (1 − λ)),

    where ν is `complete_df`, the degrees of freedom that complete data would have (Barnard and Rubin 1999).
    """
    m, first = len(estimates), estimates[0]
    if m == 1:
        return first
    with np.errstate(all="ignore"):
        values = np.array([estimate.value for estimate in estimates])
        mean = values.mean(axis=0)
        between = (1 + 1 / m) * values.var(axis=0, ddof=1)
        total = np.array([estimate.variance for estimate in estimates]).mean(axis=0) + between
        missing = between / np.where(total > 0, total, 1.0)
        inverse_df = missing**2 / (m - 1)
        if np.isfinite(complete_df):
            observed_df = complete_df * (complete_df + 1) / (complete_df + 3) * (1 - missing)
            # With W = 0, as for survival at time zero, that would leave no degrees of freedom and no limits.
            inverse_df = inverse_df + np.where(observed_df > 0, 1 / observed_df, 0.0)
        df, covariance = 1 / inverse_df, None
        if first.covariance is not None:
            within = np.array([estimate.covariance for estimate in estimates]).mean(axis=0)
            covariance = within + (1 + 1 / m) / (m - 1) * np.einsum("m...j,m...k->...jk", values - mean, values - mean)
    return PooledEstimate(
        mean,
        total,
        first.scale,
        df,
        covariance,
        imputations=estimates,
        complete_df=complete_df,
        missing_variance=missing,
    )
