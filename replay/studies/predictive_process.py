"""The dynamic predictive process on the northeastern US temperatures, beside spDynLM and Finley and others (2012).

The first 61 months at 356 stations, less the 1,000 values that were held out from spDynLM. The paper has 1,530
stations and a hold-out of its own, so its figures show the pattern to expect, and not the values.
"""

import argparse
import logging
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

import streamst
from replay.benchmarks.speed.predictive_process import iteration
from replay.benchmarks.speed.timing import yardstick
from streamst.fields.domain import kilometres_per
from streamst.views.wording import table

ARCHIVE, PEER = "netemp_monthly.nc", "peers/spdynlm_netemp"
PAPERS_PRIORS = {"beta0": 1000, "sigma_eta": [2, 0.01], "sigma2": [2, 5], "tau2": [2, 5], "phi": [0.001, 0.03]}
# Table 1 of the paper: D and RMSPE by the number of knots.
PAPER = {0: (1_398_210, 8.4), 5: (8616, 0.54), 10: (6992, 0.45), 25: (6097, 0.31), 50: (6110, 0.29)}
PEERS_COST = 139.8 / 0.319  # in Y, from the record of its run
SHORT, QUICK = {"chains": 1, "warmup": 80, "draws": 160}, {"chains": 1, "warmup": 2, "draws": 6}


class Study:
    def __init__(self, folder: Path, months: int) -> None:
        with xr.open_dataset(folder / ARCHIVE) as whole:
            self.fields = whole.isel(time=slice(months)).load()
        held = pd.read_csv(folder / PEER / "holdout.csv")
        held["period"] = pd.Index(self.fields["time"].dt.strftime("%Y-%m").values).get_indexer(held["month"])
        self.held = held[held["period"] >= 0]
        self.fields["temp"].values[self.held["period"], self.held["station"]] = np.nan
        unit = kilometres_per(self.fields["x"].attrs.get("units", "")) or 1.0
        self.knots = (pd.read_csv(folder / PEER / "knots.csv").to_numpy() / unit).tolist()
        self.peers_ess = pd.read_csv(folder / PEER / "parameters.csv")["ess"].min()

    def fit(self, mcmc: dict[str, int], **settings: Any) -> xr.DataTree:
        config = {"mcmc": mcmc, "predictive_process": settings}
        return streamst.fit("predictive-process", self.fields, config=config, quantiles=[0.025, 0.5, 0.975], workers=1)

    def predictions(self, fit: xr.DataTree) -> np.ndarray:
        return fit["temp_quantile"].values[:, self.held["period"], self.held["station"]]

    def scores(self, quantiles: np.ndarray) -> list[str]:
        """The RMSPE of the median, and the cover and mean width of the 95% intervals."""
        (low, median, high), truth = quantiles, self.held["observed"].to_numpy()
        inside = np.mean((low <= truth) & (truth <= high))
        return [f"{np.sqrt(np.mean((median - truth) ** 2)):.3f}", f"{inside:.1%}", f"{np.mean(high - low):.2f}"]


def beside_the_peer(study: Study, unit: float, mcmc: dict[str, int]) -> Iterator[list[str]]:
    yield ["its 25 knots", "RMSPE", "in 95%", "width", "worst R-hat", "least ESS", "cost in Y"]
    peers = study.scores(study.held[["q025", "median", "q975"]].to_numpy().T)
    yield ["spDynLM, the paper's priors", *peers, "", f"{study.peers_ess:.1f}", f"{PEERS_COST:.0f}"]
    for name, priors in {"the paper's priors": PAPERS_PRIORS, "default priors": {}}.items():
        started = time.process_time()
        fit = study.fit(mcmc, knots=study.knots, priors=priors)
        cost, found = (time.process_time() - started) / unit, [each.attrs for each in fit["posterior"].values()]
        mixing = f"{max(each['r_hat'] for each in found):.3f}", f"{min(each['ess_bulk'] for each in found):.0f}"
        yield [f"streamst, {name}", *study.scores(study.predictions(fit)), *mixing, f"{cost:.0f}"]


def by_knots(study: Study, mcmc: dict[str, int]) -> Iterator[list[str]]:
    yield ["k-means knots", "D, default priors", "RMSPE", "D, the paper's priors", "RMSPE", "D in the paper", "RMSPE"]
    for knots, (d, rmspe) in PAPER.items():
        row, model = [str(knots or "non-spatial")], {"knots": knots} if knots else {"spatial": False}
        for priors in ({}, PAPERS_PRIORS | ({} if knots else {"tau2": [2, 10]})):
            fit = study.fit(mcmc, priors=priors, **model)
            row += [f"{fit['criteria']['D'].item():,.0f}", study.scores(study.predictions(fit))[0]]
        yield [*row, f"{d:,}", str(rmspe)]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", help=f"with {ARCHIVE} and {PEER} (default: STREAMST_REFERENCE_DATA)")
    parser.add_argument("--quick", action="store_true", help="a few months and iterations, to show that it runs")
    options = parser.parse_args(arguments)
    folder = Path(options.folder or os.environ.get("STREAMST_REFERENCE_DATA", ""))
    if not ((folder / ARCHIVE).is_file() and (folder / PEER).is_dir()):
        parser.error(f"name a folder that holds {ARCHIVE} and {PEER}, or set STREAMST_REFERENCE_DATA to one")
    quick, logger = options.quick, logging.getLogger("streamst")
    study, short, level = Study(folder, 3 if quick else 61), QUICK if quick else SHORT, logger.level
    with threadpool_limits(1):
        unit = 64 * yardstick(500) if quick else yardstick()
        print(f"Y = {unit:.3f} s")
        for figure in iteration(unit, quick):
            print(f"{figure.name}: {figure.value:.2f} Y an iteration (at most {figure.target})\n", flush=True)
        logger.setLevel(logging.ERROR)  # the first table has the diagnostics, and the second's chains are short
        try:
            print(*table(list(beside_the_peer(study, unit, QUICK if quick else {}))), sep="\n", flush=True)
            print(f"\nFrom one short chain each, of {short['warmup']} + {short['draws']} iterations:")
            print(*table(list(by_knots(study, short))), sep="\n")
        finally:
            logger.setLevel(level)


if __name__ == "__main__":
    main()
