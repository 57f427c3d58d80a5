"""The one way in for pickles of format 1 (phtests 0.1.0) and format 2 (0.2.0), which name classes by their paths."""

import dataclasses
import sys
from collections.abc import Mapping
from importlib import import_module
from types import ModuleType
from typing import Any

# Every path that those formats could write, but for the public modules. The list is history, so it never changes.
_PATHS = {
    "_core.result": "Result GroupResult",
    "_core.risk_table": "RiskTable",
    "_core.table": "Spans Table",
    "_counts.risk_table": "RiskTable",
    "_counts.table": "Spans Table",
    "_influence.marginal": "Marginal",
    "_influence.study": "Study",
    "_input.sample": "Sample",
    "cox._base": "CoxResult",
    "cox._contrast": "Contrast",
    "cox._effects": "Effects",
    "cox._engine": "",
    "cox._engine.baseline": "Baseline",
    "cox._engine.data": "CoxData Design Penalty Source",
    "cox._engine.effects": "Effects",
    "cox._engine.encoder": "Encoder",
    "cox._engine.extension": "Extension",
    "cox._engine.fitted": "Fitted",
    "cox._engine.splines": "Curve",
    "cox._engine.timings": "Periods TimeFunction TimeSpline",
    "cox._engine.variables": "Variable",
    "cox.adapters._sksurv": "Features",
    "ratio._minorant": "MinorantResult",
    "ratio._result": "OddsTrendResult RatioTrendResult",
    "ratio._trend": "RatioTrendResult",
    "reports._check_report": "CheckReport",
    "reports._compare_report": "CompareReport",
    "reports._findings": "Finding FormFinding",
    "reports.cox_check": "CheckReport Finding",
    "reports.group_comparison": "CompareReport",
}
# Modules from which the manual of 0.1.0 imported, to write a test of one's own.
_MODULES = {"_core.estimator": "_bases.estimator", "_core.relabelling": "_nulls.relabelling"}


def open_old_paths(kinds: Mapping[str, type]) -> None:
    """Make each old path lead to today's class. Call it once the package is imported."""
    for old, new in _MODULES.items():
        sys.modules[f"phtests.{old}"] = import_module(f"phtests.{new}")
    for path, names in _PATHS.items():
        module = sys.modules.setdefault(f"phtests.{path}", ModuleType(f"phtests.{path}"))
        for name in names.split():
            vars(module).setdefault(name, kinds[name])


def with_defaults(kind: type, fields: dict[str, Any]) -> dict[str, Any]:
    """A field that was added after the object was stored takes its default."""
    for field in dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ():
        if field.name not in fields and field.default_factory is not dataclasses.MISSING:
            fields[field.name] = field.default_factory()
        elif field.name not in fields and field.default is not dataclasses.MISSING:
            fields[field.name] = field.default
    return fields
