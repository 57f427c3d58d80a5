"""What `check` and `compare` share."""

from __future__ import annotations

import base64
import io
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._bases.aliases import AxesLike, PlotAxes
from .._bases.result import Result
from .._core.display import Block, Displayed, json_ready, render
from .._core.errors import InputError
from .._input.options import MAX_RESAMPLES
from .._stored import Stored
from .._thresholds.curves import DEFAULT_RESAMPLES

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Report(Stored, Displayed):
    """Several tests with one overall p-value.

    Attributes
    ----------
    p_value : float
        Calibrated for all the tests that it combines.
    alpha : float
        The significance level of the verdicts.
    summary : pandas.DataFrame
        The evidence, as a table.
    results : dict
        Each test's own `Result`, by name.
    n_resamples : int
        The number of simulated samples behind `p_value`.
    notes : tuple of str
        What was done, and any reasons for doubt.
    """

    p_value: float
    alpha: float
    summary: pd.DataFrame
    results: dict[str, Result]
    n_resamples: int
    notes: tuple[str, ...]

    def plot(self, ax: AxesLike = None) -> PlotAxes:
        """Draw the report's figure.

        Parameters
        ----------
        ax : array of matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        numpy.ndarray of matplotlib.axes.Axes
            The panels.
        """
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """Convert the report to plain values.

        Returns
        -------
        dict
            The public attributes by name, in a form that ``json.dumps`` accepts.
        """
        return {name: json_ready(value) for name, value in vars(self).items() if not name.startswith("_")}

    def _require(self, part: T | None) -> T:
        if part is None:
            raise InputError("This report was made by an earlier phtests, which did not store that. Make it again.")
        return part

    def _figures(self) -> list[Any]:
        return [self.plot()]

    def _provenance(self) -> list[Block]:
        """What the page adds to the printed report, so that it can stand alone."""
        return []

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """Render the report and its figures as one self-contained web page.

        Parameters
        ----------
        path : str or path-like, optional
            A file to write the page to.

        Returns
        -------
        str
            The page.
        """
        from ..plotting.style import offscreen

        blocks, pictures = [*self._blocks(), *self._provenance()], []
        with offscreen():
            for axes in self._figures():
                np.ravel(axes)[0].figure.savefig(image := io.BytesIO(), format="png", dpi=130)
                picture = {"alt": f"Plots for: {blocks[0][1]}", "png": base64.b64encode(image.getvalue()).decode()}
                pictures.append(("image", picture))
        kinds = [kind for kind, _ in blocks]
        position = kinds.index("figures") if "figures" in kinds else kinds.index("table") + 1
        blocks[position:position] = pictures
        page = render("page.html", blocks=blocks)
        if path is not None:
            Path(path).write_text(page, encoding="utf-8")
        return page


def affordable_resamples(cells: int, work: float, smallest_p: float) -> int:
    """Up to 4,999 resamples, fewer for large data, but always enough to reach `smallest_p`.

    A resampling test holds its level with any number; fewer only cost a little power and resolution.
    """
    count = max(min(DEFAULT_RESAMPLES, work / cells), 1 / smallest_p)
    return min(MAX_RESAMPLES, 100 * math.ceil(count / 100 - 1e-9) - 1)
