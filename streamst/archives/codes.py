"""Missing-value codes in any format: those that the user names, and those that show by lying far from all else."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from streamst.errors import option
from streamst.maths.arrays import Array

_FAR = 150  # sds from the nearest value. 8888 mm is 300 from tropical rain, whose own extremes are within 30
_APART = 10  # sds between two codes, and ranges of the values between them and a code
_FEWEST = 8  # distinct values that show a spread: a constant beside a few others does not
_MOST_CODES = 3  # on each side of the values
_MOST_TALLIED = 512
_GLANCE = 4096  # values


def numbers_among(codes: Iterable[str]) -> list[float]:
    """The codes that are numbers, with either decimal mark."""
    numbers = []
    for code in codes:
        with suppress(ValueError):
            numbers.append(float(code.replace(",", ".").replace("−", "-")))
    return [each for each in numbers if not math.isnan(each)]


def among(values: Array, codes: Sequence[float]) -> Array:
    """In single precision, by way of which -999.9 is often written as -999.90002."""
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), np.array(codes, np.float32))


def far_code_note(code: float, name: str) -> str:
    return (
        f"{code:.7g} in {name} was read as missing, being far from its other values; "
        f"with {option('missing', [f'{code:.7g}'])} it is missing even where it occurs only once"
    )


@dataclass(frozen=True, eq=False)
class Tally:
    """A variable's distinct finite values in ascending order, and the count of each."""

    values: Array = field(default_factory=lambda: np.empty(0))
    counts: Array = field(default_factory=lambda: np.empty(0, np.int64))

    @classmethod
    def of(cls, values: Array) -> "Tally":
        distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
        return cls(distinct.astype(float), counts)._bounded()

    def joined(self, other: "Tally", overlapping: bool = False) -> "Tally":
        """The tally of both. If they are `overlapping`, they may have counted the same cells."""
        values, places = np.unique(np.concatenate([self.values, other.values]), return_inverse=True)
        counts = np.zeros(values.size, np.int64)
        (np.maximum if overlapping else np.add).at(counts, places, np.concatenate([self.counts, other.counts]))
        return Tally(values, counts)._bounded()

    def without(self, codes: Sequence[float]) -> "Tally":
        kept = ~among(self.values, codes)
        return Tally(self.values[kept], self.counts[kept])

    def far_codes(self, repeats_elsewhere: Callable[[float], bool] = lambda _: False) -> list[float]:
        """The values that repeat, each alone, hundreds of sds from all the others.

        If the tally is of only some of the cells, `repeats_elsewhere` is asked about a far value that it has once.
        """
        size = self.values.size
        for below, above in sorted(product(range(_MOST_CODES + 1), repeat=2), key=sum, reverse=True):
            if size - below - above >= _FEWEST and self._are_far(below, size - above):
                ends = [*range(below), *range(size - above, size)]
                if all(self.counts[at] > 1 or repeats_elsewhere(float(self.values[at])) for at in ends):
                    return [float(self.values[at]) for at in ends]
        return []

    def _are_far(self, start: int, stop: int) -> bool:
        """Whether all that lies outside a run of the values is far from it, and from each other.

        The sd leaves out the commonest value, so that a run of dry days does not make a storm seem far.
        """
        inner, weights = self.values[start:stop], self.counts[start:stop].copy()
        weights[weights.argmax()] = 0
        sd = math.sqrt(np.average((inner - np.average(inner, weights=weights)) ** 2, weights=weights))
        outer = np.concatenate([self.values[:start], self.values[stop:]])
        gaps = np.maximum(inner[0] - outer, outer - inner[-1])
        far = gaps > max(_FAR * sd, _APART * np.ptp(inner))
        return bool(np.all(far) and np.all(np.diff(outer) > _APART * sd))

    def _bounded(self) -> "Tally":
        """With neighbours pooled if there are many. Those at the ends stay as they are."""
        size, ends = self.values.size, 2 * _MOST_CODES
        if size <= _MOST_TALLIED:
            return self
        middle = np.linspace(ends, size - ends, _MOST_TALLIED // 2, endpoint=False).astype(int)
        starts = np.concatenate([np.arange(ends), middle, np.arange(size - ends, size)])
        return Tally(self.values[starts], np.add.reduceat(self.counts, starts))


def may_hold_far_code(values: Array, low: float, high: float) -> bool:
    """A quick test, which most blocks of values fail. `low` and `high` are their least and greatest."""
    glance = values.flat[:: values.size // _GLANCE | 1]
    inner = np.unique(glance[np.isfinite(glance)])[_MOST_CODES:-_MOST_CODES].astype(float)
    return inner.size < 2 or bool(max(inner[0] - low, high - inner[-1]) > _APART * np.ptp(inner))
