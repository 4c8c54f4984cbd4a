"""A Dataset's axes of starts and leads, and the time that each of its values is for."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple, get_args

import numpy as np

from streamst.archives.cf.time_axis import find_time
from streamst.archives.errors import decoding
from streamst.archives.runs.tracks import DAY
from streamst.errors import InputError, option
from streamst.fields import Frequency
from streamst.fields.calendar import day_numbers, months_and_days
from streamst.maths.arrays import Array

if TYPE_CHECKING:
    import xarray as xr

Dating = Literal["plain", "start", "end"]

_STARTS: tuple[str, ...] = (
    "init",
    "indexing_time",
    "indexingdate",
    "forecast_reference_time",
    "reftime",
    "reference_time",
    "s",
)
_STARTS += ("init_time", "initial_time", "start_date", "issue_time", "issue_date")
_LEADS: tuple[str, ...] = ("forecastmonth", "leadtime_month", "lead", "step", "forecast_period", "l")
_LEADS += (
    "lead_time",
    "leadtime",
    "prediction_timedelta",
)
_MINUTES = {"day": DAY, "d": DAY, "hour": 60, "hr": 60, "h": 60, "minute": 1, "min": 1, "second": 1 / 60, "": 1 / 60}
_MINUTES |= {"nanosecond": 1e-9 / 60}


class Spans(NamedTuple):
    """When each run starts, (starts,), and what each step covers, (starts, leads). A step with no time ends at -inf."""

    starts: Array
    begins: Array
    ends: Array
    how: str


@dataclass(frozen=True, eq=False)
class RunAxes:
    """The starts, in minutes since 1970, and the leads, in `unit`. `edges` are the leads' bounds, (leads, 2)."""

    start: str
    lead: str
    calendar: str
    starts: Array
    leads: Array
    unit: Literal["minutes", "months", "periods"]
    edges: Array | None
    plain: bool  # its starts are called `init`, and nothing says that they are the moments at which runs began
    observed: bool  # they are described as the last periods observed, which no option overrules

    @property
    def frequency(self) -> Frequency:
        if self.unit == "periods":
            months, days = months_and_days(self.calendar, self.starts // DAY)
            return "monthly" if len(set(months)) == len(months) > 1 or (days == 1).all() else "daily"
        return "monthly" if self.unit == "months" else "daily"


def check_dating(dating: object) -> None:
    if dating not in (None, *get_args(Dating)):
        raise InputError(f"{option('dating')} is {dating!r}; give plain, start or end")


def run_axis_names(dataset: "xr.Dataset") -> tuple[str, str]:
    """The coordinates that hold the starts and the leads."""

    def named(names: tuple[str, ...], standard_name: str) -> str | None:
        axes = {str(key): each for key, each in dataset.variables.items() if each.ndim <= 1}
        found = [key for name in names for key in axes if key.lower() == name]
        found += [key for key, each in axes.items() if each.attrs.get("standard_name") == standard_name]
        return min(found, key=lambda key: key not in dataset.dims, default=None)

    start, lead = named(_STARTS, "forecast_reference_time"), named(_LEADS, "forecast_period")
    if start is None and "time" in dataset.variables and (lead == "prediction_timedelta" or "valid_time" in dataset):
        start = "time"
    if start is None or lead is None:
        raise InputError(
            f"it has no {'leads' if start else 'dates of runs'} (dimensions: {', '.join(map(str, dataset.dims))}); "
            "give forecasts the coordinates init and lead, or forecast_reference_time and forecast_period"
        )
    return start, lead


def find_run_axes(dataset: "xr.Dataset") -> RunAxes:
    import xarray as xr

    start, lead = run_axis_names(dataset)
    leads, unit, edges = _leads(dataset, lead)
    dates = dataset.variables[start].to_base_variable().copy(deep=False)
    dates.attrs = {key: each for key, each in dates.attrs.items() if key != "bounds"}
    try:
        time = find_time(xr.Dataset(coords={"time": dates}))
    except InputError:
        raise InputError(f"'{start}' holds no dates; give it units such as 'days since 1970-01-01'") from None
    plain = start.lower() == "init" and dates.attrs.get("standard_name") != "forecast_reference_time"
    observed = plain and "last observed" in str(dates.attrs.get("long_name", "")).lower()
    return RunAxes(
        start, lead, time.calendar, np.round(time.days * DAY).astype(np.int64), leads, unit, edges, plain, observed
    )


def _leads(dataset: "xr.Dataset", name: str) -> tuple[Array, Literal["minutes", "months", "periods"], Array | None]:
    axis = dataset.variables[name]
    stated = str(axis.attrs.get("units", "")).strip().lower()
    unit = stated.partition(" since")[0].removesuffix("s")
    coarse = [each for each in ("year", "season", "week", "pentad") if each in (unit or str(axis.attrs).lower())]
    if coarse:
        raise InputError(f"its leads ('{name}') are {coarse[0]}s, and a stream's are days or months; give those")
    by_month = name.lower() in ("forecastmonth", "leadtime_month")
    if axis.dtype.kind not in "fium" or not (unit in (*_MINUTES, "month", "1", "period") or by_month):
        raise InputError(f"its leads ('{name}') are not understood; give them as numbers of hours, days or months")
    timed = axis.dtype.kind == "m" or (bool(stated) and unit in _MINUTES)

    def numbers(values: Array) -> Array:
        if values.dtype.kind == "m":
            return np.asarray(values / np.timedelta64(1, "m"))
        return np.round(values.astype(float) * _MINUTES[unit]) if timed else values.astype(float)

    with decoding():
        leads, edges = numbers(axis.values).ravel(), None
        bounds = dataset.variables.get(axis.attrs.get("bounds", f"{name}_bnds"))
        if bounds is not None and bounds.size == 2 * leads.size:
            edges = np.sort(numbers(bounds.transpose(*axis.dims, ...).values).reshape(-1, 2))
    if not leads.size or not (np.abs(leads) < 1e8).all() or len(set(leads)) < leads.size:
        raise InputError(f"its leads ('{name}') are missing or repeated; give each step a lead of its own")
    if by_month:
        return leads, "months", leads[:, None] + [-1, 0]
    if edges is None and (width := float(numbers(np.array(axis.attrs.get("pointwidth", 0))))):
        edges = leads[:, None] + [-width / 2, width / 2]
    elif edges is None and (leads % (DAY if timed else 1) == (DAY if timed else 1) / 2).all() and unit != "hour":
        edges = leads[:, None] + np.array([-0.5, 0.5]) * (DAY if timed else 1)
    return leads, "minutes" if timed else "months" if unit == "month" else "periods", edges


def spans(
    axes: RunAxes, frequency: Frequency, dating: Dating | None, kind: str, accumulates: Callable[[], bool]
) -> Spans:
    """Date each step. `kind` is what the variable says that it is: "instant", "interval", "month", "total" or ""."""
    if dating and axes.observed:
        dating = "plain"
    if axes.unit == "periods" and not (axes.plain or dating):
        raise _ambiguous(axes, "have no units")
    if axes.unit == "periods":
        _check_frequency(axes, frequency, dating)
    monthly = axes.unit == "months" or (axes.unit == "periods" and frequency == "monthly")
    scale = DAY if axes.unit == "periods" and not monthly else 1
    leads, edges = axes.leads * scale, None if axes.edges is None else axes.edges * scale
    if edges is not None:
        return _bounded(axes, edges, monthly)
    if monthly and (leads % 1).any():
        raise InputError(f"its leads ('{axes.lead}') are not whole months; give it one value for each month")
    whole = monthly or not (leads % DAY).any()
    if dating is None and axes.plain and whole:
        if axes.unit != "periods" and leads.min() == 0:
            raise _ambiguous(axes, "begin at 0")
        dating = "plain"
    if dating != "plain" and not monthly and (found := _timed(axes, leads, kind, accumulates, dating)):
        return found
    if dating is None and leads.min() > 0:
        raise _ambiguous(axes, "have no bounds")
    return _counted(axes, leads, monthly, dating or "start")


def _check_frequency(axes: RunAxes, frequency: Frequency, dating: Dating | None) -> None:
    """Leads with no units count the stream's periods, unless the dates show that the file has other ones."""
    months, days = months_and_days(axes.calendar, axes.starts // DAY)
    by_day = frequency == "monthly" and len(set(months)) < len(set(axes.starts))
    if dating is None and (by_day or (frequency == "daily" and len(days) > 2 and (days == 1).all())):
        raise InputError(
            f"its runs are dated by the {'day' if by_day else 'month'} and '{axes.lead}' has no units, but the stream "
            f"is {frequency}; give '{axes.lead}' the units days or months, or if it counts the stream's periods, "
            f"say {option('dating', 'plain')}"
        )


def _ambiguous(axes: RunAxes, why: str) -> InputError:
    return InputError(
        f"its leads ('{axes.lead}') {why}, which leaves open what period each is for. If '{axes.start}' is when a run "
        f"starts, say {option('dating', 'start')} where lead 0 is its first day or month, or {option('dating', 'end')} "
        f"where lead 1 is. If it is the last period that was observed, say {option('dating', 'plain')}"
    )


def _months_on(axes: RunAxes, months: Array) -> Array:
    own = months_and_days(axes.calendar, axes.starts // DAY)[0]
    return DAY * day_numbers(axes.calendar, own[:, None] + months.astype(np.int64))


def _bounded(axes: RunAxes, edges: Array, monthly: bool) -> Spans:
    how = f"'{axes.start}' is when a run starts, and '{axes.lead}' gives the time that each step covers"
    if not monthly:
        begins, ends = (axes.starts[:, None] + each for each in edges.T)
        # A day from noon to noon belongs to the date on which it starts, as in an archive.
        if (np.diff(edges) == DAY).all():
            begins = (begins + DAY // 2 - 1) // DAY * DAY
            ends = begins + DAY
        return Spans(axes.starts, begins, ends, how)
    if (np.diff(edges) != 1).any() or (edges % 1).any():
        raise InputError(
            f"'{axes.lead}' = {axes.leads[0]:g} is the mean of {np.ptp(edges[0]):g} months, from {edges[0, 0]:g} to "
            f"{edges[0, 1]:g} months after the start, and not one calendar month; fetch the single months"
        )
    return Spans(axes.starts, _months_on(axes, edges[:, 0]), _months_on(axes, edges[:, 1]), how)


def _counted(axes: RunAxes, leads: Array, monthly: bool, dating: Dating) -> Spans:
    """Steps that are each one day or one month."""
    unit, back = "month" if monthly else "day", int(dating == "end")
    if monthly:
        begins, ends = _months_on(axes, leads - back), _months_on(axes, leads - back + 1)
        after = _months_on(axes, np.ones(1))[:, 0]
    else:
        if (np.diff(np.sort(leads)) < DAY).any():
            raise InputError(f"its steps are shorter than a day, so they count from a start; omit {option('dating')}")
        begins = (axes.starts[:, None] + leads - back) // DAY * DAY
        ends, after = begins + DAY, (axes.starts // DAY + 1) * DAY
    if dating == "plain":
        how = f"'{axes.start}' is the last {unit} observed, and a value is for '{axes.lead}' {unit}s after it"
        return Spans(after, begins, ends, how)
    return Spans(axes.starts, begins, ends, f"'{axes.start}' is when a run starts, and lead {back} is that {unit}")


def _timed(
    axes: RunAxes, leads: Array, kind: str, accumulates: Callable[[], bool], dating: Dating | None
) -> Spans | None:
    """Steps whose leads are lengths of time, if the variable or their spacing shows what they cover."""
    starts, ends = axes.starts[:, None], (axes.starts[:, None] + leads).astype(np.int64)
    how = f"'{axes.start}' is when a run starts, and "
    if kind == "month":
        months, days = months_and_days(axes.calendar, ends // DAY)
        begins = DAY * day_numbers(axes.calendar, months - 1)
        return Spans(axes.starts, begins, np.where(days == 1, ends, -np.inf), how + "each step ends its month")
    if kind == "total" and dating != "start" and accumulates():
        return Spans(
            axes.starts, starts + 0 * ends, np.where(leads > 0, ends, -np.inf), how + "totals run on from then"
        )
    ordered = np.sort(leads)
    gaps = np.diff(ordered)
    brief = bool(gaps.size and gaps.min() < DAY)
    if brief and kind in ("total", "interval"):
        if dating == "start":
            widths = np.r_[gaps, gaps[-1]][np.searchsorted(ordered, leads)]
            return Spans(axes.starts, ends, ends + widths, how + "each step covers the time until the next")
        widths = np.r_[gaps[0], gaps][np.searchsorted(ordered, leads)]
        return Spans(axes.starts, ends - widths, ends, how + "each step covers the time since the one before")
    if brief or (not gaps.size and kind == "instant" and dating is None):
        return Spans(axes.starts, ends, ends, how + "its steps are instants")
    if dating is None and (kind == "instant" or (not kind and (ends % DAY).all())):
        begins = ends // DAY * DAY
        return Spans(axes.starts, begins, begins + DAY, how + "each step stands for the day in which it falls")
    return None
