"""Forecasts at new places, for a stream with seasonal anomalies: the cycle and the anomalies are each kriged."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamst.inference.subdomain import Subdomain
from streamst.maths import kriging
from streamst.maths.arrays import Array
from streamst.maths.kernels import Kernel
from streamst.maths.linear import root
from streamst.online.covariates import Places
from streamst.online.cycle import Cycle, standardise
from streamst.online.forecast import Forecast


@dataclass(frozen=True)
class KrigedCycle:
    """The seasonal cycle, kriged to some places. Each array is (periods, places)."""

    mean: Array
    sd: Array  # of the anomalies, averaged over the neighbours
    error: Array  # the sd of the mean's error at a new place, and zero at a site


class CycleKriging:
    """The kriging of one variable's seasonal cycle to some places. A site that has the variable keeps its own.

    The mean has a slope on each site covariate that the places have. Its error is what leaving each site out shows,
    in that season and in proportion to the local variability.
    """

    def __init__(self, subdomain: Subdomain, variable: int, places: Places) -> None:
        self.variable = variable
        self.known = subdomain.known[variable]
        self.sites = places.among(self.known)
        self.new = np.flatnonzero(self.sites < 0)
        positions = subdomain.positions[self.known]
        self.near = kriging.neighbours(positions, places.positions)
        self.fit = None
        if len(self.new):
            self._near_sites = kriging.neighbours(positions, positions)
            self.fit = self._fit(subdomain, places[self.new])

    def _fit(self, subdomain: Subdomain, new: Places) -> kriging.Kriging:
        """Kriging weights that suit the monthly means of the last year."""
        schema, positions = subdomain.model.spec.schema, subdomain.positions[self.known]
        year = subdomain.cycle(subdomain.latest.period - np.arange(12) * round(schema.calendar.per_year / 12))
        given, axes = schema.domain.covariates, schema.domain.axis_names.values()
        names = [name for name in given if name in new.covariates and name not in axes]
        at_sites = np.array([subdomain.of(given[name])[self.known] for name in names]).reshape(-1, len(positions))
        at_places = np.array([new.covariates[name] for name in names]).reshape(-1, len(new))
        noise = self._of(year.sd**2 * year.leverage).mean(0) * subdomain.unshared[self.variable, self.known]
        return kriging.fit(positions, new.positions, at_sites.T, at_places.T, self._of(year.mean), noise)

    def _of(self, values: Array) -> Array:
        return values[:, self.variable, self.known]

    def at(self, cycle: Cycle) -> KrigedCycle:
        """The cycle at the places, from that at the subdomain's sites."""
        mean, variance = self._of(cycle.mean), self._of(cycle.sd) ** 2
        sd = np.sqrt(kriging.averaged(variance, self.near))
        out = KrigedCycle(mean[:, self.sites], sd, np.zeros(sd.shape))
        if self.fit:
            level = mean.mean(1, keepdims=True)
            out.mean[:, self.new] = level + (mean - level) @ self.fit.weights.T
            sd_at_sites = np.sqrt(kriging.averaged(variance, self._near_sites))
            errors = standardise((mean - level) @ self.fit.left_out, sd_at_sites)
            # A few sites say little of the error, and then it is taken to be like the anomalies'.
            squares = (np.square(errors).sum(1, keepdims=True) + 0.5) / max(errors.shape[1] - 1, 0.5)
            # Mountains are harder than plains, so the errors nearby count for half.
            nearby = kriging.averaged(np.square(errors), self.near)[:, self.new]
            squares = (squares + nearby) / 2 if errors.shape[1] > kriging.NEIGHBOURS else squares
            out.error[:, self.new] = out.sd[:, self.new] * np.sqrt(squares * self.fit.variance)
        return out

    @cached_property
    def error_root(self) -> Array:
        """F, (k, places), such that FᵀF is the correlation of the errors at new places."""
        factor = root(self.fit.covariance()) if self.fit else np.zeros((0, 0))
        out = np.zeros((len(factor), len(self.sites)))
        out[:, self.new] = standardise(factor, np.sqrt(np.square(factor).sum(0)))
        return out


def forecast(
    subdomain: Subdomain, stacked: Forecast, cycle: Cycle, places: Places, choice: Callable[[], tuple[Array, Array]]
) -> Forecast:
    """The stack's own forecast at a site. At a new place, each member's forecast anomalies are kriged.

    `stacked` and `cycle` are at the subdomain's sites, and `choice` gives the candidates and their weights.
    """
    weights = np.broadcast_to(stacked.weights, (*stacked.weights.shape[:3], len(subdomain.positions)))
    weights = weights[..., places.sites]
    location, scale = stacked.location[..., places.sites], stacked.scale[..., places.sites]
    krigings = [CycleKriging(subdomain, v, places) for v in np.flatnonzero(subdomain.known.any(1)).tolist()]
    for kriged in (each for each in krigings if len(each.new)):
        candidates, shares = choice()
        v, known, new, there = kriged.variable, kriged.known, kriged.new, kriged.at(cycle)
        alpha, range_, rho = candidates[shares[v].argmax()]
        nugget, positions = (1 - alpha) / alpha * max(1 - rho**2, 0.1), subdomain.positions[known]
        kernel = Kernel(positions, range_, subdomain.model.spec.settings.dynbps.smoothness)
        cross = kernel.correlation(positions, places.positions[new])
        gain = np.linalg.solve(kernel.correlation(positions, positions) + nugget * np.eye(len(positions)), cross)
        unexplained, near = 1 - (gain * cross).sum(0) / (1 + nugget), (kriged.near[0][new], kriged.near[1][new])
        unit = cycle.sd[:, None, v][..., known]
        expected = standardise(stacked.location[:, :, v][..., known] - cycle.mean[:, None, v][..., known], unit)
        squares = standardise(stacked.scale[:, :, v][..., known], unit) ** 2
        squares = kriging.averaged(squares, near) + unexplained * kriging.averaged(expected**2, near)
        mean, sd, error = (each[:, None, new] for each in (there.mean, there.sd, there.error))
        location[:, :, v, new] = mean + sd * (expected @ gain)
        scale[:, :, v, new] = np.sqrt(sd**2 * squares + error**2)
        if stacked.weights.shape[-1] > 1:
            weights[:, v][..., new] = kriging.averaged(stacked.weights[:, v][..., known], near)
    present = stacked.present
    if present is not None:
        # A component forecasts at a new place if it does at any site.
        present = np.where(places.sites >= 0, present[..., places.sites], present.any(-1, keepdims=True))
    return replace(stacked, weights=weights, location=location, scale=scale, present=present)
