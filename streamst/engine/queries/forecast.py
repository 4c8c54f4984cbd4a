"""Forecasts from the latest state: at sites, at other places and over regions, of single periods or of windows."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np

from streamst.archives import ReadOptions, Sources, aggregate_of, open_archive
from streamst.engine.queries import walk
from streamst.engine.queries.chances import Outlook, values_at
from streamst.engine.queries.ensemble_coupling import couple_to_ensemble
from streamst.engine.queries.product import Product
from streamst.engine.queries.smooth import anomalies_around, left_out_weights, series_around, tiles_around
from streamst.engine.queries.targets import Results, Targets, own_sites
from streamst.engine.resources import check_memory
from streamst.engine.state.runner import Progress, StreamView
from streamst.errors import InputError, option
from streamst.inference import area_means, dynbps_posterior, new_places, tiled
from streamst.inference.dynbps.copula import FEW_PLACES, Copula, candidate_weights, dynbps_copula
from streamst.inference.outlooks.past_errors import PastErrors
from streamst.inference.outlooks.windows import Windows, with_moments
from streamst.inference.subdomain import Subdomain, best
from streamst.inference.tiled import QueryTiles
from streamst.maths.arrays import Array, Generator
from streamst.maths.dynbps import zonal_operator
from streamst.maths.mixture import Marginal, Sample, Shifted
from streamst.online.covariates import Places
from streamst.online.forecast import Forecast
from streamst.online.member import ForecastRequest
from streamst.online.plan import Specification

if TYPE_CHECKING:
    import xarray as xr


# A region's distribution comes from this many joint draws.
REGION_DRAWS = 4000
# With fewer past forecasts than this, regions and joint draws rest on DYNBPS's dependence and not on past errors.
FEWEST_ORIGINS = 48


def forecast(
    view: StreamView,
    targets: Targets | None,
    product: Product,
    horizon: int,
    levels: Array,
    draws: int,
    rng: Generator,
    future: "Sources | None",
    member: str | None,
    progress: Progress | None,
) -> "xr.Dataset":
    """The forecast of the next periods, at the stream's own sites or at the targets, by the stack or by one member."""
    now, reach, own = view.period, horizon + product.length - 1, targets or own_sites(view)
    chosen = walk.chosen(view.model, member)
    tiling = tiles_around(view, range(now, now + 1)) if targets else None
    numbers = _footprint(view, targets, tiling, reach, len(levels) + 16 * product.has_chances, draws)
    check_memory(numbers, "ask for a shorter horizon, or fewer draws or places")
    request = view.request(
        np.arange(1, reach + 1), future_covariates(view.spec, future, range(now + 1, now + 1 + reach))
    )
    # The precipitation index also has the windows that began in the observed past.
    periods = range(now + 1 - (product.length - 1) * bool(product.spi), now + 1 + horizon)
    starts = np.array(periods) - now - 1
    windows = Windows(np.maximum(starts, 0), starts + product.length, product.totals, own.regions)
    results = Outlook(view, own, product, periods, levels)
    copula_at = partial(tiled.copula, tiling, request) if tiling else partial(_copula, view, request)
    learned = not view.spec.settings.dynbps_alone and min(walk.memory(view), now - view.log.first) >= FEWEST_ORIGINS

    def pieces() -> Iterator[tuple[slice, Forecast]]:
        if targets is None:
            return ((piece, chosen(stacked)) for piece, stacked in view.model.forecasts(view.state, request))
        places = targets.places
        stacked = tiled.forecast(tiling, request, places) if tiling else _at_places(view, request, places)
        return iter([(slice(None), chosen(stacked))])

    if product.length > 1 or (own.regions is not None and learned):
        past = walk.errors_until_now(view, own, windows, member, False, progress)
        moments = np.concatenate([stacked.moments() for _, stacked in pieces()], 1)
        _over_windows(results, view, own, windows, moments, past, draws, rng, member)
    elif own.regions is not None:
        _over_regions(results, next(pieces())[1], own, copula_at, tiling, draws, rng)
    else:
        if draws:
            results.draws = (copula_at(own.places) if targets else _copula(view, request, None))(draws, rng)
        if draws and learned:
            past = walk.errors_until_now(view, own, windows, member, True, progress)
            results.draws = past.uniforms(now, results.draws, draws, rng, walk.stand_in_shares(view, own))
        if results.draws is not None and view.spec.sources.models:
            couple_to_ensemble(view, own, request, results.draws, rng)
        for piece, stacked in pieces():
            results.put_forecast(periods[piece], stacked)
    if own.regions is None:
        results.blank(~own.wanted if targets else _retired(view))
    return results.dataset(
        f"Forecast{f' by {member}' if member else ''} from {view.log.schema.calendar.label(now)}", now
    )


def _over_windows(
    results: Outlook,
    view: StreamView,
    targets: Targets,
    windows: Windows,
    moments: Array,
    past: PastErrors,
    draws: int,
    rng: Generator,
    member: str | None,
) -> None:
    """Totals or means, from the `moments` of each lead and place. Their spread follows their own past errors."""
    product, wanted = results.product, targets.wanted[:, : moments.shape[-1]]
    lacking = ((0, 0),) * 3 + ((0, len(targets.places) - moments.shape[-1]),)
    mean, sd = np.pad(np.where(wanted, moments, np.nan), lacking, constant_values=np.nan)
    centre, as_one = windows.of_forecast(mean, sd)
    if member and targets.regions is not None:
        # One member's forecast may lack a part of an area.
        centre[:, (np.isnan(mean).any(0) & targets.wanted) @ targets.regions.T > 0] = np.nan
    # Of a window that began in the past, the share that is still to come, and what has been observed.
    left = (windows.stops - windows.starts)[:, None, None] / product.length
    whole = np.where(product.totals[:, None], 1.0, left)
    begun = range(results.periods.start, view.period + 1)
    ends = np.full(len(begun), len(begun))
    so_far = Windows(np.arange(len(begun)), ends, product.totals, targets.regions).of_values(
        values_at(view, targets, begun).mean(0)
    )
    so_far = so_far * np.where(product.totals[:, None], 1.0, 1 - left[: len(begun)])
    if results.bounds is not None:
        results.bounds = results.bounds * np.where(product.totals[:, None], product.length, 1)
    uniforms = results.draws = past.uniforms(view.period, None, draws, rng) if draws else None
    spread = past.factor() * as_one * whole
    for index, period in enumerate(results.periods):
        found: list[Marginal] = list(map(with_moments, (centre * whole)[index], spread[index], view.spec.plan.roots))
        if period in begun:
            found = list(map(Shifted, found, so_far[index]))
        results.put_all(period, found, None if uniforms is None else uniforms[:, index])


def _retired(view: StreamView) -> Array:
    """A mask (q, sites) of the cells that have been retired by the next period."""
    mask = np.zeros((len(view.log.schema.names), view.log.schema.domain.size), bool)
    for (site, variable), since in view.log.retired.items():
        mask[variable, site] = since <= view.period + 1
    return mask[view.spec.order[: len(view.spec.variables)]]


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
        sites = walk.stand_ins(view, places)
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
