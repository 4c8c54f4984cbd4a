"""Parse one dataset into the parts of an archive: its times, sites and variables, with no field read yet.

A dataset is usually one part. Those of ERA5 may be several: final and preliminary data lie along `expver`, and monthly
variables may be stamped at different hours.
"""

import logging
from bisect import bisect_left
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from streamst.archives.cf.domain import find_axes, has_axes, read_domain, site_dims, unplaced_dims
from streamst.archives.cf.flags import Rejection, rejections
from streamst.archives.cf.normalise import with_static_coordinates
from streamst.archives.cf.select import choices, choose_one, labels, levels_of
from streamst.archives.cf.time_axis import TimeAxis, find_time
from streamst.archives.errors import decoding
from streamst.errors import InputError, option
from streamst.fields import Domain, Variable
from streamst.fields.calendar import months_and_days
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

# With a scalar time no dimension tells a field from a property of the site, so these names must.
_SITE_PROPERTIES = {"elevation", "elev", "altitude", "alt", "orog", "surface_altitude", "mask", "cell_area"}
_SITE_PROPERTIES |= {"lat", "lon", "latitude", "longitude", "x", "y", "station_id", "id"}
_COUNTS = {"stn", "mae", "maea"}  # CRU's counts of stations, and its errors of interpolation
EXPVER = "expver"

logger = logging.getLogger("streamst")


@dataclass(frozen=True, eq=False)
class Part:
    """A file of an archive, or some of its steps, parsed but not yet read: its times, sites and variables."""

    name: str
    dataset: "xr.Dataset"
    release: Callable[[], None]  # closes the file until the next read
    time: TimeAxis
    domain: Domain
    variables: tuple[Variable, ...]
    preliminary: bool = False
    flags: Mapping[str, Mapping[str, Sequence[Rejection]]] = field(default_factory=dict)  # by variable, then by flag

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.variables)


def _field_names(dataset: "xr.Dataset", time: TimeAxis, wanted: Collection[str] = ()) -> list[str]:
    """The data variables that vary in time, less those that only describe an axis."""
    bounds = {each.attrs.get("bounds") or each.encoding.get("bounds") for each in dataset.variables.values()}
    names = []
    for key, variable in dataset.data_vars.items():
        name = str(key)
        if name in (time.name, time.lead, EXPVER) or name in bounds or name.endswith(("_bnds", "_bounds")):
            continue
        if time.dim is None:
            called = {name.lower(), variable.attrs.get("standard_name")}
            fixed = called & _SITE_PROPERTIES or "cf_role" in variable.attrs
            if name in wanted or (variable.dtype.kind in "fiub" and not fixed):
                names.append(name)
        elif time.dim in variable.dims:
            names.append(name)
    return names


def parse_source(
    name: str,
    dataset: "xr.Dataset",
    release: Callable[[], None],
    wanted: Sequence[str] | None,
    selected: Mapping[str, str],
    offered: list[str],
    notes: list[str],
) -> list[Part]:
    """Parse a dataset into a Part: several if its steps are of several kinds, and none if no variable is wanted.

    The names of all its fields are added to `offered`.
    """
    time = find_time(dataset)
    dataset = _final_first(with_static_coordinates(dataset, time.dim))
    fields = _field_names(dataset, time, wanted or ())
    if not fields:
        raise InputError(f"no variable varies along the time axis '{time.name}'; give a file that holds fields")
    offered += fields
    candidates = fields if wanted is None else [each for each in wanted if each in fields]
    if not candidates:
        return []
    axis_names = find_axes(dataset, time.dim, candidates) if has_axes(dataset, time.dim) else {}
    dims = site_dims(dataset, time.dim, list(axis_names.values()))
    if not axis_names:
        dims = unplaced_dims(dataset, time.dim, candidates)
    candidates = [each for each in candidates if each not in axis_names.values()]
    chosen = _choose_variables(dataset, time, dims, candidates, wanted is not None, notes)

    first = dataset.variables[chosen[0]]
    notes += [
        f"dropped the dimension '{dim}', of length 1" for dim in first.dims if dim not in {time.dim, *dims, EXPVER}
    ]
    fixed = [
        str(key)
        for key, variable in dataset.variables.items()
        if key not in fields and key != time.name and time.dim not in variable.dims
    ]
    domain = read_domain(dataset, tuple(str(dim) for dim in first.dims if dim in dims), axis_names, fixed, notes)
    # The height of a lone station is a property of the site, and not a level.
    own = {time.dim, *dims, *(dataset.coords if domain.size == 1 and not domain.is_grid else ())}
    variables = tuple(_read_variable(each, dataset, selected, levels_of(dataset, each, own), notes) for each in chosen)
    flags = {each: rejections(dataset, each, notes) for each in chosen}
    if time.lead:
        notes.append(f"its fields are dated by when they are valid: '{time.name}' plus '{time.lead}'")
    _warn_of_end_stamps(name, dataset, time)
    groups = [(dataset, time, variables)]
    if own_hours := _staggered_steps(dataset, time, chosen):
        notes.append("its variables are stamped at different hours of the same months, and each is read at its own")
        groups = [
            (dataset.isel({time.dim: steps}), replace(time, days=time.days[steps]), (each,))
            for each, steps in zip(variables, own_hours.values(), strict=True)
        ]
    return [
        Part(name, data, release, axis, domain, held, early, flags)
        for whole, times, held in groups
        for data, axis, early in _by_version(whole, times, held[0].name, notes)
    ]


