"""The types of the parameters that the tests on groups share."""

from collections.abc import Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Time: TypeAlias = float | timedelta | np.timedelta64  # a timedelta if the durations are
Alternative: TypeAlias = Literal["two-sided", "greater", "less"]
TrendAlternative: TypeAlias = Literal["two-sided", "increasing", "decreasing"]
AxesLike: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"
PlotAxes: TypeAlias = "Axes | np.ndarray"  # one Axes, or an array with one for each panel
