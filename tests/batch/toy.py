"""A sampler whose posterior is known: the mean of normal values with unit variance, under a flat prior."""

from dataclasses import dataclass

import numpy as np

from streamst.batch.protocol import Draw


@dataclass(frozen=True)
class State:
    means: tuple
    step: float


@dataclass(frozen=True)
class Metropolis:
    values: np.ndarray
    width: int = 3

    def start(self, rng):
        return State((rng.normal(size=1),), 1.0)

    def step(self, state, rng, warming):
        (mean,) = state.means
        proposed = mean + state.step * rng.normal()
        taken = np.log(rng.random()) < (np.square(self.values - mean) - np.square(self.values - proposed)).sum() / 2
        step = state.step if warming is None else float(state.step * np.exp(0.1 * (taken - 0.44)))
        return State((proposed if taken else mean,), step)

    def draw(self, state):
        (mean,) = state.means
        return Draw({"mean": mean[0]}, {"copies": np.repeat(mean, self.width)}, {"square": mean**2})