def _warn_of_end_stamps(name: str, dataset: "xr.Dataset", time: TimeAxis) -> None:
    """Warn of months stamped on the first of the next, as by CESM, where a subset has lost the bounds that say so."""
    axis = dataset.variables[time.name]
    if axis.attrs.get("long_name") == "start of the period":
        return
    if time.bounded or time.days.size < 12 or not (axis.attrs.get("bounds") or time.calendar == "noleap"):
        return
    months, days = months_and_days(time.calendar, np.sort(time.days).astype(np.int64))
    if np.all(time.days % 1 == 0) and np.all(days == 1) and (months[0] % 12, months[-1] % 12) == (1, 0):
        logger.warning(
            "%s: its stamps run from 1 February to 1 January and it has no time bounds. If each stamp ends its month, "
            "as in CESM, the months are read one too late; save the file again with its bounds",
            name,
        )


def _choose_variables(
    dataset: "xr.Dataset", time: TimeAxis, dims: set[str], candidates: list[str], asked: bool, notes: list[str]
) -> list[str]:
    """The candidates that can be read as fields. The others are noted, or refused if they were `asked` for."""
    ancillary = {
        name for each in dataset.variables.values() for name in str(each.attrs.get("ancillary_variables", "")).split()
    }
    ancillary |= _COUNTS if len(candidates) > 1 else set()
    problems = {}  # what a note says of a variable, and what an error adds
    another = f"; choose another with {option('variables')}"
    for name in candidates:
        variable = dataset.variables[name]
        extra = [str(dim) for dim in variable.dims if dim not in {time.dim, *dims, EXPVER} and dataset.sizes[dim] != 1]
        if variable.dtype.kind not in "fiub":
            problems[name] = ("does not hold numbers", another)
        elif not dims <= set(variable.dims):
            problems[name] = (f"does not lie along {' and '.join(sorted(dims))}", another)
        elif extra:
            has = " and ".join(f"{dataset.sizes[dim]} values along '{dim}': {choices(dataset, dim)}" for dim in extra)
            cure = choose_one({dim: labels(dataset, dim)[0] for dim in extra if dataset.sizes[dim]})
            problems[name] = (f"has {has}; {cure}", "")
        elif not asked and (name in ancillary or "flag_meanings" in variable.attrs):
            cure = f"; ask for it with {option('variables', [name])}"
            problems[name] = ("holds flags or other notes on the data", cure)
    chosen = [name for name in candidates if name not in problems]
    if problems and (asked or not chosen):
        # The variable with most dimensions is the likeliest to be the one that the user came for.
        name = max(problems, key=lambda each: dataset.variables[each].ndim)
        raise InputError(f"'{name}' {''.join(problems[name])}")
    notes += [f"ignored '{name}', which {problem}" for name, (problem, _) in problems.items()]
    return chosen


