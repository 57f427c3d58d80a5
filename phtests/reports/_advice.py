"""What to do about the findings of `check`. It names only the methods and arguments that work for this call."""

from collections.abc import Hashable

from .._core.words import joined
from ..cox._causes.description import AddedTerm, Description
from ._lifelines_code import LifelinesCode
from ._sentences import MOST_TERMS, shortlist


class Advice:
    def __init__(self, description: Description, margin: float, code: LifelinesCode) -> None:
        self.description, self.margin, self.code, self.spec = description, margin, code, description.model.spec

    def for_report(self, rests_on: list[Hashable]) -> list[str]:
        """One piece for each kind of cause that matters, after any row that should be checked first."""
        by_kind: dict[tuple[str, bool, bool], list[AddedTerm]] = {}
        for added in self.description.added_terms:
            if not added.negligible or added.outlying_rows:
                key = added.candidate.kind, bool(added.size.quoted), added.size.irregular
                by_kind.setdefault(key, []).append(added)
        advice = [self._for_kind(alike) for alike in by_kind.values()]
        if rests_on:
            rows = joined(dict.fromkeys(map(repr, rests_on)))
            advice.insert(0, f"First check row {rows}: see report.plot(kind='influence').")
        if advice and self.description.has_population:
            validate = "" if self.spec.subdistribution else "; report.validate() tests it on held-out rows"
            advice.append(f"To predict, use report.repair(){validate}.")
        return advice

    def for_cause(self, added: AddedTerm, negligible: bool) -> str:
        if negligible and added.outlying_rows is None:
            return f"This is within the margin of {self.margin:g}. Keep the model, and read its ratios as averages."
        return self._for_kind([added])

    def for_unfitted(self, term: Hashable) -> str:
        stratify = f", or stratify on {term}" * self.code.can_stratify(term)
        return f"Choose a function of time for {term} yourself, with FlexibleCox(time_varying=){stratify}."

    def _for_kind(self, alike: list[AddedTerm]) -> str:
        """The added terms are of one kind, and either all have hazard ratios to quote or none has."""
        (kind, _), size = alike[0].candidate, alike[0].size
        subjects = [added.candidate.subject for added in alike]
        terms = shortlist((term for added in alike for term in added.whole_terms), MOST_TERMS, "more terms")
        if kind == "rows":
            return (
                f"Check those values of {joined(subjects)} at their source: they may be a code for 'unknown', or in "
                "another unit. The repair keeps those rows, with a coefficient of their own."
            )
        if size.irregular:
            return f"Report no single hazard ratio for {terms}. {self._compare_curves()}{self._stratify(subjects)}"
        if not size.quoted:
            return f"Report no hazard ratio for {terms}: your model's is in doubt, and these data give no better one."
        if kind == "curve":
            return f"Give {terms} a spline or a transform; report.plot(kind='form') shows the shape."
        if kind == "interaction":
            pairs = joined(f"{a} with {b}" for a, b in subjects)
            return (
                f"Add the {'interaction' if len(alike) == 1 else 'interactions'} of {pairs}, and report each effect "
                "at stated values of the other: report.repair().hazard_ratio takes given=."
            )
        if kind == "together":
            return (
                f"{self._compare_curves()} Effects change together with an omitted risk factor, stale covariates or "
                "accelerated failure times; the data cannot say which, and stratifying on one term will not help."
            )
        return f"Report {terms} by period, with report.repair().hazard_ratio.{self._stratify(subjects)}"

    def _compare_curves(self) -> str:
        if not self.description.has_population:
            return "Give hazard ratios over time, with report.repair().hazard_ratio."
        if self.spec.cause is None:
            return "Compare survival or restricted means, with report.repair().contrast."
        owner = "report.repair()" if self.spec.subdistribution else "CompetingRisks"
        return f"Compare incidence or time lost, with {owner}.contrast."

    def _stratify(self, subjects: list[Hashable]) -> str:
        terms = [subject for subject in subjects if self.code.can_stratify(subject)]
        return f" If you only adjust for {joined(terms, 'or')}, stratify on it instead." if terms else ""
