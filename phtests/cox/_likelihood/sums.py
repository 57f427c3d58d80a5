"""Sums over risk sets.

Each class of `Risks` stands for the matrix R_ei = Y_i(t_e) w_i exp(η_i(t_e)), by (step, row). The matrix is never
formed.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._core.chunks import CHUNK, chunks
from ..._core.compiled import kernel
from ..._core.progress import tick
from .layout import Layout

ONES = np.empty((1, 0))  # stands for a row of ones among the values to sum
_TILE = 2**16  # risk scores computed at once: half a megabyte stays in the cache
_MANY_COLUMNS = 32  # from here a symmetric matrix product, which does half the work, is faster
_LOOP_WORK = 20_000  # multiplications in a block, from which a matrix product for each block is faster than bincount


class Risks(Protocol):
    """Products with the matrix R of weighted risk scores, by (step, row)."""

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Σ_i R_ei values_ki: (value, step) from (value, row). `ONES` gives S⁽⁰⁾, and the covariates give S⁽¹⁾."""

    def totals(self, by_step: np.ndarray) -> np.ndarray:
        """Σ_e by_step_e R_ei, by row. The baseline hazard's increments give each row's expected number of events."""

    def moments(self, by_step: np.ndarray) -> np.ndarray:
        """Σ_e by_step_e S⁽²⁾_e within each block, where S⁽²⁾_e = Σ_i R_ei z_i z_i′: (block, column, column)."""


class FixedRisks:
    """Risk scores that are constant in time, by row. Running sums then give each product in linear time."""

    def __init__(self, layout: Layout, z: np.ndarray, risk: np.ndarray) -> None:
        self.layout, self.z, self.risk = layout, z, risk

    def sums(self, values: np.ndarray) -> np.ndarray:
        sums = np.empty((len(values), len(self.layout.event_rows)))
        risk_sums(self.layout, self.risk, values, sums)
        return sums

    def totals(self, by_step: np.ndarray) -> np.ndarray:
        totals = while_at_risk(self.layout, by_step)
        totals *= self.risk
        return totals

    def moments(self, by_step: np.ndarray) -> np.ndarray:
        return cross_product(self.z, self.totals(by_step))[None]

    def moments_by_block(self, by_step: np.ndarray, cells: "BlockCells") -> np.ndarray:
        """`moments` within the blocks of `cells`, at about the cost of one block.

        A row contributes to the cell in which it exits, to the one in which it enters, and to the whole cells between.
        """
        z, risk, late, n_cells = self.z, self.risk, cells.late, len(cells.sizes)
        in_exit_cell = risk * while_at_risk(cells.exits, by_step)
        moments = cross_products(z, in_exit_cell, cells.block[cells.last], cells.n_blocks)
        if len(late):
            in_entry_cell = risk[late] * while_at_risk(cells.entries, by_step)
            moments += cross_products(z[:, late], in_entry_cell, cells.block[cells.first[late] - 1], cells.n_blocks)
        by_cell, spanning = np.add.reduceat(by_step, cells.starts[:-1]), risk * (cells.first < cells.last)
        if len(self.layout.row_starts) > 2:  # a matrix for each cell of each stratum would be too many
            _add_whole_cells(z, spanning, cells.first, cells.last, by_cell, cells.block, moments)
            return moments
        change = cross_products(z, spanning, cells.last, n_cells + 1)
        if len(self.layout.low):
            change -= cross_products(z, spanning, cells.first, n_cells + 1)
        return moments + by_cell[:, None, None] * change[:0:-1].cumsum(axis=0)[::-1]


