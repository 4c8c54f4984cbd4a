"""What the coefficients say of the cycle: daily values, next year's cycle, amplitudes, phases, extremes and shifts."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from streamst.batch.harmonics.sufficient_statistics import WELL_COVERED, SufficientStatistics, Year
from streamst.batch.settings import HarmonicsSettings
from streamst.errors import InputError
from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled

_RECENT = 10  # years, whose mean keeps a tenth of the variance of one year's weather
_TURN = 2 * np.pi
_DECADE = 10
_POINTS = 48


@dataclass(frozen=True)
class Cycle:
    """One variable's posterior moments of the intercept and the four coefficients."""

    mean: Array  # (years, 5, sites)
    covariance: Array  # (years, 5, 5, sites)

    @classmethod
    def of(cls, sums: SufficientStatistics, variable: int, mean: Array, draws: Array, noise: Array) -> "Cycle":
        """Given β, the intercept is N(ȳ - x̄'β, noise / days). `draws` is (draws, years, 4, sites)."""
        count, level, centre = (each[:, variable] for each in (sums.count, sums.level, sums.centre))
        covariance = np.empty((len(mean), 5, 5, mean.shape[-1]))
        for year in range(len(mean)):
            apart = draws[:, year] - mean[year]
            apart = np.concatenate([-(apart * centre[year]).sum(1, keepdims=True), apart], axis=1)
            covariance[year] = np.einsum("das,dbs->abs", apart, apart) / len(draws)
        intercept, variance = level - (centre * mean).sum(1), covariance[:, 0, 0] + noise / np.maximum(count, 1)
        guess, doubt = _from_other_years(intercept, variance, count)
        covariance[:, 0, 0] = np.where(count > 0, variance, doubt)
        return cls(np.concatenate([np.where(count > 0, intercept, guess)[:, None], mean], axis=1), covariance)


def daily_values(
    cycle: Cycle, noise: Array, years: list[Year], quantiles: Array, sites: Array, size: int
) -> dict[str, Array]:
    """Normal summaries of a new reading on each day, (days, size), with `cycle` at `sites`. NaN noise gives NaN."""
    mean, sd = (np.full((years[-1].rows.stop, size), np.nan, np.float32) for _ in range(2))
    levels = np.empty((len(quantiles), *mean.shape), np.float32)
    for year, coefficients, covariance in zip(years, cycle.mean, cycle.covariance, strict=True):
        design = np.column_stack([np.ones(len(year.design)), year.design])
        mean[year.rows, sites] = np.where(np.isnan(noise), np.nan, design @ coefficients)
        sd[year.rows, sites] = np.sqrt(np.tensordot(design[:, :, None] * design[:, None], covariance, 2) + noise)
        for level, score in zip(levels, ndtri(quantiles).tolist(), strict=True):
            level[year.rows] = mean[year.rows] + score * sd[year.rows]
    return {"mean": mean, "sd": sd} | ({"quantile": levels} if len(quantiles) else {})


def _from_other_years(intercept: Array, variance: Array, count: Array) -> tuple[Array, Array]:
    """The model has no intercept for a year without data. A site's effect plus a year's stands in, with a variance."""
    weights = (count > 0) / variance
    by_year, by_site = np.zeros((len(count), 1)), np.zeros(count.shape[1])
    tiny = np.finfo(float).tiny
    for _ in range(50):
        by_site = (weights * (intercept - by_year)).sum(0) / (weights.sum(0) + tiny)
        by_year = ((weights * (intercept - by_site)).sum(1) / (weights.sum(1) + tiny))[:, None]
    years, sites = (count > 0).sum(0), (count > 0).sum(1, keepdims=True)
    cells = np.count_nonzero(count)
    freedom = max(cells - np.count_nonzero(years) - np.count_nonzero(sites) + 1, 1)
    misfit = np.average(np.square(intercept - by_site - by_year), weights=weights) * cells / freedom
    unseen = np.average(np.square(by_year[:, 0]), weights=weights.sum(1)) * (sites == 0)
    return by_site + by_year, misfit * (1 + 1 / np.maximum(years, 1) + 1 / np.maximum(sites, 1)) + unseen


