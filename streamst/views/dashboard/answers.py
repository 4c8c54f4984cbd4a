"""What the page asks of a stream. Periods are the calendar's numbers, and sites count from 0."""

import base64
import gzip
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
import pydantic_core
from matplotlib import colormaps

from streamst.engine.queries.smooth import answers_whole
from streamst.engine.state.runner import StreamView
from streamst.errors import InputError
from streamst.inference.climate_normals import normals
from streamst.maths.arrays import Array
from streamst.maths.mixture import Mixture
from streamst.views import figures
from streamst.views.dashboard.layout import layout
from streamst.views.findings import forecast_sites, smooth_sites

if TYPE_CHECKING:
    import xarray as xr

HORIZON = {"monthly": 12, "daily": 14}
_BANDS = np.array([0.05, 0.25, 0.75, 0.95])
_COLOURS = 255  # odd, so that one of them is zero's
KEPT_VALUES = 300_000  # of smoothing: periods × sites × variables

_kept: "WeakKeyDictionary[StreamView, tuple[range, xr.Dataset]]" = WeakKeyDictionary()


class Answers:
    def __init__(self, view: StreamView) -> None:
        self._view = view
        self._log, self._schema, self._model = view.log, view.log.schema, view.model
        # A forecast that needs the covariates' future values cannot be made here.
        self._forecast = () if view.spec.needs_future else self._view.spec.variables
        self._horizon = HORIZON[self._schema.calendar.frequency]

    def about(self) -> dict[str, Any]:
        log = self._log
        return {
            "first": log.first,
            "last": log.last,
            "labels": self._labels(range(log.first, log.last + 1 + self._horizon)),
            "horizon": self._horizon,
            "daily": self._schema.calendar.frequency == "daily",
            "years": len(log.periods) / self._schema.calendar.per_year,
            "sites": self._schema.domain.size,
            "variables": [
                {
                    "name": each.name,
                    "title": each.attrs.get("long_name", each.name),
                    "units": each.units,
                    "seasonal": self._model.preprocessor.seasons is not None,
                    "smoothed": each.name in self._view.spec.variables,
                    "forecast": each.name in self._forecast,
                }
                for each in self._schema.variables
            ],
            "alerts": log.alerts,
            "unfinished": log.unfinished_note,
        }

    def layout(self) -> dict[str, Any]:
        return layout(self._schema.domain)

    def map(self, variable: str, view: str, period: int | None, lead: int) -> dict[str, Any]:
        if view in ("field", "anomaly"):
            period = self._window(period, 1).start
            field, column = next(self._log.fields(period, period + 1)), self._column(variable)
            values = np.full(self._schema.domain.size, np.nan)
            if field is not None:
                values[: len(field)] = field[:, column]
        else:
            period = self._log.last + lead
            values = self._ahead(variable, np.array([lead]), None)[0].moments()[view == "uncertainty"]
        if view.endswith("anomaly"):
            values = values - self._normal(variable, range(period, period + 1), None)[0]
        label = self._schema.calendar.label(period)
        return {"label": label, "period": period, "values": values, "scale": _scale(values, view)}

    def history(self, variable: str, site: int, end: int | None, span: int) -> dict[str, Any]:
        """A site's readings, and its forecast if they reach the latest period."""
        window, column, sites = self._window(end, span), self._column(variable), self._site(site)
        fields = self._log.fields(window.start, window.stop)
        observed = np.array([np.nan if each is None or site >= len(each) else each[site, column] for each in fields])
        forecast, periods = None, window
        if variable in self._forecast and window.stop > self._log.last:
            ahead = self._ahead(variable, np.arange(1, self._horizon + 1), sites)
            means = np.hstack([each.moments()[0] for each in ahead])
            forecast = {"mean": means, "bands": list(np.hstack([each.quantiles(_BANDS) for each in ahead]))}
            periods = range(window.start, window.stop + self._horizon)
        return {
            "start": window.start,
            "labels": self._labels(periods),
            "observed": observed,
            "normal": self._normal(variable, periods, sites)[:, 0] if self._model.preprocessor.seasons else None,
            "forecast": forecast,
        }

    def smoothing(self, variable: str, site: int, end: int | None, span: int) -> dict[str, Any]:
        window, (site,) = self._window(end, span), self._site(site)
        if variable not in self._view.spec.variables:
            raise InputError(f"'{variable}' is not smoothed in this stream; choose another variable")
        if not self._view.state.known[self._view.spec.variables.index(variable), site]:
            return {"start": window.start, "mean": np.empty(0), "bands": [np.empty(0)] * 2}
        found = _smoothed_at(self._view, window, site)
        return {
            "start": window.start,
            "mean": found[f"{variable}_mean"].values,
            "bands": list(found[f"{variable}_quantile"].values),
        }

    def _ahead(self, variable: str, leads: Array, sites: Array | None) -> list[Mixture]:
        if variable not in self._forecast:
            raise InputError(f"'{variable}' cannot be forecast here; choose another variable")
        stacked, row = forecast_sites(self._view, leads, sites), self._view.spec.variables.index(variable)
        return [stacked.marginal(lead, row) for lead in range(len(leads))]

    def _normal(self, variable: str, periods: range, sites: Array | None) -> Array:
        row = self._view.spec.order.index(self._column(variable))
        return normals(self._model, self._view.state, np.array(periods), sites)[:, row]

    def _column(self, variable: str) -> int:
        if variable not in self._schema.names:
            raise InputError(f"this stream has no variable '{variable}'; choose another")
        return self._schema.names.index(variable)

    def _site(self, site: int) -> Array:
        if site >= self._view.spec.plan.sites:
            raise InputError("this stream has no such place; choose another")
        return np.array([site])

    def _window(self, end: int | None, span: int) -> range:
        first, last = self._log.first, self._log.last
        if end is not None and not first <= end <= last:
            raise InputError("that period is outside the stream; choose another")
        stop = (last if end is None else end) + 1
        return range(max(first, stop - span), stop)

    def _labels(self, periods: range) -> list[str]:
        calendar = self._schema.calendar
        days = (str(time).replace("T", " ").partition(" ")[0] for time in calendar.times(np.array(periods)))
        return list(days) if calendar.frequency == "daily" else [day[:-3] for day in days]


