"""The CRPS and the CPU time of Chronos-2, a pretrained model of time series, beside those of the default forecasts.

A case is a site and a period, drawn from those that `reference` scores. Chronos-2 is given the past of all that site's
variables. It needs PyTorch and the package chronos-forecasting, and downloads the model from Hugging Face.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

import streamst
from replay.benchmarks.skill import reference
from replay.benchmarks.skill.crps import crps
from replay.benchmarks.skill.site_baselines import LEVELS
from streamst.errors import InputError
from streamst.maths.arrays import Array
from streamst.views.wording import table

MODEL = "amazon/chronos-2"
# From each case's past, (variables, periods), and a lead, to quantiles, (cases, variables, levels).
Forecaster = Callable[[list[Array], int], Array]


@dataclass(frozen=True)
class Comparison:
    """Each pair is streamst's figure and then the rival's."""

    scores: dict[str, Array]  # each variable's CRPS, (2, cases)
    seconds: tuple[float, float]  # of CPU time for one site and period


def pretrained(model: str) -> Forecaster:
    import torch
    from chronos import Chronos2Pipeline

    torch.set_num_threads(1)
    pipeline = Chronos2Pipeline.from_pretrained(model, device_map="cpu")

    def forecast(pasts: list[Array], lead: int) -> Array:
        # A batch is padded to its longest series, so like lengths go together.
        order = np.argsort([past.shape[1] for past in pasts])
        inputs = [pasts[case].astype(np.float32) for case in order]
        quantiles, _ = pipeline.predict_quantiles(inputs, lead, LEVELS.tolist(), batch_size=32)
        return np.array([each[:, -1].numpy() for each in quantiles])[np.argsort(order)]

    return forecast


def compare(archive: xr.Dataset, rival: Forecaster, lead: int, cases: int, seed: int) -> Comparison:
    """streamst's time is that of the replay and the hindcast, shared among all the sites and periods with a value."""
    warm = streamst.replay(archive.isel(time=slice(lead + 40)))  # to load the compiled code
    warm.hindcast(lead, quantiles=LEVELS.tolist())
    started = time.process_time()
    hindcast = streamst.replay(archive).hindcast(lead, quantiles=LEVELS.tolist())
    ours = time.process_time() - started

    variables = reference.variables_of(hindcast, archive)
    records = [reference.record_of(each) for each in variables]
    values = np.array([each.values for each in records])
    scored = np.array([np.isfinite(reference.baseline_scores(each, lead)).all(0) for each in records])
    periods, sites = np.random.default_rng(seed).permutation(np.argwhere(scored.any(0)))[:cases].T
    pasts = [values[:, : period - lead + 1, site] for period, site in zip(periods, sites, strict=True)]
    started = time.process_time()
    forecasts = rival(pasts, lead)
    theirs = time.process_time() - started

    scores = {}
    for index, variable in enumerate(variables):
        floor = 0.0 if np.nanmin(values[index]) >= 0 else -np.inf
        both = np.array([reference.quantiles_of(hindcast, variable)[periods, sites], forecasts[:, index].clip(floor)])
        own = crps(both, LEVELS, values[index, periods, sites])
        scores[str(variable.name)] = own[:, scored[index, periods, sites]]
    return Comparison(scores, (ours / np.isfinite(values).any(0).sum(), theirs / len(pasts)))


def ratio_with_error(scores: Array) -> tuple[float, float]:
    """The ratio of two mean scores on the same cases, and its standard error by the delta method."""
    ours, theirs = scores
    ratio = ours.mean() / theirs.mean()
    return ratio, (ours - ratio * theirs).std() / theirs.mean() / np.sqrt(len(ours))


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("archives", nargs="*", help=f"NetCDF files, or any of {', '.join(reference.ARCHIVES)}")
    parser.add_argument("--cases", type=int, default=300, help="for each archive (default: 300)")
    parser.add_argument("--lead", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--model", default=MODEL, help=f"a name on Hugging Face, or a folder (default: {MODEL})")
    options = parser.parse_args(arguments)
    if min(options.cases, options.lead) < 1:
        parser.error("--cases and --lead must be at least 1")
    try:
        archives = {name: reference.load(name) for name in options.archives or reference.ARCHIVES}
        rival = pretrained(options.model)
    except ImportError as error:
        parser.error(f"{error}; install PyTorch's CPU build, and then: pip install 'chronos-forecasting>=2'")
    except (InputError, OSError) as error:
        parser.error(str(error))
    for name, archive in archives.items():
        with threadpool_limits(1):
            found = compare(archive, rival, options.lead, options.cases, options.seed)
        rows = [[name, "cases", "streamst", "Chronos-2", "ratio"]]
        for variable, scores in found.scores.items():
            means, ratio = (f"{each:.4g}" for each in scores.mean(1)), ratio_with_error(scores)
            rows.append([f"  CRPS of {variable}", str(scores.shape[1]), *means, "{:.3f} ± {:.3f}".format(*ratio)])
        ours, theirs = found.seconds
        rows.append(["  CPU ms a case", "", f"{1e3 * ours:.3g}", f"{1e3 * theirs:.3g}", f"{ours / theirs:.2g}"])
        print(*table(rows), sep="\n", flush=True)


if __name__ == "__main__":
    main()
