"""Sites with no coordinates: which dimension they lie along, and how they are matched."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from streamst.archives.ids import _find_ids
from streamst.errors import InputError
from streamst.fields import Domain
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

_NOT_SITES = {"level", "lev", "plev", "pressure_level", "depth", "height", "z", "expver", "step", "bnds", "nv"}
_NOT_SITES |= {"number", "member", "ens", "ensemble", "realization", "member_id", "quantile", "draw"}


def unplaced_dims(dataset: "xr.Dataset", time_dim: str | None, fields: Sequence[str]) -> set[str]:
    """Those of the widest field, less levels and ensemble members. A single series has none, or its station's."""

    def holds_sites(dim: str) -> bool:
        attrs = dataset.variables[dim].attrs if dim in dataset.variables else {}
        vertical = attrs.get("axis") == "Z" or "positive" in attrs or attrs.get("standard_name") == "realization"
        return dim != time_dim and dim.lower() not in _NOT_SITES and not vertical

    numeric = [dataset.variables[name] for name in fields if dataset.variables[name].dtype.kind in "fiub"]
    dims = max(([dim for dim in map(str, each.dims) if holds_sites(dim)] for each in numeric), key=len, default=[])
    dims = [dim for dim in dims if dataset.sizes[dim] != 1] or dims[-1:]
    if len(dims) > 2:
        raise InputError(
            f"no coordinates say where its sites are, and it has the dimensions {', '.join(dims)} besides time; "
            f"keep one value of those that are not sites, as with --select {dims[0]}=VALUE"
        )
    return set(dims)


def _match_unplaced(known: Domain, found: Domain, owner: str) -> Array:
    """The index in `known` of each site of `found`, or −1, where one of them has no coordinates."""
    if known.id_name and found.id_name:
        sites = _find_ids(known.identities, found.identities)
        if known.placed and (sites < 0).any():
            raise InputError(
                f"station {found.identities[sites.argmin()]} is new to {owner}, whose stations have places, but it has "
                "no coordinates; give it some (for a CSV, with --sites)"
            )
        return sites
    # Order is all that there is to go by, and is trusted only where neither side ever had more.
    bare = not (known.placed or found.placed or known.id_name or found.id_name)
    if known.size == found.size == 1 or (bare and _laid_out_alike(known, found)):
        return np.arange(known.size)
    raise InputError(
        f"its {found.size:,} site{'s' * (found.size > 1)} cannot be matched to the {known.size:,} of {owner}, since "
        "they do not both have ids or both have coordinates; give both the same station ids"
    )


def _laid_out_alike(known: Domain, found: Domain) -> bool:
    if known.shape != found.shape or (known.is_grid and known.dims != found.dims):
        return False
    shared = known.coordinates.keys() & found.coordinates.keys()
    return all(known.coordinates[name] == found.coordinates[name] for name in shared)
