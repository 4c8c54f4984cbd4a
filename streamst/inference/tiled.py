"""Queries on a large domain, answered tile by tile and blended without seams: `forecast`, `copula` and `smooth`.

Only the tiles that have weight at the places asked for are ever read.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from streamst.inference import dynbps_posterior, new_places, smooth_anomalies
from streamst.inference.dynbps.copula import Copula, candidate_weights, dynbps_copula
from streamst.inference.dynbps.smoothed_moments import SmoothingRequest
from streamst.inference.dynbps_posterior import Fields
from streamst.inference.smoothed import Smoothed
from streamst.inference.subdomain import SpanAnomalies, SpanValues, Subdomain, best, read
from streamst.maths.arrays import Array
from streamst.maths.tiling import Tiling, representatives, spread
from streamst.online.covariates import Places
from streamst.online.forecast import Forecast
from streamst.online.member import ForecastRequest
from streamst.online.model import Model, State
from streamst.online.planning.backends import SMALL_TILE

# Sites in a tile. Gaps that move make its filter dense, at a cost that grows as the cube.
TILE, DENSE_TILE = 400, 128
# Candidates are weighted on so many tiles: the same whatever is asked, so that a place has one answer.
SCORED_TILES = 3
# Dependence is learned from so many of the latest periods, at about so many sites.
RECENT, LINKING = 48, 250
# The sample across tiles has so many places for each tile, within these bounds, and these other sites around them.
PER_TILE, FEWEST, MOST, AROUND = 4, 300, 2000, 100
# How a tile's errors follow their own mean is learned from its draws, so it makes at least this many.
LEAST_DRAWS = 64
# The bytes that a tile's filtered states may take.
BUDGET = 2e8


@dataclass(frozen=True)
class Piece:
    """A tile's part in an answer."""

    sites: Array
    places: Array  # where it has weight, among those asked for
    weights: Array


class QueryTiles:
    """A large stream cut into tiles for one query, with the span of its log that they read."""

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
        scored: set[int] = set()
        for count in counts.T[counts.any(0)]:
            full = np.flatnonzero(count >= 0.5 * count.max())
            scored.update(full[spread(centres[full], SCORED_TILES)].tolist())
        total = np.zeros(())
        for record in self.records([tiles[index] for index in sorted(scored)]):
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


def at_sites(tiling: QueryTiles, request: ForecastRequest, sites: Array) -> Forecast:
    distinct, order = np.unique(sites, return_inverse=True)
    return tiling.model.forecast(tiling.whole.latest, replace(request, sites=distinct)).at(order)


def forecast(tiling: QueryTiles, request: ForecastRequest, places: Places) -> Forecast:
    """The stack's own forecast where a place is a site that has the variable, and the tiles' blend elsewhere."""
    known = tiling.whole.known
    own = (places.sites >= 0) & known[:, places.sites]
    stacked = at_sites(tiling, request, np.maximum(places.sites, 0))
    new = np.flatnonzero((~own & np.any(known, 1)[:, None]).any(0))
    if not len(new):
        return stacked
    weights = np.broadcast_to(stacked.weights, (*stacked.weights.shape[:3], len(places))).copy()
    location, scale = stacked.location, stacked.scale
    shares, means, scales = _blended(tiling, request, places[new])
    weights[..., new] = np.where(own[:, None, new], weights[..., new], shares)
    location[..., new] = np.where(own[:, new], location[..., new], means)
    scale[..., new] = np.where(own[:, new], scale[..., new], scales)
    if stacked.present is not None:
        stacked.present[..., places.sites < 0] = True
    return replace(stacked, weights=weights)


def _blended(tiling: QueryTiles, request: ForecastRequest, places: Places) -> list[Array]:
    model, latest, pieces = tiling.model, tiling.whole.latest, tiling.pieces(places)
    blends, sets = [Blend(len(places), axis) for axis in (-3, -2, -2)], [piece.sites for piece in pieces]
    # With seasonal anomalies it is the stack's forecast that is kriged, and a tile's past is not needed.
    records = tiling.records(sets)
    for piece in pieces:
        subdomain = tiling.whole.part(piece.sites)
        there = subdomain.localised(places[piece.places])
        if cycle := model.cycle(latest, request.leads, piece.sites):
            stacked = at_sites(tiling, request, piece.sites)
            found = new_places.forecast(subdomain, stacked, cycle, there, lambda: tiling.choice)
        else:
            found = _kriged(tiling, next(records), request.at(piece.sites), there)
        parts = (found.weights, found.location, found.scale)
        for blend, part in zip(blends, parts, strict=True):
            blend.add(piece, np.any(subdomain.known, 1), part)
    return [blend.mean() for blend in blends]


