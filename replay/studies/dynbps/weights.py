"""How the stacking weights settle, and which candidate each site prefers (Presicce and Banerjee, section S3.1)."""

import argparse
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np

import streamst
from replay.studies.dynbps import simulation as design
from streamst.engine.stream import view_of
from streamst.views.wording import table

# As (α, φ), in the order of the stream's members.
CANDIDATES = np.array([(alpha, phi) for phi, alpha in product(*design.CLOSED[::-1])])
NAMES = [f"α = {alpha:g}, φ = {phi:g}" for alpha, phi in CANDIDATES]
CHECKED = (2, 5, 10, 20, 30, 50, 75)
TIE = 1e-6


@dataclass(frozen=True)
class Weights:
    histories: dict[str, np.ndarray]  # global and consensus, (periods, candidates)
    places: np.ndarray
    preferred: np.ndarray  # each site's candidate, after the last period


def study(sites: int = 500, periods: int = 100, seed: int = 0) -> Weights:
    truth = design.simulate(sites, periods, np.random.default_rng(seed))
    streams = {
        # `weights` averages the sites' own, which is what makes the global ones.
        name: streamst.replay(truth.fields(), config=design.config(*design.CLOSED, kind))
        for name, kind in (("global", "site"), ("consensus", "consensus"))
    }
    members = [f"dynbps(alpha={alpha:g}, range={design.SIDE / phi:g}, rho=1)" for alpha, phi in CANDIDATES]
    histories = {name: each.weights()["y1_weight"].sel(lead=1, member=members).values for name, each in streams.items()}
    # No query gives the weights of one site.
    with view_of(streams["global"]) as view:
        own = view.model.weights(view.state, np.array([1]))[0, 0]
    return Weights(histories, truth.places, (own >= own.max(0) - TIE).argmax(0))


def unsettled(history: np.ndarray) -> np.ndarray:
    """In each period, the share of the weight that lies elsewhere than it does at the end."""
    return np.abs(history - history[-1]).sum(1) / 2


def report(found: Weights) -> Iterator[str]:
    last = np.array([history[-1] for history in found.histories.values()])
    shares = np.bincount(found.preferred, minlength=len(NAMES)) / len(found.preferred)
    rows = [[name, *(f"{each:.3f}" for each in weights)] for name, weights in zip(NAMES, last.T, strict=True)]
    yield from (*table([["last weights", *found.histories], *rows]), "")
    checked = [period for period in CHECKED if period < len(found.histories["global"])]
    rows = [[name, *(f"{unsettled(each)[t - 1]:.2f}" for t in checked)] for name, each in found.histories.items()]
    yield from (*table([["weight yet to move after period", *map(str, checked)], *rows]), "")
    alpha, phi = last[0] @ CANDIDATES
    first, second = (f"{NAMES[j]} ({shares[j]:.0%})" for j in np.argsort(-shares, kind="stable")[:2])
    ranks = last.argsort(1).argsort(1)
    yield from table(
        [
            ["", "here", "the paper, which has pictures and words"],
            ["settling", "above", "both stable after about 30 periods, global sooner"],
            ["rank correlation of the two", f"{np.corrcoef(ranks)[0, 1]:.2f}", "they rank the candidates alike"],
            ["sd over candidates", "{:.3f} and {:.3f}".format(*last.std(1)), "consensus is the more spread out"],
            [f"weighted α (true {design.ALPHA:g})", f"{alpha:.3f}", "too low"],
            [f"weighted φ (true {design.PHI:g})", f"{phi:.2f}", "too high"],
            ["preferred by most sites", first, "α = 0.8, φ = 6"],
            ["next", second, "α = 0.8, φ = 4"],
        ]
    )


def draw(found: Weights, path: Path) -> None:
    from matplotlib import colormaps
    from matplotlib.figure import Figure
    from scipy.spatial import KDTree

    # A hue for each α, darker as φ grows.
    hues = dict(zip(design.CLOSED[0], ("Blues", "Oranges", "Greens"), strict=True))
    colours = np.array([colormaps[hues[alpha]](0.1 + 0.135 * phi) for alpha, phi in CANDIDATES])
    figure = Figure(figsize=(13, 8), dpi=110, layout="constrained")
    axes = figure.subplot_mosaic([["global", "consensus", "shares"], ["α", "φ", "map"]])
    periods = np.arange(1, len(found.histories["global"]) + 1)
    for name, history in found.histories.items():
        axes[name].set_prop_cycle(color=colours)
        axes[name].plot(periods, history)
        axes[name].set(title=f"{name.capitalize()} weights", xlabel="period", ylim=(0, None))
    axes["consensus"].sharey(axes["global"])
    axes["global"].set_ylim(0, 1.05 * np.max(list(found.histories.values())))
    estimates = (found.histories["global"] @ CANDIDATES).T
    for name, estimate, true, grid in zip("αφ", estimates, (design.ALPHA, design.PHI), design.CLOSED, strict=True):
        axes[name].plot(periods, estimate, color="0.15", label="by the global weights")
        axes[name].axhline(true, color="tab:red", linestyle="--", label="true")
        axes[name].set(title=f"Weighted {name}", xlabel="period", ylim=(min(grid), max(grid)))
        axes[name].legend(frameon=False)
    order = np.lexsort(CANDIDATES.T[::-1])[::-1]
    counts = np.bincount(found.preferred, minlength=len(NAMES))
    axes["shares"].barh(np.array(NAMES)[order], counts[order], color=colours[order])
    axes["shares"].set(title="Sites that prefer each candidate", xlabel="sites")
    pixels = np.stack(np.meshgrid(*[np.linspace(0, 1, 500)] * 2), -1)
    axes["map"].imshow(
        colours[found.preferred[KDTree(found.places).query(pixels)[1]]], origin="lower", extent=(0, 1) * 2
    )
    axes["map"].plot(*found.places.T, ".", color="0.15", markersize=2)
    axes["map"].set(title="The nearest site's preferred candidate", xlabel="x", ylabel="y")
    figure.savefig(path)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", type=Path, default="dynbps_weights.png", help="default: %(default)s")
    parser.add_argument("--seed", type=int, default=0, help="of the fields")
    parser.add_argument("--quick", action="store_true", help="few sites and periods, to show that it runs")
    options = parser.parse_args(arguments)
    found = study(*((20, 8) if options.quick else ()), seed=options.seed)
    print(*report(found), sep="\n")
    draw(found, options.picture)
    print(f"\nDrew {options.picture}")


if __name__ == "__main__":
    main()
