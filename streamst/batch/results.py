"""From a job's chains to its results: predictive summaries, and a posterior that ArviZ opens, with its diagnostics."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr, ndtri

from streamst.batch.protocol import Job, Run
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

MOST_RHAT, LEAST_ESS = 1.05, 100.0


@dataclass(frozen=True)
class Diagnosis:
    """R-hat and ESS (Vehtari and others 2021), the worst over a parameter's elements. R-hat is NaN if none varies."""

    r_hat: float
    ess_bulk: float
    ess_tail: float

    @property
    def poor(self) -> bool:
        return self.r_hat > MOST_RHAT or self.ess_bulk < LEAST_ESS


def diagnose(draws: Array) -> Diagnosis:
    """From draws (chains, draws, ...). Elements that are fixed, or undefined throughout, are passed over."""
    from arviz_stats.base import array_stats

    draws = np.moveaxis(draws.reshape(*draws.shape[:2], -1), -1, 0)
    draws = draws[~np.isnan(draws).all((1, 2)) & (draws != draws[:, :1, :1]).any((1, 2))]
    if not len(draws):
        return Diagnosis(np.nan, np.nan, np.nan)
    if not np.isfinite(draws).all():
        return Diagnosis(np.inf, 0.0, 0.0)
    # A lone chain can only be compared with itself.
    half = draws.shape[2] // 2
    compared = draws if draws.shape[1] > 1 else draws[..., : 2 * half].reshape(-1, 2, half)
    with np.errstate(all="ignore"):
        r_hat = np.nan_to_num(array_stats.rhat(compared), nan=np.inf, posinf=np.inf)
        bulk, tail = array_stats.ess(draws, method="bulk"), array_stats.ess(draws, method="tail", prob=(0.05, 0.95))
    return Diagnosis(
        float(r_hat.max()) if r_hat.max() < 1e3 else np.inf,
        float(np.nan_to_num(bulk).min()),
        float(np.nan_to_num(tail).min()),
    )


def complaint(found: Mapping[str, Diagnosis]) -> str | None:
    """What is wrong with the chains, in plain words."""
    poor = [f"{name} (R-hat {each.r_hat:.2f}, ESS {each.ess_bulk:.0f})" for name, each in found.items() if each.poor]
    if not poor:
        return None
    return (
        f"the chains have not converged for {', '.join(poor)}; R-hat should be at most {MOST_RHAT} and ESS at least "
        f"{LEAST_ESS:.0f}. The results cannot be trusted until mcmc.warmup and mcmc.draws are raised"
    )


def posterior(job: Job, run: Run) -> "xr.Dataset":
    """Each parameter's attributes hold its worst diagnostics, and the dataset's `warning` any complaint."""
    import xarray as xr

    dims, coords = job.layout()
    found = {name: diagnose(draws) for name, draws in run.parameters.items()}
    data = {
        name: (("chain", "draw", *dims[name]), draws, asdict(found[name])) for name, draws in run.parameters.items()
    }
    chains, draws = next(iter(run.parameters.values())).shape[:2]
    warning = complaint(found)
    attrs = {"inference_library": "streamst", "converged": int(not warning)} | ({"warning": warning} if warning else {})
    return xr.Dataset(data, {"chain": np.arange(chains), "draw": np.arange(draws), **coords}, attrs)


def results(job: Job, run: Run, seed: int) -> "xr.DataTree":
    import xarray as xr

    groups = job.results(run, np.random.default_rng([seed, 2**31]))
    groups["/"].attrs["notes"] = "\n".join(job.notes)
    return xr.DataTree.from_dict({**groups, "posterior": posterior(job, run)})


def summarise(means: Array, variances: Array, probabilities: Array) -> dict[str, Array]:
    """The mean, sd and quantiles of equal mixtures of Gaussians along the middle axis, such as over a chain's draws."""
    mean, sd = means.mean(1), np.sqrt(variances.mean(1) + means.var(1))
    quantiles = np.empty((len(probabilities), *mean.shape))
    for t in range(len(mean)):
        centres, scales = (means[t] - mean[t]) / sd[t], np.sqrt(variances[t]) / sd[t]
        for row, probability in zip(quantiles, probabilities, strict=True):
            row[t] = mean[t] + sd[t] * _quantile(centres, scales, probability)
    return {"mean": mean, "sd": sd, "quantile": quantiles}


def _quantile(centres: Array, scales: Array, probability: float) -> Array:
    """Newton's method, which bisects when it leaves its bracket. The mixtures are standardised."""
    own = centres + scales * ndtri(probability)
    low, high, x = own.min(0), own.max(0), own.mean(0)
    for _ in range(60):
        z = (x - centres) / scales
        excess = ndtr(z).mean(0) - probability
        low, high = np.where(excess < 0, x, low), np.where(excess > 0, x, high)
        slope = (np.exp(-0.5 * z * z) / scales).mean(0) / np.sqrt(2 * np.pi)
        newton = x - excess / np.maximum(slope, 1e-300)
        x, before = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2), x
        if np.abs(x - before).max() < 1e-3:
            break
    return x
