"""MV-STDM as a member of the stack: a Kalman filter on the basis coefficients, at a fit's posterior means."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve

from streamst.fields import Schema
from streamst.maths.arrays import Array
from streamst.maths.wendland import Lattice, carried, damped, repeated
from streamst.online.member import ForecastRequest, Observation, Predictive

# The greatest spectral radius at a node, so that long leads and long gaps stay bounded.
MOST_PERSISTENT = 0.99
_SETTLED = 256  # periods after which the start is forgotten


@dataclass(frozen=True)
class MvStdmState:
    nodes: Array
    spacing: Array  # (1,)
    transition: Array  # (q, q, K)
    tau2: Array  # (q,)
    sigma2: Array  # (q,)
    mean: Array  # (q, K)
    covariance: Array  # (q, K, q, K)


class _Geometry:
    """What follows from the nodes and the sites, and so is not saved with a state."""

    def __init__(self, lattice: Lattice, positions: Array) -> None:
        self.lattice, self.basis = lattice, lattice.basis(positions)
        root = np.linalg.inv(lattice.autoregression())
        self._innovation, self._grams = root @ root.T, dict[int, tuple[Array, Array]]()

    def innovation(self, tau2: Array) -> Array:
        return np.einsum("ij,kl->ikjl", np.diag(tau2), self._innovation)

    def gram(self, variable: int, seen: Array) -> Array:
        """ΦᵀΦ over the sites seen, which are often the same as last time."""
        if variable not in self._grams or not np.array_equal(self._grams[variable][0], seen):
            rows = self.basis[np.flatnonzero(seen)]
            self._grams[variable] = seen, (rows.T @ rows).toarray()
        return self._grams[variable][1]


class MvStdm:
    """The update is in information form and the basis is sparse, so a step costs O(qn + (qK)³)."""

    def __init__(self, schema: Schema, sites: int, variables: int) -> None:
        self._positions, self._variables = schema.domain.positions[:sites], variables
        self._latest: _Geometry | None = None

    def promote(self, state: MvStdmState | None, learned: Mapping[str, Array]) -> MvStdmState:
        nodes, spacing, transition, tau2, sigma2 = (
            np.array(learned[name], float) for name in ("nodes", "spacing", "transition", "tau2", "sigma2")
        )
        held = nodes, spacing, damped(transition, MOST_PERSISTENT), tau2, sigma2
        if state is not None and np.array_equal(state.nodes, nodes) and np.array_equal(state.spacing, spacing):
            return MvStdmState(*held, state.mean, state.covariance)
        field = None if state is None else (self._geometry(state).basis @ state.mean.T).T
        new = MvStdmState(*held, np.zeros((self._variables, len(nodes))), np.empty(0))
        new = replace(new, covariance=repeated(new.transition, self._geometry(new).innovation(tau2), _SETTLED)[1])
        # Coefficients mean nothing on other nodes, but the field that they made does.
        return new if field is None else self._updated(new, field)

    def step(self, state: MvStdmState, observation: Observation) -> MvStdmState:
        return self._updated(self._ahead(state, 1), observation.anomaly)

    def predict(self, state: MvStdmState, request: ForecastRequest) -> Predictive:
        basis, reached = self._geometry(state).basis, 0
        location, variance = np.empty((2, len(request.leads), 1, self._variables, len(self._positions)))
        for index in np.argsort(request.leads):
            if (lead := int(request.leads[index])) > reached:
                state, reached = self._ahead(state, lead - reached), lead
            location[index, 0] = (basis @ state.mean.T).T
            for i, noise in enumerate(state.sigma2):
                variance[index, 0, i] = basis.multiply(basis @ state.covariance[i, :, i]).sum(1) + noise
        return Predictive(location, np.sqrt(variance))

    def _ahead(self, state: MvStdmState, steps: int) -> MvStdmState:
        power, spread = repeated(state.transition, self._geometry(state).innovation(state.tau2), steps)
        mean = np.einsum("ijk,jk->ik", power, state.mean)
        return replace(state, mean=mean, covariance=carried(power, state.covariance) + spread)

    def _updated(self, state: MvStdmState, values: Array) -> MvStdmState:
        """With P = LLᵀ and the data's information J, the new covariance is L (I + LᵀJL)⁻¹ Lᵀ."""
        geometry, seen, size = self._geometry(state), np.isfinite(values), state.mean.size
        if not seen.any():
            return state
        information = block_diag(*(geometry.gram(i, seen[i]) / noise for i, noise in enumerate(state.sigma2)))
        errors = np.where(seen, values - (geometry.basis @ state.mean.T).T, 0.0) / state.sigma2[:, None]
        root = np.linalg.cholesky(state.covariance.reshape(size, size))
        covariance = root @ cho_solve(cho_factor(np.eye(size) + root.T @ information @ root), root.T)
        covariance = (covariance + covariance.T) / 2
        mean = state.mean + (covariance @ (errors @ geometry.basis).ravel()).reshape(state.mean.shape)
        return replace(state, mean=mean, covariance=covariance.reshape(state.covariance.shape))

    def _geometry(self, state: MvStdmState) -> _Geometry:
        latest, spacing = self._latest, state.spacing.item()
        if latest is None or latest.lattice.spacing != spacing or not np.array_equal(latest.lattice.nodes, state.nodes):
            latest = self._latest = _Geometry(Lattice(state.nodes, spacing), self._positions)
        return latest
