"""The strata as variables, so that a term's effect can differ between them. They get no column of their own."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import pandas as pd

from ..._input import coding
from ..._input.columns import Column
from ..._thresholds.design import WIDEST_PRODUCT
from .data import CoxData, Source


def strata_names(source: Source, count: int) -> list[Hashable]:
    """The user's names for the `count` stratifying columns, or default ones."""
    names = source.names.get("strata")
    if names is None:
        return ["strata"] if count == 1 else [f"strata {k + 1}" for k in range(count)]
    return list(names) if isinstance(names, list) else [names]


def can_interact(values: Any) -> bool:
    """Whether a stratifying column has few enough levels for an interaction."""
    return 1 < len(pd.unique(values)) <= WIDEST_PRODUCT + 1


def with_strata(data: CoxData) -> CoxData:
    """Add the strata to the variables, apart from those with too many levels to interact, such as matched sets."""
    design, levels, variables = data.design, {}, {}
    for name, values in zip(strata_names(data.source, len(data.strata)), data.strata, strict=True):
        if name not in design.named and can_interact(values):
            codes, levels[name] = coding.as_labels(Column("strata", name, values))
            if name not in design.encoder.levels:
                variables[name] = pd.Categorical.from_codes(codes, levels[name])
    if not levels:
        return data
    reads = design.encoder.reads | {name: (name,) for name in levels}
    encoder = replace(design.encoder, strata=levels, reads=reads)
    return replace(data, design=replace(design, variables=design.variables | variables, encoder=encoder))
