"""The conjugate forward filter of a batch of DYNBPS candidates, over any back end."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.dynbps.dense import Dense
from streamst.maths.dynbps.dynamics import Dynamics, Update
from streamst.maths.dynbps.spectral import Spectral
from streamst.maths.dynbps.zonal_operator import operator_for
from streamst.maths.linear import log_determinants, whiteners

Backend = Literal["auto", "dense", "spectral", "zonal"]

# Below this many sites the dense filter is the faster, whatever the gaps.
FEW_SITES = 80
# A gap's mark on the covariance fades over about this many periods.
GAP_MEMORY = 8


@dataclass(frozen=True)
class FilterBatch:
    """The filtered matrix-normal inverse-Wishart posterior of each candidate."""

    mean: Array  # m, (J, q, p + n)
    covariance: Dense | Spectral  # C
    scatter: Array  # Ψ, (J, q, q)
    dof: float  # ν
    log_determinant: Array  # the sum of log |Q| over the rows that Ψ has seen, (J,)
    age: int
    recent_gaps: (
        float  # an exponentially weighted count, which foretells the rank that the spectral back end would need
    )

    @property
    def predictive_dof(self) -> float:
        return self.dof - self.mean.shape[1] + 1

    def log_evidence(self) -> Array:
        """The joint log likelihood of all complete rows so far, up to a constant that all candidates share."""
        return -0.5 * (self.mean.shape[1] * self.log_determinant + self.dof * np.linalg.slogdet(self.scatter)[1])


@dataclass(frozen=True)
class Innovation:
    """What one step learned from, for scores and smoothing."""

    residual: Array  # (J, q, n), partial rows filled, zero at the sites not seen
    update: Update
    filled_variance: Array | None  # (J, q, n) in the data's units, where rows were partial

    def left_out(self) -> tuple[Array, Array]:
        """Each site's error (J, q, n) and row variance (J, n), predicted from the past and the other sites."""
        variance = 1 / self.update.precision_diagonal()
        return self.update.solve(self.residual) * variance[:, None], variance


def start(dynamics: Dynamics, variables: int, scale_prior: float = 1.0, backend: Backend = "auto") -> FilterBatch:
    """The prior: m = 0, C = c0 · diag(I, ℛ), ν = q + 1 and Ψ = `scale_prior` · I."""
    count, size = len(dynamics.rho), dynamics.kernel.size
    spectral = size > FEW_SITES if backend == "auto" else backend != "dense" and size > 0
    return FilterBatch(
        mean=np.zeros((count, variables, dynamics.covariates + size)),
        covariance=(Spectral if spectral else Dense).prior(dynamics),
        scatter=np.tile(scale_prior * np.eye(variables), (count, 1, 1)),
        dof=variables + 1.0,
        log_determinant=np.zeros(count),
        age=0,
        recent_gaps=0.0,
    )


def signal(mean: Array, design: Array) -> Array:
    """XB + Ω from states (..., p + n)."""
    p = len(design)
    return mean[..., p:] + mean[..., :p] @ design if p else mean


def step(
    dynamics: Dynamics, batch: FilterBatch, design: Array, values: Array, backend: Backend = "auto"
) -> tuple[FilterBatch, Innovation]:
    """The filter's update by one field, (q, n), in which NaN is a gap: equations 2 to 5, and algorithm 2, lines 7–13.

        A = G m                  R = G C Gᵀ + W
        e = Y − F A              Q = F R Fᵀ + V, over the sites seen
        m ← A + R Fᵀ Q⁻¹ e       C ← R − R Fᵀ Q⁻¹ F R
        ν ← ν + n                Ψ ← Ψ + eᵀ Q⁻¹ e

    The third line is the paper's line 11 by Woodbury's identity. The back end holds C, R and Q. A site that has only
    some of its variables has the others filled in, and is left out of ν and Ψ.
    """
    present: Array = np.isfinite(values)
    seen, complete = np.any(present, 0), np.all(present, 0)
    gaps = int(len(seen) - seen.sum()) if seen.any() else 0
    covariance = batch.covariance if backend != "auto" else _cheaper(dynamics, batch, gaps)
    update = covariance.observe(dynamics, design, seen)
    mean = batch.mean * dynamics.transition[:, None]
    residual = values - signal(mean, design)
    if not complete.all():
        np.copyto(residual, 0.0, where=~present)
    partial = np.flatnonzero(seen & ~complete)
    filled_variance = None
    if len(partial):
        spread = (
            covariance.blocks(dynamics).ahead(dynamics, np.ones(1, int)).signal(design)[0] + dynamics.noise[:, None]
        )
        residual, filled_variance = fill(update, residual, present, batch.scatter / batch.predictive_dof, spread)
    change, quadratic, filtered = update.apply(residual)
    log_determinant = update.log_determinant
    if len(partial):
        quadratic, log_determinant = complete_rows_only(update, residual, quadratic, partial, bool(complete.any()))
    assert isinstance(filtered, Dense | Spectral)
    after = FilterBatch(
        mean=np.add(mean, change, out=mean),
        covariance=filtered,
        scatter=batch.scatter + 0.5 * (quadratic + quadratic.mT),
        dof=batch.dof + int(complete.sum()),
        log_determinant=batch.log_determinant + log_determinant,
        age=batch.age + 1,
        recent_gaps=batch.recent_gaps * (1 - 1 / GAP_MEMORY) + gaps,
    )
    return after, Innovation(residual, update, filled_variance)