class BlockCells:
    """Each row's follow-up, divided among cells. A cell is the steps of one stratum in one block.

    A row is at risk in a part of the cell in which it enters, throughout some whole cells, and in a part of the cell in
    which it exits.

    Attributes
    ----------
    starts : (cell + 1,), each cell's first step, and then the number of steps
    sizes, block : (cell,), each cell's number of steps, and its block
    first, last : (row,); the whole cells run from `first` to before `last`, and the row exits in `last`
    late : the rows that enter within the cell before `first`
    exits, entries : layouts of the partial cells, in which each cell is treated as a stratum
    whole : the whole cells
    """

    def __init__(self, layout: Layout, exit_step: np.ndarray, block: np.ndarray) -> None:
        """`block` is by step. `exit_step` is `high` at the rows' exit times, and must never decrease.

        It differs from ``layout.high`` for grouped times, where a row leaves the survivors before its own event.
        """
        self.starts = np.union1d(layout.step_starts, np.flatnonzero(np.diff(block)) + 1)
        self.sizes, self.block, self.n_blocks = np.diff(self.starts), block[self.starts[:-1]], int(block.max()) + 1
        low = layout.first_steps()
        cell_of_step = np.repeat(np.arange(len(self.sizes)), self.sizes)
        self.first = np.append(0, cell_of_step + 1)[low]
        self.last = cell_of_step[np.maximum(exit_step - 1, 0)]
        edges = np.arange(len(self.starts))
        self.exits = layout._replace(
            low=np.minimum(np.maximum(low, self.starts[self.last]), layout.high),
            row_starts=np.searchsorted(self.last, edges),
            step_starts=self.starts,
        )
        late = np.flatnonzero((self.first <= self.last) & (low < self.starts[self.first]))
        self.late = late = late[np.argsort(low[late], kind="stable")]
        entered = self.first[late]
        row_starts = np.searchsorted(entered - 1, edges)
        self.entries = layout.without_ties(
            low=low[late], high=self.starts[entered], row_starts=row_starts, step_starts=self.starts
        )
        self.whole = CellSpans.of(self.starts, block, self.first, self.last)


class CellSpans(NamedTuple):
    """Row i is at risk throughout the cells from `first[i]` to before `end[i]`."""

    starts: np.ndarray  # each cell's first step, then the number of steps
    block: np.ndarray  # by cell
    first: np.ndarray
    end: np.ndarray
    tiles: list[tuple[slice, slice, int]]

    @classmethod
    def of(cls, starts: np.ndarray, step_block: np.ndarray, first: np.ndarray, end: np.ndarray) -> "CellSpans":
        return cls(starts, step_block[starts[:-1]], first, end, list(_tiles(first, end)))


def _tiles(first: np.ndarray, end: np.ndarray) -> Iterator[tuple[slice, slice, int]]:
    """Cut the (cell, row) matrix into rectangles that fit in the cache.

    Each is some consecutive rows, the cells that any of them spans, and how many of the first cells they all span.
    """
    start, size = 0, 256
    while start < len(first):
        rows = slice(start, start + size)
        low, high = int(first[rows].min()), int(end[rows].max())
        area = size * max(high - low, 1)
        if area > 2 * _TILE and size > 1:
            size //= 2
            continue
        if high > low:
            shared = max(int(end[rows].min()) - low, 0) if first[rows].max() == low else 0
            yield rows, slice(low, high), shared
        start += size
        if area <= _TILE // 2:
            size = min(2 * size, CHUNK)


class CellRisks:
    """The `Risks` of whole cells. Row i has the risk score exp(base_i + z_i′ β) in each cell that it spans.

    `base` is by row, and `coefficients` (β) by (block, column).
    """

    def __init__(self, cells: CellSpans, z: np.ndarray, base: np.ndarray, coefficients: np.ndarray) -> None:
        self.cells, self.z, self.base, self.coefficients, self.n_blocks = (
            cells,
            z,
            base,
            coefficients[cells.block],
            len(coefficients),
        )

    def _risks(self, rows: slice, cells: slice) -> np.ndarray:
        predictor = self.coefficients[cells] @ self.z[:, rows]
        predictor += self.base[rows]
        return np.exp(predictor, out=predictor)

    def _tiles(self) -> Iterator[tuple[slice, slice, np.ndarray]]:
        """Each rectangle's rows, cells and risk scores by (cell, row). A row that is not at risk has zero."""
        for rows, cells, shared in self.cells.tiles:
            tick("summing over risk sets")
            risks, edge = self._risks(rows, cells), np.arange(cells.start + shared, cells.stop)[:, None]
            np.copyto(risks[shared:], 0.0, where=(edge < self.cells.first[rows]) | (edge >= self.cells.end[rows]))
            yield rows, cells, risks

    def sums(self, values: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(self.coefficients), len(values)))
        for rows, cells, risks in self._tiles():
            sums[cells] += risks @ values[:, rows].T if values.size else risks.sum(axis=1, keepdims=True)
        return np.repeat(sums.T, np.diff(self.cells.starts), axis=1)

    def totals(self, by_step: np.ndarray) -> np.ndarray:
        by_cell, totals = np.add.reduceat(by_step, self.cells.starts[:-1]), np.zeros(len(self.base))
        for rows, cells, risks in self._tiles():
            totals[rows] = by_cell[cells] @ risks
        return totals

    def moments(self, by_step: np.ndarray) -> np.ndarray:
        by_cell, width = np.add.reduceat(by_step, self.cells.starts[:-1]), len(self.z)
        upper = np.triu_indices(width)
        packed = np.zeros((self.n_blocks, len(upper[0])))
        for rows, cells, risks in self._tiles():
            z = self.z[:, rows]
            if 2 * len(risks) < width:  # whichever way forms fewer products
                part = np.array([((z * risk) @ z.T)[upper] for risk in risks])
            else:
                part = risks @ (z[upper[0]] * z[upper[1]]).T
            part *= by_cell[cells, None]
            if len(by_cell) == len(packed) and (np.diff(self.cells.block[cells]) == 1).all():
                packed[self.cells.block[cells.start] :][: len(part)] += part
            else:
                np.add.at(packed, self.cells.block[cells], part)
        moments = np.empty((len(packed), width, width))
        moments[:, upper[0], upper[1]] = moments[:, upper[1], upper[0]] = packed
        return moments


