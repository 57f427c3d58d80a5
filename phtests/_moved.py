"""Module paths that version 0.1.0 wrote into pickles or showed in its manual, and where they lead now."""

import sys
from importlib import import_module

MOVED = {
    "_core.relabelling": "_nulls.relabelling",
    "_core.risk_table": "_counts.risk_table",
    "_core.table": "_counts.table",
    "cox._effects": "cox._engine.effects",
}

for old, new in MOVED.items():
    sys.modules[f"phtests.{old}"] = import_module(f"phtests.{new}")
