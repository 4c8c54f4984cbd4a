"""The dense filter for few sites and no covariates, as one compiled loop. `filtering.step` is its plain version.

A field's readings are independent given Ω, so they may be learned one at a time, and Q need never be factorised. With
r the noise and s the sites seen, all the rest follows from the filtered covariance C:

    R Fᵀ Q⁻¹ = C[:, s] / r        Q⁻¹ = (I − C[s, s] / r) / r
"""

import math

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled
from streamst.maths.dynbps.dense import SETTLED, Dense
from streamst.maths.dynbps.dynamics import Dynamics
from streamst.maths.dynbps.filtering import FEW_SITES, GAP_MEMORY, FilterBatch
from streamst.maths.linear import dot

# Q⁻¹ loses digits as 1 / r². With this much noise it is good to 1e-10.
LEAST_NOISE = 1e-3
# So many readings are taken out of C in one pass over it.
_AT_ONCE = 4
_UNSETTLED = np.empty(0, bool), np.empty(0)


def suits(dynamics: Dynamics) -> bool:
    """Whether a batch with a dense covariance can be filtered here."""
    return not dynamics.covariates and 0 < dynamics.kernel.size <= FEW_SITES and dynamics.least_noise >= LEAST_NOISE


def step(dynamics: Dynamics, batch: FilterBatch, values: Array) -> tuple[FilterBatch, Array | None]:
    """The filter's update by one field, (q, n). Also the variance (J, q, n) of the values filled in, if any were."""
    before = batch.covariance
    assert isinstance(before, Dense)
    model = (dynamics.kernel.matrix, dynamics.rho, dynamics.noise)
    state = (batch.mean, before.matrices, batch.scatter, batch.log_determinant, batch.predictive_dof)
    mean, matrices, scatter, total, filled, seen, log_determinant, steady, complete, gaps = _step(
        *model, *state, *(before.steady or _UNSETTLED), values
    )
    after = FilterBatch(
        mean=mean,
        covariance=Dense(matrices, steady=(seen, log_determinant) if steady else None),
        scatter=scatter,
        dof=batch.dof + complete,
        log_determinant=total,
        age=batch.age + 1,
        recent_gaps=batch.recent_gaps * (1 - 1 / GAP_MEMORY) + gaps,
    )
    return after, filled if filled.size else None


@compiled
def _step(
    correlation: Array,
    rho: Array,
    noise: Array,
    old_mean: Array,
    old_matrices: Array,
    old_scatter: Array,
    old_total: Array,
    dof: float,
    steady_seen: Array,
    steady_log_determinant: Array,
    values: Array,
) -> tuple[Array, Array, Array, Array, Array, Array, Array, bool, int, int]:
    count, q, n = old_mean.shape
    seen, partial, partials, complete = np.empty(n, np.bool_), np.empty(n, np.int64), 0, 0
    reused = len(steady_seen) == n
    for site in range(n):
        came = 0
        for variable in range(q):
            came += math.isfinite(values[variable, site])
        seen[site], partial[partials] = came > 0, site
        partials += 0 < came < q
        complete += came == q
        reused = reused and seen[site] == steady_seen[site]
    matrices, log_determinant, steady = old_matrices, steady_log_determinant, True
    if not reused:
        new, log_determinant = np.empty((count, n, n)), np.empty(count)
        for j in range(count):
            log_determinant[j] = _condition(old_matrices[j], correlation, rho[j], noise[j], seen, new[j])
            steady = steady and _unchanged(new[j], old_matrices[j])
        # Keeping the old fixed point gives the same digits whether or not a restart has come between.
        matrices = old_matrices if steady else new
    mean, scatter, total = np.empty((count, q, n)), old_scatter.copy(), old_total.copy()
    filled = np.zeros((count if partials else 0, q, n))
    residual, solved = np.empty((q, n)), np.empty((q, n))
    for j in range(count):
        for variable in range(q):
            for site in range(n):
                error = values[variable, site] - rho[j] * old_mean[j, variable, site]
                residual[variable, site] = error if math.isfinite(values[variable, site]) else 0.0
        if partials:
            _fill(matrices[j], noise[j], old_scatter[j], dof, values, partial[:partials], residual, filled[j])
            _fill_absent(old_matrices[j], rho[j], noise[j], old_scatter[j], dof, values, seen, residual, filled[j])
        for variable in range(q):
            for site in range(n):
                change = dot(matrices[j, site], residual[variable]) / noise[j]
                mean[j, variable, site] = rho[j] * old_mean[j, variable, site] + change
                solved[variable, site] = (residual[variable, site] - change) / noise[j]
        if complete:
            total[j] += log_determinant[j]
            total[j] += _learn_scale(matrices[j], noise[j], residual, solved, partial[:partials], scatter[j])
    gaps = n - complete - partials if complete + partials else 0
    return mean, matrices, scatter, total, filled, seen, log_determinant, steady, complete, gaps


