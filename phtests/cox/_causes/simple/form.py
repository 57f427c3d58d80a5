"""From the terms that the smooth repair adds to a formula with periods, and the fit of that."""

from collections.abc import Hashable, Mapping, Sequence
from copy import deepcopy
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...._core.display import p_equals
from ...._core.errors import InputError, listing, recorded_warnings
from ...._core.words import joined
from ...._thresholds.check import MOST_CUTS
from ...._thresholds.design import ALIASED
from ..._design import formula as formulas
from ..._design import written
from ..._design.data import CoxData, Part
from ..._design.extension import Extension, Pair
from ..._design.time_functions import Periods
from ..._design.written import Term, as_argument, formula_text, number_text, variable_text
from ...flexible import FlexibleCox
from .periods import Change, choose_periods
from .transforms import Transform, choose_transforms, minus, round_centre, shares_variables

_SEE_SMOOTH = "report.repair() follows it more closely."


class SimpleForm(NamedTuple):
    formula: str
    time_varying: dict[Hashable, list[float]]
    warnings: tuple[str, ...]  # the findings that it does not fit


def _require_writable(rows: CoxData) -> dict[Hashable, Term]:
    """The model's terms, or the reason why it has no simple repair."""
    given = rows.options.extension or Extension()
    if rows.options.penalised:
        raise InputError(
            "The simple repair is unshrunk, but this model is penalised, and a penalty on a column says nothing of its "
            "transform. Fit and check the model without the penalty, or use repair(), which keeps it."
            + _what_to_drop(rows)
        )
    if given.curves or given.score is not None or not all(isinstance(one, Periods) for one in given.timings.values()):
        raise InputError(
            "A formula with periods cannot express this model's own splines or functions of time. Check the model "
            "without nonlinear=, together= and smooth time_varying=, or use repair(), which keeps them."
        )
    return written.written_terms(rows.design)


def _what_to_drop(rows: CoxData) -> str:
    """The sentence that names the columns without which an unpenalised fit exists, if there are any."""
    x = pd.DataFrame(np.array(rows.design.columns, float).T)
    stratum = np.zeros(len(x), int) if rows.sample.stratum is None else rows.sample.stratum
    centred = (x - x.groupby(stratum).transform("mean")).to_numpy()
    left = centred.T @ centred  # the cross-products, less what the columns kept so far explain
    totals, redundant = left.diagonal().copy(), []
    for j, name in enumerate(rows.design.names):
        if left[j, j] <= ALIASED * totals[j]:
            redundant.append(name)
        else:
            left -= np.outer(left[j], left[j] / left[j, j])
    if not redundant:
        return ""
    return (
        " Without the penalty it can be fitted only if you also drop the columns that earlier ones determine: "
        f"{listing(redundant, len(redundant))}."
    )


def is_writable(rows: CoxData) -> bool:
    """Whether a model of these rows has a simple repair."""
    if rows.options.penalised:  # spares the search for columns to drop
        return False
    try:
        _require_writable(rows)
    except InputError:
        return False
    return True


def simple_form(
    imputations: Sequence[CoxData], options: Mapping[str, Any], ties: str, time_unit: str | None = None
) -> SimpleForm:
    """One form for all the data sets. `options` are the smooth repair's parameters, as a FlexibleCox takes them."""
    rows = imputations[0]
    with np.errstate(all="ignore"), recorded_warnings(mute=True):
        writer = _FormulaWriter(imputations)
        for name, ends in (options["outlying"] or {}).items():
            writer.clip(name, *ends)
        for term, transform in choose_transforms(imputations, options, ties).items():
            writer.transform(term, transform)
        for name, ends in (options["outlying"] or {}).items():
            writer.flag_outliers(name, *ends)
        for pair in options["interactions"]:
            writer.interact(pair)
        time_unit = time_unit or ("days" if rows.sample.in_days else None)
        time_varying, about_time = _periods(writer, options, ties, time_unit)
    return SimpleForm(writer.formula, time_varying, (*writer.warnings, *about_time))


def fit_simple(rows: CoxData, form: SimpleForm, ties: str, dummies: Any) -> FlexibleCox:
    """Fit the form as a user would."""
    hazard: Any = "subdistribution" if rows.options.subdistribution else "cause-specific"
    options: dict[str, Any] = {"ties": ties, "dummies": deepcopy(dummies), "hazard": hazard}
    model = FlexibleCox(deepcopy(form.time_varying) or None, **options)
    model._fit(lambda: written.with_formula(rows, form.formula))
    model.__dict__["formula_"] = form.formula
    return model


