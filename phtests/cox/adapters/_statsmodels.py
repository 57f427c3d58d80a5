"""statsmodels' PHReg results, which carry their own training arrays but not always their names."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._core.errors import InputError, NotEstimableError, counted, listing, warn
from ..._input import coding
from ..._input.columns import Reader, as_frame, is_frame
from ..._input.sample import read_outcomes
from ..._stored import Stored
from ..._thresholds.adapters import DIVERGED_SD
from .._design.data import CoxData, Design, FitOptions, Source
from .._design.encoder import of_numbers
from .._design.reading import read_design
from ._identity import linear_predictor, refuse_data, unverified_note
from ._matching import ColumnMatch

_ROLES = {"status": "events", "strata": "strata", "entry": "entry", "offset": "offset", "groups": "cluster"}


@dataclass(frozen=True)
class ReadyColumns(Stored):
    """The `prepare` for a formula that only statsmodels can evaluate: new rows must bring its columns."""

    names: list[Any]
    reason: str

    def __call__(self, rows: Any) -> Any:
        if is_frame(rows) and (missing := [name for name in self.names if name not in as_frame(rows)]):
            raise InputError(
                f"The model's formula cannot be applied to other rows: {self.reason}. Make {listing(missing)} as "
                "plain columns before fitting, or pass a matrix of the model's own columns."
            )
        return rows


def from_statsmodels(results: Any, data: Any) -> CoxData:
    model, frame = results.model, as_frame(data).reset_index(drop=True)
    arrays: dict[str, Any] = _arrays_as_fitted(model) | {"groups": _groups(results)}
    names, time_name = list(model.exog_names), str(model.endog_names)
    spec = getattr(model.data, "model_spec", None) or getattr(model.data, "design_info", None)
    wanted = {time_name: arrays["time"], **dict(zip(names, arrays["exog"].T, strict=True))}
    extras = {role: arrays[role] for role in _ROLES if arrays[role] is not None}
    if np.all(extras["status"]):
        del extras["status"]
    match = ColumnMatch(frame, _evaluate(spec, frame) if spec is not None else frame, wanted, extras)

    stored, reader = {key: None if v is None else v[match.positions] for key, v in arrays.items()}, Reader()
    sample = read_outcomes(reader, stored["time"], stored["status"], stored["strata"])
    if stored["entry"] is not None:
        sample = replace(sample, entry=_just_before(np.asarray(stored["entry"], float), sample.time))
    selected, notes = _selected(results)
    names = [names[j] for j in selected]
    columns = [
        coding.as_numbers(column) for column in reader.several("covariates", np.asarray(stored["exog"])[:, selected])
    ]
    if spec is None:
        design = of_numbers(columns, [match.names.get(name, name) for name in names])
    else:
        design = _with_variables(model, spec, of_numbers(columns, names), frame.iloc[match.rows])
    column_names = {_ROLES[role]: name for role, name in match.roles.items() if role != "entry"}  # see `_just_before`
    column_names |= {"durations": match.names[time_name]} if time_name in match.names else {}
    if match.missing:
        notes.append(unverified_note(f"it has no column for the model's {listing(match.missing)}"))
    if dropped := len(frame) - len(match.rows):
        notes.append(f"statsmodels left out {counted(dropped, 'row')} with missing values, and so does this.")
    return CoxData(
        replace(sample, time_name=time_name),
        design,
        cluster=None if stored["groups"] is None else coding.combined_codes([reader.one("groups", stored["groups"])]),
        offset=None if stored["offset"] is None else np.asarray(stored["offset"], float),
        strata=() if stored["strata"] is None else (stored["strata"],),
        options=FitOptions(
            initial=_unless_diverged(np.asarray(results.params, float)[selected], columns),
            initial_ties=model.ties,
            penalised=type(results).__name__.startswith("Regularized"),
        ),
        source=Source(column_names),
        rows=match.rows if dropped else None,
        notes=tuple(notes),
    )


def _selected(results: Any) -> tuple[np.ndarray, list[str]]:
    """The positions of the model's columns, and a note. ``fit_regularized(refit=True)`` has only those not at zero."""
    coefficients = np.asarray(results.params, float)
    if not getattr(results, "regularized", False) or coefficients.all():
        return np.arange(len(coefficients)), []
    if not coefficients.any():
        raise NotEstimableError("model has no coefficient other than zero. Fit it with a smaller alpha.")
    dropped = listing(name for name, value in zip(results.model.exog_names, coefficients, strict=True) if not value)
    note = f"The lasso dropped {dropped} before the refit. That the rest were selected on these data is ignored."
    return np.flatnonzero(coefficients), [note]


def _unless_diverged(coefficients: np.ndarray, columns: list[np.ndarray]) -> np.ndarray | None:
    """statsmodels never shortens a Newton step, so a skewed covariate can lead to huge values or NaN."""
    if linear_predictor(coefficients, columns).std() < DIVERGED_SD:
        return coefficients
    warn(
        "model's coefficients are huge or NaN, so its fit diverged. They are estimated afresh here. Do not use "
        "its own; refit it with method='bfgs'."
    )
    return None


