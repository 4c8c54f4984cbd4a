"""The harmonics model bound to a record: what it refuses, what it works out, and what it gives back."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from streamst.batch.harmonics import cycle
from streamst.batch.harmonics.conditionals import choose_priors
from streamst.batch.harmonics.random_walks import sparse_years
from streamst.batch.harmonics.sampler import HarmonicsSampler, spatial_patterns
from streamst.batch.harmonics.sufficient_statistics import TERMS, SufficientStatistics, Year, split_years
from streamst.batch.knots import place_knots
from streamst.batch.protocol import Record, Request, Run
from streamst.batch.settings import HarmonicsSettings
from streamst.errors import InputError, option
from streamst.fields import Schema, to_dataset
from streamst.fields.schema import coordinates_of
from streamst.maths.arrays import Array, Generator

if TYPE_CHECKING:
    import xarray as xr

_FEWEST_DAYS = 30
_MOST_KNOTS = 144
_MOST_DRAWS = 1000  # that are summarised
_AT_ONCE = 500_000  # draws x years x sites at a time
_WARM_START = ("spatial_variance", "step_covariance")  # to a later fit; least squares starts the rest well enough
_CAUTION = "The intervals take days as independent: spells of weather count as shifts. The t-statistics allow for them."
_OWN = None  # the variable's own units
_QUANTITIES: dict[str, tuple[tuple[str, ...], str | None, str]] = {
    "coefficient": (("year", "term"), _OWN, "coefficient"),
    "amplitude": (("year", "harmonic"), _OWN, "amplitude"),
    "phase": (("year", "harmonic"), "radian", "phase"),
    "semiannual_share": (("year",), "1", "semi-annual share of the cycle's variance"),
    "peak_day": (("year",), "1", "peak's day of the year"),
    "trough_day": (("year",), "1", "trough's day of the year"),
    "peak_day_by_span": (("span",), "1", "peak's mean day of the year"),
    "trough_day_by_span": (("span",), "1", "trough's mean day of the year"),
    "amplitude_shift": (("harmonic",), _OWN, "shift in amplitude"),
    "phase_shift": (("harmonic",), "radian", "shift in phase"),
    # Not "days", which xarray would read back as a time difference.
    "peak_shift": ((), "day", "shift of the peak"),
    "trough_shift": ((), "day", "shift of the trough"),
    "annual_shift": ((), "day", "shift of the annual harmonic alone"),
    "peak_shift_semiannual": ((), "day", "semi-annual contribution to the shift of the peak"),
    "trough_shift_semiannual": ((), "day", "semi-annual contribution to the shift of the trough"),
    "amplitude_t": (("harmonic",), "1", "t-statistic of the shift in least-squares amplitude"),
    "phase_t": (("harmonic",), "1", "t-statistic of the shift in least-squares phase"),
}
_STATISTICS = {
    "mean": "mean",
    "sd": "standard deviation",
    "lower": "lower end of the 95% interval",
    "upper": "upper end of the 95% interval",
}


@dataclass(frozen=True)
class HarmonicsJob:
    sampler: HarmonicsSampler
    notes: list[str]
    schema: Schema
    periods: range
    years: list[Year]
    spans: cycle.Spans
    sites: Array  # those of the domain that are fitted
    quantiles: Array
    range_km: float

    @property
    def lengths(self) -> tuple[int, int]:
        # The draws of a large fit's site variances weigh on memory.
        return 100 if self.sampler.warm else 200, 1000 if len(self.sites) < 2000 else 400

    def layout(self) -> tuple[Mapping[str, tuple[str, ...]], Mapping[str, Any]]:
        names = [f"{name}_{term}" for name in self.schema.names for term in TERMS]
        identities = self.schema.domain.identities
        return {
            "site_variance": ("variable", "fitted_site"),
            "spatial_variance": ("coefficient",),
            "step_covariance": ("coefficient", "other_coefficient"),
        }, {
            "variable": list(self.schema.names),
            "fitted_site": [identities[site] for site in self.sites],
            "coefficient": names,
            "other_coefficient": names,
        }

    def learned(self, run: Run) -> dict[str, Array]:
        expected = cycle.forecast_cycle(self.sampler.sums, run.means["coefficients"])
        expected = _on_all_sites(expected, self.sites, self.schema.domain.size)
        return {name: run.parameters[name].mean((0, 1)) for name in _WARM_START} | {"cycle": expected}

    def results(self, run: Run, rng: Generator) -> dict[str, "xr.Dataset"]:
        sums, size, draws = self.sampler.sums, self.schema.domain.size, run.latents["coefficients"]
        draws = draws[:: -(-len(draws) // _MOST_DRAWS)]
        noise, estimates = run.parameters["site_variance"].mean((0, 1)), sums.least_squares()
        daily, derived = {}, {}
        for index, name in enumerate(self.schema.names):
            moments = cycle.Cycle.of(sums, index, run.means["coefficients"][:, index], draws[:, :, index], noise[index])
            found = {
                "coefficient_mean": moments.mean,
                "coefficient_sd": np.sqrt(np.einsum("laas->las", moments.covariance)),
            }
            found |= self._describe(draws[:, :, index])
            found |= cycle.t_statistics(estimates[:, index].swapaxes(1, 2), sums.well_covered[:, index], self.spans)
            seen = sums.count[:, index].any(0)
            derived[name] = {
                key: _on_all_sites(values[..., seen], self.sites[seen], size) for key, values in found.items()
            }
            known = np.where(seen, noise[index], np.nan)
            daily[name] = cycle.daily_values(moments, known, self.years, self.quantiles, self.sites, size)
        title, spans = "Fitted annual and semi-annual harmonics", cycle.span_labels(self.years, self.spans)
        fitted = to_dataset(self.schema, np.array(self.periods), daily, quantiles=self.quantiles, title=title)
        lines = [_summary(name, each, spans) for name, each in derived.items()]
        fitted.attrs["summary"] = "\n".join([*lines, _CAUTION])
        return {"/": fitted, "cycle": self._cycle_dataset(derived, len(draws))}

    def _cycle_dataset(self, derived: Mapping[str, Mapping[str, Array]], draws: int) -> "xr.Dataset":
        """The derived quantities on the input's spatial dimensions. Each of `derived[variable]` has the sites last."""
        import xarray as xr

        domain, data = self.schema.domain, {}
        for variable in self.schema.variables:
            for key, values in derived[variable.name].items():
                quantity, _, statistic = (key, "", "") if key in _QUANTITIES else key.rpartition("_")
                dims, units, words = _QUANTITIES[quantity]
                words += f", {_STATISTICS[statistic]}" if statistic else ""
                described = {"long_name": f"{variable.name}: {words}"}
                if units := units or variable.units:
                    described["units"] = units
                shaped = values.reshape((*values.shape[:-1], *domain.shape))
                data[f"{variable.name}_{key}"] = ((*dims, *domain.dims), shaped, described)
        coords: dict[str, Any] = {
            "year": np.array([year.number for year in self.years], dtype=np.int32),
            "term": ["intercept", *TERMS],
            "harmonic": ("harmonic", np.array([1, 2], dtype=np.int32), {"long_name": "cycles in a year"}),
            "span": cycle.span_labels(self.years, self.spans),
        }
        attrs = {"draws": draws, "knots": len(self.sampler.loadings), "range_km": self.range_km}
        return xr.Dataset(data, coords | coordinates_of(domain), attrs)

    def _describe(self, draws: Array) -> dict[str, Array]:
        lengths, width = np.array([year.length for year in self.years]), max(_AT_ONCE // draws[:, :, 0, 0].size, 1)
        blocks = np.split(draws.swapaxes(2, 3), range(width, len(self.sites), width), axis=2)
        pieces = [cycle.describe(block, lengths, self.spans, self.schema.calendar.per_year) for block in blocks]
        return {key: np.concatenate([piece[key] for piece in pieces], axis=-1) for key in pieces[0]}


def prepare(record: Record, settings: HarmonicsSettings, request: Request) -> HarmonicsJob:
    schema = record.schema
    if schema.calendar.frequency != "daily":
        raise InputError(
            f"the harmonics model needs daily values, and these are {schema.calendar.frequency}; "
            "give a daily archive, or fit predictive-process"
        )
    if request.at is not None or request.horizon:
        raise InputError(
            "the harmonics model describes only the sites and days of its input; "
            f"drop {option('at')} and {option('horizon')}"
        )
    years = split_years(schema.calendar, record.periods)
    spans = cycle.choose_spans(record.values, years, settings)
    # A series that never changes, such as sea under ice, has no cycle, and its zero variance would stall the chain.
    highest, lowest = np.fmax.reduce(record.values), np.fmin.reduce(record.values)
    varying = highest > lowest
    if idle := [name for name, some in zip(schema.names, varying.any(0), strict=True) if not some]:
        raise InputError(
            f"'{idle[0]}' is missing or constant at every site, so it has no cycle; "
            f"leave it out with {option('variables')}"
        )
    sums, sites = SufficientStatistics.of(record.values, years, varying), np.flatnonzero(varying.any(1))
    if sparse := [name for name, most in zip(schema.names, sums.count.max((0, 2)), strict=True) if most < _FEWEST_DAYS]:
        raise InputError(
            f"'{sparse[0]}' has fewer than {_FEWEST_DAYS} days in every year at every site; "
            f"the harmonics model needs daily values, so leave it out with {option('variables')}"
        )

    positions = schema.domain.positions[sites]
    wanted = settings.knots or min(max(len(np.unique(positions, axis=0)) // 4, 1), _MOST_KNOTS)
    knots = place_knots(schema.domain, varying.any(1), wanted, "harmonics.knots")
    range_km = settings.range or _width(positions)
    patterns, loadings = spatial_patterns(positions, knots, range_km)
    if loadings[0] < 1e-6:
        raise InputError(
            f"no knot is near a site at a range of {range_km:g} km; check harmonics.knots and harmonics.range"
        )
    # A sweep costs the same for any number of sites, so a larger fit can afford more of them.
    sweeps = int(np.clip(len(sites) // 40, 4, 30))
    priors, warm = choose_priors(sums, settings.priors == "paper"), _warm(request.warm or {}, 4 * len(schema.names))
    sampler = HarmonicsSampler(sums, patterns, loadings, priors, sweeps, sparse_years(sums), warm)
    early, late = cycle.span_labels(years, spans)
    notes = [f"knots: {len(knots):,}, with a range of {range_km:,.0f} km", f"shifts are from {early} to {late}"]
    if constant := np.count_nonzero(highest == lowest):
        notes.append(f"series left out because they never change: {constant:,}")
    return HarmonicsJob(sampler, notes, schema, record.periods, years, spans, sites, request.quantiles, range_km)


def _warm(learned: Mapping[str, Array], size: int) -> tuple[Array, Array] | None:
    spatial, step = (learned.get(name, np.empty(0)) for name in _WARM_START)
    return (spatial, step) if (spatial.shape, step.shape) == ((size,), (size, size)) else None


def _width(positions: Array) -> float:
    """From the most outlying site to the one farthest from it. A single place has no use for a range."""
    outlier = positions[np.square(positions - positions.mean(0)).sum(1).argmax()]
    return float(np.linalg.norm(positions - outlier, axis=1).max()) or 1.0


def _on_all_sites(values: Array, sites: Array, size: int) -> Array:
    everywhere = np.full((*values.shape[:-1], size), np.nan, np.float32)
    everywhere[..., sites] = values
    return everywhere


def _summary(name: str, derived: Mapping[str, Array], spans: list[str]) -> str:
    parts = []
    for extreme in ("peak", "trough"):
        mean, lower, upper = (derived[f"{extreme}_shift_{each}"] for each in ("mean", "lower", "upper"))
        clear = f"{np.count_nonzero((lower > 0) | (upper < 0)):,} of {np.isfinite(mean).sum():,}"
        parts.append(f"{extreme} {np.nanmedian(mean):+.1f} days (0 is outside the 95% interval at {clear} sites)")
    return f"{name}, median shift from {spans[0]} to {spans[1]}: {', '.join(parts)}"
