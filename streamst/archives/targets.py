"""The places and regions that a query asks about, in the terms of a stream's own sites.

A region is a box, a named index or a mask, and becomes weights over the sites.
"""

import logging
import os
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from streamst.archives.cf.domain import read_static_domain
from streamst.archives.combine.match_sites import describe, match_sites
from streamst.archives.errors import decoding, reading
from streamst.archives.files.find import kind_of
from streamst.archives.files.netcdf import opened
from streamst.errors import InputError, option
from streamst.fields import Coordinate, Domain
from streamst.fields.domain import kilometres_per, relative_areas
from streamst.fields.names import covariate_named, writable_name
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

PlacesLike: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any] | xr.Dataset | xr.DataArray"

# Results use these names themselves.
_TAKEN = {"time", "quantile", "draw", "covariate", "variable", "other_variable", "sigma", "sigma_correlation"}
_TAKEN_ENDINGS = ("_mean", "_sd", "_quantile", "_draws")
_NEAR = 100.0  # km: never far, however small the network

logger = logging.getLogger("streamst.places")
RegionLike: TypeAlias = "str | os.PathLike[str] | xr.DataArray | tuple[float, float, float, float]"
RegionsLike: TypeAlias = "RegionLike | Sequence[RegionLike] | Mapping[str, RegionLike]"

# South, north, west, east.
NAMED_BOXES = {
    "nino1+2": (-10.0, 0.0, -90.0, -80.0),
    "nino3": (-5.0, 5.0, -150.0, -90.0),
    "nino3.4": (-5.0, 5.0, -170.0, -120.0),
    "nino4": (-5.0, 5.0, 160.0, -150.0),
}
# A site on an edge is inside even if its place was rounded to float32.
_ROUNDING = float(np.finfo(np.float32).eps)


def read_places(source: PlacesLike, domain: Domain) -> Domain:
    """Read the places of a query as a Domain: a grid along its own dimensions, or anything else along `site`.

    The covariates that `domain` knows, its axes among them, take its names and units. Those not given are absent.
    """
    domain.require_places(option("at"))
    name = os.fspath(source) if isinstance(source, str | os.PathLike) else "the places"
    with reading(name):
        places = _in_terms_of(domain, _read_domain(source, domain))
    _warn_if_far(name, places, domain)
    return places


def _read_domain(source: PlacesLike, domain: Domain) -> Domain:
    import pandas as pd
    import xarray as xr

    from streamst.archives.csv.site_tables import places_in_columns, places_in_file

    if isinstance(source, str | os.PathLike):
        path = Path(os.path.expanduser(source))
        if kind_of(path) == "text" or (path.is_file() and not path.stat().st_size):
            return places_in_file(path, domain)
        with opened(path) as dataset:
            return read_static_domain(dataset, domain)
    if isinstance(source, xr.DataArray):
        return read_static_domain(source.to_dataset(name=source.name or "value"), domain)
    if isinstance(source, xr.Dataset):
        return read_static_domain(source, domain)
    if isinstance(source, pd.DataFrame):
        named = [level for level in source.index.names if level is not None and level not in source.columns]
        source = source.reset_index(named) if named else source
    elif not isinstance(source, Mapping):
        raise InputError(
            f"are of type {type(source).__name__}; give a path, a DataFrame, a Dataset or a dict of columns"
        )
    return places_in_columns(source, domain)


def _in_terms_of(domain: Domain, found: Domain) -> Domain:
    roles = {name: domain.axis_names[axis] for axis, name in found.axis_names.items()}
    names = dict(roles)
    for name, coordinate in sorted(found.coordinates.items(), key=lambda item: item[0] not in domain.covariates):
        own = None if coordinate.is_text or name in found.dims else covariate_named(name, domain)
        clashes = name in _TAKEN or name.endswith(_TAKEN_ENDINGS) or name in names.values()
        if name not in roles and own and own not in names.values():
            names[name] = own
        elif name not in roles and not clashes:
            names[name] = writable_name(name)
    if found.is_grid:
        dims, shape = tuple(names.get(dim, dim) for dim in found.dims), found.shape
    else:
        dims, shape = ("site",), (found.size,)

    coordinates = {}
    for name in (name for name in dict.fromkeys([*roles, *found.coordinates]) if name in names):
        given, own = found.coordinates[name], names[name]
        values, attrs = given.values if found.is_grid else found.per_site(name), dict(given.attrs)
        if own in domain.covariates and not given.is_text:
            units = [str(each.get("units", "")) for each in (attrs, domain.coordinates[own].attrs)]
            # An axis without a unit is in km, but nothing is known of a covariate without one.
            theirs, ours = (kilometres_per(each) for each in units)
            if units[0] and (units[1] or name in roles) and theirs and ours and theirs != ours:
                values = values * (theirs / ours)
            attrs = dict(domain.coordinates[own].attrs)
            attrs.pop("axis", None)
        along = tuple(names.get(dim, dim) for dim in given.dims) if found.is_grid else dims
        coordinates[own] = Coordinate(along, values, attrs)
    meridian = float(domain.axes["lon"].min() + domain.axes["lon"].max()) / 2 if domain.geographic else None
    return Domain(dims, shape, coordinates, dict(domain.axis_names), meridian=meridian)


