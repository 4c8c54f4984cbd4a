"""Gross errors: values that cannot be, values far beyond the record, and fields in the wrong unit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import inf, isfinite, sqrt

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled
from streamst.online.quality.flags import Flag
from streamst.online.quality.limits import OVERSHOOT, Limits
from streamst.online.quality.median import SAMPLE, sampling_step

# Limits that this share of all values have broken were not meant for these data, and lapse.
CONTRADICTED = 0.2
# Packing leaves zeros slightly negative: by at most this share of the largest value.
ROUNDING = 1e-3
# A value is wild if it lies so many widths of the record beyond the record. A width is some eight sds.
WIDTHS = 3.0
# Neighbours that agree vouch for a value, up to this many times as far out.
VOUCHED = 30.0
# So many of the nearest are asked.
VOUCHING = 4
# After so many wild periods that are not mere repeats, the values have moved, and are accepted.
LASTING = 3
# An unnamed variable that is zero this often, in so many values, and is never negative, is an amount like rain.
OFTEN_ZERO, ENOUGH = 0.05, 200
# The record is forgotten over this many years, so that one wild value that got in does not blind the check for good.
RECORD_YEARS = 100.0
# The factors between common units: tenths, inches, hundredths and thousandths.
SCALES = [factor**power for factor in (10.0, 25.4, 100.0, 1000.0) for power in (1, -1)]
# Celsius, Fahrenheit and kelvin, as a factor and an offset from Celsius.
DEGREES = [(1.0, 0.0), (1.8, 32.0), (1.0, 273.15)]
# In sds of a one-step error: how far a slipped field's median lies from its forecast, and how near once converted.
SLIPPED, MENDED = 4.0, 2.5
# A cold wave can look like Celsius among Fahrenheit, so a field that reads low must be this many times further off.
READS_LOW = 2.0

_AMOUNT = Limits(low=0.0, floor=0.0, rain=True)


@dataclass(frozen=True)
class Record:
    """What one variable's values have been, over all the sites."""

    low: float = inf
    high: float = -inf
    count: int = 0  # of the values accepted
    zeros: int = 0
    fields: int = 0
    broken: float = 0.0  # the sum over the fields of the share of their values that broke the limits


@dataclass(frozen=True)
class GrossState:
    records: tuple[Record, ...]  # for each variable
    run: Array  # (q, n): for how many periods on end a value has been wild, not counting repeats


