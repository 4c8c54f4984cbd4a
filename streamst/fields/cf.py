"""What the CF conventions ask of a result: its times and their bounds, its origin, and a description of its sites."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from streamst.fields.calendar import Calendar, day_numbers
from streamst.fields.domain import Domain
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

ORIGIN_COORDINATES = ("forecast_reference_time", "forecast_period")
_AXES = {
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "x": {"standard_name": "projection_x_coordinate", "units": "km"},
    "y": {"standard_name": "projection_y_coordinate", "units": "km"},
}


def time_coordinates(calendar: Calendar, periods: Array, length: int, origin: ArrayLike | None) -> dict[str, Any]:
    """The start of each period, the bounds of the `length` periods from it, and a forecast's origin and lead.

    The origin lies along time even where all periods share it, so any part of a hindcast is laid out as a forecast.
    """
    import xarray as xr

    origins = periods[:0] if origin is None else np.broadcast_to(origin, periods.shape)
    # In one call, so that all are datetime64 or all are cftime.
    dates = calendar.times(np.concatenate([periods, periods + length, origins]))
    starts, ends, made = np.split(dates, [len(periods), 2 * len(periods)])

    def dated(dims: tuple[str, ...], values: Array, **attrs: str) -> "xr.Variable":
        encoding = {"units": "days since 1970-01-01", "calendar": calendar.name, "dtype": "int32"}
        return xr.Variable(dims, values, attrs, encoding)

    about = {"standard_name": "time", "axis": "T", "long_name": "start of the period", "bounds": "time_bnds"}
    found = {
        "time": dated(("time",), starts, **about),
        "time_bnds": dated(("time", "bnds"), np.stack([starts, ends], 1)),
    }
    if origin is not None:
        reference, lead = ORIGIN_COORDINATES
        found[reference] = dated(("time",), made, standard_name=reference, long_name="start of the last period seen")
        days = _first_days(calendar, periods) - _first_days(calendar, origins)
        found[lead] = xr.Variable("time", days.astype(np.int32), {"standard_name": lead, "units": "days"})
    return found


def _first_days(calendar: Calendar, periods: Array) -> Array:
    return day_numbers(calendar.name, periods) if calendar.frequency == "monthly" else periods


def site_coordinates(domain: Domain) -> dict[str, Any]:
    """A domain's coordinates and grid mapping, with whatever the input left unsaid of them."""
    roles = {name: axis for axis, name in domain.axis_names.items()}
    found: dict[str, Any] = {}
    for name, each in domain.coordinates.items():
        attrs = {**_AXES.get(roles.get(name, ""), {}), **each.attrs}
        if roles.get(name) in ("lat", "lon") and attrs["standard_name"] == _AXES[roles[name]]["standard_name"]:
            attrs |= _AXES[roles[name]]  # "degrees" would not tell other programs which axis it is
        if not attrs.keys() & {"long_name", "standard_name"}:
            attrs["long_name"] = name
        if name == domain.id_name:
            attrs["cf_role"] = "timeseries_id"
        found[name] = (each.dims, each.values, attrs)
    if domain.grid_mapping:
        found[domain.grid_mapping.name] = ((), np.int32(0), {"long_name": "grid mapping", **domain.grid_mapping.attrs})
    return found


def feature_type(domain: Domain) -> dict[str, str]:
    """The global attribute that marks series at stations. CF's stations have places."""
    return {"featureType": "timeSeries"} if domain.placed and not domain.is_grid else {}


def cell_attributes(domain: Domain, method: str | None = None) -> dict[str, str]:
    """The attributes of any variable at a domain's sites. `method` is how its periods were combined, if they were."""
    mapping = {"grid_mapping": domain.grid_mapping.name} if domain.grid_mapping else {}
    return mapping | ({"cell_methods": f"time: {method}"} if method else {})


def with_time_first(dataset: "xr.Dataset") -> "xr.Dataset":
    """A result laid out for CDO: time first in every variable, and the dimension that came before it as levels.

    Levels must be numbers, so labels such as those of terciles are counted from 1, and kept as CF's flags.
    """
    timed = (each.dims for each in dataset.data_vars.values() if "time" in each.dims)
    for dim in {dim for dims in timed for dim in dims[: dims.index("time")]}:
        if dataset[dim].dtype.kind in "OSUT":
            numbers = np.arange(1, dataset.sizes[dim] + 1, dtype=np.int32)
            meanings = " ".join("_".join(str(label).split()) for label in dataset[dim].values)
            attrs = {"long_name": dim, **dataset[dim].attrs, "flag_values": numbers, "flag_meanings": meanings}
            dataset = dataset.assign_coords({dim: (dim, numbers, attrs)})
    return dataset.transpose("time", ...)
