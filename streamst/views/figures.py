"""Figures, with their axes and colours. Nothing depends on pyplot or on matplotlib's global settings.

The colours suit all kinds of colour vision. A colour scale is keywords for matplotlib.
"""

import io
import re
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FixedLocator, MaxNLocator
from matplotlib.transforms import ScaledTranslation

from streamst.fields import Calendar, Domain, Variable
from streamst.maths.arrays import Array

_MONTHS_APART = (1, 2, 3, 6, *(12 * step * 10**power for power in range(5) for step in (1, 2, 5)))
# Of Okabe and Ito's palette.
PALETTE = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#999999")
BLUE = PALETTE[0]
NO_DATA = "0.86"
_RAIN = re.compile(r"precip|rainfall|\b(rain|pr|prcp|ppt|tp)\b", re.IGNORECASE)


class NotebookFigure(Figure):
    """A figure that a notebook shows even before pyplot has started, as it does not show a plain one."""

    def __init__(self, **options: Any) -> None:
        super().__init__(layout="constrained", **options)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        """The layout can push labels off the edge beside a map, whose aspect is fixed, so the edge follows them."""
        options.setdefault("bbox_inches", "tight")
        super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def panel(height: float = 3.6, width: float = 5.8) -> tuple[Figure, Axes]:
    """A figure of one picture, in inches, whose lettering can still be read on a telephone."""
    figure = NotebookFigure(figsize=(width, height))
    return figure, figure.add_subplot()


def keep_literal(drawn: Artist) -> None:
    """Names and units are the user's, and a dollar sign in them is not mathematics."""
    for text in drawn.findobj(Text):
        text.set(parse_math=False, usetex=False)


def shown(units: str) -> str:
    """CF gives a pure number the units "1", which would read as a stray tick, and spells out the degree sign."""
    return "" if units == "1" else re.sub(r"^deg(?:rees?)?[_ ]?([CF])$", r"°\1", units)


def latitude(value: float) -> str:
    return f"{abs(value):.5g}°{'N' if value > 0 else 'S' if value < 0 else ''}"


def longitude(value: float) -> str:
    value = (value + 180) % 360 - 180
    return f"{abs(value):.5g}°{'' if value in (0, -180) else 'E' if value > 0 else 'W'}"


def label_place(axis: Axis, domain: Domain, role: str) -> None:
    """Label an axis that runs east (the role "x") or north ("y")."""
    if domain.geographic:
        wide = np.ptp(axis.get_view_interval()) > 100
        bins: Any = "auto" if role == "y" else 6 if wide else 5  # longitudes are long, and lie side by side
        axis.set_major_locator(MaxNLocator(bins, steps=[1, 3, 6, 9, 10] if wide else [1, 2, 5, 10]))
        axis.set_major_formatter(lambda value, _: (longitude if role == "x" else latitude)(round(value, 9)))
        return
    name = domain.axis_names[role]
    units = domain.coordinates[name].attrs.get("units")
    axis.set_label_text(f"{name} ({units})" if units else name)
    axis.set_major_locator(MaxNLocator(4))
    axis.set_major_formatter("{x:,.10g}")


def label_time(axis: Axis, calendar: Calendar, periods: range, most: int = 6) -> None:
    """Ticks at round dates on an axis that counts periods, so that every calendar can be drawn."""
    ticks, width = np.array(periods), None
    if calendar.frequency == "daily" and len(periods) < 75:
        ticks = ticks[:: -(-len(ticks) // (most - 2))]
    else:
        months = calendar.month(ticks)
        ticks = ticks[months != calendar.month(ticks - 1)]
        first = Calendar("monthly").parse(calendar.label(ticks[0]).rsplit("-", calendar.frequency == "daily")[0])
        stride = next(each for each in _MONTHS_APART if len(ticks) <= (most + 2 * (each >= 12)) * each)
        ticks = ticks[-first % stride :: stride]
        width = -3 * ((calendar.frequency == "daily") + (stride >= 12)) or None
    axis.set_major_locator(FixedLocator(ticks.tolist()))
    axis.set_major_formatter(lambda period, _: calendar.label(round(period))[:width])


def colour_bar(axes: Axes, drawn: ScalarMappable, units: str, extend: str = "neither", width: float = 0.035) -> None:
    """A bar as tall as the picture, whatever its aspect. `width` is a share of the picture's."""
    bar = axes.figure.colorbar(drawn, cax=axes.inset_axes((1.02, 0, width, 1)), label=shown(units), extend=extend)
    bar.ax.ticklabel_format(axis="y", useOffset=False, scilimits=(-3, 6))
    bar.ax.yaxis.set_offset_position("left")


def is_rain(variable: Variable) -> bool:
    return bool(_RAIN.search(" ".join([variable.name, *variable.attrs.values()])))


def centred(values: Array, share: float = 0.98) -> dict[str, Any]:
    """A scale with white at zero, which holds this share of the other values, so that a few do not wash out all."""
    sizes = np.abs(values[np.abs(values) > 0])
    reach = float(np.quantile(sizes, share)) if len(sizes) else 1.0
    return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}


def suited_to(values: Array) -> dict[str, Any]:
    """Values well to both sides of zero, such as anomalies, get a scale that is centred on it."""
    low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    return centred(values, 1.0) if min(-low, high) > 0.2 * max(-low, high) else {"cmap": "viridis"}


def overflow(values: Array, scale: dict[str, Any]) -> str:
    """The ends of a colour bar that need an arrow."""
    below, above = (values < scale.get("vmin", -np.inf)).any(), (values > scale.get("vmax", np.inf)).any()
    return ("neither", "min", "max", "both")[int(below) + 2 * int(above)]


def tidy(axes: Axes, columns: int = 4) -> None:
    """Faint rules, and the legend beneath the chart, where it hides nothing."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="0.92")
    axes.set_axisbelow(True)
    key(axes, columns)


def key(axes: Axes, columns: int) -> None:
    """The legend, beneath the axes and their label."""
    drop = ScaledTranslation(0, -0.48 if axes.get_xlabel() else -0.3, axes.figure.dpi_scale_trans)
    below = axes.transAxes + drop
    style: dict[str, Any] = {"frameon": False, "borderaxespad": 0, "fontsize": "small", "columnspacing": 1.2}
    axes.legend(ncols=columns, loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below, **style)


def edges_around(centres: Array) -> Array:
    """The edges of the cells that have these centres."""
    wider = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (wider[1:] + wider[:-1]) / 2
