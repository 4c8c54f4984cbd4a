"""Stations that join a running stream: the state is widened to hold them, and no earlier step is taken again.

The model's layout (its patches, regions, tiles and default ranges) is made from the founders: the sites that there
were when it was last laid out. A few stations among them leave it as it is. Each then starts as a declared station
that has never reported, but for what `modes` and `cross-site` would have filled its gaps with.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.kernels import extent
from streamst.online.anomalies.preprocessor import SeasonalBaseline
from streamst.online.member import StackMember
from streamst.online.members.cross_site import CrossSite
from streamst.online.members.dynbps.member import Dynbps, DynbpsState
from streamst.online.members.dynbps.tiled import Tiled, TiledState, TileGroupState
from streamst.online.model import Model, State
from streamst.online.plan import nearest_founders
from streamst.online.settings import MOST_SITES

# The model is laid out afresh once the network has grown by more than this share, so that rebuilds grow ever rarer,
# or when a station is further from every founder than this share of the network's width.
MOST_GROWTH, FURTHEST = 0.2, 0.2


class CannotWiden(Exception):
    """A part of the state has no place for more sites."""


def founders_after(counts: Iterable[int], positions: Array) -> int:
    """How many founders there are, once the sites have numbered each of `counts` in turn."""
    founders = 0
    for count in counts:
        if count > min((1 + MOST_GROWTH) * founders, MOST_SITES) or not _among_founders(positions[:count], founders):
            founders = count
    return founders


def _among_founders(positions: Array, founders: int) -> bool:
    distances = np.linalg.norm(positions - positions[nearest_founders(positions, founders)], axis=1)
    return bool(distances.max() <= FURTHEST * extent(positions[:founders]))


def widened(before: Model, after: Model, state: State) -> State | None:
    """A state of one model as that of another with more sites, or None if it must be rebuilt from the log.

    It must if anything else in the plan differs, and for the paper's weights, covariates, and members that may abstain.
    """
    old, new = before.spec, after.spec
    alike = replace(new.plan, sites=old.plan.sites, founders=old.plan.founders) == old.plan
    if not alike or new.founders != old.founders or after.members.components != before.members.components:
        return None
    if after.members.late or new.covariates or new.design.names or new.settings.weighting != "online":
        return None
    try:
        return _widened(before, after, state)
    except CannotWiden:
        return None


def _widened(before: Model, after: Model, state: State) -> State:
    widening = Widening(before.spec.plan.sites, after.spec.plan.sites)
    nearest = nearest_founders(after.spec.positions, after.spec.founders)[widening.sites :]
    each = zip(state.members, before.members.named.values(), after.members.named.values(), strict=True)
    members = tuple(_member(*member, widening, nearest) for member in each)
    # What a starting state lacks is left out, and put back after.
    baseline = state.baseline and replace(state.baseline, shifts=None, far=None)
    bare = replace(state, baseline=baseline, members=(), monitor=replace(state.monitor, events=()), failures=())
    wider: State = widening.tree(
        bare, *(replace(model.start(state.period + 1), members=()) for model in (before, after))
    )
    baseline = wider.baseline and state.baseline and _with_shifts(wider.baseline, state.baseline, widening.more)
    return replace(wider, baseline=baseline, members=members, failures=state.failures)


def _member(state: Any, narrow: StackMember, wide: StackMember, widening: "Widening", nearest: Array) -> Any:
    if isinstance(wide, Tiled):
        return _tiles(wide, state)
    if isinstance(wide, Dynbps):
        return _filters(state, widening.more)
    # Its regressions share one record, against which a site with none would stay shrunk to zero for years.
    like = nearest if isinstance(wide, CrossSite) else None
    return replace(widening, like=like).tree(state, narrow.start(), wide.start())


@dataclass(frozen=True)
class Widening:
    """From so many sites to more. The new ones take their starting values, or else those of the sites `like`."""

    sites: int
    more: int
    like: Array | None = None

    def tree(self, value: Any, narrow: Any, wide: Any) -> Any:
        """A part of a state, given that part of the starting state before and after: they show where the sites lie."""
        if isinstance(value, np.ndarray) and isinstance(narrow, np.ndarray):
            return value if narrow.shape == wide.shape else self._array(value, narrow.shape, wide)
        if isinstance(value, tuple) and isinstance(narrow, tuple) and len(value) == len(narrow):
            return tuple(map(self.tree, value, narrow, wide))
        if is_dataclass(value) and not isinstance(value, type) and type(value) is type(narrow):
            names = [each.name for each in fields(value) if not each.metadata.get("derived")]
            return type(value)(
                **{name: self.tree(*(getattr(each, name) for each in (value, narrow, wide))) for name in names}
            )
        if isinstance(value, np.ndarray | tuple) or is_dataclass(value):
            raise CannotWiden
        return value

    def _array(self, value: Array, narrow: tuple[int, ...], wide: Array) -> Array:
        """The last axis ends in a run of the sites for each of some rows, such as the variables."""
        rows, rest = divmod(wide.shape[-1] - narrow[-1], self.more - self.sites)
        head, outer = narrow[-1] - rows * self.sites, value.shape[:-1]
        if rest or head < 0 or narrow[:-1] != wide.shape[:-1] or value.shape[-1] != narrow[-1]:
            raise CannotWiden
        runs = value[..., head:].reshape(*outer, rows, self.sites)
        starting = np.broadcast_to(wide[..., head:], (*outer, rows * self.more)).reshape(*outer, rows, self.more)
        joined = starting[..., self.sites :] if self.like is None else runs[..., self.like]
        runs = np.concatenate([runs, joined], axis=-1, dtype=value.dtype)
        return np.ascontiguousarray(
            np.concatenate([value[..., :head], runs.reshape(*outer, rows * self.more)], axis=-1)
        )


def _with_shifts(wider: SeasonalBaseline, before: SeasonalBaseline, sites: int) -> SeasonalBaseline:
    """A new site has no shift, and has not been far out."""
    shifts, far = before.shifts, before.far
    shifts = shifts and replace(shifts, level=_padded(shifts.level, sites), age=_padded(shifts.age, sites))
    return replace(wider, shifts=shifts, far=None if far is None else _padded(far, sites))


def _filters(state: DynbpsState, sites: int) -> DynbpsState:
    """A new site is not yet active. The filters take it in when it first reports, as they do any other."""
    groups = tuple(replace(group, active=_padded(group.active, sites)) for group in state.groups)
    return DynbpsState(groups, _padded(state.covariates, sites))


def _tiles(wide: Tiled, state: TiledState) -> TiledState:
    """The same in each tile, where the new sites come last."""
    groups = []
    for part, own in zip(wide.tile_groups, state, strict=True):
        pairs = zip(part.tiles, own.tiles, strict=True)
        groups.append(TileGroupState(tuple(each and _filters(each, len(tile.sites)) for tile, each in pairs)))
    return tuple(groups)


def _padded(values: Array, sites: int) -> Array:
    return np.pad(values, [*[(0, 0)] * (values.ndim - 1), (0, sites - values.shape[-1])])
