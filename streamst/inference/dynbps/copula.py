"""The copula of the DYNBPS forecast: joint draws of algorithm S1, each mapped through its own marginal to a uniform."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import softmax

from streamst.inference.dynbps.tiled_copula import TiledCopula
from streamst.maths import student
from streamst.maths.arrays import Array, Generator
from streamst.maths.dynbps import forecasting
from streamst.online.covariates import Places
from streamst.online.leads import NEXT
from streamst.online.member import ForecastRequest
from streamst.online.members.dynbps.member import Dynbps, DynbpsState, Reach
from streamst.online.members.dynbps.tiled import Tiled
from streamst.online.model import Model, State

# Gives so many joint draws, (count, leads, q, places), with uniform marginals, at leads 1, 2, …
Copula = Callable[[int, Generator], Array]
# Up to this many places of a full grid, draws come from their own covariance. Past it they are made on the grid.
FEW_PLACES = 1000


def candidate_weights(model: Model, state: State) -> Array | None:
    """How often each candidate is drawn from, (q, J): by the stacking weights only in the paper's model."""
    return model.mean_weights(state, NEXT)[0] if model.spec.settings.dynbps_alone else None


def dynbps_copula(
    member: Dynbps | Tiled, state: Any, request: ForecastRequest, places: Places | None, weights: Array | None
) -> Copula:
    """The copula at some places, whose covariates the request holds, or else at the member's own sites.

    Each path keeps one candidate, drawn by `weights`, (q, J). Single sites' scores say little of dependence, so
    without weights the joint likelihood chooses it.
    """
    if isinstance(member, Tiled):
        places = Places(member.positions, {}, np.arange(len(member.positions))) if places is None else places
        return partial(TiledCopula(member.whole, member.tile_groups, places).uniforms, state, request, weights)
    if places is not None and member.backend == "zonal" and len(places) > FEW_PLACES:
        reaches = [member.reach_at(group, places) for group in state.groups]
        return partial(_uniforms, member, state, reaches, member.designs(state, request, places), weights)
    if places is not None:
        member, state = member.moved(state, places)
    reaches = [member.reach(group) for group in state.groups]
    return partial(_uniforms, member, state, reaches, member.designs(state, request), weights)


def _uniforms(
    member: Dynbps,
    state: DynbpsState,
    reaches: list[Reach],
    designs: Array,
    weights: Array | None,
    count: int,
    rng: Generator,
) -> Array:
    out = np.full((count, len(designs), member.variables, designs.shape[-1]), np.nan)
    leads = np.arange(1, len(designs) + 1)
    for variables, group, (places, operators) in zip(member.groups, state.groups, reaches, strict=True):
        row_variances = member.marginals(group, leads, designs[..., places], operators)[1]
        evidence = np.concatenate([batch.log_evidence() for batch in group.batches])
        shares = softmax(evidence) if weights is None else weights[variables].mean(0)
        chosen = rng.choice(len(shares), count, p=shares / shares.sum())
        for candidate in np.unique(chosen) if len(places) else ():
            which, index = member.locate(candidate)
            batch, paths = group.batches[which], np.flatnonzero(chosen == candidate)
            given = (index, designs[..., places], len(paths), rng, operators[which] if operators else None)
            draws = forecasting.deviations(member.dynamics(group)[which], batch, *given)
            sigma = batch.scatter[index].diagonal()[:, None]
            draws /= np.sqrt(row_variances[:, candidate, None] * sigma / batch.predictive_dof)
            out[np.ix_(paths, leads - 1, variables, places)] = student.cdf(draws, batch.predictive_dof)
    unknown = np.isnan(out)
    out[unknown] = rng.random(int(unknown.sum()))
    return out