def _warn_if_far(name: str, places: Domain, domain: Domain) -> None:
    low, high = domain.positions.min(axis=0), domain.positions.max(axis=0)
    outside = np.linalg.norm(places.positions - np.clip(places.positions, low, high), axis=1)
    far = outside > max(float(np.linalg.norm(high - low)) / 2, _NEAR)
    if far.any():
        units = domain.coordinates[domain.axis_names.get("x", "")].attrs.get("units") if "x" in domain.axes else None
        check = "west and south are negative" if domain.geographic else f"they are in {units or 'km'}"
        logger.warning(
            "%s: %d of %d places lie far outside the stream's %s, by up to %s km; "
            "check that %s are not swapped, and that %s",
            *(name, far.sum(), places.size, describe(domain), f"{outside.max():,.0f}"),
            *(" and ".join(domain.axes), check),
        )


def read_regions(specs: RegionsLike, domain: Domain) -> dict[str, Array]:
    """For each region's name, the relative area of each site that lies in it. The weights do not sum to 1."""
    if isinstance(specs, Mapping):
        named = [(str(name), spec) for name, spec in specs.items()]
    else:
        several = isinstance(specs, Sequence) and not isinstance(specs, str) and not _is_box(specs)
        named = [_named(spec) for spec in (specs if several else [specs])]  # type: ignore[union-attr]
    if not named:
        raise InputError(f"no region was given; give {_forms(domain)}")
    areas, regions = relative_areas(domain), {}
    for name, spec in named:
        if name in regions:
            raise InputError(f"two regions are called '{name}'; tell them apart, as in NAME=...")
        with reading(f"region '{spec if isinstance(spec, str | os.PathLike) else name}'"):
            regions[name] = areas * _shares(spec, domain)
            if not regions[name].any():
                raise InputError(f"none of the stream's {describe(domain)} is inside; give {_forms(domain)}")
    return regions


def _forms(domain: Domain) -> str:
    if not domain.placed:
        return "all, or a mask file"
    if domain.geographic:
        return f"SOUTH,NORTH,WEST,EAST in degrees, a mask file, all, or one of {', '.join(NAMED_BOXES)}"
    return "XMIN,XMAX,YMIN,YMAX in the units of the stream's input, a mask file, or all"


def _is_box(spec: Any) -> bool:
    return isinstance(spec, list | tuple) and bool(spec) and all(isinstance(each, Real) for each in spec)


def _named(spec: Any) -> tuple[str, Any]:
    if _is_box(spec):
        return ",".join(f"{each:g}" for each in spec), spec
    if not isinstance(spec, str | os.PathLike):
        return str(getattr(spec, "name", None) or "mask"), spec
    text = os.fspath(spec).strip()
    if _is_file(text):
        return Path(text).stem, text
    name, _, rest = text.partition("=")
    if rest and name.strip():
        return name.strip(), rest.strip()
    return text, text


def _is_file(text: str) -> bool:
    return os.path.exists(os.path.expanduser(text))  # noqa: PTH110 (pathlib raises on text too long for a path)


def _shares(spec: Any, domain: Domain) -> Array:
    import xarray as xr

    if isinstance(spec, xr.DataArray):
        return _mask_shares(spec.to_dataset(name="mask"), domain)
    if _is_box(spec):
        return _box([float(each) for each in spec], domain)
    if not isinstance(spec, str | os.PathLike):
        raise InputError(f"is of type {type(spec).__name__}; give text, four numbers, or a DataArray as a mask")
    text = os.fspath(spec)
    key = text.lower().replace("ñ", "n").replace(" ", "")
    if key == "all":
        return np.ones(domain.size)
    for name, edges in NAMED_BOXES.items():
        if key in (name, name.replace(".", "").replace("+", "")):
            if not domain.geographic:
                raise InputError(f"the stream's sites have no lat and lon; give {_forms(domain)}")
            return _box(edges, domain)
    if _is_file(text) or key.endswith((".nc", ".nc4", ".zarr")):
        with opened(text) as dataset:
            return _mask_shares(dataset, domain)
    try:
        numbers = [float(part) for part in text.replace("−", "-").split(",")]
    except ValueError:
        raise InputError(f"is not understood; give {_forms(domain)}") from None
    return _box(numbers, domain)