def _read_variable(
    name: str, dataset: "xr.Dataset", selected: Mapping[str, str], levels: Mapping[str, str], notes: list[str]
) -> Variable:
    attrs, encoding = dataset.variables[name].attrs, dataset.variables[name].encoding
    if np.array_equal(encoding.get("_FillValue", 1), 0) and "scale_factor" not in encoding:
        notes.append(f"'{name}' declares 0 as its fill value, so zeros count as missing")
    elif (fill := encoding.get("fill_value")) is not None and fill == fill:
        meaning = "counts as missing" if fill else "is a value, as in a dry spell"
        notes.append(f"a chunk of '{name}' that the Zarr lacks reads as {fill}, which {meaning}")
    reading = {"select": dict(selected), "levels": {**levels, **selected}}
    given = {key: str(attrs.get(key, "")).strip() for key in ("units", "long_name", "standard_name")}
    return Variable(
        name,
        {key: text for key, text in given.items() if text not in ("", "unknown", "~")},
        {key: each for key, each in reading.items() if each},
    )


def _final_first(dataset: "xr.Dataset") -> "xr.Dataset":
    """Where versions lie along a dimension, put them in the order in which they are to be believed."""
    if dataset.sizes.get(EXPVER, 0) < 2 or not (early := _preliminary(dataset))[0]:
        return dataset
    return dataset.isel({EXPVER: np.argsort(early, kind="stable")})


def merge_versions(values: Array) -> Array:
    """Merge ERA5's versions, which lie along the first axis, by taking the first value that is not missing."""
    result = values[0]
    for other in values[1:]:
        result = np.where(np.isnan(result), other, result)
    return result


def _by_version(
    dataset: "xr.Dataset", time: TimeAxis, variable: str, notes: list[str]
) -> Iterator[tuple["xr.Dataset", TimeAxis, bool]]:
    """The final steps and the preliminary ones apart, so that final data win whichever file holds them."""
    early = np.zeros(time.days.size, bool)
    if EXPVER in dataset.variables[variable].dims and dataset.sizes[EXPVER] > 1:
        notes.append("merged the versions along 'expver': final data where there are any, otherwise preliminary")
        order, final = np.argsort(time.days), dataset.variables[variable].isel({EXPVER: 0})

        def is_empty(step: int) -> bool:
            with decoding():
                return bool(np.isnan(final.isel({time.dim: step} if time.dim else {}).values).all())

        early[order[bisect_left(order.tolist(), True, key=is_empty) :]] = True
    elif (own := dataset.variables.get(EXPVER)) is not None and (own.size == 1 or own.dims == (time.dim,)):
        early[:] = _preliminary(dataset)
    if early.any():
        notes.append("holds preliminary data (expver 5), which final data replace")
    if early.all() or not early.any():
        yield dataset, time, bool(early[0])
        return
    for kind in (False, True):
        steps = np.flatnonzero(early == kind)
        index = slice(int(steps[0]), int(steps[-1]) + 1) if np.ptp(steps) + 1 == steps.size else steps
        yield dataset.isel({time.dim: index}), replace(time, days=time.days[steps]), kind


def _preliminary(dataset: "xr.Dataset") -> Array:
    return np.array([label.lstrip("0") == "5" for label in labels(dataset, EXPVER)])


def _staggered_steps(dataset: "xr.Dataset", time: TimeAxis, names: Sequence[str]) -> dict[str, Array] | None:
    """The steps of each variable, if there is one day a month and each has values at just one of its hours."""
    days = np.floor(time.days).astype(np.int64)
    distinct = np.unique(days)
    hours = np.round((time.days - days) * 24)
    if distinct.size == days.size or np.unique(hours).size < 2:
        return None
    if np.any(months_and_days(time.calendar, distinct)[1] != 1):
        return None
    steps = {}
    for name in names:
        variable, held = dataset.variables[name], set[float]()
        for step, hour in enumerate(hours.tolist()):
            with decoding():
                if hour not in held and variable.isel({time.dim: step}).notnull().any():
                    held.add(hour)
            if len(held) > 1:
                return None
        steps[name] = np.flatnonzero(hours == min(held, default=hours[0]))
    return steps
