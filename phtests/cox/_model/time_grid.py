"""The baseline hazards of fitted models on a common grid of times, and their rows in batches of similar strata."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._core.progress import tick
from ..._thresholds.answers import EXACT_TIMES, MERGED_WINDOWS
from .._likelihood.baseline import Baseline
from .subject_curves import CauseHazard, ProductLimitCurves, SubjectCurves

_AREA_EDGES = (50, 400)  # the fewest and most for the area under one cause's curve
_AREA_WORK = 50_000_000  # rows × edges, which sets their number within those limits
_BATCH = 2**17  # rows × nodes at once, which stays in the cache
_BATCH_ROWS, _LARGEST_BATCH = 128, 2**20  # fewer rows would not repay the work on the baseline, if memory allows
_HUGE, _MAX_PREDICTOR = 1e150, 400.0  # of a covariate and a log risk, so that their products stay finite
_PADDING = 1.3  # the strata of a batch differ in size by at most this factor


@dataclass(frozen=True)
class Population:
    """Rows as one model sees them."""

    x: np.ndarray  # (column, row)
    stratum: np.ndarray  # (row,)
    offset: np.ndarray  # (row,)

    def take(self, rows: np.ndarray) -> "Population":
        return Population(self.x[:, rows], self.stratum[rows], self.offset[rows])


class BinnedBaseline:
    """A baseline hazard on the grid. A cell is a (stratum, block, node) that has some hazard.

    Cells and (stratum, block) pairs are sorted by stratum. A last one of each, with no hazard, pads the batches.

    Attributes
    ----------
    binning : sparse (cell, jump), the fraction of each jump of the baseline that each cell gets
    block, node, hazard, pair : (cell,)
    cell_starts, pair_starts : each stratum's first, and then the padding
    """

    def __init__(self, baseline: Baseline, jump: np.ndarray, node: np.ndarray, fraction: np.ndarray) -> None:
        self.baseline, n_blocks, n_nodes = baseline, len(baseline.ends), node.max(initial=0) + 1
        stratum = np.searchsorted(baseline.starts, jump, side="right") - 1
        block = np.searchsorted(baseline.ends, baseline.time[jump])
        cells, cell = np.unique((stratum * n_blocks + block) * n_nodes + node, return_inverse=True)
        pairs, pair = np.unique(cells // n_nodes, return_inverse=True)
        self.node, self.pair = np.append(cells % n_nodes, 0), np.append(pair, len(pairs))
        self._pair_block = np.append(pairs % n_blocks, 0)
        self.block = self._pair_block[self.pair]
        self.pair_starts = np.searchsorted(pairs, np.arange(len(baseline.starts)) * n_blocks)
        self.cell_starts = np.searchsorted(pair, self.pair_starts)
        self.binning = sparse.csr_array((fraction, (cell, jump)), shape=(len(cells) + 1, len(baseline.time)))
        self.hazard = self.binning @ baseline.hazard

    def centred(self, population: Population, rows: np.ndarray) -> np.ndarray:
        """The covariates by (stratum, column, row), for `rows` by (stratum, row)."""
        return (population.x[:, rows] - self.baseline.centres[:, population.stratum[rows[:, :1]]]).swapaxes(0, 1)

    def of_rows(self, population: Population, rows: np.ndarray, nodes: np.ndarray) -> CauseHazard:
        """The hazards of a batch. Each stratum has only its own blocks, and its own `nodes`."""
        strata = population.stratum[rows[:, 0]]
        cells, pairs = padded_ranges(self.cell_starts, strata), padded_ranges(self.pair_starts, strata)
        risk = self.baseline.coefficients[self._pair_block[pairs]] @ self.centred(population, rows).clip(-_HUGE, _HUGE)
        risk += population.offset[rows][:, None] - self.baseline.shift
        np.exp(np.minimum(risk, _MAX_PREDICTOR, out=risk), out=risk)
        block = np.minimum(self.pair[cells] - pairs[:, :1], pairs.shape[1] - 1)
        node = np.take_along_axis(nodes, self.node[cells], axis=1)
        return CauseHazard(risk.swapaxes(1, 2), self.hazard[cells], block, node, nodes[:, -1].max() + 1)


def padded_ranges(starts: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """For each stratum s, the indices from starts[s] to before starts[s + 1], padded with starts[-1]."""
    first, end = starts[strata, None], starts[strata + 1, None]
    indices = first + np.arange((end - first).max(initial=1))
    return np.where(indices < end, indices, starts[-1])


class Batch(NamedTuple):
    """Some strata, padded to one size. Each has only those nodes of the grid at which it has some hazard."""

    rows: np.ndarray  # (stratum, row); the padding repeats a row
    is_real: np.ndarray  # (stratum, row), false for the padding
    nodes: np.ndarray  # (stratum, node of the grid): the stratum's last node that is not later
    curves: SubjectCurves  # by (stratum, row, node)

    def at(self, values: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """`values` by (stratum, any, node) at these nodes of the grid, by (stratum, node of the grid, any)."""
        return values[np.arange(len(values))[:, None], :, self.nodes[:, nodes]]

    def totals(self, by_node: np.ndarray) -> np.ndarray:
        """Totals by (stratum, node) of values for the nodes of the grid."""
        count, size = len(self.nodes), self.curves.curve.shape[-1]
        flat = (self.nodes + size * np.arange(count)[:, None]).ravel()
        return np.bincount(flat, np.tile(by_node, count), count * size).reshape(count, size)


class HazardGrid:
    """The nodes at which the hazards of one model, or of a model for each cause, are taken to jump.

    The grid's edges are the requested times and the event times. If those are too many, only some are edges, and a
    jump between two edges is divided between them by linear binning. That keeps the mean cumulative hazard between the
    edges, so the error of an area is of second order. A requested time has a second node, for the hazard that comes
    from later jumps, so that the cumulative hazards at that time stay exact.

    Attributes
    ----------
    at : (time,), the node of each requested time
    widths : (node,), for how long between `start` and `tau` the curves keep their value at that node
    baselines : a `BinnedBaseline` for each cause
    is_product_limit : whether there are several causes, and each node is a single event time
    """

    def __init__(
        self,
        baselines: list[Baseline],
        ties: list[str],
        times: np.ndarray,
        tau: float = 0.0,
        n_rows: int = 1,
        start: float = -np.inf,
    ) -> None:
        """The hazards up to `start` are left out. The more rows there are, the coarser is the grid for an area."""
        events = np.unique(np.concatenate([baseline.time for baseline in baselines]))
        self.is_product_limit = len(baselines) > 1 and len(events) <= EXACT_TIMES
        self._is_breslow = [method == "breslow" for method in ties]
        events, origin = events[events > start], max(start, 0.0)
        if len(baselines) == 1:  # survival at the requested times needs no other edges
            events = _thinned(events[events < tau], origin, int(np.clip(_AREA_WORK // n_rows, *_AREA_EDGES)))
        elif not self.is_product_limit:
            events = _thinned(events, origin, 2 * MERGED_WINDOWS)
        edges = np.unique(np.r_[origin, events[events < max(times.max(), tau)], times, max(tau, origin)])

        is_requested = np.isin(edges, times)
        after_edge = np.arange(len(edges)) + is_requested.cumsum()
        on_edge = after_edge - is_requested
        self.at = on_edge[np.searchsorted(edges, times)]
        self.widths = np.bincount(after_edge, np.diff(np.minimum(edges, tau), append=tau))

        self.baselines = []
        for baseline in baselines:
            jump = np.flatnonzero((baseline.time > start) & (baseline.time <= edges[-1]))
            edge = np.searchsorted(edges, baseline.time[jump])
            earlier = (edges[edge] - baseline.time[jump]) / np.append(1.0, np.diff(edges))[edge]
            node, fraction = np.r_[on_edge[edge], after_edge[edge - 1]], np.r_[1 - earlier, earlier]
            used = fraction > 0
            self.baselines.append(BinnedBaseline(baseline, np.tile(jump, 2)[used], node[used], fraction[used]))

    def batches(self, populations: list[Population], cause: int | None) -> Iterator[Batch]:
        """`populations` are the same rows as each model sees them. Rows of a stratum share it in every model."""
        strata = np.array([population.stratum for population in populations])  # (cause, row)
        order = np.lexsort(strata)
        firsts = np.flatnonzero(np.diff(strata[:, order], prepend=-1).any(axis=0))
        pairs = zip(self.baselines, strata[:, order[firsts]], strict=True)
        n_cells = 1 + sum(np.diff(binned.cell_starts)[stratum] for binned, stratum in pairs)
        per_row = np.maximum(n_cells, len(self.at))
        for positions, is_real in _padded_pieces(np.append(firsts, len(order)), per_row, len(self.widths)):
            tick("predicting")
            yield self._batch(populations, cause, order[positions], is_real)

    def _batch(self, populations: list[Population], cause: int | None, rows: np.ndarray, is_real: np.ndarray) -> Batch:
        has_hazard = np.zeros((len(rows), len(self.widths)), bool)
        for binned, population in zip(self.baselines, populations, strict=True):
            cells = padded_ranges(binned.cell_starts, population.stratum[rows[:, 0]])
            np.put_along_axis(has_hazard, binned.node[cells], True, axis=1)
        has_hazard[:, 0] = False  # every stratum has the first node, as its node 0
        nodes = has_hazard.cumsum(axis=1)
        hazards = [binned.of_rows(populations[j], rows, nodes) for j, binned in enumerate(self.baselines)]
        if self.is_product_limit:
            return Batch(rows, is_real, nodes, ProductLimitCurves(hazards, cause, self._is_breslow))
        return Batch(rows, is_real, nodes, SubjectCurves(hazards, cause))


def _thinned(times: np.ndarray, origin: float, most: int) -> np.ndarray:
    """About `most` times: half are evenly spaced in events, and half in time."""
    if len(times) <= most:
        return times
    return np.append(times[:: 2 * len(times) // most], np.linspace(origin, times[-1], most // 2))


def _padded_pieces(
    starts: np.ndarray, per_row: np.ndarray, per_stratum: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Cuts large strata into pieces, and groups pieces of similar shape into batches.

    Stratum s has the positions from starts[s] to starts[s + 1]. Its arrays need per_row[s] numbers for each of them,
    and `per_stratum` besides. Yields the positions by (piece, row), and which of them are not padding.
    """
    most_rows = np.maximum(np.clip(_BATCH_ROWS * per_row, _BATCH, _LARGEST_BATCH) // per_row, 1)
    counts = -(-np.diff(starts) // most_rows)
    stratum = np.repeat(np.arange(len(counts)), counts)
    place = np.arange(len(stratum)) - (counts.cumsum() - counts)[stratum]
    firsts = starts[stratum] + place * most_rows[stratum]
    sizes = np.diff(firsts, append=starts[-1])

    shapes = np.floor(np.log([sizes, per_row[stratum]]) / np.log(_PADDING))
    order = np.lexsort(shapes)
    for similar in np.split(order, np.flatnonzero(np.diff(shapes[:, order]).any(axis=0)) + 1):
        largest = (sizes[similar] * per_row[stratum[similar]]).max() + per_stratum
        for first in range(0, len(similar), count := max(1, _BATCH // largest)):
            pieces = similar[first : first + count]
            row, size = np.arange(sizes[pieces].max()), sizes[pieces, None]
            yield firsts[pieces, None] + np.minimum(row, size - 1), row < size
