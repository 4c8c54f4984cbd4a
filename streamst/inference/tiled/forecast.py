"""A large stream's forecasts at new places, and how its forecasts at some places vary together."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from streamst.inference import new_places
from streamst.inference.dynbps.copula import Copula, candidate_weights, dynbps_copula
from streamst.inference.smoothing_window import SpanValues
from streamst.inference.tiled.tiling import Blend, QueryTiles, with_own
from streamst.maths.arrays import Array
from streamst.maths.strata import spread
from streamst.online.forecast import Forecast
from streamst.online.member import ForecastRequest
from streamst.online.places import Places

# Dependence is learned from so many of the latest periods, at about so many sites.
RECENT, LINKING = 48, 250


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
    shape = (len(request.leads), *shares.shape, len(places))
    found = moved.predict(state, request.at(places.sites))
    assert found.dof is not None
    return Forecast(
        np.broadcast_to(shares[..., None], shape), found.location, found.scale, found.dof, tiling.model.spec.plan.roots
    )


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