def _box(edges: Sequence[float], domain: Domain) -> Array:
    if not domain.placed:
        raise InputError(f"the stream's sites have no coordinates, so none lies in a box; give {_forms(domain)}")
    if len(edges) != 4 or not np.isfinite(edges).all():
        raise InputError(f"a box takes four numbers; give {_forms(domain)}")
    first, second = domain.axes.values()
    if edges[0] > edges[1] or (edges[2] > edges[3] and not domain.geographic):
        raise InputError(f"its edges run backwards; give {_forms(domain)}")
    if not domain.geographic:
        return _between(first, *edges[:2]) & _between(second, *edges[2:])
    south, north, west, east = edges
    if south < -90 or north > 90:
        raise InputError(f"it reaches beyond the poles; give {_forms(domain)}")
    width, slack = 360 if east - west >= 360 else (east - west) % 360, 360 * _ROUNDING
    return _between(first, south, north) & ((second - west + slack) % 360 <= width + 2 * slack)


def _between(values: Array, low: float, high: float) -> Array:
    slack = _ROUNDING * np.abs(values)
    return (values + slack >= low) & (values - slack <= high)


def _mask_shares(dataset: "xr.Dataset", domain: Domain) -> Array:
    """Each site's share in a region, from the variable `mask` or the only one. NaN and absent stations count as 0."""
    numeric = {str(name): each for name, each in dataset.data_vars.items() if each.dtype.kind in "fiub"}
    try:
        found = read_static_domain(dataset, domain)
    except InputError:
        if len(numeric) != 1 or not set(next(iter(numeric.values())).dims) <= set(domain.dims):
            raise
        return _checked(_by_dimensions(next(iter(numeric.values())), domain))
    names = [
        name
        for name, each in numeric.items()
        if set(found.dims) <= set(each.dims) and name not in (*found.axis_names.values(), found.id_name)
    ]
    names = [name for name in names if name.lower() == "mask"] or names
    if len(names) != 1:
        raise InputError(
            f"it is not clear which variable is the mask (found: {', '.join(names) or 'none'}); name one 'mask'"
        )
    mask = numeric[names[0]]
    spare = {dim: 0 for dim in mask.dims if dim not in found.dims}
    for dim in spare:
        if mask.sizes[dim] != 1:
            raise InputError(f"'{names[0]}' has {mask.sizes[dim]} values along '{dim}'; a mask has one for each site")
    joined, sites = match_sites(domain, found, "the stream")
    if joined.size > domain.size:
        raise InputError(
            f"{joined.size - domain.size} of its stations are not among the stream's {describe(domain)}; "
            "make the mask on the stream's own sites"
        )
    shares = np.zeros(domain.size)
    with decoding():
        shares[sites] = mask.isel(spare).transpose(*found.dims).values.ravel()
    return _checked(shares)


def _by_dimensions(mask: "xr.DataArray", domain: Domain) -> Array:
    """For a mask that does not say where its sites are, such as `dataset.lat > 0`."""
    import xarray as xr

    sizes = dict(zip(domain.dims, domain.shape, strict=True))
    for dim in map(str, mask.dims):
        if mask.sizes[dim] != sizes[dim]:
            raise InputError(
                f"it has {mask.sizes[dim]} values along '{dim}', where the stream has {sizes[dim]}; "
                "make the mask on the stream's own sites"
            )
        if dim in mask.indexes and dim in domain.coordinates:
            order = mask.indexes[dim].get_indexer(domain.coordinates[dim].values)
            if (order < 0).any():
                raise InputError(f"its '{dim}' is not the stream's; make the mask on the stream's own sites")
            mask = mask.isel({dim: order})
    return xr.Variable(mask.dims, mask.values).set_dims(sizes).values.astype(float).ravel()


def _checked(shares: Array) -> Array:
    shares = np.where(np.isnan(shares), 0.0, shares)
    if shares.min() < 0 or shares.max() > 1 + 1e-6:
        raise InputError(
            f"its values run from {shares.min():g} to {shares.max():g}; give 1 inside the region, 0 outside, "
            "or a fraction between"
        )
    return shares
