"""Text, HTML and JSON forms shared by results and reports."""

import functools
import math
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd


def _is_smallest_possible(p: float, n_resamples: int | None) -> bool:
    """Whether no resample was as extreme, so that the p-value is only a bound."""
    return n_resamples is not None and math.isclose(p * (n_resamples + 1), 1)


def format_p(p: float, n_resamples: int | None = None) -> str:
    if p < 1e-300:
        return "< 1e-300"
    return f"≤ {p:.3g}" if _is_smallest_possible(p, n_resamples) else f"{p:.3g}"


def p_equals(p: float, n_resamples: int | None = None) -> str:
    """The p-value for a sentence, such as "p = 0.03" or "p ≤ 0.001"."""
    text = format_p(p, n_resamples)
    return f"p {text}" if text[0] in "<≤" else f"p = {text}"


def with_p_value_bounds(frame: pd.DataFrame, n_resamples: Any, columns: tuple[str, ...] = ("p_value",)) -> pd.DataFrame:
    """The frame for display, with its resampled p-values as text. `n_resamples` can differ by row."""
    counts = n_resamples if isinstance(n_resamples, list) else [n_resamples] * len(frame)
    shown = {
        name: ["" if pd.isna(p) else format_p(p, n) for p, n in zip(frame[name], counts, strict=True)]
        for name in columns
        if name in frame
    }
    return frame.assign(**shown)


def as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Cells as they are shown. A cell that does not apply is left blank."""

    def cell(column: Any, value: Any) -> str:
        if pd.isna(value):
            return ""
        if not isinstance(value, float):
            return str(value)
        if str(column).startswith("p_") or column == "p":
            return format_p(value)
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"

    return pd.DataFrame({name: [cell(name, value) for value in frame[name]] for name in frame}, index=frame.index)


def json_ready(value: Any) -> Any:
    """The value as plain lists, dicts, strings and numbers. NaN and infinity become None."""
    if isinstance(value, pd.DataFrame):
        return json_ready((value.reset_index() if value.index.name else value).to_dict("records"))
    if isinstance(value, Mapping | pd.Series):
        return {str(key): json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [json_ready(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if hasattr(value, "to_dict"):
        return value.to_dict()
    return value if value is None or isinstance(value, str | int) else str(value)


@functools.cache
def _templates() -> Any:
    import jinja2

    loader = jinja2.PackageLoader("phtests._core")
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters["as_text"] = as_text
    return environment


def render(template: str, **values: Any) -> str:
    return _templates().get_template(template).render(**values)


def wrap(text: str) -> str:
    return textwrap.fill(text, 100, subsequent_indent="  ", break_on_hyphens=False)


# "heading", "text", "finding" (a title and the rest), "facts" (a dict), "table", "code", "note", or "figures": the
# place for a page's pictures.
Block = tuple[str, Any]


class Displayed:
    """A subclass lists its content once, in `_blocks`, and gets it as text and as HTML."""

    def _blocks(self) -> list[Block]:
        raise NotImplementedError

    def _text(self) -> str:
        parts = []
        for kind, content in self._blocks():
            if kind == "heading":
                parts.append(f"{content}\n{'-' * min(len(content), 100)}")
            elif kind == "facts":
                parts.append("\n".join(wrap(f"{name}: {value}") for name, value in content.items()))
            elif kind == "table":
                parts.append(as_text(content).to_string(index=content.index.name is not None, index_names=False))
            elif kind == "finding":
                parts.append(wrap(" ".join(content)))
            elif kind != "figures":
                parts.append(textwrap.indent(content, "    ") if kind == "code" else wrap(content))
        return "\n\n".join(parts)

    def print_summary(self) -> None:
        """Print everything that the notebook view shows."""
        print(self._text())

    def _repr_html_(self) -> str:
        return render("blocks.html", blocks=self._blocks())
