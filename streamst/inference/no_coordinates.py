"""Joint draws and smoothing for sites that have no coordinates.

Each cell's anomalies are an AR(1) signal plus white noise, with one ρ and one share α of signal for each variable,
chosen by likelihood. Cells are smoothed one by one. In draws they vary together as their past errors did: a shock is a
sum of those errors with normal weights (a wild bootstrap, after Wu 1986), so no matrix of sites by sites is formed.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
from scipy.special import ndtr

from streamst.inference.dynbps.smoothed_moments import SmoothingRequest
from streamst.inference.smooth_anomalies import DOF
from streamst.inference.smoothed import Smoothed
from streamst.inference.subdomain import Subdomain
from streamst.maths.arrays import Array, Generator
from streamst.online.cycle import standardise
from streamst.online.model import Model, State

CANDIDATES = np.array(list(product((0.5, 0.7, 0.85, 0.95, 0.99), (0.0, 0.2, 0.4, 0.55, 0.7, 0.8, 0.9, 0.96))))
CONTEXT = {"monthly": 240, "daily": 730}
# Candidates are scored on about this many sites.
SCORED_SITES = 200
# A cell's shocks are its own by as much as this many periods of its record.
OWN = 2.0


def filtered(values: Array, alpha: Array, rho: Array) -> Iterator[tuple[Array, Array, Array, Array]]:
    """For each period of values with unit variance: the error and its variance, then the signal's mean and variance."""
    mean, variance = np.zeros(()), alpha
    for row in values:
        mean, variance = rho * mean, rho**2 * variance + alpha * (1 - rho**2)
        error, total = row - mean, variance + 1 - alpha
        gain = np.isfinite(row) * variance / total
        mean, variance = mean + gain * np.nan_to_num(error), (1 - gain) * variance
        yield error, total, mean, variance


class SiteSeries:
    """Each site's anomalies over a span, filtered as an AR(1) plus noise. Arrays are (periods, q, n)."""

    def __init__(self, model: Model, latest: State, rows: Array, span: range) -> None:
        cycle, q = Subdomain(model, latest).cycle(np.array(span)), len(model.spec.variables)
        self.span, self.roots, self.cycle = span, model.spec.plan.roots, cycle[:, :q]
        values = cycle.anomalies(cycle.uncensored(rows, model.preprocessor.censored(rows))[0])[:, :q]
        seen = np.isfinite(values)
        self.unit = np.sqrt((np.nansum(values**2, 0) + OWN) / (seen.sum(0) + OWN))
        values = values / self.unit

        some = values[..., :: 1 + values.shape[-1] // SCORED_SITES]
        steps = filtered(some, *CANDIDATES.T[..., None, None])
        misfit = sum(np.nansum(error**2 / total + np.log(total), -1) for error, total, _, _ in steps)
        self.alpha, self.rho = CANDIDATES[np.argmin(misfit, 0)].T[..., None]
        self.mean, self.variance, errors = np.empty((3, *values.shape))
        for time, (error, total, mean, variance) in enumerate(filtered(values, self.alpha, self.rho)):
            self.mean[time], self.variance[time], errors[time] = mean, variance, np.nan_to_num(error / np.sqrt(total))
        errors = errors[:: 1 + len(errors) // (2 * CONTEXT[model.spec.schema.calendar.frequency] + 1)]
        size = np.sqrt(np.square(errors).sum(0) + OWN)
        self._shared, self._own = errors / size, np.sqrt(OWN) / size

    def _shocks(self, sites: Array, count: int, rng: Generator) -> Array:
        """Standard normals (count, q, places). A place that is no site, −1, shares nothing with the others."""
        shared = np.tensordot(rng.standard_normal((count, len(self._shared))), self._shared[..., sites], 1)
        own = rng.standard_normal(shared.shape)
        return np.where(sites >= 0, shared + self._own[:, sites] * own, own)

    def uniforms(self, leads: int, sites: Array, count: int, rng: Generator) -> Array:
        """Joint draws (count, leads, q, places) with uniform marginals, of the periods after the span."""
        alpha, rho, variance = self.alpha, self.rho, self.variance[-1][:, sites]
        signal, out = np.sqrt(variance) * self._shocks(sites, count, rng), np.empty((count, leads, *variance.shape))
        for lead in range(leads):
            signal = rho * signal + np.sqrt(alpha * (1 - rho**2)) * self._shocks(sites, count, rng)
            variance = rho**2 * variance + alpha * (1 - rho**2)
            reading = signal + np.sqrt(1 - alpha) * self._shocks(sites, count, rng)
            out[:, lead] = ndtr(reading / np.sqrt(variance + 1 - alpha))
        return out

    def smooth(self, request: SmoothingRequest) -> Smoothed:
        """Rauch, Tung and Striebel's (1965) pass, with backward sampling. Draws are on the scale of the transforms."""
        sites, count, rng, alpha, rho = request.places.sites, request.draws, request.rng, self.alpha, self.rho
        start, stop = request.window.start - self.span.start, request.window.stop - self.span.start
        mean, variance = self.mean[..., sites], self.variance[..., sites]
        ahead = rho**2 * variance + alpha * (1 - rho**2)
        back = rho * variance / ahead
        fresh, noise = np.sqrt(np.maximum(variance - back**2 * ahead, 0.0)), request.noise * (1 - alpha)
        for time in reversed(range(start, len(mean) - 1)):
            mean[time] += back[time] * (mean[time + 1] - rho * mean[time])
            variance[time] = fresh[time] ** 2 + back[time] ** 2 * variance[time + 1]
        cycle, inside = self.cycle[start:stop, :, sites], slice(start, stop)
        unit = cycle.sd * self.unit[:, sites]
        # In a gap, the cycle's own error is not made up for by a reading.
        unsure = 1 + cycle.leverage * (self.variance[inside][..., sites] > 1 - alpha)
        location, sd = cycle.mean + unit * mean[inside], unit * np.sqrt((variance[inside] + noise) * unsure)

        draws = np.empty((count, *location.shape), np.float32)
        if count:
            tails = np.sqrt((DOF - 2) / rng.chisquare(DOF, (count, 1, 1)))
            path = np.sqrt(variance[stop - 1]) * self._shocks(sites, count, rng)
            for time in reversed(range(start, stop)):
                if time < stop - 1:
                    path = back[time] * path + fresh[time] * self._shocks(sites, count, rng)
                deviation = path + np.sqrt(noise) * self._shocks(sites, count, rng)
                scale = sd[time - start] / np.sqrt(variance[time] + noise)
                draws[:, time - start] = location[time - start] + tails * scale * deviation
        q, coherence = len(alpha), self._coherence(np.nan_to_num(sd), sites, request.regions)
        scale = sd * np.sqrt((DOF - 2) / DOF)
        shape = (np.ones((q, 1)), location[:, None], scale[:, None], np.full(q, DOF), self.roots)
        return Smoothed(*shape, coherence[:, None], draws, None)

    def _coherence(self, sd: Array, sites: Array, regions: Array | None) -> Array:
        """The variance of each weighted sum (k, places) over what it would be if its places moved as one."""
        out = np.empty((*sd.shape[:2], 0 if regions is None else len(regions)))
        for variable, region in np.ndindex(out.shape[1:]):
            assert regions is not None
            loadings = sd[:, variable] * regions[region]
            total = np.square(loadings @ self._shared[:, variable, sites].T).sum(1)
            total += np.square(loadings * self._own[variable, sites]).sum(1)
            out[:, variable, region] = standardise(total, np.square(loadings.sum(1)))
        return out
