"""Errors and warnings for a Cox model whose p-values and intervals are unavailable or unreliable."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
from scipy import special

from .._core.chunks import chunks
from .._core.errors import NotEstimableError, listing, warn
from .._core.matrices import Spectrum
from .._input.sample import Sample
from .._thresholds.answers import CENSORING_LEVEL, CENSORING_SPREAD
from .._thresholds.cox import (
    EVENTS_PER_COEFFICIENT,
    FEW_COX_CLUSTERS,
    LEAST_DEPLETION,
    MOST_CURVE_DISTORTION,
    MOST_DISTORTION,
    WARNED_TIE_BIAS,
)
from .._thresholds.groups import HEAVY_TIES
from ._likelihood.grouped import tie_bias
from ._likelihood.partial import Likelihood
from ._likelihood.risk_sets import RiskSets
from ._model.fitted import Fitted
from ._model.readout import unbounded_coefficient_notes


def check_sample(fit: Likelihood, over_time: bool = True, width: int | None = None) -> None:
    """Refuse or warn about too few events or clusters, and warn about doubtful weights.

    `over_time` says that a change over time is to be tested. `width` is the effective number of coefficients, if some
    are shrunk.
    """
    sets, data, width = fit.sets, fit.sets.data, width or len(fit.beta)
    if over_time and len(sets.event_times[0]) < 2:
        raise NotEstimableError("There are too few events: all are at one time, so no change over time can be seen.")
    if sets.n_events < EVENTS_PER_COEFFICIENT * width:
        warn(f"There are only {sets.n_events:g} events for {width} coefficients, so the p-values are rough.")
    if sets.fine_gray is not None:
        _warn_if_censoring_depends_on_covariates(sets)
    if data.cluster is not None:
        count = int(sets.clusters.max()) + 1
        if count <= width + 1:
            raise NotEstimableError(
                f"cluster has {count} clusters, too few for {width} coefficients. Use strata instead."
            )
        if count < max(FEW_COX_CLUSTERS, EVENTS_PER_COEFFICIENT * width):
            warn(f"There are only {count} clusters for {width} coefficients, so the sandwich p-values are rough.")
    elif data.options.robust and _are_undeclared_counts(data.sample):
        warn(
            "The weights are whole numbers, so each row counts as that many subjects, although robust=True. If they "
            "are sampling weights, these p-values are too small: pass weight_type='sampling'."
        )


def _are_undeclared_counts(sample: Sample) -> bool:
    if sample.weight is None or sample.weight_type != "auto":
        return False
    return not sample.fractional and bool((sample.weight > 1).any())


def _warn_if_censoring_depends_on_covariates(sets: RiskSets) -> None:
    """Fine and Gray's weights assume one censoring distribution in each stratum.

    A Cox model for censoring tests that. Its estimate is one Newton step from zero.
    """
    data, sample = sets.base, sets.base.sample
    assert sample.competing is not None
    censored = ~sample.event & ~sample.competing & (sample.time < sets.step_time.max())  # later ones change no weight
    if not censored.any():
        return
    rows = replace(data, sample=replace(sample, event=censored), offset=None)
    censoring = RiskSets(rows.with_options(subdistribution=False, extension=None))
    fit = Likelihood(censoring, "breslow", np.zeros(len(censoring.z)))
    step = fit.inverse @ fit.score  # whitened, so its length is the standard deviation of the log hazard
    p_value = special.chdtrc(len(step), Spectrum(fit.covariance).chi_square(step))
    if p_value < CENSORING_LEVEL and np.linalg.norm(step) > CENSORING_SPREAD:
        strongest = censoring.basis.names[int(np.abs(censoring.basis.unmixing @ step).argmax())]
        warn(
            f"Censoring depends on the covariates, most on {strongest!r}, but Fine and Gray's weights take it to be "
            "alike for all. That can bias the estimates and tests. Stratify on what drives it, or use CompetingRisks, "
            "which needs no such weights."
        )


def warn_if_ties_bias(fit: Likelihood, estimating: bool = False) -> None:
    """Warn if the approximation for ties biases a test of change over time or, if `estimating`, the coefficients."""
    sets = fit.sets
    if fit.ties == "grouped" or not sets.has_ties:
        return
    coefficients, trend = tie_bias(fit)
    name, fix = fit.ties.capitalize(), "If the times are whole periods, such as months, use ties='grouped'"
    fix += "; if not, ties='efron'." if fit.ties == "breslow" else "."
    if (bias := coefficients if estimating else trend) > WARNED_TIE_BIAS:
        what = "the coefficients" if estimating else "the test"
        warn(
            f"Times are so tied that {name}'s method shifts {what} by about {np.sqrt(bias):.2g} standard errors. {fix}"
        )
    elif fit.ties == "breslow":
        failing = sets.run_totals(fit.event_risk_score) / fit.expected.total[sets.run_starts]  # of each risk set
        if failing @ (sets.run_sizes - 1) > HEAVY_TIES * len(fit.hazard):
            warn(f"Times are heavily tied, which makes p-values conservative under Breslow's method. {fix}")


def warn_if_chi_square_inaccurate(fit: Likelihood, terms: list[Hashable]) -> None:
    """Warn if rare values, long tails or many columns make the chi-square approximation to a score test inaccurate."""
    information = fit.column_information
    leverage_bound = np.square(np.ptp(fit.sets.z, axis=1)).sum() / Spectrum(information).values[0]
    if not fit.sets.data.fractional and 0 < leverage_bound * np.sqrt(2 * len(information)) < MOST_DISTORTION:
        return  # no event's leverage can be large enough
    joint, *each = _distortions(fit, terms, information)
    rough = [term for term, value in zip(terms, each, strict=True) if value > MOST_DISTORTION]
    if rough or joint > MOST_DISTORTION:
        affected = [listing(rough)] if rough else []
        if joint > MOST_DISTORTION and len(terms) > 1:
            affected.insert(0, "the joint test")
        tests = " and ".join(affected)
        warn(
            f"The p-value may be off, usually too small, for {tests}: few events carry the information, because "
            "covariates are rare, skewed or many. Transform or drop some, or use phtests.check."
        )


def _distortions(fit: Likelihood, terms: list[Hashable], information: np.ndarray) -> np.ndarray:
    """For the joint test and then for each term's, a number proportional to the error of the chi-square approximation.

    As in a Bartlett correction, it is Σ_e c_e h_e H_e / √(2 df). h_e = r_e′ V⁻¹ r_e is the leverage of event e's
    Schoenfeld residual in the terms tested, and H_e its leverage in the whole model. The weight c_e grows with the
    row's cumulative hazard, because an event changes the risk set more when few similar rows remain in it.
    """
    sets, basis, scale = fit.sets, fit.sets.basis, fit.sets.event_weight
    spans = [np.eye(len(information)), basis.span(terms), *(basis.span([term]) for term in terms)]
    axes = np.hstack([span @ Spectrum(span.T @ information @ span, scale).standardiser for span in spans]).T
    widths = np.array([span.shape[1] for span in spans])
    cumulative = np.append(0.0, np.cumsum(np.minimum(fit.hazard * fit.event_risk_score.mean(), 1.0)))
    row_hazard = (
        (cumulative[1:] - cumulative[sets.layout.step_starts[sets.step_stratum]])
        * fit.event_risk_score
        / fit.event_risk_score.mean()
    )
    counts = sets.step_weight
    importance = np.maximum(-2 * np.expm1(-row_hazard / counts), LEAST_DEPLETION)
    importance *= (counts**2 * scale / (counts @ counts)) ** 2 if sets.data.fractional else counts
    residuals, totals = fit.residuals(), np.zeros(len(spans) - 1)
    for steps in chunks(len(counts)):
        leverages = np.add.reduceat(np.square(axes @ residuals[:, steps]), np.cumsum(widths) - widths)
        totals += leverages[1:] @ (leverages[0] * importance[steps])
    return totals / np.sqrt(2 * widths[1:])


def warn_if_too_many_splines(fit: Likelihood, df: int) -> None:
    """The measure of `_distortions` for a likelihood ratio test on `df` columns, with the leverages of normal data."""
    if np.sqrt(df / 2) * (df + len(fit.beta)) / fit.sets.n_events > MOST_CURVE_DISTORTION:
        warn(
            f"The joint p-value may be too small: {fit.sets.n_events:g} events are few for {df} more coefficients. "
            "Test fewer terms, or use phtests.check."
        )


def warn_if_model_unreliable(model: Fitted, fit: Likelihood) -> None:
    """Give every warning that applies to a fitted model's estimates."""
    shrinkages = model.estimates.shrinkages
    effective_df = round(len(model.spec.design.names) + sum(term.df for term in shrinkages)) if shrinkages else None
    check_sample(fit, over_time=False, width=effective_df)
    warn_if_ties_bias(fit, estimating=True)
    for problem in unbounded_coefficient_notes(model):
        warn(problem)
