"""The simulation study of Garrett, Shand and Huerta (2025): fields drawn from MV-STDM, and what a fit recovers."""

import argparse

import numpy as np
import pandas as pd
import xarray as xr

import streamst
from streamst.fields import Domain
from streamst.maths.wendland import lattice_within
from streamst.views.wording import table

_FORGOTTEN = 100  # periods drawn before the first


def planted(lat: np.ndarray) -> np.ndarray:
    """The transition of the paper's appendix B, (3, 3, nodes), from the nodes' latitudes."""
    one = np.ones(len(lat))
    return np.array(
        [
            [0.8 * one, 0 * one, 0 * one],
            [-0.2 * one, 0.6 * one, 0.3 * lat / 90],
            [0.4 * (1 - np.sqrt(np.abs(lat / 90))), -0.2 * one, 0.6 * one],
        ]
    )


def simulate(
    shape: tuple[int, int] = (24, 48),
    periods: int = 144,
    variables: int = 3,
    nodes: int = 42,
    *,
    tau2: float = 5.0,
    sigma2: float = 2.0,
    transition: np.ndarray | None = None,
    missing: float = 0.0,
    seed: int = 0,
) -> xr.Dataset:
    """Monthly fields `y1`, `y2`, … on a global grid of (latitudes, longitudes). The defaults are the paper's.

    `transition` is (variables, variables), or that for each node, in place of the paper's, which has up to three
    variables. The true maps of its blocks are in the attribute `effects`, flattened from (variable, driver, lat, lon).
    """
    rng = np.random.default_rng(seed)
    lat, lon = (
        (np.arange(size) + 0.5) * whole / size - whole / 2 for size, whole in zip(shape, (180, 360), strict=True)
    )
    positions = Domain.from_sites({"lat": np.repeat(lat, len(lon)), "lon": np.tile(lon, len(lat))}).positions
    lattice = lattice_within(positions, nodes)
    basis, root, (x, y, z) = lattice.basis(positions), np.linalg.inv(lattice.autoregression()), lattice.nodes.T
    if transition is None:
        transition = planted(np.degrees(np.arctan2(z, np.hypot(x, y))))[:variables, :variables]
    blocks = np.broadcast_to(np.atleast_3d(transition), (variables, variables, len(z)))
    states = [rng.standard_normal((variables, len(z)))]
    for shock in rng.standard_normal((_FORGOTTEN + periods, variables, len(z))):
        states.append((blocks * states[-1]).sum(1) + np.sqrt(tau2) * shock @ root.T)
    values = np.array([(basis @ each.T).T for each in states[-periods:]]).reshape(periods, variables, *shape)
    values += np.sqrt(sigma2) * rng.standard_normal(values.shape)
    values[rng.random(values.shape) < missing] = np.nan
    coords = {
        "time": pd.date_range("1984-01", periods=periods, freq="MS"),
        "lat": ("lat", lat, {"units": "degrees_north"}),
        "lon": ("lon", lon, {"units": "degrees_east"}),
    }
    fields = {f"y{i + 1}": (("time", "lat", "lon"), values[:, i]) for i in range(variables)}
    return xr.Dataset(fields, coords, {"effects": (blocks.reshape(-1, len(z)) @ basis.T / basis.sum(1)).ravel()})


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--maps", metavar="PICTURE", help="also draw the recovered maps")
    parser.add_argument("--quick", action="store_true", help="a small grid and short chains, to show that it runs")
    options = parser.parse_args(arguments)
    fields = simulate((16, 32), 144, nodes=12) if options.quick else simulate()
    config = {
        "mv_stdm": {"nodes": 12 if options.quick else 42, "standardise": False},
        "mcmc": {"chains": 1, "warmup": 30, "draws": 60} if options.quick else {"warmup": 150, "draws": 400},
    }
    fit = streamst.fit("mv-stdm", fields, config=config, quantiles=[0.5], workers=1)
    posterior, effects = fit["posterior"], fit["effects"].to_dataset().isel(span=0)
    for name, draws in zip(fields, posterior["tau2"].values.reshape(-1, 3).T, strict=True):
        low, high = np.quantile(draws, [0.025, 0.975])
        print(f"tau2 of {name}: {draws.mean():.2f} ({low:.2f}, {high:.2f}); the truth is 5, to be met within 10%")
    low, high = np.quantile(posterior["sigma2"].values, [0.025, 0.975], axis=(0, 1))
    print(f"sigma2 inside its 95% interval: {np.mean((low <= 2) & (high >= 2)):.1%} (at least 93%; the paper 97.2%)")
    mean, low, high = (effects[f"effect_{each}"].values.reshape(9, -1) for each in ("mean", "lower", "upper"))
    truth, rows = fields.attrs["effects"].reshape(9, -1), [["map", "true mean", "fitted", "RMSE", "in 95%", "pattern"]]
    inside = (low <= truth) & (truth <= high)
    for index, (true, found) in enumerate(zip(truth, mean, strict=True)):
        pattern = f"{np.corrcoef(true, found)[0, 1]:.2f}" if np.ptp(true) > 1e-9 else ""
        sizes = (f"{each:.3f}" for each in (true.mean(), found.mean(), np.sqrt(np.mean((true - found) ** 2))))
        rows.append([f"A{index // 3 + 1}{index % 3 + 1}", *sizes, f"{inside[index].mean():.0%}", pattern])
    print(*table(rows), f"All the maps: {inside.mean():.1%} inside their 95% intervals", sep="\n")
    for name, each in posterior.items():
        print(f"{name}: worst R-hat {each.attrs['r_hat']:.3f}, least ESS {each.attrs['ess_bulk']:.0f}")
    if options.maps:
        from streamst.views.fits import draw

        draw(fit).savefig(options.maps)


if __name__ == "__main__":
    main()
