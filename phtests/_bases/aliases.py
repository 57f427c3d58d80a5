"""The types of the parameters that the tests on groups share."""

from datetime import timedelta
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from .._counts.risk_table import WeightFunction
from ..weights import Weight

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Time: TypeAlias = float | timedelta | np.timedelta64  # a timedelta if the durations are
WeightLike: TypeAlias = WeightFunction | type[Weight] | str | None  # None is the log-rank weight
Alternative: TypeAlias = Literal["two-sided", "greater", "less"]
TrendAlternative: TypeAlias = Literal["two-sided", "increasing", "decreasing"]
PlotAxes: TypeAlias = "Axes | np.ndarray"  # one Axes, or an array with one for each panel
