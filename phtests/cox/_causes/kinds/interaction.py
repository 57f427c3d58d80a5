"""Two terms whose effects depend on each other, or a term whose effect differs by stratum."""

from collections.abc import Hashable
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from ...._counts.quantiles import quantiles
from ...._thresholds.check import MODIFIER_QUANTILES, PAIRS_TESTED
from ...._thresholds.design import WIDEST_PRODUCT
from ..._design.extension import Extension, Pair, factor_columns
from ..._scores.new_columns import NewColumnScore
from ..kind import ColumnKind
from ..scope import Scope, Step
from ..sizes import spread_limit, usual_width


class Interaction(ColumnKind):
    """A subject is a pair of terms, or a term and a column of strata. The added term is their product."""

    name = "interaction"

    def __init__(self, scope: Scope) -> None:
        super().__init__(scope)
        named, encoder = scope.base.design.named, scope.base.design.encoder
        widths = {term: len(named[term]) for term in scope.main_effects}
        self.widths = widths | {name: len(levels) - 1 for name, levels in encoder.strata.items()}
        present = {frozenset(variables) for variables in scope.given.links(scope.base.design)}
        missing = [
            (a, b)
            for a, b in combinations(self.widths, 2)
            if a in named and frozenset(encoder.reads[a] + encoder.reads[b]) not in present
        ]
        self.pairs = [(a, b) for a, b in missing if self.widths[a] * self.widths[b] <= WIDEST_PRODUCT]
        self.n_too_wide = len(missing) - len(self.pairs)

    def terms(self, subject: Pair) -> tuple[Hashable, ...]:
        return subject

    def compute_score_tests(self, step: Step) -> dict[Pair, NewColumnScore]:
        """Exact tests of the pairs that rank highest in an approximate screen of all of them."""
        if not (pairs := [pair for pair in self.pairs if pair not in step.extension.products]):
            return {}
        terms, design, order = list(self.widths), step.fit.sets.data.design, step.fit.sets.order
        x = np.array([column[order] for term in terms for column in factor_columns(design, term)])
        x -= x.mean(axis=1, keepdims=True)
        widths = np.array(list(self.widths.values()))
        starts = np.cumsum(widths) - widths
        by_column = step.column_tests.product_scores(x)  # (column, column)
        chi_squares = np.add.reduceat(np.add.reduceat(by_column, starts, axis=0), starts, axis=1)
        df = np.outer(widths, widths)
        z = ((chi_squares - df) / np.sqrt(df)).round(6)  # (term, term)

        position, columns = {term: k for k, term in enumerate(terms)}, np.split(x, starts[1:])
        pairs.sort(key=lambda pair: -z[position[pair[0]], position[pair[1]]])
        return step.column_tests.tests(
            ((a, b), [one * other for one in columns[position[a]] for other in columns[position[b]]])
            for a, b in pairs[:PAIRS_TESTED]
        )

    def n_candidates(self, step: Step) -> int:
        return len(self.pairs)

    def size_limit(self, step: Step, subject: Pair) -> float:
        """The spread of either term's usual comparison, across the middle 90% of the other."""
        test = self.score_tests(step)[subject]
        first, second = (_column_ranges(step, term) for term in subject)
        units = np.maximum(np.outer(first[0], second[1]), np.outer(first[1], second[0])).ravel()
        rows = np.diag(units) * (1 if len(units) == 1 else 2)  # two levels can differ in opposite directions
        return spread_limit(rows, test.coefficients, test.covariance, test.df)

    def next_setting(self, step: Step, subject: Pair) -> tuple[Any, ...]:
        return tuple(step.extension.with_product(self.scope.base.design, subject).products[subject])

    def extend(self, extension: Extension, settings: dict[Pair, Any]) -> Extension:
        return replace(
            extension, products=extension.products | {pair: list(columns) for pair, columns in settings.items()}
        )


def _column_ranges(step: Step, term: Hashable) -> np.ndarray:
    """For each of the term's columns: the distance between its usual values, and the width of its middle 90%."""
    if (key := ("widths", term)) not in step.cache:
        weight, widths = step.fit.sets.base.quantile_weights, []
        for column in factor_columns(step.fit.sets.data.design, term):
            usual = usual_width(column, weight)
            widths.append((usual, max(usual, np.ptp(quantiles(column, MODIFIER_QUANTILES, weight)))))
        step.cache[key] = np.transpose(widths)
    return step.cache[key]
