"""The covariates of a group test: those that adjust, those that modify the group's effect, and those refused."""

from functools import partial
from typing import Any

import numpy as np

from .._core.errors import InputError, listing, warn
from .._core.matrices import Spectrum
from .._input.columns import Reader
from .._input.sample import CovariateReader, Sample
from .._thresholds.curves import BEYOND_CHANCE, FEW_OVERLAPPING_EVENTS, HIGH_GROUP_R2, LEADING_COVARIATE
from ..cox._design.reading import read_design

_ROUNDING = 1e-8  # a value of 1 − R² that is only rounding
_ZERO_COEFFICIENT = 1e-4  # the same for a coefficient, relative to the largest


def covariate_reader(covariates: Any) -> CovariateReader | None:
    return None if covariates is None else partial(_read, covariates)


def _read(covariates: Any, reader: Reader, rows: Any, group: np.ndarray) -> dict[str, Any]:
    """The fields of `Sample`. A product of the group and a covariate is evaluated for all rows under each group."""
    design = read_design(reader, covariates, rows)
    members = np.unique(group, return_index=True)[1]
    group_variables = {name for name, values in design.variables.items() if (values == values[members[group]]).all()}
    variables_of = {term: set(design.encoder.reads.get(term, ())) for term in design.terms}
    products = [term for term, names in variables_of.items() if names & group_variables and names - group_variables]
    adjusted = set().union(*(names for term, names in variables_of.items() if term not in products))
    for term in products:
        if missing := sorted(variables_of[term] - group_variables - adjusted, key=str):
            raise InputError(
                f"covariates has {listing(missing)} only in {term!r}, a product with the group, which would leave the "
                "tests unadjusted. Add it as a term of its own."
            )

    modifying = [position for term in products for position in design.terms[term]]
    adjusting = [position for position in range(len(design.columns)) if position not in modifying]
    fields: dict[str, Any] = {
        "covariates": np.column_stack([design.columns[position] for position in adjusting]),
        "covariate_names": tuple(design.names[position] for position in adjusting),
    }
    if modifying:
        by_group = []
        for member in members:
            everyone = np.full(len(group), member)
            columns = design.encoder.columns(
                design.variables | {name: design.variables[name][everyone] for name in group_variables}
            )
            by_group.append(np.column_stack([columns[position] for position in modifying]))
        fields["modifiers"] = np.stack(by_group, axis=1)
        fields["modifier_names"] = tuple(design.names[position] for position in modifying)
    return fields


def check_overlap(sample: Sample) -> None:
    """Refuse covariates that determine the group: given them, there are no two groups to compare.

    It warns if they nearly do, as the treatment received does when few subjects cross over.
    """
    if sample.covariates is None:
        return
    assert sample.group is not None
    members = [sample.group == g for g in range(len(sample.labels))]
    counts = None if sample.fractional else sample.weight
    sizes = np.bincount(sample.group, counts)
    constant_in_group = []
    for name, column in zip(sample.covariate_names, sample.covariates.T, strict=True):
        low, high = np.array([(column[rows].min(), column[rows].max()) for rows in members]).T
        if _separates(low, high, sizes):
            raise _no_overlap_error(sample, [name])
        for g in np.flatnonzero(low == high):
            if sizes[g] * np.mean(column[~members[g]] != low[g]) >= 2 * BEYOND_CHANCE:
                constant_in_group.append((name, sample.labels[g]))
    r_squared, coefficients = _group_r_squared(sample)
    if r_squared >= 1 - _ROUNDING:
        raise _no_overlap_error(sample, _leading_covariates(sample, coefficients, _ZERO_COEFFICIENT))
    events = np.bincount(sample.group, sample.event if counts is None else sample.event * counts).min()
    if r_squared > HIGH_GROUP_R2 and (1 - r_squared) * events < FEW_OVERLAPPING_EVENTS:
        names = _leading_covariates(sample, coefficients, LEADING_COVARIATE)
        warn(
            f"The group ({sample.group_name}) can nearly be told from {listing(names)}: the "
            f"covariates explain {np.floor(100 * r_squared):.0f}% of its variance. The comparison rests on the few "
            "subjects who go against that pattern, so p-values can be too small and intervals too narrow. Leave out "
            "anything that follows from the group, such as the treatment received."
        )
    for name, label in constant_in_group[:1]:
        warn(
            f"The covariate {name!r} never varies in {sample.group_name} {label}, though it does elsewhere. If it was "
            "made from the group, it absorbs the difference that is tested: leave it out, or write the product in a "
            f"formula, as in 'x + {sample.group_name}:x'."
        )


def _no_overlap_error(sample: Sample, names: list[Any]) -> InputError:
    return InputError(
        f"covariates has {listing(names)}, from which the group ({sample.group_name}) can be told, so nothing is left "
        "to compare. Leave the group, and anything made from it, out of covariates: the test adds it by itself."
    )


def _separates(low: np.ndarray, high: np.ndarray, sizes: np.ndarray) -> bool:
    """Whether the groups' ranges of one column fall into two sets that share no value, and not by chance."""
    order = np.lexsort((high, low))
    below = np.cumsum(sizes[order])[:-1]
    apart = np.maximum.accumulate(high[order])[:-1] < low[order][1:]
    return bool((apart & (np.minimum(below, sizes.sum() - below) >= BEYOND_CHANCE)).any())


def _leading_covariates(sample: Sample, coefficients: np.ndarray, fraction: float) -> list[Any]:
    return [
        name
        for name, size in zip(sample.covariate_names, coefficients, strict=True)
        if size > fraction * coefficients.max()
    ]


def _group_r_squared(sample: Sample) -> tuple[float, np.ndarray]:
    """The largest R² of a contrast of the groups on the covariates, within strata.

    This is the first squared canonical correlation. The covariates' absolute standardised coefficients come with it.
    """
    assert sample.group is not None and sample.covariates is not None
    stratum = np.zeros_like(sample.group) if sample.stratum is None else sample.stratum
    sizes = np.maximum(np.bincount(stratum), 1)

    def whitened(columns: Any) -> tuple[np.ndarray, np.ndarray]:
        """Orthonormal columns by (row, column), and the map to them from the standardised ones."""
        within = np.column_stack([column - (np.bincount(stratum, column) / sizes)[stratum] for column in columns])
        within /= np.maximum(np.linalg.norm(within, axis=0), 1e-300)
        standardiser = Spectrum(within.T @ within, scale=1.0).standardiser
        return within @ standardiser, standardiser

    x, to_x = whitened(sample.covariates.T)
    z, _ = whitened([(sample.group == g) * 1.0 for g in range(1, len(sample.labels))])
    directions, correlations, _ = np.linalg.svd(x.T @ z, full_matrices=False)
    return float(correlations[0] ** 2), np.abs(to_x @ directions[:, 0])
