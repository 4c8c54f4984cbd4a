"""Where the knots of a predictive process lie."""

import warnings
from typing import TYPE_CHECKING

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.spatial.distance import pdist

from streamst.errors import InputError
from streamst.fields import Domain
from streamst.fields.domain import EARTH_RADIUS, kilometres_per
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

_TRIES = 5


def place_knots(domain: Domain, reporting: Array, knots: int | list[tuple[float, float]], key: str) -> Array:
    """Positions like the domain's: the user's own, or the k-means centres of the sites in the mask `reporting`."""
    sites = np.unique(domain.positions[reporting], axis=0)
    count = knots if isinstance(knots, int) else len(knots)
    if count > len(sites):
        raise InputError(
            f"{key} asks for {count:,} knots, but there are only {len(sites):,} places with data; "
            f"use fewer, such as {key} = {max(len(sites) // 4, 1)}"
        )
    if not isinstance(knots, int):
        names = ("lat", "lon") if domain.geographic else ("x", "y")
        positions = domain.locate(dict(zip(names, np.transpose(knots), strict=True)))
        if count > 1 and pdist(positions).min() < 1e-6:
            raise InputError(f"{key} has two knots at one place; drop one")
        return positions
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a cluster that falls empty, and keeps its centre
        tries = [kmeans2(sites, count, iter=30, minit="++", seed=seed) for seed in range(_TRIES)]
    centres = min(tries, key=lambda found: np.square(sites - found[0][found[1]]).sum())[0]
    if domain.geographic:
        return centres * EARTH_RADIUS / np.maximum(np.linalg.norm(centres, axis=1, keepdims=True), 1e-9)
    return centres


def knot_places(domain: Domain, knots: Array) -> "xr.Dataset":
    """In the input's units, as the setting takes them."""
    import xarray as xr

    units = {axis: domain.coordinates[name].attrs.get("units", "") for axis, name in domain.axis_names.items()}
    if domain.geographic:
        x, y, z = knots.T
        lon, middle = np.degrees(np.arctan2(y, x)), (domain.axes["lon"].min() + domain.axes["lon"].max()) / 2
        axes = {"lat": np.degrees(np.arctan2(z, np.hypot(x, y))), "lon": lon - 360 * np.round((lon - middle) / 360)}
    else:
        axes = {axis: knots[:, i] / (kilometres_per(str(units[axis])) or 1.0) for i, axis in enumerate("xy")}
    # Not under the sites' own names, which a group inherits from the root.
    return xr.Dataset({f"knot_{axis}": ("knot", values, {"units": units[axis]}) for axis, values in axes.items()})
