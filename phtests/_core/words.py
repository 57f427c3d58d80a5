"""Small pieces of sentences."""

import math
from collections.abc import Iterable
from typing import Any


def joined(items: Iterable[Any], word: str = "and") -> str:
    """A list in prose: "a, b and c"."""
    *first, last = map(str, items)
    return f"{', '.join(first)} {word} {last}" if first else last


def factor(value: float) -> str:
    """A ratio for a sentence, with two or three significant digits."""
    if math.isinf(value):
        return "infinity"
    if value < 0.1:
        return f"{value:.2g}"
    return f"{value:.2f}" if value < 10 else f"{float(f'{value:.3g}'):g}"
