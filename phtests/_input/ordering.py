"""Sorting by time, and the rule for which times are tied."""

import numpy as np

from .._core.compiled import kernel

LOOSEST_TIE = 1e-11  # relative: above the rounding of any sum of dates, below any recorded precision
TIGHTEST_TIE = 4e-15  # a few units in the last place
_RADIX_ROWS = 5_000  # from here the radix sort beats numpy's
_DIGIT = 11  # bits sorted in one pass


def sort_times(times: np.ndarray, merge: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The order of non-negative `times`, and the sorted times with rounding differences removed."""
    if len(times) < _RADIX_ROWS:
        order = np.argsort(times)
        ordered = times[order]
    else:
        order, ordered = _packed_sort(times)
    if merge:
        _merge_rounding(ordered)
    return order, ordered


def merged_times(times: np.ndarray) -> np.ndarray:
    """The times in their own order, with rounding differences removed."""
    order, ordered = sort_times(times)
    merged = np.empty_like(ordered)
    merged[order] = ordered
    return merged


def _packed_sort(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Several times faster than argsort: a radix sort on the leading bits, then a repair of the near neighbours."""
    bits = np.ascontiguousarray(times).view(np.int64)  # non-negative floats sort as their bits do
    row_bits = len(times).bit_length()
    passes = min(row_bits + 21, 63 - row_bits) // _DIGIT
    order, spare = _radix_order(bits, row_bits, passes, np.empty_like(bits), np.empty_like(bits))
    ordered = times.take(order, out=spare.view(float), mode="clip")  # fresh memory is slow; "raise" would copy
    if not _finish_sort(order, ordered):
        repair = np.argsort(ordered)
        order, ordered = order[repair], ordered[repair]
    return order, ordered


@kernel
def _radix_order(
    bits: np.ndarray, row_bits: int, passes: int, keys: np.ndarray, spare: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The order, in one of the two work arrays, and the other."""
    low, high = 2**63 - 1, 0
    for value in bits:
        low, high = min(low, value if value > 0 else low), max(high, value)
    low, shift, mask = min(low, high), 0, 2**_DIGIT - 1
    while (high - low) >> shift >= (1 << (passes * _DIGIT)) - 1:
        shift += 1
    offsets = np.zeros((passes, mask + 2), np.int64)
    for i in range(len(bits)):
        leading = ((bits[i] - low) >> shift) + 1 if bits[i] > 0 else 0
        keys[i] = leading << row_bits | i  # the row number is kept in the low bits
        for p in range(passes):
            offsets[p, (leading >> (p * _DIGIT) & mask) + 1] += 1
    for p in range(passes):
        for digit in range(mask):
            offsets[p, digit + 1] += offsets[p, digit]
        for key in keys:
            digit = key >> (row_bits + p * _DIGIT) & mask
            spare[offsets[p, digit]] = key
            offsets[p, digit] += 1
        keys, spare = spare, keys
    for i in range(len(keys)):
        keys[i] &= (1 << row_bits) - 1
    return keys, spare


@kernel
def _finish_sort(order: np.ndarray, ordered: np.ndarray) -> bool:
    """Insertion sort in place; gives up once it has cost more than one pass."""
    moves = 0
    for i in range(1, len(order)):
        j = i
        while j > 0 and ordered[j] < ordered[j - 1]:
            ordered[j], ordered[j - 1] = ordered[j - 1], ordered[j]
            order[j], order[j - 1] = order[j - 1], order[j]
            j -= 1
        moves += i - j
        if moves > len(order):
            return False
    return True


@kernel
def _merge_rounding(ordered: np.ndarray) -> None:
    distinct = 1.0
    for i in range(1, len(ordered)):
        distinct += ordered[i] != ordered[i - 1]
    # The smallest gap between random times shrinks as 1 / distinct², so the tolerance does too.
    tolerance = min(LOOSEST_TIE, max(TIGHTEST_TIE, 1e-3 / (distinct * distinct)))
    for i in range(1, len(ordered)):
        before, time = ordered[i - 1], ordered[i]
        if time - before <= tolerance * time and (time != np.floor(time) or before != np.floor(before)):
            ordered[i] = before


def by_stratum(order: np.ndarray, ordered: np.ndarray, strata: np.ndarray | None) -> tuple[np.ndarray, ...]:
    """Regroup a time order by stratum; also returns the position at which each stratum starts, and the end."""
    if strata is None:
        return order, ordered, np.array([0, len(order)])
    sizes = np.bincount(strata)
    codes = strata.astype(np.uint16) if len(sizes) < 2**16 else strata  # 16 bits get a radix sort
    regroup = np.argsort(codes[order], kind="stable")
    return order[regroup], ordered[regroup], np.concatenate([[0], np.cumsum(sizes[sizes > 0])])


def first_of_each_time(ordered: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Flags the first row at each distinct time of each stratum."""
    first = np.empty(len(ordered), dtype=bool)
    np.not_equal(ordered[1:], ordered[:-1], out=first[1:])
    first[starts[:-1]] = True
    return first
