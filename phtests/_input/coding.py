"""Columns as times, event flags, weights and labels. Every coding that is accepted is listed here."""

import datetime
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._core.errors import InputError, listing, warn
from .._thresholds.curves import MAX_CAUSES, MAX_EVENT_CODES
from .columns import Column
from .options import number

DAY = np.timedelta64(1, "D")
_EVENT_WORDS = {
    "1": True,
    "1.0": True,
    "true": True,
    "yes": True,
    "0": False,
    "0.0": False,
    "false": False,
    "no": False,
}
_CENSORING_WORDS = ("0", "censor", "censored")
_CENSORING_NAME = re.compile(r"(?<![a-z])(cnsr|cens|censor|censored|censoring)(?![a-z])")
_NEGATION = re.compile(r"(?<![a-z])(not|non|no|un)(?![a-z])")
_DASH = re.compile("[\u2010-\u2015\u2212]")
_INVISIBLE_OR_ACCENT = re.compile("[\u00ad\u200b-\u200f\u2060\ufeff\u0300-\u0337]")
# Signs ("A-", "<5"), and marks that make a number ("1.5", "1-2", ".5", "-1"), tell labels apart. These do not:
_IDLE_PUNCTUATION = re.compile(
    r"""["`!“”]
    | [.,;:_/]+(?!\d) | (?<=[^\W\d])[.,;:_/]+
    | (?<=[^\W\d])[-(](?=\w) | (?<=\d)[-(](?=[^\W\d]) | (?<=[^\W\d])\)
    | ['’](?=[^\W\d])""",
    re.VERBOSE,
)
_DATE_TEXT = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}")


def _as_array(column: Column) -> np.ndarray:
    values = np.asarray(column.values)
    if values.dtype.kind == "S":
        return values.astype(str)
    if values.dtype == object and isinstance(values[0], datetime.timedelta | np.timedelta64):
        return pd.to_timedelta(values).to_numpy()
    return values


def is_timedelta(column: Column) -> bool:
    return _as_array(column).dtype.kind == "m"


def as_numbers(column: Column) -> np.ndarray:
    """Finite floats. Timedeltas become days."""
    values = _as_array(column)
    if values.dtype.kind in "biuf":
        return values.astype(float, copy=False)
    if values.dtype.kind == "m":
        if np.datetime_data(values.dtype)[0] in ("Y", "M"):
            raise InputError(f"{column} counts months or years, whose length varies. Pass numbers: .astype(int).")
        return values / DAY
    dates = f"{column} holds dates, not elapsed times. Subtract each row's start, as in data['end'] - data['start']."
    if values.dtype.kind == "M" or isinstance(values[0], datetime.date | pd.Period):
        raise InputError(dates)
    if values.dtype.kind == "c":
        raise InputError(f"{column} holds complex numbers. Pass real ones.")
    try:
        numbers = values.astype(float)
    except (TypeError, ValueError):
        bad = pd.to_numeric(pd.Series(values.astype(str)), errors="coerce").isna().to_numpy()
        example = str(values[bad.argmax()]).strip()
        if _DATE_TEXT.match(example):
            raise InputError(dates) from None
        fix = "Convert the column to numbers."
        if re.fullmatch(r"[-+]?[\d. ]*,[\d.,]+", example):
            fix = "If the commas are decimal commas, read the file with decimal=','; if not, with thousands=','."
        column.refuse(bad, f"text that is not a number, such as {example!r},", fix)
        raise InputError(f"{column} is not numeric. {fix}") from None
    column.refuse(~np.isfinite(numbers), "missing (NaN) or infinite values", "Fill them in or drop those rows.")
    return numbers


def as_times(column: Column) -> np.ndarray:
    if column.values.dtype == bool:
        raise InputError(f"{column} holds True and False, not times. Are durations and events swapped?")
    times = as_numbers(column)
    if times.min() < 0:
        column.refuse(times < 0, "negative times", "Count time from each subject's own start.")
    return times


