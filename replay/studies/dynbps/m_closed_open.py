"""The M-closed and M-open study of Presicce and Banerjee (section 4.2): forecasts, and the recovery of B, Ω and Σ."""

import argparse
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from scipy.stats import invwishart, norm

import streamst
from replay.studies.dynbps import simulation as design
from replay.studies.dynbps.simulation import OUTCOMES, SIGMA, Truth
from streamst.engine.queries.smooth import LEAST_BUDGET, left_out_weights, pass_from
from streamst.engine.stream import view_of
from streamst.inference import dynbps_posterior
from streamst.inference.dynbps.smoothed_moments import SmoothingRequest
from streamst.online.covariates import Places
from streamst.views.wording import table

SETTINGS = ("true model", "M-closed", "M-open")
INTERVAL = (0.025, 0.975)
Z = norm.ppf(INTERVAL[1])
HORIZON = 5
SIGMA_DRAWS = 2000
DISTINCT = np.triu_indices(len(SIGMA))

Metrics = dict[str, float]
# By setting, subject and metric, a value for each replicate.
Results = dict[str, dict[str, dict[str, list[float]]]]

PAPER = """\
The paper gives pictures, and one figure: M-open covers Σ about 90% of the time. In words, it finds
- bias and MSPE alike in the three settings, and M-open's intervals a little wider;
- B recovered alike, with M-open worse by a negligible amount;
- Ω covered alike, with a larger sd and Frobenius norm in M-open;
- Σ more biased and more variable in M-open."""


def _outcomes(result: xr.Dataset, statistic: str) -> np.ndarray:
    return np.stack([result[f"{name}_{statistic}"].values for name in OUTCOMES], -1)


def _summary(result: xr.Dataset) -> np.ndarray:
    """The mean, the sd and the interval's ends, (4, periods, sites, q)."""
    return np.array([_outcomes(result, "mean"), _outcomes(result, "sd"), *_outcomes(result, "quantile")])


