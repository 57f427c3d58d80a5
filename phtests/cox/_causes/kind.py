"""What the search and the report ask of a kind of cause. Each kind is one file in `kinds`."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from ..._thresholds.check import FORM_SHARE
from .._design.extension import Extension
from .._likelihood.smoothing import Addition
from .._scores.new_columns import Added
from .sizes import Size, Sizer

if TYPE_CHECKING:
    from .search import Search, Step

KINDS: dict[str, type["Kind"]] = {}


class Suspect(NamedTuple):
    """A possible cause."""

    kind: str
    subject: Any  # what it is about, such as a term or a pair of terms

    def in_words(self) -> str:
        return KINDS[self.kind].in_words(self.subject)


class Evidence(NamedTuple):
    p_value: float  # adjusted within its kind
    p_unadjusted: float


class Kind:
    """A search makes one of each subclass that has a `name`."""

    name: ClassVar[str]
    position: ClassVar[int]  # among the kinds: the order in which they extend a model
    share: ClassVar[float]  # of the level
    is_over_time: ClassVar[bool] = False  # whether its terms' hazards are not proportional
    mend_words: ClassVar[str]  # as in "without this curve"

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            KINDS[cls.name] = cls

    def __init__(self, search: "Search") -> None:
        self.search = search

    def terms(self, subject: Any) -> tuple[Hashable, ...]:
        return (subject,)

    @staticmethod
    def in_words(subject: Any) -> str:
        """As in "a curve in age"."""
        raise NotImplementedError

    # The evidence.

    def settled_first(self) -> list[Any]:
        """Subjects that are tested before any competition, and stay if they are significant."""
        return []

    def strengths(self, step: "Step") -> dict[Any, float]:
        """An unadjusted log p-value for each subject that the step's model could gain. Chance has no part in it."""
        return {}

    def evidence(self, step: "Step", subject: Any, richer: "Step | None") -> Evidence:
        """Against `step`, which lacks the cause. `richer` has it, if that has been fitted."""
        raise NotImplementedError

    def rough_p_value(self, step: "Step", subject: Any) -> float:
        """The adjusted p-value, as far as it can be had without another fit."""
        return self.evidence(step, subject, None).p_value

    def bound(self, step: "Step", subject: Any) -> float:
        """An upper limit of the cause's `Spread`, from one Newton step."""
        return np.inf

    def prior_odds(self) -> float:
        """Against any one subject, beyond those of a term's curve or change."""
        return 1.0

    # The mend.

    def mend(self, step: "Step", subject: Any) -> Hashable | None:
        """The setting that adds the cause, or enriches it if the step has it; None if there is no such."""
        raise NotImplementedError

    def reconsidered(self, step: "Step", subject: Any, setting: Any) -> Any:
        """The setting for the repair, now that `step` has every cause."""
        return setting

    def extend(self, extension: Extension, settings: dict[Any, Any]) -> Extension:
        """The extension with these subjects' settings."""
        raise NotImplementedError

    def additions(self, subject: Any) -> list[Addition]:
        """What the mend is called in a smoothed model."""
        return [Addition(self.name, subject)]

    def needs(self, subject: Any) -> Suspect | None:
        """The cause whose mend this one builds on."""
        return None

    def overlaps(self, subject: Any, other: Any) -> bool:
        """Whether two subjects' mends cannot be in one model."""
        return False

    def outline(self, setting: Any) -> Hashable:
        """What two settings have in common if going from one to the other is no progress."""
        return setting

    # The account.

    def size(self, sizer: Sizer, subject: Any) -> Size:
        """How large the cause is in the repaired model, and the sentences that say so."""
        raise NotImplementedError

    def grouped_by(self, subject: Any) -> tuple[Hashable, ...]:
        """The terms by whose values rows are grouped, to show the cause's effect on survival."""
        return self.terms(subject)

    def advice(self, subjects: list[Any]) -> str:
        raise NotImplementedError


class FormKind(Kind):
    """A cause whose mend is some more columns, constant in time."""

    share = FORM_SHARE

    def score_tests(self, step: "Step") -> dict[Any, Added]:
        raise NotImplementedError

    def n_candidates(self, step: "Step") -> int:
        """For Bonferroni's adjustment."""
        raise NotImplementedError

    def tested(self, step: "Step") -> dict[Any, Added]:
        if self.name not in step.memo:
            step.memo[self.name] = self.score_tests(step)
        return step.memo[self.name]

    def strengths(self, step: "Step") -> dict[Any, float]:
        return {subject: added.log_p for subject, added in self.tested(step).items()}

    def rough_p_value(self, step: "Step", subject: Any) -> float:
        return self.n_candidates(step) * float(np.exp(self.tested(step)[subject].log_p))

    def evidence(self, step: "Step", subject: Any, richer: "Step | None") -> Evidence:
        if (added := self.tested(step).get(subject)) is None:
            return Evidence(1.0, 1.0)
        count, p_value = self.n_candidates(step), float(np.exp(added.log_p))
        if count * p_value <= self.search.alpha * self.share:
            # A few outlying rows can give a huge score but little likelihood, so both must be significant.
            richer = richer or self.search.gain(step, Suspect(self.name, subject))
            chi_square = step.gain_to(richer) * step.tests.shrinkage / added.design_effect
            p_value = max(p_value, float(special.chdtrc(added.df, chi_square)))
        return Evidence(min(count * p_value, 1.0), p_value)
