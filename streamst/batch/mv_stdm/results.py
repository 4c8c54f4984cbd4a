"""From the chains to what an instrument would have read, and to maps of how each variable drives each other one."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array

from streamst.batch.mv_stdm.model import Model
from streamst.batch.record import Request
from streamst.batch.sampler import Run
from streamst.fields import Domain
from streamst.fields.schema import coordinates_of
from streamst.maths.arrays import Array, Generator
from streamst.maths.gaussians import summarise
from streamst.maths.transitions import damped

if TYPE_CHECKING:
    import xarray as xr

_FITTED_DRAWS, _PATHS = 128, 1000
_SITES_AT_ONCE = 512
_MAPPED_DRAWS, _MAPPED_AT_ONCE = 2000, 1024
_WORDS = {"mean": "posterior mean", "lower": "2.5% quantile", "upper": "97.5% quantile"}


def predicted(
    model: Model, run: Run, basis: csr_array, wanted: Array, request: Request, rng: Generator
) -> list[dict[str, Array]]:
    """Each variable's mixture over the draws, summarised on the model's scale where it is `wanted` (M, places)."""
    shape = (model.data.counts.shape[1] + request.horizon, basis.shape[0])
    shapes = {"mean": shape, "sd": shape, "quantile": (len(request.quantiles), *shape)}
    out = [{name: np.full(each, np.nan) for name, each in shapes.items()} for _ in wanted]
    batches = [
        (i, some, basis[some])
        for i, places in enumerate(map(np.flatnonzero, wanted))
        for some in np.split(places, range(_SITES_AT_ONCE, len(places), _SITES_AT_ONCE))
        if len(some)
    ]
    for t, (states, sigma2) in enumerate(_periods(model, run, request.horizon, rng)):
        for i, some, rows in batches:
            means, variances = (rows @ states[:, i].T).T[None], sigma2[None, :, i, None]
            for name, values in summarise(means, variances, request.quantiles).items():
                out[i][name][..., t, some] = values[..., 0, :]
    return out


def _periods(model: Model, run: Run, horizon: int, rng: Generator) -> Iterator[tuple[Array, Array]]:
    """Draws of the states, (draws, M, K), and of σ², (draws, M), period by period."""
    kept, counts = run.latents["states"], model.data.counts

    def borrowed(draws: Array) -> Array:
        """A period with no data has only a prior for σ², with no mean, so it takes that of a period with some."""
        periods = [rng.choice(np.flatnonzero(row), len(draws)) for row in counts]
        return np.column_stack([run.beside["sigma2"][draws, i, each] for i, each in enumerate(periods)])

    draws = np.linspace(0, len(kept) - 1, min(len(kept), _FITTED_DRAWS)).astype(int)
    for t, seen in enumerate(counts.T > 0):
        states, sigma2 = kept[draws, ..., t].astype(float), run.beside["sigma2"][draws, :, t]
        # The mean is known from every draw, and not only from these.
        states += run.means["states"][..., t] - states.mean(0)
        yield states, sigma2 if seen.all() else np.where(seen, sigma2, borrowed(draws))
    if not horizon:
        return
    # Paths come in pairs with opposite innovations, which then add no error to the mean.
    half = np.linspace(0, len(kept) - 1, _PATHS // 2).astype(int)
    draws, root = np.tile(half, 2), np.linalg.inv(model.autoregression).T
    states, tau = kept[draws, ..., -1].astype(float), np.sqrt(run.beside["tau2"][draws, :, None])
    states += run.means["states"][..., -1] - states.mean(0)
    transition = damped(run.beside["transition"][draws, -1], 1.0) if model.free.any() else None
    for _ in range(horizon):
        shocks = rng.standard_normal((len(half), *states.shape[1:])) @ root
        states = states if transition is None else np.einsum("dijk,djk->dik", transition, states)
        states = states + tau * np.concatenate([shocks, -shocks])
        yield states, borrowed(draws)


def effects(transition: Array, basis: csr_array, wanted: Array, domain: Domain, coords: dict[str, Any]) -> "xr.Dataset":
    """The maps ΦAᵢⱼ, from draws (chains, draws, spans, M, M, K). Intervals are of the maps, not maps of intervals."""
    import xarray as xr

    draws = transition.reshape(-1, *transition.shape[2:])
    draws = draws[np.linspace(0, len(draws) - 1, min(len(draws), _MAPPED_DRAWS)).astype(int)]
    found = {"effect": (draws, ("span",), "effect of the driver on the variable a period later")}
    if draws.shape[1] == 2:
        found["change"] = (draws[:, 1] - draws[:, 0], (), "later effect less the earlier")  # type: ignore[assignment]
    data = {}
    for key, (values, leading, words) in found.items():
        for (name, statistic), maps in zip(_WORDS.items(), _projected(values, basis, wanted), strict=True):
            shaped, attrs = maps.reshape(*maps.shape[:-1], *domain.shape), {"long_name": f"{statistic} of the {words}"}
            data[f"{key}_{name}"] = ((*leading, "variable", "driver", *domain.dims), shaped, attrs)
    places = coordinates_of(domain)
    return xr.Dataset(data, places | {name: coords[name] for name in ("span", "variable", "driver")})


def _projected(draws: Array, basis: csr_array, wanted: Array) -> Array:
    out, places = np.full((3, *draws.shape[1:-1], basis.shape[0]), np.nan), np.flatnonzero(wanted)
    for start in range(0, len(places), _MAPPED_AT_ONCE):
        some = places[start : start + _MAPPED_AT_ONCE]
        weights = basis[some].toarray()
        weights /= weights.sum(1, keepdims=True)
        for block in np.ndindex(draws.shape[1:-1]):
            maps = weights @ draws[(slice(None), *block)].T
            out[(slice(None), *block)][:, some] = maps.mean(1), *np.quantile(maps, [0.025, 0.975], axis=1)
    return out
