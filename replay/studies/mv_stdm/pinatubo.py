"""The hold-outs of Garrett, Shand and Huerta (2025) on MERRA-2 around the Pinatubo eruption, and the maps of effects.

The paper has 1984-1995 and longwave radiation too; this archive has 1986-1995, and aerosol and 50 hPa temperature.
As in the paper, the anomalies are standardised before any is held out, and the scores are on their scale.
"""

import argparse
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import streamst
from streamst.maths.scores import LEVELS, crps
from streamst.views.fits import draw
from streamst.views.wording import table

ARCHIVE = "merra2_pinatubo_monthly.nc"
SUBMODELS = ("multivariate", "univariate", "random-walk")
# The paper's table 2: RMSPE and CRPS in the block. The random hold-out's scores are only in a figure.
PAPER = {
    ("block", "aod"): [(1.438, 0.118), (1.398, 0.128), (1.584, 0.197)],
    ("block", "t50"): [(0.796, 0.159), (0.836, 0.162), (1.596, 0.291)],
}


def standardised(fields: xr.Dataset) -> xr.Dataset:
    months = fields.groupby("time.month")
    return ((months - months.mean()).groupby("time.month") / months.std(ddof=1)).drop_vars("month")


def hold_outs(fields: xr.Dataset) -> dict[tuple[str, str], np.ndarray]:
    """Masks (time, lat, lon): a tenth of the cells throughout, and North America for three years."""
    time, lat, lon = fields["time"], fields["lat"], fields["lon"]
    during = (time >= np.datetime64("1991-08")) & (time < np.datetime64("1994-08"))
    block = (during & (lat >= -5) & (lat <= 80) & (lon >= -155) & (lon <= -35)).values
    cells = np.random.default_rng(0).permutation(block[0].size) < block[0].size // 10
    scattered = np.broadcast_to(cells.reshape(block.shape[1:]), block.shape)
    return {("random", "t50"): scattered, ("block", "aod"): block, ("block", "t50"): block}


def scores(anomalies: xr.Dataset, nodes: int, mcmc: dict[str, int]) -> Iterator[list[str]]:
    yield ["held out", "submodel", "RMSPE", "the paper's", "CRPS", "the paper's", "in 90%", "worst R-hat"]
    for (kind, name), held in hold_outs(anomalies).items():
        rows, columns = np.nonzero(held.any(0))
        places = {"lat": anomalies["lat"].values[rows], "lon": anomalies["lon"].values[columns]}
        truth, asked = anomalies[name].values[held], held[:, rows, columns]
        rest = anomalies.assign({name: anomalies[name].where(~held)})
        for submodel, papers in zip(SUBMODELS, PAPER.get((kind, name), [("", "")] * 3), strict=True):
            config = {"mcmc": mcmc, "mv_stdm": {"nodes": nodes, "transition": submodel, "standardise": False}}
            given = rest if submodel == "multivariate" else rest[[name]]
            fit = streamst.fit("mv-stdm", given, config=config, at=places, quantiles=LEVELS.tolist(), workers=1)
            rmspe = np.sqrt(np.mean((fit[f"{name}_mean"].values[asked] - truth) ** 2))
            quantiles = fit[f"{name}_quantile"]
            low, high = quantiles.sel(quantile=[0.05, 0.95]).values[:, asked]
            score, inside = crps(quantiles.values[:, asked], truth).mean(), np.mean((low <= truth) & (truth <= high))
            r_hat = max(each.attrs["r_hat"] for each in fit["posterior"].values())
            found = f"{rmspe:.3f}", str(papers[0]), f"{score:.3f}", str(papers[1]), f"{inside:.0%}", f"{r_hat:.2f}"
            yield [f"{name}, {kind}", submodel, *found]
        yield [f"{name}, {kind}", "an anomaly of zero", f"{np.sqrt(np.mean(truth**2)):.3f}", *[""] * 5]


def compare(anomalies: xr.Dataset, nodes: int, mcmc: dict[str, int], picture: str) -> Iterator[str]:
    """The paper's 41 months before the eruption, against the time from then to the end of 1994."""
    config: dict[str, Any] = {"mcmc": mcmc, "mv_stdm": {"nodes": nodes, "change": "1991-06", "standardise": False}}
    fit = streamst.fit(
        "mv-stdm", anomalies, start="1988-01", until="1994-12", config=config, quantiles=[0.5], workers=1
    )
    draw(fit).savefig(picture)
    pair = fit["effects"].to_dataset().sel(variable="t50", driver="aod")
    area = np.cos(np.radians(pair["lat"]))
    parts = [(str(span), pair.sel(span=span), "effect") for span in pair["span"].values]
    for title, part, key in [*parts, ("the change", pair, "change")]:
        maps = part[f"{key}_mean"], part[f"{key}_lower"] > 0, part[f"{key}_upper"] < 0
        mean, above, below = (float(each.astype(float).weighted(area).mean()) for each in maps)
        yield f"aod on t50, {title}: {mean:+.3f}; clearly positive on {above:.0%} of the globe, negative on {below:.0%}"
    yield f"Drew {picture}; worst R-hat {max(each.attrs['r_hat'] for each in fit['posterior'].values()):.2f}."


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", help=f"with {ARCHIVE} (default: STREAMST_REFERENCE_DATA)")
    parser.add_argument(
        "--maps", default="pinatubo.png", metavar="PICTURE", help="where to draw (default: %(default)s)"
    )
    parser.add_argument("--quick", action="store_true", help="few cells and iterations, to show that it runs")
    options = parser.parse_args(arguments)
    path = Path(options.folder or os.environ.get("STREAMST_REFERENCE_DATA", "")) / ARCHIVE
    if not path.is_file():
        parser.error(f"name a folder that holds {ARCHIVE}, or set STREAMST_REFERENCE_DATA to one")
    anomalies, nodes, mcmc = standardised(xr.load_dataset(path)), 162, {"chains": 1, "warmup": 80, "draws": 160}
    if options.quick:
        anomalies = anomalies.thin(lat=5, lon=8).sel(time=slice("1991-01", "1991-12"))
        nodes, mcmc = 12, {"chains": 1, "warmup": 2, "draws": 6}
    logger = logging.getLogger("streamst")
    level = logger.level
    logger.setLevel(logging.ERROR)  # the chains are short, and their R-hat is printed
    try:
        print(*table(list(scores(anomalies, nodes, mcmc))), sep="\n", flush=True)
        print("", *compare(anomalies, nodes, mcmc | {"chains": 2}, options.maps), sep="\n")
    finally:
        logger.setLevel(level)


if __name__ == "__main__":
    main()