class ChangingRisks:
    """The `Risks` under coefficients that change from block to block: whole cells, plus the partial ones at each end.

    No row is split into (start, stop] pieces. The time is proportional to rows × blocks, and the memory to rows.
    """

    def __init__(self, cells: BlockCells, z: np.ndarray, base: np.ndarray, coefficients: np.ndarray) -> None:
        self.cells, self.whole = cells, CellRisks(cells.whole, z, base, coefficients)
        ends: list[tuple[Any, Layout, np.ndarray]] = [(slice(None), cells.exits, cells.last)]
        if len(cells.late):
            ends.append((cells.late, cells.entries, cells.first[cells.late] - 1))
        self.parts = []
        for rows, layout, cell in ends:
            block = cells.block[cell]
            predictor = base[rows] + predictors(z[:, rows], coefficients, block)
            risk = np.where(layout.high > layout.low, np.exp(predictor), 0.0)
            self.parts.append((rows, block, FixedRisks(layout, z[:, rows], risk)))

    def sums(self, values: np.ndarray) -> np.ndarray:
        sums = self.whole.sums(values)
        for rows, _, part in self.parts:
            sums += part.sums(np.ascontiguousarray(values[:, rows]) if values.size else values)
        return sums

    def totals(self, by_step: np.ndarray) -> np.ndarray:
        totals = self.whole.totals(by_step)
        for rows, _, part in self.parts:
            totals[rows] += part.totals(by_step)
        return totals

    def moments(self, by_step: np.ndarray) -> np.ndarray:
        moments = self.whole.moments(by_step)
        for _, block, part in self.parts:
            moments += cross_products(part.z, part.totals(by_step), block, len(moments))
        return moments