class _FormulaWriter:
    """A formula, as it is changed for each finding.

    Attributes
    ----------
    terms : what stands in the place of each of the given model's terms, the one that can interact first
    products : the terms of each interaction
    """

    def __init__(self, imputations: Sequence[CoxData]) -> None:
        self.imputations, self.design = imputations, imputations[0].design
        given = _require_writable(imputations[0])
        written.require_same_model(self.design, given)
        self.terms = {name: [term] for name, term in given.items()}
        self.indicators: list[Term] = []
        self.products: dict[Pair, list[Term]] = {}
        self.warnings: list[str] = []

    @property
    def _all_terms(self) -> list[Term]:
        return [term for terms in (*self.terms.values(), self.indicators, *self.products.values()) for term in terms]

    @property
    def formula(self) -> str:
        return formula_text(self._all_terms)

    def leading(self, name: Hashable) -> list[Term]:
        """The term that now stands for a given one; one for each member of a set of dummies, and none for a stratum."""
        positions = set(self.design.named.get(name, ()))
        return [self.terms[term][0] for term, columns in self.design.terms.items() if positions >= set(columns)]

    def clip(self, name: Hashable, low: float, high: float) -> None:
        """Hold the variable within its ordinary range, in every term."""
        code = as_argument(variable_text(name))
        for function, end in (("maximum", low), ("minimum", high)):
            code = f"np.{function}({code}, {number_text(end)})" if np.isfinite(end) else code
        for term, (factors,) in self.terms.items():
            if name in self.design.encoder.reads[term]:
                self.terms[term] = [tuple(written.substituted(factor, name, code) for factor in factors)]

    def flag_outliers(self, name: Hashable, low: float, high: float) -> None:
        for sign, end in (("<", low), (">", high)):
            if np.isfinite(end):
                condition = f"{as_argument(variable_text(name))} {sign} {number_text(end)}"
                if self._is_estimable(indicator := (f"I({condition})",)):
                    self.indicators.append(indicator)
                else:
                    self.warnings.append(
                        f"The outlying rows with {condition} have no finite coefficient of their own, so the simple "
                        f"repair takes their value to be {number_text(end)}. Check them at their source."
                    )

    def transform(self, term: Hashable, transform: Transform) -> None:
        self.terms[term] = transform.terms(self.terms[term][0][0])
        if transform.shortfall is not None:
            self.warnings.append(
                f"No simple form fits the curve in {term}. The best, {formula_text(self.terms[term])}, gains "
                f"{transform.shortfall:.0%} of the log-likelihood that a spline does. {_SEE_SMOOTH}"
            )

    def interact(self, pair: Pair) -> None:
        for name in pair:
            self._centre(name)
        by_stratum = any(name not in self.design.named for name in pair)
        candidates = [first + second for first, second in product(*(self._factors(name, by_stratum) for name in pair))]
        added = self.products[pair] = []
        for term in candidates:
            if self._is_estimable(term):
                added.append(term)
        if len(added) < len(candidates):
            self.warnings.append(
                f"The simple repair leaves out {'part of ' if added else ''}the interaction of {joined(pair)}: some "
                f"combination of their levels has no events. Merge levels, or use report.repair(), which shrinks it."
            )

    def _centre(self, name: Hashable) -> None:
        """Centre a number that is far from zero, so that the effect of its partner in a product is at a real value."""
        design = self.design
        if name in design.terms and len(design.terms[name]) == 1 and not shares_variables(design, name):
            (factor,), *rest = self.terms[name]
            x = formulas.materialise(formulas.parse(factor), written.variable_frame(design))[0][0]
            if centre := round_centre(x, self.imputations[0].quantile_weights):
                self.terms[name] = [(f"I({as_argument(factor)} {minus(centre)})",), *rest]

    def _factors(self, name: Hashable, by_stratum: bool) -> list[Term]:
        """A stratum has no main effect, so formulaic would code a product with it in too many columns."""
        encoder = self.design.encoder
        if name not in self.design.named:
            return _indicators(name, encoder.strata[name])
        if by_stratum and name in self.design.terms and len(reads := encoder.reads[name]) == 1:
            levels = (
                encoder.levels[reads[0]] if encoder.spec is None else formulas.fitted_levels(encoder.spec, reads[0])
            )
            if levels is not None:
                return _indicators(reads[0], levels)
        return self.leading(name)

    def _is_estimable(self, term: Term) -> bool:
        """Whether, among the events, each of the term's columns adds to the formula's. If not, one is infinite."""
        parsed = formulas.parse(formula_text([*self._all_terms, term]))
        for rows in self.imputations:
            columns, _, positions, _ = formulas.materialise(parsed, written.variable_frame(rows.design))
            new, x = positions[written.term_name(term)], np.array(columns)[:, rows.sample.event]
            if written.rank(x) < written.rank(np.delete(x, new, axis=0)) + len(new):
                return False
        return True


