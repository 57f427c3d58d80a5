"""The three tests of proportional hazards on one fit, with one error rate over all terms."""

from collections.abc import Hashable
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..._bases.result import Result
from ..._core.errors import NotEstimableError, listing, recorded_warnings, warn
from ..._nulls.resampling import Resampler
from ..._thresholds.check import GROUPED_TIE_BIAS, SMALLEST_DEFLATION
from .._design.data import CoxData
from .._likelihood.grouped import tie_bias
from .._likelihood.limits import informative
from .._likelihood.maximum import NoMaximum, maximise
from .._likelihood.partial import Likelihood
from .._scores import step_down
from .._scores.curve_trials import whole_terms
from .._scores.over_time import TimeInteraction, log_p
from .._scores.paths import ScorePaths
from .._warnings import check_sample, warn_if_chi_square_inaccurate, warn_if_ties_bias
from ..bagdonavicius_levuliene import bagdonavicius_levuliene_result, baseline_distribution
from ..schoenfeld import schoenfeld_result, transformed_time
from ..score_process import METHOD, process_result

_PATH_TIMES = 1000  # a supremum gains almost nothing from more

# The note for each test that `ThreeTests.results` may leave out.
LEFT_OUT = {
    "bagdonavicius": (
        "The Bagdonavičius-Levulienė test is left out: it is undefined here, since the baseline distribution hardly "
        "changes over the event times that carry information."
    ),
    "score_process": "The score process test is left out: too few event times carry information for it.",
}


def unpenalised_fit(rows: CoxData, ties: str) -> Likelihood:
    """The model as given. For `ties`, "auto" is Efron's approximation unless its bias could show in a test."""
    usual = "grouped" if rows.options.ties == "grouped" else "efron"
    try:
        fit = maximise(rows, usual if ties == "auto" else ties, limits=True)
    except NoMaximum as error:
        if rows.options.extension is None or not rows.options.extension.smoothed:
            raise
        raise NotEstimableError(
            "model is smoothed, and is tested without its shrinkage. These events are too few for that: a coefficient "
            "would be infinite. Check the model that it repairs, and use that report's validate()."
        ) from error
    check_sample(fit)
    if ties != "auto":
        warn_if_ties_bias(fit)
    elif (bias := tie_bias(fit)[1]) > GROUPED_TIE_BIAS:
        if (exact := _grouped_fit(rows, fit)) is not None:
            return exact
        warn(
            f"Times are so tied that Efron's method shifts the tests by about {np.sqrt(bias):.2g} standard errors, but "
            "too few periods have both events and survivors for the exact likelihood. Do not rely on the p-values."
        )
    return fit


def _grouped_fit(rows: CoxData, fit: Likelihood) -> Likelihood | None:
    """The fit under the exact likelihood for whole periods; None if it has no maximum, or cannot show a trend."""
    try:
        with recorded_warnings(mute=True) as messages:
            exact = maximise(rows, "grouped", copy(fit.sets), fit.beta, limits=True)  # a limit is recorded in the sets
        terms = informative(exact, list(exact.sets.data.design.terms))
    except NotEstimableError:
        return None
    if not TimeInteraction(exact, transformed_time(exact.sets, "rank")).can_test(terms):
        return None
    for message in messages:
        warn(message)
    return exact


def score_paths(fit: Likelihood, terms: list[Hashable] | None = None) -> ScorePaths:
    """The score processes of `terms`; by default each set of dummies as one term, and any curves and products."""
    design = fit.sets.data.design
    return ScorePaths(fit, [*whole_terms(design), *design.parts] if terms is None else terms, _PATH_TIMES)


