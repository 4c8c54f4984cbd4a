"""One site's smoothed past. Without tiles, all the sites cost little more than one, so they are kept for later."""

from dataclasses import replace
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from streamst.engine.queries.smooth import smooth
from streamst.engine.queries.targets import Targets
from streamst.engine.state.runner import StreamView
from streamst.fields import Domain
from streamst.inference.dynbps.smoothed_moments import SmoothingRequest
from streamst.maths.arrays import Array
from streamst.online.places import Places

if TYPE_CHECKING:
    import xarray as xr

KEPT_VALUES = 300_000  # periods × sites × variables

_kept: "WeakKeyDictionary[StreamView, tuple[range, xr.Dataset]]" = WeakKeyDictionary()


def smoothed_at(view: StreamView, window: range, site: int) -> "xr.Dataset":
    """The mean, and the 5% and 95% quantiles."""
    known = view.state.known
    if view.spec.plan.backend != "whole" or len(window) * known.size > KEPT_VALUES:
        return _smoothed(view, window, np.array([site])).sel(site=site)
    kept = _kept.get(view)
    if kept is None or kept[0] != window:
        kept = _kept[view] = window, _smoothed(view, window, np.flatnonzero(np.any(known, 0)))
    return kept[1].sel(site=site)


def _smoothed(view: StreamView, window: range, sites: Array) -> "xr.Dataset":
    schema = view.log.schema
    places, numbered = Places.own(schema.domain)[sites], Domain(("site",), (len(sites),), {}, {})
    where = Targets(replace(schema, domain=numbered), places, view.state.known[:, sites])
    found = smooth(view, where, SmoothingRequest(window, places), np.array([0.05, 0.95]), False, (), None)
    return found.assign_coords(site=sites)
