"""The numbers that stand for no value."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from streamst.maths.arrays import Array

_LOWEST = (-999, -999.9, -999.99, -999.999, -9999, -9999.9, -9999.99, -99999, -99999.9, -999999, -9999999)
_ALWAYS = (*_LOWEST, -32767, -32768)
# These can be true: 999.9 is a pressure, and -99 a height anomaly.
_HIGH = (99.9, 99.99, 999, 999.9, 999.99, 999.999, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999)
_SOMETIMES = (-9.99, -9.999, -99, -99.9, -99.99, -99.999, *_HIGH)


def is_fill(values: Array) -> Array:
    return _among(values, _ALWAYS) | (np.abs(values) >= 1e20)


def may_be_fill(values: Array) -> Array:
    return _among(values, _SOMETIMES)


def _among(values: Array, codes: Sequence[float]) -> Array:
    """In single precision, by way of which -999.9 is often written as -999.90002."""
    with np.errstate(over="ignore"):
        return np.isin(values.astype(np.float32), np.array(codes, np.float32))


@dataclass
class FillCodes:
    """What has been seen of one variable's values."""

    low: float = math.inf
    high: float = -math.inf
    nines: set[float] = field(default_factory=set)

    def see(self, values: Array) -> None:
        suspect = may_be_fill(values)
        self.nines.update(np.unique(values[suspect]).tolist())
        self.low = min(self.low, values[~suspect].min(initial=math.inf))
        self.high = max(self.high, values[~suspect].max(initial=-math.inf))

    def settle(self, name: str, notes: list[str]) -> list[float]:
        """The rows of nines that lie too far from the other values to be among them."""
        width, missing = self.high - self.low, []
        for nine in sorted(self.nines):
            if self.low <= nine <= self.high:
                continue
            below = nine < 0 and (self.low >= 0 or self.low - nine > width * (0.25 if nine < -10 else 2))
            if below or nine > (3 if nine > 100 else 6) * max(self.high, width) > -math.inf:
                missing.append(nine)
                notes.append(f"{nine:g} in {name} was read as missing, being far from its other values")
            else:
                notes.append(f"{nine:g} in {name} was read as a value; if it marks a gap, write NA in its place")
        return missing
