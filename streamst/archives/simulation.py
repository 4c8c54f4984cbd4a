"""A made-up archive whose true parameters are known."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from streamst.errors import InputError
from streamst.fields import Calendar, Domain, Frequency
from streamst.maths.arrays import Array, Generator

if TYPE_CHECKING:
    import xarray as xr

_PERSISTENCE = 0.7  # the anomalies' correlation from one period to the next
_RANGE = 500.0  # km
_CORRELATION = 0.6  # between any two variables
_NUGGET = 0.1  # the noise's variance, as a share of the anomalies'
_DENSE_SITES = 2000
_WAVES = 512

# Name, long name, units, mean, change for each degree north and each km up, seasonal amplitude, anomalies' sd.
_QUANTITIES = (
    ("temp", "air temperature", "degC", 12.0, -0.6, -6.5, 9.0, 1.5),
    ("dewpoint", "dew point temperature", "degC", 5.0, -0.5, -4.0, 7.0, 1.2),
    ("pressure", "sea level pressure", "hPa", 1015.0, -0.2, 0.0, -2.0, 3.0),
    ("soil_temp", "soil temperature", "degC", 13.0, -0.6, -5.0, 6.0, 0.8),
)


def simulate(
    *,
    sites: int = 100,
    periods: int = 120,
    variables: int = 2,
    frequency: Frequency = "monthly",
    grid: bool = False,
    missing: float = 0.0,
    seed: int = 0,
) -> "xr.Dataset":
    """Fields from January 2000: a seasonal climate, AR(1) anomalies with an exponential kernel, and noise.

    A grid has exactly `sites` cells, in the squarest shape that allows it. `missing` is the share of values dropped
    at random. With one seed, a longer archive starts with the shorter one. The attributes hold the true parameters.
    """
    import xarray as xr

    for name, count in {"sites": sites, "periods": periods, "variables": variables, "seed": seed}.items():
        if count < (least := 0 if name == "seed" else 1):
            raise InputError(f"{name} is {count}; give {least} or more")
    if not 0 <= missing < 1:
        raise InputError(f"missing is {missing}; give a share from 0 up to, but not including, 1")
    calendar = Calendar(frequency)
    steps = calendar.parse("2000-01") + np.arange(periods)
    placing, weather, gaps = np.random.default_rng(seed).spawn(3)
    dims, shape, coords, domain = _grid(sites) if grid else _stations(sites, placing)

    quantities = [_QUANTITIES[index % len(_QUANTITIES)] for index in range(variables)]
    mean, northward, upward, amplitude, sd = np.array([quantity[3:] for quantity in quantities]).T
    height = domain.covariates.get("elevation", np.zeros(sites)) / 1000
    climate = mean + np.outer(domain.axes["lat"] - 45, northward) + np.outer(height, upward)
    mixing = np.linalg.cholesky(_CORRELATION + (1 - _CORRELATION) * np.eye(variables)).T
    draw = _spatial_draws(domain.positions, variables, placing)

    values = np.empty((variables, periods, sites), np.float32)
    anomaly = draw(weather)
    for step, phase in enumerate(calendar.phase(steps)):
        anomaly = _PERSISTENCE * anomaly + math.sqrt(1 - _PERSISTENCE**2) * draw(weather)
        noise = math.sqrt(_NUGGET) * weather.standard_normal(anomaly.shape)
        field = climate - amplitude * math.cos(2 * math.pi * (phase - 0.04)) + (anomaly + noise) @ mixing * sd
        field[gaps.random(field.shape) < missing] = np.nan
        values[:, step] = field.T

    data = {}
    for index, (name, long_name, units, *_) in enumerate(quantities):
        suffix = index // len(_QUANTITIES) + 1 if index >= len(_QUANTITIES) else ""
        attrs = {"units": units, "long_name": long_name, "anomaly_sd": sd[index]}
        data[f"{name}{suffix}"] = (("time", *dims), values[index].reshape(periods, *shape), attrs)
    time = ("time", calendar.times(steps), {"standard_name": "time", "axis": "T"})
    truth = {"persistence": _PERSISTENCE, "range_km": _RANGE, "correlation": _CORRELATION, "nugget": _NUGGET}
    about = {"Conventions": "CF-1.8", "title": "Simulated fields", "source": "streamst simulate", "seed": seed}
    return xr.Dataset(data, {"time": time, **coords}, {**about, "kernel": "exponential", **truth})


_Sites = tuple[tuple[str, ...], tuple[int, ...], dict[str, Any], Domain]


def _grid(sites: int) -> _Sites:
    rows = max(count for count in range(1, math.isqrt(sites) + 1) if sites % count == 0)
    columns = sites // rows
    lat, lon = 37.5 + 15 * (np.arange(rows) + 0.5) / rows, 25 * (np.arange(columns) + 0.5) / columns
    domain = Domain.from_sites({"lat": np.repeat(lat, columns), "lon": np.tile(lon, rows)})
    coords = {name: (name, axis, domain.coordinates[name].attrs) for name, axis in (("lat", lat), ("lon", lon))}
    return ("lat", "lon"), (rows, columns), coords, domain


def _stations(sites: int, generator: Generator) -> _Sites:
    axes = {"lat": generator.uniform(37.5, 52.5, sites), "lon": generator.uniform(0, 25, sites)}
    elevation = generator.gamma(2.0, 200.0, sites).round()
    domain = Domain.from_sites(axes, {"elevation": elevation})
    coords: dict[str, Any] = {name: ("station", axis, domain.coordinates[name].attrs) for name, axis in axes.items()}
    coords["elevation"] = ("station", elevation, {"units": "m", "long_name": "station elevation"})
    coords["station"] = ("station", [f"S{index:05d}" for index in range(sites)], {"cf_role": "timeseries_id"})
    return ("station",), (sites,), coords, domain


def _spatial_draws(positions: Array, count: int, generator: Generator) -> Callable[[Generator], Array]:
    """A sampler of `count` independent fields of unit variance, with correlation exp(-distance / range)."""
    if len(positions) <= _DENSE_SITES:
        from scipy.spatial.distance import cdist

        factor = np.linalg.cholesky(np.exp(-cdist(positions, positions) / _RANGE))
    else:
        # Random Fourier features. The exponential kernel's spectrum is a multivariate Cauchy distribution.
        waves = generator.standard_normal((3, _WAVES)) / np.abs(generator.standard_normal(_WAVES)) / _RANGE
        angles = (positions - positions.mean(axis=0)).astype(np.float32) @ waves.astype(np.float32)
        factor = np.hstack([np.cos(angles), np.sin(angles)]) / math.sqrt(_WAVES)
    return lambda source: factor @ source.standard_normal((factor.shape[1], count)).astype(factor.dtype)
