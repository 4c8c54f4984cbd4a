"""What a stream holds and what it has learned, in brief."""

from bisect import bisect_left
from typing import TYPE_CHECKING, Any

import numpy as np

from streamst.engine.config import notes_on
from streamst.engine.fitting import schedule
from streamst.engine.state import edit_requests
from streamst.engine.state.alert_records import failure_note
from streamst.engine.state.log import HISTORY, StreamLog
from streamst.engine.state.outside_inputs import PREDICTORS, RUNS
from streamst.engine.state.runner import StreamView
from streamst.maths.arrays import Array
from streamst.online.anomalies.transforms import ROOTS
from streamst.online.leads import NEXT
from streamst.online.members.dynbps.tiled import Tiled
from streamst.online.members.runs.bias import ERROR
from streamst.online.model import Model
from streamst.online.planning import variogram_grid

if TYPE_CHECKING:
    import xarray as xr

PARAMETERS = ("alpha", "range", "rho")


def estimates(model: Model, weights: Array) -> Array:
    """α, range and ρ averaged over the DYNBPS candidates by weights (..., J). Equal weights stand in for none."""
    shares = weights[..., model.members.components_of("dynbps")] + 1e-300
    return shares / shares.sum(-1, keepdims=True) @ model.dynbps.candidates


def _backend(model: Model, filters: Any) -> dict[str, Any]:
    member = model.members.dynbps
    if not filters:
        return {"backend": [], "exact": None}
    if isinstance(member, Tiled):
        count = sum(own is not None for part in filters for own in part.tiles)
        return {"backend": ["tiles"], "exact": False, "tiles": {"count": count, "most_sites": member.tile}}
    kinds = {type(batch.covariance).__name__.lower() for group in filters.groups for batch in group.batches}
    return {"backend": ["zonal"] if model.spec.plan.backend == "zonal" else sorted(kinds), "exact": True}


def _variogram(view: StreamView) -> dict[str, Any]:
    """The values in use for the keys that are left to the variogram, and when they were or will be chosen."""
    log, model, keys = view.log, view.model, view.spec.settings.dynbps.from_variogram
    if not keys or not model.members.dynbps:
        return {}
    calendar, grid = log.schema.calendar, model.spec.plan.grid
    due = log.first - 1 + variogram_grid.next_age(model.spec.settings, calendar, log.last - log.first + 2)
    when = {"chosen": calendar.label(grid.since) if grid else None, "due": None if grid else calendar.label(due)}
    used = {key: np.unique(model.dynbps.candidates[:, PARAMETERS.index(key)]).tolist() for key in keys}
    return {"variogram": used | when}


def _quality(log: StreamLog) -> dict[str, Any]:
    """The mode of quality control, the retired stations, and the count of edits that wait for a writer."""
    schema, retired = log.schema, dict[tuple[int, int], list[str]]()
    for (site, variable), since in sorted(log.retired.items()):
        retired.setdefault((site, since), []).append(schema.names[variable])
    return {
        "mode": log.config.quality.mode,
        "retired": [
            {"site": schema.domain.identities[site], "variables": names, "since": schema.calendar.label(since)}
            for (site, since), names in retired.items()
        ],
        "requests": len(edit_requests.waiting(log.commit.location, log.requests)) if log.commit else 0,
    }


def _outside(view: StreamView) -> dict[str, Any]:
    """The outside models and the predictors, if there are any."""
    log, label, found = view.log, view.log.schema.calendar.label, dict[str, Any]()
    for name, reach in sorted(log.models.items()):
        inits, variables = log.periods_of(RUNS + name), {}
        if name in view.spec.sources.models:
            state, members = view.state.members, view.model.members
            bias = members.state_of("forecasts", state).biases[view.spec.sources.models.index(name)]
            weights = view.model.mean_weights(view.state, np.arange(1, len(bias.count) + 1))
            for row, variable in enumerate(view.spec.variables):
                if verified := np.flatnonzero(bias.count[:, row].any(-1))[:1].tolist():
                    cell, cases = (verified[0], row), bias.count[verified[0], row]
                    variables[variable] = {
                        "lead": verified[0] + 1,
                        "bias": -float(np.average(bias.coefficients[cell][:, ERROR, 0], weights=cases)),
                        "error_sd": float(
                            np.sqrt(np.average(np.square(bias.sd[cell][:, 0], dtype=float), weights=cases))
                        ),
                        "weight": float(weights[cell][members.components.index(name)]),
                    }
        runs = {"runs": len(inits), "first": label(min(inits)), "last": label(max(inits)), "leads": reach[-1][1]}
        found.setdefault("models", {})[name] = runs | {"variables": variables}
    for name, each in sorted(log.predictors.items()):
        last = max(log.periods_of(PREDICTORS + name))
        about = {"series": len(each["series"]), "first": label(each["first"]), "last": label(last)}
        found.setdefault("predictors", {})[name] = about
    return found


