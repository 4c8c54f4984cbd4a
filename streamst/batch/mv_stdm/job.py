"""MV-STDM bound to a record: its anomalies and nodes, where its chains start, its predictions and maps of effects."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from streamst.batch.knots import knot_places
from streamst.batch.mv_stdm.model import Model, Parameters, SufficientStatistics
from streamst.batch.mv_stdm.sampler import MvStdmSampler
from streamst.batch.protocol import Job, Record, Request, Run
from streamst.batch.results import summarise
from streamst.batch.settings import MvStdmSettings
from streamst.errors import InputError, option
from streamst.fields import Domain, to_dataset
from streamst.fields.schema import coordinates_of
from streamst.maths.arrays import Array, Generator
from streamst.maths.wendland import Lattice, damped, lattice_within

if TYPE_CHECKING:
    import xarray as xr

LEAST_VALUES = 3
_SITES_A_NODE, _FEWEST_NODES, _MOST_NODES = 7, 12, 162
_LEAST_PERIODS, _LARGEST = 3, 1e4
_COLD, _WARM = (100, 250), (50, 250)
_DIMS = {"tau2": ("variable",), "sigma2": ("variable", "period"), "transition": ("span", "variable", "driver", "node")}
_FITTED_DRAWS, _PATHS = 128, 1000
_SITES_AT_ONCE = 512
_MAPPED_DRAWS, _MAPPED_AT_ONCE = 2000, 1024
_WORDS = {"mean": "posterior mean", "lower": "2.5% quantile", "upper": "97.5% quantile"}


@dataclass(frozen=True)
class MonthlyClimate:
    """Each site's mean and standard deviation in each calendar month, which give the standardised anomalies."""

    mean: Array  # (12, sites, variables), NaN where a site has too few values in that month
    sd: Array

    @classmethod
    def of(cls, record: Record, horizon: int) -> "MonthlyClimate":
        calendar = record.schema.calendar
        periods = record.first + np.arange(len(record.values) + horizon)
        months, (mean, sd) = calendar.month(periods), np.full((2, 12, *record.values.shape[1:]), np.nan)
        for month in np.unique(months):
            values = np.ma.masked_invalid(record.values[months[: len(record.values)] == month].astype(float))
            enough = values.count(0) >= LEAST_VALUES
            if not enough.any(0).all():
                raise InputError(
                    f"'{record.schema.names[enough.any(0).argmin()]}' cannot be standardised: no site has "
                    f"{LEAST_VALUES} values in the calendar month of {calendar.label(periods[months == month][0])}; "
                    "fit more years, or give anomalies and set mv_stdm.standardise = false"
                )
            mean[month][enough] = values.mean(0).data[enough]
            sd[month][enough] = (values.std(0, ddof=1) * (values.max(0) > values.min(0))).data[enough]
        return cls(mean, sd)

    def anomalies(self, record: Record) -> Array:
        """A value that cannot be standardised, such as that of a month which is always dry, becomes a gap."""
        months = record.schema.calendar.month(np.array(record.periods))
        return (record.values - self.mean[months]) / np.where(self.sd > 0, self.sd, np.nan)[months]

    def at(self, sites: Array, places: Array) -> "MonthlyClimate":
        """Each place takes the climate of the nearest site that has one."""
        mean, sd = np.full((2, 12, len(places), self.mean.shape[2]), np.nan)
        for month, i in np.argwhere(np.isfinite(self.mean).any(1)):
            known = np.isfinite(self.mean[month, :, i])
            source = np.flatnonzero(known)[KDTree(sites[known]).query(places)[1]]
            if places is sites:  # two stations may share a place
                source[known] = np.flatnonzero(known)
            mean[month, :, i], sd[month, :, i] = self.mean[month, source, i], self.sd[month, source, i]
        return MonthlyClimate(mean, sd)


