"""The opening sentences of a `check` report."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

from .._core.words import factor, joined
from .._thresholds.check import BORDERLINE_ERRORS, NEAR_MISS
from ..cox._causes.term_tests import GlobalTest
from ._sentences import MOST_NAMED, MOST_TERMS, p_words, shortlist


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """What the opening says. The defaults are for a report stored by an earlier release, which lacks the rest."""

    p_values: Mapping[Hashable, float]  # for change over time, adjusted, from the smallest up
    alpha: float
    margin: float | None
    n_resamples: int
    changing: list[Hashable]  # the terms whose change is not negligible
    forms: list[tuple[str, tuple[Hashable, ...]]]  # the kind and terms of each other cause that is not
    shared: list[Hashable] = field(default_factory=list)  # those of `changing` that were only tested together
    global_test: GlobalTest | None = None
    data_in_doubt: bool = False  # whether a suspicion, if it is right, leaves nothing to conclude
    counts: tuple[str, ...] = ()
    limits: Mapping[Hashable, float | None] = field(default_factory=dict)  # `max_change`; None if it is withheld

    @property
    def _p_value(self) -> float:
        return min(self.p_values.values())

    @property
    def _within_margin(self) -> bool:
        limits, margin = self.limits.values(), self.margin or 1.0
        return bool(limits) and all(limit is not None and limit <= margin for limit in limits)

    @property
    def only_global_rejects(self) -> bool:
        """Whether the global test finds a change that may matter, while no single term does."""
        rejects = self.global_test is not None and self.global_test.p_value <= self.alpha
        return rejects and self._p_value > self.alpha and not self._within_margin

    def text(self) -> str:
        sentences = [f"{', '.join(self.counts)}."] if self.counts else []
        forms = self._forms()
        if self.changing:
            own = [term for term in self.changing if term not in self.shared]
            terms = shortlist(own, MOST_TERMS, "more terms") if own else ""
            if self.shared:
                shared = shortlist(self.shared, MOST_NAMED if own else MOST_TERMS, "more terms")
                terms += f"{', nor for ' * bool(own)}{shared}{' taken together' * (len(set(self.shared)) > 1)}"
            sentences.append(f"Hazards are not proportional for {terms} ({self._evidence()}).")
            sentences += [f"Also, {forms}."] if forms else []
        elif forms:
            first, *rest = self._without_a_changing_term()
            sentences += [f"The model misfits: {forms}.", f"With that allowed for, {first}", *rest]
        else:
            first, *rest = self._without_a_changing_term()
            sentences += [first[0].upper() + first[1:], *rest]
        error = (self.alpha * (1 - self.alpha) / self.n_resamples) ** 0.5
        if abs(self._p_value - self.alpha) < BORDERLINE_ERRORS * error:
            sentences.append(f"Another seed could put the adjusted p-value on the other side of {self.alpha:g}.")
        if self.data_in_doubt:
            sentences.append("But a covariate may have been made from the outcome.")
        return " ".join(sentences)

    def _evidence(self) -> str:
        words = f"{'smallest ' * (len(self.p_values) > 1)}adjusted {p_words(self._p_value, self.n_resamples)}"
        if self.global_test is None:
            return words
        return f"{words}; global Schoenfeld test, {p_words(self.global_test.p_value)}"

    def _forms(self) -> str:
        by_kind = {kind: [terms for other, terms in self.forms if other == kind] for kind, _ in self.forms}
        clauses = []
        for kind, causes in by_kind.items():
            names = shortlist((term for terms in causes for term in terms), MOST_TERMS, "more terms")
            if kind == "rows":
                clauses.append(f"outlying values of {names} distort the fit")
            elif kind == "curve":
                clauses.append(f"{names} {'is' if len(causes) == 1 else 'are'} not linear")
            else:
                pairs = (f"{first} interacts with {joined(others)}" for first, *others in causes)
                clauses.append(shortlist(pairs, MOST_NAMED - 1, "more pairs interact"))
        return "; ".join(clauses)

    def _without_a_changing_term(self) -> list[str]:
        """The first sentence starts in lower case."""
        test, evidence = self.global_test, self._evidence()
        global_p_value = 1.0 if test is None else test.p_value
        leading = "" if test is None else shortlist(test.leading, MOST_NAMED, "more terms")
        if self.only_global_rejects:
            assert test is not None
            caution = ["Few events carry that test, so its p-value may be too small."] * test.is_rough
            return [
                f"the global test rejects proportional hazards, though no single term does ({evidence}).",
                f"The evidence comes mostly from {leading}.",
                *caution,
            ]
        if min(self._p_value, global_p_value) <= self.alpha:
            return [
                f"hazards are close to proportional ({evidence}): each change found is within a factor of "
                f"{self.margin:g}. Read the hazard ratios as averages."
            ]
        if min(self._p_value, global_p_value) <= NEAR_MISS * self.alpha and not self._within_margin:
            term = next(iter(self.p_values)) if self._p_value <= NEAR_MISS * self.alpha else leading
            return [f"there is weak evidence against proportional hazards, mostly for {term} ({evidence})."]
        return [f"there is no evidence against proportional hazards ({evidence}).", self._what_is_ruled_out()]

    def _what_is_ruled_out(self) -> str:
        if not self.limits:
            return "A modest change over time can go unseen."
        if unknown := [term for term, limit in self.limits.items() if limit is None]:
            return f"But the data say little about {shortlist(unknown, MOST_NAMED, 'more terms')}."
        term, limit = max(((term, limit or 1.0) for term, limit in self.limits.items()), key=lambda item: item[1])
        if self._within_margin:
            return f"The data rule out a change beyond a factor of {factor(limit)} in any hazard ratio."
        return f"But the hazard ratio of {term} could change unseen by a factor of up to {factor(limit)}."

    def advice(self) -> list[str]:
        """What to report if only the global test rejects."""
        if not self.only_global_rejects:
            return []
        assert self.global_test is not None
        return [
            "Report the global test, and the hazard ratios as averages over follow-up. Show those of "
            f"{shortlist(self.global_test.leading, MOST_NAMED, 'more terms')} over time too: see report.plot()."
        ]
