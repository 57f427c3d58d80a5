"""A model written as a formula in the user's own columns, and the same rows under another formula."""

import ast
import keyword
from collections.abc import Hashable, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._core.errors import InputError, listing
from ..._input.columns import Reader
from . import formula as formulas
from .data import CoxData, Design
from .reading import read_design
from .row_wise import Code

Term = tuple[str, ...]  # the factors of a product, each as a formula has it


def variable_text(name: Hashable) -> str:
    """A column's name, as a formula has it."""
    if not isinstance(name, str) or not name or "`" in name or name.endswith("\\"):
        raise InputError(f"A formula cannot name the column {name!r}. Rename it, and fit and check the model again.")
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def as_argument(factor: str) -> str:
    """A factor as Python code has it, where formulaic's backticks do not protect a keyword."""
    return f"Q({factor[1:-1]!r})" if keyword.iskeyword(factor[1:-1]) and factor[0] == "`" else factor


def number_text(value: float) -> str:
    return repr(float(value) + 0.0).removesuffix(".0")


def formula_text(terms: Iterable[Term]) -> str:
    return " + ".join(dict.fromkeys(":".join(term) for term in terms))


def term_name(term: Term) -> Hashable:
    """The name that a design gives to the term."""
    return next(iter(formulas.reads(formulas.parse(":".join(term)), ())))


def substituted(factor: str, name: Hashable, code: str) -> str:
    """The factor with `code` in the place of a variable."""
    if factor == variable_text(name):
        return code
    parsed = Code(factor)

    class Replacer(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            if isinstance(node, ast.expr) and parsed.text(node) in (name, f"`{name}`", f"Q({name!r})"):
                return ast.Name(code)
            return self.generic_visit(node)

    return parsed.text(Replacer().visit(parsed.tree))


def written_terms(design: Design) -> dict[Hashable, Term]:
    """Each term of the design. One whose columns no formula makes from the user's own is refused."""
    encoder = design.encoder
    if encoder.pipeline is not None or encoder.prepare is not None or encoder.namesakes:
        raise InputError(
            "A formula cannot express the way in which this model makes its columns: by a pipeline, from dates or "
            "missing values, or outside the data. Put those columns in the data, and fit and check a model of them."
        )
    if encoder.spec is None:
        return {term: (variable_text(term),) for term in design.terms}
    # The formula's term behind each of its columns. Another library may have named and ordered them differently.
    by_column = [term for term, columns in encoder.spec.term_indices.items() if str(term) != "1" for _ in columns]
    if encoder.picks is not None:
        by_column = [by_column[j] for j in encoder.picks]
    return {
        name: tuple(
            variable_text(factor.expr) if factor.eval_method.value == "lookup" else _as_call(factor.expr)
            for factor in by_column[positions[0]].factors
        )
        for name, positions in design.terms.items()
    }


def _as_call(code: str) -> str:
    """Code that a formula had in braces, such as ``a + b``, needs I() to stay one factor."""
    return code if isinstance(Code(code).tree.body, ast.Call) else f"I({code})"


def variable_frame(design: Design) -> pd.DataFrame:
    """The user's columns that the model reads, and the strata that can interact."""
    orders = design.encoder.orders
    ordered = {name: pd.Categorical(design.variables[name], order, True) for name, order in orders.items()}
    return pd.DataFrame(design.variables | ordered)


def with_formula(rows: CoxData, formula: str) -> CoxData:
    """The same rows and outcomes with this formula of their variables, and with no penalty or added term."""
    frame = variable_frame(rows.design)
    if formula in frame and formula != variable_text(formula):  # it would be taken for that column
        formula = f"1 + {formula}"
    design = read_design(Reader(frame), formula)
    options = {"extension": None, "initial": None, "penalised": False, "penalty": None, "penalizer": 0.0}
    return replace(rows, design=design, source=replace(rows.source, formula=formula)).with_options(**options)


def require_same_model(design: Design, terms: dict[Hashable, Term]) -> None:
    """Refuse a design whose written terms give other columns, as a formula without an intercept may."""
    parsed = formulas.parse(formula_text(terms.values()))
    columns = formulas.materialise(parsed, variable_frame(design))[0]
    if not rank(columns) == rank(design.columns) == rank([*columns, *design.columns]):
        raise InputError(
            f"The terms {listing(terms)} do not give this model's columns when they are written as a formula. Put "
            "those columns in the data, and fit and check a model of them."
        )


def rank(columns: Iterable[np.ndarray]) -> int:
    """The number of columns that are linearly independent of each other and of a constant, to single precision."""
    x = np.array(list(columns), float)  # (column, row)
    x -= x[:, :1]
    lengths = np.linalg.norm(x, axis=1, keepdims=True)
    x /= np.where(lengths > 0, lengths, 1.0)
    return int(np.linalg.matrix_rank(x @ x.T, 1e-12, hermitian=True))
