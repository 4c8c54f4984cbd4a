"""The phrases and tables that summaries are made of. The command line loads this at its start, so it stays light."""

from collections.abc import Mapping, Sequence
from typing import Any


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(names: Sequence[str]) -> str:
    """A short list whole, or the ends of a long one."""
    # Stations with no ids are named by their places, which hold commas.
    separator = "; " if any("," in name for name in names) else ", "
    return separator.join(names if len(names) <= 6 else [*names[:3], f"{len(names) - 4:,} more", names[-1]])


def extent(summary: Mapping[str, Any]) -> str:
    """The periods and sites of an archive's summary or a stream's status."""
    steps = counted(summary["steps"], f"{summary['frequency']} field")
    return f"{steps}, {summary['first']} to {summary['last']}, at {counted(summary['sites'], 'site')}"


def with_units(name: str, units: str | None) -> str:
    return f"{name} ({units})" if units else name


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lines with the first column flush left and the others flush right. No cell is ever cut or wrapped."""
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], others)]).rstrip() for row in rows]


def change(alert: Mapping[str, Any]) -> str:
    """What an alert found, such as "shift up"."""
    return "outage" if alert["kind"] == "outage" else f"{alert['kind']} {'up' if alert['sign'] > 0 else 'down'}"


def apart(alerts: Sequence[dict[str, Any]]) -> tuple[list[dict[str, Any]], list[dict[str, Any]]]:
    """The regional alerts, and those of single stations, of which there may be many more."""
    stations = [each for each in alerts if each["kind"] == "station"]
    return [each for each in alerts if each["kind"] != "station"], stations


def alert_count(alerts: Sequence[dict[str, Any]]) -> str:
    regional, stations = apart(alerts)
    if not stations:
        return counted(len(regional), "alert")
    own = counted(len(stations), "station alert")
    return f"{counted(len(regional), 'regional alert')} and {own}" if regional else own


def fault(alert: Mapping[str, Any]) -> str:
    """What the alert of a station found, such as "is stuck at 3.3 degC"."""
    size, units = alert["size"], "" if alert["units"] in (None, "", "1") else f" {alert['units']}"
    error = f"{float(f'{abs(size):.3g}'):g}{units} too {'high' if size > 0 else 'low'}" if size else "far off"
    return {
        "step": f"reads {error}",
        "drift": f"has drifted, and reads {error}",
        "stuck": f"is stuck at {size:g}{units}",
        "blocked": "stays at zero, as if blocked",
        "silent": "has fallen silent",
        "unit": f"seems to be in another unit, and reads {error}",
    }[alert["cause"]]


def by_reason(flagged: Mapping[str, int]) -> str:
    """Counts of flagged values, such as "stuck: 13, wrong unit: 2"."""
    return ", ".join(f"{reason.replace('_', ' ')}: {count:,}" for reason, count in flagged.items())


def fit_outcome(attempt: Mapping[str, Any]) -> str:
    outcome = attempt["outcome"] if attempt["effect"] is None else f"in effect from {attempt['effect']}"
    return (
        f"fit to {attempt['first']} – {attempt['last']}, {outcome} ({attempt['seconds']:,.0f} s; {attempt['detail']})"
    )
