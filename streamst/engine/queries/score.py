"""Scoring the forecasts that stood in the past, for all leads in one walk."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import TYPE_CHECKING, Protocol

import numpy as np

from streamst.engine.queries import arguments
from streamst.engine.queries.results import Marginal
from streamst.engine.queries.score_table import BASELINES, ReferenceForecasts, ScoreTable
from streamst.engine.resources import check_memory
from streamst.engine.state.log import StreamLog
from streamst.engine.state.runner import Progress, Runner, StreamView
from streamst.engine.state.snapshots import Checkpoint
from streamst.errors import InputError
from streamst.maths.arrays import Array
from streamst.maths.scores import LEVELS, answered, totals
from streamst.online.forecast import Forecast

if TYPE_CHECKING:
    import xarray as xr

WARM_UP_YEARS = 2
# Each member is scored on the forecasts made in at most this many periods.
MEMBER_ORIGINS = 120
SITES_AT_ONCE = 16_384


class Scorable(Marginal, Protocol):
    def log_density(self, values: Array) -> Array: ...


def checked_leads(leads: Sequence[int] | None, log: StreamLog) -> Array:
    given = np.atleast_1d(np.array(log.config.stacking.leads if leads is None else leads, object)).tolist()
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
    view: StreamView,
    start: str | None,
    end: str | None,
    leads: Array,
    progress: Progress | None,
    sites: Array | None = None,
) -> "xr.Dataset":
    """The scores of the forecasts that stood, by variable and lead. With `sites`, only there, and not by member."""
    log, notes = view.log, []
    periods, year = arguments.span(log, start, end, int(leads[0])), log.schema.calendar.per_year
    if start is None and periods.stop - log.first > round((WARM_UP_YEARS + 1) * year):
        periods = range(max(periods.start, log.first + round(WARM_UP_YEARS * year)), periods.stop)
        notes.append(f"The first {WARM_UP_YEARS} years are left out, since the model was still young.")
    origins = range(max(log.first, periods.start - leads[-1]), periods.stop - leads[0])
    epoch, final = next(view.runner.member_epochs(view.spec.plan, origins[-1]))
    numbers = len(log.schema.names) * log.schema.domain.size * (leads[-1] + 8 * len(final.members.components))
    check_memory(numbers, "ask for fewer or shorter leads")
    # Members are compared on the same forecasts, so only from when the last one joined.
    effects = [(each.model, each.effect) for each in log.attempts[::-1] if each.effect is not None]
    since = {name: effect for name, effect in effects if effect < origins.stop}
    shared = range(max(origins.start, epoch.start, *since.values()), origins.stop)
    sampled = spread_over(shared, MEMBER_ORIGINS) if sites is None else set()
    if len(sampled) < len(origins):
        notes.append(f"Members are scored on the forecasts made in {len(sampled)} of {len(origins):,} periods.")

    card, baselines = ScoreTable(final.spec.variables, leads, final.members.components), ReferenceForecasts(log)
    for checkpoint, coming in _with_coming_fields(view, origins, int(leads[-1]), progress):
        if due := [index for index, lead in enumerate(leads.tolist()) if checkpoint.period + lead in periods]:
            _score_origin(card, view.runner, baselines, checkpoint, coming, due, checkpoint.period in sampled, sites)
    scored = card.dataset(log.schema, periods, notes)
    return scored.drop_sel(member=[entry.model for entry in log.config.retrain if entry.model not in since])


def _with_coming_fields(
    view: StreamView, origins: range, reach: int, progress: Progress | None
) -> Iterator[tuple[Checkpoint, list[Array | None]]]:
    """Each origin's checkpoint, with the `reach` fields after it. Those past the end of the log are None."""
    fields = view.log.fields(origins.start + 1, origins.stop + reach)
    coming = deque(islice(fields, reach - 1), reach)
    for checkpoint in view.runner.through(origins.start, origins[-1], progress):
        coming.append(next(fields))
        yield checkpoint, list(coming)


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
    """Add the forecasts made at one checkpoint, for the leads whose indices are `due`."""
    model, leads = runner.model(checkpoint.plan), card.leads[due]
    # Only a model that is given its covariates' coming values may see those, and it sees nothing else of the fields.
    future = coming[: leads[-1]] if model.spec.needs_future else None
    own_baselines = set(BASELINES) <= set(model.members.components)
    plain_model, state = (model, checkpoint.state) if own_baselines else baselines.beside(checkpoint)
    rivals = [plain_model.members.components.index(name) for name in BASELINES]
    members = range(len(model.members.components) if sampled and model.members.components == card.members else 0)

    for piece, stacked in model.forecasts(checkpoint.state, model.request(checkpoint.state, leads, future)):
        plain = stacked if own_baselines else plain_model.forecast(state, plain_model.request(state, leads[piece]))
        for index, (column, lead) in enumerate(zip(due[piece], leads[piece], strict=True)):
            field = model.spec.readings(coming[lead - 1])[: len(model.spec.variables)]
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
            # A member that abstains is scored where it did not, and takes no case from the others.
            whole = np.r_[True, [stacked.present is None or stacked.present[lead, j, variable].all() for j in members]]
            for rows in (whole, *np.flatnonzero(~whole)[:, None]):
                card.sample[variable, column, rows] += totals(values, means[rows], quantiles[rows], densities[rows])
            cases = answered(values, means[whole], quantiles[whole])
            card.weights[variable, column] += (stacked.weights[lead, variable] * cases).sum(-1, where=cases)


def _read(distribution: Scorable, values: Array) -> tuple[Array, Array, Array]:
    with np.errstate(divide="ignore", invalid="ignore"):
        mean, sd = distribution.moments()
        # A variable that has only ever been zero is forecast as a point, which has no density.
        return mean, distribution.quantiles(LEVELS), np.where(sd > 0, distribution.log_density(values), np.nan)