def forecast_cycle(sums: SufficientStatistics, coefficients: Array) -> Array:
    """Next year's cycle, (5, variables, sites) with the intercept first, from means (years, variables, 4, sites).

    A year's coefficients hold its weather, so the harmonics are the mean of a site's recent well-covered years, or
    without any, its mean cycle. The intercept is the mean of all the days about that mean cycle.
    """
    days = sums.count.sum(0)
    shares = sums.count / np.maximum(days, 1)
    usual, centre = (np.einsum("lvs,lvas->vas", shares, each) for each in (coefficients, sums.centre))
    intercept = (shares * sums.level).sum(0) - (usual * centre).sum(1)
    recent = sums.well_covered & (sums.well_covered[::-1].cumsum(0)[::-1] <= _RECENT)
    weights = np.where(recent.any(0), recent / np.maximum(recent.sum(0), 1), shares)
    harmonics = np.einsum("lvs,lvas->avs", weights, coefficients)
    # The measure of `well_covered`, over all the years: days that leave out a season say nothing of it.
    away = sums.centre - centre
    gram = np.einsum("lvabs->vsab", sums.gram) + np.einsum("lvs,lvas,lvbs->vsab", sums.count, away, away)
    covered = np.linalg.eigvalsh(gram)[..., 0] > WELL_COVERED
    return np.where(covered, np.concatenate([intercept[None], harmonics]), np.nan)


@dataclass(frozen=True)
class Spans:
    early: slice  # of the years
    late: slice


def wrap(angles: Array) -> Array:
    return angles - _TURN * np.rint(angles / _TURN)


def mean_angle(angles: Array, axis: int = 0) -> Array:
    return np.arctan2(np.sin(angles).sum(axis), np.cos(angles).sum(axis))


def unwrapped(angles: Array) -> Array:
    """Draws along the first axis, each moved to within half a turn of their circular mean."""
    centre = mean_angle(angles)
    return centre + wrap(angles - centre)


def polar(coefficients: Array) -> tuple[Array, Array]:
    """A and φ of equation 2.1, (..., 2), from the coefficients of equation 2.2, (..., 4)."""
    cosines, sines = coefficients[..., ::2], coefficients[..., 1::2]
    return np.hypot(cosines, sines), np.arctan2(-sines, cosines)


def describe(draws: Array, lengths: Array, spans: Spans, year_days: float) -> dict[str, Array]:
    """Summaries of draws (draws, years, sites, 4) in years of these lengths. Sites are the last axis of each."""
    amplitude, phase = (np.moveaxis(each, -1, 2) for each in polar(draws))
    extremes = dict(zip(("peak", "trough"), extreme_angles(draws), strict=True))
    power, days, lengths = np.square(amplitude), year_days / _TURN, lengths[:, None]
    out = _moments("amplitude", amplitude) | _moments("phase", unwrapped(phase))
    out |= _moments("semiannual_share", power[:, :, 1] / power.sum(2))
    out["phase_mean"] = wrap(out["phase_mean"])

    out |= _interval("amplitude_shift", amplitude[:, spans.late].mean(1) - amplitude[:, spans.early].mean(1))
    turned = unwrapped(mean_angle(phase[:, spans.late], 1) - mean_angle(phase[:, spans.early], 1))
    annual = -turned[:, 0]
    out |= _interval("phase_shift", turned) | _interval("annual_shift", annual * days)
    for name, angles in extremes.items():
        out |= _moments(f"{name}_day", unwrapped(angles) * lengths / _TURN)
        out[f"{name}_day_mean"] = 1 + out[f"{name}_day_mean"] % lengths
        early, late = mean_angle(angles[:, spans.early], 1), mean_angle(angles[:, spans.late], 1)
        out[f"{name}_day_by_span"] = 1 + np.array([mean_angle(early), mean_angle(late)]) % _TURN * days
        out |= _interval(f"{name}_shift", unwrapped(late - early) * days)
        out |= _interval(f"{name}_shift_semiannual", unwrapped(late - early - annual) * days)
    return out


def t_statistics(estimates: Array, usable: Array, spans: Spans) -> dict[str, Array]:
    """Welch's t between the spans, (2, sites), of yearly estimates (years, sites, 4) where they are `usable`."""
    amplitude, phase = (np.moveaxis(each, -1, 1) for each in polar(estimates))
    out = {}
    for name, values in (("amplitude_t", amplitude), ("phase_t", phase)):
        means, errors = [], []
        for span in (spans.early, spans.late):
            part, used = values[span], usable[span, None]
            if values is phase:
                centre = np.angle((np.exp(1j * part) * used).sum(0))
                part = centre + wrap(part - centre)
            count = np.where(used.sum(0) > 1, used.sum(0), np.nan)
            means.append((part * used).sum(0) / count)
            errors.append((np.square(part - means[-1]) * used).sum(0) / (count * (count - 1)))
        shift, error = means[1] - means[0], np.sqrt(errors[0] + errors[1])
        out[name] = (wrap(shift) if values is phase else shift) / np.where(error > 0, error, np.nan)
    return out


