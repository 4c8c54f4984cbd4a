"""One site's smoothed past. Without tiles, all the sites cost little more than one, so they are kept for later."""

from dataclasses import replace
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from streamst.engine.queries.smooth import smooth
from streamst.engine.queries.targets import Targets
from streamst.engine.state.log import Checkpoint
from streamst.engine.state.runner import Runner
from streamst.fields import Domain
from streamst.inference.dynbps.smoothed_moments import SmoothingRequest
from streamst.maths.arrays import Array
from streamst.online.places import Places

if TYPE_CHECKING:
    import xarray as xr

KEPT_VALUES = 300_000  # periods × sites × variables

_kept: "WeakKeyDictionary[Runner, tuple[Checkpoint, range, xr.Dataset]]" = WeakKeyDictionary()


def smoothed_at(runner: Runner, latest: Checkpoint, window: range, site: int) -> "xr.Dataset":
    """The mean, and the 5% and 95% quantiles."""
    known = latest.state.known
    if latest.plan.backend != "whole" or len(window) * known.size > KEPT_VALUES:
        return _smoothed(runner, latest, window, np.array([site])).sel(site=site)
    kept = _kept.get(runner)
    if kept is None or kept[0] is not latest or kept[1] != window:
        kept = _kept[runner] = latest, window, _smoothed(runner, latest, window, np.flatnonzero(np.any(known, 0)))
    return kept[2].sel(site=site)


def _smoothed(runner: Runner, latest: Checkpoint, window: range, sites: Array) -> "xr.Dataset":
    schema = runner.log.schema
    places, numbered = Places.own(schema.domain)[sites], Domain(("site",), (len(sites),), {}, {})
    where = Targets(replace(schema, domain=numbered), places, latest.state.known[:, sites])
    found = smooth(runner, latest, where, SmoothingRequest(window, places), np.array([0.05, 0.95]), False, (), None)
    return found.assign_coords(site=sites)
