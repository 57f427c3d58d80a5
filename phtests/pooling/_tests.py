"""One p-value from a test on each imputed data set, by the rule D2 of Li, Meng, Raghunathan and Rubin (1991)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from .._bases.result import GroupResult, Result
from .._core.display import format_p
from .._core.errors import listing
from .._counts.table import Table
from .._thresholds.answers import ENOUGH_IMPUTATIONS, USUAL_LEVEL
from ..cox._base import CoxResult
from ..cox._model.imputations import JointTest, pooled_notes
from ._consistency import require_same, require_same_outcomes, require_same_parameters, require_same_roles

if TYPE_CHECKING:
    from matplotlib.axes import Axes

IMPUTATION_BIAS_NOTE = (
    "Imputing under proportional hazards weakens a real violation in a term with missing values, so a large p-value "
    "says less here than with complete data."
)


def d2(chi_squares: np.ndarray, df: int) -> JointTest:
    """For m chi-squares d on k df, with r = (1 + 1/m) var √d:

    F = (mean d / k − r (m + 1) / (m − 1)) / (1 + r),    on k and k^(−3/m) (m − 1) (1 + 1/r)² df.
    """
    m = len(chi_squares)
    r = (1 + 1 / m) * float(np.sqrt(chi_squares).var(ddof=1))
    statistic = max((float(chi_squares.mean()) / df - r * (m + 1) / (m - 1)) / (1 + r), 0.0)
    if r < 1e-8:
        return JointTest(statistic, df, np.inf, float(special.chdtrc(df, df * statistic)))
    denominator = df ** (-3 / m) * (m - 1) * (1 + 1 / r) ** 2
    return JointTest(statistic, df, denominator, float(special.fdtrc(df, denominator, statistic)))


def pool_p_values(p_values: Any, statistics: Any = None, dfs: Any = None) -> JointTest:
    """D2 of the statistics if they are chi-squares, and otherwise of the chi-squares on 1 df with these p-values."""
    p_values = np.asarray(p_values, float)
    if dfs is not None and len(set(dfs)) == 1 and dfs[0]:
        statistics = np.asarray(statistics, float)
        if np.allclose(special.chdtrc(dfs[0], statistics), p_values, rtol=1e-6, atol=1e-300):
            return d2(statistics, int(dfs[0]))
    return d2(special.chdtri(1, np.maximum(p_values, 1e-300)), 1)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class PooledResult(Result):
    """A test pooled over imputed data sets. `statistic` is an F on `df` and `df_denominator` degrees of freedom.

    Attributes
    ----------
    df_denominator : float
        Infinite if the data sets agree exactly.
    p_values : tuple of float
        Each data set's p-value. Their spread shows how much the missing values matter.
    """

    df_denominator: float
    p_values: tuple[float, ...]
    _summary: pd.DataFrame

    @property
    def statistic_(self) -> float:
        """`statistic`, under the name that a fitted test has."""
        return self.statistic

    @property
    def p_value_(self) -> float:
        """`p_value`, under the name that a fitted test has."""
        return self.p_value

    @property
    def result_(self) -> PooledResult:
        """Itself, so that code for a fitted test works on a pooled one."""
        return self

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each term of a Cox test, or one for another test, with the range of the data sets' p-values."""
        return self._summary.copy()

    @property
    def plot_data(self) -> pd.DataFrame:
        """The ``p_value`` of each ``imputation``."""
        return pd.DataFrame({"imputation": range(len(self.p_values)), "p_value": self.p_values})

    def plot(self, ax: Axes | Sequence[Axes] | np.ndarray | None = None) -> Axes:
        """Plot each data set's p-value, and the pooled one.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure.

        Returns
        -------
        matplotlib Axes
        """
        from ..plotting.pooled import plot_p_values

        return plot_p_values(self.p_values, self.p_value, self.method, ax)

    def _tables(self) -> list[pd.DataFrame]:
        return [self._summary if self._summary.index.name == "term" else self._summary.reset_index(drop=True)]

    def _facts(self) -> dict[str, str]:
        spread = f"{format_p(min(self.p_values))} to {format_p(max(self.p_values))}"
        return super()._facts() | {"In single data sets": spread}


