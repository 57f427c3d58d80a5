"""Two terms whose effects depend on each other, or a term whose effect differs by stratum."""

from collections.abc import Hashable
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ...._core.words import joined
from ...._counts.shares import quantiles
from ...._thresholds.check import PAIRS_TESTED
from ...._thresholds.design import WIDEST_PRODUCT
from ..._design.extension import Extension, Pair, factor_columns
from ..._design.variables import show
from ..._model.readout import comparison
from ..._scores.new_columns import Added
from ..kind import FormKind
from ..search import Search, Step
from ..sizes import Size, Sizer, extremes, on_average, one_step_limit, quoted, said, usual_width

_SHARES = [0.05, 0.5, 0.95]  # the quantiles of the other variable in its table


class Interaction(FormKind):
    name, position, mend_words = "interaction", 2, "this interaction"

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        named, encoder = search.base.design.named, search.base.design.encoder
        widths = {term: len(named[term]) for term in search.main_effects}
        self.widths = widths | {name: len(levels) - 1 for name, levels in encoder.strata.items()}
        present = {frozenset(variables) for variables in search.given.links(search.base.design)}
        missing = [
            (a, b)
            for a, b in combinations(self.widths, 2)
            if a in named and frozenset(encoder.reads[a] + encoder.reads[b]) not in present
        ]
        self.pairs = [(a, b) for a, b in missing if self.widths[a] * self.widths[b] <= WIDEST_PRODUCT]
        self.too_wide = len(missing) - len(self.pairs)

    def terms(self, subject: Pair) -> tuple[Hashable, ...]:
        return subject

    @staticmethod
    def in_words(subject: Pair) -> str:
        return f"an interaction of {joined(subject)}"

    def score_tests(self, step: Step) -> dict[Pair, Added]:
        """Exact tests of the pairs that a rough screen of all of them finds most promising."""
        if not (pairs := [pair for pair in self.pairs if pair not in step.extension.products]):
            return {}
        terms, design, order = list(self.widths), step.fit.sets.data.design, step.fit.sets.order
        x = np.array([column[order] for term in terms for column in factor_columns(design, term)])
        x -= x.mean(axis=1, keepdims=True)
        widths = np.array(list(self.widths.values()))
        starts = np.cumsum(widths) - widths
        rough = np.add.reduceat(np.add.reduceat(step.additions.product_scores(x), starts, axis=0), starts, axis=1)
        df = np.outer(widths, widths)
        promise = ((rough - df) / np.sqrt(df)).round(6)  # (term, term)

        place, columns = {term: k for k, term in enumerate(terms)}, np.split(x, starts[1:])
        pairs.sort(key=lambda pair: -promise[place[pair[0]], place[pair[1]]])
        return step.additions.tests(
            ((a, b), [one * other for one in columns[place[a]] for other in columns[place[b]]])
            for a, b in pairs[:PAIRS_TESTED]
        )

    def n_candidates(self, step: Step) -> int:
        return len(self.pairs)

    def prior_odds(self) -> float:
        """All the pairs together are as likely as all the terms' curves."""
        return max(len(self.pairs) / len(self.widths), 1.0)

    def bound(self, step: Step, subject: Pair) -> float:
        """A usual comparison of either term, across the middle 90% of the other."""
        added, (first, second) = self.tested(step)[subject], (_widths(step, term) for term in subject)
        units = np.maximum(np.outer(first[0], second[1]), np.outer(first[1], second[0])).ravel()
        return one_step_limit(added, np.diag(units) * (1 if len(units) == 1 else 2))  # two levels can differ oppositely

    def mend(self, step: Step, subject: Pair) -> tuple[Any, ...]:
        return tuple(step.extension.with_product(self.search.base.design, subject).products[subject])

    def extend(self, extension: Extension, settings: dict[Pair, Any]) -> Extension:
        return replace(extension, products=extension.products | {pair: list(own) for pair, own in settings.items()})

    def size(self, sizer: Sizer, subject: Pair) -> Size:
        """One variable's ratios at each value of the other. A flag's or a category's are the easier to read."""
        model = sizer.model
        encoder = model.shell.encoder
        names = [term if term in encoder.strata else model.variable(term) for term in subject]
        name, other = sorted(names, key=lambda name: (name in encoder.strata, not model.variables[name].discrete))
        values, settings = model.variables[name].values, [{other: value} for value in sizer.across(other, _SHARES)]
        rows = np.stack([model.differences(name, values, given, "at") for given in settings], axis=1)
        contrasts = sizer.averaged(model, rows)
        labels = [comparison(model, name, [values[0], value], given) for value in values[1:] for given in settings]
        pairs = [[values[0], value] for value in values[1:]]
        seen = np.array([[model.overlap(name, pair, given).events > 0 for given in settings] for pair in pairs])
        table = pd.DataFrame({"comparison": labels, **model.ratios(np.concatenate(contrasts))})
        spread, leader = sizer.spread(contrasts, seen=seen)

        own = table.iloc[leader * len(settings) :][: len(settings)].reset_index(drop=True)[seen[leader]]
        quotes = [f"{quoted(row)} at {other} {show(settings[k][other])}" for k, row in extremes(own).iterrows()]
        ratio = sizer.ratio_as_given(sizer.given.differences(name, pairs[leader], {}, "at")[0])
        start = said(comparison(sizer.given, name, pairs[leader], {}), ratio, f" at any {other}")
        title = f"The effect of {name} {'differs by stratum of' if other in encoder.strata else 'depends on'} {other}."
        sentences = [f"{start}; {on_average(model, subject)}the data say {', but '.join(quotes)}."] if quotes else []
        return Size(table[seen.ravel()].reset_index(drop=True), spread, title, sentences)

    def advice(self, subjects: list[Pair]) -> str:
        products = joined(f"{a}:{b}" for a, b in subjects)
        words = f"Add {products}, and report each effect at stated values of the other, with given=."
        if any(term in self.search.base.design.encoder.strata for pair in subjects for term in pair):
            return f"{words} Stratifying gives each stratum its own baseline, but not its own effects."
        return words


def _widths(step: Step, term: Hashable) -> np.ndarray:
    """For each of the term's columns: the gap between its usual values, and that of its middle 90%."""
    if (key := ("widths", term)) not in step.memo:
        weight, found = step.fit.sets.base.value_weights, []
        for column in factor_columns(step.fit.sets.data.design, term):
            usual = usual_width(column, weight)
            found.append((usual, max(usual, np.ptp(quantiles(column, _SHARES, weight)))))
        step.memo[key] = np.transpose(found)
    return step.memo[key]
