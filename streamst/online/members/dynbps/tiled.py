"""DYNBPS on overlapping tiles, for domains too large to filter whole.

Every tile has the whole domain's candidates, long ranges included. So it carries its own part of a wide structure,
which a period's values in the tile pin down well. Tiles are cut from the declared sites, not from those that have
reported, so that a new report changes no tile; one that has had no value costs nothing.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.dynbps.dynamics import Dynamics
from streamst.maths.kernels import Kernel
from streamst.maths.tiling import Tiling
from streamst.online.covariates import Design, Places
from streamst.online.member import ForecastRequest, Observation, Predictive
from streamst.online.members.dynbps.member import Dynbps, DynbpsState, VariableGroup
from streamst.online.members.dynbps.moments import Moments, ahead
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
class TileGroupState:
    tiles: tuple[DynbpsState | None, ...]  # None until a tile has had a value
    # Without covariates, a forecast at any lead follows from these, so no tile need be visited for it.
    sums: Moments | None = field(default=None, metadata={"derived": True})


def observed_at(observation: Observation, sites: Array) -> Observation:
    """What DYNBPS reads of an observation, at some sites."""
    return Observation(
        period=observation.period,
        anomaly=observation.anomaly.take(sites, 1),
        covariates=observation.covariates.take(sites, 1),
        target=observation.target.take(sites, 1),
        weight=observation.weight.take(sites, 1),
    )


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
        states = []
        for tile, own in zip(self.tiles, state.tiles, strict=True):
            there = observed_at(observation, tile.sites)
            if own is not None or np.isfinite(there.anomaly).any() or np.isfinite(there.covariates).any():
                own = tile.member.step(own or tile.member.start(), there)
            states.append(own)
        after = TileGroupState(tuple(states))
        return after if self._model.design.names else TileGroupState(after.tiles, self.moments(after))

    def started(self, state: TileGroupState) -> Iterator[tuple[Tile, DynbpsState]]:
        return ((tile, own) for tile, own in zip(self.tiles, state.tiles, strict=True) if own is not None)

    def filters(self, state: TileGroupState, group: int) -> list[tuple[Tile, VariableGroup]]:
        """The tiles where a group of variables has had a value."""
        return [(tile, own.groups[group]) for tile, own in self.started(state) if own.groups[group].active.any()]

    def moments(self, state: TileGroupState) -> Moments:
        """The sums over the tiles, each times its weight, at the sites that have reported."""
        if state.sums:
            return state.sums
        out = Moments.zero(len(self._model.candidates), self._model.variables, len(self.sites))
        for tile, own in self.started(state):
            for variables, group in zip(tile.member.groups, own.groups, strict=True):
                active = group.sites
                where = (np.arange(len(active)), tile.sites[active], tile.weights[active])
                out.add(tile.member.dynamics(group), group.batches, group.filled_variance, variables, *where)
        return out

    def predict(self, state: TileGroupState, request: ForecastRequest) -> Array:
        """The weighted sums of the tiles' locations and squared scales, (2, leads, J, q, n), with any covariates."""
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
    founders: int | None = None  # the tiles are cut from the first so many sites, if not from all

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
        return Tiling.of(self.positions[: self.founders], self.tile)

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

    def _asked(self, part: TileGroup, sites: Array | None) -> tuple[Array, Array]:
        """Where a group's share goes in an answer at some sites, and which of its own sites give it."""
        if sites is None:
            return part.sites, np.arange(len(part.sites))
        among = np.searchsorted(part.sites, sites).clip(max=len(part.sites) - 1)
        held = np.flatnonzero(part.sites[among] == sites)
        return held, among[held]

    def predict(self, state: TiledState, request: ForecastRequest) -> Predictive:
        """Tiles that overlap have nearly the same errors, so their variances are averaged, as their means are."""
        n = len(self.positions if request.sites is None else request.sites)
        total = Moments.zero(len(self.candidates), self.variables, n)
        shares = [
            (part, own, *self._asked(part, request.sites)) for part, own in zip(self.tile_groups, state, strict=True)
        ]
        for part, own, where, held in shares:
            total.include(part.moments(own), where, held)
        # Before any value, the prior's two degrees of freedom.
        dof = np.divide(total.tails[0], total.tails[1], out=np.full(self.variables, 2.0), where=total.tails[1] > 0)
        if not self.design.names:
            location, scale = ahead(total.sums, total.weight, self.whole.rho, self.whole.noise, request.leads)
            return Predictive(location, scale, dof)
        blend = np.zeros((2, len(request.leads), len(self.candidates), self.variables, n))
        for part, own, where, held in shares:
            blend[..., where] += part.predict(own, request.at(part.sites))[..., held]
        return Predictive(blend[0], np.sqrt(blend[1] + (total.weight == 0)), dof)

    def joint_scores(self, state: TiledState, observation: Observation) -> tuple[Array, Array]:
        """The blend of the tiles' log densities (groups, J, n), and of their errors over their scales (J, q, n)."""
        count, n = len(self.components), len(self.positions)
        scores, errors = np.zeros((len(self.groups), count, n)), np.zeros((count, self.variables, n))
        for part, own in zip(self.tile_groups, state, strict=True):
            found = part.joint_scores(own, observed_at(observation, part.sites))
            scores[..., part.sites] += found[0]
            errors[..., part.sites] += found[1]
        return scores, errors
