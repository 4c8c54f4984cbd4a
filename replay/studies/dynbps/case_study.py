"""The design of Presicce and Banerjee's case study (section 5) on any archive, beside the default stack."""

import argparse
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import streamst
from replay.studies.dynbps.holdout import Holdout, climatology, cut
from streamst.views.wording import table

ARCHIVE = "iberia_cru_monthly.nc"
INTERVAL = (0.025, 0.975)
AHEAD, ROLLING = "from the last month learned", "one month ahead"
PAST_THERE, AHEAD_THERE = "held sites, months learned", "held sites, held months"
PAPER_MODEL = "the paper's model"

PAPER = """\
The paper, on other data (Copernicus, Europe): 500 sites and 100 more, 120 months and 24 more, q = 4, p = 13, and four
candidates with α = 0.999 and φ = 0.180, 0.212, 0.229 and 0.308. It took nearly 12 minutes on a laptop, sampling
included. It gives no error and no coverage, only pictures, and calls the coverage very good."""


@dataclass(frozen=True)
class Answers:
    tasks: dict[str, np.ndarray]  # the mean and the interval's ends, (3, variables, months, stations)
    seconds: float
    grid: dict[str, Any] | None = None  # what the variogram chose


def cells(holdout: Holdout) -> dict[str, tuple]:
    """For each task, its index into (..., months, stations)."""
    learned, later = slice(holdout.months), slice(holdout.months, None)
    shown, held = ~holdout.held, holdout.held
    spans = {ROLLING: (later, shown), AHEAD: (later, shown), PAST_THERE: (learned, held), AHEAD_THERE: (later, held)}
    return {task: (..., *span) for task, span in spans.items()}


def paper_config(holdout: Holdout, covariates: list[str]) -> dict[str, object]:
    return {
        "anomalies": "none",
        "members": ["dynbps"],
        "transforms": dict.fromkeys(holdout.outcomes, "none"),
        "dynbps": {
            "alpha": "variogram",
            "range": "variogram",
            "covariates": ["month", *covariates],
            "covariate_lag": 0,
        },
        "stacking": {"weights": "global", "window": 0},
    }


def answer(holdout: Holdout, fields: xr.Dataset, config: dict[str, object] | None) -> Answers:
    """The held months are shown only once all else is answered, and then one at a time."""
    started, ahead = time.process_time(), fields.sizes["time"] - holdout.months
    stream = streamst.replay(fields.isel(time=slice(holdout.months)), config=config)
    future = fields.drop_vars(holdout.outcomes) if len(fields) > len(holdout.outcomes) else None
    results = {
        AHEAD: stream.forecast(ahead, quantiles=INTERVAL, future=future).isel(station=~holdout.held),
        PAST_THERE: stream.smooth(at=holdout.places, noise=True, quantiles=INTERVAL),
        AHEAD_THERE: stream.forecast(ahead, at=holdout.places, quantiles=INTERVAL, future=future),
    }
    grid = stream.status().get("variogram")
    stream.update(fields.isel(time=slice(holdout.months, None)))
    first = str(fields["time"].values[holdout.months])[:7]
    results[ROLLING] = stream.hindcast(start=first, quantiles=INTERVAL).isel(station=~holdout.held)
    tasks = {
        task: np.stack([[each[f"{name}_mean"], *each[f"{name}_quantile"]] for name in holdout.outcomes], 1)
        for task, each in results.items()
    }
    return Answers(tasks, time.process_time() - started, grid)


def study(holdout: Holdout, covariates: list[str]) -> dict[str, Answers]:
    shown, normals = holdout.shown, climatology(holdout, INTERVAL[1] - INTERVAL[0])
    return {
        PAPER_MODEL: answer(holdout, shown, paper_config(holdout, covariates)),
        "the default stack": answer(holdout, shown[list(holdout.outcomes)], None),
        "climatology": Answers({task: normals[index] for task, index in cells(holdout).items()}, 0.0),
    }


def score(truth: np.ndarray, answers: np.ndarray) -> tuple[float, float, float]:
    """RMSE, coverage and mean width over every value that is known, so that a missing answer shows as NaN."""
    known = np.isfinite(truth)
    (mean, low, high), truth = answers[:, known], truth[known]
    return np.sqrt(np.mean((mean - truth) ** 2)), np.mean((low <= truth) & (truth <= high)), np.mean(high - low)