def status(view: StreamView) -> dict[str, Any]:
    """What `streamst status --json` prints."""
    log, model = view.log, view.model
    calendar, variables, components = log.schema.calendar, view.spec.variables, model.members.components
    filters = model.members.dynbps and model.members.state_of("dynbps", view.state.members)
    weights = dict(zip(variables, model.mean_weights(view.state, NEXT)[0], strict=True))
    found = {
        "steps": len(log.periods),
        "first": calendar.label(log.first),
        "last": calendar.label(log.last),
        "sites": int(view.state.known.any(0).sum()),
        "frequency": calendar.frequency,
        "calendar": calendar.name,
        "variables": list(variables),
        "covariates": list(view.spec.covariates),
        "units": {each.name: each.units for each in log.schema.variables},
        "members": list(components),
        "notes": notes_on(log.config, log.schema)
        + [failure_note(each, log.config, calendar) for each in view.state.failures]
        + ([log.unfinished_note] if log.unfinished_note else []),
        "skill": model.skill(view.state),
        "weighting": log.config.weighting,
        "weights": {name: dict(zip(components, each.tolist(), strict=True)) for name, each in weights.items()},
        "estimates": {
            name: dict(zip(PARAMETERS, estimates(model, each).tolist(), strict=True))
            for name, each in weights.items()
            if filters
        },
        "transforms": {name: list(ROOTS)[root] for name, root in zip(variables, view.spec.plan.roots, strict=True)},
        "groups": [[variables[index] for index in group] for group in view.spec.plan.groups],
        **_backend(model, filters),
        **_variogram(view),
        "quality": _quality(log),
        **_outside(view),
        "retraining": schedule.summary(log),
        "config": log.config.model_dump(mode="json"),
    }
    if commit := log.commit:
        version = commit.manifest.format_version
        found["store"] = {"path": str(commit.location), "format_version": version, "bytes": commit.nbytes}
    return found


def weight_history(view: StreamView) -> "xr.Dataset":
    """The weights after each period, as the log's history has them."""
    import xarray as xr

    log, model, runner = view.log, view.model, view.runner
    periods, rows = zip(*log.rows(HISTORY, log.first, view.period + 1), strict=True)
    if periods[-1] < view.period:
        # A rewind was cut short, and the next intake will record these.
        later = runner.advance(runner.at(periods[-1]), view.period)
        periods, rows = (*periods, *range(periods[-1] + 1, view.period + 1)), (*rows, *map(runner.mean_weights, later))
    epochs, columns = [], dict[str, int]()
    found = np.full((len(periods), len(model.spec.variables), len(PARAMETERS)), np.nan)
    for epoch, each in runner.member_epochs(view.spec.plan, view.period):
        own = slice(bisect_left(periods, epoch.start), bisect_left(periods, epoch.stop))
        # A row that another version of the model wrote, for other members, says nothing of these.
        unknown = np.full((len(each.spec.leads), len(each.spec.variables), len(each.members.components)), np.nan)
        known = [row if row.shape == unknown.shape else unknown for row in rows[own]]
        weights = np.reshape(known, (-1, *unknown.shape))
        weights = each.spec.leads.between(weights.swapaxes(0, 1), view.spec.leads.values).swapaxes(0, 1)
        epochs.append((own, [columns.setdefault(name, len(columns)) for name in each.members.components], weights))
        if each.members.dynbps:
            found[own] = estimates(each, weights[:, 0])
    named = np.zeros((len(periods), *rows[-1].shape[:2], len(columns)), rows[-1].dtype)
    for own, members, weights in epochs:
        named[own, ..., members] = weights
    data: dict[str, Any] = {}
    for index, name in enumerate(model.spec.variables):
        data[f"{name}_weight"] = (("time", "lead", "member"), named[:, :, index], {"units": "1"})
        if model.members.dynbps:
            for parameter, values in zip(PARAMETERS, found[:, index].T, strict=True):
                data[f"{name}_{parameter}"] = (("time",), values, {"units": "km" if parameter == "range" else "1"})
    coords = {
        "time": log.schema.calendar.times(np.array(periods)),
        "lead": view.spec.leads.values,
        "member": list(columns),
    }
    title = "Stacking weights after each period, averaged over the sites"
    return xr.Dataset(data, coords, {"title": title, "frequency": log.schema.calendar.frequency})
