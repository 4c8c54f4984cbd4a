"""Forecasts from the latest state, and from those of the past."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from streamst.archives import ReadOptions, Sources, aggregate_of, open_archive
from streamst.engine.queries.smooth import anomalies_around, left_out_weights, series_around, tiles_around
from streamst.engine.queries.targets import Results, Targets
from streamst.engine.resources import check_memory
from streamst.engine.state.runner import Progress, StreamView
from streamst.errors import InputError, option
from streamst.inference import area_means, dynbps_posterior, new_places, tiled
from streamst.inference.dynbps.copula import FEW_PLACES, Copula, candidate_weights, dynbps_copula
from streamst.inference.subdomain import Subdomain, best
from streamst.inference.tiled import QueryTiles
from streamst.maths.arrays import Array, Generator
from streamst.maths.dynbps import zonal_operator
from streamst.maths.mixture import Sample
from streamst.online.covariates import Places
from streamst.online.forecast import Forecast
from streamst.online.member import ForecastRequest
from streamst.online.model import Model
from streamst.online.plan import Specification

if TYPE_CHECKING:
    import xarray as xr


# A region's distribution comes from this many joint draws.
REGION_DRAWS = 4000


def forecast(
    view: StreamView,
    targets: Targets | None,
    horizon: int,
    levels: Array,
    draws: int,
    rng: Generator,
    future: "Sources | None",
    member: str | None,
) -> "xr.Dataset":
    """The forecast of the next periods, at the stream's own sites or at the targets, by the stack or by one member."""
    periods, chosen = range(view.period + 1, view.period + 1 + horizon), _chosen(view.model, member)
    tiling = tiles_around(view, range(view.period, view.period + 1)) if targets else None
    numbers = _footprint(view, targets, tiling, horizon, len(levels), draws)
    check_memory(numbers, "ask for a shorter horizon, or fewer draws or places")
    request = view.request(np.arange(1, horizon + 1), future_covariates(view.spec, future, periods))
    results = Results(view, targets.schema if targets else view.log.schema, periods, levels)
    copula_at = partial(tiled.copula, tiling, request) if tiling else partial(_copula, view, request)

    if targets is None:
        results.draws = _copula(view, request, None)(draws, rng) if draws else None
        for piece, stacked in view.model.forecasts(view.state, request):
            results.put_forecast(periods[piece], chosen(stacked))
        results.blank(_retired(view))
    else:
        places = targets.places
        stacked = chosen(tiled.forecast(tiling, request, places) if tiling else _at_places(view, request, places))
        if targets.regions is not None:
            _over_regions(results, stacked, targets, copula_at, tiling, draws, rng)
        else:
            results.draws = copula_at(places)(draws, rng) if draws else None
            results.put_forecast(periods, stacked)
            results.blank(~targets.wanted)
    origin = view.log.schema.calendar.label(view.period)
    return results.dataset(f"Forecast{f' by {member}' if member else ''} from {origin}", view.period)


def _retired(view: StreamView) -> Array:
    """A mask (q, sites) of the cells that have been retired by the next period."""
    mask = np.zeros((len(view.log.schema.names), view.log.schema.domain.size), bool)
    for (site, variable), since in view.log.retired.items():
        mask[variable, site] = since <= view.period + 1
    return mask[view.spec.order[: len(view.spec.variables)]]


def _chosen(model: Model, member: str | None) -> Callable[[Forecast], Forecast]:
    """What takes a member's own forecast from the stack's, if one is named."""
    if member is None:
        return lambda stacked: stacked
    if not (components := model.members.components_of(member)):
        names = "; ".join(dict.fromkeys([*model.members.named, *model.members.components]))
        raise InputError(f"the stream has no member {member!r}; choose among {names}")
    return lambda stacked: stacked.only(components)


def _footprint(
    view: StreamView, targets: Targets | None, tiling: QueryTiles | None, horizon: int, levels: int, draws: int
) -> float:
    """About how many numbers a forecast holds at once."""
    (q, sites), count = view.spec.shape, len(view.model.members.components)
    if targets is None:
        return q * view.log.schema.domain.size * (horizon * (levels + 2 + 3 * draws) + 8 * count)
    size, new = len(targets.places), int((targets.places.sites < 0).sum())
    numbers: float = horizon * q * size * (levels + 2 + 8 * count)
    if targets.regions is None:
        linked, numbers = size * bool(draws), numbers + 3 * horizon * q * size * draws
    else:
        linked = area_means.sample_size(size, len(targets.regions))
        numbers += area_means.footprint(horizon, q, size, len(targets.regions), max(draws, REGION_DRAWS))
    if view.spec.plan.backend == "zonal" and not tiling:
        # Many places are drawn on the grid, and then only the new ones have a covariance of their own.
        numbers += 3 * count * (linked if linked <= FEW_PLACES else min(new, linked)) ** 2
        return numbers + zonal_operator.footprint(new + linked, sites, count * len(view.spec.plan.groups))
    return numbers + 3 * count * linked**2 + 4 * (new + linked) * (tiling.tile if tiling else sites)


