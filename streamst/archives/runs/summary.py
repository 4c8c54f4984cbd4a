"""What `inspect` says of a file of forecasts, which it reads as a stream of the file's own sites and units would."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, cast

import numpy as np
import xarray as xr

from streamst.archives.files.find import Found, kind_of, list_sources, name_of, path_of
from streamst.archives.files.netcdf import opened
from streamst.archives.options import ReadOptions
from streamst.archives.runs.dating import Dating, find_run_axes, run_axis_names
from streamst.archives.runs.forecasts import Forecasts, open_forecasts
from streamst.archives.runs.tracks import DAY
from streamst.errors import InputError
from streamst.fields import Calendar, Schema


def holds_forecasts(sources: Sequence[Found], options: ReadOptions) -> Literal["yes", "perhaps", "no"]:
    """Whether the first file is of forecasts. Steps that run on for days from a start may be an archive's too."""
    try:
        path = path_of(cast(Found, list_sources(sources, options, [])[0]))
        if (kind := kind_of(path)) == "text":
            from streamst.archives.runs.table import has_issue_dates

            return "yes" if path.is_file() and has_issue_dates(path) else "no"
        if kind == "grib":
            return _grib_verdict(path if isinstance(path, Path) else path.download().path)
        with opened(path) as dataset:
            start, lead = run_axis_names(dataset)
            if start in ("init", "S"):
                return "yes"
            several = dataset[lead].size > 1 and dataset[start].dims != dataset[lead].dims
            return "perhaps" if several and _spans_days(dataset) else "no"
    except (InputError, MemoryError):
        # The reader of archives meets the same fault, and names the file.
        return "no"


def _grib_verdict(path: Path) -> Literal["perhaps", "no"]:
    from streamst.archives.files.grib import scan

    ahead = (each for each in scan(path)[0] if each.lead or each.end > each.start)
    steps = {(each.name, max(each.issued, each.indexed), each.end) for each in ahead}
    return "perhaps" if _several_leads(steps) else "no"


def _spans_days(dataset: xr.Dataset) -> bool:
    axes = find_run_axes(dataset)
    return axes.unit != "minutes" or bool(np.ptp(axes.leads) >= DAY)


def _several_leads(steps: set[tuple[str, int, int]]) -> bool:
    """Whether any run, known by its variable and start, has steps that end a day or more apart."""
    ends = defaultdict(list)
    for name, start, end in steps:
        ends[name, start].append(end)
    return any(max(each) - min(each) >= 60 * DAY for each in ends.values())


def summarise_forecasts(
    sources: Sequence[Found], variables: Sequence[str] | None, dating: Dating | None, options: ReadOptions
) -> dict[str, Any]:
    """For JSON: each model's runs and leads, the periods that its first run is for, and the means of that run."""
    notes: list[str] = []
    found = open_forecasts(sources, dating, options, notes)
    offered = {each.variable.name: each.variable for _, each in found}
    if absent := [name for name in variables or () if name not in offered]:
        raise InputError(
            f"{name_of(sources[0])}: there is no forecast of '{absent[0]}'; choose among {', '.join(offered)}"
        )
    chosen = tuple(each for name, each in offered.items() if not variables or name in variables)
    first = next(each for _, each in found if each.variable in chosen)
    calendar = Calendar(first.frequency, first.calendar)
    forecasts = Forecasts(found, Schema(calendar, first.domain, chosen), [False] * len(chosen), (), [])
    models: dict[str, dict[str, Any]] = {}
    for run in forecasts.runs():
        if run.model not in models:
            means = np.ma.masked_invalid(run.mean).mean(2, dtype=float)
            periods = [calendar.label(run.init + lead) for lead in run.leads.tolist()]
            own = {
                "periods": periods,
                "means": dict(zip((each.name for each in chosen), means.T.tolist(), strict=True)),
            }
            models[run.model] = {"runs": 0, "first": calendar.label(run.init), "leads": [], "first_run": own}
        entry = models[run.model]
        leads = sorted({*entry["leads"], *run.leads.tolist()})
        entry |= {"runs": entry["runs"] + 1, "last": calendar.label(run.init), "leads": leads}
    return {
        "frequency": calendar.frequency,
        "calendar": calendar.name,
        "sites": first.domain.size,
        "variables": {each.name: {"units": each.units} for each in chosen},
        "dating": forecasts.dated,
        "models": models,
        "notes": list(dict.fromkeys(notes)),
    }