def _kriged(tiling: QueryTiles, record: SpanValues, request: ForecastRequest, places: Places) -> Forecast:
    member, (candidates, weights) = record.subdomain.dynbps, tiling.choice
    moved, state = member.moved(record.filtered(member), places)
    shares = weights @ (candidates[:, None] == member.candidates).all(-1)
    weights = np.broadcast_to(shares[..., None], (len(request.leads), *shares.shape, len(places)))
    found = moved.predict(state, request.at(places.sites))
    assert found.dof is not None
    return Forecast(weights, found.location, found.scale, found.dof, tiling.model.spec.plan.roots)


def copula(tiling: QueryTiles, request: ForecastRequest, places: Places) -> Copula:
    """The copula at some places: that of one small DYNBPS over the places, however far apart they are."""
    model, latest, sets = tiling.model, tiling.whole.latest, []
    some = places.positions[spread(places.positions, LINKING)]
    for known in {row.tobytes(): row for row in latest.known if row.any()}.values():
        sites = np.flatnonzero(known)
        nearest = range(1, min(LINKING // len(some), len(sites)) + 1)
        sets.append(sites[KDTree(model.spec.positions[sites]).query(some, list(nearest))[1]].ravel())
    # A variable that serves as a covariate is known only at sites.
    sites = with_own(np.concatenate(sets), places.sites if model.spec.covariates else places.sites[:0])
    record = next(tiling.records([sites], tiling.span[-RECENT:]))
    member, there = record.subdomain.dynbps, record.subdomain.localised(places)
    weights = candidate_weights(model, latest)
    return dynbps_copula(member, record.filtered(member), request.at(places.sites), there, weights)


def anomalies_near(tiling: QueryTiles, places: Places) -> Array:
    """The latest anomalies (periods, q, places), each at the nearest site that has its variable."""
    known, positions = tiling.whole.known, tiling.model.spec.positions
    nearest = np.zeros((len(known), len(places)), int)
    for variable in np.flatnonzero(known.any(1)):
        sites = np.flatnonzero(known[variable])
        nearest[variable] = sites[KDTree(positions[sites]).query(places.positions)[1]]
    sites = np.unique(nearest)
    return next(tiling.records([sites])).values[:, np.arange(len(known))[:, None], np.searchsorted(sites, nearest)]


def sample_size(tiles: int) -> int:
    return int(np.clip(PER_TILE * tiles, FEWEST, MOST))


class CrossTileCorrelation:
    """How the errors of different tiles go together, from one more smoothing on a thin sample of all their sites.

    A tile knows the size of its own errors, but not whether its neighbours share them. Among observed values they
    hardly do; in a lost period or a lost ocean they do, and an area mean is then far less sure than its tiles say.
    """

    def __init__(self, positions: Array, pieces: list[Piece], places: Places, regions: Array | None) -> None:
        """`positions` are those of all the stream's sites."""
        sums, count = np.ones((1, len(places))) if regions is None else regions, sample_size(len(pieces))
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
        """A tile's mean error in each of the sample's draws (count, periods, q, places), with unit variance."""
        weights = self._shares[tile] * self._distinct.sum(0)
        used = np.flatnonzero(weights)
        return unit(deviations[..., used] @ weights[used])


def sum_variances(past: Smoothed, sums: Array) -> tuple[Array, Array]:
    """The squared scales of the sums that were asked for, and their scales if their places moved as one."""
    as_one = np.where(np.isfinite(past.location), past.scale, 0.0) @ sums.T
    return np.where(as_one > 0, past.coherence, 0.0) * as_one**2, as_one


def unit(draws: Array) -> Array:
    return draws / (np.sqrt(np.square(draws).mean(0)) + 1e-300)


def smooth(
    tiling: QueryTiles, pieces: list[Piece], request: SmoothingRequest, progress: Callable[[], None]
) -> Smoothed:
    """The smoothed field, blended from each tile's. The draws are left on the scale of the transforms."""
    places, regions, count = request.places, request.regions, request.draws
    if len(pieces) == 1:
        return _within(tiling, next(tiling.records([pieces[0].sites])), request)
    request = replace(request, draws=count and max(count, LEAST_DRAWS))
    joint = count or regions is not None
    sample = CrossTileCorrelation(tiling.model.spec.positions, pieces, places, regions) if joint else None
    records = tiling.records(([sample.sites] if sample else []) + [piece.sites for piece in pieces])
    if sample:
        # The noise of a thin sample would weigh far more than that of all the sites.
        asked = replace(request, places=sample.places, regions=sample.sums, noise=False)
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
        if sample and count:
            coupled = _coupled(_deviations(past), piece.weights, sample.tile_mean(tile, wide))
            draws[..., piece.places] += coupled[:count] * has[:, None]
            covered[:, piece.places] += has[:, None] * piece.weights
        progress()
    past = replace(past, location=location.mean(), scale=scale.mean() / _sd_of(dof), dof=dof)
    if sample and regions is not None:
        past = replace(past, coherence=np.minimum(sample.inflation(coarse) * apart / (as_one**2 + 1e-300), 1.0))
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
    past = dynbps_posterior.smooth(run, weights, request, lambda: None)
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
