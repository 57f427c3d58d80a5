"""The one visual style, and the layout of panels."""

import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._core.errors import InputError

# Okabe and Ito's colours, which stay distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MAIN, ALERT, GREY = COLOURS[0], COLOURS[1], "#7F7F7F"
REFERENCE: dict[str, Any] = {"color": GREY, "linestyle": "--", "linewidth": 1}
LIMIT: dict[str, Any] = {"color": ALERT, "linestyle": ":", "linewidth": 1.4}
MOST_BANDS = 4  # groups; more confidence bands would hide the curves

_offscreen = ContextVar("offscreen", default=False)


@contextmanager
def offscreen() -> Iterator[None]:
    """Make figures that pyplot does not know, so that a notebook does not show them."""
    token = _offscreen.set(True)
    try:
        yield
    finally:
        _offscreen.reset(token)


def new_figure(width: float, height: float) -> Figure:
    if _offscreen.get():
        return Figure(figsize=(width, height), layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def line(index: int) -> dict[str, Any]:
    """The colour and dashes of the line with this index."""
    return {"color": COLOURS[index % 6], "linestyle": ("-", "--", "-.", ":")[index // 6 % 4], "linewidth": 1.7}


def given_axes(ax: Any, count: int) -> np.ndarray:
    axes = np.ravel(np.array(ax, dtype=object))
    if len(axes) < count or not all(isinstance(item, Axes) for item in axes):
        raise InputError(f"ax must be None, one matplotlib Axes, or {count} of them for this plot's panels.")
    return axes[:count]


def single(ax: Any, height: float = 4.4) -> Any:
    return new_figure(7, height).subplots() if ax is None else given_axes(ax, 1)[0]


def stacked(ax: Any, heights: Sequence[float], share_time: bool = True) -> list[Any]:
    """Panels one above the other. Given one Axes, only the last panel is drawn, and the rest are None."""
    if ax is None:
        return list(new_figure(7, sum(heights) + 0.8).subplots(len(heights), sharex=share_time, height_ratios=heights))
    return [*[None] * (len(heights) - 1), ax] if isinstance(ax, Axes) else list(given_axes(ax, len(heights)))


def grid(ax: Any, count: int, columns: int, size: tuple[float, float], **ratios: Any) -> np.ndarray:
    """`count` panels: in a new figure, in the given Axes, or in the space of one given Axes."""
    rows = -(-count // columns)
    if ax is None:
        figure: Any = new_figure(*size)
        cells = figure.add_gridspec(rows, columns, **ratios)
    elif isinstance(ax, Axes) and count > 1 and (space := ax.get_subplotspec()) is not None:
        figure, cells = ax.figure, space.subgridspec(rows, columns, hspace=0.7, wspace=0.4, **ratios)
        ax.set_visible(False)
    else:
        return given_axes(ax, count)
    return np.array([figure.add_subplot(cells[index]) for index in range(count)], dtype=object)


def returned(axes: Sequence[Any]) -> Any:
    """What a ``plot`` method returns: the one Axes that was drawn on, or an array of them."""
    drawn = [ax for ax in axes if ax is not None]
    return drawn[0] if len(drawn) == 1 else np.array(drawn, dtype=object)


def thinned(length: int, most: int = 3000) -> np.ndarray:
    """Positions of enough points for a curve to look the same."""
    return np.unique(np.linspace(0, length - 1, min(length, most)).round().astype(int))


def short(label: Any, width: int = 28) -> str:
    return textwrap.fill(str(label), width, max_lines=3, placeholder="…") if len(str(label)) > width else str(label)


def legend(ax: Any, handles: Sequence[Any], labels: Sequence[Any], title: str | None = None, **place: Any) -> None:
    if len(handles) > 24:  # it would hide the plot
        return
    # Labels are set afterwards, because matplotlib drops those that start with an underscore.
    options = {"fontsize": 9, "title_fontsize": 9, "ncols": 1 + (len(handles) - 1) // 6, "loc": "best"} | place
    box = ax.legend(handles, ["x"] * len(handles), title=title, framealpha=0.85, edgecolor="none", **options)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(short(label, 44))
    plain(*box.get_texts(), box.get_title())


def plain(*texts: Any) -> None:
    """Users' labels are never read as mathematics."""
    for text in texts:
        text.set_parse_math(False)
        text.set_usetex(False)


def ratio_scale(ax: Any, which: str = "y") -> None:
    """A log axis that includes 1, with plain numbers."""
    getattr(ax, f"set_{which}scale")("log")
    limits = np.clip(getattr(ax, f"get_{which}lim")(), [1e-3, 1.25], [0.8, 1e3])
    low, high = getattr(ax, f"set_{which}lim")(limits)
    axis, span = getattr(ax, f"{which}axis"), high / low
    steps = (1,) if span > 300 else (1, 2, 5) if span > 10 else (1, 1.5, 2, 3, 5, 7)
    narrow = ticker.MaxNLocator(5, steps=[1, 2, 5, 10])
    axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=12) if span > 2.5 else narrow)
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())


def band(ax: Any, x: Any, lower: Any, upper: Any, colour: str, among: int = 1, **options: Any) -> Any:
    """A confidence band, fainter if it is one `among` several."""
    return ax.fill_between(x, lower, upper, color=colour, alpha=0.2 / among**0.5, linewidth=0, **options)


def label_rows(ax: Any, labels: Sequence[Any], width: int = 28) -> None:
    ax.set_yticks(range(len(labels)), [short(label, width) for label in labels])
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    plain(*ax.get_yticklabels())


def finish(ax: Any, x: str = "", y: str = "", title: str = "", title_width: int = 75, **title_style: Any) -> None:
    """Set the axis labels and the title, as plain wrapped text."""
    wrapped = "\n".join(short(part, title_width) for part in title.split("\n"))
    plain(ax.set_xlabel(short(x, 70), fontsize=10), ax.set_ylabel(short(y, 44), fontsize=10))
    plain(ax.set_title(wrapped, fontsize=10.5, **title_style))
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=9)


def rows_of(frame: Any, label: Any, column: str = "term") -> Any:
    """The rows whose `column` equals `label`, which may be a tuple: pandas would compare that part by part."""
    return frame[frame[column].isin([label]) if isinstance(label, tuple) else frame[column] == label]
