"""DYNBPS as Presicce and Banerjee write it: one candidate, dense matrices, and their letters and equation numbers.

Nothing here is fast, and no stream runs it. It is what the fast paths are tested against. Y is (n, q) and X is (n, p).

>>> one_site = Candidate(np.eye(1), p=0, alpha=0.5)
>>> posterior = update(one_site, prior(one_site, q=1), X=np.empty((1, 0)), Y=np.array([[3.0]]))
>>> posterior.m.round(6), posterior.C.round(6), posterior.nu, posterior.Psi
(array([[2.]]), array([[0.666667]]), 3.0, array([[4.]]))
"""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import cholesky, inv
from scipy.linalg import block_diag
from scipy.stats import invwishart, multivariate_t

from streamst.maths.arrays import Array, Generator


class Candidate:
    """The matrices of equation 8, for the sites' (n, n) correlation at one range. The state Θ is B above Ω."""

    def __init__(self, correlation: Array, p: int, alpha: float, rho: float = 1.0, c0: float = 1.0) -> None:
        self.correlation, self.rho, self.c0 = correlation, rho, c0
        self.noise = (1 - alpha) / alpha  # V is this times the identity
        self.G = block_diag(np.eye(p), rho * np.eye(len(correlation)))
        self.W = block_diag(np.eye(p), correlation)


@dataclass(frozen=True)
class Posterior:
    """Equations 4 and 5: Θ | Σ ~ MN(m, C, Σ) and Σ ~ IW(ν, Ψ)."""

    m: Array
    C: Array
    nu: float
    Psi: Array


def prior(model: Candidate, q: int) -> Posterior:
    return Posterior(np.zeros((len(model.W), q)), model.c0 * model.W, q + 1.0, np.eye(q))


def ahead(model: Candidate, now: Posterior, X: Array, k: int = 1) -> tuple[Array, Array, Array, Array]:
    """Equations 2, 3 and 7: k steps on, Θ | Σ ~ MN(A, R, Σ) and Y | Σ ~ MN(q, Q, Σ)."""
    A, R = now.m, now.C
    for _ in range(k):
        A = model.G @ A
        R = model.G @ R @ model.G.T + model.W
    F = np.hstack([X, np.eye(len(X))])
    return A, R, F @ A, F @ R @ F.T + model.noise * np.eye(len(X))


def update(model: Candidate, before: Posterior, X: Array, Y: Array) -> Posterior:
    """Equations 4 and 5; algorithm 2, lines 11–13, without the halves. A site that is missing has a row of NaN."""
    A, R, q, Q = ahead(model, before, X)
    seen = np.isfinite(Y).all(1)
    F = np.hstack([X, np.eye(len(X))])[seen]
    C = inv(inv(R) + F.T @ F / model.noise)
    m = C @ (inv(R) @ A + F.T @ Y[seen] / model.noise)
    e = (Y - q)[seen]
    return Posterior(m, C, before.nu + float(seen.sum()), before.Psi + e.T @ inv(Q[seen][:, seen]) @ e)


def log_densities(model: Candidate, before: Posterior, X: Array, Y: Array) -> Array:
    """Algorithm 1, line 3: the log of each site's one-step Student t density, at its row of Y."""
    _, _, q, Q = ahead(model, before, X)
    dof = before.nu - Y.shape[1] + 1
    return np.array([multivariate_t(q[i], Q[i, i] * before.Psi / dof, dof).logpdf(Y[i]) for i in range(len(Y))])


def weights(densities: Array, iterations: int = 20_000) -> Array:
    """Equation 11 for one site, by EM, from its densities (periods, J)."""
    w = np.full(densities.shape[1], 1 / densities.shape[1])
    for _ in range(iterations):
        w = w * (densities / (densities @ w)[:, None]).mean(0)
    return w


def backward(model: Candidate, now: Posterior, later: Array) -> tuple[Array, Array]:
    """Equation 6; algorithm 3, lines 9 and 10: given the next period's state, Θ | Σ ~ MN(h, H, Σ)."""
    H = inv(inv(now.C) + model.G.T @ inv(model.W) @ model.G)
    return H @ (inv(now.C) @ now.m + model.G.T @ inv(model.W) @ later), H


def sample_path(models: list[Candidate], filtered: list[list[Posterior]], w: Array, rng: Generator) -> Array:
    """Equation 13; algorithm 3, with one candidate and one Σ for the path: a draw of Θ in every period."""
    j = rng.choice(len(models), p=w)
    *earlier, last = filtered[j]
    root = cholesky(np.atleast_2d(invwishart.rvs(last.nu, last.Psi, random_state=rng)))
    path = [last.m + cholesky(last.C) @ rng.standard_normal(last.m.shape) @ root.T]
    for now in reversed(earlier):
        h, H = backward(models[j], now, path[-1])
        path.append(h + cholesky(H) @ rng.standard_normal(h.shape) @ root.T)
    return np.array(path[::-1])


def at_new_places(model: Candidate, now: Posterior, t: int, cross: Array, among: Array) -> tuple[Array, Array]:
    """Equation 10: after t periods, Ω at new places is MN(μ, E, Σ), given their correlations with the sites and
    among themselves. The part that the sites cannot explain has built up to v times the Schur complement."""
    M = cross @ inv(model.correlation)
    chi = np.hstack([np.zeros((len(M), len(now.m) - M.shape[1])), M])
    v = model.c0 * model.rho ** (2 * t) + sum(model.rho ** (2 * s) for s in range(t))
    return chi @ now.m, chi @ now.C @ chi.T + v * (among - M @ cross.T)
