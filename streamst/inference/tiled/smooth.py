"""How the errors of different tiles go together, from one more smoothing on a thin sample of all their sites.

A tile knows the size of its own errors, but not whether its neighbours share them. Among observed values they hardly
do; in a lost period or a lost ocean they do, and an area mean is then many times less sure than its tiles would say.

Smoothing tile by tile, blended without seams.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from streamst.inference import smooth_anomalies
from streamst.inference.dynbps import posterior
from streamst.inference.dynbps.smoothed_moments import SmoothingRequest
from streamst.inference.smoothed import Smoothed
from streamst.inference.smoothing_window import SpanAnomalies, SpanValues
from streamst.inference.tiled.tiling import Blend, Piece, QueryTiles, with_own
from streamst.maths.arrays import Array
from streamst.maths.strata import representatives, spread
from streamst.online.places import Places

# The sample has so many places for each tile, within these bounds, and these other sites around them.
PER_TILE, FEWEST, MOST, AROUND = 4, 300, 2000, 100


def size(tiles: int) -> int:
    return int(np.clip(PER_TILE * tiles, FEWEST, MOST))


class CrossTileCorrelation:
    def __init__(self, positions: Array, pieces: list[Piece], places: Places, regions: Array | None) -> None:
        """`positions` are those of all the stream's sites."""
        sums, count = np.ones((1, len(places))) if regions is None else regions, size(len(pieces))
        picked, weights = representatives(places.positions, sums, count, count)
        self.places, near = places[picked], np.unique(np.concatenate([piece.sites for piece in pieces]))
        around = AROUND + min(int((self.places.sites < 0).sum()), FEWEST)
        self.sites = with_own(near[spread(positions[near], around)], self.places.sites)
        tree, self._shares = KDTree(self.places.positions), np.zeros((len(pieces), len(picked)))
        for row, piece in zip(self._shares, pieces, strict=True):
            _, here, there = np.intersect1d(picked, piece.places, assume_unique=True, return_indices=True)
            # The nearest place speaks for a tile that the sample missed.
            row[tree.query(places.positions[piece.places[piece.weights.argmax()]])[1]] = 1e-9
            row[here] += piece.weights[there]
        self._distinct, self._row = np.unique(weights, axis=0, return_inverse=True)
        self._owner, tiles = np.nonzero(self._distinct @ self._shares.T > 0)
        # Each region's sum, and then each tile's part of each.
        parts = self._distinct[self._owner] * self._shares[tiles]
        self.sums = None if regions is None else np.vstack([self._distinct, parts])

    def inflation(self, past: Smoothed) -> Array:
        """The variance of each region's sum over the sum of its tiles' variances, (periods, J, q, regions)."""
        assert self.sums is not None
        variances, count = sum_variances(past, self.sums)[0], len(self._distinct)
        apart = variances[..., count:] @ np.eye(count)[self._owner]
        return np.maximum(variances[..., :count] / (apart + 1e-300), 1.0)[..., self._row.ravel()]

    def tile_mean(self, tile: int, deviations: Array) -> Array:
        """A tile's mean error in each of the overview's draws (count, periods, q, places), with unit variance."""
        weights = self._shares[tile] * self._distinct.sum(0)
        used = np.flatnonzero(weights)
        return unit(deviations[..., used] @ weights[used])


def sum_variances(past: Smoothed, sums: Array) -> tuple[Array, Array]:
    """The squared scales of the sums that were asked for, and their scales if their places moved as one."""
    as_one = np.where(np.isfinite(past.location), past.scale, 0.0) @ sums.T
    return np.where(as_one > 0, past.coherence, 0.0) * as_one**2, as_one


def unit(draws: Array) -> Array:
    return draws / (np.sqrt(np.square(draws).mean(0)) + 1e-300)


# How a tile's errors follow their own mean is learned from its draws, so it makes at least this many.
LEAST_DRAWS = 64
# The bytes that a tile's filtered states may take.
BUDGET = 2e8


