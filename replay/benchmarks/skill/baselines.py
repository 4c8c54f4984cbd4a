"""The usual rivals: inverse distance for a new place, and for an index a linear inverse model and persistence."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from streamst.maths.arrays import Array

# Stations that share a place would otherwise have an infinite weight.
NEAREST_KM = 1e-3


def interpolate(values: np.ndarray, positions: np.ndarray, heights: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """Estimates (periods, hidden sites) from the other sites' `values`, (periods, sites).

    In each period a lapse rate is regressed on height, and what it leaves is weighted by inverse squared distance.
    """
    closeness = cdist(positions[hidden], positions).clip(NEAREST_KM) ** -2.0
    estimates = np.full((len(values), hidden.sum()), np.nan)
    for row, estimate in zip(values, estimates, strict=True):
        used = np.isfinite(row) & ~hidden
        if used.any():
            lapse = np.polyfit(heights[used], row[used], 1)[0] if np.unique(heights[used]).size > 2 else 0.0
            weights = closeness[:, used]
            estimate[:] = weights @ (row - lapse * heights)[used] / weights.sum(1) + lapse * heights[hidden]
    return estimates


@dataclass(frozen=True)
class LinearInverse:
    """x(t + L) = x(t) G^L in the leading EOFs of the anomalies, with G from the regression at a lag of one month."""

    cycle: Array  # (12, n), the mean of each calendar month
    patterns: Array  # (modes, n), orthonormal once sites are weighted by `roots`
    roots: Array  # (n,), of the sites' areas
    propagator: Array

    @classmethod
    def fit(cls, fields: Array, months: Array, areas: Array, modes: int) -> "LinearInverse":
        """Fields are (periods, n), with no gaps, and hold every month."""
        cycle, roots = np.array([fields[months == month].mean(0) for month in range(12)]), np.sqrt(areas)
        anomalies = (fields - cycle[months]) * roots
        patterns = np.linalg.svd(anomalies, full_matrices=False)[2][:modes]
        components = anomalies @ patterns.T
        return cls(cycle, patterns, roots, np.linalg.lstsq(components[:-1], components[1:])[0])

    def forecasts(self, field: Array, month: int, lead: int) -> dict[str, Array]:
        anomaly, usual = field - self.cycle[month], self.cycle[(month + lead) % 12]
        components = self.patterns @ (anomaly * self.roots) @ np.linalg.matrix_power(self.propagator, lead)
        return {
            "linear inverse": usual + components @ self.patterns / self.roots,
            "persistence": usual + anomaly,
            "climatology": usual,
        }
