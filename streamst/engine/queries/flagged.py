"""The flagged values one by one, and their counts. They are few, so no whole span of fields is held in memory."""

import math
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from streamst.engine.state.log import StreamLog
from streamst.engine.state.runner import Progress, Runner
from streamst.maths.arrays import Array
from streamst.online.quality.flags import Flag

if TYPE_CHECKING:
    import xarray as xr


def counts(log: StreamLog, periods: range) -> dict[str, dict[str, int]]:
    """For each variable, how many values were flagged for each reason, the commonest first."""
    found = {name: Counter[str]() for name in log.schema.names}
    for _, flags in _flagged_periods(log, periods):
        for tally, column in zip(found.values(), flags.T, strict=True):
            tally.update({_reason(flag): int(n) for flag, n in enumerate(np.bincount(column)) if flag and n})
    return {name: dict(tally.most_common()) for name, tally in found.items()}


def listing(
    runner: Runner, periods: range, progress: Progress | None, latest: int | None = None, dropped: bool = True
) -> list[dict[str, Any]]:
    """A record of each flagged value, or of the `latest` so many, oldest first. The log must have been stepped through.

    `dropped` says whether those that a user dropped count.
    """
    log, schema = runner.log, runner.log.schema
    cells: deque[tuple[int, int, int, int]] = deque(maxlen=latest)
    for period, flags in _flagged_periods(log, periods):
        chosen = np.argwhere((flags > 0) & (dropped | (flags != Flag.DROPPED)))[-(latest or 0) :]
        cells.extend((period, site, variable, int(flags[site, variable])) for site, variable in chosen.tolist())
    records = []
    for period, verdict in runner.verdicts(range(cells[0][0], cells[-1][0] + 1), progress) if cells else ():
        received = log.logged(period) if cells[0][0] == period else np.empty(0)
        while cells and cells[0][0] == period:
            _, site, variable, flag = cells.popleft()
            expected = float(verdict.expected[variable, site])
            records.append(
                {
                    "period": schema.calendar.label(period),
                    "site": schema.domain.identities[site],
                    "variable": schema.names[variable],
                    # Seven digits show a single-precision 3.3 as it was typed.
                    "value": float(f"{received[site, variable]:.7g}"),
                    "expected": float(f"{expected:.5g}") if math.isfinite(expected) else None,
                    "reason": _reason(flag),
                }
            )
    return records


def as_table(log: StreamLog, records: Sequence[dict[str, Any]]) -> "xr.Dataset":
    """A `listing` with the places and units added, as a Dataset that CSV writes with a row for each record."""
    import xarray as xr

    def column(key: str, dtype: type) -> tuple[str, Array]:
        return "time", np.array([each[key] for each in records], dtype)

    schema, calendar = log.schema, log.schema.calendar
    numbers = {name: number for number, name in enumerate(schema.domain.identities)}
    sites = np.array([numbers[each["site"]] for each in records], int)
    units = {each.name: each.units or "" for each in schema.variables}
    data = {
        "variable": column("variable", object),
        "value": column("value", float),
        "expected": column("expected", float),
        "units": ("time", np.array([units[each["variable"]] for each in records], object)),
        "reason": column("reason", object),
    }
    times: Any = calendar.times([calendar.parse(each["period"]) for each in records]) if records else []
    places = {axis: ("time", values[sites]) for axis, values in schema.domain.axes.items()}
    return xr.Dataset(data, {"time": times, "site": column("site", object), **places})


def _flagged_periods(log: StreamLog, periods: range) -> Iterator[tuple[int, Array]]:
    rows = zip(periods, log.flags(periods.start, periods.stop), strict=True)
    return ((period, flags) for period, flags in rows if flags is not None and flags.any())


def _reason(flag: int) -> str:
    return Flag(flag).name.lower()