def _arrays_as_fitted(model: Any) -> dict[str, Any]:
    """The model's arrays can be views of the user's frame, and change with it. Its likelihood has its own copies."""
    given = {"time": model.endog, **{key: getattr(model, key) for key in ("exog", "status", "entry", "offset")}}
    arrays = {key: None if values is None else np.array(values) for key, values in given.items()}
    status, rows = arrays["status"], np.concatenate(model.surv.stratum_rows)
    assert status is not None
    status[:] = 0  # the copies leave out rows that are never at risk, none of which has an event
    for key, values in arrays.items():
        if values is not None:
            values[rows] = np.concatenate(getattr(model.surv, f"{key}_s"))
    strata = None if model.strata is None else np.array(model.strata)
    for name, members in zip(model.surv.stratum_names, model.surv.stratum_rows, strict=True):
        if strata is not None:
            strata[members] = name
    return arrays | {"strata": strata}


def _groups(results: Any) -> np.ndarray | None:
    """The clusters of this fit. A later fit or an edit can replace them, but not the covariance that they gave."""
    if not hasattr(results, "normalized_cov_params") or getattr(results, "groups", True) is None:
        return None
    if getattr(results, "regularized", False):  # the refit after a lasso takes no groups
        return None
    model, covariance = copy.copy(results.model), np.asarray(results.cov_params())
    model.groups = getattr(results, "groups", model.groups)
    scale = np.sqrt(np.abs(np.outer(np.diag(covariance), np.diag(covariance))))

    def is_stored_covariance(other: np.ndarray) -> bool:
        return not (np.abs(other - covariance) > 1e-6 * scale).any()

    if model.groups is not None and is_stored_covariance(model.robust_covariance(results.params)):
        return np.array(model.groups)
    if is_stored_covariance(np.linalg.inv(-model.hessian(results.params))):
        return None
    raise InputError(
        "model was fitted with groups, but a later fit of the same PHReg, or an edit of their column, has replaced "
        "them. Fit it again with groups=."
    )


def _evaluate(spec: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with the formula's columns, which are missing where a variable is."""
    try:
        if hasattr(spec, "term_name_slices"):
            import patsy

            matrix = patsy.build_design_matrices([spec], frame, NA_action="drop", return_type="dataframe")[0]
        else:
            matrix = pd.DataFrame(spec.get_model_matrix(frame, na_action="drop"))
    except Exception as error:  # the formula runs the user's own code
        refuse_data(f"the model's formula cannot be evaluated on it ({str(error).splitlines()[0]})")
    return frame.drop(columns=matrix.columns, errors="ignore").join(matrix)


def _with_variables(model: Any, spec: Any, design: Design, rows: pd.DataFrame) -> Design:
    """The formula's terms and, if formulaic reads it as statsmodels did, the variables behind them.

    patsy's own fitted formula cannot be pickled.
    """
    slices = getattr(spec, "term_name_slices", None) or spec.term_slices
    names = design.names
    terms: Any = {str(t): [names.index(n) for n in spec.column_names[part] if n in names] for t, part in slices.items()}
    terms = {term: positions for term, positions in terms.items() if positions}
    reads = {term: tuple(names[j] for j in positions) for term, positions in terms.items()}
    reason = "it gives other columns outside statsmodels, as it does if narrow integers have overflowed"
    try:
        rebuilt = read_design(Reader(rows), model.formula.partition("~")[2] + " + 1")
    except InputError as error:
        rebuilt, reason = None, f"it cannot be evaluated outside statsmodels ({str(error).splitlines()[0]})"
    picks = [_position(column, rebuilt.columns) for column in design.columns] if rebuilt is not None else [None]
    if rebuilt is None or None in picks:
        return replace(
            design, terms=terms, encoder=replace(design.encoder, reads=reads, prepare=ReadyColumns(names, reason))
        )
    term_of = {j: term for term, positions in rebuilt.terms.items() for j in positions}
    reads = {term: rebuilt.encoder.reads[term_of[picks[positions[0]] or 0]] for term, positions in terms.items()}
    return replace(
        design, terms=terms, variables=rebuilt.variables, encoder=replace(rebuilt.encoder, reads=reads, picks=picks)
    )


def _position(column: np.ndarray, among: list[np.ndarray]) -> int | None:
    tolerance = 1e-6 * np.abs(column).max()  # single precision
    return next((j for j, other in enumerate(among) if np.abs(other - column).max() <= tolerance), None)


def _just_before(entry: np.ndarray, time: np.ndarray) -> np.ndarray | None:
    """PHReg counts a subject as at risk at its entry time; here risk starts after it."""
    if entry.max() <= time.min():
        return None
    exits = np.unique(time)
    position = np.searchsorted(exits, entry)
    earlier = np.append(0.0 if exits[0] > 0 else -1.0, exits)[position]
    return np.where(exits[position] == entry, (earlier + entry) / 2, entry)
