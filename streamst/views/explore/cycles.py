"""Anomalies for a first look: departures from a seasonal cycle that is fitted to the whole record at once."""

import numpy as np

from streamst.fields import Calendar, Variable
from streamst.maths.arrays import Array
from streamst.online.anomalies.transforms import ROUNDING, apply, best_root, could_be_amount
from streamst.online.covariates import harmonics

# Enough to settle what the values leave open, such as the winter of a station that reports only in summer.
_RIDGE = 1e-3


def seasonal_design(calendar: Calendar, periods: range) -> Array:
    """A constant and the model's harmonics, (periods, k). A short record has fewer, and under a year it has none."""
    years = len(periods) / calendar.per_year
    order = 0 if years < 0.95 else 3 if calendar.frequency == "daily" else 2 if years < 4 else 5
    return np.c_[np.ones(len(periods)), harmonics(calendar, np.array(periods), order)]


class Regression:
    """Least squares for many series with gaps, gathered block by block. The design's first column is a constant."""

    def __init__(self, series: int, k: int) -> None:
        self._gram, self._moments = np.zeros((series, k, k)), np.zeros((series, k))

    def add(self, design: Array, values: Array) -> "Regression":
        """`design` is (periods, k) and `values` (periods, series)."""
        present = np.isfinite(values)
        products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
        self._gram += (present.T @ products).reshape(self._gram.shape)
        self._moments += np.where(present, values, 0.0).T @ design
        return self

    def coefficients(self) -> Array:
        """(k, series), with NaN for a series that has fewer than two values for each."""
        k = self._moments.shape[1]
        enough, found = self._gram[:, 0, 0] >= 2 * k, np.full(self._moments.shape, np.nan)
        gram = self._gram[enough] + _RIDGE * np.diag(np.arange(k) > 0)
        found[enough] = np.linalg.solve(gram, self._moments[enough, :, None])[..., 0]
        return found.T


def departures(values: Array, fitted: Array) -> Array:
    """Rounding must not pass for weather where a series is constant."""
    anomalies = values - fitted
    return np.where(np.abs(anomalies) <= 1e-8 * np.abs(values), 0.0, anomalies)


def standardised(values: Array, variable: Variable, calendar: Calendar, periods: range) -> Array:
    """Values (periods, sites) as the default model treats them: a root of an amount, less the cycle and a trend, over
    a standard deviation that follows the time of year. A series that does not vary is NaN."""
    season = seasonal_design(calendar, periods)
    least, most = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    if could_be_amount(variable) and least >= -ROUNDING * most:
        values = apply(values[None].astype(float), (best_root(values.astype(float), season[:, :5], 1),))[0]
    long = len(periods) >= 4 * calendar.per_year
    design = np.c_[season, np.linspace(-1, 1, len(periods))] if long else season
    anomalies = departures(values, _fitted(design, values))
    squares = np.square(anomalies)
    variance = _fitted(season[:, :1], squares)
    if long:
        variance = np.maximum(_fitted(season[:, :5], squares), 0.2 * variance)
        # In a month that is always dry, the only anomaly is the error of the fitted cycle.
        months = calendar.month(np.array(periods))
        for rows in (months == month for month in range(12)):
            variance[rows] *= np.fmax.reduce(values[rows]) > np.fmin.reduce(values[rows])
    return anomalies / np.sqrt(np.where(variance > 0, variance, np.nan))


def _fitted(design: Array, values: Array) -> Array:
    return design @ Regression(values.shape[1], design.shape[1]).add(design, values).coefficients()
