"""Who is at risk at each event, as arrays of indices that compiled loops can read."""

from typing import NamedTuple

import numpy as np

NO_INDICES = np.empty(0, np.int64)


class Layout(NamedTuple):
    """The at-risk indicator Y_i(t_e): row i is in the risk set of step e if ``low[i] <= e < high[i]``.

    A step is one event. Rows and steps are both sorted by stratum, then by time. Tied events are consecutive steps with
    one risk set. Under Efron's approximation, the k-th of d tied steps (from k = 0) removes from it the `fraction`
    k / d of each of the d rows.
    """

    event_rows: np.ndarray  # (step,), the row that has the event
    low: np.ndarray  # (row,); empty without delayed entry
    high: np.ndarray  # (row,)
    row_starts: np.ndarray  # (stratum + 1,), each stratum's first row, and then the number of rows
    step_starts: np.ndarray  # (stratum + 1,), the same for steps
    tie_first: np.ndarray  # (tie,), the first step of each set of two or more tied events
    tie_end: np.ndarray  # (tie,), the step after its last
    fraction: np.ndarray  # (step,)

    def first_steps(self) -> np.ndarray:
        """The first step at which each row can be at risk, with or without delayed entry."""
        return self.low if len(self.low) else np.repeat(self.step_starts[:-1], np.diff(self.row_starts))

    def row_strata(self) -> np.ndarray:
        """Each row's stratum, counted among those that have rows."""
        return np.repeat(np.arange(len(self.row_starts) - 1), np.diff(self.row_starts))

    def without_ties(self, **changes: np.ndarray) -> "Layout":
        """A copy with these fields changed, and with no correction for ties."""
        return self._replace(tie_first=NO_INDICES, tie_end=NO_INDICES, **changes)