def as_time_point(name: str, value: Any, in_days: bool) -> float:
    """One positive time, on the scale of the durations."""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        if not in_days:
            raise InputError(f"{name} is a timedelta but durations are plain numbers. Give it in the durations' unit.")
        value = pd.Timedelta(value) / pd.Timedelta(days=1)
    return number(name, value)


def as_events(column: Column) -> np.ndarray:
    values = _as_array(column)
    if values.dtype.kind == "b":
        return values
    if values.dtype.kind in "iuf":
        flags = values == 1
        if np.count_nonzero(flags) == np.count_nonzero(values):
            return flags
        distinct = np.unique(values).tolist()
    else:
        codes, uniques = pd.factorize(values.astype(object))
        meanings = [_EVENT_WORDS.get(str(value).strip().casefold()) for value in uniques]
        if None not in meanings:
            return np.array(meanings, dtype=bool)[codes]
        distinct = sorted(uniques.tolist(), key=str)

    problem = f"{column} must be 0/1, True/False or yes/no, but holds {listing(distinct)}."
    source = "events" if column.name is None else f"data[{column.name!r}]"
    if _named_like_censoring(column) and 0 in distinct:
        raise InputError(
            f"{problem} Its name suggests reasons for censoring. If 0 marks an event, as in ADaM, pass {source} == 0; "
            "if these are competing causes, pass cause=."
        )
    if len(distinct) > MAX_EVENT_CODES:
        raise InputError(f"{problem} These look like durations: the order is fit(durations, events, ...).")
    if distinct == [1, 2]:
        raise InputError(f"{problem} If 2 marks an event, as in R, pass {source} == 2.")
    if distinct[0] == 0 and len(distinct) > 2:
        raise InputError(
            f"{problem} For one of competing causes, pass cause={distinct[1]!r}; for any event, {source} > 0."
        )
    comparisons = " or ".join(f"{source} == {value!r}" for value in distinct)
    raise InputError(f"{problem} Say which value marks an event: pass {comparisons}.")


def _named_like_censoring(column: Column) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(column.name)).casefold()
    return bool(_CENSORING_NAME.search(words)) and not _NEGATION.search(words)


def warn_if_censoring_flag(column: Column, frame: pd.DataFrame | None) -> None:
    """Warn if the events column has a name under which 1 often marks a censoring."""
    if not _named_like_censoring(column):
        return
    # A Series keeps its name through a comparison, so check whether the user has already inverted the column.
    if frame is not None and column.name in frame:
        given = frame[column.name].to_numpy()
        derived = given.dtype.kind in "biuf" and (
            (given.dtype == bool) != (column.values.dtype == bool) or not np.array_equal(given, column.values)
        )
    else:
        derived = column.values.dtype == bool and "censored" not in str(column.name).casefold()
    if derived:
        return
    no: Any = 0
    if column.values.dtype.kind not in "biuf":
        words = pd.unique(np.asarray(column.values, dtype=object))
        no = next((word for word in words if _EVENT_WORDS.get(str(word).strip().casefold()) is False), 0)
    warn(
        f"{column} is named like a censoring flag, but its {no!r} is read as a censoring, not as an event. If {no!r} "
        f"marks an event, as in ADaM's CNSR, every result is wrong: pass (data[{column.name!r}] == {no!r}).to_numpy(). "
        "If it does not, rename the column."
    )


def as_causes(column: Column, cause: Any) -> tuple[np.ndarray, np.ndarray]:
    """Flags for the events of this cause, and for those of the others."""
    codes, labels = as_labels(column)
    censoring = [label for label in labels if label == 0 or str(label).strip().casefold() in _CENSORING_WORDS]
    if len(labels) > MAX_CAUSES:
        raise InputError(
            f"{column} has {len(labels):,} values, too many for causes. The order is fit(durations, events)."
        )
    if not censoring and any(isinstance(label, str) for label in labels):
        raise InputError(f"{column} holds {listing(labels)}. With cause=, mark a censoring by 0 or 'censored'.")
    causes = [label for label in labels if label not in censoring]
    if np.ndim(cause) or cause not in causes:
        raise InputError(
            f"cause={cause!r} is not a cause in {column}, where 0 is a censoring. Choose from {listing(causes)}."
        )
    if not censoring:
        warn(
            f"{column} holds {listing(labels)} and no 0, so nobody is censored and every other code is a competing "
            "cause. If one of them marks a censoring, recode it as 0."
        )
    event = codes == labels.index(cause)
    return event, np.array([label in causes for label in labels])[codes] & ~event


