"""Find a dataset's time axis, and decode it to days since 1970 in its own calendar."""

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from streamst.archives.errors import decoding
from streamst.errors import InputError
from streamst.fields import Frequency, canonical_calendar
from streamst.fields.calendar import day_numbers, months_and_days
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

_USUAL_NAMES = {"time", "times", "t", "valid_time", "time_counter", "datetime"}
_USUAL_NAMES |= {"date", "dates", "yyyymm", "yyyymmdd", "year", "month", "day"}
_STARTS = ("forecast_reference_time", "reference_time", "reftime", "init_time", "init")
_LEADS = ("forecast_period", "lead_time", "leadtime", "step", "lead")
_LONGEST_LEAD = 1e6  # days
_SINCE = re.compile(r"\s*([a-z]+?)s?\s+since\s+(.+)", re.IGNORECASE)
_ZONE = re.compile(r"(:\d+(?:\.\d*)?|-\d+(?=\s))\s*(?:UTC|GMT)?\s*[+-]\d{1,2}(?::?\d\d)?$")
_EPOCH = "days since 1970-01-01"
_DAY = 86400.0
_SECONDS = {"week": 7 * _DAY, "day": _DAY, "d": _DAY, "hour": 3600.0, "hr": 3600.0, "h": 3600.0}
_SECONDS |= {"minute": 60.0, "min": 60.0, "second": 1.0, "sec": 1.0, "s": 1.0}
_SECONDS |= {"millisecond": 1e-3, "microsecond": 1e-6, "nanosecond": 1e-9}
_MONTH_NAMES = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTHS = {"month": 1, "year": 12, "yr": 12}
_DATE_TEXT = re.compile(r"(\d{4})[-/]?(\d\d)(?:[-/]?(\d\d)(?:[T_ ]?(\d\d)(?::?(\d\d))?(?::[\d.]+)?)?)?(?:Z|\+00:?00)?")
_DATE_UNITS = re.compile(r"|1|none|unknown|.*(year|yr|yyyy|%y|date|month).*", re.IGNORECASE)


class NoTimeAxis(InputError):
    """The error that a dataset has no time axis at all."""


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """A dataset's time coordinate, decoded to days since 1970 in its own calendar."""

    name: str
    dim: str | None  # None for a scalar coordinate
    calendar: str
    days: Array  # a moment within each step, in the file's order
    bounded: Frequency | None  # the length of a step, where bounds or the spelling give it
    width: float | None = None  # the same in days, if it is less than one
    lead: str | None = None  # the forecast period that was added, where `name` holds the starts of forecasts


def find_time(dataset: "xr.Dataset") -> TimeAxis:
    """Find and decode the time axis. Where steps have bounds, each is dated by their middle."""
    name = _time_name(dataset)
    time = dataset.variables[name]
    if time.size == 0:
        raise InputError(f"the time axis '{name}' is empty; give data with at least one field")
    days, calendar, months = _decode(name, time, time)
    days = days.ravel()
    bounded: Frequency | None = "monthly" if months else None
    width = None
    edges = None if months else _bounds(dataset, name, days)
    dims = time.dims
    if lead := _lead_name(dataset, name):
        days, edges = _valid_times(dataset, lead, days, edges, calendar)
        dims = dataset.variables[lead].dims if days.size > time.size else dims
    if edges is not None:
        # A model's first step may be short, or have no length at all.
        widths = edges[:, 1] - edges[:, 0]
        usual, longest = float(np.quantile(widths, 0.5, method="higher")), widths.max()
        # A month's worth of days from each day on is a running window, and not a month.
        if usual >= 27 and longest <= 32 and not np.any(np.diff(days) == 1):
            bounded = "monthly"
        elif usual > 0.9 and longest < 1.1:
            bounded = "daily"
        elif usual > 0 and longest <= 0.9:
            width, days = usual, edges.mean(axis=1)
        if bounded:
            # Just short of the middle, so that a day from noon to noon belongs to the date on which it starts.
            days = edges.mean(axis=1) - 1 / _DAY
    elif (name == "valid_time" or lead) and _ends_a_day(dataset):
        days = days - 0.5
    return TimeAxis(name, str(dims[0]) if dims else None, calendar, days, bounded, width, lead)