def _indicators(name: Hashable, levels: list[Any]) -> list[Term]:
    """A term for each level but the first."""
    labels = [level.item() if isinstance(level, np.generic) else level for level in levels[1:]]
    if not all(isinstance(label, str | int | float) for label in labels):
        raise InputError(f"A formula cannot name the levels of {name!r}. Make them text, and fit and check again.")
    return [(f"I({as_argument(variable_text(name))} == {label!r})",) for label in labels]


def _varying_terms(writer: _FormulaWriter, key: Hashable) -> list[Term]:
    """The formula's terms behind a key of the smooth repair's `time_varying`."""
    if key in writer.design.named:
        return writer.leading(key)
    for pair, terms in writer.products.items():
        if key == f"{pair[0]}:{pair[1]}":
            return terms
        if key == str(Part(pair)):
            return [*writer.leading(pair[0]), *writer.leading(pair[1]), *terms]
    return next((terms for name, terms in writer.terms.items() if key == str(Part((name,)))), [])


def _periods(
    writer: _FormulaWriter, options: Mapping[str, Any], ties: str, time_unit: str | None
) -> tuple[dict[Hashable, list[float]], list[str]]:
    """The cuts of each term that changes with time, and warnings about the changes that those do not fit."""
    design = writer.design
    given = (writer.imputations[0].options.extension or Extension()).options()["time_varying"] or {}
    time_varying: dict[Hashable, list[float]] = {}
    changes: dict[Hashable, Change] = {}
    steps, warnings = [], []
    for key, option in (options["time_varying"] or {}).items():
        names = tuple(map(written.term_name, _varying_terms(writer, key)))
        if option == given.get(key):  # the user's own periods stay
            time_varying |= {name: list(option) for name in names}
        elif names:
            changes[key] = Change(names)
            if isinstance(option, list) and len(option) > MOST_CUTS:  # each level has its own baseline hazard
                warnings.append(
                    f"No simple form fits the irregular change over time in {key}: the ratios of its periods are only "
                    "averages. Stratify on it instead, or use report.repair()."
                )
            elif isinstance(option, list):
                steps += option

    together, sharing = options["together"], list(design.terms)
    if together is not None:
        if isinstance(together, Mapping):
            ((sharing, together),) = together.items()
        steps += together if isinstance(together, list) else []
        taken = {*time_varying, *(name for change in changes.values() for name in change.terms)}
        for term in sharing:
            names = tuple(map(written.term_name, writer.leading(term)))
            if taken.isdisjoint(names):
                changes[term] = Change(names, required=False)
    if not changes:
        return time_varying, []

    imputations = [written.with_formula(rows, writer.formula) for rows in writer.imputations]
    chosen = choose_periods(imputations, list(changes.values()), steps, ties, time_unit)
    for (key, change), (cuts, shortfall, p_left) in zip(changes.items(), chosen, strict=True):
        time_varying |= {name: list(cuts) for name in change.terms if cuts}
        if change.required and not cuts:
            warnings.append(
                f"No simple form fits the change over time in {key}: with any cut, a period or one of its levels has "
                f"too few events. The simple repair leaves the effect constant. {_SEE_SMOOTH}"
            )
        elif cuts and shortfall is not None:
            warnings.append(
                f"No simple form fits the change over time in {key}. Its periods gain {shortfall:.0%} of the "
                f"log-likelihood that finer ones do. {_SEE_SMOOTH}"
            )
        elif p_left is not None:
            warnings.append(
                f"No simple form fits the change over time in {key}. It still changes within its periods (Schoenfeld "
                f"test, {p_equals(p_left)}), so their ratios are averages that can hide an early or a late effect. "
                f"{_SEE_SMOOTH}"
            )
    if together is not None:
        alone = [key for key, change in changes.items() if not change.required and change.terms[0] in time_varying]
        instead = f"gives periods to {joined(alone)}" if alone else "leaves them constant, since none stands out alone"
        warnings.append(f"No simple form fits effects that change together. The simple repair {instead}. {_SEE_SMOOTH}")
    return time_varying, warnings
