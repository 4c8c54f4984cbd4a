"""The dynamic predictive process bound to a record: what it refuses, where its chains start, and what it gives back.

The results are what an instrument would have read, and the criterion of Gelfand and Ghosh (1998).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from streamst.batch.knots import knot_places, place_knots
from streamst.batch.predictive_process.model import (
    Model,
    Parameters,
    Readings,
    Sites,
    choose_covariates,
    choose_priors,
    design_at,
)
from streamst.batch.predictive_process.random_walks import Likelihood, smooth
from streamst.batch.predictive_process.sampler import PredictiveProcessSampler
from streamst.batch.protocol import Job, Record, Request, Run
from streamst.batch.results import summarise
from streamst.batch.settings import PredictiveProcessSettings
from streamst.errors import InputError
from streamst.fields import Domain, to_dataset
from streamst.maths.arrays import Array, Generator
from streamst.online.covariates import SAME_PLACE

if TYPE_CHECKING:
    import xarray as xr

_DRAWS = 400
_AT_ONCE = 4_000_000  # numbers in an array of periods, draws and sites
_KNOTS = 25
# Not `time`, which groups share with the root, where it runs on to the horizon.
_DIMS = {"beta": ("period", "coefficient"), "sigma_eta": ("coefficient", "other_coefficient")}
_TITLE = "Dynamic predictive process"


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


@dataclass(frozen=True)
class PredictiveProcessJob:
    record: Record
    request: Request
    covariates: list[str]
    knots: Array
    targets: tuple[Targets, ...]
    sampler: PredictiveProcessSampler
    notes: list[str]
    lengths: tuple[int, int]

    def layout(self) -> tuple[Mapping[str, tuple[str, ...]], Mapping[str, Any]]:
        schema, coefficients = self.record.schema, ["intercept", *self.covariates]
        return {name: ("variable", *_DIMS.get(name, ("period",))) for name in self.sampler.names}, {
            "variable": list(schema.names),
            "period": ("period", schema.calendar.times(np.array(self.record.periods))),
            "coefficient": coefficients,
            "other_coefficient": coefficients,
        }

    def learned(self, run: Run) -> dict[str, Array]:
        domain, reporting = self.record.schema.domain, np.transpose(np.isfinite(self.record.values).any(0))
        design = np.array([design_at(domain, self.covariates, domain, used) for used in reporting])
        return posterior_means(run.parameters) | {"knots": self.knots, "design": design}

    def results(self, run: Run, rng: Generator) -> dict[str, "xr.Dataset"]:
        schema, request = self.record.schema, self.request
        results = {
            name: fitted(run, index, self.sampler.models[index], self.targets[index], self.knots, request, rng)
            for index, name in enumerate(schema.names)
        }
        periods = self.record.first + np.arange(len(self.record.values) + request.horizon)
        where = replace(schema, domain=request.at or schema.domain)
        root = to_dataset(where, periods, results, quantiles=request.quantiles, title=_TITLE)
        scores = criteria(run, schema.names)
        root.attrs["summary"] = "\n".join(
            f"{name}: " + ", ".join(f"{key} = {_plain(float(scores[key][index]))}" for key in "GPD")
            for index, name in enumerate(schema.names)
        )
        groups = {"/": root, "criteria": scores}
        return groups | ({"knots": knot_places(schema.domain, self.knots)} if len(self.knots) else {})


def prepare(record: Record, settings: PredictiveProcessSettings, request: Request) -> Job:
    domain = record.schema.domain
    reporting = np.transpose(np.isfinite(record.values).any(0))
    for name, values in zip(record.schema.names, np.moveaxis(record.values, 2, 0), strict=True):
        known = values[np.isfinite(values)]
        if not len(known) or np.ptp(known) == 0:
            fault = f"is always {known[0]:g}" if len(known) else "has no values in these periods"
            raise InputError(f"'{name}' {fault}, so there is nothing to fit; choose other variables or periods")
    covariates = choose_covariates(domain, reporting, settings.covariates)
    anywhere, knots = reporting.max(0), domain.positions[:0]
    if settings.spatial:
        places = len(np.unique(domain.positions[anywhere], axis=0))
        asked = settings.knots or min(_KNOTS, max(places // 2, 1))
        knots = place_knots(domain, anywhere, asked, "predictive_process.knots")
    if (phi := settings.priors.phi) and len(knots) > 1 and phi[0] * pdist(knots).min() < 1e-10:
        raise InputError(
            f"predictive_process.priors.phi starts at {phi[0]:g} per km, where the knots cannot be told apart; raise it"
        )
    models, guesses, targets = [], [], []
    for index, used in enumerate(reporting):
        values = record.values[:, used, index].astype(float)
        values[np.isinf(values)] = np.nan
        design, positions = design_at(domain, covariates, domain, used)[:, used], domain.positions[used]
        priors, guess = choose_priors(values, design, positions, len(knots), settings.priors)
        models.append(Model(Readings.of(values), Sites(design, positions, knots), priors))
        guesses.append(guess)
        targets.append(Targets.of(domain, used, covariates, request.at))
    process = f"{len(knots)} knots" if len(knots) else "no spatial process"
    notes = [f"{anywhere.sum():,} sites with data, {process}; coefficients: {', '.join(['intercept', *covariates])}"]
    for name in covariates:
        if absent := (~np.isfinite(domain.covariates[name][anywhere])).sum():
            notes.append(f"'{name}' is missing at {absent:,} of the sites, and counts there as its mean")
    warmup = 200
    if request.warm and _suits(request.warm, models):
        guesses = [_warmed(guess, request.warm, index, models[index]) for index, guess in enumerate(guesses)]
        warmup = 100
    sampler = PredictiveProcessSampler(tuple(models), tuple(guesses))
    return PredictiveProcessJob(record, request, covariates, knots, tuple(targets), sampler, notes, (warmup, 800))


def _plain(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"


def posterior_means(draws: Mapping[str, Array]) -> dict[str, Array]:
    """Means over the draws and the periods, for each variable. With no spatial process σ² and φ are zero."""
    found = {"sigma_eta": draws["sigma_eta"].mean((0, 1)), "tau2": draws["tau2"].mean((0, 1, 3))}
    if "phi" not in draws:
        return found | {name: np.zeros_like(found["tau2"]) for name in ("sigma2", "phi")}
    # The first period's step is the whole field. Readings fix σ²φ better than either, so its mean is what is kept.
    later = slice(min(1, draws["phi"].shape[3] - 1), None)
    sigma2, phi = draws["sigma2"][..., later], draws["phi"][..., later]
    return found | {"sigma2": sigma2.mean((0, 1, 3)), "phi": (sigma2 * phi).sum((0, 1, 3)) / sigma2.sum((0, 1, 3))}


def _suits(warm: Mapping[str, Array], models: list[Model]) -> bool:
    """Whether it is from the same submodel, with as many variables and coefficients."""
    q, p, spatial = len(models), len(models[0].sites.design), models[0].sites.knots > 0
    shapes = {"sigma_eta": (q, p, p), "tau2": (q,), "sigma2": (q,), "phi": (q,)}
    alike = all(name in warm and warm[name].shape == shape for name, shape in shapes.items())
    return alike and bool(warm["phi"].all()) == spatial


def _warmed(guess: Parameters, warm: Mapping[str, Array], index: int, model: Model) -> Parameters:
    each = np.ones(len(guess.beta))
    guess = replace(guess, sigma_eta=warm["sigma_eta"][index], tau2=warm["tau2"][index] * each)
    if not model.sites.knots:
        return guess
    # The bounds follow the sites, so they may have moved.
    low, high = model.priors.phi
    phi = np.clip(warm["phi"][index], low + 1e-3 * (high - low), high - 1e-3 * (high - low))
    return replace(guess, sigma2=np.r_[guess.sigma2[0], warm["sigma2"][index] * each[1:]], phi=phi * each)