def _normal(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    return np.array([mean, sd, mean - Z * sd, mean + Z * sd])


def predicted(truth: np.ndarray, summary: np.ndarray) -> Metrics:
    mean, sd, low, high = summary
    return {
        "abs. bias": np.abs(mean - truth).mean(),
        "MSPE": np.mean((mean - truth) ** 2),
        "variance": np.mean(sd**2),
        "width": np.mean(high - low),
        "in 95%": np.mean((low <= truth) & (truth <= high)),
    }


def recovered(truth: np.ndarray, summary: np.ndarray) -> Metrics:
    """Of matrices along the last two axes. The norm is that of one matrix's error."""
    mean, sd, low, high = summary
    return {
        "bias": np.mean(mean - truth),
        "sd": sd.mean(),
        "Frobenius": np.linalg.norm(mean - truth, axis=(-2, -1)).mean(),
        "in 95%": np.mean((low <= truth) & (truth <= high)),
    }


def _inverse_wisharts(weights: np.ndarray, scatters: np.ndarray, dof: float, rng: np.random.Generator) -> np.ndarray:
    """The summary of a mixture of them."""
    parts = zip(rng.multinomial(SIGMA_DRAWS, weights / weights.sum()), scatters, strict=True)
    draws = np.vstack([invwishart.rvs(dof, each, n, rng).reshape(n, *each.shape) for n, each in parts if n])
    return np.array([draws.mean(0), draws.std(0), *np.quantile(draws, INTERVAL, axis=0)])


def _terms(truth: Truth, parts: Sequence[np.ndarray], sites: int, label: str = "") -> Iterator[tuple[str, Metrics]]:
    """From the mean and sd of B, (2, periods, p, q), and of Ω, (2, periods, stations, q)."""
    periods = parts[0].shape[1]
    yield f"B{label}", recovered(truth.coefficients[:periods], _normal(*parts[0]))
    yield f"Ω{label}", recovered(truth.latent[:periods, :sites], _normal(*parts[1][:, :, :sites]))


def _sigma(summary: np.ndarray) -> Metrics:
    inside = (summary[2] <= SIGMA) & (summary[3] >= SIGMA)
    return recovered(SIGMA, summary) | {"in 95%": inside[DISTINCT].mean()}


def _sigma_apart(sigma: np.ndarray) -> Metrics:
    found, true = (each / np.sqrt(np.outer(each.diagonal(), each.diagonal())) for each in (sigma, SIGMA))
    return {
        "relative error of its trace": abs(sigma.trace() / SIGMA.trace() - 1),
        "error of its correlations": np.abs(found - true)[np.triu_indices(len(SIGMA), 1)].mean(),
    }


def _from_filters(
    stream: streamst.Stream, truth: Truth, sites: int, sigma: np.ndarray, rng: np.random.Generator
) -> Iterator[tuple[str, Metrics]]:
    """What `smooth` does not give: the spread of Σ, and the terms under the weights that the paper uses for them."""
    forecasting = stream.weights()[f"{OUTCOMES[0]}_weight"].values[-1, 0]
    with view_of(stream) as view:
        batches, left_out = view.state.members[0].groups[0].batches, left_out_weights(view)[0]
        window = range(view.log.first, view.period + 1)
        question = SmoothingRequest(window, Places.own(view.log.schema.domain)[:sites], parts=True)
        run, weights = pass_from(view, window.start, LEAST_BUDGET), np.tile(forecasting, (len(SIGMA), 1))
        parts = dynbps_posterior.smooth(run, weights, question, lambda: None).parts
    scatters, dof = np.concatenate([batch.scatter for batch in batches]), batches[0].dof
    halved = ((scatters + design.SCALE_PRIOR * np.eye(len(SIGMA))) / 2, (dof + len(SIGMA) + 1) / 2)
    yield "Σ", _sigma(np.array([sigma, *_inverse_wisharts(left_out, scatters, dof, rng)[1:]]))
    yield from _terms(truth, (parts.coefficients.mT, parts.latent.mT), sites, ", the paper's weights")
    yield "Σ, the paper's weights", _sigma(_inverse_wisharts(forecasting, scatters, dof, rng))
    yield "Σ, its weights and halved update", _sigma(_inverse_wisharts(forecasting, *halved, rng))


def equation_10(truth: Truth, sites: int, periods: int, summary: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """The true model's summary at new sites in the last period, with one step's kriging variance in place of all."""
    kernel = design.correlation(truth.places, design.PHI)
    across = kernel[:sites, sites:]
    unexplained = 1 - (across * np.linalg.solve(kernel[:sites, :sites], across)).sum(0)
    dropped = (design.STATE_PRIOR + periods - 1) * np.outer(unexplained, sigma.diagonal())
    return _normal(summary[0], np.sqrt(summary[1] ** 2 - dropped))


def replicate(
    truth: Truth, sites: int, alphas: Sequence[float], phis: Sequence[float], rng: np.random.Generator
) -> Iterator[tuple[str, Metrics]]:
    """Learn from the first `sites` stations in all but the last HORIZON periods, and judge the rest."""
    fields, periods = truth.fields(sites), len(truth.values) - HORIZON
    stream = streamst.replay(fields.isel(time=slice(periods)), config=design.config(alphas, phis))
    everywhere = {axis: fields[axis].values for axis in "xy"}
    ahead = _summary(stream.forecast(HORIZON, at=everywhere, quantiles=INTERVAL, future=fields))
    past = stream.smooth(noise=True, quantiles=INTERVAL, include=["coefficients", "latent", "sigma"])
    there, sigma = _summary(past)[:, :, sites:], past["sigma"].values
    for lead in range(HORIZON):
        yield f"{lead + 1} ahead", predicted(truth.values[periods + lead, :sites], ahead[:, lead, :sites])
    yield "new sites, 1 ahead", predicted(truth.values[periods, sites:], ahead[:, 0, sites:])
    yield "new sites, past", predicted(truth.values[:periods, sites:], there)
    last = truth.values[periods - 1, sites:]
    yield "new sites, last period", predicted(last, there[:, -1])
    if (*alphas, *phis) == (design.ALPHA, design.PHI):
        yield "the same by equation 10", predicted(last, equation_10(truth, sites, periods, there[:, -1], sigma))
    parts = [
        np.array([_outcomes(past, f"{part}_{each}") for each in ("mean", "sd")]) for part in ("coefficient", "latent")
    ]
    yield from _terms(truth, parts, sites)
    yield from _from_filters(stream, truth, sites, sigma, rng)
    yield "The mean of Σ", _sigma_apart(sigma)


def study(replicates: int = 50, sites: int = 100, new: int = 30, periods: int = 20, seed: int = 0) -> Results:
    results: Results = {setting: defaultdict(lambda: defaultdict(list)) for setting in SETTINGS}
    for rng in np.random.default_rng(seed).spawn(replicates):
        truth = design.simulate(sites + new, periods + HORIZON, rng)
        grids = (((design.ALPHA,), (design.PHI,)), design.CLOSED, (rng.uniform(0.5, 1, 3), rng.uniform(1, 50, 3)))
        results["M-open"]["grid"]["least φ"].append(grids[-1][1].min())
        for setting, grid in zip(SETTINGS, grids, strict=True):
            for subject, metrics in replicate(truth, sites, *grid, rng):
                for name, value in metrics.items():
                    results[setting][subject][name].append(float(value))
    return results


def _cell(name: str, values: list[float]) -> str:
    if name != "in 95%":
        return f"{np.mean(values):.3f}"
    return f"{np.mean(values):.1%} ± {100 * np.std(values, ddof=1) / np.sqrt(len(values)):.1f}"


def _by_grid(found: dict[str, dict[str, list[float]]]) -> list[str]:
    """M-open's coverage, apart for the replicates that drew a φ anywhere near the truth."""
    near, subjects = np.array(found["grid"]["least φ"]) <= 2 * design.PHI, ("B", "Ω", "Σ", "Σ, the paper's weights")
    rows = [
        [name, str(kept.sum()), *(f"{np.array(found[each]['in 95%'])[kept].mean():.1%}" for each in subjects)]
        for name, kept in ((f"some φ up to {2 * design.PHI:g}", near), ("none", ~near))
        if kept.any()
    ]
    return table([["M-open, in 95%", "replicates", *subjects], *rows])


def report(results: Results) -> Iterator[str]:
    tables: dict[tuple[str, ...], list[list[str]]] = defaultdict(list)
    for subject, names in results[SETTINGS[0]].items():
        for setting in (each for each in SETTINGS if subject in results[each]):
            cells = (_cell(*each) for each in results[setting][subject].items())
            tables[tuple(names)].append([subject if setting == SETTINGS[0] else "", setting, *cells])
    for names, rows in tables.items():
        yield from (*table([["", "", *names], *rows]), "")
    yield from (*_by_grid(results["M-open"]), "")
    yield "Means over the replicates; ± is a standard error."
    for subject in ("1 ahead", "new sites, past", "new sites, 1 ahead"):
        held = np.mean(results["M-closed"][subject]["in 95%"])
        result = "met" if 0.93 <= held <= 0.97 else "missed"
        yield f"M-closed, {subject}: {held:.1%} inside; the target of 93–97% is {result}"
    ours, theirs = (np.mean(results["M-open"][each]["in 95%"]) for each in ("Σ", "Σ, the paper's weights"))
    yield f"M-open, Σ: {ours:.1%} inside, or {theirs:.1%} by the paper's weights; the paper about 90%"
    yield from ("", PAPER)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the fields and of M-open's candidates")
    parser.add_argument("--quick", action="store_true", help="two small replicates, to show that it runs")
    options = parser.parse_args(arguments)
    sizes = (2, 12, 4, 3) if options.quick else ()
    print(*report(study(*sizes, seed=options.seed)), sep="\n")


if __name__ == "__main__":
    main()
