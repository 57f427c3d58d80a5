"""From the user's own columns to a model's numeric ones, for the training rows and for new rows alike."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing, warn
from ..._input import coding
from ..._input.columns import Column, Reader, is_frame
from ..._stored import Stored
from ..._thresholds.design import NUMERIC_TEXT
from .data import Design, check_width
from .dummies import Dummies, set_note
from .formula import level_codes, materialise
from .relations import Namesake, factors_of

_NUMERAL = r"\s*[-+]?[\d.,]+([eE][-+]?\d+)?\s*"


@dataclass(frozen=True)
class Encoder(Stored):
    """Builds a model's columns in two steps.

    `variables` reads the user's columns from some rows, with the levels and dtypes of the training rows. `columns`
    makes the numeric columns from those: by a pipeline, by a formula, or by treatment coding.
    """

    levels: dict[Hashable, list[Any] | None]  # for each variable; None if it is a number
    reads: dict[Hashable, tuple[Hashable, ...]]  # each term's variables
    spec: Any = None  # a fitted formula
    picks: list[int] | None = None  # the columns of the formula or pipeline that the model has, in its order
    prepare: Any = None  # makes the variables from a user's rows, where those cannot be traced to the rows' columns
    pipeline: Any = None  # makes the columns from the variables
    kinds: dict[Hashable, str] = field(default_factory=dict)  # numpy's kind of each number, since formulas see it
    orders: dict[Hashable, list[Any]] = field(default_factory=dict)  # all the categories of the ordered variables
    dummies: dict[Hashable, Dummies] = field(default_factory=dict)
    knows_dummies: bool = False  # sets of dummies have been looked for
    strata: dict[Hashable, list[Any]] = field(default_factory=dict)  # the levels of the strata that can interact
    dtypes: dict[Hashable, Any] = field(default_factory=dict)  # as the formula saw them, where that changes a column
    namesakes: dict[Hashable, Namesake] = field(default_factory=dict)
    products: dict[Hashable, tuple[Hashable, Hashable]] = field(default_factory=dict)  # columns, and their factors
    exclusive: dict[Hashable, list[Hashable]] = field(default_factory=dict)  # never 1 together, but in no one set
    copies: dict[Hashable, Hashable] = field(default_factory=dict)  # columns, and the earlier ones that they repeat

    @property
    def inputs(self) -> list[Hashable]:
        """The columns that new rows must have."""
        return getattr(self.prepare, "inputs", None) or list(self.levels)

    def variables(self, rows: Any, argument: str = "X") -> dict[Hashable, Any]:
        """The variables of new rows: by name from a frame, or by position from a matrix."""
        rows = self.as_table(rows)
        if self.pipeline is not None:
            return self.pipeline.variables(rows, argument)
        if self.prepare is not None:
            rows = self.prepare(rows)
        if is_frame(rows):
            reader = Reader(rows)
            assert reader.frame is not None
            if missing := [name for name in self.levels if name not in reader.frame]:
                raise InputError(f"{argument} lacks the model's columns {listing(missing)}. Add them.")
            columns = [reader.one(argument, reader.frame[name]) for name in self.levels]
            for name, namesake in self.namesakes.items() if self.prepare is None else ():
                namesake.check_scale(name, reader.frame[name], argument)
        else:
            columns = Reader().several(argument, rows)
        if len(columns) != len(self.levels):
            raise InputError(f"{argument} has {len(columns)} columns, but the model has {listing(self.levels)}.")
        return {name: self.value(name, column) for name, column in zip(self.levels, columns, strict=True)}

    def as_table(self, rows: Any) -> Any:
        """A Series whose labels are the model's columns is one row."""
        if isinstance(rows, pd.Series) and set(self.inputs) <= set(rows.index):
            return rows.to_frame().T.infer_objects()
        return rows

    def value(self, name: Hashable, column: Column) -> Any:
        """One variable from a column of new values, coded as in the training rows."""
        if (levels := self.levels.get(name, self.strata.get(name))) is not None:
            return as_levels(column, levels)
        if self.spec is None:
            return coding.as_numbers(column)
        if name not in self.kinds:
            return as_variable(column)
        numbers = coding.as_numbers(column)
        if self.kinds[name] == "b":
            column.refuse(~np.isin(numbers, (0, 1)), "values other than 0 and 1", "The model has it as a flag.")
            return numbers != 0
        return numbers.astype(np.int64) if self.kinds[name] in "iu" and not (numbers % 1).any() else numbers

    def variables_at(self, name: Hashable, values: Any, argument: str) -> dict[Hashable, Any]:
        """The variables that these values of `name` fix. One dummy fixes its whole set, so no row is in two levels."""
        values = list(values)
        if (factor := self.whole(name)) != name:
            name, values = factor, [self.dummies[factor].level_of(name, flag) for flag in values]
        if name not in self.dummies:
            return {name: self.value(name, Reader().one(argument, pd.Series(values, name=name)))}
        dummies = self.dummies[name]
        values = [dummies.named(value) for value in values]
        level = as_levels(Column(argument, name, pd.Series(values, dtype=object).to_numpy()), dummies.levels)
        return {
            member: self.value(member, Column(argument, member, level.codes == dummies.levels.index(member)))
            for member in dummies.members
        }

    def checked_values(self, name: Hashable, values: Any, argument: str) -> Any:
        """The user's values to compare, if any. Warns if columns that depend on the variable will be held fixed."""
        members = self.dummies[whole].members if (whole := self.whole(name)) in self.dummies else (name,)
        if name in self.products:
            warn(f"{name!r} is the product of {listing(self.products[name])}, which are held fixed as it changes.")
        elif argument == "at" and (products := self._products_of(members)):
            warn(
                f"The columns {listing(products)} are products with {name!r}, but this hazard ratio holds them fixed. "
                "Write the products in a formula, or use interactions=."
            )
        if argument == "values":
            self._warn_if_set_in_doubt(name)
        sources = getattr(self.prepare, "sources", {})
        if siblings := [n for n in sources if n != name and set(sources[n]) & set(sources.get(name, ()))]:
            warn(f"{name!r} is made from the same column as {listing(siblings)}, which is held fixed as it changes.")
        if values is None:
            return None
        if name in self.namesakes:
            self.namesakes[name].check_scale(name, list(values), argument)
        return [self.dummies[name].named(value) for value in values] if name in self.dummies else values

    def _warn_if_set_in_doubt(self, name: Hashable) -> None:
        """A contrast of a dummy sets the rest of its set to 0, so it depends on which columns those are."""
        whole = self.whole(name)
        if whole != name and self.dummies[whole].by_name:  # to ask for the set by its own name is to accept it
            warn(set_note(whole, self.dummies[whole]))
        if others := list(dict.fromkeys([*self.exclusive.get(name, ()), *self.exclusive.get(whole, ())])):
            warn(
                f"{name!r} is never 1 together with {listing(others)}, but this contrast lets a row have both. If they "
                "are levels of one variable, fit with dummies={'variable': [its columns]}; if not, with "
                f"dummies={ {whole: list(self.dummies[whole].members) if whole in self.dummies else [name]}!r}."
            )

    def with_dependents(self, fixed: dict[Hashable, Any], variables: dict[Hashable, Any]) -> dict[Hashable, Any]:
        """`fixed`, with the variables that depend on it in these rows: products, and strata that are its dummies."""
        changed, size = dict(fixed), len(next(iter(fixed.values())))
        for dummies in self.dummies.values():
            for name in dummies.strata if dummies.members[0] in fixed else ():
                changed[name] = pd.Categorical.from_codes(np.full(size, self.strata[name].index(0)), self.strata[name])
        for name in sorted(self._products_of(fixed), key=lambda name: len(factors_of(name, self.products))):
            first, second = (np.asarray((variables | changed)[factor], float) for factor in self.products[name])
            changed[name] = self.value(name, Column("data", name, first * second))
        return changed

    def _products_of(self, names: Iterable[Hashable]) -> list[Hashable]:
        factors = set(names)
        return [name for name in self.products if name not in factors and factors_of(name, self.products) & factors]

    def as_level_comparison(self, name: Hashable, values: list[Any]) -> tuple[Hashable, list[Any]]:
        """Restate a comparison of one dummy as one of levels, if its set has no implicit reference."""
        dummies = self.dummies.get(factor := self.whole(name))
        if dummies is None or factor == name or not dummies.complete:
            return name, values
        return factor, [dummies.level_of(name, flag) for flag in values]

    def variables_in(self, terms: Iterable[Hashable]) -> tuple[Hashable, ...]:
        """The variables that the terms read, with a set of dummies in the place of its members."""
        return tuple(dict.fromkeys(self.whole(name) for term in terms for name in self.reads.get(term, ())))

    def is_stratum(self, name: Hashable) -> bool:
        """Whether the variable only picks a baseline hazard, and no term reads it."""
        return name in self.strata and name not in self.levels

    def whole(self, name: Hashable) -> Hashable:
        """The variable itself, or the set of dummies that it is in."""
        return next((factor for factor, dummies in self.dummies.items() if name in dummies.members), name)

    def columns(self, variables: dict[Hashable, Any]) -> list[np.ndarray]:
        """The model's numeric columns for rows with these variables."""
        if self.pipeline is not None:
            columns = self.pipeline.columns(variables)
        elif self.spec is not None:
            ordered = {name: pd.Categorical(variables[name], order, True) for name, order in self.orders.items()}
            retyped = {name: _in_dtype(variables[name], dtype) for name, dtype in self.dtypes.items()}
            columns = materialise(self.spec, pd.DataFrame(variables | ordered | retyped))[0]
        else:
            columns = []
            for name, levels in self.levels.items():
                values = variables[name]
                columns += [values] if levels is None else [(values.codes == k) * 1.0 for k in range(1, len(levels))]
        return columns if self.picks is None else [columns[j] for j in self.picks]