def _short(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:#.3g}"


def report(holdout: Holdout, covariates: list[str], found: dict[str, Answers]) -> Iterator[str]:
    months, held = holdout.fields["time"].dt.strftime("%Y-%m").values, holdout.held
    yield (
        f"{(~held).sum()} sites and {held.sum()} held; {holdout.months} months from {months[0]} and "
        f"{len(months) - holdout.months} held; q = {len(holdout.outcomes)}; month dummies and {', '.join(covariates)}"
    )
    grid = found[PAPER_MODEL].grid
    source = (
        f"the variogram's in {grid['chosen']}" if grid["chosen"] else "the defaults, as the variogram is not yet due"
    )
    yield from (f"Candidates, {source}: α in {grid['alpha']}, range in {grid['range']} km", "")
    rows = [["RMSE, share in the 95% intervals, their width", "", *found]]
    for task, index in cells(holdout).items():
        for v, name in enumerate(holdout.outcomes):
            scores = (score(holdout.values[index][v], each.tasks[task][:, v]) for each in found.values())
            rows.append(
                ["" if v else task, name, *(f"{_short(e):>7} {share:4.0%} {_short(w):>7}" for e, share, w in scores)]
            )
    rows.append(
        ["CPU time for all four", "", *(f"{each.seconds:.1f} s" if each.seconds else "" for each in found.values())]
    )
    yield from (*table(rows), "", PAPER)


def draw(holdout: Holdout, found: dict[str, Answers], path: Path) -> None:
    """A row for each variable: the held months at a central site, and the errors at the held sites."""
    from matplotlib import dates, rc_context
    from matplotlib.figure import Figure

    from streamst.views.maps import SiteMap

    index, positions = cells(holdout), holdout.domain.positions[~holdout.held]
    site = np.linalg.norm(positions - positions.mean(0), axis=1).argmin()
    months, places, models = holdout.fields["time"].values[holdout.months :], SiteMap(holdout.domain), list(found)[:2]
    with rc_context({"text.parse_math": False, "axes.titlesize": "medium"}):
        figure = Figure(figsize=(15, 0.5 + 2.9 * len(holdout.outcomes)), dpi=100, layout="constrained")
        grid = figure.subplots(len(holdout.outcomes), 3, squeeze=False, width_ratios=[1.4, 1, 1])
        for v, (name, (series, *maps)) in enumerate(zip(holdout.outcomes, grid, strict=True)):
            units = holdout.fields[name].attrs["units"]
            for model, colour in zip(models, ("tab:orange", "tab:blue"), strict=True):
                mean, low, high = found[model].tasks[ROLLING][:, v, :, site]
                series.fill_between(months, low, high, color=colour, alpha=0.2, linewidth=0)
                series.plot(months, mean, color=colour, label=model)
            series.plot(months, holdout.values[index[ROLLING]][v, :, site], "k.", label="observed")
            where = places.describe(np.flatnonzero(~holdout.held)[site])
            series.set(title=f"{name} at {where}: one month ahead, with 95% intervals", ylabel=units)
            series.xaxis.set_major_formatter(dates.ConciseDateFormatter(series.xaxis.get_major_locator()))
            errors = np.full((len(models), len(holdout.held)), np.nan)
            for row, model in zip(errors, models, strict=True):
                misses = found[model].tasks[PAST_THERE][0, v] - holdout.values[index[PAST_THERE]][v]
                row[holdout.held] = np.sqrt(np.nanmean(misses**2, 0))
            for axes, model, row in zip(maps, models, errors, strict=True):
                places.draw(axes, row, units=units, cmap="YlOrRd", vmin=0, vmax=np.nanquantile(errors, 0.95))
                axes.set_title(f"RMSE of {name} at held sites: {model}")
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper left", ncols=3, frameon=False)
        figure.savefig(path)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("archives", nargs="*", help=f"default: {ARCHIVE} in the folder STREAMST_REFERENCE_DATA")
    parser.add_argument(
        "--covariate", action="append", help="a variable or a site coordinate; may be repeated (default: the two axes)"
    )
    parser.add_argument("--picture", type=Path, default="dynbps_case.png", help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=0, help="chooses the sites that are held")
    parser.add_argument("--quick", action="store_true", help="few sites and months, to show that it runs")
    options = parser.parse_args(arguments)
    default = Path(os.environ.get("STREAMST_REFERENCE_DATA", "")) / ARCHIVE
    if not options.archives and not default.is_file():
        parser.error(f"give an archive, or set STREAMST_REFERENCE_DATA to a folder that holds {ARCHIVE}")
    sizes = (20, 24, 3) if options.quick else (500, 120, 24)
    try:
        holdout = cut(options.archives or default, options.covariate or [], *sizes, options.seed)
        covariates = options.covariate or list(holdout.domain.axes)
        found = study(holdout, covariates)
    except streamst.InputError as error:
        parser.error(str(error))
    print(*report(holdout, covariates, found), sep="\n")
    draw(holdout, found, options.picture)
    print(f"\nDrew {options.picture}")


if __name__ == "__main__":
    main()
