"""The kinds of picture, and the one way to draw any of them."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from streamst.engine import arguments
from streamst.engine.stream import Stream
from streamst.errors import InputError
from streamst.views.figures import keep_literal, panel
from streamst.views.findings import Caption, Findings, Site, Subject, findings_of
from streamst.views.report import alerts, charts, fields

Chart = Callable[[Axes, Findings, Subject], Caption]

_MAPS: dict[str, Chart] = {
    "latest": fields.latest,
    "anomaly": fields.anomaly,
    "forecast": fields.forecast,
    "forecast-anomaly": fields.forecast_anomaly,
    "uncertainty": fields.uncertainty,
    "alert-map": alerts.regions,
}
_KINDS: dict[str, Chart] = _MAPS | {
    "fan": charts.fan,
    "skill": charts.skill,
    "calibration": charts.calibration,
    "weights": charts.weights,
    "alerts": alerts.timeline,
}


def plot(
    stream: Stream,
    kind: str,
    variable: str | None = None,
    *,
    lead: int = 1,
    site: Site | None = None,
    ax: Axes | None = None,
) -> Figure:
    """One of the report's pictures, of `variable` or else the first, on a new Figure or on `ax`.

    The maps are "latest", "anomaly", "forecast", "forecast-anomaly", "uncertainty" and "alert-map". The charts are
    "fan", "skill", "calibration", "weights" and "alerts". `lead` is that of a forecast's map or of the weights.
    `site` places the fan: a station's id, or a place such as `{"lat": 0, "lon": 215}`.
    """
    arguments.one_of("kind", kind, list(_KINDS))
    with findings_of(stream) as found:
        name = found.spec.variables[0] if variable is None else found.checked(variable)
        subject = Subject(name, arguments.periods_ahead("lead", lead, found.log), site)
        axes, caption = draw(found, kind, subject, ax)
    axes.set_title(caption.title, loc="left", fontsize="medium")
    keep_literal(axes)
    return axes.figure.figure


def draw(found: Findings, kind: str, subject: Subject, axes: Axes | None = None) -> tuple[Axes, Caption]:
    if not kind.startswith("alert") and not found.known[subject.variable].any():
        raise InputError(f"{subject.variable} has had no value yet")
    height = 3.3
    if kind in _MAPS:
        height = float(np.clip(4.3 * found.map.proportion, 0.8, 3.8)) + 0.7 + 0.4 * (kind == "alert-map")
    elif kind == "alerts":
        height = 1.3 + 0.35 * len(alerts.rows(found))
    axes = axes or panel(height)[1]
    return axes, _KINDS[kind](axes, found, subject)
