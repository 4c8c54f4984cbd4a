"""DYNBPS on overlapping tiles, for domains too large to filter whole.

Every tile has the whole domain's candidates, long ranges included. So it carries its own part of a wide structure,
which a period's values in the tile pin down well. Tiles are cut from the declared sites, not from those that have
reported, so that a new report changes no tile; one that has had no value costs nothing.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from streamst.maths.arrays import Array
from streamst.maths.dynbps.dynamics import Dynamics
from streamst.maths.kernels import Kernel
from streamst.maths.tiling import Tiling
from streamst.online.covariates import Design, Places
from streamst.online.member import ForecastRequest, Observation, Predictive
from streamst.online.members.dynbps.member import Dynbps, DynbpsState, VariableGroup, sigma_diagonal
from streamst.online.settings import DynbpsSettings


class _LeanKernel(Kernel):
    def site_variances(self, diagonal: Array) -> Array:
        """The squares of the basis are not kept: they would be half of the tiles' memory, and soon out of use."""
        return diagonal @ np.square(self.basis[:, : diagonal.shape[-1]]).T


class TileFilters(Dynbps):
    def dynamics_over(self, active: Array) -> tuple[Dynamics, ...]:
        shared = super().dynamics_over(active)
        lean = (_LeanKernel(each.kernel.positions, each.kernel.range, each.kernel.smoothness) for each in shared)
        return tuple(replace(each, kernel=kernel) for each, kernel in zip(shared, lean, strict=True))


@dataclass(frozen=True, eq=False)
class Tile:
    member: Dynbps
    sites: Array  # among the group's
    weights: Array


@dataclass(frozen=True)
class PartialForecast:
    """A group's part of a forecast: sums over its tiles, each times its weight, at the sites that have reported."""

    location: Array  # (leads, J, q, sites asked for)
    variance: Array
    weight: Array  # (q, sites asked for)
    tails: Array  # (2, q): over all its sites, the sums of weight and of weight / degrees of freedom


@dataclass(frozen=True)
class TileGroupState:
    tiles: tuple[DynbpsState | None, ...]  # None until a tile has had a value
    # Without covariates, a forecast at any lead follows from these sums, so no tile need be visited for it.
    sums: tuple[Array, Array, Array] | None = field(default=None, metadata={"derived": True})


def observed_at(observation: Observation, sites: Array) -> Observation:
    """What DYNBPS reads of an observation, at some sites."""
    parts = {name: getattr(observation, name).take(sites, 1) for name in ("anomaly", "covariates", "target", "weight")}
    return Observation(observation.period, **parts)


