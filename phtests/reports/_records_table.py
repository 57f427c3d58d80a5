"""The records of `check` as one table."""

from collections.abc import Collection, Iterable
from dataclasses import fields
from typing import Any

import pandas as pd

from ..cox._causes.records import Record
from ..cox._design.dummies import Level
from ..cox._design.encoder import Encoder

_FIELDS = [field.name for field in fields(Record) if field.name != "supported"]
_LABELS = ("term", "variable", "reference", "value", "given", "withheld")
COLUMNS = ["cause", *_FIELDS, "quoted"]


def records_table(
    by_cause: Iterable[tuple[int | None, Record]], quoted: Collection[Record], encoder: Encoder
) -> pd.DataFrame:
    """Each record comes with the position of its cause. A record that several causes share is listed for the first."""

    def plain(name: Any, value: Any) -> Any:
        """A level of a set of dummies is its column's name, or None if all the columns are zero."""
        if not isinstance(value, Level):
            return value
        return str(value) if value in encoder.dummies[name].members else None

    rows: dict[Record, dict[str, Any]] = {}
    for cause, record in by_cause:
        values = {side: plain(record.variable, getattr(record, side)) for side in ("reference", "value")}
        values["given"] = {name: plain(name, value) for name, value in record.given.items()}
        rows.setdefault(record, vars(record) | values | {"cause": cause, "quoted": record in quoted})
    types: dict[str, Any] = dict.fromkeys(_LABELS, object) | {"cause": "Int64"}
    return pd.DataFrame(
        {name: pd.Series([row[name] for row in rows.values()], dtype=types.get(name)) for name in COLUMNS}
    )