@dataclass(frozen=True)
class Outputs(Stored):
    """The `Encoder.prepare` of an encoder whose variables are another encoder's columns."""

    encoder: Encoder
    names: list[Hashable]

    @property
    def inputs(self) -> list[Hashable]:
        return self.encoder.inputs

    def __call__(self, rows: Any) -> pd.DataFrame:
        return pd.DataFrame(dict(zip(self.names, self.encoder.columns(self.encoder.variables(rows)), strict=True)))


def _in_dtype(values: Any, dtype: Any) -> Any:
    return pd.Series(np.asarray(values)).astype(dtype).array if isinstance(dtype, np.dtype) else values


def as_levels(column: Column, levels: list[Any]) -> pd.Categorical:
    """The column coded with known levels. Any other level is refused."""
    codes = level_codes(column.values, levels)
    if (unseen := codes < 0).any():
        unknown = listing(pd.unique(np.asarray(column.values, dtype=object)[unseen]))
        column.refuse(unseen, f"levels that the model has not seen ({unknown})", f"It knows {listing(levels)}.")
    return pd.Categorical.from_codes(codes, levels)


def as_variable(column: Column) -> np.ndarray:
    """Numbers for a formula. Booleans stay, and narrow integers, which would overflow in a product, are widened."""
    values = column.values
    if values.dtype == object:
        values = pd.Series(values).infer_objects().to_numpy()
    if values.dtype.kind == "b":
        return values
    return values.astype(np.int64) if values.dtype.kind in "iu" else coding.as_numbers(column)


