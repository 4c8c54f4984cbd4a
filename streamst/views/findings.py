"""The numbers behind a stream's pictures. Each is worked out once, when first asked for, and from one commit."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from streamst.engine.queries import product, score, status
from streamst.engine.queries.score import WARM_UP_YEARS
from streamst.engine.queries.smooth import smooth
from streamst.engine.queries.targets import Targets
from streamst.engine.queries.verify import Verification
from streamst.engine.state.issued import drawn_by_area, scored_periods, step_cost
from streamst.engine.state.log import FIELDS, StreamLog
from streamst.engine.state.runner import Progress, StreamView
from streamst.engine.stream import Stream, view_of
from streamst.errors import InputError, option
from streamst.fields import Domain, Variable
from streamst.inference.climate_normals import normals
from streamst.inference.dynbps.smoothed_moments import SmoothingRequest
from streamst.maths.arrays import Array
from streamst.online.covariates import Places
from streamst.online.forecast import Forecast
from streamst.views.bulletin import Asked, Bulletin
from streamst.views.maps import SiteMap

if TYPE_CHECKING:
    import xarray as xr

Site = str | Mapping[str, float]
HORIZON = 12
NORMAL_YEARS = 2
RECENT = {"monthly": 36, "daily": 45}
# Forecasts are scored on a sample of the sites and periods.
MOST_SITES = 200
# The steps that lead from a snapshot up to those that are scored have a budget of so many values.
LEAD_IN = 40_000_000
# Past this many sites a fan is smoothed on the tiles around its site, and not on the whole domain.
MOST_SMOOTHED = 1000
# A report has an outlook once the stream is so many years old, if its normal is of no more than so many values.
OUTLOOK_YEARS, NORMAL_VALUES = {"monthly": 10, "daily": 5}, 20_000_000


@dataclass(frozen=True)
class Subject:
    """What a picture is asked to show."""

    variable: str
    lead: int = 1
    site: Site | None = None
    outlook: Asked | None = None
    threshold: int = 0  # which of the variable's thresholds in the outlook


@dataclass(frozen=True)
class Caption:
    """What a picture says of itself. `reading` is how to read it."""

    title: str
    reading: str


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
        self.with_data = np.any(view.state.known, 0)  # of any variable
        last = self.log.last
        self.recent = range(max(self.log.first, last + 1 - RECENT[self.calendar.frequency]), last + 1)
        self._normals: Callable[[int], Array] = cache(lambda at: normals(self.model, view.state, np.array([at]))[0])
        self._forecast: Callable[[int], Forecast] = cache(lambda lead: self._ahead(np.array([lead])))
        self._smoothed: dict[int, xr.Dataset] = {}
        self._beside: Verification | None = None
        self._bulletins: Callable[[Asked, int], Bulletin] = cache(partial(Bulletin, view, progress=progress))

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
            self._smoothed[site] = smooth_sites(self._view, self.recent, np.array([site]), levels).sel(site=site)
        past = self._smoothed[site]
        return np.vstack([past[f"{name}_mean"], past[f"{name}_quantile"].transpose("quantile", "time")])

    def _ahead(self, leads: Array, sites: Array | None = None) -> Forecast:
        if (covariates := self.spec.covariates) and leads[-1] > self.spec.settings.lag:
            raise InputError(
                f"the forecast needs the coming values of {', '.join(covariates)}, given as {option('future')}"
            )
        return forecast_sites(self._view, leads, sites)

    @cached_property
    def scored_sites(self) -> Array:
        return _scored_sites(self.log, self.recent, self._view.state.known)

    @cached_property
    def scores(self) -> "xr.Dataset":
        if self.log.first == self.log.last:
            raise InputError("the stream holds one field, so no forecast has yet been put to the test")
        first, leads = self.calendar.label(_first_scored(self.log)), score.checked_leads(None, self.log)
        return score.score(self._view, first, None, leads, self._progress, self.scored_sites, self._beside)

    def scored(self, name: str) -> "xr.Dataset":
        """A variable's scores, at the leads that have any."""
        own = self.scores.sel(variable=name)
        if not own["count"].any():
            raise InputError(
                f"no forecast of {name} was put to the test from {own.attrs['first']} to {own.attrs['last']}"
            )
        return own.isel(lead=own["count"].values > 0)

    def bulletin(self, subject: Subject) -> Bulletin:
        return self._bulletins(subject.outlook or self._usual_outlook, subject.lead)

    @property
    def has_outlook(self) -> bool:
        return self.log.last + 1 - self.log.first >= int(
            OUTLOOK_YEARS[self.calendar.frequency] * self.calendar.per_year
        )

    def share_walk(self) -> None:
        """Verify the usual outlook on the walk that the scores take."""
        with suppress(InputError):
            self._beside = self._bulletins(self._usual_outlook, 1).verification if self.has_outlook else None

    @cached_property
    def _usual_outlook(self) -> Asked:
        """The terciles of single periods, verified on the periods of the other scores."""
        periods = min(self.log.last + 1 - self.log.first, product.NORMAL_YEARS * self.calendar.per_year)
        if periods * self._view.state.known.size > NORMAL_VALUES:
            raise InputError("terciles of so large a stream would slow the report; draw them with streamst.plot")
        return Asked(first_scored=_first_scored(self.log))

    @cached_property
    def weights(self) -> "xr.Dataset":
        return status.weight_history(self._view)


def forecast_sites(view: StreamView, leads: Array, sites: Array | None) -> Forecast:
    """The forecast at some of the stream's own sites, or at all."""
    return view.model.forecast(view.state, replace(view.request(leads), sites=sites))


def smooth_sites(view: StreamView, window: range, sites: Array, levels: Array) -> "xr.Dataset":
    """The smoothed signal at some of the stream's own sites, along a dimension `site` that holds their indices."""
    schema = view.log.schema
    places, numbered = Places.own(schema.domain)[sites], Domain(("site",), (len(sites),), {}, {})
    where = Targets(replace(schema, domain=numbered), places, view.state.known[:, sites])
    local = schema.domain.placed and view.state.known.any(0).sum() > MOST_SMOOTHED
    request = SmoothingRequest(window, places)
    return smooth(view, where, request, levels, False, (), None, in_tiles=local).assign_coords(site=sites)


def _scored_sites(log: StreamLog, recent: range, known: Array) -> Array:
    """Those that reported in the recent periods, or so many of them at random, evenly by area."""
    lately = np.zeros(log.schema.domain.size, bool)
    for _, values in log.rows(FIELDS, recent.start, recent.stop):
        lately[: len(values)] |= np.isfinite(values).any(1)
    return drawn_by_area(log.schema.domain, lately if lately.any() else np.any(known, 0), MOST_SITES)


def _first_scored(log: StreamLog) -> int:
    """The first period to score, so that the time of a report does not grow with the stream."""
    calendar = log.schema.calendar
    mature = log.last + 1 - log.first > (WARM_UP_YEARS + 1) * calendar.per_year
    earliest = log.first + mature * round(WARM_UP_YEARS * calendar.per_year)
    first = max(log.last + 1 - scored_periods(log.schema), earliest)
    longest = log.config.stacking.leads[-1]
    saved, origin = log.commit.snapshot_periods if log.commit else [], first - longest
    if origin - max((at for at in saved if at <= origin), default=log.first) > LEAD_IN / step_cost(log.schema):
        return min((at + longest for at in saved if origin < at <= log.last - longest), default=first)
    return first
