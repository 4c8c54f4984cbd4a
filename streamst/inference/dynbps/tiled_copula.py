"""Joint draws from tiles.

A forecast's error is the weather still to come, plus the filter's error about the present. The first is drawn over
the whole domain at once, so it has no seams and keeps its full range. Only the second, which is small and local
where there are data, is drawn tile by tile.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr, softmax

from streamst.maths.arrays import Array, Generator
from streamst.maths.dynbps.dynamics import Blocks
from streamst.maths.kernels import Vecchia
from streamst.online.covariates import Places
from streamst.online.member import ForecastRequest
from streamst.online.members.dynbps.member import Dynbps, DynbpsState, VariableGroup
from streamst.online.members.dynbps.tiled import TileGroup, TileGroupState

States = tuple[TileGroupState, ...]


@dataclass(frozen=True, eq=False)
class TiledCopula:
    """The dependence of a tiled member at some places. A new one takes the filter's error of the nearest site."""

    whole: Dynbps
    tile_groups: tuple[TileGroup, ...]
    places: Places
    _weather: dict[float, Vecchia] = field(default_factory=dict, init=False)

    def uniforms(
        self, state: States, request: ForecastRequest, weights: Array | None, count: int, rng: Generator
    ) -> Array:
        """The copula is normal: over so many sites, Σ is as good as known."""
        whole = self.whole
        out = np.empty((count, len(request.leads), whole.variables, len(self.places)))
        covariates = np.zeros((len(whole.design.variables), len(whole.positions)))
        for part, own in zip(self.tile_groups, state, strict=True):
            for tile, each in part.started(own):
                covariates[:, part.sites[tile.sites]] = each.covariates
        moved = replace(whole, design=whole.design.elsewhere(self.places))
        designs = moved.designs(DynbpsState((), covariates[:, self.places.sites]), request)
        for index, variables in enumerate(whole.groups):
            filters = [
                _Filter(tile.member, group, part.sites[tile.sites[group.active]], tile.weights[group.active])
                for part, own in zip(self.tile_groups, state, strict=True)
                for tile, group in part.filters(own, index)
            ]
            if not filters:
                out[:, :, variables] = rng.random(out[:, :, variables].shape)
                continue
            # By its mean weight, so that a site in several tiles counts once.
            evidence = sum(each.weights.mean() * each.evidence() for each in filters)
            shares = softmax(evidence) if weights is None else weights[variables].mean(0)
            chosen, sites = rng.choice(len(shares), count, p=shares / shares.sum()), self._sites(filters)
            for candidate in np.unique(chosen).tolist():
                paths, (which, place) = np.flatnonzero(chosen == candidate), whole.locate(candidate)
                scatter = sum(each.group.batches[which].scatter[place] for each in filters)
                mixing = np.linalg.cholesky(scatter) / np.sqrt(np.diagonal(scatter))[:, None]
                rows = self._errors(filters, sites, candidate, designs, len(paths) * len(variables), rng)
                for lead, errors in enumerate(rows):
                    out[paths[:, None], lead, variables] = ndtr(mixing @ errors.reshape(len(paths), len(variables), -1))
        return out

    def _sites(self, filters: list["_Filter"]) -> Array:
        """For each place, its own site if that has reported, or else the nearest that has."""
        active = np.zeros(len(self.whole.positions), bool)
        active[np.concatenate([each.sites for each in filters])] = True
        sites, new = self.places.sites.copy(), self.places.among(active) < 0
        if new.any():
            sites[new] = np.flatnonzero(active)[
                KDTree(self.whole.positions[active]).query(self.places.positions[new])[1]
            ]
        return sites

    def _errors(
        self, filters: list["_Filter"], sites: Array, candidate: int, designs: Array, count: int, rng: Generator
    ) -> Iterator[Array]:
        """For each lead, errors (count, places) of variance one."""
        whole, (which, place) = self.whole, self.whole.locate(candidate)
        (_, range_, rho), noise, p = whole.candidates[candidate], whole.noise[candidate], designs.shape[1]
        n, drift = len(whole.positions), whole.settings.coefficient_drift
        latent, coefficients = np.zeros((count, n)), np.zeros((count, p, n))
        blocks = Blocks(np.zeros((n, p, p)), np.zeros((p, n)), np.zeros(n))
        wanted = np.isin(np.arange(n), sites)
        for each in (each for each in filters if wanted[each.sites].any()):
            dynamics, covariance = each.member.dynamics(each.group)[which], each.group.batches[which].covariance
            drawn, own = covariance.sample(dynamics, place, count, rng), covariance.blocks(dynamics)
            # The tiles' draws are independent, so roots of the weights keep the variance.
            latent[:, each.sites] += np.sqrt(each.weights) * drawn[:, p:]
            blocks.latent[each.sites] += each.weights * own.latent[place]
            if p:
                coefficients[..., each.sites] += np.sqrt(each.weights) * drawn[:, :p, None]
                blocks.cross[:, each.sites] += each.weights * own.cross[place]
                blocks.coefficients[each.sites] += each.weights[:, None, None] * own.coefficients[place]
        if range_ not in self._weather:
            self._weather[range_] = Vecchia(self.places.positions, range_, whole.settings.smoothness)
        latent, coefficients, variance = latent[:, sites], coefficients[..., sites], blocks.latent[sites]
        for lead, design in enumerate(designs, 1):
            latent, variance = rho * latent + self._weather[range_].draw(count, rng), rho**2 * variance + 1
            coefficients += np.sqrt(drift) * rng.standard_normal((count, p, 1))
            loading = np.einsum("nab,bn->an", blocks.coefficients[sites], design) + lead * drift * design
            total = variance + noise + ((loading + 2 * rho**lead * blocks.cross[:, sites]) * design).sum(0)
            reading = latent + (coefficients * design).sum(1) + np.sqrt(noise) * rng.standard_normal(latent.shape)
            yield reading / np.sqrt(total)


@dataclass(frozen=True)
class _Filter:
    """One group's filters in one tile, with the domain's sites that they hold."""

    member: Dynbps
    group: VariableGroup
    sites: Array
    weights: Array

    def evidence(self) -> Array:
        return np.concatenate([batch.log_evidence() for batch in self.group.batches])
