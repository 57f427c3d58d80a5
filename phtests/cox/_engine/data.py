"""A Cox model's data, wherever it came from."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ..._core.errors import InputError
from ..._input.options import MAX_COVARIATES
from ..._input.sample import Sample


@dataclass(frozen=True)
class Design:
    """Numeric covariate columns, and the model terms that they make up."""

    columns: list[np.ndarray]
    names: list[Hashable]
    terms: dict[Hashable, list[int]]

    def __post_init__(self) -> None:
        check_width(len(self.columns))

    @classmethod
    def of_columns(cls, columns: Sequence[np.ndarray], names: Sequence[Hashable]) -> "Design":
        return cls(list(columns), list(names), {name: [j] for j, name in enumerate(names)})


def check_width(p: int) -> None:
    if not 0 < p <= MAX_COVARIATES:
        raise InputError(
            f"covariates gives {p:,} columns; at least 1 is needed, and the limit is {MAX_COVARIATES:,}. "
            "A text or categorical column makes a column for each level but one."
        )


@dataclass(frozen=True)
class Source:
    """How to write the model as lifelines code. `arguments` are those of ``CoxPHFitter.fit`` that name columns."""

    arguments: dict[str, Any]
    formula: str | None = None
    in_data: bool = False  # the user's frame has the columns; otherwise `model_frame` makes them
    penalty: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class CoxData:
    sample: Sample
    design: Design
    cluster: np.ndarray | None = None
    robust: bool = False
    offset: np.ndarray | None = None
    coefficients: np.ndarray | None = None  # the model's, as a starting point
    penalised: bool = False
    log_likelihoods: np.ndarray | None = None  # Efron's at `coefficients` is one of these, if the data are the model's
    source: Source | None = None

    @property
    def fractional(self) -> bool:
        return self.sample.weight is not None and bool((self.sample.weight % 1).any())

    @property
    def sandwich(self) -> bool:
        return self.cluster is not None or self.robust or self.fractional

    def frame(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The numbers as one frame, and the arguments with which lifelines fits it."""
        sample, columns = self.sample, dict(zip(self.design.names, self.design.columns, strict=True))
        arguments = {}
        for argument, name, values in [
            ("duration_col", sample.time_name, sample.time),
            ("event_col", "event", sample.event),
            ("entry_col", "entry", sample.entry),
            ("weights_col", "weight", sample.weight),
            ("cluster_col", "cluster", self.cluster),
            ("strata", "stratum", sample.stratum),
        ]:
            if values is not None:
                arguments[argument] = name = unused_name(name, columns)
                columns[name] = values
        return pd.DataFrame(columns), arguments


def unused_name(name: str, taken: Any) -> str:
    while name in taken:
        name += "_"
    return name


def refuse_data(reason: str) -> NoReturn:
    raise InputError(
        f"data is not the data that the model was fitted on: {reason}. Pass the training rows, in any order, "
        "or refit the model on these."
    )


def check_rows(found: int, expected: int) -> None:
    if found != expected:
        refuse_data(f"it has {found:,} rows and the model had {expected:,}")