def predictors(z: np.ndarray, coefficients: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Each row's z′β under the coefficients of its `block`. `z` is (column, row), `coefficients` (block, column)."""
    values = np.empty(len(block))
    for rows in chunks(len(block)):
        row_blocks = block[rows]
        one_block = row_blocks.min() == row_blocks.max()
        values[rows] = (
            coefficients[row_blocks[0]] @ z[:, rows]
            if one_block
            else (coefficients[row_blocks].T * z[:, rows]).sum(axis=0)
        )
    return values


def cross_product(x: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Σ weight × x x′, for x by (column, row)."""
    total, symmetric = np.zeros((len(x), len(x))), len(x) >= _MANY_COLUMNS and weight.min(initial=0.0) >= 0
    for rows in chunks(len(weight)):
        part = x[:, rows] * (np.sqrt(weight[rows]) if symmetric else weight[rows])
        total += part @ (part if symmetric else x[:, rows]).T
    return total


def cross_products(x: np.ndarray, weight: np.ndarray, block: np.ndarray, n_blocks: int) -> np.ndarray:
    """Σ weight × x x′ within each block: (block, column, column). `weight` and `block` are by row."""
    if n_blocks == 1:
        return cross_product(x, weight)[None]
    products = np.empty((n_blocks, len(x), len(x)))
    if x.size * len(x) < _LOOP_WORK * n_blocks:
        for j, k in zip(*np.triu_indices(len(x)), strict=True):
            products[:, j, k] = products[:, k, j] = np.bincount(block, weight * x[j] * x[k], n_blocks)
        return products
    if (block[1:] < block[:-1]).any():
        order = np.argsort(block, kind="stable")
        x, weight, block = x.take(order, axis=1), weight[order], block[order]
    edges = np.searchsorted(block, np.arange(n_blocks + 1))
    for product, first, end in zip(products, edges[:-1], edges[1:], strict=True):
        product[:] = cross_product(x[:, first:end], weight[first:end])
    return products


@kernel
def _add_whole_cells(
    z: np.ndarray,
    risk: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    by_cell: np.ndarray,
    block: np.ndarray,
    moments: np.ndarray,
) -> None:
    """Add Σ_cell by_cell Σ_row risk z z′, over the rows that span the cell, to `moments`: (block, column, column)."""
    change, totals = np.empty(len(by_cell) + 1), np.empty(len(moments))
    for j in range(len(z)):
        for k in range(j + 1):
            change.fill(0.0)
            totals.fill(0.0)
            for i in range(len(risk)):
                change[last[i]] += risk[i] * z[j, i] * z[k, i]
                change[first[i]] -= risk[i] * z[j, i] * z[k, i]
            present = 0.0
            for cell in range(len(by_cell) - 1, -1, -1):
                present += change[cell + 1]
                totals[block[cell]] += by_cell[cell] * present
            for b in range(len(totals)):
                moments[b, j, k] += totals[b]
                moments[b, k, j] = moments[b, j, k]


@kernel
def risk_sums(layout: Layout, risk: np.ndarray, values: np.ndarray, sums: np.ndarray) -> None:
    """Set each row of `sums` to the total of risk × that row of `values` over each step's risk set."""
    event_rows, low, high, row_starts, step_starts, tie_first, tie_end, fraction = layout
    for k in range(len(values)):
        value, out = values[k], sums[k]
        for s in range(len(row_starts) - 1):
            first, end = step_starts[s], step_starts[s + 1]
            for step in range(first, end):
                out[step] = 0.0
            # Going backwards in time, a row joins the running sum at its exit, and leaves it at its entry.
            for i in range(row_starts[s], row_starts[s + 1]):
                if high[i] > (low[i] if len(low) else first):
                    term = risk[i] * value[i] if len(value) else risk[i]
                    out[high[i] - 1] += term
                    if len(low) and low[i] > first:
                        out[low[i] - 1] -= term
            total = 0.0
            for step in range(end - 1, first - 1, -1):
                total += out[step]
                out[step] = total
        for run in range(len(tie_first)):  # Efron's correction
            tied_total = 0.0
            for step in range(tie_first[run], tie_end[run]):
                tied_total += risk[event_rows[step]] * value[event_rows[step]] if len(value) else risk[event_rows[step]]
            for step in range(tie_first[run], tie_end[run]):
                out[step] -= fraction[step] * tied_total


@kernel
def while_at_risk(layout: Layout, by_step: np.ndarray) -> np.ndarray:
    """For each row, the total of `by_step` over the steps at which it is at risk: the transpose of `risk_sums`."""
    event_rows, low, high, row_starts, step_starts, tie_first, tie_end, fraction = layout
    totals, running = np.empty(len(high)), np.empty(len(by_step) + 1)
    for s in range(len(row_starts) - 1):
        running[step_starts[s]] = total = 0.0
        for step in range(step_starts[s], step_starts[s + 1]):
            total += by_step[step]
            running[step + 1] = total
        for i in range(row_starts[s], row_starts[s + 1]):
            totals[i] = running[high[i]] - running[low[i]] if len(low) else running[high[i]]
    for run in range(len(tie_first)):
        removed = 0.0
        for step in range(tie_first[run], tie_end[run]):
            removed += fraction[step] * by_step[step]
        for step in range(tie_first[run], tie_end[run]):
            totals[event_rows[step]] -= removed
    return totals