def _cheaper(dynamics: Dynamics, batch: FilterBatch, gaps: int) -> Dense | Spectral:
    """The covariance in the form that makes the next step cheapest. The two cost the same near a rank of n / 4."""
    covariance, size = batch.covariance, dynamics.kernel.size
    if isinstance(covariance, Spectral):
        return Dense(covariance.dense(dynamics)) if covariance.rank + gaps > size / 4 else covariance
    quiet = batch.recent_gaps + gaps + dynamics.covariates < size / 16
    # A trial costs about one dense step, so it is made only now and then.
    if size > FEW_SITES and quiet and covariance.settled is None and batch.age % GAP_MEMORY == 0:
        return Spectral.from_dense(dynamics, covariance.matrices, batch.age, size // 6) or covariance
    return covariance


def select(batch: FilterBatch, kept: Array) -> FilterBatch:
    """Some of the candidates."""
    parts = {name: getattr(batch, name)[kept] for name in ("mean", "scatter", "log_determinant")}
    return replace(batch, covariance=batch.covariance.select(kept), **parts)


def onto(dynamics: Dynamics, batch: FilterBatch, positions: Array, sites: Array) -> FilterBatch:
    """The same posterior at other places. `sites` gives each one's index in the batch, or −1 if it is new.

    Ω at a new place is its kriging from the batch's sites, plus a part that they cannot explain. That part
    accumulates: its covariance is v_t times the Schur complement.
    """
    p, operator = dynamics.covariates, operator_for(dynamics.kernel, positions, sites)
    matrices = operator.carried(dynamics, batch.covariance)
    new = p + operator.new
    matrices[:, new[:, None], new] += dynamics.unobserved_variance(batch.age)[:, None, None] * operator.schur()
    return replace(batch, mean=operator.state(batch.mean), covariance=Dense(0.5 * (matrices + matrices.mT)))


def extend(
    dynamics: Dynamics, batch: FilterBatch, wider: Dynamics, known: Array, backend: Backend = "auto"
) -> FilterBatch:
    """The batch over more sites, of which `known` masks those that it has, ready to carry on filtering."""
    p, size = dynamics.covariates, len(known)
    batch = onto(dynamics, batch, wider.kernel.positions, np.where(known, np.cumsum(known) - 1, -1))
    gaps = batch.recent_gaps + (size - known.sum()) * min(batch.age, GAP_MEMORY)
    spectral, matrices = None, batch.covariance.dense(wider)
    if backend == "spectral":
        spectral = Spectral.from_dense(wider, matrices, batch.age, p + size)
    elif backend == "auto" and size > FEW_SITES and gaps + p < size / 16:
        spectral = Spectral.from_dense(wider, matrices, batch.age, size // 6)
    return replace(batch, covariance=spectral or batch.covariance, recent_gaps=float(gaps))


def fill(update: Update, residual: Array, present: Array, sigma: Array, spread: Array) -> tuple[Array, Array]:
    """Residuals (J, q, n) with the gaps of partial rows filled, and the variance of what was filled in.

    `sigma` is the estimate of Σ, (J, q, q), and `spread` the diagonal of Q, (J, n).
    """
    seen, came = present.any(0), present.any(1)
    residual, variance = residual.copy(), np.zeros(residual.shape)
    among = np.linalg.inv(sigma[:, came][:, :, came])
    rows, sites = np.nonzero(~present[came] & seen)
    if len(sites):
        places, place = np.unique(sites, return_inverse=True)
        # The residuals' precision is Σ⁻¹ ⊗ Q⁻¹; its block for the gaps gives their conditional distribution.
        precision = update.precision(places)[:, place[:, None], place] * among[:, rows[:, None], rows]
        pull = (among @ update.solve(residual[:, came]))[:, rows, sites]
        whitener, variables = whiteners(precision), np.flatnonzero(came)[rows]
        residual[:, variables, sites] = -(pull[:, None] @ whitener.mT @ whitener)[:, 0]
        variance[:, variables, sites] = np.square(whitener).sum(1)
    if not came.all():
        # A variable that is absent everywhere is a regression on the others, with no large system to solve.
        between = sigma[:, ~came][:, :, came]
        slopes = between @ among
        left = sigma[:, ~came, ~came] - (slopes * between).sum(-1)
        residual[:, ~came] = slopes @ residual[:, came]
        variance[:, ~came] = left[..., None] * seen * spread[:, None]
    return residual, variance


def complete_rows_only(
    update: Update, residual: Array, quadratic: Array, partial: Array, any_complete: bool
) -> tuple[Array, Array]:
    """eᵀQ⁻¹e and log |Q| over the complete rows alone, from those over all the rows seen."""
    if not any_complete:
        return np.zeros(quadratic.shape), np.zeros(len(quadratic))
    whitener = whiteners(update.precision(partial))
    white = update.solve(residual)[..., partial] @ whitener.mT
    return quadratic - white @ white.mT, update.log_determinant + log_determinants(whitener)
