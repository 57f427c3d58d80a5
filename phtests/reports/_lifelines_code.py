"""lifelines code for one term's repair or for the simple repair. Names are written with ``repr``, so any is safe."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import InputError, listing
from .._thresholds.check import MOST_STRATA
from ..cox._design.data import CoxData, Penalty, unused_name
from ..cox._design.formula import is_declared
from ..cox._design.winsorising import is_number
from ..cox.adapters import LIFELINES_ARGUMENTS, with_plain_columns
from ..cox.flexible import FlexibleCox

_SLIGHT_RIDGE = 0.01  # per standard deviation, like a normal prior with a standard deviation of 10


class LifelinesCode:
    """`cluster` is the argument of `check`, and `penalty` the model's own."""

    def __init__(self, data: CoxData, cluster: Any, penalty: Penalty | None, ties: str) -> None:
        self.comments = []
        if ties == "breslow":
            self.comments.append("# lifelines has only Efron's method for ties, so its estimates differ a little.")
        elif ties == "grouped":
            self.comments.append("# lifelines has no likelihood for grouped times, so its estimates are biased.")
        if data.options.extension is not None and data.options.extension.timings:
            self.comments.append("# The model's own functions of time are left out.")
        names = data.source.names
        if cluster is None and data.cluster is not None and "cluster" not in names:
            cluster = names.get("id")  # subjects whose events recur are clusters
        self.cluster = names.get("cluster", names.get("id")) if cluster is not None else None
        if cluster is not None and self.cluster is None:
            self.comments.append("# The clusters are not a column of data. Add them to frame, and pass cluster_col.")
            data = replace(data, cluster=None).with_options(robust=True)
        self.given, self.data, self.penalty = data, with_plain_columns(data, offset=True), penalty
        if data.offset is not None:
            self.comments.append(
                "# lifelines takes no offset, so the model's is a covariate here, if it adds anything."
            )

    def can_stratify(self, term: Hashable) -> bool:
        """A binary or categorical main effect, in a model that has something else to estimate."""
        design = self.data.design
        if term not in design.terms or len(design.terms) == 1 or len(design.encoder.reads.get(term, ())) != 1:
            return False
        columns = [design.columns[j] for j in design.terms[term]]
        return len(columns) < MOST_STRATA and all(len(pd.unique(column)) == 2 for column in columns)

    def for_term(self, term: Hashable, cuts: list[float], unbounded: bool) -> str:
        """Code that stratifies on the term, or splits rows at `cuts`. If `unbounded`, some period has no events."""
        data = self.data
        if data.options.subdistribution:  # which lifelines cannot fit
            changing = f"{{**(model.time_varying or {{}}), {term!r}: {cuts or 'spline'!r}}}"
            clusters = "" if self.cluster is None else f", cluster={self.cluster!r}"
            extended = f"clone(model).set_params(time_varying={changing})"
            return f"from sklearn.base import clone\n\nrepaired = {extended}.fit_model(model, data{clusters})"
        lines, arguments, names = self._frame()
        columns = [names[j] for j in data.design.terms[term]]
        if stratified := self.can_stratify(term):
            arguments["strata"] = [*arguments.get("strata", []), *columns]
        else:
            lines += self._split(arguments, names, cuts)
            lines += _changes_at_cuts(arguments, columns, cuts, unbounded)
        options = self._penalty(lines, arguments, names, unbounded and not stratified)
        return self._script(lines, arguments, options, "report.repair()")

    def for_model(self, model: FlexibleCox, given: CoxData) -> str:
        """Code that fits `model`, the simple repair of the rows `given`. This object has the model's own rows."""
        design, fitted = self.data.design, model._model
        # phtests computes in double precision, but a square or a logarithm of a narrow integer would not.
        read = {name for term in design.terms if term not in given.design.terms for name in design.encoder.reads[term]}
        numbers = [name for name in design.variables if name in read and is_number(design, name)]
        formula = self.data.source.formula or ""
        lines, arguments, names = self._frame(formula, [name for name in numbers if not is_declared(name, formula)])
        time_varying: dict[Hashable, Any] = dict(model.time_varying or {})
        if cuts := sorted(set(fitted.spec.extension.cuts)):
            lines += self._split(arguments, [*names, *model.params_.index], cuts)
            stop = f"frame[{arguments['duration_col']!r}]"
            for term, ends in time_varying.items():
                between = (f"({stop} > {start!r}) * ({stop} <= {end!r})" for start, end in pairwise(ends))
                during = [f"({stop} <= {ends[0]!r})", *between, f"({stop} > {ends[-1]!r})"]
                for j in design.terms[term]:
                    for name, period in zip(model.params_.index[fitted.estimates.column == j], during, strict=True):
                        lines.append(f"frame[{name!r}] = frame[{names[j]!r}] * {period}")
            lines.append(f"frame = frame[{[*_columns(arguments), *model.params_.index]!r}]")
        return self._script(lines, arguments, "", "report.repair(simple=True)")

    def _script(self, lines: list[str], arguments: dict[str, Any], options: str, repair: str) -> str:
        """The imports, the `lines` that make ``frame``, and the fit. `repair` is the call for phtests' own."""
        data = self.data
        if data.sandwich:
            arguments["robust"] = True
        if "entry_col" in arguments:
            wrong = (
                "baseline hazard, predictions and robust errors" if data.sandwich else "baseline hazard and predictions"
            )
            lines.append(f"# lifelines' {wrong} ignore entry times: take them from {repair}.")
        keywords = ", ".join(f"{name}={value!r}" for name, value in arguments.items())
        lines.append(f"repaired = CoxPHFitter({options}).fit(\n    frame, {keywords}\n)")
        imports = [f"import {name}" for name in ("formulaic", "pandas", "phtests") if f" {name}." in "\n".join(lines)]
        return "\n".join([*imports, "from lifelines import CoxPHFitter", "", *self.comments, *lines])

    def _frame(
        self, formula: str | None = None, floats: Sequence[Hashable] = ()
    ) -> tuple[list[str], dict[str, Any], list[Any]]:
        """The lines that make ``frame``, lifelines' arguments for it, and its covariates.

        `formula` is that of the rows, if it is not the model's own. It reads the columns `floats` as floats.
        """
        data, source, names = self.data, self.data.source, list(self.data.design.names)
        arguments = {LIFELINES_ARGUMENTS[key]: name for key, name in source.names.items() if key in LIFELINES_ARGUMENTS}
        if self.cluster is not None:
            arguments["cluster_col"] = self.cluster
        outcome = _columns(arguments)
        literal = all(type(name) in (str, int) for name in [*names, *outcome])
        distinct = len({*names, *outcome}) == len(names) + len(outcome)
        if source.lifelines and literal and distinct and data.rows is None and not isinstance(self.cluster, list):
            if source.formula is None:
                lines = [
                    f"frame = data[{[*outcome, *names]!r}].reset_index(drop=True)",
                    f"frame = frame.astype(dict.fromkeys({names!r}, float))",
                ]
            else:
                widened = f".astype({dict.fromkeys(floats, 'float')!r})" if floats else ""
                lines = [
                    f"rows = data.reset_index(drop=True){widened}",
                    f"design = formulaic.model_matrix({source.formula!r}, rows)",
                    f"frame = rows[{outcome!r}].join(design[{names!r}].astype(float))",
                ]
            return lines, arguments, names

        arguments = {
            key: [name] if key == "strata" else name for key, name in data.take(np.arange(1)).frame()[1].items()
        }
        extras = "" if self.cluster is None else f", cluster={self.cluster!r}"
        if self.given.offset is not None:
            extras += ", offset=True"
        if formula is not None:
            extras += f", formula={formula!r}"
        renamed = "" if all(type(name) in (str, int) for name in names) else ".rename(columns=str)"
        names = list(map(str, names)) if renamed else names
        lines = [f"frame = phtests.model_frame(model, data{extras}){renamed}"]
        return [*lines, f"frame = frame[{[*_columns(arguments), *names]!r}].copy()"], arguments, names

    def _split(self, arguments: dict[str, Any], names: list[Any], cuts: list[float]) -> list[str]:
        """The lines that split each row at the cuts. `arguments` gains the columns that they add."""
        data, lines, taken = self.data, [], [*names, *_columns(arguments)]

        def add(argument: str, name: str, value: Any) -> None:
            if argument not in arguments:
                arguments[argument] = unused_name(name, taken)
                lines.append(f"frame[{arguments[argument]!r}] = {value}")

        # Risk begins just after the start, so an event at time zero needs a start before it.
        add("entry_col", "start", 0.0 if data.sample.time.min() > 0 else -1.0)
        add("event_col", "event", 1)
        if data.fractional or (data.options.robust and data.sample.weight is None):
            add("cluster_col", "subject", "frame.index")
        start, stop, event = (repr(arguments[key]) for key in ("entry_col", "duration_col", "event_col"))
        return [
            *lines,
            f"frame = frame.astype({{{start}: float, {stop}: float, {event}: int}})",
            f"for cut in {cuts!r}:",
            f"    early, late = frame[frame[{start}] < cut].copy(), frame[frame[{stop}] > cut].copy()",
            f"    early.loc[early[{stop}] > cut, [{stop}, {event}]] = cut, 0",
            f"    late[{start}] = late[{start}].clip(lower=cut)",
            "    frame = pandas.concat([early, late], ignore_index=True)",
        ]

    def _penalty(self, lines: list[str], arguments: dict[str, Any], names: list[Any], unbounded: bool) -> str:
        """lifelines scales its penalty by the rows and the columns' spread, both of which splitting changes."""
        penalty = self.penalty
        if penalty is None and not unbounded:
            return ""
        lines.append(f"spread = frame.drop(columns={_columns(arguments)!r}).std()")
        lines.append("strength = 0 * spread")
        if unbounded:
            lines.append("# Some period's coefficient is infinite. This slight penalty on the changes keeps it finite.")
            lines.append(f"strength[~spread.index.isin({names!r})] = {_SLIGHT_RIDGE}")
        for values, power in () if penalty is None else ((penalty.ridge, "spread**2"), (penalty.lasso, "spread")):
            if values.any():
                by_name = {name: float(f"{value:.8g}") for name, value in zip(names, values, strict=False)}
                lines.append("# The model's own penalty, at its strength.")
                lines.append(f"strength += pandas.Series({by_name!r}).reindex(spread.index, fill_value=0.0) / {power}")
        ratio = 0.0 if penalty is None else float(penalty.l1_ratio)
        return "penalizer=strength.to_numpy() / len(frame)" + (f", l1_ratio={ratio!r}" if ratio else "")


