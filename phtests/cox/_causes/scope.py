"""The scope of a stepwise selection, and the models that it fits on the way."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

from ..._nulls.resampling import Resampler
from ..._thresholds.check import CUT_BLOCKS
from ..._thresholds.cox import SEARCH_BLOCKS
from .._design.extension import Extension
from .._design.winsorising import winsorised
from .._likelihood.partial import Likelihood
from .._scores.curve_trials import main_effects, whole_terms
from .._scores.grid import TimeGrid
from .._scores.new_columns import NewColumnTests
from .._scores.paths import ScorePaths
from .three_tests import ThreeTests

_FINE_GRID_WORK = 50_000_000  # rows × columns × blocks


class Candidate(NamedTuple):
    """A term that could be added to the model."""

    kind: str
    subject: Any  # what it is about, such as one of the model's terms or a pair of them


# How each added term enters a model: a curve's knots, a function of time, a product's columns, or an ordinary range.
Settings = dict[Candidate, Any]


class Scope:
    """What every step of one selection shares.

    Attributes
    ----------
    given_tests : the tests of proportional hazards on the model as given
    given : the curves, products and functions of time that this model already has
    base : the rows, with the model's own columns
    terms : the model's terms, with each set of dummies as one
    initial : the step that has no added term
    start : the step from which candidates compete, which is `initial` with any outliers set aside
    design : the columns of `base`, winsorised as in `start`
    """

    def __init__(self, given_tests: ThreeTests, alpha: float) -> None:
        fit = given_tests.paths.fit
        self.given_tests, self.alpha = given_tests, alpha
        self.resampler: Resampler = given_tests.resampler
        self.base, self.terms = fit.sets.base, whole_terms(fit.sets.data.design)
        self.main_effects = main_effects(self.base.design)
        self.initial = Step(self, {}, fit)
        self.given = self.initial.extension
        self.start_from(self.initial)

    def start_from(self, step: Step) -> None:
        self.start, self.design = step, winsorised(self.base.design, step.extension.limits)


class Step:
    """One unpenalised fit: the model as given, with some added terms."""

    def __init__(self, scope: Scope, settings: Settings, fit: Likelihood) -> None:
        self.scope, self.settings, self.fit = scope, settings, fit
        self.extension: Extension = fit.sets.data.options.extension or Extension()
        self.cache: dict[Any, Any] = {}  # what each kind of cause has computed at this fit

    @cached_property
    def coarse_tests(self) -> ThreeTests:
        paths = ScorePaths(self.fit, [*self.scope.terms, *self.extension.parts], SEARCH_BLOCKS)
        return ThreeTests(paths, self.scope.resampler, coarse=True)

    @property
    def tests(self) -> ThreeTests:
        return self.coarse_tests if self.settings else self.scope.given_tests

    @cached_property
    def fine_grid(self) -> TimeGrid:
        """The grid on which cuts in time are finally placed."""
        blocks = min(CUT_BLOCKS, _FINE_GRID_WORK // self.fit.sets.z.size)
        return TimeGrid(self.fit, blocks) if blocks > 2 * SEARCH_BLOCKS else self.coarse_tests.paths.grid

    @cached_property
    def column_tests(self) -> NewColumnTests:
        """Score tests for new columns."""
        return NewColumnTests(self.fit)

    def likelihood_ratio(self, larger: Step | None) -> float:
        """The chi-square of a larger model against this one; 0 if that model could not be fitted."""
        return 0.0 if larger is None else max(2 * (larger.fit.log_likelihood() - self.fit.log_likelihood()), 0.0)
