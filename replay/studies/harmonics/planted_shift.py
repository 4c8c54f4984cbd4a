"""Daily records with a planted shift in the seasonal cycle, and how often the harmonics model's intervals hold it."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

import streamst
from streamst.maths.arrays import Array, Generator

DAYS, NOISE, SIDE = 365, 3.0, 1000.0
_ANGLES = 2 * np.pi * np.arange(DAYS) / DAYS


@dataclass(frozen=True)
class Scene:
    """The peak moves later by 2 to 10 days across the region, and the amplitude grows by 0 to 1, steadily."""

    peak: float = 200.0  # the annual harmonic's day in the first year
    wander: float = 0.3  # the sd of a coefficient's own departure in each year, mostly shared between sites
    memory: float = 0.0  # the noise's correlation from one day to the next
    shared: float = 0.0  # the share of the noise's variance that all sites have in common


def plant(scene: Scene, sites: int, years: int, rng: Generator) -> tuple[xr.Dataset, dict[str, Array]]:
    """Two variables with 5% gaps, and their true shifts (2, sites) from the first third of the years to the last."""
    x, y = rng.uniform(0, SIDE, (2, sites))
    span = years // 3
    ramp = (np.arange(years) / (years - span))[:, None, None]
    peak = 2 * np.pi / DAYS * (scene.peak - 1 + ramp * (2 + 8 * x / SIDE) + np.array([[0], [2]]))
    amplitude = np.array([[10], [8]]) + ramp * y / SIDE
    terms = np.stack(
        [amplitude * np.cos(peak), amplitude * np.sin(peak), np.cos(2 * peak + 0.5), np.sin(2 * peak + 0.5)]
    )
    places = np.column_stack([x, y])
    root = np.linalg.cholesky(0.9 * np.exp(-cdist(places, places) / SIDE) + 0.1 * np.eye(sites))
    terms += scene.wander * rng.standard_normal(terms.shape) @ root.T

    shocks = np.sqrt(1 - scene.shared) * rng.standard_normal((years * DAYS, 2, sites))
    shocks += np.sqrt(scene.shared) * rng.standard_normal((years * DAYS, 2, 1))
    noise = NOISE * lfilter([np.sqrt(1 - scene.memory**2)], [1, -scene.memory], shocks, axis=0)
    values = (
        np.einsum("dk,klvs->ldvs", harmonics(_ANGLES), terms).reshape(noise.shape) + noise + rng.normal(10, 3, sites)
    )
    values[rng.random(values.shape) < 0.05] = np.nan
    time = xr.date_range("1981-01-01", periods=years * DAYS, calendar="noleap", use_cftime=True)
    data = {
        name: (("time", "site"), values[:, index], {"units": "degC"}) for index, name in enumerate(("tmax", "tmin"))
    }
    coords = {"time": time, "x": ("site", x, {"units": "km"}), "y": ("site", y, {"units": "km"})}

    fine = 2 * np.pi * np.arange(20 * DAYS) / (20 * DAYS)
    peaks = np.exp(
        1j * np.array([fine[np.tensordot(harmonics(fine), each, 1).argmax(0)] for each in terms.swapaxes(0, 1)])
    )
    sizes = np.hypot(terms[0], terms[1])
    return xr.Dataset(data, coords), {
        "peak_shift": np.angle(peaks[-span:].sum(0) / peaks[:span].sum(0)) * DAYS / (2 * np.pi),
        "amplitude_shift": sizes[-span:].mean(0) - sizes[:span].mean(0),
    }


def harmonics(angles: Array) -> Array:
    return np.column_stack([np.cos(angles), np.sin(angles), np.cos(2 * angles), np.sin(2 * angles)])


def recovery(scene: Scene, sites: int, years: int, records: int, draws: int) -> dict[str, tuple[float, float]]:
    """For each shift, the share of the 95% intervals that hold the truth, and the posterior mean's RMS error."""
    span = years // 3
    found: dict[str, list[Array]] = {"peak_shift": [], "amplitude_shift": []}
    config = {
        "harmonics": {"early": [1981, 1980 + span], "late": [1981 + years - span, 1980 + years]},
        "mcmc": {"chains": 1, "warmup": draws // 4, "draws": draws},
    }
    for seed in range(records):
        data, truth = plant(scene, sites, years, np.random.default_rng(seed))
        cycle = streamst.fit("harmonics", data, config=config, workers=1)["cycle"].to_dataset().sel(harmonic=1)
        for key, errors in found.items():
            for name, true in zip(("tmax", "tmin"), truth[key], strict=True):
                errors.append(
                    np.array([cycle[f"{name}_{key}_{each}"].values - true for each in ("lower", "mean", "upper")])
                )
    pooled = {key: np.hstack(errors) for key, errors in found.items()}
    return {
        key: (float(np.mean((lower <= 0) & (upper >= 0))), float(np.sqrt(np.mean(mean**2))))
        for key, (lower, mean, upper) in pooled.items()
    }
