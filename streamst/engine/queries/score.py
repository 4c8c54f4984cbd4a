"""Scoring the forecasts that stood in the past, for all leads in one walk."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import TYPE_CHECKING, Protocol

import numpy as np

from streamst.engine.ingest.replay import Progress
from streamst.engine.queries import arguments
from streamst.engine.queries.results import Marginal
from streamst.engine.queries.score_table import BASELINES, ReferenceForecasts, ScoreTable
from streamst.engine.resources import check_memory
from streamst.engine.state.log import Checkpoint, StreamLog
from streamst.engine.state.runner import Runner
from streamst.errors import InputError
from streamst.maths.arrays import Array
from streamst.maths.scores import LEVELS, answered, totals
from streamst.online.forecast import Forecast

if TYPE_CHECKING:
    import xarray as xr

LEADS = (1, 2, 3, 6, 12)
WARM_UP_YEARS = 2
# Each member is scored on the forecasts made in at most this many periods.
MEMBER_ORIGINS = 120
SITES_AT_ONCE = 16_384


class Scorable(Marginal, Protocol):
    def log_density(self, values: Array) -> Array: ...


def checked_leads(leads: Sequence[int], log: StreamLog) -> Array:
    given = np.atleast_1d(np.array(leads, object)).tolist()
    if not given:
        raise InputError("no lead was given; give one or more, such as 1")
    return np.unique([arguments.periods_ahead("lead", lead, log) for lead in given])


def spread_over(periods: range, count: int) -> set[int]:
    """One period at random from each of `count` equal runs. A fixed stride could fall in one season every year."""
    if len(periods) <= count:
        return set(periods)
    edges = periods.start + np.arange(count + 1) * len(periods) // count
    return set(np.random.default_rng(0).integers(edges[:-1], edges[1:]).tolist())


def score(
    runner: Runner,
    latest: Checkpoint,
    start: str | None,
    end: str | None,
    leads: Array,
    progress: Progress | None,
    sites: Array | None = None,
) -> "xr.Dataset":
    """With `sites`, only those are scored, and the members are not."""
    log, notes = runner.log, []
    periods, year = arguments.span(log, start, end, int(leads[0])), log.schema.calendar.per_year
    if start is None and periods.stop - log.first > round((WARM_UP_YEARS + 1) * year):
        periods = range(max(periods.start, log.first + round(WARM_UP_YEARS * year)), periods.stop)
        notes.append(f"The first {WARM_UP_YEARS} years are left out, since the model was still young.")
    origins = range(max(log.first, periods.start - leads[-1]), periods.stop - leads[0])
    era, final = next(runner.eras(latest.plan, origins[-1]))
    numbers = len(log.schema.names) * log.schema.domain.size * (leads[-1] + 8 * len(final.names))
    check_memory(numbers, "ask for fewer or shorter leads")
    # Members are compared on the same forecasts, so only from when the last one joined.
    effects = [(each.model, each.effect) for each in log.fits.attempts[::-1] if each.effect is not None]
    since = {name: effect for name, effect in effects if effect < origins.stop}
    shared = range(max(origins.start, era.start, *since.values()), origins.stop)
    sampled = spread_over(shared, MEMBER_ORIGINS) if sites is None else set()
    if len(sampled) < len(origins):
        notes.append(f"Members are scored on the forecasts made in {len(sampled)} of {len(origins):,} periods.")

    card, baselines = ScoreTable(final.variables, leads, final.names), ReferenceForecasts(log)
    for checkpoint, coming in _with_coming_fields(runner, origins, int(leads[-1]), progress):
        if due := [index for index, lead in enumerate(leads.tolist()) if checkpoint.period + lead in periods]:
            _score_origin(card, runner, baselines, checkpoint, coming, due, checkpoint.period in sampled, sites)
    scored = card.dataset(log.schema, periods, notes)
    return scored.drop_sel(member=[slot.names[0] for slot in final.slots if slot.names[0] not in since])


def _with_coming_fields(
    runner: Runner, origins: range, reach: int, progress: Progress | None
) -> Iterator[tuple[Checkpoint, list[Array | None]]]:
    """Each origin's position, with the `reach` fields after it. Those past the end of the log are None."""
    fields = runner.log.fields(origins.start + 1, origins.stop + reach)
    coming = deque(islice(fields, reach - 1), reach)
    first = runner.nearest(origins.start)
    for checkpoint in chain([first], runner.walk(first, origins[-1])):
        if checkpoint.period in origins:
            coming.append(next(fields))
            yield checkpoint, list(coming)
        if progress:
            progress(checkpoint.period - first.period + 1, origins.stop - first.period)


def _score_origin(
    card: ScoreTable,
    runner: Runner,
    baselines: ReferenceForecasts,
    checkpoint: Checkpoint,
    coming: list[Array | None],
    due: list[int],
    sampled: bool,
    only: Array | None,
) -> None:
    """Add the forecasts made at one position, for the leads whose indices are `due`."""
    model, leads = runner.model(checkpoint.plan), card.leads[due]
    # Only a model that is given its covariates' coming values may see those, and it sees nothing else of the fields.
    future = coming[: leads[-1]] if model.design.variables and not model.settings.dynbps.covariate_lag else None
    own_baselines = set(BASELINES) <= set(model.names)
    plain_model, state = (model, checkpoint.state) if own_baselines else baselines.beside(checkpoint)
    rivals = [plain_model.names.index(name) for name in BASELINES]
    members = range(len(model.names) if sampled and model.names == card.members else 0)

    for piece, stacked in model.forecasts(checkpoint.state, model.request(checkpoint.state, leads, future)):
        plain = stacked if own_baselines else plain_model.forecast(state, plain_model.request(state, leads[piece]))
        for index, (column, lead) in enumerate(zip(due[piece], leads[piece], strict=True)):
            field = model.readings(coming[lead - 1])[: len(model.variables)]
            runs = (slice(start, start + SITES_AT_ONCE) for start in range(0, field.shape[1], SITES_AT_ONCE))
            for sites in runs if only is None else [only[only < field.shape[1]]]:
                _score_field(card, column, field[:, sites], index, stacked.at(sites), members, plain.at(sites), rivals)


def _score_field(
    card: ScoreTable,
    column: int,
    field: Array,
    lead: int,
    stacked: Forecast,
    members: range,
    plain: Forecast,
    rivals: list[int],
) -> None:
    """`column` is the lead's index in the card, and `lead` its index in the forecasts."""
    for variable, values in enumerate(field):
        if np.isnan(values).all():
            continue
        own = _read(stacked.marginal(lead, variable), values)
        compared = [own, *(_read(plain.component(lead, variable, j), values) for j in rivals)]
        card.whole[variable, column] += totals(values, *map(np.array, zip(*compared, strict=True)))
        if members:
            compared = [own, *(_read(stacked.component(lead, variable, j), values) for j in members)]
            means, quantiles, densities = map(np.array, zip(*compared, strict=True))
            card.sample[variable, column] += totals(values, means, quantiles, densities)
            cases = answered(values, means, quantiles)
            card.weights[variable, column] += (stacked.weights[lead, variable] * cases).sum(-1, where=cases)


def _read(distribution: Scorable, values: Array) -> tuple[Array, Array, Array]:
    with np.errstate(divide="ignore", invalid="ignore"):
        mean, sd = distribution.moments()
        # A variable that has only ever been zero is forecast as a point, which has no density.
        return mean, distribution.quantiles(LEVELS), np.where(sd > 0, distribution.log_density(values), np.nan)
