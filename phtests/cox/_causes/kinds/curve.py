"""A term that is not a straight line."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from ...._core.words import joined
from ...._thresholds.check import SEARCHED_KNOTS
from ..._design.extension import Extension
from ..._design.splines import SHOWN, Curve
from ..._model.readout import comparison
from ..._scores.curve_trials import possible_curve
from ..._scores.new_columns import Added
from ..kind import FormKind
from ..search import Search, Step
from ..sizes import Size, Sizer, on_average, one_step_limit, quoted, said

_SHARES = [0.05, 0.25, 0.5, 0.75, 0.95]  # the quantiles in its table


class Bending(FormKind):
    name, position, mend_words = "curve", 1, "this curve"

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self._curves: dict[tuple[Hashable, int], Curve | None] = {}

    @staticmethod
    def in_words(subject: Hashable) -> str:
        return f"a curve in {subject}"

    def next_curves(self, step: Step) -> dict[Hashable, Curve]:
        """For each term that can have one, a curve with more knots than the step gives it."""
        found = {term: self._richer(term, step.extension.curves.get(term)) for term in self.search.main_effects}
        return {term: curve for term, curve in found.items() if curve is not None}

    def _richer(self, term: Hashable, present: Curve | None) -> Curve | None:
        size = next((size for size in SEARCHED_KNOTS if present is None or size > present.size), None)
        if size is None:
            return None
        if (term, size) not in self._curves:
            self._curves[term, size] = possible_curve(self.search.base, term, size, self.search.design)
        curve = self._curves[term, size]
        return None if curve is None or (present is not None and len(curve.knots) <= len(present.knots)) else curve

    def score_tests(self, step: Step) -> dict[Hashable, Added]:
        design, order = self.search.design, step.fit.sets.order
        return step.additions.tests(
            (term, curve.columns(design.columns[design.named[term][0]][order]))
            for term, curve in self.next_curves(step).items()
        )

    def n_candidates(self, step: Step) -> int:
        return len(self.next_curves(step))

    def bound(self, step: Step, subject: Hashable) -> float:
        """Over the middle 90% of the term, less what the step's own line or curve would take up."""
        curve, added = self.next_curves(step)[subject], self.tested(step)[subject]
        marks, present = curve.marks[: len(SHOWN)][np.abs(SHOWN - 0.5) < 0.46], step.extension.curves.get(subject)
        old = np.column_stack([np.ones(len(marks)), marks - marks.mean(), *(present.columns(marks) if present else ())])
        new = np.transpose(curve.columns(marks))
        new = (new - old @ np.linalg.lstsq(old, new, rcond=None)[0])[::5]
        first, second = np.triu_indices(len(new), 1)
        return one_step_limit(added, new[first] - new[second])

    def mend(self, step: Step, subject: Hashable) -> Curve:
        return self.next_curves(step)[subject]

    def extend(self, extension: Extension, settings: dict[Hashable, Curve]) -> Extension:
        return replace(extension, curves=extension.curves | settings)

    def size(self, sizer: Sizer, subject: Hashable) -> Size:
        """Ratios against the median, beside those of the model as given. The spread is that of their quotient."""
        model, name = sizer.model, sizer.model.variable(subject)
        median, values = model.variables[name].typical, sizer.across(name, _SHARES)
        contrasts, line = sizer.along(name, values)
        labels = [comparison(model, name, [median, value], {}) for value in values]
        table = pd.DataFrame({"comparison": labels, **model.ratios(contrasts), "as_given": np.exp(line)})
        table = table[np.array(values) != median].reset_index(drop=True)
        # The sentence has the two values between which the model is most surely off.
        first, second = np.triu_indices(len(values), 1)
        pairs = pd.DataFrame(model.ratios(contrasts[second] - contrasts[first]))
        as_given = np.exp(line[second] - line[first])
        worst = int(np.nan_to_num(np.maximum(pairs["lower"] / as_given, as_given / pairs["upper"])).argmax())
        label = comparison(model, name, [values[first[worst]], values[second[worst]]], {})
        averaged = on_average(model, [subject])
        title = f"{subject} needs a {'finer ' if subject in self.search.given.curves else ''}curve."
        sentence = f"{said(label, as_given[worst])}; {averaged}the data say {quoted(pairs.iloc[worst])}."
        return Size(table, sizer.spread(contrasts[None], line)[0], title, [sentence])

    def advice(self, subjects: list[Hashable]) -> str:
        return f"Give {joined(subjects)} a curve. report.plot(kind='form') may suggest a simple formula for it."
