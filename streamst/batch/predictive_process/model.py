"""One variable's model: its data, covariates, priors and unknowns. It is equation 1 with the predictive process:

y_t(s) = x(s)'β_t + u_t(s) + N(0, τ²_t),   β_t = β_{t−1} + N(0, Σ_η),   u_0 = 0,
u_t(s) = u_{t−1}(s) + (the knot effects w*_t, kriged to s) + N(0, σ²_t · the share that the knots leave unexplained).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from streamst.batch.settings import PriorSettings
from streamst.errors import InputError
from streamst.fields import Domain
from streamst.maths.arrays import Array
from streamst.maths.kernels import decay, extent

KEY = "predictive_process.covariates"
_ELEVATION = {"elevation", "elev", "altitude", "alt", "height", "orography", "orog", "surface_altitude"}


@dataclass(frozen=True)
class Priors:
    beta0_mean: Array
    beta0_covariance: Array
    sigma_eta: tuple[float, Array]  # degrees of freedom and scale matrix
    sigma2: tuple[float, float]  # shape and scale
    tau2: tuple[float, float]
    phi: tuple[float, float]  # bounds


@dataclass(frozen=True)
class Parameters:
    beta: Array  # (periods, coefficients)
    sigma_eta: Array
    tau2: Array  # (periods,), as are the next two
    sigma2: Array
    phi: Array
    knot_effects: Array  # (periods, knots)


class Basis(NamedTuple):
    """At one φ and for σ² = 1: with z ~ N(0, I), the knot effects are `root @ z` and are kriged to `z @ loadings`."""

    root: Array
    inverse_root: Array
    loadings: Array  # (knots, sites)
    unexplained: Array  # (sites,)


class Sites:
    """Some sites, as the model sees them. With no knots there is no spatial process."""

    def __init__(self, design: Array, positions: Array, knots: Array) -> None:
        self.design = np.ascontiguousarray(design)  # (coefficients, sites)
        self.knots = len(knots)
        self._among, self._between = cdist(knots, knots), cdist(knots, positions)

    def basis(self, phi: float) -> Basis:
        if not self.knots:
            return Basis(self._among, self._among, self._between, np.zeros(self.design.shape[1]))
        root = cholesky(np.exp(self._among * -phi))
        inverse = dtrtri(root, lower=1)[0]
        loadings = inverse @ decay(self._between, phi)
        return Basis(root, inverse, loadings, np.maximum(1 - np.einsum("kn,kn->n", loadings, loadings), 0))

    def steps(self, parameters: Parameters) -> tuple[Array, Array]:
        """The mean and variance, (periods, sites), of each step of x(s)'β_t + u_t(s), which starts from zero."""
        drift = np.diff(parameters.beta, axis=0, prepend=0) @ self.design
        variance = np.zeros_like(drift)
        for t in range(len(drift) if self.knots else 0):
            basis = self.basis(parameters.phi[t])
            drift[t] += basis.inverse_root @ parameters.knot_effects[t] @ basis.loadings
            variance[t] = parameters.sigma2[t] * basis.unexplained
        return drift, variance


@dataclass(frozen=True)
class Readings:
    values: Array  # (periods, sites), with zero in the gaps
    seen: Array  # 1.0 or 0.0

    @classmethod
    def of(cls, values: Array) -> "Readings":
        seen = np.isfinite(values)
        return cls(np.where(seen, values, 0).astype(float, order="C"), seen.astype(float, order="C"))

    def __getitem__(self, periods: slice) -> "Readings":
        return Readings(self.values[periods], self.seen[periods])


@dataclass(frozen=True)
class Model:
    readings: Readings
    sites: Sites
    priors: Priors


def cholesky(matrix: Array) -> Array:
    """LAPACK directly, because at these sizes the checks of numpy's wrapper cost more than the factor."""
    root, failed = dpotrf(matrix, lower=1)
    if failed:
        raise np.linalg.LinAlgError("a matrix is not positive definite")
    return root


def choose_covariates(domain: Domain, reporting: Array, asked: Sequence[str] | None) -> list[str]:
    """The covariates asked for, or else an elevation if one can be used. `reporting` is (variables, sites)."""
    if asked is None:
        for name in domain.covariates:
            called = {name.lower(), domain.coordinates[name].attrs.get("standard_name")}
            if called & _ELEVATION and not any(_fault(domain, each, [name]) for each in reporting):
                return [name]
        return []
    names = [name for name in asked if name != "intercept"]
    if unknown := [name for name in names if name not in domain.covariates]:
        raise InputError(
            f"{KEY}: '{unknown[0]}' is not a coordinate of the sites; choose from {', '.join(domain.covariates)}"
        )
    for each in reporting:
        if fault := _fault(domain, each, names):
            raise InputError(f"{KEY}: {fault}; leave it out")
    return names


