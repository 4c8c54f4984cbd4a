"""From the chains to what an instrument would have read, and to the criterion of Gelfand and Ghosh (1998)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from streamst.batch.predictive_process.model import Model, Parameters, Readings, Sites, design_at
from streamst.batch.predictive_process.random_walks import Likelihood, smooth
from streamst.batch.record import Request
from streamst.batch.sampler import Run
from streamst.fields import Domain
from streamst.maths.arrays import Array, Generator
from streamst.maths.gaussians import summarise
from streamst.online.places import SAME_PLACE

if TYPE_CHECKING:
    import xarray as xr

_DRAWS = 400
_AT_ONCE = 4_000_000  # numbers in an array of periods, draws and sites


@dataclass(frozen=True)
class Targets:
    """The places at which one variable is wanted."""

    wanted: Array  # a mask, which leaves out the cells of a grid that have no data
    positions: Array
    design: Array
    sources: Array  # the fitted site that each one is, or −1

    @classmethod
    def of(cls, domain: Domain, reporting: Array, covariates: Sequence[str], at: Domain | None) -> "Targets":
        design = design_at(domain, covariates, domain, reporting)
        if at is None:
            sources = np.where(reporting, reporting.cumsum() - 1, -1)
            return cls(reporting | (not domain.is_grid), domain.positions, design, sources)
        distances, nearest = KDTree(domain.positions[reporting]).query(at.positions)
        same, design = distances < SAME_PLACE, design[:, reporting][:, nearest]
        if not same.all():
            design = np.where(same, design, design_at(at, covariates, domain, reporting))
        return cls(np.ones(at.size, bool), at.positions, design, np.where(same, nearest, -1))


def fitted(
    run: Run, variable: int, model: Model, targets: Targets, knots: Array, request: Request, rng: Generator
) -> dict[str, Array]:
    draws, readings = _draws(run, variable), model.readings
    informed = np.flatnonzero(readings.seen.any(1))
    # The first step is from nothing to the whole field, and is like no other.
    like = rng.choice(informed[1:] if len(informed) > 1 else informed, (request.horizon, len(draws)))
    shape = (len(readings.values) + request.horizon, len(targets.wanted))
    shapes = {"mean": shape, "sd": shape, "quantile": (len(request.quantiles), *shape)}
    out = {name: np.full(each, np.nan) for name, each in shapes.items()}
    wanted, size = np.flatnonzero(targets.wanted), max(_AT_ONCE // (shape[0] * len(draws)), 32)
    for start in range(0, len(wanted), size):
        some = wanted[start : start + size]
        sources, sites = targets.sources[some], Sites(targets.design[:, some], targets.positions[some], knots)
        own = Readings(readings.values[:, sources] * (sources >= 0), readings.seen[:, sources] * (sources >= 0))
        for name, values in summarise(*predict(draws, sites, own, like), request.quantiles).items():
            out[name][..., some] = values
    return out


def _draws(run: Run, variable: int) -> list[Parameters]:
    if run.latents:
        kept = {**run.beside, **run.latents}
    else:
        kept = {name: each.reshape(-1, *each.shape[2:]) for name, each in run.parameters.items()}
        kept |= {"sigma2": kept["tau2"], "phi": kept["tau2"], "knot_effects": kept["beta"][..., :0]}  # never read
    count = len(kept["beta"])
    chosen = np.linspace(0, count - 1, min(count, _DRAWS)).astype(int)
    return [Parameters(**{name: each[i, variable].astype(float) for name, each in kept.items()}) for i in chosen]


def criteria(run: Run, names: Sequence[str]) -> "xr.Dataset":
    """G, P and D of section 2.2. D sums the mean square distance of a replicate from its reading, so P is D − G."""
    import xarray as xr

    g = np.array([np.square(run.means[f"misfit_{index}"]).sum() for index in range(len(names))])
    d = np.array([run.means[f"loss_{index}"] for index in range(len(names))])
    scores = {"G": (g, "lack of fit"), "P": (d - g, "predictive variance"), "D": (d, "G + P; lower is better")}
    return xr.Dataset(
        {key: ("variable", values, {"long_name": words}) for key, (values, words) in scores.items()},
        {"variable": list(names)},
    )


def predict(draws: Sequence[Parameters], sites: Sites, readings: Readings, like: Array) -> tuple[Array, Array]:
    """The Gaussian of a reading given each draw: its means and variances, (periods + horizon, draws, sites).

    A period to come has no variances of its own: it takes those of the fitted period in `like`, (horizon, draws).
    """
    drift, variance = np.empty((2, len(readings.values), len(draws), sites.design.shape[1]))
    for index, draw in enumerate(draws):
        drift[:, index], variance[:, index] = sites.steps(draw)
    tau2 = np.array([draw.tau2 for draw in draws]).T[..., None]
    level = smooth(Likelihood(readings.seen[:, None] / tau2, readings.values[:, None] / tau2), drift, variance)
    each = np.arange(len(draws))
    step = np.einsum("pn,dpq,qn->dn", sites.design, np.array([draw.sigma_eta for draw in draws]), sites.design)
    # The bias adjustment gives the process the variance σ² everywhere.
    sigma2 = np.array([draw.sigma2 * bool(sites.knots) for draw in draws]).T[..., None]
    later = level.variance[-1] + np.cumsum(step + sigma2[like, each], axis=0) + tau2[like, each]
    return (
        np.concatenate([level.mean, np.broadcast_to(level.mean[-1], later.shape)]),
        np.concatenate([level.variance + tau2, later]),
    )