def _copula(view: StreamView, request: ForecastRequest, places: Places | None) -> Copula:
    """How the stack's errors vary together: as DYNBPS says if it is a member, and otherwise as the past ones did."""
    members = view.model.members
    if members.dynbps:
        state, weights = members.state_of("dynbps", view.state.members), candidate_weights(view.model, view.state)
        there = request if places is None else request.at(places.sites)
        return dynbps_copula(members.dynbps, state, there, places, weights)
    sites = np.arange(view.spec.plan.sites) if places is None else places.sites
    if places is not None and view.spec.spatial:
        reporting = np.flatnonzero(view.state.known.any(0))
        sites = np.where(sites < 0, reporting[KDTree(view.spec.positions[reporting]).query(places.positions)[1]], sites)
    return partial(series_around(view, range(view.period, view.period + 1)).uniforms, len(request.leads), sites)


def _at_places(view: StreamView, request: ForecastRequest, places: Places) -> Forecast:
    """The stack's own forecast where a place is a site, and an interpolation where it is new."""
    model, known = view.model, view.state.known
    own = (places.sites >= 0).all() and (known[:, places.sites] | ~np.any(known, 1)[:, None]).all()
    if own or not view.log.schema.domain.placed:
        return model.forecast(view.state, request).at(places.sites)
    if (cycle := model.cycle(view.state, request.leads)) is None:
        return dynbps_posterior.forecast(model, view.state, request, places, left_out_weights(view))
    choice = cache(lambda: best(*anomalies_around(view, range(view.period, view.period + 1)).weighed()))
    return new_places.forecast(Subdomain(model, view.state), model.forecast(view.state, request), cycle, places, choice)


def _over_regions(
    results: Results,
    stacked: Forecast,
    targets: Targets,
    copula_at: Callable[[Places], Copula],
    tiling: QueryTiles | None,
    draws: int,
    rng: Generator,
) -> None:
    """Area means. The mean is exact, and the spread comes from draws whose seed is fixed, so that it never varies."""
    horizon, q = len(results.periods), len(results.variables)
    means = area_means.AreaMeans(stacked, targets.places.positions, np.array([targets.shares(v) for v in range(q)]))
    linked = copula_at(targets.places[means.picked])
    many = means.draws(linked, REGION_DRAWS, np.random.default_rng(0))
    factors = np.ones(())
    if tiling and tiling.model.preprocessor.seasons:
        factors = means.factors(many, tiled.anomalies_near(tiling, targets.places[means.picked]))
        many = means.widened(many, factors)
    for lead, variable in np.ndindex(horizon, q):
        results.put(results.periods[lead], variable, Sample(many[:, lead, variable], means.mean[lead, variable]))
    results.draws = means.widened(means.draws(linked, draws, rng), factors) if draws else None


def future_covariates(spec: Specification, future: "Sources | None", periods: range) -> list[Array | None] | None:
    """Fields that hold the future values of the variables used as covariates."""
    covariates, schema, lagged = spec.covariates, spec.schema, spec.settings.lag
    if future is None:
        if covariates and not lagged:
            raise InputError(
                f"this stream needs the future values of {', '.join(covariates)}; give them with {option('future')}"
            )
        return None
    if not covariates:
        raise InputError(f"{option('future')} gives the values of covariates, but no variable is one in this stream")
    columns = spec.order[len(spec.variables) :]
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
    view: StreamView, lead: int, periods: range, levels: Array, member: str | None, progress: Progress | None
) -> "xr.Dataset":
    """The forecasts that stood `lead` periods before each of some periods. The stream is run again from a snapshot."""
    log, runner = view.log, view.runner
    _chosen(view.model, member)
    cells = len(periods) * len(view.spec.variables) * log.schema.domain.size
    advice = f"ask for fewer periods with {option('start')} and {option('end')}, or fewer quantiles"
    check_memory(1.3 * cells * (len(levels) + 2), advice)
    results = Results(view, log.schema, periods, levels)
    for checkpoint in runner.through(periods.start - lead, periods[-1] - lead, progress):
        model, origin, results.bounds = runner.model(checkpoint.plan), checkpoint.period, runner.bounds(checkpoint)
        # A candidate of DYNBPS may have joined the stack only later.
        if member is None or model.members.components_of(member):
            future = list(log.fields(origin + 1, origin + 1 + lead)) if model.spec.needs_future else None
            stacked = model.forecast(checkpoint.state, model.request(checkpoint.state, np.array([lead]), future))
            results.put_forecast(range(origin + lead, origin + lead + 1), _chosen(model, member)(stacked))
    title = f"Forecasts made{f' by {member}' if member else ''} {lead} period{'s' * (lead > 1)} earlier"
    return results.dataset(title, np.array(periods) - lead).assign_attrs(lead=lead)
