"""Maps of what a fitted model found: shifts in the seasonal cycle, or the effects of variables on one another."""

from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from streamst.archives import open_archive
from streamst.errors import InputError
from streamst.maths.arrays import Array
from streamst.views.figures import NotebookFigure, centred, keep_literal
from streamst.views.maps import SiteMap

if TYPE_CHECKING:
    import xarray as xr

_WIDTH = 15.5  # inches, of the seasonal cycle's figure
_PANEL = 4.6  # inches across one map of effects


def draw(tree: "xr.DataTree") -> Figure:
    """Maps of a result of `fit`, by the harmonics model or by mv-stdm. Save the figure with `savefig`."""
    if not {"cycle", "effects"} & tree.children.keys():
        raise InputError("the result has no group 'cycle' or 'effects' to draw; give a fit of harmonics or mv-stdm")
    figure, title, key = (_cycle_shifts if "cycle" in tree.children else _effects)(tree)
    figure.suptitle(title, fontweight="bold", fontsize="x-large")
    figure.supxlabel(key, fontsize="medium", color="0.3")
    keep_literal(figure)
    return figure


def _cycle_shifts(tree: "xr.DataTree") -> tuple[Figure, str, str]:
    """How the seasonal cycle has shifted: two rows for each variable, for its peak and its trough."""
    cycle = tree["cycle"].to_dataset()
    names = [str(key).removesuffix("_peak_shift_mean") for key in cycle if str(key).endswith("_peak_shift_mean")]
    with open_archive(tree.to_dataset()[[f"{names[0]}_mean"]].isel(time=[0]), frequency="daily") as own:
        domain, year = own.schema.domain, own.schema.calendar.per_year
    cycle, sites = cycle.transpose(..., *domain.dims), SiteMap(domain)
    early, late = cycle["span"].values

    height = float(np.clip(0.17 * _WIDTH * sites.proportion, 1.1, 3.3)) + 0.7
    figure = NotebookFigure(figsize=(_WIDTH, 2 * len(names) * height + 0.6), dpi=130)
    for name, rows in zip(names, figure.subplots(2 * len(names), 4).reshape(-1, 2, 4), strict=True):
        keys = ("peak_shift", "trough_shift", "annual_shift", "peak_shift_semiannual", "trough_shift_semiannual")
        shifts = {key: _where_clear(cycle, f"{name}_{key}") for key in keys}
        days = centred(np.concatenate(list(shifts.values())))
        for extreme, row in zip(("peak", "trough"), rows, strict=True):
            when = _together(cycle[f"{name}_{extreme}_day_by_span"].values[0].ravel(), year)
            bar = _panel(sites, row[0], when, f"{name}: {extreme} day, {early}", "day of the year", cmap="viridis")
            bar.ax.yaxis.set_major_formatter(lambda day, _: f"{(day - 1) % round(year) + 1:.4g}")
            _panel(sites, row[1], shifts[f"{extreme}_shift"], f"Shift of the {extreme}", "days later", **days)
            _panel(sites, row[2], shifts[f"{extreme}_shift_semiannual"], "Its semi-annual part", "days later", **days)
        _panel(sites, rows[0, 3], shifts["annual_shift"], "Shift of the annual harmonic alone", "days later", **days)
        size = _where_clear(cycle.sel(harmonic=1), f"{name}_amplitude_shift")
        units = cycle[f"{name}_amplitude_shift_mean"].attrs.get("units", "")
        _panel(sites, rows[1, 3], size, "Change in the annual amplitude", units, **centred(size))
    key = "White: the 95% credible interval includes zero. Grey: no data. Spells of weather count as shifts."
    return figure, f"Shifts in the seasonal cycle, from {early} to {late}", key


def _panel(sites: SiteMap, axes: Axes, values: Array, title: str, units: str, **colours: Any) -> Any:
    axes.set_title(title, loc="left", fontsize="medium")
    return sites.draw(axes, values, units=units, **colours).colorbar


def _where_clear(cycle: "xr.Dataset", key: str) -> Array:
    mean, lower, upper = (cycle[f"{key}_{each}"].values.ravel() for each in ("mean", "lower", "upper"))
    return np.where((lower <= 0) & (upper >= 0), 0, mean)


def _together(days: Array, year: float) -> Array:
    """Days with the scale's ends in their widest gap, so that late December lies next to early January."""
    known = np.sort(days[np.isfinite(days)])
    first = known[(np.diff(known, append=known[0] + year).argmax() + 1) % len(known)]
    return np.where(days < first, days + round(year), days)


def _effects(tree: "xr.DataTree") -> tuple[Figure, str, str]:
    """How each variable drives each other one: a row for each pair and a column for each span, or else a square."""
    effects = tree["effects"].to_dataset()
    names, spans = effects["variable"].values.tolist(), effects["span"].values.tolist()
    with open_archive(tree.to_dataset()[[f"{names[0]}_mean"]].isel(time=[0]), frequency=tree.attrs["frequency"]) as own:
        domain = own.schema.domain
    effects, sites = effects.transpose(..., *domain.dims), SiteMap(domain)
    panels = []
    for variable, driver in product(names, names):
        pair, title = effects.sel(variable=variable, driver=driver), f"{driver} → {variable}"
        panels += [
            (pair.sel(span=span), "effect", f"{title}, {span}" if len(spans) > 1 else title, variable == driver)
            for span in spans
        ]
        panels += [(pair, "change", f"{title}, later less earlier", variable == driver)] * (len(spans) > 1)
    # Cross effects are far smaller than a variable's own, so each kind has its scale.
    reach: dict[tuple[str, bool], float] = {}
    for part, key, _, itself in panels:
        reach[key, itself] = max(reach.get((key, itself), 0.01), float(np.abs(part[f"{key}_mean"]).max()))

    columns = 3 if len(spans) > 1 else len(names)
    rows, height = len(panels) // columns, float(np.clip(0.75 * _PANEL * sites.proportion, 1.1, 3.8)) + 0.7
    figure = NotebookFigure(figsize=(max(columns * _PANEL, 7), rows * height + 0.8), dpi=130)
    grid = figure.subplots(rows, columns, squeeze=False)
    for axes, (part, key, title, itself) in zip(grid.flat, panels, strict=True):
        mean, lower, upper = (part[f"{key}_{each}"].values.ravel() for each in ("mean", "lower", "upper"))
        sites.draw(axes, mean, units="", cmap="coolwarm", vmin=-reach[key, itself], vmax=reach[key, itself])
        clear, size = (lower > 0) | (upper < 0), float(np.clip(1500 / len(mean), 0.3, 3))
        axes.scatter(sites.x[clear], sites.y[clear], size, "black", linewidths=0)
        axes.set_facecolor("white")  # for no data, since zero is grey
        axes.set_title(title, loc="left", fontsize="medium")
    key = "Posterior means. Dots: the 95% credible interval excludes zero."
    return figure, "The effect of each variable on the next period", key
