"""Maps of how each variable drives each other one: the transition's blocks, averaged with the basis as weights."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array

from streamst.fields import Domain
from streamst.fields.schema import coordinates_of
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

_DRAWS, _SITES_AT_ONCE = 2000, 1024
_WORDS = {"mean": "posterior mean", "lower": "2.5% quantile", "upper": "97.5% quantile"}


def effects(transition: Array, basis: csr_array, wanted: Array, domain: Domain, coords: dict[str, Any]) -> "xr.Dataset":
    """From draws (chains, draws, spans, M, M, K). The intervals are those of the maps, not maps of the intervals."""
    import xarray as xr

    draws = transition.reshape(-1, *transition.shape[2:])
    draws = draws[np.linspace(0, len(draws) - 1, min(len(draws), _DRAWS)).astype(int)]
    found = {"effect": (draws, ("span",), "effect of the driver on the variable a period later")}
    if draws.shape[1] == 2:
        found["change"] = (draws[:, 1] - draws[:, 0], (), "later effect less the earlier")  # type: ignore[assignment]
    data = {}
    for key, (values, leading, words) in found.items():
        for (name, statistic), maps in zip(_WORDS.items(), _projected(values, basis, wanted), strict=True):
            shaped, attrs = maps.reshape(*maps.shape[:-1], *domain.shape), {"long_name": f"{statistic} of the {words}"}
            data[f"{key}_{name}"] = ((*leading, "variable", "driver", *domain.dims), shaped, attrs)
    places = coordinates_of(domain)
    return xr.Dataset(data, places | {name: coords[name] for name in ("span", "variable", "driver")})


def _projected(draws: Array, basis: csr_array, wanted: Array) -> Array:
    out, places = np.full((3, *draws.shape[1:-1], basis.shape[0]), np.nan), np.flatnonzero(wanted)
    for start in range(0, len(places), _SITES_AT_ONCE):
        some = places[start : start + _SITES_AT_ONCE]
        weights = basis[some].toarray()
        weights /= weights.sum(1, keepdims=True)
        for block in np.ndindex(draws.shape[1:-1]):
            maps = weights @ draws[(slice(None), *block)].T
            out[(slice(None), *block)][:, some] = maps.mean(1), *np.quantile(maps, [0.025, 0.975], axis=1)
    return out
