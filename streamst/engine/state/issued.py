"""The forecasts that a stream issued in its latest periods, kept so that a report need not take those steps again.

Like a snapshot they are only a cache: where one is missing or out of date, the report runs the model as `score` does.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from streamst.engine.state import snapshots
from streamst.engine.state.log import ISSUED, Arrays, StreamLog
from streamst.engine.state.runner import Runner
from streamst.engine.state.snapshots import Checkpoint
from streamst.errors import StoreError
from streamst.fields import Domain, Schema
from streamst.fields.domain import relative_areas
from streamst.maths.arrays import Array
from streamst.online.forecast import Forecast
from streamst.online.model import Model

BASELINES = ("climatology", "persistence")
# With fewer sites the steps are quickly taken again, and with more cells the forecasts would outweigh the snapshots.
FEWEST_SITES, MOST_CELLS = 1000, 6000
# The next period's forecast is kept at every site, and the later ones at so many: more than a report scores, since
# some will have closed by then.
KEPT_SITES = 300
# Each run of so many periods is a series of its own, which is dropped whole once no report would read it.
BLOCK = 32
# The most periods that a report scores, and the fewest to which a domain with many values is cut.
PERIODS = {"monthly": (120, 24), "daily": (365, 60)}
# A step costs as its field has values, plus so many. The steps that are scored have a budget of values.
OVERHEAD, SCORED = 4_000, 4_000_000


@dataclass(frozen=True)
class Issued:
    """The stack's forecast from one period."""

    origin: int
    next_period: Forecast  # at every site that had joined
    sample: Forecast  # at each of the stack's leads, at `sites`
    sites: Array
    bounds: Array | None  # (q, 2), the floor and ceiling of each variable
    baselines: list[int]  # the components that are BASELINES


def step_cost(schema: Schema) -> int:
    return OVERHEAD + schema.domain.size * len(schema.variables)


def scored_periods(schema: Schema) -> int:
    """How many of the latest periods a report scores."""
    most, fewest = PERIODS[schema.calendar.frequency]
    return min(max(SCORED // step_cost(schema), fewest), most)


def drawn_by_area(domain: Domain, among: Array, count: int) -> Array:
    """At most `count` of the sites in a mask, at random and evenly by area (Efraimidis and Spirakis, 2006).

    Each site has a fixed place in the order, so a smaller draw is part of a larger one.
    """
    sites = np.flatnonzero(among)
    keys = np.random.default_rng(0).exponential(size=len(among))[sites] / (relative_areas(domain)[sites] + 1e-12)
    return np.sort(sites[keys.argsort()[:count]])


def keep(runner: Runner, checkpoint: Checkpoint, end: int) -> None:
    """Keep a checkpoint's forecast, if a report of the stream as it will be in the period `end` would score it."""
    log, model, period = runner.log, runner.model(checkpoint.plan), checkpoint.period
    if not _worth_keeping(model):
        return
    oldest = end - scored_periods(log.schema) - model.spec.leads.longest
    needed = {_series(each) for each in range(oldest, end + BLOCK, BLOCK)}
    for series in log.series_of(ISSUED) - needed:
        log.drop(series)
    # An older one in the same series may be from before a rewind.
    if period >= oldest or period in log.periods_of(_series(period)):
        log.derive(_series(period), period, _row(runner, model, checkpoint))


def kept(log: StreamLog, model: Model, origins: range, sites: Array) -> Iterator[Issued] | None:
    """The forecasts from some periods, if all are at hand, up to date, and hold these sites."""

    def holds(origin: int) -> bool:
        row = log.get(_series(origin), origin)
        if row is None or not np.array_equal(row["versions"], _versions(log)):
            return False
        return bool(np.isin(np.intersect1d(sites, np.flatnonzero(row["known"])), row["sites"]).all())

    with suppress(StoreError):
        if _worth_keeping(model) and origins[-1] <= log.recorded and all(map(holds, origins)):
            return (_issued(log, origin) for origin in origins)
    return None


def _worth_keeping(model: Model) -> bool:
    """Only the forecasts of a stack that holds its own baselines, and takes no outside input, tell the whole score."""
    q, n = model.spec.shape
    if n < FEWEST_SITES or q * n > MOST_CELLS:
        return False
    return not (model.members.late or model.spec.covariates) and set(BASELINES) <= set(model.members.components)


def _series(period: int) -> str:
    return f"{ISSUED}{period // BLOCK}"


def _versions(log: StreamLog) -> Array:
    return np.array([snapshots.MODEL_VERSION, *log.versions.values()])


def _row(runner: Runner, model: Model, checkpoint: Checkpoint) -> Arrays:
    state, bounds = checkpoint.state, runner.bounds(checkpoint)
    whole = model.forecast(state, model.request(state, model.spec.leads.values))
    known = np.any(state.known, 0)
    sites = drawn_by_area(runner.log.schema.domain, known, KEPT_SITES)
    first = Forecast(whole.weights[:1], whole.location[:1], whole.scale[:1], whole.dof, whole.roots)
    return {
        "versions": _versions(runner.log),
        "known": known,
        "sites": sites,
        "dof": whole.dof,
        "roots": np.array(whole.roots),
        "baselines": np.array([model.members.components.index(name) for name in BASELINES]),
        **({} if bounds is None else {"bounds": bounds}),
        **_packed(first, "next"),
        **_packed(whole.at(sites), "sample"),
    }


def _packed(forecast: Forecast, prefix: str) -> Arrays:
    """The components in units of the first, for which single precision is ample."""
    centre, width = forecast.location[:, :1].copy(), forecast.scale[:, :1]
    unit = np.where(width > 0, width, 1.0)
    return {
        f"{prefix}_weights": forecast.weights.copy(),
        f"{prefix}_centre": centre,
        f"{prefix}_unit": unit,
        f"{prefix}_location": ((forecast.location - centre) / unit).astype(np.float32),
        f"{prefix}_scale": (forecast.scale / unit).astype(np.float32),
    }


def _issued(log: StreamLog, origin: int) -> Issued:
    row = log.get(_series(origin), origin)
    assert row

    def unpacked(prefix: str) -> Forecast:
        weights, centre, unit, location, scale = (
            row[f"{prefix}_{name}"] for name in ("weights", "centre", "unit", "location", "scale")
        )
        return Forecast(weights, centre + unit * location, unit * scale, row["dof"], tuple(row["roots"].tolist()))

    return Issued(
        origin=origin,
        next_period=unpacked("next"),
        sample=unpacked("sample"),
        sites=row["sites"],
        bounds=row.get("bounds"),
        baselines=row["baselines"].tolist(),
    )