@dataclass(frozen=True, eq=False)
class TileGroup:
    """Observations and requests are over the group's own sites."""

    sites: Array  # among the domain's, ascending
    tiles: tuple[Tile, ...]

    @property
    def _model(self) -> Dynbps:
        return self.tiles[0].member

    def start(self) -> TileGroupState:
        return TileGroupState((None,) * len(self.tiles))

    def step(self, state: TileGroupState, observation: Observation) -> TileGroupState:
        came = np.isfinite(observation.anomaly).sum(0) + np.isfinite(observation.covariates).sum(0)
        states = []
        for tile, own in zip(self.tiles, state.tiles, strict=True):
            if own is not None or came[tile.sites].any():
                own = tile.member.step(own or tile.member.start(), observed_at(observation, tile.sites))
            states.append(own)
        after = TileGroupState(tuple(states))
        return after if self._model.design.names else replace(after, sums=self._sums(after))

    def started(self, state: TileGroupState) -> Iterator[tuple[Tile, DynbpsState]]:
        return ((tile, own) for tile, own in zip(self.tiles, state.tiles, strict=True) if own is not None)

    def filters(self, state: TileGroupState, group: int) -> list[tuple[Tile, VariableGroup]]:
        """The tiles where a group of variables has had a value."""
        return [(tile, own.groups[group]) for tile, own in self.started(state) if own.groups[group].active.any()]

    def _sums(self, state: TileGroupState) -> tuple[Array, Array, Array]:
        """Ω, the part of its variance that decays, and Σ, (3, J, q, n); and a `PartialForecast`'s weight and tails."""
        model, n = self._model, len(self.sites)
        sums = np.zeros((3, len(model.candidates), model.variables, n))
        weight, tails = np.zeros((model.variables, n)), np.zeros((2, model.variables))
        for index, variables in enumerate(model.groups):
            if not (filters := self.filters(state, index)):
                continue
            sites = np.concatenate([tile.sites[group.active] for tile, group in filters])
            weights = np.concatenate([tile.weights[group.active] for tile, group in filters])
            sizes = [np.count_nonzero(group.active) for _, group in filters]
            dof = np.repeat([group.batches[0].predictive_dof for _, group in filters], sizes)
            weight[variables] = np.bincount(sites, weights, n)
            tails[:, variables] = [[weights.sum()], [weights @ (1 / dof)]]
            if model.design.names:
                continue
            blend = csr_array((weights, (sites, np.arange(len(sites)))), (n, len(sites)))
            parts = np.concatenate([_moments(tile.member, group) for tile, group in filters])
            sums[:, :, variables] = (blend @ parts.reshape(len(parts), -1)).T.reshape(*parts.shape[1:], n)
        return sums, weight, tails

    def predict(self, state: TileGroupState, request: ForecastRequest) -> PartialForecast:
        asked = slice(None) if request.sites is None else request.sites
        model, (sums, weight, tails) = self._model, state.sums or self._sums(state)
        if model.design.names:
            location, variance = self._tile_by_tile(state, replace(request, sites=None))[..., asked]
            return PartialForecast(location, variance, weight[:, asked], tails)
        mean, decaying, sigma = sums[..., asked]
        rho, leads = model.candidates[:, 2], request.leads[:, None]
        added = np.cumsum(rho ** (2 * np.arange(leads.max())[:, None]), 0)[request.leads - 1] + model.noise
        decay = (rho**leads)[..., None, None]
        return PartialForecast(
            decay * mean, decay**2 * decaying + added[..., None, None] * sigma, weight[:, asked], tails
        )

    def _tile_by_tile(self, state: TileGroupState, request: ForecastRequest) -> Array:
        model = self._model
        out = np.zeros((2, len(request.leads), len(model.candidates), model.variables, len(self.sites)))
        for tile, own in self.started(state):
            found = tile.member.predict(own, request.at(tile.sites))
            weights = np.zeros((model.variables, len(tile.sites)))
            for variables, group in zip(model.groups, own.groups, strict=True):
                weights[variables] = tile.weights * group.active
            out[..., tile.sites] += weights * np.array([found.location, found.scale**2])
        return out

    def joint_scores(self, state: TileGroupState, observation: Observation) -> tuple[Array, Array]:
        """Weighted sums of the tiles' `joint_scores`. NaN where a tile has none."""
        model, n = self._model, len(self.sites)
        scores, errors = (
            np.zeros((len(model.groups), len(model.components), n)),
            np.zeros((len(model.components), model.variables, n)),
        )
        for tile, own in zip(self.tiles, state.tiles, strict=True):
            found = (
                (np.nan, np.nan) if own is None else tile.member.joint_scores(own, observed_at(observation, tile.sites))
            )
            scores[..., tile.sites] += tile.weights * found[0]
            errors[..., tile.sites] += tile.weights * found[1]
        return scores, errors


def _moments(member: Dynbps, group: VariableGroup) -> Array:
    """(active sites, 3, J, q)."""
    pairs = zip(member.dynamics(group), group.batches, strict=True)
    latent = np.concatenate([batch.covariance.blocks(dynamics).latent for dynamics, batch in pairs])
    sigma = sigma_diagonal(group)
    out = np.empty((latent.shape[1], 3, *sigma.shape))
    out[:, 0] = np.concatenate([batch.mean for batch in group.batches]).transpose(2, 0, 1)
    out[:, 1], out[:, 2] = latent.T[..., None] * sigma, sigma
    if group.filled_variance is not None:
        out[:, 1] += group.filled_variance.transpose(2, 0, 1) * member.candidates[:, :1] ** 2
    return out


# The same on every machine, since the order of sums shows in the last digits.
TILE_GROUPS = 8

TiledState = tuple[TileGroupState, ...]
# What steps the groups of tiles, if not this process.
TileExecutor = Callable[[Sequence[TileGroup], TiledState, Sequence[Observation]], TiledState]


