"""What the network sees of a window: each site's changes, smoothed over its surroundings, free of units."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamst.amortised.teacher import Teacher, Window
from streamst.maths.arrays import Array
from streamst.maths.dynbps.dynamics import Dynamics

# The nuggets of the smoothers, as multiples of the candidates' typical noise.
NUGGETS = np.array([0.15, 1.0, 6.0])


class Inputs(NamedTuple):
    """The network's inputs, with a row for each variable and site. An axis of length 2 holds Y and Ω."""

    sequence: Array  # (rows, periods, ·), for the recurrent layer
    fixed: Array  # (rows, ·), for the dense layer
    terms: Array  # (rows, ·), for the linear path
    spread: Array  # (rows, 2), a first guess at each standard deviation


@dataclass(frozen=True)
class _KernelFeatures:
    """The features of a window under the kernel of one range."""

    changes: Array  # (periods, 1 + smoothers, q, n), as they are and then smoothed
    energy: Array  # (periods, q, n), of each mode's change over its variance
    bands: Array  # (smoothers + 1, n), weights on the modes, from the smoothest to the roughest
    trend: Array  # (q, n), XB in the next period
    trend_variance: Array  # (2, n), the row variance of XB in the next period and in the last
    self_weight: Array  # (n,), the weight of a site in its own smoothing


def inputs_of(teacher: Teacher, window: Window) -> tuple[Inputs, Array]:
    """The inputs, and the unit (q,) in which they and the network's answers are measured."""
    (periods, q, n), designs = window.values.shape, teacher.designs(window)
    noise, rho = np.exp(np.log(teacher.member.noise).mean()), teacher.member.candidates[:, 2].mean()
    batches = sorted(teacher.batches, key=lambda batch: batch.kernel.range)
    views = [
        _kernel_features(batch, noise, rho, window.values, designs) for batch in batches[:: max(len(batches) - 1, 1)]
    ]
    prior = teacher.settings.dynbps.scale_prior / (periods * n)
    unit = np.sqrt(prior + np.mean([view.energy.mean((0, 2)) for view in views], 0))

    def rows(*parts: Array) -> Array:
        """From parts (k, q or 1, n or 1)."""
        whole = np.concatenate([np.broadcast_to(part, (len(part), q, n)) for part in parts], dtype=np.float32)
        return whole.reshape(len(whole), -1).T

    changes = np.concatenate([view.changes for view in views], 1) / unit[:, None]
    trends = np.array([view.trend for view in views]) / unit[:, None]
    bands = np.concatenate([view.energy @ view.bands.T for view in views], -1).mT / unit**2
    # The stack's weights answer to a site's errors in all the variables together.
    surprise = np.log1p(np.square(changes[:, :1]).mean(2, keepdims=True))
    steps = zip(np.arcsinh(changes.astype(np.float32)), np.log(bands + 1e-3)[..., None] / 2, surprise, strict=True)
    spread = np.sqrt(np.mean([view.trend_variance for view in views], 0) + np.array([[1 + noise], [1]]))[:, None]
    fixed = rows(
        np.log(spread),
        np.array([view.self_weight for view in views])[:, None],
        np.log(bands.mean(0) + 1e-3)[..., None],
        np.log(bands.mean((0, 2)) + 1e-3)[:, None, None],
        np.arcsinh(trends - trends.mean(0)),
        (prior / unit**2)[None, :, None],
    )
    terms = rows(changes.reshape(-1, q, n), trends, spread)
    return Inputs(np.stack([rows(*step) for step in steps], 1), fixed, terms, rows(spread)), unit


def _kernel_features(batch: Dynamics, noise: float, rho: float, values: Array, designs: Array) -> _KernelFeatures:
    kernel, modes = batch.kernel, batch.kernel.eigenvalues
    variance = np.tile(modes + (1 + rho**2) * noise, (len(values), 1))
    variance[0] = (1 + batch.state_prior * rho**2) * modes + noise
    rotated, columns = kernel.to_basis(values), np.array([kernel.design_to_basis(each) for each in designs[:-1]])
    coefficients, last = _regression(batch, rho, _changes(rotated, rho), columns, variance)
    change = _changes(rotated - coefficients @ columns, rho)
    gains = modes / (modes + noise * NUGGETS[:, None])
    plain = _changes(values - coefficients @ designs[:-1], rho)
    bands = np.diff(gains[::-1], axis=0, prepend=0.0, append=1.0)
    ahead = last + batch.drift * np.eye(len(last))
    return _KernelFeatures(
        np.concatenate([plain[:, None], kernel.to_sites(change[:, None] * gains[:, None])], 1),
        change**2 / variance[:, None],
        bands / bands.sum(1, keepdims=True),
        coefficients[-1] @ designs[-1],
        np.array([((ahead @ designs[-1]) * designs[-1]).sum(0), ((last @ designs[-2]) * designs[-2]).sum(0)]),
        kernel.site_variances(gains[1:2])[0],
    )


def _changes(series: Array, rho: float) -> Array:
    return np.concatenate([series[:1], series[1:] - rho * series[:-1]])


def _regression(batch: Dynamics, rho: float, changes: Array, columns: Array, variance: Array) -> tuple[Array, Array]:
    """Rough coefficients (periods, q, p), and the last period's row covariance.

    The change Y_t − ρY_{t−1} has the mean X_t B_t − ρX_{t−1}B_{t−1}, and is taken as independent of the others.
    """
    (periods, p, _), q = columns.shape, changes.shape[1]
    gram, moments = np.zeros(((periods + 1) * p,) * 2), np.zeros(((periods + 1) * p, q))
    for t, before in enumerate([0 * columns[0], *columns[:-1]]):
        pair, both = slice(t * p, (t + 2) * p), np.concatenate([-rho * before, columns[t]])
        gram[pair, pair] += both / variance[t] @ both.T
        moments[pair] += both / variance[t] @ changes[t].T
    ages = np.arange(periods + 1)
    prior = np.kron(batch.state_prior + batch.drift * np.minimum.outer(ages, ages), np.eye(p))
    covariance = np.linalg.solve(np.eye(len(gram)) + prior @ gram, prior)
    return (covariance @ moments).reshape(periods + 1, p, q)[1:].mT, covariance[periods * p :, periods * p :]


class Examples(NamedTuple):
    """Training examples: inputs and their exact quantiles, in each window's own unit."""

    inputs: Inputs
    targets: Array  # (rows, 2, levels)
    sd: Array  # (rows, 2)

    def rows(self, chosen: Array) -> "Examples":
        return Examples(Inputs(*(each[chosen] for each in self.inputs)), self.targets[chosen], self.sd[chosen])