class ThreeTests:
    """Schoenfeld's test for a `trend`, Bagdonavičius and Levulienė's for a `crossing`, and the score process test.

    If `coarse`, the first two see time only through the paths' grid, which saves four passes over the rows.
    A test that is undefined for a term gives no evidence against it. The model as given, which is not `coarse`, is
    refused only if Schoenfeld's test is undefined.
    """

    def __init__(self, paths: ScorePaths, resampler: Resampler, coarse: bool = False) -> None:
        self.paths, self.resampler, fit = paths, resampler, paths.fit
        try:
            self.transform, g = "km", transformed_time(fit.sets, "km")
        except NotEstimableError:
            warn(
                "Late entry takes the Kaplan-Meier estimate to 0 early, so the Schoenfeld test uses the rank transform."
            )
            self.transform, g = "rank", transformed_time(fit.sets, "rank")
        self.trend = TimeInteraction(fit, g, paths.grid if coarse else None)
        if not coarse and not self._testable_terms(self.trend):
            raise NotEstimableError(
                f"There are too few events to see the effect of {listing(paths.terms)} change with time: it varies "
                "within the risk set at one event time only, its coefficient is infinite, or the model lets it change "
                "freely already. Check a simpler model, or use more events."
            )
        self.crossing = TimeInteraction(fit, -baseline_distribution(fit, "mean"), paths.grid if coarse else None)
        self.suprema = paths.suprema(paths.observed)[0] * (not paths.is_degenerate)
        # By (test, term): the chi-square and its df. It is 0 for a term whose change is not estimable.
        self.scores = np.array(
            [
                [test.test([term])[:2] if test.can_test([term]) else (0.0, 1) for term in paths.terms]
                for test in (self.trend, self.crossing)
            ]
        )

    def _testable_terms(self, test: TimeInteraction) -> list[Hashable]:
        return [term for term in informative(self.paths.fit, self.paths.terms) if test.can_test([term])]

    @cached_property
    def deflation(self) -> float:
        """The factor 1 − parameters / events, since chi-squares run high by about that and selection compounds it.

        A sandwich variance has its own correction.
        """
        fit = self.paths.fit
        return 1.0 if fit.sets.data.sandwich else max(1 - len(fit.beta) / fit.sets.n_events, SMALLEST_DEFLATION)

    @cached_property
    def _score_log_p(self) -> np.ndarray:
        """Each term's smaller log p-value of the two score tests."""
        return np.array([[log_p(self.deflation * value, df) for value, df in by_term] for by_term in self.scores]).min(
            axis=0
        )

    @cached_property
    def log_p_values(self) -> dict[Hashable, float]:
        """Each term's smallest log p-value, without simulation. A Brownian bridge's tail stands for the supremum's."""
        paths = self.paths
        excess = paths.excess_variance()
        if paths.fit.sets.data.sandwich:  # a cluster's rows share their level, but need not share a trend
            excess = np.maximum(excess, [self.trend.design_effect(term) for term in paths.terms])
        # A path that is read at few times misses its peak by about this much (Siegmund 1985).
        missed = 0.583 / np.sqrt(len(paths.grid.time)) * (self.suprema > 0)
        squares = 4 * self.deflation * (self.suprema / np.sqrt(np.maximum(excess, 1e-12)) + missed) ** 2
        bridge = [np.log(2) + log_p(value, df + 1) for value, df in zip(squares, np.diff(paths.bounds), strict=True)]
        return dict(zip(paths.terms, np.minimum(self._score_log_p, bridge).tolist(), strict=True))

    @cached_property
    def _null(self) -> tuple[np.ndarray, np.ndarray]:
        return step_down.simulate(self.paths, [self.trend, self.crossing], self.resampler)

    @cached_property
    def table(self) -> pd.DataFrame:
        """The p-values, from the most significant term down."""
        analytic, suprema = np.exp(self._score_log_p), self.suprema * np.sqrt(self.deflation)
        ranking = -np.array(list(self.log_p_values.values()))
        if self.paths.is_degenerate:  # nothing can be simulated, so Bonferroni's bound on the two score tests serves
            order, unadjusted = np.argsort(-ranking, kind="stable"), np.minimum(2 * analytic, 1.0)
            adjusted = np.minimum(len(order) * unadjusted, 1.0)
        else:
            order, unadjusted, adjusted = step_down.adjust(analytic, suprema, self._null[1], self._null[0], ranking)
        index = pd.Index(self.paths.terms, name="term", tupleize_cols=False)
        return pd.DataFrame({"p_value": adjusted, "p_unadjusted": unadjusted}, index).iloc[order]

    def results(self) -> dict[str, Result]:
        """Each test of the terms for which it is defined. One that is defined for none is left out."""
        paths, terms = self.paths, self._testable_terms(self.trend)
        with recorded_warnings(mute=True) as cautions:  # they concern the single tests, not the report
            warn_if_chi_square_inaccurate(paths.fit, terms)
        scores = {"schoenfeld": schoenfeld_result(self.trend, terms, self.transform)}
        if (terms := self._testable_terms(self.crossing)) and self.crossing.can_test(terms):
            scores["bagdonavicius"] = bagdonavicius_levuliene_result(self.crossing, terms, "mean")
        results: dict[str, Result] = {name: replace(one, notes=(*one.notes, *cautions)) for name, one in scores.items()}
        if not paths.is_degenerate:
            results["score_process"] = process_result(METHOD, paths, self.suprema, self._null[0], self.resampler.seed)
        return results
