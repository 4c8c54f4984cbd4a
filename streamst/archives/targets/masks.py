"""Regions from masks on a stream's own sites: one of shares, or several with labels, as regionmask makes them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from streamst.archives.cf.domain import read_static_domain
from streamst.archives.combine.match_sites import describe, match_sites
from streamst.archives.errors import decoding
from streamst.archives.targets.features import Feature
from streamst.errors import InputError
from streamst.fields import Domain
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import xarray as xr


def read_mask(dataset: "xr.Dataset", domain: Domain, labelled: bool = False) -> Array | list[Feature]:
    """Each site's share in a region, or the regions of a labelled mask. NaN and absent stations count as 0.

    A mask of 0 and 1 is one region whatever its flags say, unless it is regionmask's or is asked for as `labelled`.
    """
    mask, layers, values = _on_sites(dataset, domain)
    if layers:
        return [Feature(each, _checked(row)) for each, row in zip(_labels_along(dataset, layers), values, strict=True)]
    codes, labels = values[0], _labels_of_codes(dataset, mask)
    numbered = mask.attrs.get("standard_name") == "region" or "names" in mask.attrs or "names" in dataset.variables
    if not (numbered or (labels and (labelled or ((codes < 0) | (codes > 1)).any()))):
        return _checked(codes)
    labels = labels or {code: {"number": code} for code in np.unique(codes[np.isfinite(codes)]).tolist()}
    return [Feature(properties, codes == code) for code, properties in labels.items()]


def _labels_along(dataset: "xr.Dataset", dim: str) -> list[dict[str, Any]]:
    along = {str(name): each.values.tolist() for name, each in dataset.variables.items() if each.dims == (dim,)}
    return [{name: values[index] for name, values in along.items()} for index in range(dataset.sizes[dim])]


def _labels_of_codes(dataset: "xr.Dataset", mask: "xr.DataArray") -> dict[float, dict[str, Any]]:
    """The properties of each whole number in a mask, from a variable or an attribute `names`, or from CF's flags."""
    if "names" in dataset.variables and dataset["names"].ndim == 1:
        dim = str(dataset["names"].dims[0])
        if dataset[dim].dtype.kind in "fiu":
            return dict(zip(dataset[dim].values.tolist(), _labels_along(dataset, dim), strict=True))
    given = mask.attrs.get("names", mask.attrs.get("flag_meanings"))
    if given is None:
        return {}
    names = given.split() if isinstance(given, str) else list(given)
    stated = mask.attrs.get("flag_values")
    if stated is None:
        stated = np.unique(mask.values[np.isfinite(mask.values)])
    try:
        codes = np.array(stated.replace(",", " ").split() if isinstance(stated, str) else stated, float).ravel()
    except ValueError:
        codes = np.empty(0)
    if len(codes) != len(names):
        if np.nanmin(mask.values) >= 0 and np.nanmax(mask.values) <= 1:
            return {}
        raise InputError(f"it has {len(names)} names for {len(codes)} values; give it flag_values, one for each name")
    return {code: {"name": name, "number": code} for code, name in zip(codes.tolist(), names, strict=True)}


def _layers_of(mask: "xr.DataArray", site_dims: Sequence[str]) -> str | None:
    """The dimension along which a mask has a layer for each region, if it has one."""
    for dim in (str(dim) for dim in mask.dims if dim not in (*site_dims, "time")):
        named = any(each.dims == (dim,) and each.dtype.kind in "OSUT" for each in mask.coords.values())
        if dim == "region" or (mask.sizes[dim] > 1 and (named or mask.dtype == bool)):
            return dim
    return None


def _on_sites(dataset: "xr.Dataset", domain: Domain) -> tuple["xr.DataArray", str | None, Array]:
    """The variable `mask` or the only one, its dimension of regions, and its values as (layers, sites)."""
    numeric = {str(name): each for name, each in dataset.data_vars.items() if each.dtype.kind in "fiub"}
    try:
        found = read_static_domain(dataset, domain)
    except InputError:
        if len(numeric) != 1:
            raise
        (mask,) = numeric.values()
        layers = _layers_of(mask, domain.dims)
        if not set(mask.dims) <= {*domain.dims, layers}:
            raise
        stack = mask.transpose(layers, ...) if layers else [mask]
        return mask, layers, np.array([_by_dimensions(each, domain) for each in stack])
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
    layers = _layers_of(mask, found.dims)
    spare = {dim: 0 for dim in mask.dims if dim not in (*found.dims, layers)}
    for dim in spare:
        if mask.sizes[dim] != 1:
            raise InputError(f"'{names[0]}' has {mask.sizes[dim]} values along '{dim}'; a mask has one for each site")
    joined, sites = match_sites(domain, found, "the stream")
    if joined.size > domain.size:
        raise InputError(
            f"{joined.size - domain.size} of its stations are not among the stream's {describe(domain)}; "
            "make the mask on the stream's own sites"
        )
    values = np.full((mask.sizes[layers] if layers else 1, domain.size), np.nan)
    with decoding():
        values[:, sites] = mask.isel(spare).transpose(..., *found.dims).values.reshape(len(values), found.size)
    return mask, layers, values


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
            "or a fraction between, or name its values with flag_values and flag_meanings"
        )
    return shares
