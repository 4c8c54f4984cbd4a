"""The regional alerts of all variables: when they were raised, and where. They are numbered from the first."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from streamst.engine.state.alert_records import Alert
from streamst.errors import InputError
from streamst.views.figures import PALETTE, key, label_time, tidy
from streamst.views.findings import Caption, Findings, Subject
from streamst.views.wording import apart, change

MOST_MAPPED, MOST_ROWS = 6, 12
_SYMBOLS = {
    "shift up": ("^", PALETTE[1]),
    "shift down": ("v", PALETTE[0]),
    "variance up": ("D", PALETTE[3]),
    "variance down": ("s", PALETTE[2]),
    "outage": ("X", PALETTE[6]),
}


def rows(found: Findings) -> list[str]:
    """The variables on the timeline: those with the latest alerts."""
    return list(dict.fromkeys(alert["variable"] for alert in _raised(found)[::-1]))[:MOST_ROWS]


def timeline(axes: Axes, found: Findings, _: Subject) -> Caption:
    names, parse, log = rows(found), found.calendar.parse, found.log
    for label, (marker, colour) in _SYMBOLS.items():
        if own := [each for each in _raised(found) if change(each) == label and each["variable"] in names]:
            heights, raised = [names.index(each["variable"]) for each in own], [parse(each["period"]) for each in own]
            axes.hlines(heights, [parse(each["onset"]) for each in own], raised, color=colour, linewidth=2.5, alpha=0.6)
            axes.plot(raised, heights, marker, color=colour, markersize=8, mec="white", label=label, clip_on=False)
    axes.set_yticks(range(len(names)), [name if len(name) <= 18 else f"{name[:17]}…" for name in names])
    axes.set(xlim=(log.first - 0.5, log.last + 0.5), ylim=(len(names) - 0.5, -0.5))
    label_time(axes.xaxis, found.calendar, range(log.first, log.last + 1))
    tidy(axes, 3)
    return Caption("When alerts were raised", "Each mark is an alert, and its tail runs back to the change's onset.")


def regions(axes: Axes, found: Findings, _: Subject) -> Caption:
    numbered, sites = list(enumerate(_raised(found), 1))[-MOST_MAPPED:], found.map
    has_data = np.where(found.with_data, 0.0, np.nan)
    sites.draw(axes, has_data, cmap=ListedColormap(["white"]))
    centres: dict[tuple[float, float], list[int]] = {}
    labelled = set()
    for number, alert in numbered:
        region, (marker, colour) = alert["region"], _SYMBOLS[label := change(alert)]
        axes.plot(*sites.outline(region["bounds"]), color=colour, linewidth=1.6, clip_on=False)
        x, y = sites.locate(*np.array([region["centre"][axis] for axis in sorted(found.domain.axes, key=_east_first)]))
        axes.plot(x, y, marker, color=colour, markersize=9, mec="white", label=None if label in labelled else label)
        labelled.add(label)
        near = (place for place in centres if np.hypot(x - place[0], y - place[1]) < 0.06 * np.ptp(axes.get_xlim()))
        centres.setdefault(next(near, (float(x), float(y))), []).append(number)
    for place, numbers in centres.items():
        card = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "0.6", "linewidth": 0.5}
        axes.annotate(", ".join(map(str, numbers)), place, (7, 5), textcoords="offset points", bbox=card)
    key(axes, 3)
    reading = "A box bounds the sites of an alert, and a mark is at their centre. The numbers are those of the table."
    return Caption(f"Where the latest alert{'s were' if len(numbered) > 1 else ' was'}", reading)


def _east_first(axis: str) -> bool:
    return axis not in ("lon", "x")


def _raised(found: Findings) -> list[Alert]:
    if not found.log.alerts:
        off = found.log.config.alerts.detector == "none"
        none = found.log.unfinished_note or "no alert has been raised"
        raise InputError("alerts are turned off in this stream's config" if off else none)
    if not (regional := apart(found.log.alerts)[0]):
        raise InputError("no regional alert has been raised, and those of single stations are not drawn")
    return regional