@dataclass(frozen=True, eq=False)
class Tiled:
    """A step costs O(n · tile), or O(n · tile²) where gaps move. Each tile learns its own Σ and B."""

    settings: DynbpsSettings
    design: Design
    positions: Array
    groups: tuple[Array, ...]
    candidates: Array
    tile: int  # the most sites in one
    executor: TileExecutor | None = None

    version = Dynbps.version
    state_type = TiledState

    @cached_property
    def whole(self) -> Dynbps:
        """The model that the tiles stand in for."""
        settings = self.settings.model_copy(update={"backend": "auto"})
        return Dynbps(settings, self.design, self.positions, self.groups, self.candidates, merges_repeats=False)

    @property
    def components(self) -> tuple[str, ...]:
        return self.whole.components

    @property
    def variables(self) -> int:
        return self.whole.variables

    @cached_property
    def tiling(self) -> Tiling:
        return Tiling.of(self.positions, self.tile)

    @cached_property
    def tile_groups(self) -> tuple[TileGroup, ...]:
        blend, tile_groups = self.tiling.blend(self.positions), []
        for run in np.array_split(np.arange(len(blend)), min(TILE_GROUPS, len(blend))):
            own = [blend[index] for index in run]
            sites = np.unique(np.concatenate([each for each, _ in own]))
            tiles = (Tile(self._over(each), np.searchsorted(sites, each), weights) for each, weights in own)
            tile_groups.append(TileGroup(sites, tuple(tiles)))
        return tuple(tile_groups)

    def _over(self, sites: Array) -> Dynbps:
        places = Places(self.positions[sites], {}, sites)
        given = (self.whole.settings, self.design.elsewhere(places), places.positions, self.groups, self.candidates)
        # A site must be filtered in all its tiles or in none, even where one of them is a small whole grid.
        return TileFilters(*given, merges_repeats=False)

    def start(self) -> TiledState:
        return tuple(part.start() for part in self.tile_groups)

    def step(self, state: TiledState, observation: Observation) -> TiledState:
        observations = [observed_at(observation, part.sites) for part in self.tile_groups]
        if self.executor:
            return self.executor(self.tile_groups, state, observations)
        return tuple(map(TileGroup.step, self.tile_groups, state, observations))

    def asked(self, part: TileGroup, request: ForecastRequest) -> tuple[Array, ForecastRequest]:
        """Where a group's share goes in the answer, and the request over its own sites."""
        covariates = None if request.covariates is None else request.covariates[..., part.sites]
        local = ForecastRequest(request.origin, request.leads, covariates)
        if request.sites is None:
            return part.sites, local
        among = np.searchsorted(part.sites, request.sites).clip(max=len(part.sites) - 1)
        held = np.flatnonzero(part.sites[among] == request.sites)
        return held, replace(local, sites=among[held])

    def predict(self, state: TiledState, request: ForecastRequest) -> Predictive:
        asked = [self.asked(part, request) for part in self.tile_groups]
        each = zip(self.tile_groups, state, asked, strict=True)
        return self.blended(request, ((where, part.predict(own, local)) for part, own, (where, local) in each))

    def blended(self, request: ForecastRequest, shares: Iterable[tuple[Array, PartialForecast]]) -> Predictive:
        """Tiles that overlap have nearly the same errors, so their variances are averaged, as their means are."""
        n = len(self.positions if request.sites is None else request.sites)
        location, variance = np.zeros((2, len(request.leads), len(self.components), self.variables, n))
        weight, tails = np.zeros((self.variables, n)), np.zeros((2, self.variables))
        for where, share in shares:
            location[..., where] += share.location
            variance[..., where] += share.variance
            weight[:, where] += share.weight
            tails += share.tails
        variance += weight == 0
        # Before any value, the prior's two degrees of freedom.
        dof = np.divide(tails[0], tails[1], out=np.full(self.variables, 2.0), where=tails[1] > 0)
        return Predictive(location, np.sqrt(variance, out=variance), dof)

    def joint_scores(self, state: TiledState, observation: Observation) -> tuple[Array, Array]:
        """The blend of the tiles' log densities (groups, J, n), and of their errors over their scales (J, q, n)."""
        count, n = len(self.components), len(self.positions)
        scores, errors = np.zeros((len(self.groups), count, n)), np.zeros((count, self.variables, n))
        for part, own in zip(self.tile_groups, state, strict=True):
            found = part.joint_scores(own, observed_at(observation, part.sites))
            scores[..., part.sites] += found[0]
            errors[..., part.sites] += found[1]
        return scores, errors
