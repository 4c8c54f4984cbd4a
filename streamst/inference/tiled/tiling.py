"""A large stream cut into tiles for a query. Only those that have weight at the places asked for are ever read."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamst.inference.dynbps.posterior import Fields
from streamst.inference.smoothing_window import SpanAnomalies, SpanValues, best
from streamst.inference.subdomain import Subdomain, read
from streamst.maths.arrays import Array
from streamst.maths.strata import spread
from streamst.maths.tiling import Tiling
from streamst.online.model import Model, State
from streamst.online.places import Places
from streamst.online.planning.backends import SMALL_TILE

# Sites in a tile. Gaps that move make its filter dense, at a cost that grows as the cube.
TILE, DENSE_TILE = 400, 128
# Candidates are weighted on so many tiles: the same whatever is asked, so that a place has one answer.
JUDGES = 3


@dataclass(frozen=True)
class Piece:
    """A tile's part in an answer."""

    sites: Array
    places: Array  # where it has weight, among those asked for
    weights: Array


class QueryTiles:
    def __init__(self, model: Model, latest: State, fields: Fields, span: range) -> None:
        self.model, self.whole, self.span, self._fields = model, Subdomain(model, latest), span, fields
        self.tile = model.spec.settings.dynbps.tile or (DENSE_TILE if model.spec.plan.tile == SMALL_TILE else TILE)
        self._reporting = np.flatnonzero(latest.known.any(0))

    @cached_property
    def _tiling(self) -> Tiling:
        return Tiling.of(self.model.spec.positions[self._reporting], self.tile)

    def pieces(self, places: Places) -> list[Piece]:
        # A place that counts as a site must have weight in that site's tiles only.
        positions = np.where((places.sites >= 0)[:, None], self.model.spec.positions[places.sites], places.positions)
        return [
            Piece(with_own(self._reporting[sites], places.sites[inside]), inside, weights)
            for sites, (inside, weights) in zip(self._tiling.sites, self._tiling.blend(positions), strict=True)
            if len(inside)
        ]

    def records(self, sets: Sequence[Array], span: range | None = None) -> Iterator[SpanValues]:
        kind, span = SpanAnomalies if self.model.preprocessor.seasons else SpanValues, span or self.span
        for sites, rows in zip(sets, read(self.model, self._fields, span, sets), strict=True):
            yield kind(self.whole.part(sites), rows, span)

    @cached_property
    def choice(self) -> tuple[Array, Array]:
        """The candidates that interpolate best, and their weights (q, J)."""
        tiles = [self._reporting[sites] for sites in self._tiling.sites]
        centres = np.array([self.model.spec.positions[sites].mean(0) for sites in tiles])
        counts = np.array([self.whole.known[:, sites].sum(1) for sites in tiles])
        judges: set[int] = set()
        for count in counts.T[counts.any(0)]:
            full = np.flatnonzero(count >= 0.5 * count.max())
            judges.update(full[spread(centres[full], JUDGES)].tolist())
        total = np.zeros(())
        for record in self.records([tiles[index] for index in sorted(judges)]):
            candidates, weights = record.weighed()
            total = total + weights * (np.isfinite(record.values).sum((0, 2))[:, None] + 1e-9)
        return best(candidates, total / total.sum(1, keepdims=True))


def with_own(sites: Array, of_places: Array) -> Array:
    """These sites, and those at which some places stand."""
    return np.union1d(sites, of_places[of_places >= 0])


class Blend:
    """A weighted mean of the tiles' arrays, each variable's over the tiles that have it."""

    def __init__(self, places: int, axis: int) -> None:
        """`axis`, counted from the end, is that of the variables. The places come last."""
        self._places, self._spacing = places, (-1, *[1] * (-axis - 1))
        self._sum = self._weight = np.empty(0)

    def add(self, piece: Piece, has: Array, values: Array) -> None:
        has = has.reshape(self._spacing)
        if not self._sum.size:
            self._sum = np.zeros((*values.shape[:-1], self._places), values.dtype)
            self._weight = np.zeros((*has.shape[:-1], self._places))
        self._sum[..., piece.places] += np.where(has, values, 0.0) * piece.weights
        self._weight[..., piece.places] += has * piece.weights

    def mean(self) -> Array:
        """NaN where no tile has the variable. It can be taken once."""
        self._sum /= np.where(self._weight > 0, self._weight, np.nan)
        return self._sum
