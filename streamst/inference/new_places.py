"""A variable's seasonal cycle at any places: a site's own where it has one, and carried from the others where not.

Forecasts at new places, for a stream with seasonal anomalies.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamst.inference.subdomain import Subdomain
from streamst.maths import kriging
from streamst.maths.arrays import Array
from streamst.maths.kernels import Kernel
from streamst.maths.linear import root
from streamst.online.cycle import Cycle, standardise
from streamst.online.forecast import Forecast
from streamst.online.places import Places


@dataclass(frozen=True)
class KrigedCycle:
    """Each is (periods, places)."""

    mean: Array
    sd: Array  # of the anomalies, averaged over the neighbours
    error: Array  # the sd of the mean's error at a new place, and zero at a site


class CycleKriging:
    """The mean is kriged, with a slope on each site covariate that the places have. Its error is what leaving each
    site out shows, in that season and in proportion to the local variability."""

    def __init__(self, subdomain: Subdomain, variable: int, places: Places) -> None:
        model = subdomain.model
        self.variable, self.known, domain = variable, subdomain.known[variable], model.spec.schema.domain
        self.sites = places.among(self.known)
        self.new, positions = np.flatnonzero(self.sites < 0), subdomain.positions[self.known]
        self.near = kriging.neighbours(positions, places.positions)
        self.carrier = None
        if len(self.new):
            self._near_sites = kriging.neighbours(positions, positions)
            year = subdomain.cycle(
                subdomain.latest.period - np.arange(12) * round(model.spec.schema.calendar.per_year / 12)
            )
            names = [
                name
                for name in domain.covariates
                if name in places.covariates and name not in domain.axis_names.values()
            ]
            there = np.array([subdomain.of(domain.covariates[name])[self.known] for name in names]).reshape(
                -1, len(positions)
            )
            here = np.array([places.covariates[name][self.new] for name in names]).reshape(-1, len(self.new))
            self._unsure = subdomain.unshared[variable, self.known]
            noise = self._of(year.sd**2 * year.leverage).mean(0) * self._unsure
            self.carrier = kriging.carrier(
                positions, places.positions[self.new], there.T, here.T, self._of(year.mean), noise
            )

    def _of(self, values: Array) -> Array:
        return values[:, self.variable, self.known]

    def at(self, cycle: Cycle) -> KrigedCycle:
        """From the cycle at the stream's sites."""
        mean, variance = self._of(cycle.mean), self._of(cycle.sd) ** 2
        out = KrigedCycle(
            mean[:, self.sites], np.sqrt(kriging.averaged(variance, self.near)), np.zeros((len(mean), len(self.sites)))
        )
        if self.carrier:
            level = mean.mean(1, keepdims=True)
            out.mean[:, self.new] = level + (mean - level) @ self.carrier.weights.T
            errors = standardise(
                (mean - level) @ self.carrier.left_out, np.sqrt(kriging.averaged(variance, self._near_sites))
            )
            # A few sites say little of the error, and then it is taken to be like the anomalies'.
            squares = (np.square(errors).sum(1, keepdims=True) + 0.5) / max(errors.shape[1] - 1, 0.5)
            # Mountains are harder than plains, so the errors nearby count for half.
            nearby = kriging.averaged(np.square(errors), self.near)[:, self.new]
            squares = (squares + nearby) / 2 if errors.shape[1] > kriging.NEIGHBOURS else squares
            out.error[:, self.new] = out.sd[:, self.new] * np.sqrt(squares * self.carrier.variance)
        return out

    @cached_property
    def error_root(self) -> Array:
        """F, (k, places), such that FᵀF is the correlation of the errors at new places."""
        factor = root(self.carrier.covariance()) if self.carrier else np.zeros((0, 0))
        out = np.zeros((len(factor), len(self.sites)))
        out[:, self.new] = standardise(factor, np.sqrt(np.square(factor).sum(0)))
        return out


def forecast(
    subdomain: Subdomain, stacked: Forecast, cycle: Cycle, places: Places, choice: Callable[[], tuple[Array, Array]]
) -> Forecast:
    """The stack's own forecast at a site. At a new place, each member's forecast anomalies are kriged.

    `stacked` and `cycle` are at the subdomain's sites, and `choice` gives the candidates and their weights.
    """
    weights = np.broadcast_to(stacked.weights, (*stacked.weights.shape[:3], len(subdomain.positions)))[
        ..., places.sites
    ]
    location, scale = stacked.location[..., places.sites], stacked.scale[..., places.sites]
    krigings = [CycleKriging(subdomain, v, places) for v in np.flatnonzero(subdomain.known.any(1)).tolist()]
    for kriged in (each for each in krigings if len(each.new)):
        candidates, shares = choice()
        v, known, new, there = kriged.variable, kriged.known, kriged.new, kriged.at(cycle)
        alpha, range_, rho = candidates[shares[v].argmax()]
        nugget, positions = (1 - alpha) / alpha * max(1 - rho**2, 0.1), subdomain.positions[known]
        kernel = Kernel(positions, range_, subdomain.model.spec.settings.dynbps.smoothness)
        cross = kernel.correlation(positions, places.positions[new])
        spread = np.linalg.solve(kernel.correlation(positions, positions) + nugget * np.eye(len(positions)), cross)
        unexplained, near = 1 - (spread * cross).sum(0) / (1 + nugget), (kriged.near[0][new], kriged.near[1][new])
        unit = cycle.sd[:, None, v][..., known]
        expected = standardise(stacked.location[:, :, v][..., known] - cycle.mean[:, None, v][..., known], unit)
        squares = standardise(stacked.scale[:, :, v][..., known], unit) ** 2
        squares = kriging.averaged(squares, near) + unexplained * kriging.averaged(expected**2, near)
        mean, sd, error = (each[:, None, new] for each in (there.mean, there.sd, there.error))
        location[:, :, v, new], scale[:, :, v, new] = (
            mean + sd * (expected @ spread),
            np.sqrt(sd**2 * squares + error**2),
        )
        if stacked.weights.shape[-1] > 1:
            weights[:, v][..., new] = kriging.averaged(stacked.weights[:, v][..., known], near)
    return replace(stacked, weights=weights, location=location, scale=scale, present=present_at(stacked, places))


def present_at(stacked: Forecast, places: Places) -> Array | None:
    """Where each component forecasts. At a new place it does if it does at any site."""
    if stacked.present is None:
        return None
    return np.where(places.sites >= 0, stacked.present[..., places.sites], stacked.present.any(-1, keepdims=True))
