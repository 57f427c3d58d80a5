"""The study design with covariates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from .._core.errors import InputError
from .._input.options import number, whole
from ._design import MOST_SUBJECTS, Columns, Scenario, as_dropout, draw_times, right_censor
from .distributions import Distribution, DistributionLike, as_distribution
from .trial import Trial as Trial  # pickles of 0.1.0 and 0.2.0 look for it here


@dataclass(frozen=True)
class CoxScenario(Scenario):
    """Model (1) of Bagdonavičius and Levulienė (2019): a covariate's log hazard ratio moves from β to β − γ.

    Parameters
    ----------
    beta, gamma : sequence of float
        One number for each covariate. With `gamma` None or zero, this is the Cox model.
    n : int
        Subjects.
    covariates : callable or None
        ``covariates(rng, n)`` returns a matrix. By default they are standard normal, with this `correlation`.
    correlation : float
        Between each pair of the default covariates.
    baseline, censoring : distribution
        Of the survival time at covariates zero, and of the time to drop-out (None or 0 for none).

    Examples
    --------
    >>> list(CoxScenario(beta=[0.5, 0.0], gamma=[1.0, 0.0]).sample(0))
    ['time', 'event', 'x0', 'x1']
    """

    beta: Sequence[float]
    gamma: Sequence[float] | None = None
    n: int = 200
    covariates: Callable[[np.random.Generator, int], ArrayLike] | None = None
    correlation: float = 0.0
    baseline: DistributionLike = 1.0
    censoring: DistributionLike | None = None

    def __post_init__(self) -> None:
        whole("n", self.n, high=MOST_SUBJECTS)
        if number("correlation", self.correlation, high=1, closed=True) and self.covariates is not None:
            raise InputError("correlation belongs to the default covariates. Leave it out, or leave out covariates.")
        if np.ndim(self.beta) != 1 or (self.gamma is not None and np.shape(self.gamma) != np.shape(self.beta)):
            raise InputError("beta and gamma must be lists with one number for each covariate.")
        vars(self).update(
            baseline=as_distribution(self.baseline, "baseline"),
            censoring=as_dropout(self.censoring),
        )

    def draw(self, rng: np.random.Generator) -> Columns:
        """Draw one sample as arrays.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of all randomness.

        Returns
        -------
        dict of numpy.ndarray
            ``time``, ``event``, and the covariates ``x0``, ``x1`` and so on.
        """
        shape = (self.n, len(self.beta))
        if self.covariates is None:
            shared = np.sqrt(self.correlation) * rng.standard_normal((self.n, 1))
            x = shared + np.sqrt(1 - self.correlation) * rng.standard_normal(shape)
        elif (x := np.column_stack([np.asarray(self.covariates(rng, self.n), float)])).shape != shape:
            raise InputError(f"covariates must return a matrix of shape {shape}; got {x.shape}.")
        hazard = rng.standard_exponential(self.n) / np.exp(x @ self.beta)
        if self.gamma is not None:
            # With a = exp(γ′x), the cumulative hazard is exp(β′x) log(1 + a (exp(aΛ) − 1)) / a². This inverts it.
            log_a = x @ self.gamma
            power = hazard * np.exp(2 * log_a)
            hazard = np.logaddexp(0, power + np.log(-np.expm1(-power)) - log_a) / np.exp(log_a)
        baseline, dropout = cast(Distribution, self.baseline), cast(Distribution | None, self.censoring)
        outcome = right_censor(baseline.time_at(hazard), draw_times(dropout, rng, self.n))
        return outcome | {f"x{j}": column for j, column in enumerate(x.T)}