def pooled_row(p_values: list[float], statistics: Any = None, dfs: Any = None) -> dict[str, float]:
    return pool_p_values(p_values, statistics, dfs)._asdict() | {"p_lowest": min(p_values), "p_highest": max(p_values)}


def lost_significance_notes(table: pd.DataFrame, level: float, n_imputations: int, joint: Any = None) -> list[str]:
    """A note on the terms, and on the `joint` test, that are significant in every data set but not once pooled."""

    def is_lost(row: Any) -> bool:
        return bool(row["p_highest"] <= level < row["p_value"])

    terms = [term for term, row in table.iterrows() if is_lost(row)]
    parts = ["the test as a whole"] if joint is not None and is_lost(joint) else []
    if terms:
        parts.append(listing(terms))
    if not parts:
        return []
    note = (
        f"For {' and for '.join(parts)}, every data set has p ≤ {level:g}, but the pooled p-value is larger, since the "
        "strength of the evidence differs between them. That is no sign that the null holds."
    )
    if n_imputations < ENOUGH_IMPUTATIONS:
        note += f" D2 has little power with {n_imputations} data sets: impute {ENOUGH_IMPUTATIONS} or more."
    return [note]


def event_times(table: Table) -> np.ndarray:
    return np.unique(table.time[table.events.any(axis=0)])


def _outcomes(result: Result) -> Any:
    if isinstance(result, CoxResult):
        return result._outcomes
    return event_times(result._table) if isinstance(result, GroupResult) else None


def pool_tests(fits: list[Any]) -> PooledResult:
    """`fits` are fitted tests, or their results."""
    if not isinstance(fits[0], Result):
        require_same_parameters(fits)
    results: list[Any] = [fit if isinstance(fit, Result) else fit.result_ for fit in fits]
    fix = "Run the same test on every imputed data set."
    require_same("their method", [result.method for result in results], fix)
    require_same("their null", [result.null_hypothesis for result in results], fix)
    require_same_outcomes([_outcomes(result) for result in results])
    return pool_results(results)


def pool_results(results: list[Any]) -> PooledResult:
    """The results are known to be of one test."""
    first, fix = results[0], "Run the same test on every imputed data set."
    p_values = [float(result.p_value) for result in results]
    joint = pooled_row(p_values, [result.statistic for result in results], [result.df for result in results])
    method, notes = f"{first.method}, pooled over {len(results)} imputed data sets", []
    summary = pd.DataFrame([joint], pd.Index([method], name="test"))
    if isinstance(first, CoxResult):
        require_same("their variance", [(result.variance, result.ties) for result in results], fix)
        if all(result._roles is not None for result in results):
            same_model = "Test the same model in every imputed data set."
            require_same_roles([result._roles for result in results], same_model)
            require_same("their additions", [list(result._additions) for result in results], same_model)
        tables = [result.summary for result in results]
        require_same("their terms", [list(table.index) for table in tables], fix)
        columns = ("p_value", "statistic", "df")
        rows = [
            pooled_row(*([table[name].iloc[k] for table in tables] for name in columns)) for k in range(len(tables[0]))
        ]
        summary = pd.DataFrame(rows, tables[0].index)
        notes = [IMPUTATION_BIAS_NOTE] if "constant over time" in first.null_hypothesis else []
    by_term = summary if isinstance(first, CoxResult) else summary.iloc[:0]
    notes += lost_significance_notes(by_term, USUAL_LEVEL, len(results), joint)
    if first.n_resamples is not None:
        notes.append(f"Each data set's p-value is resampled, and is at least {1 / (1 + first.n_resamples):.3g}.")
    return PooledResult(
        method=method,
        statistic=joint["statistic"],
        p_value=joint["p_value"],
        df=int(joint["df"]),
        df_denominator=joint["df_denominator"],
        null_hypothesis=first.null_hypothesis,
        alternative_hypothesis=first.alternative_hypothesis,
        null="pooled by D2",
        notes=(*notes, *pooled_notes([result.notes for result in results])),
        p_values=tuple(p_values),
        _summary=summary,
    )
