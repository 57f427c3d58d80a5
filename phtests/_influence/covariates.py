"""The covariates of a group test: those that adjust, those that modify the group's effect, and those refused."""

from functools import partial
from typing import Any

import numpy as np

from .._core.errors import InputError, listing, warn
from .._core.matrices import Spectrum
from .._input.columns import Reader
from .._input.sample import CovariateReader, Sample
from .._thresholds.curves import BEYOND_CHANCE, FEW_OVERLAPPING_EVENTS, MOSTLY_TOLD
from ..cox._design.reading import read_design

_EXACT = 1e-8  # the unexplained share of a group's variance that is only rounding


def covariate_reader(covariates: Any) -> CovariateReader | None:
    return None if covariates is None else partial(_read, covariates)


def _read(covariates: Any, reader: Reader, rows: Any, group: np.ndarray) -> dict[str, Any]:
    """The fields of `Sample`. A product of the group and a covariate is worked out again under each group."""
    design = read_design(reader, covariates, rows)
    members = np.unique(group, return_index=True)[1]
    of_group = {name for name, values in design.variables.items() if (values == values[members[group]]).all()}
    reads = {term: set(design.encoder.reads.get(term, ())) for term in design.terms}
    products = [term for term, names in reads.items() if names & of_group and names - of_group]
    adjusted = set().union(*(names for term, names in reads.items() if term not in products))
    for term in products:
        if missing := sorted(reads[term] - of_group - adjusted, key=str):
            raise InputError(
                f"covariates has {listing(missing)} only in {term!r}, a product with the group, which would leave the "
                "tests unadjusted. Add it as a term of its own."
            )

    modifying = [position for term in products for position in design.terms[term]]
    plain = [position for position in range(len(design.columns)) if position not in modifying]
    fields: dict[str, Any] = {
        "covariates": np.column_stack([design.columns[position] for position in plain]),
        "covariate_names": tuple(design.names[position] for position in plain),
    }
    if modifying:
        under = []
        for member in members:
            everyone = np.full(len(group), member)
            columns = design.encoder.columns(
                design.variables | {name: design.variables[name][everyone] for name in of_group}
            )
            under.append(np.column_stack([columns[position] for position in modifying]))
        fields["modifiers"] = np.stack(under, axis=1)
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
    sizes = np.bincount(sample.group, None if sample.fractional else sample.weight)
    suspects = []
    for name, column in zip(sample.covariate_names, sample.covariates.T, strict=True):
        low, high = np.array([(column[own].min(), column[own].max()) for own in members]).T
        if _separates(low, high, sizes):
            raise _determined(sample, [name])
        for g in np.flatnonzero(low == high):
            if sizes[g] * np.mean(column[~members[g]] != low[g]) >= 2 * BEYOND_CHANCE:
                suspects.append((name, sample.labels[g]))
    told, parts = _telling(sample)
    if told >= 1 - _EXACT:
        raise _determined(sample, _leading(sample, parts, 1e-4))
    counts = None if sample.fractional else sample.weight
    events = np.bincount(sample.group, sample.event if counts is None else sample.event * counts).min()
    if told > MOSTLY_TOLD and (1 - told) * events < FEW_OVERLAPPING_EVENTS:
        warn(
            f"The group ({sample.group_name}) can nearly be told from {listing(_leading(sample, parts, 0.25))}: the "
            f"covariates explain {np.floor(100 * told):.0f}% of its variance. The comparison rests on the few subjects "
            "who go against that pattern, so p-values can be too small and intervals too narrow. Leave out anything "
            "that follows from the group, such as the treatment received."
        )
    for name, label in suspects[:1]:
        warn(
            f"The covariate {name!r} never varies in {sample.group_name} {label}, though it does elsewhere. If it was "
            "made from the group, it absorbs the difference that is tested: leave it out, or write the product in a "
            f"formula, as in 'x + {sample.group_name}:x'."
        )


def _determined(sample: Sample, names: list[Any]) -> InputError:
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


def _leading(sample: Sample, parts: np.ndarray, share: float) -> list[Any]:
    return [name for name, part in zip(sample.covariate_names, parts, strict=True) if part > share * parts.max()]


def _telling(sample: Sample) -> tuple[float, np.ndarray]:
    """The largest R² of a contrast of the groups on the covariates, within strata; and each covariate's part in it."""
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