def _lead_name(dataset: "xr.Dataset", name: str) -> str | None:
    """The forecast period that goes with a time axis, if that holds the starts of forecasts, and it is not all 0."""
    time = dataset.variables[name]
    if time.attrs.get("standard_name", name) not in _STARTS:
        return None
    for key, each in dataset.variables.items():
        is_lead = each.attrs.get("standard_name", key) in _LEADS and each.dtype.kind in "fium"
        if is_lead and each.ndim <= 1 and (each.dims == time.dims or 1 in (each.size, time.size)):
            with decoding():
                return str(key) if each.values.any() else None
    return None


def _valid_times(
    dataset: "xr.Dataset", name: str, starts: Array, edges: Array | None, calendar: str
) -> tuple[Array, Array | None]:
    """The times at which forecasts are valid, and their bounds if the starts or the forecast period have any."""
    lead = dataset.variables[name]
    units = str(lead.attrs.get("units", "")).strip().lower()
    unit = units.removesuffix("s") or units

    def after(days: Array, span: "xr.Variable", columns: int) -> Array:
        with decoding():
            counts = span.values.reshape(-1, columns)
        if counts.dtype.kind == "m":
            counts, length = counts / np.timedelta64(1, "s"), 1.0
        else:
            length = _SECONDS.get(unit, 0.0)
        if not np.all(np.abs(counts) * (length / _DAY or 31) < _LONGEST_LEAD):
            raise InputError(f"the forecast period '{name}' has missing or impossible values; drop those steps")
        if length:
            return days + counts * length / _DAY
        if unit != "month" or np.any(counts % 1):
            raise InputError(f"the forecast period '{name}' is in '{units}'; give it in hours, days or whole months")
        months, day = months_and_days(calendar, np.floor(days).astype(np.int64))
        return day_numbers(calendar, months + counts.astype(np.int64)) + np.minimum(day, 28) - 1.0

    bounds = dataset.variables.get(lead.attrs.get("bounds") or lead.encoding.get("bounds"))
    if bounds is not None and bounds.size == 2 * lead.size:
        edges = np.sort(after(starts[:, None], bounds.transpose(*lead.dims, ...), 2))
    elif edges is not None:
        edges = after(edges, lead, 1)
    return after(starts[:, None], lead, 1).ravel(), edges


def _ends_a_day(dataset: "xr.Dataset") -> bool:
    """GRIB that was saved as NetCDF has no bounds, but says that its fields sum up the 24 hours before their stamps."""
    kinds = {each.attrs.get("GRIB_stepType") for each in dataset.data_vars.values() if each.ndim > 1}
    step = dataset.variables.get("step", dataset.variables.get("forecast_period"))
    if step is None or step.size != 1 or not kinds or not kinds <= {"accum", "avg", "max", "min"}:
        return False
    if step.dtype.kind == "m":
        return bool(step.values == np.timedelta64(1, "D"))
    return bool(step.values * _SECONDS.get(str(step.attrs.get("units")).removesuffix("s"), 0) == _DAY)


def _time_name(dataset: "xr.Dataset") -> str:
    ranks = {}
    for key, variable in dataset.variables.items():
        name, attrs = str(key), variable.attrs
        declared = attrs.get("standard_name") == "time" or attrs.get("axis") == "T"
        usual = name.lower() in _USUAL_NAMES
        if variable.ndim <= 1 and (declared or usual or key in dataset.coords) and _holds_dates(variable):
            ranks[name] = (declared or usual, variable.size > 1, declared, key in dataset.dims, usual)
    if ranks:
        return max(ranks, key=ranks.__getitem__)
    for key, variable in sorted(dataset.variables.items(), key=lambda item: item[0] not in dataset.dims):
        declared = variable.attrs.get("standard_name") == "time" or variable.attrs.get("axis") == "T"
        if variable.ndim <= 1 and variable.size and (declared or str(key).lower() in _USUAL_NAMES):
            with suppress(InputError):
                _decode(str(key), variable, variable)
                return str(key)
    for key in (*dataset.dims, *dataset.variables):
        if str(key).lower() in _USUAL_NAMES:
            raise InputError(f"the time axis '{key}' holds no dates; give it units such as 'days since 1970-01-01'")
    dims = ", ".join(map(str, dataset.dims)) or "none"
    raise NoTimeAxis(f"there is no time axis (dimensions: {dims}); add a coordinate 'time' that holds dates")


