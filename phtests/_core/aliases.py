"""The types of the public parameters.

Public modules import ``annotations`` from ``__future__``, so that `help` shows these names and not their expansions.
"""

from collections.abc import Hashable, Sequence
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

Label: TypeAlias = Hashable  # of a column, a term, a group or a cause
ColumnLike: TypeAlias = ArrayLike | pd.Series  # values by row, or the name of a column of `data`
ColumnsLike: TypeAlias = ColumnLike | pd.DataFrame | Sequence[Label]  # one or more columns; for covariates, a formula
FrameLike: TypeAlias = pd.DataFrame | ArrayLike  # frames of other libraries, such as polars, convert to arrays
RandomState: TypeAlias = int | np.random.Generator | None
Progress: TypeAlias = bool | Literal["auto"]
WeightType: TypeAlias = Literal["auto", "frequency", "sampling"]
Ties: TypeAlias = Literal["efron", "breslow", "grouped"]
