"""An outlook's chances and normals: terciles, thresholds and the precipitation index, from each distribution itself."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from streamst.engine.queries.product import Product
from streamst.engine.queries.smooth import smooth
from streamst.engine.queries.targets import Results, Targets
from streamst.engine.resources import check_memory
from streamst.engine.state.runner import StreamView
from streamst.errors import InputError, option
from streamst.fields import Domain
from streamst.fields.cf import cell_attributes
from streamst.inference.dynbps.smoothed_moments import SmoothingRequest
from streamst.inference.outlooks.climate import FEWEST_YEARS, SPI_CLASSES, TERCILES, Climate
from streamst.inference.outlooks.windows import Windows
from streamst.maths.arrays import Array
from streamst.maths.mixture import Marginal, Padded

if TYPE_CHECKING:
    import xarray as xr


# A new place's normal is taken from so many draws of its past.
RECORDS = 8


def values_at(view: StreamView, targets: Targets, periods: range) -> Array:
    """The good values of some periods at the targets' places, (records, periods, q, places).

    There is one record, unless some places are new. Each is then a draw of what instruments there would have read.
    """
    log, q, sites = view.log, len(view.spec.variables), targets.places.sites
    records = RECORDS if (sites < 0).any() else 1
    check_memory(6 * records * len(periods) * q * len(sites), "ask for fewer years, or for regions")
    out = np.full((records, len(periods), q, len(sites)), np.nan)
    for row, field in zip(out.swapaxes(0, 1), log.fields(periods.start, periods.stop), strict=True):
        if field is not None:
            row[:] = view.spec.readings(field)[:q, sites]
    held = range(max(periods.start, log.first), min(periods.stop, log.last + 1))
    if (new := sites < 0).any() and held:
        places = targets.places[new]
        schema = replace(log.schema, domain=Domain(("place",), (len(places),), {}, {}))
        request = SmoothingRequest(held, places, noise=True, draws=records, rng=np.random.default_rng(0))
        drawn = smooth(view, Targets(schema, places, targets.wanted[:, new]), request, np.array([0.5]), False, (), None)
        found = np.stack([drawn[f"{name}_draws"].values for name in view.spec.variables], 2)
        out[:, held.start - periods.start : held.stop - periods.start][..., new] = found
    return out


def observed(view: StreamView, targets: Targets, product: Product, periods: range) -> Array:
    """What came in the window that begins in each of some periods, (periods, q, k). NaN if it has yet to end."""
    return _records(view, targets, product, periods).mean(0)


def _records(view: StreamView, targets: Targets, product: Product, periods: range) -> Array:
    starts = np.arange(len(periods))
    windows = Windows(starts, starts + product.length, product.totals, targets.regions)
    values = windows.of_values(values_at(view, targets, range(periods.start, periods.stop + product.length - 1)))
    values[:, periods.start + starts + product.length - 1 > view.log.last] = np.nan
    return values


def climate_of(view: StreamView, targets: Targets, product: Product) -> Climate | None:
    """The normal of the product's windows at the targets, if it has one."""
    if product.years is None:
        return None
    log, calendar, (first, last) = view.log, view.log.schema.calendar, product.years
    periods = range(
        max(calendar.parse(f"{first:04}-01"), log.first), min(calendar.parse(f"{last:04}-12", end=True), log.last) + 1
    )
    if len(periods) < round(FEWEST_YEARS * calendar.per_year) - 1:
        raise InputError(
            f"a normal needs {FEWEST_YEARS} years of values, and the stream has fewer from {first} to {last}; "
            f"choose others with {option('normal')}, or ask for a threshold"
        )
    return Climate(calendar, product.years, periods.start, _records(view, targets, product, periods))


class Outlook(Results):
    """Results with the normals and chances that a product asks for."""

    def __init__(self, view: StreamView, targets: Targets, product: Product, periods: range, levels: Array) -> None:
        super().__init__(view, targets.schema, periods, levels)
        self.product, self.climate = product, climate_of(view, targets, product)
        if product.length > 1:
            methods = np.where(product.totals, "sum", "mean").tolist()
            self.over = product.length, dict(zip(self.variables, methods, strict=True))
        self._extras: dict[tuple[int, str], Array] = {}

    def put(self, period: int, variable: int, marginal: Marginal, sites: Array | None = None) -> None:
        super().put(period, variable, marginal, sites)
        if not self.product.has_chances:
            return
        product, time, found = self.product, period - self.periods.start, dict[str, Array]()
        forecast = Padded(self.bounded(variable, marginal), self.values.shape[-1])
        mean = self.values[variable, 0, time]
        if variable in product.above:
            found["above"] = 1 - forecast.cdf(product.above[variable][:, None] + 0 * mean)
        if variable in product.below:
            found["below"] = forecast.cdf(product.below[variable][:, None] + 0 * mean, inclusive=False)
        if self.climate:
            normal = self.climate.at(period, variable)
            found |= {"normal": normal.mean + 0 * mean, "anomaly": mean - normal.mean}
            if product.terciles:
                found |= {"tercile": normal.terciles(forecast), "tercile_edge": normal.edges + 0 * mean}
            if variable in product.spi:
                found |= {"spi_class": normal.spi_classes(forecast), "spi": normal.spi(self.values[variable, 2:, time])}
        for kind, values in found.items():
            if (variable, kind) not in self._extras:
                self._extras[variable, kind] = np.full((*values.shape[:-1], *self.values.shape[2:]), np.nan)
            self._extras[variable, kind][..., time, :] = values

    def dataset(self, title: str, origin: int | Array | None = None) -> "xr.Dataset":
        dataset, product = super().dataset(title, origin), self.product
        for (variable, kind), values in sorted(self._extras.items(), key=lambda item: item[0][0]):
            name, like = self.variables[variable], dataset[f"{self.variables[variable]}_mean"]
            units = {key: like.attrs[key] for key in ("units",) if key in like.attrs}
            threshold, chance = f"{name}_{kind}_threshold", {"units": "1"}
            layouts: dict[str, tuple[str, Any, str, dict[str, str]]] = {
                "normal": ("", (), f"climate normal of {name}", units),
                "anomaly": ("", (), f"mean of {name}, less its normal", units),
                "tercile": ("category", list(TERCILES), f"chance of each tercile of {name}", chance),
                "tercile_edge": ("edge", ["lower", "upper"], f"terciles of the climate of {name}", units),
                "above": (threshold, product.above.get(variable), f"chance that {name} is above a threshold", chance),
                "below": (threshold, product.below.get(variable), f"chance that {name} is below a threshold", chance),
                "spi": ("quantile", None, f"quantiles of the standardised precipitation index of {name}", chance),
                "spi_class": ("spi_class", list(SPI_CLASSES), f"chance of each class of the index of {name}", chance),
            }
            dim, labels, meaning, attrs = layouts[kind]
            shaped = values.reshape(*values.shape[:-1], *like.shape[1:])
            dims = (dim, *like.dims) if dim else like.dims
            dataset[f"{name}_{kind}"] = (
                dims,
                np.where(np.isnan(like.values), np.nan, shaped),
                {"long_name": meaning, **attrs, **cell_attributes(self.schema.domain)},
            )
            if dim and labels is not None:
                about = {"long_name": dim.replace("_", " ")} | (units if dim == threshold else {})
                dataset.coords[dim] = (dim, labels, about)
        return dataset.assign_attrs(normal="{}-{}".format(*product.years)) if product.years else dataset
