"""What a fitted model is a model of: how its columns are built from the user's variables, and what was fitted."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from .._design.data import Design, FitOptions, Source
from .._design.extension import Extension


@dataclass(frozen=True, eq=False, kw_only=True)
class Specification(FitOptions):
    """The options of a fit, all settled, and the design that makes the columns of any rows.

    `robust` says whether the variance is the sandwich, for whatever reason. `initial` is None.
    """

    design: Design  # the model's own columns, without rows
    extension: Extension
    ties: str
    cause: Any = None  # the code of the event that is modelled, if the events had codes
    weight_type: str = "auto"  # as declared; or "sampling", if the weights were read as such
    source: Source
    extended_terms: dict[Hashable, list[int]]  # the positions of each term among the extended columns
    extended_names: list[Hashable]
