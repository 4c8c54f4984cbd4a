"""What the seasonal cycle expects of some periods, and values measured against it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.student import below

Sites = Array | slice | None


@dataclass(frozen=True)
class Cycle:
    """The seasonal cycle over some periods. Each array is (periods, q, n), and NaN at sites with no data."""

    mean: Array
    sd: Array
    leverage: Array  # the variance of the mean's error, over the anomalies' variance

    def __getitem__(self, periods: Any) -> "Cycle":
        return Cycle(self.mean[periods], self.sd[periods], self.leverage[periods])

    def anomalies(self, values: Array) -> Array:
        return standardise(values - self.mean, self.sd)

    def uncensored(self, values: Array, censored: Array | None) -> tuple[Array, Array | float]:
        """The values, with those on the floor replaced by what is expected below it, and the variance of that."""
        if censored is None:
            return values, 0.0
        sd = self.sd * np.sqrt(1 + np.minimum(self.leverage, 1.0))
        censored = censored & (self.mean < 1e3 * sd)
        mean, square = below(np.where(censored, standardise(-self.mean, sd), 0.0))
        return np.where(censored, self.mean + sd * mean, values), np.where(censored, sd**2 * (square - mean**2), 0.0)

    def weight(self, values: Array) -> Array:
        """The share of an anomaly's variance that is weather and not ignorance of the cycle; 0 in a gap."""
        return np.isfinite(values + self.mean) / (1 + self.leverage)


class Cycles(NamedTuple):
    """The cycles with which a step's forecasts are issued, over the variables that are forecast."""

    at_leads: Cycle  # at each of the stack's leads, for the sites of its sample
    next_everywhere: Cycle | None = None  # if those are not all the sites


def standardise(values: Array, scale: Array) -> Array:
    """values / scale, or zero where nothing has ever varied. NaN stays NaN."""
    return values / np.where(scale > 0, scale, np.inf)
