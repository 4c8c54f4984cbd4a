"""Predictors as standardised anomalies, each against a seasonal cycle of its own."""

import numpy as np

from streamst.fields import Calendar
from streamst.maths.arrays import Array
from streamst.online.anomalies.seasonal_fit import SeasonalFit, SeasonalState
from streamst.online.member import TARGET_BOUND


class PredictorAnomalies:
    """Each series is a variable of its own, at one site, since they need have nothing in common."""

    def __init__(self, calendar: Calendar, series: int) -> None:
        self._fit = SeasonalFit(calendar, np.zeros((1, 2)), series)
        self.start = self._fit.start

    def step(self, state: SeasonalState, period: int, values: Array) -> tuple[SeasonalState, Array]:
        """The next state, and the anomalies. They are damped while their cycles are young, and NaN in gaps."""
        column, cycle = values[:, None], self._fit.cycle(state, np.array([period]))[0]
        anomalies = np.clip(cycle.anomalies(column), -TARGET_BOUND, TARGET_BOUND) * cycle.weight(column)
        return self._fit.step(state, period, column, np.zeros(column.shape), cycle, cycle.mean), anomalies[:, 0]
