"""GeoJSON geometries as shapely's polygons: mended, and on the sphere cut at the date line."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import shapely

from streamst.errors import InputError
from streamst.maths.arrays import Array

logger = logging.getLogger("streamst.places")

_TURN = 360.0
_DOUBTFUL = 270.0  # degrees: an edge between 180 and this long may well have been meant to go the long way round


def rings_of(geometry: Mapping[str, Any]) -> list[list[Array]]:
    """Each polygon of a geometry as its rings, (points, 2), the outer one first."""
    try:
        polygons = [[np.array([point[:2] for point in ring], float) for ring in each] for each in _polygons(geometry)]
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError, RecursionError):
        polygons = [[np.empty(0)]]
    if not all(ring.shape[1:] == (2,) and np.isfinite(ring).all() for rings in polygons for ring in rings):
        raise InputError("a polygon's coordinates are not rings of [x, y] numbers; export the outlines again")
    return [rings for rings in polygons if rings]


def _polygons(geometry: Mapping[str, Any]) -> Iterator[Any]:
    if geometry["type"] == "GeometryCollection":
        for each in geometry["geometries"]:
            yield from _polygons(each)
    elif geometry["type"] == "MultiPolygon":
        yield from geometry["coordinates"]
    elif geometry["type"] == "Polygon":
        yield geometry["coordinates"]


def outline_of(name: str, polygons: Sequence[Sequence[Array]], geographic: bool) -> Any:
    """The union of polygons, less their holes. On the sphere its longitudes run from −180 to 180."""
    steps = (np.abs(np.diff(ring[:, 0])) for rings in polygons for ring in rings)
    if geographic and any(((each > _TURN / 2) & (each < _DOUBTFUL)).any() for each in steps):
        logger.warning(
            "region '%s': an edge spans over 180° of longitude, and is taken the short way round; "
            "for the long way, put a point in its middle",
            name,
        )
    inside = _on_sphere if geographic else _in_plane
    parts = [
        inside(shell).difference(shapely.union_all([inside(hole) for hole in holes])) if holes else inside(shell)
        for shell, *holes in polygons
    ]
    return shapely.union_all(parts)


def only_areas(geometry: Any) -> Any:
    """A geometry without the lines and points that cutting or mending has left in it."""
    if geometry.geom_type in ("Polygon", "MultiPolygon"):
        return geometry
    return shapely.MultiPolygon([each for each in shapely.get_parts(shapely.get_parts(geometry)) if each.area > 0])


def _in_plane(ring: Array) -> Any:
    return only_areas(shapely.make_valid(shapely.Polygon(ring))) if len(ring) > 2 else shapely.Polygon()


def _on_sphere(ring: Array) -> Any:
    """What a ring encloses. Each edge goes the short way round, unless it spans the whole of a map."""
    lon, lat = np.vstack([ring, ring[:1]]).T
    steps = np.diff(lon)
    turns = np.round(steps / _TURN)
    short = np.where(np.abs(np.abs(steps) - _TURN) < 1e-3, 0, turns)
    if len(ring) > 2 and not short.sum() and (short != turns).any():
        literal = np.column_stack([lon - _TURN * np.cumsum([0, *short]), lat])
        # A ring that only steps from 180 to −180 on its way across would lie over itself.
        if np.abs(lat).max() >= 90 - 1e-3 or shapely.LinearRing(literal).is_simple:
            turns = short
    points = np.column_stack([lon - _TURN * np.cumsum([0, *turns]), lat])
    if turns.sum():
        pole = math.copysign(90, lat.mean())
        points = np.vstack([points, [[points[-1, 0], pole], [points[0, 0], pole]]])
    whole, west, east = _in_plane(points), points[:, 0].min(), points[:, 0].max()
    if west >= -180 and east <= 180:
        return whole
    pieces = []
    for turn in range(math.floor((west + 180) / _TURN), math.ceil((east + 180) / _TURN)):
        moved = shapely.transform(whole, lambda xy, turn=turn: xy - [turn * _TURN, 0])
        pieces.append(only_areas(moved.intersection(shapely.box(-180, -91, 180, 91))))
    return shapely.union_all(pieces)
