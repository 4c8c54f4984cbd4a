"""The derived quantities as a dataset on the input's spatial dimensions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from streamst.batch.harmonics.years import TERMS
from streamst.fields import Schema
from streamst.fields.schema import coordinates_of
from streamst.maths.arrays import Array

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


def cycle_dataset(
    schema: Schema,
    derived: Mapping[str, Mapping[str, Array]],
    years: list[int],
    spans: list[str],
    attrs: Mapping[str, Any],
) -> xr.Dataset:
    """`derived[variable][quantity]` has all the domain's sites as its last axis."""
    domain, data = schema.domain, {}
    for variable in schema.variables:
        for key, values in derived[variable.name].items():
            quantity, _, statistic = (key, "", "") if key in _QUANTITIES else key.rpartition("_")
            dims, units, words = _QUANTITIES[quantity]
            described = {
                "long_name": f"{variable.name}: {words}" + (f", {_STATISTICS[statistic]}" if statistic else "")
            }
            if units := units or variable.units:
                described["units"] = units
            shaped = values.reshape((*values.shape[:-1], *domain.shape))
            data[f"{variable.name}_{key}"] = ((*dims, *domain.dims), shaped, described)
    coords: dict[str, Any] = {
        "year": np.array(years, dtype=np.int32),
        "term": ["intercept", *TERMS],
        "harmonic": ("harmonic", np.array([1, 2], dtype=np.int32), {"long_name": "cycles in a year"}),
        "span": spans,
    }
    coords |= coordinates_of(domain)
    return xr.Dataset(data, coords, dict(attrs))