def smooth(
    tiling: QueryTiles, pieces: list[Piece], request: SmoothingRequest, progress: Callable[[], None]
) -> Smoothed:
    """The draws are left on the scale of the transforms."""
    places, regions, count = request.places, request.regions, request.draws
    if len(pieces) == 1:
        return _within(tiling, next(tiling.records([pieces[0].sites])), request)
    request = replace(request, draws=count and max(count, LEAST_DRAWS))
    overview = (
        CrossTileCorrelation(tiling.model.spec.positions, pieces, places, regions)
        if count or regions is not None
        else None
    )
    records = tiling.records(([overview.sites] if overview else []) + [piece.sites for piece in pieces])
    if overview:
        # The noise of a thin sample would weigh far more than that of all the sites.
        asked = replace(request, places=overview.places, regions=overview.sums, noise=False)
        coarse = _within(tiling, next(records), asked)
        wide = _deviations(coarse)
    location, scale, dof = Blend(len(places), -2), Blend(len(places), -2), np.zeros(())
    draws = np.zeros((count, len(request.window), len(tiling.model.spec.variables), len(places)), np.float32)
    apart, as_one, covered = np.zeros(()), np.zeros(()), np.zeros(draws.shape[2:])
    for tile, (piece, record) in enumerate(zip(pieces, records, strict=True)):
        sums = None if regions is None else regions[:, piece.places] * piece.weights
        past = _within(tiling, record, replace(request, places=places[piece.places], regions=sums))
        has = np.any(record.subdomain.known, 1)
        # Tiles differ in their degrees of freedom, so it is their sds that are blended.
        past = replace(past, scale=past.scale * _sd_of(past.dof))
        location.add(piece, has, past.location)
        scale.add(piece, has, past.scale)
        dof = np.maximum(dof, past.dof)
        if sums is not None:
            variance, coherent = (each * has[:, None] for each in sum_variances(past, sums))
            apart, as_one = apart + variance, as_one + coherent
        if overview and count:
            coupled = _coupled(_deviations(past), piece.weights, overview.tile_mean(tile, wide))
            draws[..., piece.places] += coupled[:count] * has[:, None]
            covered[:, piece.places] += has[:, None] * piece.weights
        progress()
    past = replace(past, location=location.mean(), scale=scale.mean() / _sd_of(dof), dof=dof)
    if overview and regions is not None:
        past = replace(past, coherence=np.minimum(overview.inflation(coarse) * apart / (as_one**2 + 1e-300), 1.0))
    if count:
        draws /= np.sqrt(np.where(covered > 0, covered, 1.0))
        draws += _mean(past)
    return replace(past, draws=draws)


def _within(tiling: QueryTiles, record: SpanValues, request: SmoothingRequest) -> Smoothed:
    request = replace(request, places=record.subdomain.localised(request.places))
    if isinstance(record, SpanAnomalies):
        return smooth_anomalies.smooth(record, tiling.choice, request, BUDGET, lambda: None)
    candidates, weights = tiling.choice
    run = record.run(replace(record.subdomain.dynbps, candidates=candidates), BUDGET)
    past = posterior.smooth(run, weights, request, lambda: None)
    past.location[:, :, ~record.subdomain.known.any(1)] = np.nan
    return past


def _sd_of(dof: Array) -> Array:
    return np.sqrt(dof / np.maximum(dof - 2, 0.5))[:, None]


def _mean(past: Smoothed) -> Array:
    return (past.weights.T[..., None] * past.location).sum(1)


def _deviations(past: Smoothed) -> Array:
    return np.nan_to_num(past.draws - _mean(past).astype(np.float32), copy=False)


def _coupled(deviations: Array, weights: Array, shared: Array) -> Array:
    """A tile's share of the draws, with its mean error exchanged for one that goes with the other tiles'.

    What is left is independent from tile to tile, so the root of the weight keeps its variance.
    """
    own = unit(deviations @ weights)[..., None].astype(np.float32)
    loading = (deviations * own).mean(0)
    shared = np.where(shared.any(0), shared, own[..., 0])[..., None]
    return np.sqrt(weights) * (deviations - loading * own) + weights * loading * shared