class GrossCheck:
    """The checks that need little or no history, and so guard a site's first periods too."""

    def __init__(self, limits: Sequence[Limits], per_year: float, sites: int, strictness: float) -> None:
        self._limits, self._per_year, self._sites, self._strictness = limits, per_year, sites, strictness

    def start(self) -> GrossState:
        q = len(self._limits)
        return GrossState((Record(),) * q, np.zeros((q, self._sites), np.int8))

    def limits(self, variable: int, record: Record) -> Limits:
        """Those in force: a variable's own, unless its values contradict them, with any floor that they have shown."""
        own = self._limits[variable]
        if not own.given and record.broken > max(min(record.fields, 3) / 2, CONTRADICTED * record.fields):
            return Limits(temperature=own.temperature)
        dry = record.low == 0 and record.zeros >= OFTEN_ZERO * record.count >= OFTEN_ZERO * ENOUGH
        if dry and record.high > 0 and not (own.temperature or own.rain or own.given or isfinite(own.ceiling)):
            return _AMOUNT
        slack = 2 * OVERSHOOT * (record.high - record.low)
        if not own.given and record.count and (record.low < own.floor - slack or record.high > own.ceiling + slack):
            return replace(own, floor=-inf, ceiling=inf)
        return own

    def in_force(self, state: GrossState) -> list[Limits]:
        return [self.limits(variable, record) for variable, record in enumerate(state.records)]

    def check(
        self, state: GrossState, values: Array, last: Array, forecast: Array, sd: Array, neighbours: Array
    ) -> tuple[GrossState, Array, list[Limits]]:
        """The next state, the flags (q, n), and the limits that are now in force.

        `last` is each site's latest value. `forecast` and `sd` are what its own past expects, and NaN until it can say.
        """
        flags, wild = np.zeros(values.shape, np.uint8), np.zeros(values.shape, bool)
        run, records, in_force = state.run, [], []
        for variable, (low, high, count, _, far) in enumerate(_summary(values, flags, forecast, sd)):
            row, record = values[variable], state.records[variable]
            if count:
                outside = _outside(row, self._limits[variable], record, low, high)
                broken = record.broken + (0.0 if outside is None else int(outside.sum()) / count)
                record = Record(record.low, record.high, record.count, record.zeros, record.fields + 1, broken)
            limits = self.limits(variable, record)
            if low < record.low or high > record.high:
                wild[variable] = self._wild(row, record, is_patchy(limits, record), neighbours[:, :VOUCHING])
            if (impossible := _outside(row, limits, record, low, high)) is not None:
                flags[variable, impossible] = Flag.IMPOSSIBLE
            if far >= 0.5 and _slipped(row, forecast[variable], sd[variable], limits, record):
                flags[variable, np.isfinite(row)] = Flag.WRONG_UNIT
            records.append(record)
            in_force.append(limits)
        if np.count_nonzero(wild) or np.count_nonzero(run):
            longer = np.minimum(run + ((values != last) | (run == 0)), LASTING + 1)
            run = np.where(np.isfinite(values), longer * wild, run)
            flags[wild & (run <= LASTING) & (flags == 0)] = Flag.WILD
        return GrossState(tuple(records), run), flags, in_force

    def _wild(self, row: Array, record: Record, patchy: bool, nearest: Array) -> Array:
        """A mask of the values far beyond the record, which takes in the bulk of this field unless that is itself."""
        ordered = np.sort(row[:: 1 + len(row) // SAMPLE])
        ordered = ordered[: np.isfinite(ordered).sum()]
        low, high, count = record.low, record.high, record.count
        if len(ordered) > 4:
            tenth = -(-(len(ordered) - 1) // 10)
            middle, reach = ordered[len(ordered) // 2], self._widths(record, count, patchy) * (high - low)
            if not (reach > 0 and not low - reach <= middle <= high + reach):
                low, high, count = min(low, ordered[tenth]), max(high, ordered[-1 - tenth]), count + len(ordered)
        if not high > low:
            return np.zeros(len(row), bool)
        beyond = np.maximum(row - high, low - row) / (high - low)
        widths = self._widths(record, count, patchy)
        wild = beyond > widths
        if (sites := np.flatnonzero(wild)).size and nearest.size and 2 * len(sites) < np.isfinite(row).sum():
            agreeing = np.append(beyond, np.nan)[nearest[sites]] > 0.1 * beyond[sites, None]
            wild[sites] = (agreeing.sum(1) < 2) | (beyond[sites] > VOUCHED * widths)
        return wild

    def _widths(self, record: Record, count: int, patchy: bool) -> float:
        """A short record is soon broken, and one of an amount like rain by far: it may all be of the dry season."""
        years = max(record.fields - 1, 0.01) / self._per_year
        if patchy:
            return (2 + 50 / sqrt(max(count, 1) / self._per_year) + 20 / years**2) / self._strictness
        return WIDTHS * (1 + 10 / max(count, 1) + (100 / count**2 if count else inf)) / self._strictness

    def learn(self, state: GrossState, values: Array, flags: Array, forecast: Array, sd: Array) -> GrossState:
        """The state with the values that have no flag on record."""
        records, gain = [], 1 / (RECORD_YEARS * self._per_year)
        for old, (low, high, count, zeros, _) in zip(state.records, _summary(values, flags, forecast, sd), strict=True):
            if count and old.count:
                low = min(low, old.low + gain * (low - old.low) * (old.low != 0))
                high = max(high, old.high + gain * (high - old.high))
            new = Record(low, high, old.count + int(count), old.zeros + int(zeros), old.fields, old.broken)
            records.append(new if count else old)
        return GrossState(tuple(records), state.run)


def is_patchy(limits: Limits, record: Record) -> bool:
    """Whether a variable is rain or a skewed amount like it, whose neighbours say little of its extremes."""
    unbounded = not (limits.temperature or isfinite(limits.ceiling))
    return limits.rain or (unbounded and -ROUNDING * record.high <= record.low < 0.2 * record.high)


def _summary(values: Array, flags: Array, forecast: Array, sd: Array) -> list[list[float]]:
    """For each variable: the lowest and highest of its values that have no flag, their number, the zeros among them,
    and the share of a sample of its one-step errors that are beyond SLIPPED sds."""
    summary = np.empty((len(values), 5))
    _summarise(values, flags, forecast, sd, summary)
    return list(summary.tolist())


@compiled
def _summarise(values: Array, flags: Array, forecast: Array, sd: Array, summary: Array) -> None:
    """Fill in a row of `summary` for each variable, as `_summary` describes."""
    q, n = values.shape
    for v in range(q):
        low, high, count, zeros, errors, far = inf, -inf, 0, 0, 0, 0
        for i in range(n):
            value = np.nan if flags[v, i] else values[v, i]
            low = value if value < low else low
            high = value if value > high else high
            count += np.isfinite(value)
            zeros += value == 0
        for i in range(0, n, sampling_step(n)):
            error = abs(values[v, i] - forecast[v, i]) / sd[v, i]
            errors += not np.isnan(error)
            far += error > SLIPPED
        summary[v, 0] = low
        summary[v, 1] = high
        summary[v, 2] = count
        summary[v, 3] = zeros
        summary[v, 4] = far / max(errors, 1)


def _outside(row: Array, limits: Limits, record: Record, low: float, high: float) -> Array | None:
    least = limits.low - ROUNDING * min(max(record.high, high, 0.0), limits.high) * (limits.low == 0)
    return (row < least) | (row > limits.high) if low < least or high > limits.high else None


def _slipped(row: Array, forecast: Array, sd: Array, limits: Limits, record: Record) -> bool:
    """Whether a field that is far from its forecast fits it after a common conversion. Few values must be further."""
    middle, count = _median(row), int(np.isfinite(row / sd).sum())
    conversions = _into(limits.degrees) if limits.temperature else []
    # A very wet or very dry period looks like one on another scale, unless it is well beyond the record.
    margin = 2 * (record.high - record.low) * is_patchy(limits, record)
    if not record.low <= middle <= record.high + margin and (count > 4 or not margin):
        conversions += [(factor, 0.0) for factor in SCALES]
    if not conversions:
        return False
    as_given, *converted = (
        _median(np.abs(factor * row + offset - forecast) / sd) for factor, offset in [(1.0, 0.0), *conversions]
    )
    least = SLIPPED * (1 + 3 / count) * (READS_LOW if _median(row - forecast) < 0 else 1.0)
    return bool(as_given > least and min(converted) < min(MENDED, as_given / 3))


def _median(row: Array) -> float:
    """What `median.median` gives, in plain NumPy, so that a rare check never waits for the compiler."""
    sample = row[:: 1 + len(row) // SAMPLE]
    ordered = np.sort(sample[~np.isnan(sample)])
    return float(ordered[len(ordered) // 2]) if len(ordered) else np.nan


def _into(unit: tuple[float, float] | None) -> list[tuple[float, float]]:
    """The conversions of a temperature from each other unit into this one, or between any two if it is not known."""
    pairs = ((own, other) for own in ([unit] if unit else DEGREES) for other in DEGREES if other != own)
    return [(a / c, b - a / c * d) for (a, b), (c, d) in pairs]


def converts(value: float, expected: float, sd: float, unit: tuple[float, float]) -> bool:
    """Whether a temperature is what was expected of it, but in another unit than this."""
    far = abs(value - expected) > 15 * sd
    return far and any(abs(factor * value + offset - expected) < 3 * sd for factor, offset in _into(unit))
