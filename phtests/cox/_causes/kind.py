"""What `check` computes for each kind of cause. The kinds themselves are in `kinds`."""

from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from ..._thresholds.check import FORM_ALPHA_FRACTION
from .._design.extension import Extension
from .._likelihood.smoothing import AddedColumns
from .._scores.new_columns import NewColumnScore
from .scope import Candidate, Scope, Step

LargerFit = Callable[[], Step | None]  # fits the model with a candidate added; None if that is not estimable


class PValues(NamedTuple):
    adjusted: float  # for the other candidates of the same kind
    unadjusted: float


class CauseKind:
    """One way in which a model can be wrong. Its methods take the `subject` of a `Candidate`."""

    name: ClassVar[str]
    alpha_fraction: ClassVar[float] = FORM_ALPHA_FRACTION  # its candidates are tested at this fraction of alpha
    is_over_time: ClassVar[bool] = False  # whether it makes hazards non-proportional

    def __init__(self, scope: Scope) -> None:
        self.scope = scope

    def terms(self, subject: Any) -> tuple[Hashable, ...]:
        """The model's terms that the candidate is about."""
        return (subject,)

    # Testing a candidate.

    def tested_first(self) -> list[Any]:
        """The subjects that are tested before the stepwise selection, and are never removed once added."""
        return []

    def log_p_values(self, step: Step) -> dict[Any, float]:
        """An unadjusted log p-value for each subject that could be added. It ranks them, so it uses no simulation."""
        return {}

    def p_values(self, step: Step, subject: Any, larger: LargerFit) -> PValues:
        """The test for adding the candidate to `step`."""
        raise NotImplementedError

    def screening_p_value(self, step: Step, subject: Any) -> float:
        """The adjusted p-value, or a lower bound on it, without fitting the larger model."""
        return self.p_values(step, subject, lambda: None).adjusted

    def size_limit(self, step: Step, subject: Any) -> float:
        """An upper confidence limit of the candidate's `Spread`, from one Newton step."""
        return np.inf

    # Adding it to a model.

    def next_setting(self, step: Step, subject: Any) -> Hashable | None:
        """The setting that adds the candidate, or makes it more flexible if `step` has it; None if there is none."""
        raise NotImplementedError

    def final_setting(self, step: Step, subject: Any, setting: Any) -> Any:
        """The setting for the repaired model, chosen again now that `step` has every selected term."""
        return setting

    def extend(self, extension: Extension, settings: dict[Any, Any]) -> Extension:
        """The extension with these subjects added."""
        raise NotImplementedError

    def penalised_terms(self, subject: Any) -> list[AddedColumns]:
        """The names under which a smoothed model shrinks the added term."""
        return [AddedColumns(self.name, subject)]

    def prerequisite(self, subject: Any) -> Candidate | None:
        """The added term that this one builds on, as a time-varying curve builds on the curve."""
        return None

    def overlaps(self, subject: Any, other: Any) -> bool:
        """Whether the two candidates cannot be in one model."""
        return False

    def complexity(self, setting: Any) -> Hashable:
        """Settings of equal complexity count as the same model, so that selection cannot cycle between them."""
        return setting

    # Measuring it in the repaired model.

    def grouping_terms(self, subject: Any) -> tuple[Hashable, ...]:
        """The terms by whose values rows are grouped, to measure the effect on survival."""
        return self.terms(subject)


class ColumnKind(CauseKind):
    """A kind whose added term is a set of columns that are constant in time."""

    def compute_score_tests(self, step: Step) -> dict[Any, NewColumnScore]:
        raise NotImplementedError

    def n_candidates(self, step: Step) -> int:
        """The number of tests, for Bonferroni's adjustment."""
        raise NotImplementedError

    def score_tests(self, step: Step) -> dict[Any, NewColumnScore]:
        if self.name not in step.cache:
            step.cache[self.name] = self.compute_score_tests(step)
        return step.cache[self.name]

    def log_p_values(self, step: Step) -> dict[Any, float]:
        return {subject: test.log_p for subject, test in self.score_tests(step).items()}

    def screening_p_value(self, step: Step, subject: Any) -> float:
        return self.n_candidates(step) * float(np.exp(self.score_tests(step)[subject].log_p))

    def p_values(self, step: Step, subject: Any, larger: LargerFit) -> PValues:
        if (test := self.score_tests(step).get(subject)) is None:
            return PValues(1.0, 1.0)
        n_tests, p_value = self.n_candidates(step), float(np.exp(test.log_p))
        if n_tests * p_value <= self.scope.alpha * self.alpha_fraction:
            # A few extreme rows can inflate a score test, so the likelihood ratio test must be significant too.
            chi_square = step.likelihood_ratio(larger()) * step.tests.deflation / test.design_effect
            p_value = max(p_value, float(special.chdtrc(test.df, chi_square)))
        return PValues(min(n_tests * p_value, 1.0), p_value)
