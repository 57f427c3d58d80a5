"""lifelines code that repairs a model. Every name in it is written with ``repr``, so any name is safe."""

from collections.abc import Hashable
from typing import Any

import pandas as pd

from ..cox._engine.data import CoxData, Source, unused_name

_MOST_STRATA = 10


def remedy(data: CoxData, term: Hashable, cuts: list[float], shrunk: bool) -> tuple[str, str]:
    """The advice in words, and code that turns the training frame ``data`` into the model ``repaired``."""
    source = data.source or Source(data.frame()[1])
    columns = [data.design.names[j] for j in data.design.terms[term]]
    lines = ["from lifelines import CoxPHFitter", "", *_frame(data, source)]
    arguments, penalty = dict(source.arguments), dict(source.penalty)
    if isinstance(arguments.get("strata"), str):
        arguments["strata"] = [arguments["strata"]]
    if data.penalised and not penalty:
        lines.append("# Penalties are scaled differently in lifelines: choose this one afresh.")
        penalty = {"penalizer": 0.01}
    if data.offset is not None:
        lines.append("# lifelines takes no offset, so the model's is left out.")

    if _can_stratify(data, term):
        advice = f"Stratify on {term}. The other hazard ratios stay adjusted for it, but it gets none of its own."
        arguments["strata"] = [*arguments.get("strata", []), *columns]
    else:
        advice = f"Split time, so that {term} has a hazard ratio in each period. Each added one is the change at a cut."
        lines += _split(data, arguments, columns, cuts)
        if shrunk and not penalty:
            penalty = {"penalizer": 0.01}
    if data.sandwich:
        arguments["robust"] = True
        if "entry_col" in arguments:
            lines.append("# lifelines' robust errors ignore entry times: take intervals from the report instead.")
            del arguments["robust"]
            if (cluster := arguments.pop("cluster_col", None)) is not None:
                lines.append(f"frame = frame.drop(columns=[{cluster!r}])")
    lines.append(f"repaired = CoxPHFitter({_keywords(penalty)}).fit(\n    frame, {_keywords(arguments)}\n)")
    imports = [f"import {module}" for module in ("formulaic", "pandas", "phtests") if f" {module}." in "\n".join(lines)]
    return advice, "\n".join(imports + lines)


def _keywords(arguments: dict[str, Any]) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in arguments.items())


def _frame(data: CoxData, source: Source) -> list[str]:
    if not source.in_data:
        return ["frame = phtests.model_frame(model, data)"]
    outcome = [name for key, value in source.arguments.items() for name in (value if key == "strata" else [value])]
    if source.formula is None:
        return [f"frame = data[{[*outcome, *data.design.names]!r}].reset_index(drop=True)"]
    return [
        "rows = data.reset_index(drop=True)",
        f"design = formulaic.model_matrix({source.formula!r}, rows)",
        f"frame = rows[{outcome!r}].join(design.drop(columns='Intercept', errors='ignore'))",
    ]


def _can_stratify(data: CoxData, term: Hashable) -> bool:
    """A binary or categorical main effect, in a model that has something else to estimate."""
    in_formula = data.source is None or data.source.formula is not None
    if len(data.design.terms) == 1 or (in_formula and ":" in str(term)):
        return False
    columns = [data.design.columns[j] for j in data.design.terms[term]]
    return len(columns) < _MOST_STRATA and all(len(pd.unique(column)) == 2 for column in columns)


def _split(data: CoxData, arguments: dict[str, Any], columns: list[Hashable], cuts: list[float]) -> list[str]:
    lines, taken = [], [*data.design.names, *map(str, arguments.values())]
    if "entry_col" not in arguments:
        arguments["entry_col"] = unused_name("start", taken)
        # Risk begins just after the start, so an event at time zero needs a start before it.
        lines.append(f"frame[{arguments['entry_col']!r}] = {0.0 if data.sample.time.min() > 0 else -1.0}")
    if "event_col" not in arguments:
        arguments["event_col"] = unused_name("event", taken)
        lines.append(f"frame[{arguments['event_col']!r}] = 1")
    start, stop, event = (repr(arguments[key]) for key in ("entry_col", "duration_col", "event_col"))
    return [
        *lines,
        f"frame = frame.astype({{{start}: float, {stop}: float, {event}: int}})",
        f"for cut in {cuts!r}:",
        f"    early, late = frame[frame[{start}] < cut].copy(), frame[frame[{stop}] > cut].copy()",
        f"    early.loc[early[{stop}] > cut, [{stop}, {event}]] = cut, 0",
        f"    late[{start}] = late[{start}].clip(lower=cut)",
        "    frame = pandas.concat([early, late], ignore_index=True)",
        f"    for column in {columns!r}:",
        f"        frame[f'{{column}} after {{cut}}'] = frame[column] * (frame[{start}] >= cut)",
    ]