def _holds_dates(variable: "xr.Variable") -> bool:
    if variable.dtype.kind == "O":
        return variable.size > 0 and hasattr(variable.values.flat[0], "year")
    return variable.dtype.kind == "M" or bool(_SINCE.match(str(variable.attrs.get("units", ""))))


def _bounds(dataset: "xr.Dataset", name: str, days: Array) -> Array | None:
    time = dataset.variables[name]
    for key in (time.attrs.get("bounds"), time.encoding.get("bounds"), f"{name}_bnds", f"{name}_bounds"):
        bounds = dataset.variables.get(key)
        if bounds is None or bounds.size != 2 * time.size or not set(time.dims) <= set(bounds.dims):
            continue
        try:
            edges = np.sort(_decode(str(key), bounds.transpose(*time.dims, ...), time)[0].reshape(-1, 2))
        except InputError:
            continue  # the stamps can serve without them
        # Bounds that miss their stamps were left behind when someone moved the time axis.
        if np.all((days >= edges[:, 0] - 1) & (days <= edges[:, 1] + 1)):
            return edges
    return None


def _decode(name: str, variable: "xr.Variable", time: "xr.Variable") -> tuple[Array, str, bool]:
    """Days since 1970, the calendar, and whether they spell months. Bounds inherit the attributes of `time`."""
    import cftime

    with decoding():
        zoned = getattr(variable.dtype, "tz", None)
        values = np.asarray(variable.to_index().tz_localize(None) if zoned else variable.values)
    attrs = {**time.encoding, **time.attrs, **variable.attrs}
    calendar = canonical_calendar(str(attrs.get("calendar") or attrs.get("calendar_type") or "standard"))
    units, months = str(attrs.get("units", "")), False
    try:
        if values.dtype.kind == "O" and isinstance(values.flat[0], cftime.datetime):
            calendar = canonical_calendar(values.flat[0].calendar)
            days = np.asarray(cftime.date2num(values, _EPOCH, calendar), dtype=float)
        elif values.dtype.kind == "M" or hasattr(values.flat[0], "year"):
            calendar = calendar if calendar == "proleptic_gregorian" else "standard"
            moments = values if values.dtype.kind == "M" else values.astype(str)
            days = (moments.astype("datetime64[s]") - np.datetime64(0, "s")) / np.timedelta64(1, "D")
        elif values.dtype.kind in "fiu" and _SINCE.match(units):
            days = _count_days(values, units, calendar)
        else:
            days, months = _written_days(values, units, calendar)
    except (ValueError, TypeError, KeyError, OverflowError) as error:
        raise InputError(
            f"the times in '{name}' (units: {attrs.get('units')}) are not understood; "
            "give them units such as 'days since 1970-01-01'"
        ) from error
    if not np.all(np.abs(days) < 3e7):  # fill values and NaN both fail this
        raise InputError(f"'{name}' has missing or impossible times; give every field a date, or drop those steps")
    return np.round(np.asarray(days) * _DAY) / _DAY, calendar, months


def _with_iso_origin(units: str) -> str:
    """1981-01-01 for 1981/01/01, and for Ferret's 01-JAN-1981."""
    if found := re.search(rf"(\d\d?)[- ]({'|'.join(_MONTH_NAMES)})[- ](\d{{4}})", units, re.IGNORECASE):
        return units.replace(found[0], f"{found[3]}-{_MONTH_NAMES.index(found[2].lower()) + 1}-{found[1]}")
    return re.sub(r"(\d{4})[/.](\d\d?)[/.](\d)", r"\1-\2-\3", units)


