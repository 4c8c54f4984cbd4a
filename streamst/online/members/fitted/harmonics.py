"""The seasonal cycle that a harmonics fit expects of the coming year, as an anomaly from the stream's own cycle."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from streamst.fields import Schema
from streamst.fields.calendar import day_numbers, months_and_days
from streamst.maths.arrays import Array
from streamst.online.member import ForecastRequest, Observation, Predictive


@dataclass(frozen=True)
class Expected:
    coefficients: Array  # (5, q, n): the intercept, cos1, sin1, cos2 and sin2. NaN where the fit knows no cycle.


class Harmonics:
    """It learns only from fits, so a step costs nothing."""

    def __init__(self, schema: Schema, sites: int, variables: int) -> None:
        self._calendar, self._shape = schema.calendar.name, (variables, sites)

    def promote(self, state: Expected | None, learned: Mapping[str, Array]) -> Expected:
        variables, sites = self._shape
        known, coefficients = learned["cycle"][:, :variables, :sites], np.full((5, *self._shape), np.nan)
        coefficients[..., : known.shape[2]] = known
        return Expected(coefficients)

    def step(self, state: Expected, observation: Observation) -> Expected:
        return state

    def predict(self, state: Expected, request: ForecastRequest) -> Predictive:
        shape = (len(request.leads), *self._shape)
        if (cycle := request.cycle) is None:
            return Predictive.about(np.zeros(shape)[:, None])
        days = request.origin + np.asarray(request.leads, np.int64)
        january = months_and_days(self._calendar, days)[0] // 12 * 12 + np.array([[0], [12]])
        start, stop = day_numbers(self._calendar, january, np.ones_like(january))
        angle = 2 * np.pi * (days - start) / (stop - start)
        design = np.array([np.ones(len(days)), np.cos(angle), np.sin(angle), np.cos(2 * angle), np.sin(2 * angle)])
        away = (design.T @ state.coefficients.reshape(5, -1)).reshape(shape) - cycle.mean
        anomaly = np.divide(away, cycle.sd, out=np.zeros(shape), where=np.isfinite(away) & (cycle.sd > 0))
        return Predictive.about(anomaly[:, None])
