"""Forecasts from the latest position, and from those of the past."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from streamst.archives import ReadOptions, Sources, aggregate_of, open_archive
from streamst.engine.ingest.replay import Progress
from streamst.engine.queries.results import Results
from streamst.engine.queries.smooth import anomalies_around, left_out_weights, series_around, tiles_around
from streamst.engine.queries.targets import Targets
from streamst.engine.resources import check_memory
from streamst.engine.state.log import Checkpoint
from streamst.engine.state.runner import Runner
from streamst.errors import InputError
from streamst.inference import area_means, new_places
from streamst.inference.dynbps import posterior
from streamst.inference.dynbps.copula import FEW_PLACES, Copula, dynbps_copula
from streamst.inference.smoothing_window import best
from streamst.inference.subdomain import Subdomain
from streamst.inference.tiled import forecast as tiled
from streamst.inference.tiled.tiling import QueryTiles
from streamst.maths.arrays import Array, Generator
from streamst.maths.dynbps import zonal_operator
from streamst.maths.mixture import Sample
from streamst.maths.strata import FEWEST
from streamst.online.forecast import Forecast
from streamst.online.member import ForecastRequest
from streamst.online.model import Model, State
from streamst.online.places import Places

if TYPE_CHECKING:
    import xarray as xr


# A region's distribution comes from this many joint draws.
REGION_DRAWS = 4000


def forecast(
    runner: Runner,
    latest: Checkpoint,
    targets: Targets | None,
    horizon: int,
    levels: Array,
    draws: int,
    rng: Generator,
    future: "Sources | None",
) -> "xr.Dataset":
    model, schema = runner.model(latest.plan), targets.schema if targets else runner.log.schema
    q, count, over_regions = len(model.variables), len(model.names), targets is not None and targets.regions is not None
    size = len(targets.places) if targets else schema.domain.size
    numbers: float = horizon * q * size * (len(levels) + 2 + 3 * draws * (not over_regions))
    numbers += 8 * count * q * size * (horizon if targets else 1)
    tiling = tiles_around(runner, latest, range(latest.period, latest.period + 1)) if targets else None
    if targets:
        new, regions = int((targets.places.sites < 0).sum()), 0 if targets.regions is None else len(targets.regions)
        linked = min(size, max(area_means.IN_ALL, FEWEST * regions)) if regions else size * bool(draws)
        if latest.plan.backend == "zonal" and not tiling:
            # Many places are drawn on the grid, and then only the new ones have a covariance of their own.
            numbers += 3 * count * (linked if linked <= FEW_PLACES else min(new, linked)) ** 2
            numbers += zonal_operator.footprint(new + linked, model.plan.sites, count * len(latest.plan.groups))
        else:
            numbers += 3 * count * linked**2 + 4 * (new + linked) * (tiling.tile if tiling else model.plan.sites)
        numbers += horizon * q * regions * (max(draws, REGION_DRAWS) * 3 + linked) + 2 * q * regions * size
        numbers += bool(regions) * (8 * area_means.AT_ONCE + horizon * q * linked * len(area_means.LOGITS))
    check_memory(numbers, "ask for a shorter horizon, or fewer draws or places")
    periods = range(latest.period + 1, latest.period + 1 + horizon)
    request = model.request(latest.state, np.arange(1, horizon + 1), future_covariates(model, future, periods))
    results = Results(schema, model.variables, periods, levels)
    title = f"Forecast from {schema.calendar.label(latest.period)}"
    if targets is None:
        results.draws = _uniforms(runner, latest, request, None)(draws, rng) if draws else None
        _at_own_sites(results, model, latest.state, request)
        return results.dataset(title)
    if tiling:
        stacked = tiled.forecast(tiling, request, targets.places)
    else:
        stacked = _elsewhere(runner, latest, request, targets.places)

    def uniforms(places: Places) -> Copula:
        if tiling:
            return tiled.uniforms(tiling, request, places)
        return _uniforms(runner, latest, request, places)

    if over_regions:
        _over_regions(results, stacked, targets, uniforms, tiling, draws, rng)
    else:
        for lead, variable in np.ndindex(horizon, q):
            results.put(periods[lead], variable, stacked.marginal(lead, variable))
        if draws:
            results.draws = stacked.draws(uniforms(targets.places)(draws, rng))
        results.blank(~targets.wanted)
    return results.dataset(title)


def _uniforms(runner: Runner, latest: Checkpoint, request: ForecastRequest, places: Places | None) -> Copula:
    model = runner.model(latest.plan)
    if model.dynbps in model.members:
        weights = None if model.stack else model.mean_weights(latest.state, np.array([1]))[0]
        request = request if places is None else request.at(places.sites)
        return dynbps_copula(model.dynbps, model.state_of(model.dynbps, latest.state), request, places, weights)
    sites = np.arange(model.plan.sites) if places is None else places.sites
    series = series_around(runner, latest, range(latest.period, latest.period + 1))
    return partial(series.uniforms, len(request.leads), sites)


def _at_own_sites(results: Results, model: Model, state: State, request: ForecastRequest) -> None:
    for piece, stacked in model.forecasts(state, request):
        for lead, variable in np.ndindex(stacked.weights.shape[:2]):
            results.put(results.periods[piece][lead], variable, stacked.marginal(lead, variable))
        if results.draws is not None:
            stacked.draws(results.draws[:, piece])


def _elsewhere(runner: Runner, latest: Checkpoint, request: ForecastRequest, places: Places) -> Forecast:
    model = runner.model(latest.plan)
    known = latest.state.known
    own = (places.sites >= 0).all() and (known[:, places.sites] | ~np.any(known, 1)[:, None]).all()
    if own or not model.schema.domain.placed:
        return model.forecast(latest.state, request).at(places.sites)
    if model.seasons:
        window, cycle = range(latest.period, latest.period + 1), model.cycle(latest.state, request.leads)
        choice = cache(lambda: best(*anomalies_around(runner, latest, window).weighed()))
        assert cycle
        return new_places.forecast(
            Subdomain(model, latest.state), model.forecast(latest.state, request), cycle, places, choice
        )
    return posterior.forecast(model, latest.state, request, places, left_out_weights(runner, latest))


def _over_regions(
    results: Results,
    stacked: Forecast,
    targets: Targets,
    uniforms: Callable[[Places], Copula],
    tiling: QueryTiles | None,
    draws: int,
    rng: Generator,
) -> None:
    """The mean is exact. The spread comes from draws whose seed is fixed, so that it is the same every time."""
    horizon, q = len(results.periods), len(results.variables)
    means = area_means.AreaMeans(stacked, targets.places.positions, np.array([targets.shares(v) for v in range(q)]))
    linked = uniforms(targets.places[means.picked])
    many = means.draws(linked, REGION_DRAWS, np.random.default_rng(0))
    factors = np.ones(())
    if tiling and tiling.model.seasons:
        factors = means.factors(many, tiled.anomalies_near(tiling, targets.places[means.picked]))
        many = means.widened(many, factors)
    for lead, variable in np.ndindex(horizon, q):
        results.put(results.periods[lead], variable, Sample(many[:, lead, variable], means.mean[lead, variable]))
    results.draws = means.widened(means.draws(linked, draws, rng), factors) if draws else None


def future_covariates(model: Model, future: "Sources | None", periods: range) -> list[Array | None] | None:
    """Fields that hold the future values of the variables used as covariates."""
    covariates, schema, lagged = model.design.variables, model.schema, model.settings.dynbps.covariate_lag
    if future is None:
        if covariates and not lagged:
            raise InputError(f"this stream needs the future values of {', '.join(covariates)}; give them with --future")
        return None
    if not covariates:
        raise InputError("--future gives the values of covariates, but no variable is one in this stream")
    columns = model.order[len(model.variables) :]
    found: dict[int, Array] = {}
    like = replace(schema, variables=tuple(schema.variables[c] for c in columns))
    with open_archive(future, like=like, options=ReadOptions(aggregate=aggregate_of(like))) as archive:
        for field in archive.fields(np.array(periods)):
            found[field.period] = np.full((len(field.values), len(schema.variables)), np.nan)
            found[field.period][:, columns] = field.values
        for period in periods[: len(periods) - lagged]:
            if period not in found:
                raise InputError(
                    f"{archive.name} has no field for {schema.calendar.label(period)}; shorten the horizon"
                )
    return [found.get(period) for period in periods]


def hindcast(
    runner: Runner, latest: Checkpoint, lead: int, periods: range, levels: Array, progress: Progress | None
) -> "xr.Dataset":
    """The stream is run again from a snapshot, so each forecast is the one that stood, with no look ahead."""
    log, variables = runner.log, runner.model(latest.plan).variables
    cells = len(periods) * len(variables) * log.schema.domain.size
    check_memory(1.3 * cells * (len(levels) + 2), "ask for fewer periods with --from and --to, or fewer quantiles")
    results, leads = Results(log.schema, variables, periods, levels), np.array([lead])
    start, last = runner.nearest(periods.start - lead), periods[-1] - lead
    for checkpoint in chain([start], runner.walk(start, last)):
        if checkpoint.period + lead in periods:
            model, future = runner.model(checkpoint.plan), None
            if model.design.variables and not model.settings.dynbps.covariate_lag:
                future = list(log.fields(checkpoint.period + 1, checkpoint.period + 1 + lead))
            stacked = model.forecast(checkpoint.state, model.request(checkpoint.state, leads, future))
            for variable in range(len(variables)):
                results.put(checkpoint.period + lead, variable, stacked.marginal(0, variable))
        if progress:
            progress(checkpoint.period - start.period + 1, last - start.period + 1)
    return results.dataset(f"Forecasts made {lead} period{'s' * (lead > 1)} earlier").assign_attrs(lead=lead)
