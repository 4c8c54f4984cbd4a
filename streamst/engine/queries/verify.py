"""The track record of an outlook: its past forecasts against what came and against the climate, in one walk a lead."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from streamst.engine import arguments
from streamst.engine.queries.chances import climate_of, observed
from streamst.engine.queries.hindcast import stood
from streamst.engine.queries.product import Product, product_of
from streamst.engine.queries.score import WARM_UP_YEARS
from streamst.engine.queries.targets import Targets
from streamst.engine.resources import check_memory
from streamst.engine.state.runner import Progress, StreamView
from streamst.engine.state.snapshots import Checkpoint
from streamst.errors import InputError, option
from streamst.fields.calendar import PeriodLike
from streamst.fields.schema import coordinates_of
from streamst.inference.outlooks.climate import FEWEST_YEARS, TERCILES, Climate
from streamst.maths import verification
from streamst.maths.arrays import Array
from streamst.maths.mixture import Marginal, Padded, within
from streamst.maths.scores import LEVELS, crps
from streamst.maths.verification import BINS, CONFIDENCE, FEWEST_BLOCKS, Cases, Tally
from streamst.online.forecast import Forecast

if TYPE_CHECKING:
    import xarray as xr

GROUPINGS = ("site", "month")
TERCILE_EVENTS = tuple(f"{each} normal" for each in TERCILES)
# A block of the bootstrap is at least so long, and so many times the periods from an origin to its window's end.
SHORTEST_BLOCK, BLOCK_REACHES = {"monthly": 12, "daily": 30}, 3
# The classes of probability behind an ROC area.
STEPS, SITE_STEPS = 500, 50
# With fewer years, the terciles' edges are far enough out that a third for each is easy to beat.
SHORT_NORMAL = 15
_PERIODS_AT_ONCE = 32
_SKILLS = {"crps": "continuous ranked probability score", "rps": "ranked probability score", "brier": "Brier score"}
SKILL_OF = {"crps": "crpss", "rps": "rpss", "brier": "brier_skill"}


@dataclass(frozen=True)
class Threshold:
    """The event that a value is above a level, or below it."""

    side: str
    level: float

    @property
    def label(self) -> str:
        return f"{self.side} {self.level:.12g}"

    def happened(self, values: Array) -> Array:
        return values > self.level if self.side == "above" else values < self.level

    def chance(self, forecast: Marginal, size: int) -> Array:
        under = forecast.cdf(np.full((1, size), self.level), inclusive=self.side == "above")[0]
        return 1 - under if self.side == "above" else under


def thresholds_of(product: Product, variable: int) -> list[Threshold]:
    sides = {"above": product.above, "below": product.below}
    return [Threshold(side, float(level)) for side, levels in sides.items() for level in levels.get(variable, ())]


class Verification:
    """The scores of a product's past forecasts: over all sites or for each region, and also `by` site or month.

    With `chances_only`, the CRPS and the PIT, which cost the most, are NaN.
    """

    def __init__(
        self,
        view: StreamView,
        targets: Targets,
        product: Product,
        leads: Array,
        start: "PeriodLike | None",
        end: "PeriodLike | None",
        by: str | None,
        chances_only: bool = False,
    ) -> None:
        log, calendar = view.log, view.log.schema.calendar
        if by is not None and arguments.one_of("by", by, GROUPINGS) == "site" and targets.regions is not None:
            raise InputError(f"{option('by', 'site')} scores sites, and {option('region')} their means; give only one")
        periods, notes = _periods(view, product, int(leads[0]), start, end)
        if product.years is None and log.last + 1 - log.first >= FEWEST_YEARS * calendar.per_year:
            product = replace(product, years=product_of(view, terciles=True).years)
        if (climate := climate_of(view, targets, product)) is None:
            notes.append(f"The stream is under {FEWEST_YEARS} years old, so it has no climate to be compared with.")
        elif calendar.parse(f"{climate.years[1]:04}-12", end=True) > periods.start:
            notes.append("The normal has years that came after some of the forecasts, which favours climatology.")
            notes.append(f"For a test in real time, give {option('normal')} years that end before {option('start')}.")
        if product.terciles and climate and climate.years[1] - climate.years[0] + 1 < SHORT_NORMAL:
            notes.append("The terciles of so few years are rough, so their skill can mislead; trust the CRPS more.")
        shortest = max(SHORTEST_BLOCK[calendar.frequency], BLOCK_REACHES * (int(leads[-1]) + product.length - 1))
        self._blocks = verification.blocks_of(len(periods), shortest)
        blocks = int(self._blocks[-1]) + 1
        if climate and blocks < FEWEST_BLOCKS:
            notes.append(f"An interval needs about {FEWEST_BLOCKS * shortest:,} periods; {len(periods):,} were scored.")
        self._view, self._targets, self._product, self._climate = view, targets, product, climate
        self._leads, self._periods, self._chances_only, self._followed = leads, periods, chances_only, periods.start
        self._record = Record(view, targets, product, leads, by, blocks)
        self._attrs = {
            "title": "Verification of the forecasts that stood before each window",
            "frequency": calendar.frequency,
            "first": calendar.label(periods[0]),
            "last": calendar.label(periods[-1]),
            "over": product.length,
            "blocks": blocks,
            "comment": "\n".join(notes),
        } | ({"normal": "{}-{}".format(*climate.years)} if climate else {})

    def follow(self, checkpoint: Checkpoint, coming: list[Array | None]) -> None:
        """Take the next forecast from a walk that is under way. This is for single periods at the sites, at lead 1."""
        if self._is_next(checkpoint.period):
            runner, state = self._view.runner, checkpoint.state
            model = runner.model(checkpoint.plan)
            request = model.request(state, self._leads, coming[:1] if model.spec.needs_future else None)
            self.take(checkpoint.period, model.forecast(state, request), runner.bounds(checkpoint), coming[0])

    def take(self, origin: int, stacked: Forecast, bounds: Array | None, came: Array | None) -> None:
        """The same for a forecast that has been made already."""
        if self._is_next(origin):
            q, size = len(self._view.spec.variables), self._targets.schema.domain.size
            found = [within(stacked.marginal(0, each), None if bounds is None else bounds[each]) for each in range(q)]
            self._add(0, self._followed, [Padded(each, size) for each in found], self._view.spec.readings(came))
            self._followed += 1

    def _is_next(self, origin: int) -> bool:
        return origin + 1 == self._followed and self._followed in self._periods

    def finish(self, progress: Progress | None) -> "xr.Dataset":
        """The scores, after a walk for each lead through whatever was not followed."""
        view, targets, product = self._view, self._targets, self._product
        for column, lead in enumerate(self._leads.tolist()):
            if due := range(max(self._followed, view.log.first + lead), self._periods.stop):
                forecasts = stood(view, targets, product, lead, due, progress=progress)
                for each, came in zip(forecasts, _observations(view, targets, product, due), strict=True):
                    self._add(column, each.period, each.marginals, came)
        return self._record.dataset(self._attrs)

    def _add(self, column: int, period: int, forecasts: Sequence[Marginal], came: Array) -> None:
        block, month = self._blocks[period - self._periods.start], int(self._view.log.schema.calendar.month(period))
        for variable, forecast in enumerate(forecasts):
            cases = _cases(self._product, self._climate, period, variable, forecast, came[variable], self._chances_only)
            self._record.add(variable, column, block, month, cases)


def _periods(
    view: StreamView, product: Product, lead: int, start: "PeriodLike | None", end: "PeriodLike | None"
) -> tuple[range, list[str]]:
    """The first periods of the windows to score, and what is to be said of them."""
    log, year = view.log, view.log.schema.calendar.per_year
    asked = arguments.span(log, start, end, lead)
    periods = range(asked.start, min(asked.stop, log.last + 2 - product.length))
    if not periods:
        raise InputError(
            f"no window of {product.length} periods that begins in those asked for has ended yet; "
            f"give an earlier {option('start')}, or a shorter {option('over')}"
        )
    if start is None and periods.stop - log.first > round((WARM_UP_YEARS + 1) * year):
        periods = range(max(periods.start, log.first + round(WARM_UP_YEARS * year)), periods.stop)
        return periods, [f"The first {WARM_UP_YEARS} years are left out, since the model was still young."]
    return periods, []


def _observations(view: StreamView, targets: Targets, product: Product, periods: range) -> Iterator[Array]:
    for start in range(0, len(periods), _PERIODS_AT_ONCE):
        yield from observed(view, targets, product, periods[start : start + _PERIODS_AT_ONCE])


def _cases(
    product: Product,
    climate: Climate | None,
    period: int,
    variable: int,
    forecast: Marginal,
    values: Array,
    chances_only: bool,
) -> Cases:
    """One field's cases. The scores are CRPS, RPS, and then each event's Brier score; terciles are the first events."""
    size, nothing = len(values), np.full(len(values), np.nan)
    sample = climate.other_years(period, variable) if climate else nothing[None, None]
    losses, pit = [[nothing, nothing], [nothing, nothing]], np.array([nothing, nothing])
    if not chances_only:
        losses[0] = [crps(forecast.quantiles(LEVELS), values), verification.climate_crps(sample, values)]
        pit = np.vstack([forecast.cdf(values[None], inclusive) for inclusive in (False, True)]) + 0 * losses[0][0]
    chances: list[Array] = []
    outcomes: list[Array] = []
    if product.terciles and climate:
        normal = climate.at(period, variable)
        said, came = normal.terciles(forecast), normal.category(values)
        losses[1] = [verification.ranked_probability_score(each, came) for each in (said, np.full((3, 1), 1 / 3))]
        losses += [[np.square(p - o), np.square(1 / 3 - o)] for p, o in zip(said, came + 0 * losses[1][0], strict=True)]
        chances, outcomes = list(said + 0 * losses[1][0]), list(came)
    for threshold in thresholds_of(product, variable):
        said, came = threshold.chance(forecast, size), threshold.happened(values) + 0 * values
        usual = verification.climate_brier(threshold.happened(sample), np.isfinite(sample), came)
        losses.append([np.square(said - came), usual])
        chances.append(said)
        outcomes.append(came)
    return Cases(
        losses=np.array(losses).swapaxes(0, 1),
        chances=np.reshape(chances, (-1, size)),
        outcomes=np.reshape(outcomes, (-1, size)),
        pit=pit,
    )


class Record:
    """The tallies of each variable and lead: of the whole, and of each site or month."""

    def __init__(
        self, view: StreamView, targets: Targets, product: Product, leads: Array, by: str | None, blocks: int
    ) -> None:
        self._domain, self._leads, self._by, self._terciles = targets.schema.domain, leads, by, product.terciles
        self._units = {each.name: each.units for each in view.log.schema.variables}
        self._names, regional = view.spec.variables, targets.regions is not None
        self._events = [
            [*TERCILE_EVENTS * product.terciles, *(each.label for each in thresholds_of(product, variable))]
            for variable in range(len(self._names))
        ]
        places = dict(zip(self._domain.dims, self._domain.shape, strict=True))
        # The dimensions of the groups, by the prefix of their results.
        self._groups: dict[str, dict[str, int]] = {"": places if regional else {}}
        if by:
            self._groups[f"{by}_"] = places if by == "site" else self._groups[""] | {"month": 12}
        self._whole = np.arange(self._domain.size) * regional
        sizes = {prefix: int(np.prod(list(dims.values()))) for prefix, dims in self._groups.items()}
        steps = {prefix: SITE_STEPS if prefix == "site_" else STEPS for prefix in sizes}
        scores = len(leads) * sum(len(events) + 2 for events in self._events)
        numbers = scores * sum(sizes[prefix] * (4 * blocks + 3 * steps[prefix] + 80) for prefix in sizes)
        check_memory(numbers, f"ask for fewer leads or thresholds, or leave out {option('by')}")
        self._tallies = {
            (prefix, variable, column): Tally(sizes[prefix], blocks, 2 + len(events), len(events), steps[prefix])
            for prefix in sizes
            for variable, events in enumerate(self._events)
            for column in range(len(leads))
        }

    def add(self, variable: int, column: int, block: int, month: int, cases: Cases) -> None:
        self._tallies["", variable, column].add(block, self._whole, cases)
        if self._by:
            groups = np.arange(self._domain.size) if self._by == "site" else 12 * self._whole + month
            self._tallies[f"{self._by}_", variable, column].add(block, groups, cases)

    def dataset(self, attrs: dict[str, Any]) -> "xr.Dataset":
        import xarray as xr

        events = list(dict.fromkeys(label for own in self._events for label in own))
        sizes = {"variable": len(self._names), "lead": len(self._leads), "event": len(events), "bin": BINS}
        data: dict[str, Any] = {}
        for (prefix, variable, column), tally in self._tallies.items():
            groups, rows = self._groups[prefix], [events.index(label) for label in self._events[variable]]
            for name, extra, values, meaning in _results(tally, self._terciles, bool(events)):
                if prefix + name not in data:
                    dims = ("variable", "lead", *extra, *groups)
                    shape = [(sizes | groups)[dim] for dim in dims]
                    empty = np.zeros(shape, np.int64) if name.endswith("count") else np.full(shape, np.nan)
                    data[prefix + name] = (dims, empty, {"long_name": meaning})
                laid = np.moveaxis(values, 0, -1).reshape((*values.shape[1:], *groups.values()))
                data[prefix + name][1][(variable, column, *[rows] * ("event" in extra))] = laid
        coords: dict[str, Any] = {
            "variable": list(self._names),
            "units": ("variable", [self._units[name] for name in self._names]),
            "lead": self._leads,
            "bin": ("bin", (np.arange(BINS) + 0.5) / BINS, {"long_name": "middle of a tenth of probability"}),
        }
        coords |= {"event": events} if events else {}
        coords |= {"month": np.arange(1, 13)} if self._by == "month" else {}
        coords |= coordinates_of(self._domain) if self._by == "site" or self._groups[""] else {}
        return xr.Dataset(data, coords, attrs)


def _results(tally: Tally, terciles: bool, events: bool) -> Iterator[tuple[str, tuple[str, ...], Array, str]]:
    """Each result's name, its dimensions after that of the groups, its values and its meaning."""
    losses, (pit, inside) = tally.losses(), tally.pit()
    yield "count", (), losses["count"][:, 0], "number of values scored"
    for name, which, wanted in (("crps", 0, True), ("rps", 1, terciles), ("brier", slice(2, None), events)):
        if wanted:
            dims, skill, words = ("event",) * (name == "brier"), SKILL_OF[name], _SKILLS[name]
            yield name, dims, losses["mean"][:, which], f"mean {words}"
            yield skill, dims, losses["skill"][:, which], f"1 - {words} / that of the climate"
            for end in ("low", "high"):
                yield f"{skill}_{end}", dims, losses[end][:, which], f"{end} end of a {CONFIDENCE:.0%} interval"
    yield "coverage_90", (), inside, "share of values in the central 90% interval"
    yield "pit", ("bin",), pit, "share of values in each tenth of the forecast"
    if events:
        count, chance, frequency = tally.reliability()
        yield "roc_area", ("event",), tally.roc_area(), "area under the ROC curve"
        yield "reliability_count", ("event", "bin"), count, "number of forecasts"
        yield "reliability_forecast", ("event", "bin"), chance, "mean forecast probability"
        yield "reliability_observed", ("event", "bin"), frequency, "observed frequency"
