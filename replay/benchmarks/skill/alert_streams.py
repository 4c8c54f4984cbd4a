"""Simulated streams for the alerts: quiet ones, and the same with a lasting shift over a tenth of the domain."""

from dataclasses import dataclass, replace
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import xarray as xr

import streamst
from streamst.fields import Calendar
from streamst.maths.arrays import Array
from streamst.online.alerts.monitor import Monitor
from streamst.online.events import MonitorInput

SHIFT = 2.0


@dataclass(frozen=True)
class Weather:
    """Anomalies of unit variance on a square of 1,000 km, under a seasonal mean and a seasonal sd."""

    frequency: str = "monthly"
    sites: int = 40
    variables: int = 1
    persistence: float = 0.3
    range: float = 400.0
    dof: float = 5.0
    gaps: float = 0.05

    @property
    def calendar(self) -> Calendar:
        return Calendar("monthly" if self.frequency == "monthly" else "daily")


@dataclass(frozen=True)
class Simulated:
    weather: Weather
    positions: Array
    anomalies: Array  # (periods, q, n)
    onset: int | None = None  # counted from the first period
    shifted: Array | None = None  # a mask of the sites

    def with_shift(self, onset: int, rng: np.random.Generator) -> "Simulated":
        """The first variable moves, up or down, at the tenth of the sites nearest a random point."""
        distances = np.linalg.norm(self.positions - rng.uniform(0, 1000, 2), axis=1)
        shifted = distances <= np.quantile(distances, 0.1)
        anomalies = self.anomalies.copy()
        anomalies[onset:, 0, shifted] += SHIFT * rng.choice([-1, 1])
        return replace(self, anomalies=anomalies, onset=onset, shifted=shifted)

    def dataset(self) -> xr.Dataset:
        steps = len(self.anomalies)
        angle = 2 * np.pi * np.arange(steps)[:, None, None] / self.weather.calendar.per_year
        values = 10 - 8 * np.cos(angle) + self.positions[:, 1] / 200 + (1 + 0.4 * np.cos(angle)) * self.anomalies
        times = pd.date_range("1900-01-01", periods=steps, freq="MS" if self.weather.frequency == "monthly" else "D")
        axes = {axis: ("station", each, {"units": "km"}) for axis, each in zip("xy", self.positions.T, strict=True)}
        data = {f"v{index}": (("time", "station"), each) for index, each in enumerate(values.swapaxes(0, 1))}
        return xr.Dataset(data, {"time": times, **axes})


def quiet(weather: Weather, years: float, rng: np.random.Generator) -> Simulated:
    """A period's shocks share one Student t scale over the whole domain, so that sums are heavy-tailed too."""
    shape = (round(years * weather.calendar.per_year), weather.variables, weather.sites)
    positions = rng.uniform(0, 1000, (weather.sites, 2))
    near = np.exp(-np.linalg.norm(positions[:, None] - positions, axis=-1) / weather.range)
    anomalies = rng.normal(size=shape) @ np.linalg.cholesky(0.9 * near + 0.1 * np.eye(weather.sites)).T
    anomalies *= np.sqrt((weather.dof - 2) / rng.chisquare(weather.dof, (*shape[:2], 1)))
    for t in range(1, len(anomalies)):
        anomalies[t] = weather.persistence * anomalies[t - 1] + np.sqrt(1 - weather.persistence**2) * anomalies[t]
    return Simulated(weather, positions, np.where(rng.random(shape) < weather.gaps, np.nan, anomalies))


def replayed(simulated: Simulated, detector: str = "cusum") -> tuple[list[dict[str, Any]], list[MonitorInput]]:
    """The regional alerts of a replay with the default model, and what its watch was shown."""
    shown: dict[int, MonitorInput] = {}
    step = Monitor.step

    def recording(watch: Monitor, state: Any, signs: MonitorInput) -> Any:
        shown[signs.period] = signs
        return step(watch, state, signs)

    with patch.object(Monitor, "step", recording):
        alerts = streamst.replay(simulated.dataset(), config={"alerts.detector": detector}).alerts()
    return [each for each in alerts if each["kind"] != "station"], list(shown.values())