@compiled(fastmath={"contract"})
def _condition(before: Array, correlation: Array, rho: float, noise: float, seen: Array, out: Array) -> float:
    """Write the filtered C, and give log |Q|. From R = ρ² C + ℛ, each reading i takes away c cᵀ / (c_i + r)."""
    n = len(seen)
    for i in range(n):
        for k in range(n):
            out[i, k] = rho * rho * before[i, k] + correlation[i, k]
    rows, site, log_determinant = np.empty((_AT_ONCE, n)), 0, 0.0
    while site < n:
        for taken in range(_AT_ONCE):
            while site < n and not seen[site]:
                site += 1
            row = rows[taken]
            if site == n:
                for k in range(n):
                    row[k] = 0.0
                continue
            for k in range(n):
                row[k] = out[site, k]
            for earlier in range(taken):
                share = rows[earlier, site]
                for k in range(n):
                    row[k] -= share * rows[earlier, k]
            variance = row[site] + noise
            log_determinant += math.log(variance)
            scale = 1 / math.sqrt(variance)
            for k in range(n):
                row[k] *= scale
            site += 1
        for i in range(n):
            a, b, c, d = rows[0, i], rows[1, i], rows[2, i], rows[3, i]
            for k in range(n):
                out[i, k] = out[i, k] - a * rows[0, k] - b * rows[1, k] - c * rows[2, k] - d * rows[3, k]
    return log_determinant


@compiled
def _unchanged(new: Array, old: Array) -> bool:
    bound = SETTLED
    for i in range(len(new)):
        bound = max(bound, SETTLED * new[i, i])
    for i in range(len(new)):
        for k in range(i + 1):
            if abs(new[i, k] - old[i, k]) > bound:
                return False
    return True


@compiled
def _invert(matrix: Array) -> float:
    """Invert a positive definite matrix in place, by Gauss-Jordan elimination. Gives its log determinant."""
    log_determinant = 0.0
    for pivot in range(len(matrix)):
        log_determinant += math.log(matrix[pivot, pivot])
        scale = 1 / matrix[pivot, pivot]
        matrix[pivot, pivot] = 1.0
        for k in range(len(matrix)):
            matrix[pivot, k] *= scale
        for i in range(len(matrix)):
            if i != pivot:
                share = matrix[i, pivot]
                matrix[i, pivot] = 0.0
                for k in range(len(matrix)):
                    matrix[i, k] -= share * matrix[pivot, k]
    return log_determinant


@compiled
def _precision(filtered: Array, noise: float, first: int, second: int) -> float:
    """An element of Q⁻¹."""
    return ((first == second) - filtered[first, second] / noise) / noise


@compiled
def _among(scatter: Array, dof: float, values: Array) -> tuple[Array, Array]:
    """The variables that have a value somewhere, and the inverse of their block of Σ."""
    came, count = np.empty(len(values), np.int64), 0
    for variable in range(len(values)):
        for site in range(values.shape[1]):
            if math.isfinite(values[variable, site]):
                came[count] = variable
                count += 1
                break
    among = np.empty((count, count))
    for a in range(count):
        for b in range(count):
            among[a, b] = scatter[came[a], came[b]] / dof
    _invert(among)
    return came[:count], among


@compiled
def _fill(
    filtered: Array,
    noise: float,
    scatter: Array,
    dof: float,
    values: Array,
    partial: Array,
    residual: Array,
    variance: Array,
) -> None:
    """Fill the gaps of partial rows, from the block for the gaps of the residuals' precision Σ⁻¹ ⊗ Q⁻¹."""
    came, among = _among(scatter, dof, values)
    most = len(partial) * len(came)
    rows, sites, pull, count = np.empty(most, np.int64), np.empty(most, np.int64), np.zeros(most), 0
    for site in partial:
        for row in range(len(came)):
            if not math.isfinite(values[came[row], site]):
                rows[count], sites[count] = row, site
                for other in range(len(came)):
                    errors = residual[came[other]]
                    pull[count] += among[row, other] * (errors[site] - dot(filtered[site], errors) / noise) / noise
                count += 1
    covariance = np.empty((count, count))
    for a in range(count):
        for b in range(count):
            covariance[a, b] = among[rows[a], rows[b]] * _precision(filtered, noise, sites[a], sites[b])
    _invert(covariance)
    for a in range(count):
        residual[came[rows[a]], sites[a]] = -dot(covariance[a], pull)
        variance[came[rows[a]], sites[a]] = covariance[a, a]


@compiled
def _fill_absent(
    before: Array,
    rho: float,
    noise: float,
    scatter: Array,
    dof: float,
    values: Array,
    seen: Array,
    residual: Array,
    variance: Array,
) -> None:
    """Fill each variable that is absent everywhere, by its regression on the others."""
    came, among = _among(scatter, dof, values)
    passed = 0
    for variable in range(len(values)):
        if passed < len(came) and came[passed] == variable:
            passed += 1
            continue
        left = scatter[variable, variable] / dof
        for a in range(len(came)):
            slope = 0.0
            for b in range(len(came)):
                slope += among[a, b] * scatter[variable, came[b]] / dof
            left -= slope * scatter[variable, came[a]] / dof
            for site in range(len(seen)):
                residual[variable, site] += slope * residual[came[a], site]
        for site in range(len(seen)):
            variance[variable, site] = left * seen[site] * (rho * rho * before[site, site] + 1 + noise)


@compiled
def _learn_scale(
    filtered: Array, noise: float, residual: Array, solved: Array, partial: Array, scatter: Array
) -> float:
    """Add eᵀQ⁻¹e over the complete rows alone to Ψ, given Q⁻¹e. Gives what leaving out the others adds to log |Q|."""
    block = np.empty((len(partial), len(partial)))
    for i in range(len(partial)):
        for k in range(len(partial)):
            block[i, k] = _precision(filtered, noise, partial[i], partial[k])
    log_determinant = _invert(block)
    for a in range(len(residual)):
        for b in range(a + 1):
            total = dot(residual[a], solved[b])
            for i in range(len(partial)):
                for k in range(len(partial)):
                    total -= solved[a, partial[i]] * block[i, k] * solved[b, partial[k]]
            scatter[a, b] = scatter[b, a] = scatter[a, b] + total
    return log_determinant
