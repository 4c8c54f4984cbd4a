"""Totals and means over windows of periods and over regions, of forecasts and of what came.

The mean of such a sum is exact. Its sd is κ times the sum of its parts' sds, which is what it would be if all their
errors moved as one; `past_errors` learns κ.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.mixture import Mixture
from streamst.maths.stacking_scores import DOF

# A window has a value if this share of its periods do.
COMPLETE = 0.8


@dataclass(frozen=True)
class Windows:
    """Runs of leads, each taken at every place or over every region. Results are (windows, q, places or regions)."""

    starts: Array  # the index of each one's first lead among those forecast
    stops: Array
    totals: Array  # (q,): whether a variable is summed over a window, and not averaged
    regions: Array | None  # (k, places), weights

    @property
    def factors(self) -> Array:
        """What takes a mean to the window's value, (windows, q, 1)."""
        return np.where(self.totals[:, None], (self.stops - self.starts)[:, None, None], 1.0)

    def _sums(self, values: Array) -> Array:
        """Of arrays (…, leads, q, places) that have no gaps."""
        values = values if self.regions is None else values @ self.regions.T
        if (self.stops - self.starts == 1).all():
            return values[..., self.starts, :, :]
        running = np.concatenate([0 * values[..., :1, :, :], values.cumsum(-3)], -3)
        return running[..., self.stops, :, :] - running[..., self.starts, :, :]

    def of_forecast(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        """The mean of each sum, and the sum of its parts' sds. Places with no forecast are left out of a region."""
        known = np.isfinite(mean + sd).all(0) & np.ones(mean.shape, bool)
        first, second, weight = self._sums(np.where(known, [mean, sd, np.ones(mean.shape)], 0.0))
        scale = self.factors / np.where(weight > 0, weight, np.nan)
        return first * scale, second * scale

    def errors(self, mean: Array, sd: Array, came: Array) -> Array:
        """Each sum's error over the sum of its parts' sds, both over the values that came. NaN if too few did."""
        seen = np.isfinite(came - mean + sd)
        error, spread = self._sums(np.where(seen, [came - mean, sd], 0.0))
        anywhere = seen if self.regions is None else seen @ self.regions.T > 0
        periods = Windows(self.starts, self.stops, self.totals, None)._sums(anywhere * 1.0)
        enough = (periods >= COMPLETE * (self.stops - self.starts)[:, None, None]) & (spread > 0)
        return np.divide(error, spread, out=np.full(error.shape, np.nan), where=enough)

    def of_values(self, values: Array) -> Array:
        """The sums of observed values (…, periods, q, places), scaled up for any gaps. NaN if too few have come."""
        if self.regions is not None:
            total, weight = np.where(np.isfinite(values), [values, np.ones(values.shape)], 0.0) @ self.regions.T
            values = total / np.where(weight > 0, weight, np.nan)
        seen = np.isfinite(values)
        total, count = Windows(self.starts, self.stops, self.totals, None)._sums(
            np.array([np.where(seen, values, 0.0), seen])
        )
        enough = count >= np.maximum(COMPLETE * (self.stops - self.starts), 1)[:, None, None]
        # Differences of running sums leave rounding where there should be a dry season's zero.
        total[np.abs(total) < 1e-11 * np.abs(np.where(seen, values, 0.0)).sum(-3, keepdims=True)] = 0.0
        return total * self.factors / np.where(enough, count, np.nan)


def with_moments(mean: Array, sd: Array, root: int) -> Mixture:
    """A Student t with this mean and sd; or, for a variable with a floor, one that is cut at zero and maybe squared."""
    if not (root := min(root, 2)):
        return Mixture(np.ones((1, 1)), mean[None], sd[None] * np.sqrt(1 - 2 / DOF), DOF)
    centres, means, variations = _floored_shapes(root)
    with np.errstate(divide="ignore", invalid="ignore"):
        variation = np.log(np.where(mean > 0, sd / mean, 1.0))
    centre = np.sinh(np.interp(variation, variations, centres))
    scale = (np.maximum(mean, 0) / np.exp(np.interp(variation, variations, means))) ** (1 / root)
    return Mixture(np.ones((1, 1)), (centre * scale)[None], scale[None], DOF, root)


@cache
def _floored_shapes(root: int) -> tuple[Array, Array, Array]:
    """For max(c + t, 0)^root over a range of c: asinh c, the log mean and the log of sd / mean, by the last."""
    centres = np.linspace(12.0, -2.0, 4000)
    mean, sd = Mixture(np.ones((1, 1)), np.sinh(centres)[None], np.ones((1, len(centres))), DOF, root).moments()
    return centres, np.log(mean), np.maximum.accumulate(np.log(sd / mean))
