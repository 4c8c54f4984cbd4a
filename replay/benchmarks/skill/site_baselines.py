"""Three forecasts from a site's own past: climatology, past quantiles and damped persistence.

All stand on a seasonal cycle of three harmonics, fitted by least squares. Climatology adds a normal error. Past
quantiles are those of the anomalies. Damped persistence regresses the standardised anomaly on the one `lead` periods
before, and adds a normal error. Errors come from the same calendar month, and for monthly data its neighbours too.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from streamst.maths.arrays import Array

NAMES = ("climatology", "past quantiles", "damped persistence")
LEVELS = np.arange(1, 20) / 20
UNSCORED_YEARS = 5
HARMONICS = 3
# A site is forecast once it has this many years' worth of values, and a month once it has this many errors.
LEAST_YEARS, LEAST_ERRORS = 4, 6


@dataclass(frozen=True)
class Record:
    """One variable over consecutive periods."""

    values: Array  # (periods, sites)
    years: Array
    months: Array  # from 0

    @property
    def per_year(self) -> float:
        return 12 * len(self.values) / (np.ptp(12 * self.years + self.months) + 1)

    def season(self, month: int) -> Array:
        """Which periods lend their errors to a month."""
        return np.isin(self.months, [month] if self.per_year > 13 else (month + np.arange(-1, 2)) % 12)


def yearly_forecasts(record: Record, lead: int) -> Iterator[tuple[slice, Array]]:
    """Each scored year's periods, and the baselines' quantiles for them: (baselines, periods, sites, levels).

    The fit sees only what was known when the year's first period was forecast. NaN marks too short a past.
    """
    floor = 0.0 if np.nanmin(record.values) >= 0 else -np.inf
    for year in np.unique(record.years)[UNSCORED_YEARS:]:
        start, stop = np.searchsorted(record.years, [year, year + 1])
        yield slice(start, stop), np.maximum(_forecasts(record, start, stop, lead), floor)


def _forecasts(record: Record, start: int, stop: int, lead: int) -> Array:
    known, values, months = max(start - lead + 1, 1), record.values[:stop], record.months[:stop]
    cycle = _cycle(values[:known], stop, record.per_year)
    anomalies = values - cycle
    seasons = np.array([record.season(month)[:known] for month in range(12)])
    sd = _monthly_sd(anomalies[:known], seasons)[months]

    standard, earlier = anomalies / sd, np.zeros_like(values)
    earlier[lead:] = np.nan_to_num(standard[:-lead])
    regressor = np.where(np.isfinite(standard), earlier, 0.0)[:known]
    slope = np.nansum(regressor * standard[:known], 0) / np.square(regressor).sum(0).clip(1e-9)
    persisted = slope * earlier * sd
    residual_sd = _monthly_sd((anomalies - persisted)[:known], seasons)[months[start:]]

    normal = ndtri(LEVELS)
    departures = [
        sd[start:, :, None] * normal,
        np.array([_nearest_ranks(anomalies[:known][season]) for season in seasons])[months[start:]],
        persisted[start:, :, None] + residual_sd[..., None] * normal,
    ]
    return np.asarray(cycle[start:, :, None] + np.array(departures))


def _cycle(past: Array, length: int, per_year: float) -> Array:
    """Each site's seasonal mean over `length` periods from the first of `past`."""
    angles = np.outer(np.arange(length), np.arange(1, HARMONICS + 1)) * 2 * np.pi / per_year
    waves = np.c_[np.ones(length), np.cos(angles), np.sin(angles)]
    seen, used = np.isfinite(past), waves[: len(past)]
    gram = np.tensordot(seen, used[:, :, None] * used[:, None], (0, 0))
    # The ridge is for sites with no values, whose equations would be singular.
    coefficients = np.linalg.solve(gram + 1e-9 * np.eye(waves.shape[1]), (np.nan_to_num(past).T @ used)[..., None])
    coefficients[seen.sum(0) < LEAST_YEARS * per_year] = np.nan
    return np.asarray(waves @ coefficients[..., 0].T)


def _monthly_sd(errors: Array, seasons: Array) -> Array:
    """The root mean square, (12, sites), of the errors in each month's season."""
    counts = seasons.astype(float) @ np.isfinite(errors)
    squares = seasons @ np.nan_to_num(errors) ** 2
    return np.asarray(np.sqrt(squares / np.where(counts >= LEAST_ERRORS, counts, np.nan)).clip(1e-6))


def _nearest_ranks(sample: Array) -> Array:
    """The quantiles, (sites, levels), of a sample with gaps."""
    if not len(sample):
        return np.full((sample.shape[1], len(LEVELS)), np.nan)
    ranks = np.outer(np.isfinite(sample).sum(0) - 1, LEVELS).clip(0).round().astype(int)
    return np.take_along_axis(np.sort(sample.T), ranks, 1)
