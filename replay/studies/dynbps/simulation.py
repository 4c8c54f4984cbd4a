"""The simulated fields and the candidates of Presicce and Banerjee's section 4.2, drawn from their equation 8."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial.distance import cdist

SIDE = 1000.0  # km: the paper's unit square, so that a range is SIDE / φ
ALPHA, PHI = 0.8, 4.0
CLOSED = ((0.7, 0.8, 0.9), (2.0, 4.0, 6.0))
SIGMA = np.array([[1, -0.3, 0.6], [-0.3, 1.2, 0.4], [0.6, 0.4, 1]])
SCALE_PRIOR, STATE_PRIOR = 10.0, 1.0
OUTCOMES, PREDICTORS = ("y1", "y2", "y3"), ("x1", "x2")


@dataclass(frozen=True)
class Truth:
    places: np.ndarray  # (n, 2), in the unit square
    predictors: np.ndarray  # (n, p)
    coefficients: np.ndarray  # (periods, p, q)
    latent: np.ndarray  # (periods, n, q)
    values: np.ndarray  # (periods, n, q)

    def fields(self, shown: int | None = None) -> xr.Dataset:
        """Monthly station data, in which only the first `shown` stations report their outcomes."""
        periods, sites, _ = self.values.shape
        values = np.where(np.arange(sites)[:, None] < (shown or sites), self.values, np.nan)
        columns = np.concatenate([values, np.tile(self.predictors, (periods, 1, 1))], -1)
        data = {name: (("time", "station"), columns[..., i]) for i, name in enumerate((*OUTCOMES, *PREDICTORS))}
        axes = {name: ("station", SIDE * self.places[:, i], {"units": "km"}) for i, name in enumerate("xy")}
        return xr.Dataset(data, {"time": pd.date_range("2000-01", periods=periods, freq="MS"), **axes})


def correlation(places: np.ndarray, phi: float) -> np.ndarray:
    return np.exp(-phi * cdist(places, places))


def simulate(sites: int, periods: int, rng: np.random.Generator) -> Truth:
    """Y = XB + Ω + E, where B and Ω are random walks that start from the paper's prior."""
    places, predictors = rng.random((sites, 2)), rng.random((sites, len(PREDICTORS)))

    def matrix_normal(rows: np.ndarray, count: int) -> np.ndarray:
        noise = rng.standard_normal((count, len(rows), len(SIGMA)))
        return np.linalg.cholesky(rows) @ noise @ np.linalg.cholesky(SIGMA).T

    def walk(start: np.ndarray, step: np.ndarray) -> np.ndarray:
        return matrix_normal(start, 1) + matrix_normal(step, periods).cumsum(0)

    coefficients = walk(0.05 * np.eye(len(PREDICTORS)), np.eye(len(PREDICTORS)))
    latent = walk(correlation(places, 1.0), correlation(places, PHI))
    noise = matrix_normal((1 - ALPHA) / ALPHA * np.eye(sites), periods)
    return Truth(places, predictors, coefficients, latent, predictors @ coefficients + latent + noise)


def config(alphas: Sequence[float], phis: Sequence[float], weights: str = "global") -> dict[str, object]:
    """The paper's model alone, with a candidate for each pair of α and φ."""
    return {
        "anomalies": "none",
        "members": ["dynbps"],
        "transforms": dict.fromkeys(OUTCOMES, "none"),
        "dynbps": {
            "alpha": [float(alpha) for alpha in alphas],
            "range": [SIDE / float(phi) for phi in phis],
            "covariates": list(PREDICTORS),
            "covariate_lag": 0,
            "scale_prior": SCALE_PRIOR,
            "state_prior": STATE_PRIOR,
        },
        "stacking": {"weights": weights, "window": 0},
    }
