"""The numbers behind the pictures. Each is worked out once, when first asked for, and all come from one commit."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, cached_property
from typing import TYPE_CHECKING

import numpy as np

from streamst.engine.queries import score, status
from streamst.engine.queries.smooth import smooth
from streamst.engine.queries.targets import Targets
from streamst.engine.state.runner import Progress, StreamView
from streamst.engine.stream import Stream, view_of
from streamst.errors import InputError, option
from streamst.fields import Domain, Variable
from streamst.inference.climate_normals import normals
from streamst.inference.dynbps.smoothed_moments import SmoothingRequest
from streamst.maths.arrays import Array
from streamst.online.forecast import Forecast
from streamst.online.places import Places
from streamst.views.maps import SiteMap
from streamst.views.report import sample

if TYPE_CHECKING:
    import xarray as xr

HORIZON = 12
NORMAL_YEARS = 2
RECENT = {"monthly": 36, "daily": 45}


@contextmanager
def findings_of(stream: Stream, progress: Progress | None = None) -> Iterator["Findings"]:
    if not isinstance(stream, Stream):
        raise InputError(f"a Stream is needed, not a {type(stream).__name__}; get one from open_stream or replay")
    with view_of(stream) as view:
        yield Findings(view, progress)


class Findings:
    """Whatever the stream cannot give raises an InputError that says why."""

    def __init__(self, view: StreamView, progress: Progress | None) -> None:
        self._view, self._progress = view, progress
        self.log, self.model, self.spec = view.log, view.model, view.spec
        self.calendar, self.domain = self.log.schema.calendar, self.log.schema.domain
        self.step = "month" if self.calendar.frequency == "monthly" else "day"
        self.known = dict(zip(self.spec.variables, view.state.known, strict=True))
        last = self.log.last
        self.recent = range(max(self.log.first, last + 1 - RECENT[self.calendar.frequency]), last + 1)
        self._normals: Callable[[int], Array] = cache(lambda at: normals(self.model, view.state, np.array([at]))[0])
        self._forecast: Callable[[int], Forecast] = cache(lambda lead: self._ahead(np.array([lead])))
        self._smoothed: dict[int, xr.Dataset] = {}

    def checked(self, name: str) -> str:
        if name not in self.known:
            raise InputError(f"the stream forecasts no variable {name!r}; choose among {', '.join(self.known)}")
        return name

    def during(self, period: int) -> str:
        return f"{'in' if self.step == 'month' else 'on'} {self.calendar.label(period)}"

    def variable(self, name: str) -> Variable:
        return self.log.schema.variables[self.log.schema.names.index(name)]

    def units(self, name: str) -> str:
        return self.variable(name).units

    def is_amount(self, name: str) -> bool:
        return bool(self.spec.plan.roots[self.spec.variables.index(name)])

    @cached_property
    def map(self) -> SiteMap:
        if self.domain.size == 1 or not self.domain.placed:
            cause = "this is a single series" if self.domain.size == 1 else "the sites have no coordinates"
            raise InputError(f"{cause}, so there are no maps")
        return SiteMap(self.domain)

    def observed(self, name: str, periods: range) -> Iterator[Array]:
        row = self.spec.variables.index(name)
        return (self.spec.readings(field)[row] for field in self.log.fields(periods.start, periods.stop))

    def latest(self, name: str) -> tuple[int, Array]:
        """The last period in which a variable had any value, and its field."""
        for period in reversed(self.recent):
            if np.isfinite(values := next(self.observed(name, range(period, period + 1)))).any():
                return period, values
        raise InputError(f"{name} has had no value since before {self.calendar.label(self.recent[0])}")

    def anomalies(self, name: str, period: int, values: Array) -> Array:
        normal = self._normals(period)[self.spec.variables.index(name)]
        if self.log.last + 1 - self.log.first < NORMAL_YEARS * self.calendar.per_year:
            raise InputError(f"anomalies need {NORMAL_YEARS} years of fields, to learn what is normal")
        return values - normal

    def forecast(self, name: str, lead: int, levels: Array) -> Array:
        """The mean and then the quantiles, at every site."""
        marginal = self._forecast(lead).marginal(0, self.spec.variables.index(name))
        return np.vstack([marginal.moments()[0], marginal.quantiles(levels)])

    def future_at(self, name: str, site: int, horizon: int, levels: Array) -> Array:
        """The same at one site, along the leads."""
        ahead, row = self._ahead(np.arange(1, horizon + 1), np.array([site])), self.spec.variables.index(name)
        marginals = (ahead.marginal(lead, row) for lead in range(horizon))
        return np.hstack([np.vstack([each.moments()[0], each.quantiles(levels)]) for each in marginals])

    def past_at(self, name: str, site: int, levels: Array) -> Array:
        """The same for the smoothed signal, along the recent periods."""
        if site not in self._smoothed:
            schema, places = replace(self.log.schema, domain=Domain((), (), {}, {})), Places.own(self.domain)
            where = Targets(schema, places[np.array([site])], self._view.state.known[:, [site]])
            question = SmoothingRequest(self.recent, where.places)
            self._smoothed[site] = smooth(self._view, where, question, levels, False, (), None)
        past = self._smoothed[site]
        return np.vstack([past[f"{name}_mean"], past[f"{name}_quantile"].transpose("quantile", "time")])

    def _ahead(self, leads: Array, sites: Array | None = None) -> Forecast:
        model, state = self.model, self._view.state
        if (covariates := model.spec.covariates) and leads[-1] > model.spec.settings.lag:
            raise InputError(
                f"the forecast needs the coming values of {', '.join(covariates)}, given as {option('future')}"
            )
        return model.forecast(state, replace(model.request(state, leads), sites=sites))

    @cached_property
    def scored_sites(self) -> Array:
        return sample.sites(self.log, self.recent, self._view.state.known)

    @cached_property
    def scores(self) -> "xr.Dataset":
        if self.log.first == self.log.last:
            raise InputError("the stream holds one field, so no forecast has yet been put to the test")
        first, leads = self.calendar.label(sample.first_period(self.log)), self._view.spec.leads.values
        return score.score(self._view, first, None, leads, self._progress, self.scored_sites)

    @cached_property
    def weights(self) -> "xr.Dataset":
        return status.weight_history(self._view)
