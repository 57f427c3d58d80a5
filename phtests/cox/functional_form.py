"""The test of whether a continuous term's effect on the log hazard is linear."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from .._bases.aliases import PlotAxes
from .._core.aliases import Ties
from .._core.errors import InputError, NotEstimableError, listing
from .._input.options import choice
from ._base import CoxResult, CoxTest, Terms, result_fields
from ._design.extension import Extension
from ._design.splines import Curve
from ._likelihood.maximum import refit
from ._likelihood.partial import Likelihood
from ._scores.curve_trials import linear_coefficient, main_effects, possible_spline, spline_frame
from ._scores.new_columns import NewColumnScore, NewColumnTests
from ._warnings import warn_if_too_many_splines


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FunctionalFormResult(CoxResult):
    """`summary` has a row for each continuous term. Its `z` is NaN, because nonlinearity has no sign."""

    _curves: pd.DataFrame

    @property
    def plot_data(self) -> pd.DataFrame:
        """Each term's log hazard ratio against its median, with a pointwise 95% band, and the model's `line`."""
        return self._curves.copy()

    def plot(self, ax: PlotAxes | None = None, *, kind: Literal["form"] = "form") -> PlotAxes:  # type: ignore[override]
        """Plot each term's spline estimate and pointwise 95% band, beside the line that the model assumes.

        Parameters
        ----------
        ax : matplotlib Axes, array of Axes or None
            Where to draw, with one Axes for each term. By default a new figure is made.
        kind : {"form"}
            The only kind of plot for this result.

        Returns
        -------
        Axes or array of Axes
            The panels.
        """
        from ..plotting.cox import plot_forms

        choice("kind", kind, ("form",))
        return plot_forms(self._curves, self._summary["p_value"], ax)

    def _tables(self) -> list[pd.DataFrame]:
        return [self._summary.drop(columns="z")]


@dataclass(eq=False, repr=False)
class FunctionalFormTest(CoxTest):
    """Is a continuous term's effect on the log hazard a straight line? The likelihood ratio test for a spline.

    Each term gets a natural spline with four knots, on a log scale if it is skewed, with the other terms as they are.
    A wrong form biases the hazard ratios, and can look like a failure of proportional hazards.

    Parameters
    ----------
    terms : name, list of names or None
        The terms to test, singly and jointly. By default, every term of one column with three values or more.
    ties : {"efron", "breslow", "grouped"}
        The method for tied event times, under which the coefficients are re-estimated. "grouped" is the exact
        likelihood for times that are whole periods.

    See Also
    --------
    FlexibleCox : Fits a model with such splines.
    check : Tests linearity and proportional hazards together, each allowing for the other.

    References
    ----------
    Therneau, T. M. and Grambsch, P. M. (2000). Modeling Survival Data: Extending the Cox Model. Springer, New York.
    Chapter 5.

    Examples
    --------
    >>> from phtests.datasets import load_uis
    >>> test = FunctionalFormTest().fit("time", "event", ["AGE", "BECK", "TREAT"], data=load_uis())
    >>> list(test.result_.summary.index)
    ['AGE', 'BECK']
    """

    terms: Terms = None
    ties: Ties = "efron"

    if TYPE_CHECKING:
        result_: FunctionalFormResult = field(init=False)

    def _test(self, fit: Likelihood) -> FunctionalFormResult:
        base, given = fit.sets.base, fit.sets.data.options.extension or Extension()
        wanted = main_effects(base.design) if self.terms is None else self._requested_terms(base.design)
        possible = {term: possible_spline(base, term) for term in wanted if term not in given.curves}
        curves = {term: curve for term, curve in possible.items() if curve is not None}

        def columns(term: Hashable) -> list[np.ndarray]:
            return curves[term].columns(base.design.columns[base.design.named[term][0]][fit.sets.order])

        score_tests = NewColumnTests(fit)
        scores = score_tests.tests((term, columns(term)) for term in curves)
        if self.terms is not None and (untestable := [term for term in wanted if term not in scores]):
            raise InputError(
                f"terms has {listing(untestable)}, with two values only or with a curve already. Leave it out."
            )
        if not scores:
            raise NotEstimableError("No term can bend: each has two values only, or has a curve or levels already.")

        def test(
            chosen: dict[Hashable, Curve], score: NewColumnScore
        ) -> tuple[tuple[float, int, float, float], Likelihood]:
            """The likelihood ratio test, divided by the score test's design effect if there is a sandwich variance."""
            curved = refit(fit, replace(given, curves=given.curves | chosen))
            statistic = max(2 * (curved.log_likelihood() - fit.log_likelihood()), 0.0) / score.design_effect
            return (statistic, score.df, float(special.chdtrc(score.df, statistic)), np.nan), curved

        rows, frames = {}, []
        for term, score in scores.items():
            rows[term], curved = test({term: curves[term]}, score)
            frames.append(spline_frame(base, term, linear_coefficient(fit, base.design, term), curved))
        joint = next(iter(rows.values()))
        if len(scores) > 1:
            together = score_tests.tests([("all", [column for term in scores for column in columns(term)])])["all"]
            joint = test({term: curves[term] for term in scores}, together)[0]
        warn_if_too_many_splines(fit, joint[1])
        hypotheses: dict[str, Any] = {
            "null_hypothesis": f"the effects of {listing(scores)} on the log hazard are straight lines",
            "alternative_hypothesis": "at least one of them bends",
        }
        return FunctionalFormResult(
            method="Functional form test",
            statistic=joint[0],
            df=joint[1],
            p_value=joint[2],
            _curves=pd.concat(frames, ignore_index=True),
            **result_fields(fit, rows) | hypotheses,
        )