def design_at(domain: Domain, names: Sequence[str], home: Domain, reporting: Array) -> Array:
    """(1 + covariates, sites). A value that is missing counts as the mean over the sites of `home` that report."""
    rows = [np.ones(domain.size)]
    for name in names:
        axis = next((axis for axis, called in home.axis_names.items() if called == name), None)
        values = domain.axes[axis] if axis else domain.covariates.get(name)
        if values is None:
            raise InputError(f"'{name}' is a covariate; give it for the new places too, or set {KEY}=[]")
        known = home.covariates[name][reporting]
        if axis == "lon" and domain is not home:
            values = values - 360 * np.round((values - (known.min() + known.max()) / 2) / 360)
        rows.append(np.where(np.isfinite(values), values, known[np.isfinite(known)].mean()))
    return np.array(rows)


def _fault(domain: Domain, reporting: Array, names: Sequence[str]) -> str | None:
    for count, name in enumerate(names, 1):
        values = domain.covariates[name][reporting]
        known = values[np.isfinite(values)]
        if not len(known):
            return f"'{name}' has no value at any site with data"
        if np.ptp(known) <= 1e-6 * np.abs(known).max():
            return f"'{name}' is the same at every site with data, so it is collinear with the intercept"
        rows = design_at(domain, names[:count], domain, reporting)[1:, reporting]
        if np.linalg.eigvalsh(np.atleast_2d(np.corrcoef(rows)))[0] < 1e-8:
            return f"'{name}' is collinear with {', '.join(['the intercept', *names[: count - 1]])}"
    return None


def choose_priors(
    values: Array, design: Array, positions: Array, knots: int, given: PriorSettings
) -> tuple[Priors, Parameters]:
    """Priors that scale with the data, and a first guess, from a least-squares fit to each period.

    `values` is (periods, sites) and varies. The first row of `design` is the intercept.
    """
    p, periods = len(design), len(values)
    # The coefficients of the covariates as they are, from those of the covariates centred and scaled.
    back = np.diag(1 / np.r_[1.0, design[1:].std(1)])
    back[0, 1:] = -design[1:].mean(1) * back.diagonal()[1:]
    mean, total = float(np.nanmean(values)), float(np.nanvar(values))
    beta = _each_period(values, back.T @ design) @ back.T
    residuals = values - beta @ design
    changes = np.diff(residuals, axis=0)
    scatter = _mean_square(residuals, total, total)
    change = _mean_square(changes, scatter, total)
    nearest = KDTree(positions).query(positions, k=[min(2, len(positions))])[1][:, 0]
    # The difference between two neighbours' changes holds four errors of measurement, and little else.
    noise = _mean_square(changes - changes[:, nearest], change, total) / 4 if knots else scatter
    width = extent(positions) or 1.0
    if given.sigma_eta and given.sigma_eta[0] <= p - 1:
        raise InputError(
            f"predictive_process.priors.sigma_eta has {given.sigma_eta[0]:g} degrees of freedom; "
            f"with {p} coefficients, give more than {p - 1}"
        )
    freedom, scale = given.sigma_eta or (p + 1.0, 0.1 * change)
    priors = Priors(
        beta0_mean=np.zeros(p) if given.beta0 else mean * back[:, 0],
        beta0_covariance=given.beta0 * np.eye(p) if given.beta0 else 100 * total * back @ back.T,
        sigma_eta=(freedom, scale * (np.eye(p) if given.sigma_eta else back @ back.T)),
        sigma2=given.sigma2 or (2.0, change),
        tau2=given.tau2 or (2.0, noise),
        phi=given.phi or (1 / width, 60 / width),
    )
    steps, each = np.diff(beta, axis=0), np.ones(periods)
    sigma_eta = (priors.sigma_eta[1] + steps.T @ steps) / periods
    sigma2, phi = np.r_[scatter, change * each[1:]], np.sqrt(np.prod(priors.phi)) * each
    return priors, Parameters(beta, sigma_eta, noise * each, sigma2, phi, np.zeros((periods, knots)))


def _each_period(values: Array, design: Array) -> Array:
    """A period with too few readings for a regression has their mean, and one with none has the last period's fit."""
    beta, last = np.zeros((len(values), len(design))), np.nanmean(values) * np.eye(len(design))[0]
    for t, row in enumerate(values):
        seen = np.isfinite(row)
        if seen.any():
            used = len(design) if seen.sum() > 2 * len(design) else 1
            last = np.zeros(len(design))
            last[0] = row[seen].mean()
            last[:used] += np.linalg.lstsq(design[:used, seen].T, row[seen] - last[0], rcond=1e-3)[0]
        beta[t] = last
    return beta


def _mean_square(values: Array, otherwise: float, total: float) -> float:
    known = values[np.isfinite(values)]
    found = float(np.square(known).mean()) if len(known) else 0.0
    return found if found > 1e-8 * total else otherwise