def _count_days(counts: Array, units: str, calendar: str) -> Array:
    import cftime

    found = _SINCE.match(_with_iso_origin(units))
    # cftime would read 01-02-2000 as the 20th of February in the year 1.
    if not found or re.match(r"\d+-\d+-\d{4}(?!:)", found[2]):
        raise ValueError(units)
    # Days and months are those of the file's own clock, so its offset from UTC is dropped.
    unit, reference = found[1].lower(), _ZONE.sub(r"\1", found[2].strip())
    coarse, counts = counts.dtype == np.float32, counts.astype(float)
    if re.fullmatch(r"\d{1,4}(-\d+)?", reference):
        reference += "-01" * (2 - reference.count("-"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        origin = float(cftime.date2num(cftime.num2date(0, f"days since {reference}", calendar), _EPOCH, calendar))
    if unit not in _MONTHS:
        days = origin + counts * _SECONDS[unit] / _DAY
        # In float32, midnight can fall a minute short, and so in the day before.
        error, hours = coarse * np.abs(days - origin) * 2.0**-23, np.round(days * 24) / 24
        return np.where(np.abs(days - hours) <= error, hours, days)
    if not np.all(np.abs(counts) < 1e6):
        return np.full(counts.shape, np.nan)
    # Those who write "months since" mean calendar months, whatever CF says of their length.
    month, day = months_and_days(calendar, np.array(int(origin // 1)))
    elapsed = counts * _MONTHS[unit]
    whole = np.floor(elapsed + (0.01 if unit == "month" else 0.1)).astype(np.int64)
    within = np.clip(day + (elapsed - whole) * 30, 1, 28)
    return day_numbers(calendar, month + whole) + within - 1


def _written_days(values: Array, units: str, calendar: str) -> tuple[Array, bool]:
    """Decode times such as 199106, 19910615, 1991.458 and "1991-06-15" as days, and say whether they are months.

    Raises ValueError if they are not dates.
    """
    if values.dtype.kind in "OSUT":
        texts = [(each.decode() if isinstance(each, bytes) else str(each)).strip("\0 ") for each in values.ravel()]
        found = [_DATE_TEXT.fullmatch(text) for text in texts]
        if not all(found):
            raise ValueError(texts[0])
        year, month, day, hour, minute = np.array([each.groups("-1") for each in found if each], np.int64).T
        fraction = _within_day(np.maximum(hour, 0), np.maximum(minute, 0))
        return _checked_days(year, month, np.where(day < 0, 1, day), calendar) + fraction, bool(np.all(day < 0))
    numbers = values.astype(float).ravel()
    if not _DATE_UNITS.fullmatch(units.strip()) or not np.all(np.abs(numbers) < 1e10):
        raise ValueError(units)
    whole, stated = np.floor(numbers).astype(np.int64), units.lower().replace("yyyy", "%y").replace("mm", "%m")

    def within(scale: int) -> bool:
        return bool(np.all((whole >= 1000 * scale) & (whole < 2600 * scale)))

    if within(10**6):
        days = _checked_days(whole // 10**6, whole // 10**4 % 100, whole // 100 % 100, calendar)
        return days + _within_day(whole % 100), False
    if "%y%m%d" in stated or within(10**4):
        if values.dtype == np.float32 and whole.max() > 2**24:
            raise ValueError("float32 cannot hold such dates")
        return _checked_days(whole // 10**4, whole // 100 % 100, whole % 100, calendar) + numbers - whole, False
    if "%y%m" in stated or within(100):
        return _checked_days(whole // 100, whole % 100, np.ones_like(whole), calendar), True
    if within(1) and np.any(numbers != whole):
        return _decimal_years(numbers, calendar)
    raise ValueError(units)


def _within_day(hour: Array, minute: Array | int = 0) -> Array:
    """As a share of the day. 24:00 closes the date that is written, and so stays a minute short."""
    if np.any(hour > 24):
        raise ValueError("no such hour")
    return np.minimum(60 * hour + minute, 1439) / 1440


def _checked_days(year: Array, month: Array, day: Array, calendar: str) -> Array:
    months = year * 12 + month - 1
    if np.any((month < 1) | (month > 12) | (day < 1) | (day > 31)):
        raise ValueError("no such date")
    days = day_numbers(calendar, months, day)
    if np.any(months_and_days(calendar, days)[0] != months):
        raise ValueError("no such date")
    return days.astype(float)


def _decimal_years(years: Array, calendar: str) -> tuple[Array, bool]:
    gaps = np.diff(np.unique(years))
    if gaps.size == 0 or gaps.min() > 0.06:
        # The start of a month, in days or rounded to two places, can fall just short of its twelfth of the year.
        months = np.floor(years * 12 + 0.1).astype(np.int64)
        return day_numbers(calendar, months).astype(float), bool(gaps.size and gaps.min() < 0.1)
    whole = np.floor(years).astype(np.int64)
    start, end = (day_numbers(calendar, (whole + ahead) * 12) for ahead in (0, 1))
    days = start + (years - whole) * (end - start)
    return np.floor(days + 0.2) if gaps.min() > 0.002 else np.round(days * 1440) / 1440, False
