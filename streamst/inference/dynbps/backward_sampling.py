"""Weighted backward sampling, equation 13 and algorithm 3: joint draws of one group's past, latest period first.

Lines 9–11 are the links' `draw`, in `maths.dynbps.backward`. With seasonal anomalies, `smooth_anomalies` then recentres
and rescales the draws.
"""

import numpy as np

from streamst.inference.dynbps.smoother import SmoothedPeriod
from streamst.maths.arrays import Array, Generator
from streamst.maths.dynbps.backward import rotate
from streamst.maths.dynbps.filtering import signal
from streamst.maths.dynbps.forecasting import sigma_roots
from streamst.maths.dynbps.observation_operator import ObservationOperator
from streamst.online.members.dynbps.member import Dynbps


class BackwardSampler:
    """Paths of the state, drawn backward in time. Each is kept as its deviation from its candidate's smoothed mean.

    Deviations are single precision, which halves the cost and is far finer than any use of a draw. Σ is drawn once
    for a path, since it does not change in time.
    """

    def __init__(self, member: Dynbps, operators: list[ObservationOperator], count: int, rng: Generator) -> None:
        self.member, self.operators, self.count, self.rng = member, operators, count, rng
        self.chosen = np.empty(0, int)
        self._sigma = np.empty(0)
        # For each candidate in use: its paths' states, whether those are in its basis, and the same over sites.
        self._states: dict[int, tuple[Array, bool, Array]] = {}
        self._unexplained = np.empty(0)
        self._means = np.empty(0)

    def _choose(self, weights: Array) -> Array:
        return self.rng.choice(len(weights), self.count, p=weights / weights.sum())

    def _noise(self, paths: Array, size: int) -> Array:
        sigma = self._sigma[paths]
        return sigma @ self.rng.standard_normal((*sigma.shape[:2], size), np.float32)

    def _start(self, smoothed: SmoothedPeriod, weights: Array) -> None:
        """Lines 3 and 4: each path's candidate, its Σ, and its last state."""
        q = smoothed.batches[0].mean.shape[1]
        self.chosen, self._sigma = self._choose(weights), np.empty((self.count, q, q), np.float32)
        self._unexplained = np.empty((self.count, q, len(self.operators[0].new)), np.float32)
        for candidate in np.unique(self.chosen).tolist():
            (which, index), paths = self.member.locate(candidate), self.chosen == candidate
            dynamics, batch = smoothed.dynamics[which], smoothed.batches[which]
            factor = self.operators[which].schur_root
            self._sigma[paths] = sigma_roots(batch.scatter[index], batch.dof, int(paths.sum()), self.rng)
            white = batch.covariance.sample(dynamics, index, int(paths.sum()) * q, self.rng).astype(np.float32)
            states = self._sigma[paths] @ white.reshape(int(paths.sum()), q, -1)
            self._states[candidate] = (states, False, states)
            sd = np.sqrt(dynamics.unobserved_variance(batch.age)[index])
            self._unexplained[paths] = sd * self._noise(paths, len(factor)) @ factor

    def _switch(self, weights: Array) -> None:
        """Line 6: each path takes a new candidate, and keeps the state that it has reached."""
        reached = np.empty((self.count, *self._means.shape[1:]))
        for candidate, (_, _, states) in self._states.items():
            reached[self.chosen == candidate] = states + self._means[candidate]
        self.chosen, self._states = self._choose(weights), {}
        for candidate in np.unique(self.chosen).tolist():
            states = (reached[self.chosen == candidate] - self._means[candidate]).astype(np.float32)
            self._states[candidate] = (states, False, states)

    def step(self, smoothed: SmoothedPeriod, weights: Array, redraw: bool) -> None:
        """Lines 9–11: each path's state in this period. With `redraw`, line 6 comes first, by the `weights` given."""
        if not self._states:
            self._start(smoothed, weights)
        else:
            if redraw:
                self._switch(weights)
            for candidate, (states, in_basis, _) in self._states.items():
                (which, index), paths = self.member.locate(candidate), self.chosen == candidate
                dynamics, link = smoothed.dynamics[which], smoothed.links[which]
                factor = self.operators[which].schur_root
                later = states if in_basis == link.in_basis else rotate(dynamics, states, link.in_basis)
                states = link.draw(index, later, self._sigma[paths], self.rng)
                over_sites = rotate(dynamics, states, False) if link.in_basis else states
                self._states[candidate] = (states, link.in_basis, over_sites)
                # At new places, the part of Ω that the sites cannot explain is an AR(1) of its own.
                now, then = dynamics.unobserved_variance(smoothed.batches[which].age + np.arange(2))[:, index]
                fresh = np.sqrt(now / then) * self._noise(paths, len(factor)) @ factor
                self._unexplained[paths] = dynamics.rho[index] * now / then * self._unexplained[paths] + fresh
        self._means = np.concatenate([batch.mean for batch in smoothed.batches])

    def deviations(self, design: Array, noise: bool) -> Array:
        """The signal, or with `noise` a reading, less its candidate's smoothed mean: (count, q, places)."""
        out = np.empty((*self._sigma.shape[:2], design.shape[1]), np.float32)
        for candidate, (_, _, states) in self._states.items():
            paths, operator = self.chosen == candidate, self.operators[self.member.locate(candidate)[0]]
            found = signal(operator.state(states).reshape(-1, sum(design.shape)), design.astype(np.float32))
            out[paths] = found.reshape(-1, *out.shape[1:])
            if noise:
                out[paths] += np.sqrt(self.member.noise[candidate]) * self._noise(paths, design.shape[1])
        out[..., self.operators[0].new] += self._unexplained
        return out