def _scale(values: Array, view: str) -> dict[str, Any]:
    finite = values[np.isfinite(values)]
    finite = finite if len(finite) else np.zeros(1)
    scale: dict[str, Any]
    if view == "uncertainty":
        scale = {"cmap": "magma_r", "vmin": 0.0, "vmax": np.quantile(finite, 0.99)}
    else:
        scale = figures.centred(finite) if view.endswith("anomaly") else figures.suited_to(finite)
    low, high = scale.get("vmin", finite.min()), scale.get("vmax", finite.max())
    table = colormaps[scale["cmap"]](np.linspace(0, 1, _COLOURS), bytes=True)[:, :3]
    return {
        "low": low,
        "high": high if high > low else low + (abs(low) or 1.0),
        "overflow": figures.overflow(finite, scale),
        "colours": table.tolist(),
    }


def _smoothed_at(view: StreamView, window: range, site: int) -> "xr.Dataset":
    """One site's smoothed past. Without tiles, all the sites cost little more than one, so they are kept for later."""
    known, levels = view.state.known, _BANDS[[0, -1]]
    if not answers_whole(view) or len(window) * known.size > KEPT_VALUES:
        return smooth_sites(view, window, np.array([site]), levels).sel(site=site)
    kept = _kept.get(view)
    if kept is None or kept[0] != window:
        kept = _kept[view] = window, smooth_sites(view, window, np.flatnonzero(np.any(known, 0)), levels)
    return kept[1].sel(site=site)


def pack(document: Any) -> bytes:
    """An answer as gzipped JSON, in which an array is the base64 of its 32-bit numbers."""
    return gzip.compress(pydantic_core.to_json(document, inf_nan_mode="null", fallback=_array), compresslevel=1)


def _array(values: Array) -> Any:
    if not np.ndim(values):
        return values.item()
    kind = "f4" if values.dtype.kind == "f" else "i4"
    with np.errstate(over="ignore"):
        return {f"${kind}": base64.b64encode(values.astype(f"<{kind}").tobytes()).decode()}