@dataclass(frozen=True)
class MvStdmJob:
    record: Record
    request: Request
    lattice: Lattice
    climate: MonthlyClimate | None
    sampler: MvStdmSampler
    notes: list[str]
    lengths: tuple[int, int]

    def layout(self) -> tuple[Mapping[str, tuple[str, ...]], Mapping[str, Any]]:
        calendar, names, periods = self.record.schema.calendar, list(self.record.schema.names), self.record.periods
        spans = [periods[span] for span in self.sampler.model.spans]
        places = knot_places(self.record.schema.domain, self.lattice.nodes)
        return _DIMS, {
            "variable": names,
            "driver": names,
            "period": ("period", calendar.times(np.array(periods))),
            "span": [f"{calendar.label(span[0])} to {calendar.label(span[-1])}" for span in spans],
            **{str(key).replace("knot", "node"): ("node", each.values, each.attrs) for key, each in places.items()},
        }

    def learned(self, run: Run) -> dict[str, Array]:
        """The later span's transition, and one σ² for each variable, in which each value seen counts once."""
        means = {name: each.mean((0, 1)) for name, each in run.parameters.items()}
        return {
            "nodes": self.lattice.nodes,
            "spacing": np.array([self.lattice.spacing]),
            "transition": means.get("transition", self.sampler.guess.transition)[-1],
            "tau2": means["tau2"],
            "sigma2": np.average(means["sigma2"], axis=1, weights=self.sampler.model.data.counts),
        }

    def results(self, run: Run, rng: Generator) -> dict[str, "xr.Dataset"]:
        schema, request, model = self.record.schema, self.request, self.sampler.model
        where = request.at or schema.domain
        basis, wanted = self.lattice.basis(where.positions), self.lattice.covers(where.positions)
        wanted = np.tile(wanted, (len(schema.names), 1))
        if request.at is None and where.is_grid:
            wanted &= np.isfinite(self.record.values).any(0).T
        fitted = predicted(model, run, basis, wanted, request, rng)
        periods = self.record.first + np.arange(len(self.record.values) + request.horizon)
        if self.climate:
            climate, months = self.climate.at(schema.domain.positions, where.positions), schema.calendar.month(periods)
            for i, statistics in enumerate(fitted):
                for name, values in statistics.items():
                    values *= climate.sd[months, :, i]
                    values += 0 if name == "sd" else climate.mean[months, :, i]
        results, title = dict(zip(schema.names, fitted, strict=True)), "Multivariate space-time dynamic model"
        root = to_dataset(replace(schema, domain=where), periods, results, quantiles=request.quantiles, title=title)
        learned = self.learned(run)
        root.attrs["summary"] = "\n".join(
            f"{name}: tau2 = {learned['tau2'][i]:.3g}, mean sigma2 = {learned['sigma2'][i]:.3g}"
            for i, name in enumerate(schema.names)
        )
        transition = run.parameters.get("transition", self.sampler.guess.transition[None, None])
        return {"/": root, "effects": effects(transition, basis, wanted.max(0), where, dict(self.layout()[1]))}


