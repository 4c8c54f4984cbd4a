"""Where a query's answers lie (at the stream's sites, at other places, or over regions), and the arrays they fill."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from streamst.archives import PlacesLike, RegionsLike, read_places, read_regions
from streamst.engine.state.runner import StreamView
from streamst.errors import InputError
from streamst.fields import Domain, Schema, to_dataset
from streamst.maths.arrays import Array
from streamst.maths.mixture import Marginal, within
from streamst.online.covariates import Places
from streamst.online.forecast import Forecast
from streamst.online.quality.limits import ordered

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Targets:
    """The places that a query is answered at, and the regions that they are averaged over."""

    schema: Schema  # of the result
    places: Places
    wanted: Array  # (q, places): false where the answer is NaN, as on the land of a sea grid
    regions: Array | None = None  # (k, places)

    def shares(self, variable: int) -> Array:
        """Each region's weights over the places that have the variable. They sum to one, or are NaN."""
        assert self.regions is not None
        weights = self.regions * self.wanted[variable]
        return weights / np.where(weights.any(1), weights.sum(1), np.nan)[:, None]


def own_sites(view: StreamView) -> Targets:
    """All the stream's own sites, with data or not."""
    domain = view.log.schema.domain
    return Targets(view.log.schema, Places.own(domain), np.ones((len(view.spec.variables), domain.size), bool))


def _with_covariates(view: StreamView, domain: Domain, places: Places) -> Places:
    """A new place is a site after all if one stands there that has reported every variable that is a covariate."""
    model, log, silent = view.model, view.log, ~np.any(view.state.known, 0)
    if not model.spec.covariates or not silent.any():
        return places
    sites = Places.matched(domain, log.schema.domain, silent).sites
    doubtful = np.flatnonzero((places.sites < 0) & (sites >= 0))
    seen = np.zeros((len(model.spec.covariates), len(doubtful)), bool)
    for field in log.fields(log.first, view.period + 1):
        if seen.all():
            break
        seen |= np.isfinite(model.spec.readings(field)[len(model.spec.variables) :, sites[doubtful]])
    found, supplied = places.sites.copy(), doubtful[seen.all(0)]
    found[supplied] = sites[supplied]
    return replace(places, sites=found)


def locate(view: StreamView, at: "PlacesLike | None", region: "RegionsLike | None", silent: bool) -> Targets:
    """The targets of the options `at` and `region`. With `silent`, stations with no data yet are answered too."""
    schema, known = view.log.schema, view.state.known
    if not known.any():
        raise InputError("the stream has no values yet; replay fields that have some")
    domain, anywhere = schema.domain, np.any(known, 1)[:, None]
    if at is None:
        places, wanted = Places.own(domain), anywhere & (known | (silent and domain.placed and not domain.is_grid))
    else:
        domain = read_places(at, schema.domain)
        places, wanted = Places.matched(domain, schema.domain, np.any(known, 0)), anywhere & np.ones(domain.size, bool)
        places = _with_covariates(view, domain, places)
    if region is None:
        return Targets(replace(schema, domain=domain), places, wanted)
    wanted = known if at is None else wanted
    named = read_regions(region, domain, np.any(wanted, 0))
    weights = np.array(list(named.values())) * wanted.any(0)
    inside = weights.sum(0) > 0
    return Targets(replace(schema, domain=domain.regions(named)), places[inside], wanted[:, inside], weights[:, inside])


class Results:
    """The moments, quantiles and draws of an answer. Sites that had not yet joined stay NaN."""

    def __init__(self, view: StreamView, schema: Schema, periods: range, levels: Array) -> None:
        self.schema, self.variables, self.periods, self.levels = schema, view.spec.variables, periods, levels
        self.bounds = view.bounds
        self.over: tuple[int, dict[str, str]] | None = None  # the windows' length, and each variable's method
        # Draws keep the order of a minimum, its mean and its maximum. The paper's model keeps its exact paths.
        forecast = [view.log.schema.variables[row] for row in view.spec.order[: len(self.variables)]]
        self._ordered = [] if view.spec.settings.dynbps_alone else ordered(forecast)
        self.values = np.full((len(self.variables), 2 + len(levels), len(periods), schema.domain.size), np.nan)
        self.draws: Array | None = None  # (count, periods, q, n)

    def put(self, period: int, variable: int, marginal: Marginal, sites: Array | None = None) -> None:
        """Enter one marginal. `sites` masks those that it covers, if they are not the first."""
        bounded = self.bounded(variable, marginal)
        found = np.vstack([*bounded.moments(), bounded.quantiles(self.levels)])
        covered = slice(found.shape[1]) if sites is None else sites
        self.values[variable, :, period - self.periods.start][:, covered] = found

    def bounded(self, variable: int, marginal: Marginal) -> Marginal:
        return within(marginal, None if self.bounds is None else self.bounds[variable])

    def put_all(self, period: int, marginals: Sequence[Marginal], uniforms: Array | None) -> None:
        """Enter each variable's marginal, and a copula's draws (count, q, k) mapped onto them."""
        for variable, marginal in enumerate(marginals):
            self.put(period, variable, marginal)
            if uniforms is not None and self.draws is not None:
                levels = np.clip(uniforms[:, variable], 1e-9, 1 - 1e-9)
                self.draws[:, period - self.periods.start, variable] = marginal.quantiles(levels)

    def put_forecast(self, periods: range, stacked: Forecast) -> None:
        """The marginals of a forecast of some periods. Any draws must be a copula's, and are mapped onto them."""
        for lead, variable in np.ndindex(len(periods), len(self.variables)):
            self.put(periods[lead], variable, stacked.marginal(lead, variable))
        if self.draws is not None:
            stacked.draws(self.draws[:, periods.start - self.periods.start : periods.stop - self.periods.start])

    def blank(self, cells: Array) -> None:
        """Leave the cells in a mask (q, sites) without an answer."""
        np.moveaxis(self.values, 0, 2)[..., cells] = np.nan
        if self.draws is not None:
            self.draws[..., cells] = np.nan

    def dataset(self, title: str, origin: "int | Array | None" = None) -> "xr.Dataset":
        named = {}
        for chain in self._ordered if self.draws is not None else ():
            assert self.draws is not None
            own = self.draws[:, :, chain]
            self.draws[:, :, chain] = np.where(np.isfinite(own).all(2, keepdims=True), np.sort(own, 2), own)
        if self.draws is not None and self.bounds is not None:
            np.clip(self.draws, self.bounds[:, :1], self.bounds[:, 1:], out=self.draws)
        for index, (name, values) in enumerate(zip(self.variables, self.values, strict=True)):
            named[name] = {"mean": values[0], "sd": values[1], "quantile": values[2:]}
            if self.draws is not None:
                named[name]["draws"] = self.draws[:, :, index]
        return to_dataset(
            self.schema,
            np.array(self.periods),
            named,
            quantiles=self.levels,
            title=title,
            origin=origin,
            over=self.over,
        )