def _moments(name: str, draws: Array) -> dict[str, Array]:
    return {f"{name}_mean": draws.mean(0), f"{name}_sd": draws.std(0, ddof=1)}


def _interval(name: str, draws: Array) -> dict[str, Array]:
    # Weibull's positions hold 95% on average even when memory allows only a hundred draws.
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0, method="weibull")
    return {f"{name}_mean": draws.mean(0), f"{name}_lower": lower, f"{name}_upper": upper}


def choose_spans(values: Array, years: list[Year], settings: HarmonicsSettings) -> Spans:
    """The spans that shifts are between. By default they avoid partial end years, which borrow their cycles."""
    whole = [year.number for year in years if _days_spanned(values[year.rows]) >= 0.75 * year.length]
    if len(whole) < 2:
        raise InputError(
            "the harmonics model needs at least two calendar years in which the data span nine months, "
            f"and found {len(whole)}; give a longer record"
        )
    first, last, width = years[0].number, years[-1].number, min(len(whole) // 2, _DECADE)
    early, late = settings.early or (whole[0], whole[width - 1]), settings.late or (whole[-width], whole[-1])
    for key, (start, end) in (("early", early), ("late", late)):
        if not first <= start <= end <= last:
            raise InputError(f"harmonics.{key} is [{start}, {end}]; give a first and a last year within {first}-{last}")
    if early[1] >= late[0]:
        raise InputError(
            f"harmonics.early ends in {early[1]}, and harmonics.late starts in {late[0]}; "
            "set them so that the early span ends before the late one starts"
        )
    return Spans(*(slice(start - first, end - first + 1) for start, end in (early, late)))


def span_labels(years: list[Year], spans: Spans) -> list[str]:
    ends = [(years[span][0].number, years[span][-1].number) for span in (spans.early, spans.late)]
    return [f"{start}-{end}" if end > start else str(start) for start, end in ends]


def _days_spanned(values: Array) -> int:
    days = np.flatnonzero(np.isfinite(values).any((1, 2)))
    return int(days[-1] - days[0] + 1) if len(days) else 0


def extreme_angles(coefficients: Array) -> tuple[Array, Array]:
    """The angles in the year of the peak and of the trough, for coefficients (..., 4)."""
    flat = np.ascontiguousarray(coefficients, dtype=float).reshape(-1, 4)
    angles, grid = np.zeros((2, len(flat))), 2 * np.pi * np.arange(_POINTS) / _POINTS
    _search(flat, np.array([np.cos(grid), np.sin(grid), np.cos(2 * grid), np.sin(2 * grid)]), angles)
    peak, trough = angles.reshape(2, *coefficients.shape[:-1])
    return peak, trough


@compiled
def _search(coefficients: Array, table: Array, angles: Array) -> None:
    """The slope is bracketed on a grid. There may be two peaks of nearly one height, so every root is refined."""
    width = 2 * np.pi / _POINTS
    for row in range(len(coefficients)):
        a, b, c, d = coefficients[row, 0], coefficients[row, 1], coefficients[row, 2], coefficients[row, 3]
        highest, lowest, before = -np.inf, np.inf, b + 2 * d
        for point in range(1, _POINTS + 1):
            k = point if point < _POINTS else 0
            slope = b * table[0, k] - a * table[1, k] + 2 * (d * table[2, k] - c * table[3, k])
            if (slope > 0) != (before > 0):
                angle = width * (point - slope / (slope - before))
                cos, sin = np.cos(angle), np.sin(angle)
                cos2, sin2 = cos * cos - sin * sin, 2 * sin * cos
                first, second = a * cos + b * sin, c * cos2 + d * sin2
                newton = angle + (b * cos - a * sin + 2 * (d * cos2 - c * sin2)) / (first + 4 * second)
                if width * (point - 1) <= newton <= width * point:
                    angle = newton
                if first + second > highest:
                    highest, angles[0, row] = first + second, angle
                if first + second < lowest:
                    lowest, angles[1, row] = first + second, angle
            before = slope
