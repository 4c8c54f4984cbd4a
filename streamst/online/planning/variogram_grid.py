"""The candidates that the variogram of a stream's first periods suggests, from what DYNBPS is shown of them."""

import numpy as np

from streamst.fields import Calendar
from streamst.maths.arrays import Array
from streamst.maths.kernels import correlation, extent
from streamst.maths.linear import whiteners
from streamst.maths.variogram import paired_sites, suggest
from streamst.online.anomalies.preprocessor import Preprocessor
from streamst.online.plan import CandidateGrid, Specification
from streamst.online.planning.choose import Recent
from streamst.online.settings import ModelSettings

# Values as they are need only so many periods. Anomalies need a cycle first.
PLAIN_PERIODS = 24
SEASONAL_YEARS = {"monthly": 4, "daily": 1}
# Coefficients are estimated as if the field had this range, as a share of the domain's width, and this noise.
PILOT_RANGE, PILOT_NOISE = 0.3, 0.05


def periods_needed(settings: ModelSettings, calendar: Calendar) -> int:
    seasonal = settings.anomalies == "seasonal"
    return SEASONAL_YEARS[calendar.frequency] * round(calendar.per_year) if seasonal else PLAIN_PERIODS


def next_age(settings: ModelSettings, calendar: Calendar, age: int) -> int:
    """The first age from this one on at which the variogram is tried. It doubles while the values say nothing."""
    due = periods_needed(settings, calendar)
    while due < age:
        due *= 2
    return due


def grid_for(spec: Specification, period: int, age: int, recent: Recent) -> CandidateGrid | None:
    """The grid under which to learn `period`, the stream's `age`-th. `recent` gives so many fields, up to that one."""
    settings, calendar, q = spec.settings, spec.schema.calendar, len(spec.variables)
    awaited = settings.dynbps.from_variogram and spec.plan.grid is None and "dynbps" in settings.in_stack
    if not awaited or age != next_age(settings, calendar, age):
        return spec.plan.grid
    length = periods_needed(settings, calendar)
    counts = np.zeros((q, spec.plan.sites), int)
    for field in recent(length):
        counts += np.isfinite(spec.readings(field)[:q])
    # Where there are more sites than can be used, those with long records go first.
    usable = (counts > 1) & (4 * counts >= counts.max(1, keepdims=True))
    sites = np.unique(np.concatenate([paired_sites(spec.positions, each) for each in usable]))
    if len(sites) < 3:
        return None
    periods = np.arange(period + 1 - length, period + 1)
    preprocessor = Preprocessor(spec, only=sites)
    rows = np.array([preprocessor.transformed(field)[:, sites] for field in recent(length)])
    leverage = 0.0
    if preprocessor.seasons:
        rows, leverage = _anomalies(preprocessor, rows, periods)
        periods = periods[-len(rows) :]
    values, positions = rows[:, :q], spec.positions[sites]
    if spec.design.of_sites or spec.design.variables:
        values = _less_covariates(values, _designs(spec, rows[:, q:], periods, sites), positions)
    found = suggest(values, positions, settings.dynbps.smoothness, bool(spec.design.names), leverage)
    if not any(fit.errors for fit in found.fits):
        return None
    return CandidateGrid(tuple(found.alpha), tuple(found.range), period)


def _anomalies(preprocessor: Preprocessor, rows: Array, periods: Array) -> tuple[Array, float]:
    """Each period's, against the cycle as it then stood, but for the first quarter, when it is finding its feet.

    Also the cycle's typical error, as a share of their variance. It passes for noise, but fades with the years.
    """
    baseline, out, leverages = preprocessor.start(int(periods[0])), [], []
    for period, values in zip(periods.tolist(), rows, strict=True):
        assert baseline
        leverages.append(baseline.expected.leverage[0][np.isfinite(values)])
        baseline, observation, _ = preprocessor.update(baseline, preprocessor.standardise(baseline, period, values), ())
        out.append(np.concatenate([observation.anomaly, observation.covariates]))
    kept = slice(len(rows) // 4, None)
    shares = np.concatenate(leverages[kept])
    return np.array(out[kept]), float(np.median(shares)) if len(shares) else 0.0


def _designs(spec: Specification, covariates: Array, periods: Array, sites: Array) -> Array:
    """(periods, p, sites). As in the filter, a gap in a covariate keeps its last value."""
    held = [np.zeros(covariates.shape[1:])]
    for latest in covariates:
        held.append(np.where(np.isfinite(latest), latest, held[-1]))
    used = held[:-1] if spec.settings.lag else held[1:]
    return spec.design.at(periods, spec.design.site_values[:, sites], np.array(used))


def _less_covariates(values: Array, designs: Array, positions: Array) -> Array:
    """Residuals of a regression for each period, since the coefficients drift. It is by generalised least squares:
    the ordinary kind would let the field's wide patterns into the coefficients, and from there into the noise."""
    pilot = correlation(positions, positions, PILOT_RANGE * (extent(positions) or 1.0))
    pilot += PILOT_NOISE * np.eye(len(pilot))
    out = np.full(values.shape, np.nan)
    for variable in range(values.shape[1]):
        before, white = None, pilot
        for time, (field, design) in enumerate(zip(values[:, variable], designs, strict=True)):
            seen = np.isfinite(field)
            varied = design[np.ptp(design[:, seen], axis=1) > 0][:, seen] if seen.any() else design
            if seen.sum() <= len(varied) + 2:
                continue
            if before is None or (seen != before).any():
                before, white = seen, whiteners(pilot[np.ix_(seen, seen)][None])[0]
            scaled = (varied - varied.mean(1, keepdims=True)) / varied.std(1, keepdims=True)
            columns = np.vstack([np.ones(seen.sum()), scaled]).T
            coefficients = np.linalg.lstsq(white @ columns, white @ field[seen], rcond=1e-10)[0]
            out[time, variable, seen] = field[seen] - columns @ coefficients
    return out
