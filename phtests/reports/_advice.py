"""What to do about the findings of `check`. It names only the methods and arguments that work for this call."""

from collections.abc import Hashable

from .._core.words import joined
from ..cox._causes.description import AddedTerm, Description
from ..cox._causes.simple import is_writable
from ..cox._causes.simple.transforms import suggested_transforms
from ..cox._design.data import CoxData
from ._lifelines_code import LifelinesCode
from ._sentences import MOST_TERMS, shortlist

_OWN_RATIOS = "report.findings has each term's ratios"


class Advice:
    def __init__(
        self, description: Description, rows: CoxData, margin: float, code: LifelinesCode, exposure: Hashable = None
    ) -> None:
        self.exposure = exposure
        self.description, self.margin, self.code, self.spec = description, margin, code, description.model.spec
        self.has_score = self.spec.extension.score is not None  # so the repair has no variable's own hazard ratios
        self.is_writable = is_writable(rows)
        has_curves = any(added.candidate.kind == "curve" for added in description.added_terms)
        self.transforms = suggested_transforms(rows, description.model) if has_curves else {}

    def for_report(self, rests_on: list[Hashable]) -> list[str]:
        """One piece for each kind of cause that matters, after any row that should be checked first."""
        by_remedy: dict[str, list[AddedTerm]] = {}
        for added in self.description.added_terms:
            if not added.negligible or added.outlying_rows:
                by_remedy.setdefault(self._remedy(added), []).append(added)
        advice = [self._for_remedy(alike) for alike in by_remedy.values()]
        if rests_on:
            rows = joined(dict.fromkeys(map(repr, rests_on)))
            advice.insert(0, f"First check row {rows}: see report.plot(kind='influence').")
        is_simple = self.is_writable and not any(one.size.irregular for alike in by_remedy.values() for one in alike)
        uses = ["For a model to write down, use report.repair(simple=True)."] if is_simple else []
        if self.description.has_population:
            validate = "" if self.spec.subdistribution else "; report.validate() tests it on held-out rows"
            uses.append(f"To predict, use report.repair(){validate}.")
        if uses and by_remedy.keys() - {"not estimable"}:
            advice.append(" ".join(uses))
        return advice

    def for_cause(self, added: AddedTerm, negligible: bool) -> str:
        if negligible and added.outlying_rows is None:
            return f"This is within the margin of {self.margin:g}. Keep the model, and read its ratios as averages."
        return self._for_remedy([added])

    def for_unfitted(self, term: Hashable) -> str:
        stratify = f", or stratify on {term}" * self.code.can_stratify(term)
        return f"Choose a function of time for {term} yourself, with FlexibleCox(time_varying=){stratify}."

    def _remedy(self, added: AddedTerm) -> str:
        """The kind of the cause, unless its hazard ratios cannot be reported as that kind's usually are."""
        kind, size = added.candidate.kind, added.size
        if size.irregular:
            kind = "irregular"
        if self.exposure is not None and kind != "rows":
            if self.exposure not in added.whole_terms:
                return "confounder"
            if kind in ("time", "together", "irregular"):
                return "exposure"
        if size.irregular:
            return kind
        # Where two variables do not overlap, each can still have an effect among the rows that exist.
        lacks_overlap = kind == "interaction" and not all(record.supported for record in size.records)
        is_invalid = any(suspicion.invalidates for suspicion in self.description.suspicions)
        return kind if size.quoted or kind == "rows" or (lacks_overlap and not is_invalid) else "not estimable"

    def _for_remedy(self, alike: list[AddedTerm]) -> str:
        kind, size = self._remedy(alike[0]), alike[0].size
        subjects = [added.candidate.subject for added in alike]
        terms = shortlist((term for added in alike for term in added.whole_terms), MOST_TERMS, "more terms")
        if kind == "rows":
            return (
                f"Check those values of {joined(subjects)} at their source: they may be a code for 'unknown', or in "
                "another unit. The repair keeps those rows, with a coefficient of their own."
            )
        if kind == "confounder":
            changing = [added.candidate.subject for added in alike if added.candidate.kind == "time"]
            stratify = [subject for subject in changing if self.code.can_stratify(subject)]
            return (
                f"You only adjust for {terms}, and the exposure's repaired figures allow for the misfit. Say so, and "
                "do not interpret your model's hazard ratios for confounders."
                + (f" Stratifying on {joined(stratify)} would also allow for the change over time." if stratify else "")
            )
        if kind == "exposure":
            return f"Report the effect of {self.exposure} from report.exposure.summary."
        if kind == "irregular":
            return f"Report no single hazard ratio for {terms}. {self._compare_curves()}{self._stratify(subjects)}"
        if kind == "not estimable":
            return f"Report no hazard ratio for {terms}: your model's is in doubt, and these data give no better one."
        if kind == "curve":
            simple = [self.transforms[subject] for subject in subjects if subject in self.transforms]
            instead = f", or try {joined(simple)}" if simple else ""
            return f"Give {terms} a spline{instead}; see report.plot(kind='form')."
        if kind == "interaction":
            pairs = joined(f"{a} with {b}" for a, b in subjects)
            where = "see report.records" if self.has_score else "report.repair().hazard_ratio takes given="
            return (
                f"Add the {'interaction' if len(alike) == 1 else 'interactions'} of {pairs}, and report each effect "
                f"at stated values of the other: {where}."
            )
        if kind == "together":
            return (
                f"{self._compare_curves()} Effects change together with an omitted risk factor, stale covariates or "
                "accelerated failure times; the data cannot say which, and stratifying on one term will not help."
            )
        ends = {end for record in size.quoted[0].records for end in (record.start, record.end)}
        cuts = ", ".join(f"{cut:.12g}" for cut in size.cuts if cut in ends)
        table = f"report.repair().hazard_ratios(periods=[{cuts}]{self._quoted_values(alike)})"
        return f"Report {terms} by period: {_OWN_RATIOS if self.has_score else table}.{self._stratify(subjects)}"

    def _quoted_values(self, alike: list[AddedTerm]) -> str:
        """The argument ``at`` that makes the table compare the numbers that the sentences do."""
        at, variables = [], self.description.model.training.variables
        for record in (added.size.quoted[0].records[0] for added in alike):
            if record.variable in variables and variables[record.variable].span is not None:
                if variables[record.variable].discrete and len(variables[record.variable].values) == 2:
                    continue
                at.append(f"{record.variable!r}: [{float(record.reference):.4g}, {float(record.value):.4g}]")
        return f", at={{{', '.join(dict.fromkeys(at))}}}" if at else ""

    def _compare_curves(self) -> str:
        if not self.description.has_population and self.has_score:
            return f"Give hazard ratios by period: {_OWN_RATIOS}."
        if not self.description.has_population:
            return "Give hazard ratios over time, with report.repair().hazard_ratio."
        if self.spec.cause is None:
            return "Compare survival or restricted means, with report.repair().contrast."
        owner = "report.repair()" if self.spec.subdistribution else "CompetingRisks"
        return f"Compare incidence or time lost, with {owner}.contrast."

    def _stratify(self, subjects: list[Hashable]) -> str:
        terms = [subject for subject in subjects if self.code.can_stratify(subject)]
        return f" If you only adjust for {joined(terms, 'or')}, stratify on it instead." if terms else ""