def as_weights(column: Column) -> np.ndarray:
    weights = as_numbers(column)
    column.refuse(weights < 0, "negative weights", "A weight is how many subjects a row stands for.")
    if not weights.any():
        raise InputError(f"{column} is zero in every row. Give at least some rows a positive weight.")
    return weights


def as_labels(column: Column) -> tuple[np.ndarray, list[Any]]:
    """Codes from 0, and the labels in use: in the order of their categories, or else sorted."""
    values = column.values
    if isinstance(values, pd.Categorical):
        codes, used = _factorize_small(values.codes)
        labels = values.categories[used].tolist()
    elif values.dtype.kind in "biu" and 0 <= values.min() <= values.max() < 100_000:
        codes, used = _factorize_small(values.view(np.int8) if values.dtype == bool else values)
        labels = used.astype(values.dtype).tolist()
    else:
        try:
            codes, uniques = pd.factorize(
                values.astype(float if values.dtype.kind == "f" else values.dtype.newbyteorder("="), copy=False),
                sort=True,
            )
        except TypeError as error:
            raise InputError(f"{column} mixes values that cannot be sorted. Convert it with .astype(str).") from error
        labels = pd.Index(uniques).tolist()
    if any(isinstance(label, str) for label in labels):
        _warn_if_labels_look_alike(column, labels)
    return codes, labels


def _factorize_small(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factorise small non-negative integers without hashing or sorting."""
    values = values.astype(np.intp, copy=False)
    present = np.bincount(values) > 0
    return (values if present.all() else (np.cumsum(present) - 1)[values]), np.flatnonzero(present)


def _bare(label: Any) -> str:
    """A label without its case, accents, spaces, invisible characters, or punctuation that carries no meaning."""
    text = unicodedata.normalize("NFKD", str(label)).casefold()
    if not text.isascii():
        text = _INVISIBLE_OR_ACCENT.sub("", _DASH.sub("-", text))
    text = "".join(text.replace(" -", "\N{MINUS SIGN}").split())  # "dose -1" is not "dose 1"
    return _IDLE_PUNCTUATION.sub("", text) or text


def _warn_if_labels_look_alike(column: Column, labels: list[Any]) -> None:
    spellings = defaultdict(list)
    for label in labels:
        spellings[_bare(label)].append(label)
    if alike := [variants for variants in spellings.values() if len(variants) > 1]:
        more = f", and {len(alike) - 1:,} more such" if len(alike) > 1 else ""
        same_print = len({unicodedata.normalize("NFC", str(label)) for label in alike[0]}) < len(alike[0])
        encoded = " (they print alike, but their types or Unicode forms differ)" if same_print else ""
        warn(
            f"{column} has labels that differ only by case or spaces, punctuation or accents: {listing(alike[0])}"
            f"{encoded}{more}. They are kept apart. If they mean the same, give them one spelling with .replace()."
        )


def crossed_label(labels: Iterable[Any]) -> str:
    return "/".join(map(str, labels))


def combined_codes(columns: list[Column]) -> np.ndarray:
    """One code for each combination of the columns' labels."""
    if not columns:
        raise InputError("strata, cluster or id is an empty list. Name a column, or pass None.")
    codes = as_labels(columns[0])[0]
    for column in columns[1:]:
        more, labels = as_labels(column)
        codes = pd.factorize(codes * len(labels) + more, sort=True)[0]
    return codes
