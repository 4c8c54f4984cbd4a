"""What a stream holds and what it has learned, in brief."""

from bisect import bisect_left
from typing import TYPE_CHECKING, Any

import numpy as np

from streamst.engine.config import left_out
from streamst.engine.fitting import schedule
from streamst.engine.state.log import Checkpoint
from streamst.engine.state.runner import Runner
from streamst.maths.arrays import Array
from streamst.online.anomalies.transforms import ROOTS
from streamst.online.leads import LEADS
from streamst.online.members.dynbps.tiled import Tiled
from streamst.online.model import Model
from streamst.online.planning import variogram_grid

if TYPE_CHECKING:
    import xarray as xr

PARAMETERS = ("alpha", "range", "rho")


def estimates(model: Model, weights: Array) -> Array:
    """α, range and ρ averaged over the DYNBPS candidates by weights (..., J). Equal weights stand in for none."""
    shares = weights[..., [model.names.index(name) for name in model.dynbps.names]] + 1e-300
    return shares / shares.sum(-1, keepdims=True) @ model.dynbps.candidates


def _backend(model: Model, filters: Any) -> dict[str, Any]:
    member = model.dynbps
    if not filters:
        return {"backend": [], "exact": None}
    if isinstance(member, Tiled):
        count = sum(own is not None for part in filters for own in part.tiles)
        return {"backend": ["tiles"], "exact": False, "tiles": {"count": count, "most_sites": member.tile}}
    kinds = {type(batch.covariance).__name__.lower() for group in filters.groups for batch in group.batches}
    return {"backend": ["zonal"] if model.plan.backend == "zonal" else sorted(kinds), "exact": True}


def _variogram(runner: Runner, model: Model) -> dict[str, Any]:
    """The values in use for the keys that are left to the variogram, and when they were or will be chosen."""
    log, keys = runner.log, model.settings.dynbps.from_variogram
    if not keys or model.dynbps not in model.members:
        return {}
    calendar, grid = log.schema.calendar, model.plan.grid
    due = log.first - 1 + variogram_grid.next_age(model.settings, calendar, log.last - log.first + 2)
    when = {"chosen": calendar.label(grid.since) if grid else None, "due": None if grid else calendar.label(due)}
    used = {key: np.unique(model.dynbps.candidates[:, PARAMETERS.index(key)]).tolist() for key in keys}
    return {"variogram": used | when}


def status(runner: Runner, latest: Checkpoint) -> dict[str, Any]:
    log, model = runner.log, runner.model(latest.plan)
    calendar, filters = log.schema.calendar, model.state_of(model.dynbps, latest.state)
    weights = dict(zip(model.variables, model.mean_weights(latest.state, LEADS[:1])[0], strict=True))
    found = {
        "steps": len(log.periods),
        "first": calendar.label(log.first),
        "last": calendar.label(log.last),
        "sites": int(latest.state.known.any(0).sum()),
        "frequency": calendar.frequency,
        "calendar": calendar.name,
        "variables": list(model.variables),
        "units": {each.name: each.units for each in log.schema.variables},
        "members": list(model.names),
        "notes": left_out(log.config, log.schema),
        "skill": model.skill(latest.state),
        "weighting": model.weighting,
        "weights": {name: dict(zip(model.names, each.tolist(), strict=True)) for name, each in weights.items()},
        "estimates": {
            name: dict(zip(PARAMETERS, estimates(model, each).tolist(), strict=True))
            for name, each in weights.items()
            if filters
        },
        "transforms": {name: list(ROOTS)[root] for name, root in zip(model.variables, latest.plan.roots, strict=True)},
        "groups": [[model.variables[index] for index in group] for group in latest.plan.groups],
        **_backend(model, filters),
        **_variogram(runner, model),
        "retraining": schedule.summary(log),
        "config": log.config.model_dump(mode="json"),
    }
    if commit := log.commit:
        version = commit.manifest.format_version
        found["store"] = {"path": str(commit.path), "format_version": version, "bytes": commit.nbytes}
    return found


def weight_history(runner: Runner, latest: Checkpoint) -> "xr.Dataset":
    import xarray as xr

    log, model = runner.log, runner.model(latest.plan)
    periods, rows = zip(*log.rows("history", log.first, latest.period + 1), strict=True)
    if periods[-1] < latest.period:
        # A rewind was cut short, and the next intake will record these.
        later = runner.walk(runner.at(periods[-1]), latest.period)
        periods, rows = (*periods, *range(periods[-1] + 1, latest.period + 1)), (*rows, *map(runner.summary, later))
    eras, columns = [], dict[str, int]()
    found = np.full((len(periods), len(model.variables), len(PARAMETERS)), np.nan)
    for era, each in runner.eras(latest.plan, latest.period):
        own = slice(bisect_left(periods, era.start), bisect_left(periods, era.stop))
        # A row that another version of the model wrote, for other members, says nothing of these.
        unknown = np.full((*rows[-1].shape[:2], len(each.names)), np.nan)
        weights = np.reshape(
            [row if row.shape == unknown.shape else unknown for row in rows[own]], (-1, *unknown.shape)
        )
        eras.append((own, [columns.setdefault(name, len(columns)) for name in each.names], weights))
        if each.dynbps in each.members:
            found[own] = estimates(each, weights[:, 0])
    named = np.zeros((len(periods), *rows[-1].shape[:2], len(columns)), rows[-1].dtype)
    for own, members, weights in eras:
        named[own, ..., members] = weights
    data: dict[str, Any] = {}
    for index, name in enumerate(model.variables):
        data[f"{name}_weight"] = (("time", "lead", "member"), named[:, :, index], {"units": "1"})
        if model.dynbps in model.members:
            for parameter, values in zip(PARAMETERS, found[:, index].T, strict=True):
                data[f"{name}_{parameter}"] = (("time",), values, {"units": "km" if parameter == "range" else "1"})
    coords = {"time": log.schema.calendar.times(np.array(periods)), "lead": LEADS, "member": list(columns)}
    title = "Stacking weights after each period, averaged over the sites"
    return xr.Dataset(data, coords, {"title": title, "frequency": log.schema.calendar.frequency})