def simple_repair_code(model: FlexibleCox, given: CoxData) -> str:
    """Code with the coefficients of `model`, the simple repair of the rows `given`; refused if lifelines has none."""
    rows, instead = model._rows, "report.repair(simple=True) has the model's formula_ and time_varying."
    assert rows is not None
    if rows.options.subdistribution:
        raise InputError(f"lifelines cannot fit a Fine-Gray model, so there is no code for it. {instead}")
    if model.ties != "efron":
        raise InputError(
            f"This report has ties={model.ties!r}, but lifelines has only Efron's method, which would give other "
            f"coefficients. For that code, run check with ties='efron'. {instead}"
        )
    if rows.offset is not None:
        raise InputError(f"lifelines takes no offset, so there is no code for this model. {instead}")
    if len(unbounded := model.params_.index[~np.isfinite(model.params_)]):
        raise InputError(
            f"The coefficient of {listing(unbounded)} is not finite, so lifelines would not converge. Merge rare "
            f"levels, and check the model again. {instead}"
        )
    return LifelinesCode(rows, rows.cluster, None, model.ties).for_model(model, given)


def _changes_at_cuts(arguments: dict[str, Any], columns: list[Any], cuts: list[float], unbounded: bool) -> list[str]:
    """The lines that add, to split rows, a column for each change. If `unbounded`, some may be zero throughout."""
    lines = [
        f"for cut in {cuts!r}:  # each added coefficient is the change at a cut",
        f"    for column in {columns!r}:",
    ]
    new = f"frame[column] * (frame[{arguments['entry_col']!r}] >= cut)"
    if unbounded:
        return [*lines, f"        if (change := {new}).any():", "            frame[f'{column} after {cut}'] = change"]
    return [*lines, f"        frame[f'{{column}} after {{cut}}'] = {new}"]


def _columns(arguments: dict[str, Any]) -> list[Any]:
    listed = (name for value in arguments.values() for name in (value if isinstance(value, list) else [value]))
    return list(dict.fromkeys(listed))
