"""The kinds of picture, and the one way to draw any of them."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from streamst.archives import RegionsLike
from streamst.engine import arguments
from streamst.engine.queries.product import Over, Thresholds, Years
from streamst.engine.state.runner import Progress
from streamst.engine.stream import Stream
from streamst.errors import InputError, option
from streamst.views.bulletin import Asked
from streamst.views.figures import NotebookFigure, keep_literal, panel
from streamst.views.findings import Caption, Findings, Site, Subject, findings_of
from streamst.views.report import alerts, charts, fields, outlooks

Chart = Callable[[Axes, Findings, Subject], Caption]

_MAPS: dict[str, Chart] = {
    "latest": fields.latest,
    "anomaly": fields.anomaly,
    "forecast": fields.forecast,
    "forecast-anomaly": fields.forecast_anomaly,
    "uncertainty": fields.uncertainty,
    "alert-map": alerts.regions,
    "terciles": outlooks.terciles,
    "chance": outlooks.chance,
    "skill-map": outlooks.skill_map,
}
_KINDS: dict[str, Chart] = _MAPS | {
    "fan": charts.fan,
    "skill": charts.skill,
    "calibration": charts.calibration,
    "weights": charts.weights,
    "alerts": alerts.timeline,
    "reliability": outlooks.reliability,
}
_OUTLOOKS = ("terciles", "chance", "skill-map", "reliability")
# The inches beneath a map that its legend takes.
_LEGENDS = {"alert-map": 0.4, "terciles": 1.2, "chance": 0.2, "skill-map": 0.5}


def plot(
    stream: Stream,
    kind: str,
    variable: str | None = None,
    *,
    lead: int = 1,
    site: Site | None = None,
    over: Over = None,
    normal: Years = None,
    above: float | Thresholds = None,
    below: float | Thresholds = None,
    region: "RegionsLike | None" = None,
    ax: Axes | None = None,
) -> Figure:
    """One of the report's pictures, of `variable` or else the first, on a new Figure or on `ax`.

    The maps are "latest", "anomaly", "forecast", "forecast-anomaly", "uncertainty" and "alert-map". The charts are
    "fan", "skill", "calibration", "weights" and "alerts". `lead` is that of a forecast's map or of the weights.
    `site` places the fan: a station's id, or a place such as `{"lat": 0, "lon": 215}`.

    An outlook has the kinds "terciles", "chance", "skill-map" and "reliability", which take `over`, `normal` and
    `region` as `Stream.forecast` does. One threshold, `above` or `below`, is the event of the last three.
    """
    arguments.one_of("kind", kind, list(_KINDS))
    given = {"over": over, "normal": normal, "above": above, "below": below, "region": region}
    for key in (key for key, value in given.items() if value is not None):
        if kind not in (kinds := _OUTLOOKS[key in ("above", "below") :]):
            raise InputError(f"{option(key)} is for the kinds {', '.join(kinds)}; leave it out of {kind!r}")
    with findings_of(stream) as found:
        name = found.spec.variables[0] if variable is None else found.checked(variable)
        lead, plain = arguments.periods_ahead("lead", lead, found.log), above is None and below is None
        asked = Asked(plain and kind != "chance", over, normal, _of(name, above), _of(name, below), region)
        if not plain:
            bulletin = found.bulletin(Subject(name, lead, outlook=asked))
            named = [each for each in found.known for _ in bulletin.thresholds(each)]
            if len(named) != 1 or variable not in (None, *named):
                raise InputError(f"a picture shows one threshold of its variable; give one, as {option('above', 30)}")
            name = named[0]
        return _titled(*draw(found, kind, Subject(name, lead, site, asked), ax))


def _of(name: str, given: float | Thresholds) -> Thresholds:
    """A bare number is a threshold of the picture's variable."""
    return given if given is None or isinstance(given, Mapping | Sequence) else {name: given}


def _titled(axes: Axes, caption: Caption) -> Figure:
    axes.set_title(caption.title, loc="left", fontsize="medium")
    keep_literal(axes)
    return axes.figure.figure


def outlook_maps(stream: Stream, asked: Asked, progress: Progress | None = None) -> Figure:
    """An outlook's first window on one sheet: each variable's terciles, and the chance of each threshold."""
    with findings_of(stream, progress) as found:
        names = [name for name, known in found.known.items() if known.any()]
        bulletin = found.bulletin(Subject(found.spec.variables[0], outlook=asked))
        panels = [("terciles", Subject(name, outlook=asked)) for name in names if asked.terciles]
        for name in names:
            count = len(bulletin.thresholds(name))
            panels += [("chance", Subject(name, outlook=asked, threshold=index)) for index in range(count)]
        if not panels:
            raise InputError("the variables asked for have had no value yet, so there is no map")
        columns = min(len(panels), 2)
        rows = -(-len(panels) // columns)
        figure = NotebookFigure(figsize=(6.2 * columns, (_height(found, panels[0][0]) + 0.2) * rows))
        for index, (kind, subject) in enumerate(panels, 1):
            _titled(*draw(found, kind, subject, figure.add_subplot(rows, columns, index)))
    return figure


def draw(found: Findings, kind: str, subject: Subject, axes: Axes | None = None) -> tuple[Axes, Caption]:
    if not kind.startswith("alert") and not found.known[subject.variable].any():
        raise InputError(f"{subject.variable} has had no value yet")
    height = _height(found, kind)
    axes = axes or panel(height)[1]
    return axes, _KINDS[kind](axes, found, subject)


def _height(found: Findings, kind: str) -> float:
    if kind in _MAPS:
        return float(np.clip(4.3 * found.map.proportion, 0.8, 3.8)) + 0.7 + _LEGENDS.get(kind, 0)
    return 1.3 + 0.35 * len(alerts.rows(found)) if kind == "alerts" else 3.3 + 0.5 * (kind == "reliability")
