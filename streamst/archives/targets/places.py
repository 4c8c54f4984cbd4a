"""Other places to answer at, read from a table or a grid in the terms of a stream's own sites."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from streamst.archives.cf.domain import read_static_domain
from streamst.archives.combine.match_sites import describe
from streamst.archives.errors import reading, refuse_url
from streamst.archives.files.find import kind_of
from streamst.archives.files.netcdf import opened
from streamst.errors import InputError, option
from streamst.fields import Coordinate, Domain
from streamst.fields.domain import kilometres_per
from streamst.fields.names import covariate_named, writable_name

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

PlacesLike: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any] | xr.Dataset | xr.DataArray"

# Results use these names themselves.
_TAKEN = {"time", "quantile", "draw", "covariate", "variable", "other_variable", "sigma", "sigma_correlation"}
_TAKEN_ENDINGS = ("_mean", "_sd", "_quantile", "_draws")
_NEAR = 100.0  # km: never far, however small the network

logger = logging.getLogger("streamst.places")


def read_places(source: PlacesLike, domain: Domain) -> Domain:
    """Read the places of a query as a Domain: a grid along its own dimensions, or anything else along `site`.

    The covariates that `domain` knows, its axes among them, take its names and units. Those not given are absent.
    """
    domain.require_places(option("at"))
    refuse_url(source, "at")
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
    mapping = found.grid_mapping or domain.mapping_of_axes
    mapping = None if mapping and mapping.name in coordinates else mapping
    return Domain(dims, shape, coordinates, dict(domain.axis_names), meridian=meridian, grid_mapping=mapping)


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
