"""How each variable drives each other one, as maps: a row for each pair, and a column for each span."""

from itertools import product
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from streamst.archives import open_archive
from streamst.errors import InputError
from streamst.views.figures import NotebookFigure, keep_literal
from streamst.views.maps import SiteMap

if TYPE_CHECKING:
    import xarray as xr

_PANEL = 4.6  # inches across


def draw(tree: "xr.DataTree") -> Figure:
    """Maps of a result of `fit("mv-stdm", ...)`. With one span, the pairs form a square, as the transition does."""
    if "effects" not in tree.children:
        raise InputError("the result has no group 'effects' to draw; give a fit of the mv-stdm model")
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
    figure.suptitle("The effect of each variable on the next period", fontweight="bold", fontsize="x-large")
    figure.supxlabel("Posterior means. Dots: the 95% credible interval excludes zero.", fontsize="medium", color="0.3")
    keep_literal(figure)
    return figure
