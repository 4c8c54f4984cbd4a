"""What the field was in past periods, given all the fields so far."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import count
from typing import TYPE_CHECKING

import numpy as np

from streamst.engine.queries.targets import Results, Targets
from streamst.engine.resources import check_memory
from streamst.engine.state.log import HISTORY
from streamst.engine.state.runner import Progress, StreamView
from streamst.errors import InputError, option
from streamst.fields.cf import cell_attributes
from streamst.inference import dynbps_posterior, no_coordinates, smooth_anomalies, subdomain, tiled
from streamst.inference.dynbps.smoothed_moments import SmoothingRequest
from streamst.inference.dynbps.smoother import ForwardBackward
from streamst.inference.no_coordinates import SiteSeries
from streamst.inference.smoothed import Components, Smoothed
from streamst.inference.subdomain import READ_AT_ONCE, SpanAnomalies, Subdomain
from streamst.inference.tiled import QueryTiles
from streamst.maths.arrays import Array
from streamst.maths.dynbps import zonal_operator
from streamst.online.plan import Specification
from streamst.online.settings import MOST_SITES

if TYPE_CHECKING:
    import xarray as xr

PARTS = ("coefficients", "latent", "sigma")
# Filtered states may take this many bytes, or as many as the answer does, before they are recomputed instead.
LEAST_BUDGET = 32e6
# With gaps that move, smoothing over all the sites takes seconds up to so many, and minutes past it.
MOST_WHOLE = 600


def pass_from(view: StreamView, start: int, budget: float = 0.0) -> ForwardBackward:
    """The exact pass from no later than `start` to the latest period."""
    log, model = view.log, view.model
    saved = (each.state for each in view.runner.at_hand(start - 1) if each.plan == view.spec.plan)
    return dynbps_posterior.pass_from(
        model, next(saved, None) or model.start(log.first), view.state, log.fields, budget
    )


def left_out_weights(view: StreamView) -> Array:
    return dynbps_posterior.left_out_weights(pass_from(view, view.period + 1 - dynbps_posterior.SCORED))


def _span_around(view: StreamView, window: range, context: Mapping[str, int]) -> range:
    reach = context[view.log.schema.calendar.frequency]
    return range(max(view.log.first, window.start - reach), min(view.log.last + 1, window.stop + reach))


def transformed(view: StreamView, span: range) -> Array:
    """The logged fields, (periods, variables, sites), on the scale of the transforms."""
    return np.array([view.model.preprocessor.transformed(field) for field in view.log.fields(span.start, span.stop)])


def anomalies_around(view: StreamView, window: range) -> SpanAnomalies:
    span = _span_around(view, window, subdomain.CONTEXT)
    return SpanAnomalies(Subdomain(view.model, view.state), transformed(view, span), span)


def series_around(view: StreamView, window: range) -> SiteSeries:
    span = _span_around(view, window, no_coordinates.CONTEXT)
    check_memory(16 * len(span) * view.state.known.size, "ask for fewer periods, or use fewer sites")
    return SiteSeries(view.model, view.state, transformed(view, span), span)


def answers_whole(view: StreamView, most: int = MOST_WHOLE) -> bool:
    """Whether queries run one filter over all the sites. Up to `most` they do, unless tiles were asked for."""
    plan, asked = view.spec.plan, view.spec.settings.dynbps
    if plan.backend == "tiles":
        return plan.sites <= most and asked.backend == "auto" and not asked.tile
    return plan.backend == "whole" or not view.model.preprocessor.seasons


def tiles_around(view: StreamView, window: range, most_whole: int = MOST_WHOLE) -> QueryTiles | None:
    """The tiles on which a query is answered, unless one filter over all the sites answers it."""
    return None if answers_whole(view, most_whole) else _tiles(view, window)


def _tiles(view: StreamView, window: range) -> QueryTiles:
    log, seasonal = view.log, view.model.preprocessor.seasons
    span = _span_around(view, window, subdomain.CONTEXT) if seasonal else range(log.first, log.last + 1)
    return QueryTiles(view.model, view.state, log.fields, span)


def smooth(
    view: StreamView,
    targets: Targets,
    request: SmoothingRequest,
    levels: Array,
    each_step: bool,
    include: Sequence[str],
    progress: Progress | None,
    in_tiles: bool = False,
) -> "xr.Dataset":
    """The smoothed field over a window, at the targets.

    The method follows the stream: tiles, sites one by one, anomalies, or the DYNBPS posterior itself. `in_tiles`
    takes tiles on any stream, which for a few places of many is far quicker.
    """
    log, model, window = view.log, view.model, request.window
    extra = option("include") if include else option("candidate", "step") if each_step else None
    if extra:
        log.schema.domain.require_places(extra)
    if "coefficients" in include and not model.spec.design.names:
        raise InputError("this stream has no coefficients; replay it with dynbps.covariates set")
    if "latent" in include and targets.regions is not None:
        raise InputError("the latent field is given at places and not over regions; ask for one or the other")
    # Masked cells are left out, or they would be kriged as new places.
    asked = np.any(targets.wanted, 0)
    tiling = _tiles(view, window) if in_tiles else tiles_around(view, window, MOST_SITES if extra else MOST_WHOLE)
    if tiling and extra:
        raise InputError(
            f"this stream is smoothed in tiles, each a model of its own, so {extra} has no one answer; "
            "leave it out, or replay a part of the domain"
        )
    q = len(model.spec.variables)
    regions = None if targets.regions is None else np.nan_to_num(np.vstack([targets.shares(v) for v in range(q)]))
    redraw = (lambda period: _weights_after(view, period)) if each_step else None
    request = replace(request, places=targets.places[asked], regions=regions, redraw=redraw, parts=bool(include))
    pieces = tiling.pieces(request.places) if tiling else []
    budget = _check_size(view, request, len(targets.places), len(levels), tiling, len(pieces))
    if tiling:
        past = tiled.smooth(tiling, pieces, request, _ticks(progress, len(pieces)))
    elif not log.schema.domain.placed:
        past = series_around(view, window).smooth(request)
    elif model.preprocessor.seasons:
        anomalies = anomalies_around(view, window)
        choice = subdomain.best(*anomalies.weighed())
        past = smooth_anomalies.smooth(anomalies, choice, request, budget, _ticks(progress, len(anomalies.span)))
    else:
        run, weights = pass_from(view, window.start, budget), left_out_weights(view)
        past = dynbps_posterior.smooth(run, weights, request, _ticks(progress, log.last + 1 - window.start))
    for variable, root in enumerate(past.roots):
        if root:
            past.draws[:, :, variable] = np.maximum(past.draws[:, :, variable], 0.0) ** root
    results = Results(view, targets.schema, window, levels)
    (_at_places if targets.regions is None else _over_regions)(results, past, targets)
    subject = "What an instrument would have read" if request.noise else "The signal without observation noise"
    dataset = results.dataset(f"{subject}, given the fields up to {log.schema.calendar.label(log.last)}")
    return _with_parts(dataset, past.parts, include, targets, model.spec) if past.parts else dataset


def _check_size(
    view: StreamView, request: SmoothingRequest, cells: int, levels: int, tiling: QueryTiles | None, tiles: int
) -> float:
    """Refuse what cannot fit, and return the bytes that filtered states may take. `cells` counts masked ones too."""
    model, periods, sites = view.model, len(request.window), int(view.state.known.any(0).sum())
    q, candidates, places = len(model.spec.variables), len(model.dynbps.candidates), len(request.places)
    new, draws, joint = int((request.places.sites < 0).sum()), request.draws, request.regions is not None
    answer = periods * q * places * (2 + levels + 4 * candidates + draws * (1 + (places < cells)))
    budget = float(np.clip(8.0 * answer, LEAST_BUDGET, 1e9))
    if tiling:
        # One subdomain is worked on at a time: a tile, or the sample across them all.
        sites = max(tiling.tile, tiled.sample_size(tiles) + tiled.FEWEST if draws or joint else 0)
        new, budget = -(-4 * new // tiles) if tiles > 4 else new, tiled.BUDGET
        working = min(READ_AT_ONCE, len(tiling.span) * q * sites * tiles) + 12 * len(tiling.span) * q * sites
        working += 40 * sites**2 + 4 * (draws and max(draws, tiled.LEAST_DRAWS)) * periods * q * (sites + new)
    else:
        reach = subdomain.CONTEXT[model.spec.schema.calendar.frequency]
        span = periods + 2 * reach if model.preprocessor.seasons else 0
        working = 12 * span * q * model.spec.plan.sites + 8 * draws * q * (sites + places)
    if view.spec.plan.backend == "zonal" and not tiling:
        working += zonal_operator.footprint(new, model.spec.plan.sites, candidates * len(view.spec.plan.groups))
        working += 8 * new**2 * bool(draws)
    else:
        working += 8 * new * (sites * (1 + q) + (new if draws or joint else 0))
    advice = f"ask for fewer periods with {option('start')} and {option('end')}, or fewer draws or places"
    check_memory(answer + working + budget / 8, advice)
    return budget


def _weights_after(view: StreamView, period: int) -> Array:
    return next(view.log.rows(HISTORY, period, period + 1))[1][0]


def _ticks(progress: Progress | None, total: int) -> Callable[[], None]:
    done = count(1)
    return lambda: progress(next(done), total) if progress else None


def _at_places(results: Results, past: Smoothed, targets: Targets) -> None:
    asked = np.any(targets.wanted, 0)
    for time, variable in np.ndindex(len(results.periods), len(results.variables)):
        results.put(results.periods[time], variable, past.marginal(time, variable), asked)
    if len(past.draws):
        results.draws = past.draws if asked.all() else _scattered(past.draws, asked)
    results.blank(~targets.wanted)


def _over_regions(results: Results, past: Smoothed, targets: Targets) -> None:
    assert targets.regions is not None
    size = len(targets.regions)
    results.draws = np.empty((*past.draws.shape[:3], size)) if len(past.draws) else None
    for variable in range(len(results.variables)):
        shares = targets.shares(variable)
        own = replace(past, coherence=past.coherence[..., variable * size : (variable + 1) * size])
        for time, period in enumerate(results.periods):
            results.put(period, variable, own.regional(time, variable, shares))
        if results.draws is not None:
            results.draws[:, :, variable] = np.nan_to_num(past.draws[:, :, variable]) @ shares.T


def _scattered(values: Array, mask: Array) -> Array:
    out = np.full((*values.shape[:-1], len(mask)), np.nan, values.dtype)
    out[..., mask] = values
    return out


def _with_parts(
    dataset: "xr.Dataset", parts: Components, include: Sequence[str], targets: Targets, spec: Specification
) -> "xr.Dataset":
    domain, variables = targets.schema.domain, spec.variables
    for row, statistic in enumerate(("mean", "sd")):
        for index, name in enumerate(variables):
            if "coefficients" in include:
                dataset[f"{name}_coefficient_{statistic}"] = (("time", "covariate"), parts.coefficients[row, :, index])
                dataset.coords["covariate"] = list(spec.design.names)
            if "latent" in include:
                values = _scattered(parts.latent[row, :, index], np.any(targets.wanted, 0))
                values[:, ~targets.wanted[index]] = np.nan
                shaped = values.reshape(-1, *domain.shape)
                dataset[f"{name}_latent_{statistic}"] = (("time", *domain.dims), shaped, cell_attributes(domain))
    if "sigma" in include:
        dims, sd = ("variable", "other_variable"), np.sqrt(parts.sigma.diagonal())
        dataset["sigma"], dataset["sigma_correlation"] = (dims, parts.sigma), (dims, parts.sigma / np.outer(sd, sd))
        dataset.coords.update({dim: list(variables) for dim in dims})
    return dataset