def is_categorical(column: Column, declared: bool = False) -> bool:
    """Text that looks like numbers is refused, unless the variable is `declared` by a formula's C()."""
    if isinstance(column.values, pd.Categorical):
        return True
    if column.values.dtype.kind not in "OUS" or not isinstance(column.values[0], str | bytes):
        return False
    levels = pd.Series(pd.unique(column.values)).astype(str)
    if not declared and len(levels) > 2 and levels.str.fullmatch(_NUMERAL).mean() > NUMERIC_TEXT:
        raise InputError(
            f"{column} is text that looks like numbers: {listing(levels, 4)}. Say which it is, with .astype(float) or "
            ".astype('category'). If it has decimal commas, read the file with decimal=','."
        )
    return True


def as_categories(column: Column, columns_so_far: int = 0) -> pd.Categorical:
    """The column coded with its own levels, which must not make the design too wide."""
    codes, labels = coding.as_labels(column)
    if len(labels) < 2:
        raise InputError(f"{column} is constant: every row has {listing(labels)}. Leave it out.")
    check_width(columns_so_far + len(labels) - 1)
    return pd.Categorical.from_codes(codes, labels)


def levels_of(variables: dict[Hashable, Any]) -> dict[Hashable, list[Any] | None]:
    return {name: v.categories.tolist() if isinstance(v, pd.Categorical) else None for name, v in variables.items()}


def of_variables(variables: dict[Hashable, Any]) -> Design:
    """A term for each variable: a number, or a column for each level but the first."""
    encoder = Encoder(levels_of(variables), {name: (name,) for name in variables})
    names: list[Hashable] = []
    terms = {}
    for term, levels in encoder.levels.items():
        labels = [term] if levels is None else [f"{term}[T.{label}]" for label in levels[1:]]
        terms[term], names = list(range(len(names), len(names) + len(labels))), names + labels
    return Design(encoder.columns(variables), names, terms, variables, encoder)


def of_numbers(columns: Sequence[np.ndarray], names: Sequence[Hashable], prepare: Any = None) -> Design:
    """A term for each numeric column."""
    design = of_variables(dict(zip(names, columns, strict=True)))
    return replace(design, encoder=replace(design.encoder, prepare=prepare))
