"""A mask, as the share of each of a domain's sites that lies in a region."""

from typing import TYPE_CHECKING

import numpy as np

from streamst.archives.formats import decoding
from streamst.archives.maps import read_static_domain
from streamst.archives.matching import describe, match_sites
from streamst.errors import InputError
from streamst.fields import Domain
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import xarray as xr


def _mask_shares(dataset: "xr.Dataset", domain: Domain) -> Array:
    """The variable `mask`, or else the only one along the sites. NaN counts as 0, as do stations that are left out."""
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