def prepare(record: Record, settings: MvStdmSettings, request: Request) -> Job:
    spans, domain = _spans(record, settings), record.schema.domain
    climate = MonthlyClimate.of(record, request.horizon) if settings.standardise else None
    values = (climate.anomalies(record) if climate else record.values.astype(float)).transpose(2, 1, 0)
    for name, each in zip(record.schema.names, values, strict=True):
        known = each[np.isfinite(each)]
        if not len(known) or np.ptp(known) == 0:
            raise InputError(
                f"'{name}' has no anomalies that vary, so there is nothing to fit; "
                f"leave it out with {option('variables')}"
            )
        if (largest := np.abs(known).max()) > _LARGEST:
            raise InputError(f"'{name}' reaches {largest:g}, too far from the priors; set mv_stdm.standardise = true")
    reporting = np.isfinite(values).any((0, 2))
    positions = domain.positions[reporting]
    most = settings.nodes or int(np.clip(len(positions) // _SITES_A_NODE, _FEWEST_NODES, _MOST_NODES))
    lattice = lattice_within(positions, most)
    if settings.nodes and len(lattice.nodes) > most:
        raise InputError(f"mv_stdm.nodes is {most}, but these sites need at least {len(lattice.nodes)}; raise it")
    autoregression, own = lattice.autoregression(), np.eye(len(values), dtype=bool)
    data = SufficientStatistics.of(values[:, reporting], lattice.basis(positions), autoregression.T @ autoregression)
    free = {"multivariate": own | ~own, "univariate": own, "random-walk": own & ~own}[settings.transition]
    model = Model(data, autoregression, spans, free)
    warm = _warm(model, lattice, request.warm)
    sampler = MvStdmSampler(model, warm, 0.5) if warm else MvStdmSampler(model, _guess(model))
    notes = [
        f"{len(positions):,} sites with data, {len(lattice.nodes)} nodes about {lattice.spacing:,.4g} km apart; "
        f"a {settings.transition} transition"
    ]
    if lost := int(np.isfinite(record.values).sum() - data.counts.sum()):
        notes.append(f"{lost:,} values are left out: their site has too few in that calendar month, or all alike")
    if request.at and (far := int((~lattice.covers(request.at.positions)).sum())):
        notes.append(f"{far:,} of the places asked for lie beyond the nodes, and are left empty")
    return MvStdmJob(record, request, lattice, climate, sampler, notes, _WARM if warm else _COLD)


def _spans(record: Record, settings: MvStdmSettings) -> tuple[slice, ...]:
    calendar, length = record.schema.calendar, len(record.values)
    if length < _LEAST_PERIODS:
        raise InputError(f"mv-stdm needs at least {_LEAST_PERIODS} periods, and has {length}; fit more")
    if settings.change is None:
        return (slice(0, length),)
    if settings.transition == "random-walk":
        raise InputError("a random walk has no transition to change; leave out mv_stdm.change or mv_stdm.transition")
    try:
        change = calendar.parse(settings.change) - record.first
    except InputError as error:
        raise InputError(f"mv_stdm.change: {error}") from None
    if not _LEAST_PERIODS <= change <= length - _LEAST_PERIODS:
        raise InputError(
            f"mv_stdm.change is {settings.change}, and the fit covers {calendar.label(record.first)} to "
            f"{calendar.label(record.periods[-1])}; leave at least {_LEAST_PERIODS} periods on each side"
        )
    return slice(0, change), slice(change, length)


def _guess(model: Model) -> Parameters:
    """Some persistence, with the variance shared between the field and the noise."""
    data, own = model.data, np.eye(len(model.free)) * np.where(model.free, 0.6, 1.0)
    variance = data.squares.sum(1) / data.counts.sum(1)
    transition = np.tile(own[..., None], (len(model.spans), 1, 1, len(model.precision)))
    tau2 = 0.2 * variance * model.precision.diagonal().mean()
    return Parameters(transition, tau2, np.outer(variance / 2, np.ones(data.counts.shape[1])))


def _warm(model: Model, lattice: Lattice, learned: Mapping[str, Array] | None) -> Parameters | None:
    cold = _guess(model)
    shapes = {"nodes": lattice.nodes.shape, "transition": cold.transition.shape[1:]}
    shapes |= dict.fromkeys(("tau2", "sigma2"), cold.tau2.shape)
    if not learned or any(np.shape(learned.get(name, ())) != shape for name, shape in shapes.items()):
        return None
    if not np.allclose(learned["nodes"], lattice.nodes):
        return None
    transition = np.where(model.free[..., None], learned["transition"], cold.transition)
    return Parameters(transition, learned["tau2"], np.outer(learned["sigma2"], np.ones(cold.sigma2.shape[1])))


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
