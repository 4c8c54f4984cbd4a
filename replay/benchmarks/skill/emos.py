"""Ensemble model output statistics (EMOS; Gneiting and others 2005), refitted as a forecaster would.

    y ~ N(x̄ + βᵀf, exp(γᵀg)²)

x̄ is the mean of the models. f holds x̄ and each model's departure from it, and g the log of the members' spread. β and γ
minimise the CRPS of the runs that had been verified. Rain is modelled as its square root, censored at zero.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtr, ndtri

from streamst.maths.arrays import Array

# A fit serves several runs once there are more than this many to forecast.
MOST_FITS = 60
# On standardised coefficients, against a sum of CRPS in units of the raw error: worth about two cases.
RIDGE = 1.0
# Runs whose periods lie within this share of a year are of one season: a calendar month, or 15 days either way.
SEASON = 0.042


@dataclass(frozen=True)
class Pairs:
    """The runs at one lead, in order, and what came."""

    members: Array  # (runs, sites, models, members)
    observed: Array  # (runs, sites)
    verified: Array  # (runs,): how many of the runs had been verified when each was made
    phase: Array  # (runs,): the share of the year at the period that is forecast
    rain: bool = False


@dataclass(frozen=True)
class Variant:
    local: bool  # each site has its own coefficients; otherwise they are shared, and g has the size of a site's errors
    bias: Literal["site", "season"] | None = None  # each model's past mean error at the site is first taken off
    harmonics: bool = False  # f and g follow the season
    window: int | None = None  # of the latest runs to fit on

    def __str__(self) -> str:
        words = ["local" if self.local else "shared", self.bias and f"{self.bias} bias", self.harmonics and "harmonics"]
        return ", ".join(word for word in [*words, self.window and f"last {self.window}"] if word)


def normal_crps(mean: Array, sd: Array, observed: Array, censored: bool) -> tuple[Array, Array, Array]:
    """The CRPS of a normal, perhaps censored below at zero, and its derivatives by the mean and by the log sd."""
    z = (observed - mean) / sd
    by_mean, by_sd = 1 - 2 * ndtr(z), 2 * _density(z) - 1 / np.sqrt(np.pi)
    score = by_sd - z * by_mean
    if censored:
        # Censoring takes away the integral of Φ² up to the floor.
        floor = -mean / sd
        mass = ndtr(floor)
        rest = 2 * _density(floor) * mass - ndtr(np.sqrt(2) * floor) / np.sqrt(np.pi)
        score, by_mean, by_sd = score - floor * mass**2 - rest, by_mean + mass**2, by_sd - rest
    return sd * score, by_mean, sd * by_sd


def _density(z: Array) -> Array:
    return np.asarray(np.exp(-np.square(z) / 2) / np.sqrt(2 * np.pi))


def known_mean(values: Array, axis: int | tuple[int, ...]) -> Array:
    """The mean of the values that are there, or NaN."""
    count = np.isfinite(values).sum(axis)
    return np.asarray(np.nansum(values, axis) / np.where(count, count, np.nan))


def _past_mean(pairs: Pairs, values: Array, seasonal: bool = False) -> Array:
    """For each run, the mean of (runs, …) values over the runs verified by then."""
    counted = np.arange(len(values)) < pairs.verified[:, None]
    if seasonal:
        counted &= np.cos(2 * np.pi * (pairs.phase - pairs.phase[:, None])) > np.cos(2 * np.pi * SEASON)
    total, count = (np.tensordot(counted, each, 1) for each in (np.nan_to_num(values), 1.0 * np.isfinite(values)))
    return np.asarray(total / np.where(count, count, np.nan))


def _predictors(pairs: Pairs, variant: Variant, first: int) -> tuple[Array, Array, Array, Array]:
    """y and x̄, (runs, sites), then f and g, (runs, sites, features), standardised on the runs before `first`."""
    members, y = (np.sqrt(each.clip(0)) if pairs.rain else each for each in (pairs.members, pairs.observed))
    if variant.bias:
        errors = y[..., None] - known_mean(members, -1)
        bias = _past_mean(pairs, errors)
        if variant.bias == "season":
            own = _past_mean(pairs, errors, seasonal=True)
            bias = np.where(np.isfinite(own), own, bias)
        members = members + bias[..., None]
    models = known_mean(members, -1)
    centre = known_mean(models, -1)
    spread = np.sqrt(known_mean((members - centre[..., None, None]) ** 2, (2, 3)))

    def logged(size: Array) -> Array:
        return np.asarray(np.log(size + 0.1 * np.nan_to_num(known_mean(size[:first], (0, 1))) + 1e-30))

    anomaly = centre - np.nan_to_num(known_mean(centre[:first], (0, 1)))
    f, g = [anomaly, *np.moveaxis(models - centre[..., None], -1, 0)], [logged(spread), *[centre] * pairs.rain]
    if not variant.local:
        g.append(logged(_past_mean(pairs, abs(y - centre))))
    if variant.harmonics:
        waves = [wave(2 * np.pi * order * pairs.phase[:, None]) for order in (1, 2) for wave in (np.cos, np.sin)]
        f, g = [*f, *waves, anomaly * waves[0], anomaly * waves[1]], [*g, *waves[:2]]

    def standardised(columns: list[Array]) -> Array:
        table = np.stack(np.broadcast_arrays(*columns), -1)
        table = table - known_mean(table[:first], (0, 1))
        sd = np.sqrt(known_mean(table[:first] ** 2, (0, 1)))
        return np.dstack([np.ones_like(y), np.nan_to_num(table / np.where(sd > 0, sd, np.nan))])

    return y, centre, standardised(f), standardised(g)


def _predictive(coefficients: Array, centre: Array, f: Array, g: Array) -> tuple[Array, Array]:
    """The mean and the sd. Coefficients are β and then γ, in one row or in one for each site."""
    beta, gamma = np.split(np.broadcast_to(coefficients, (f.shape[1], coefficients.shape[1])), [f.shape[-1]], 1)
    return centre + np.einsum("rsk,sk->rs", f, beta), np.exp(np.einsum("rsk,sk->rs", g, gamma).clip(-6, 6))


def _fitted(start: Array, y: Array, centre: Array, f: Array, g: Array, censored: bool) -> Array:
    usable = np.isfinite(y + centre)
    y, centre, cases = np.nan_to_num(y), np.nan_to_num(centre), max(usable.sum() / len(start), 1)
    ridge = np.full(start.shape[1], RIDGE)
    ridge[[0, f.shape[-1]]] = 0.0

    def loss(flat: Array) -> tuple[float, Array]:
        coefficients = flat.reshape(start.shape)
        score, by_mean, by_sd = usable * np.array(normal_crps(*_predictive(coefficients, centre, f, g), y, censored))
        slope = np.hstack([np.einsum("rsk,rs->sk", f, by_mean), np.einsum("rsk,rs->sk", g, by_sd)])
        slope = (slope if len(start) > 1 else slope.sum(0)) + ridge * coefficients
        return (score.sum() + (ridge * coefficients**2).sum() / 2) / cases, slope.ravel() / cases

    found = minimize(loss, start.ravel(), jac=True, method="L-BFGS-B", options={"ftol": 1e-6, "maxiter": 200})
    return np.asarray(found.x.reshape(start.shape))


def emos(pairs: Pairs, variant: Variant, first: int, levels: Array) -> Array:
    """The quantiles, (runs, sites, levels), of the runs from `first` on. Each knows only those verified by then."""
    known = pairs.verified[first]
    y, centre, f, g = _predictors(pairs, variant, known)
    errors = (y - centre)[:known]
    offset = known_mean(errors, (0, 1))
    unit = np.sqrt(known_mean((errors - offset) ** 2, (0, 1)))
    y, centre = y / unit, (centre + offset) / unit

    coefficients = np.zeros((y.shape[1] if variant.local else 1, f.shape[-1] + g.shape[-1]))
    stride, quantiles = -(-(len(y) - first) // MOST_FITS), []
    for run in range(first, len(y), stride):
        stop, served = pairs.verified[run], slice(run, run + stride)
        past = slice(max(stop - (variant.window or stop), 0), stop)
        coefficients = _fitted(coefficients, y[past], centre[past], f[past], g[past], pairs.rain)
        mean, sd = _predictive(coefficients, centre[served], f[served], g[served])
        quantiles.append(unit * (mean[..., None] + sd[..., None] * ndtri(levels)))
    return np.concatenate(quantiles).clip(0) ** 2 if pairs.rain else np.concatenate(quantiles)
