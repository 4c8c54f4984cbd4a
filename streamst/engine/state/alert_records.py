"""The monitor's events as alerts: plain JSON, in the input's own names and coordinates."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from streamst.fields import Calendar, Domain, Schema
from streamst.maths.arrays import Array
from streamst.online.alerts.classify import BRIEF_HOLD
from streamst.online.events import Event
from streamst.online.members import SetAside
from streamst.online.quality import StationEvent
from streamst.online.settings import BUILT_IN_MEMBERS, ModelSettings

Alert = dict[str, Any]


def with_events(
    standing: list[Alert], events: Iterable[Event], period: int, schema: Schema, variables: Sequence[str], known: Array
) -> list[Alert]:
    """The alerts that stand, and one for each event that none of them tells of. `known` masks the cells with data."""
    for event in events:
        name, label = variables[event.variable], schema.calendar.label
        if not any(alert["variable"] == name and _tells_of(alert, event, schema.calendar) for alert in standing):
            alert = {
                "id": f"{name}-{event.kind}-{label(period)}",
                "period": label(period),
                "onset": label(event.onset),
                "variable": name,
                "kind": event.kind,
                "region": region(schema.domain, event.sites, int(known[event.variable].sum())),
                "size": float(f"{event.size:.4g}"),
                "sign": 1 if event.kind != "outage" and event.size > (event.kind == "variance") else -1,
            }
            if all(alert["id"] != other["id"] for other in standing):
                standing = [*standing, alert]
    return standing


def station_alert(event: StationEvent, period: int, schema: Schema) -> Alert:
    """The alert of one station's fault."""
    variable, label, domain = schema.variables[event.variable], schema.calendar.label, schema.domain
    site = domain.identities[event.site]
    place = region(domain, np.arange(domain.size) == event.site, domain.size)
    return {
        "id": f"{variable.name}-station-{site}-{label(period)}",
        "period": label(period),
        "onset": label(event.onset),
        "variable": variable.name,
        "kind": "station",
        "cause": event.cause,
        "sites": [site],
        "region": place | {"name": f"station {site}"},
        "size": float(f"{event.size:.4g}"),
        "units": variable.units,
        "sign": 1 if event.cause in ("step", "drift", "unit") and event.size > 0 else -1,
    }


def failure_note(failure: SetAside, config: ModelSettings, calendar: Calendar) -> str:
    """What the user is told of a member that failed."""
    own = failure.member in BUILT_IN_MEMBERS or any(each.model == failure.member for each in config.retrain)
    fate = "started afresh" if own else "set aside until the stream is rebuilt"
    return f"{failure.reason}. In {calendar.label(failure.period)} it was {fate}, and the stream goes on"


def _tells_of(alert: Alert, event: Event, calendar: Calendar) -> bool:
    """A state that was rebuilt under a new plan may find again, a little later, what the old one had found."""
    if alert["kind"] == "station" or (alert["kind"] == "outage") != (event.kind == "outage"):
        return False
    hold = 0 if event.kind == "outage" else BRIEF_HOLD
    return event.onset <= calendar.parse(alert["period"]) + hold


def region(domain: Domain, mask: Array, known: int) -> dict[str, Any]:
    """Where some sites lie, out of `known` with data. Longitudes run eastward from the first bound to the second."""
    sites = np.flatnonzero(mask)
    axes = {axis: values[sites] for axis, values in domain.axes.items()}
    bounds = {axis: [values.min(), values.max()] for axis, values in axes.items()}
    centre = {axis: float(values.mean()) for axis, values in axes.items()}
    if domain.geographic:
        bounds["lon"], centre["lon"] = _arc(axes["lon"], 0.0 if domain.axes["lon"].min() >= 0 else -180.0)
        lat, lon = centre["lat"], (centre["lon"] + 180) % 360 - 180
        place = f"{abs(lat):.1f}°{'S' if lat < 0 else 'N'} {abs(lon):.1f}°{'W' if lon < 0 else 'E'}"
    elif domain.placed:
        place = f"x = {centre['x']:.6g}, y = {centre['y']:.6g}"
    if domain.placed:
        some = f"{len(sites):,} sites around {place}" if len(sites) > 1 else f"the site at {place}"
    else:
        named = ", ".join(domain.identities[site] for site in sites[:3])
        some = f"site{'s' * (len(sites) > 1)} {named}" + f" and {len(sites) - 3:,} more" * (len(sites) > 3)
    return {
        "name": "the whole domain" if len(sites) >= 0.9 * known else some,
        "bounds": {axis: [float(each) for each in pair] for axis, pair in bounds.items()},
        "centre": {axis: float(f"{value:.7g}") for axis, value in centre.items()},
        "sites": len(sites),
    }


def _arc(longitudes: Array, origin: float) -> tuple[list[float], float]:
    """The ends of the shortest arc that holds them all, and their mean along it, counted from `origin`."""
    ordered = np.sort(longitudes)
    gaps = (ordered - np.roll(ordered, 1)) % 360
    # A whole circle has many widest gaps; the first keeps the input's own ends.
    start = int((gaps >= gaps.max() - 1e-4).argmax())
    west, east = ordered[start], ordered[start - 1]
    return [west, east], (west + ((ordered - west) % 360).mean() - origin) % 360 + origin
