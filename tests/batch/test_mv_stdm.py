import re

import numpy as np
import pytest
import xarray as xr

import streamst
from replay.studies.mv_stdm import pinatubo, simulation
from replay.studies.mv_stdm.simulation import simulate
from streamst.archives import open_archive
from streamst.batch.chains import run_chains
from streamst.batch.mv_stdm.job import prepare
from streamst.batch.protocol import Record, Request
from streamst.batch.settings import McmcSettings, MvStdmSettings
from streamst.errors import InputError
from streamst.fields import Domain
from streamst.maths.wendland import Lattice, lattice_within
from tests.cli.commands import run

SHORT = {"chains": 1, "warmup": 8, "draws": 30}
DRIVEN = np.array([[0.7, 0.0], [0.5, 0.3]])


def fit(fields, settings=None, **options):
    config = {"mcmc": SHORT, "mv_stdm": {"standardise": False, **(settings or {})}}
    return streamst.fit("mv-stdm", fields, config=config, workers=1, **options)


def small(periods=48, transition=DRIVEN, **options):
    return simulate((6, 10), periods, 2, 12, transition=transition, sigma2=0.05, **options)


@pytest.mark.parametrize("count", [12, 42, 162, 642])
def test_the_globe_has_the_icosahedral_grids(count):
    lat, lon = np.meshgrid(np.linspace(-86, 86, 24), np.arange(48) * 7.5)
    lattice = lattice_within(Domain.from_sites({"lat": lat, "lon": lon}).positions, count + 5)
    sar = lattice.autoregression()
    assert sorted((sar < 0).sum(1)) == [5] * 12 + [6] * (count - 12)
    np.testing.assert_allclose(sar.sum(1), 4)


def test_a_basis_function_is_wendlands_of_the_distance_along_the_sphere():
    angles = np.array([0, 0.5, 1.0, 1.2])
    places = 3 * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    basis = Lattice(places[:1], 3 * 0.4).basis(places).toarray()
    np.testing.assert_allclose(basis[:, 0], [1, (35 / 4 + 9 + 3) / 3 / 64, 0, 0], atol=1e-12)


@pytest.mark.parametrize("axes", [("lat", "lon"), ("x", "y")])
@pytest.mark.parametrize("width", [0.1, 20])
def test_a_region_gets_a_grid_to_suit_its_size(axes, width):
    places = [[40], [175]] + width * np.random.default_rng(0).random((2, 300))
    positions = Domain.from_sites(dict(zip(axes, places, strict=True))).positions
    lattice = lattice_within(positions, 60)
    assert 15 <= len(lattice.nodes) <= 60
    assert lattice.basis(positions).sum(1).min() > 0.8
    assert (lattice.autoregression() < 0).sum(1).max() == 6


def test_a_planted_change_of_effect_is_found():
    later = small(60, DRIVEN * [[1, 1], [-1, 1]], seed=1)
    fields = xr.concat([small(60), later.assign_coords(time=small(120)["time"][60:])], "time")
    effects = fit(fields, {"change": "1989-01"}, quantiles=[0.5])["effects"]
    assert effects["span"].values.tolist() == ["1984-01 to 1988-12", "1989-01 to 1993-12"]
    np.testing.assert_allclose(effects["effect_mean"].mean(["lat", "lon"])[0], DRIVEN, atol=0.1)
    np.testing.assert_allclose(effects["change_mean"].mean(["lat", "lon"]), [[0, 0], [-1, 0]], atol=0.15)
    assert (effects["change_upper"].sel(variable="y2", driver="y1") < 0).all()


def test_gaps_and_forecasts_are_calibrated():
    whole = simulate((6, 10), 80, 2, 12, transition=DRIVEN, tau2=25, sigma2=1)
    fields = whole.isel(time=slice(60)).copy(deep=True)
    hidden = np.random.default_rng(0).random(fields["y2"].shape) < 0.2
    hidden[30] = True
    fields["y2"].values[hidden] = np.nan
    result = fit(fields, horizon=20)
    low, _, high = result["y2_quantile"].values
    inside = (low < whole["y2"].values) & (whole["y2"].values < high)
    assert inside[:60][hidden].mean() == pytest.approx(0.9, abs=0.05)
    assert inside[60:].mean() == pytest.approx(0.9, abs=0.08)
    assert result["y2_sd"][30].max() < result["y2_sd"][-1].max()


def test_results_follow_the_units_and_the_seasonal_cycle_of_the_input():
    fields = small(36)
    fields["y1"][:, 0, 0] = np.nan
    cycle = 280 + 9 * np.cos(fields["time"].dt.month)
    plain, moved = (fit(each, {"standardise": True}, horizon=1) for each in (fields, 50 * fields + cycle))
    np.testing.assert_allclose(moved["y1_sd"], 50 * plain["y1_sd"], rtol=1e-3)
    expected = 50 * plain["y1_quantile"] + 280 + 9 * np.cos(plain["time"].dt.month)
    np.testing.assert_allclose(moved["y1_quantile"], expected, atol=0.05)
    assert plain["y1_mean"].isnull().sum() == 37


def test_other_places_match_the_sites_and_are_empty_beyond_the_nodes():
    fields, settings = small(36).isel(lat=slice(3, 6), lon=slice(4)), {"standardise": True}
    own, other = fit(fields, settings), fit(fields, settings, at={"lat": [45, -60], "lon": [-126, 60]})
    np.testing.assert_allclose(other["y1_mean"][:, 0], own["y1_mean"].sel(lat=45, lon=-126), atol=1e-6)
    assert other["y1_mean"][:, 1].isnull().all()


@pytest.mark.parametrize("submodel", ["univariate", "random-walk"])
def test_a_submodel_has_no_cross_effects(submodel):
    maps = fit(small(12), {"transition": submodel}, horizon=2)["effects"]["effect_mean"].values[0]
    assert not maps[0, 1].any()
    assert not maps[1, 0].any()
    assert np.allclose(maps[1, 1], 1) == (submodel == "random-walk")


def test_chains_start_apart_and_near_an_earlier_fit_that_suits():
    with open_archive(small()) as archive:
        periods = range(archive.periods[0], archive.periods[-1] + 1)
        record = Record.of(archive.schema, periods, archive.fields(periods))
    cold = prepare(record, settings := MvStdmSettings(standardise=False), Request())
    learned = cold.learned(run_chains(cold.sampler, McmcSettings(**SHORT), cold.lengths, 1))
    np.testing.assert_allclose(learned["sigma2"], (0.05 * 60 / 2 + 1) / (60 / 2), rtol=0.3)
    warm = prepare(record, settings, Request(warm=learned))
    starts = np.array([warm.sampler.start(np.random.default_rng(seed)).parameters.transition[0] for seed in range(9)])
    np.testing.assert_allclose(starts.mean((0, 3)), DRIVEN, atol=0.15)
    assert starts.std(0).min() > 0.01
    assert (
        warm.lengths < cold.lengths == prepare(record, settings, Request(warm=learned | {"tau2": np.ones(3)})).lengths
    )


@pytest.mark.parametrize(
    ("alter", "settings", "words"),
    [
        (lambda fields: fields, {"standardise": True}, "cannot be standardised"),
        (lambda fields: fields, {"change": "1999-01"}, "1984-01 to 1984-12"),
        (lambda fields: fields, {"change": "June"}, "mv_stdm.change: 'June' is not a period"),
        (lambda fields: fields, {"change": "1984-06", "transition": "random-walk"}, "no transition to change"),
        (lambda fields: fields, {"nodes": 5}, "at least 12"),
        (lambda fields: fields.isel(time=[0, 1]), {}, "at least 3 periods"),
        (lambda fields: 0 * fields, {}, "nothing to fit"),
        (lambda fields: 1e9 * fields, {}, "too far from the priors"),
    ],
)
def test_bad_input_is_refused(alter, settings, words):
    with pytest.raises(InputError, match=words):
        fit(alter(small(12)), settings)


def test_the_command_writes_the_effects_and_draws_them(tmp_path):
    small(36).to_netcdf(tmp_path / "fields.nc")
    keys = ("mcmc.chains=1", "mcmc.warmup=2", "mcmc.draws=6", "mv_stdm.change=1985-06")
    options = [word for key in keys for word in ("--set", key)]
    run(
        "fit",
        "mv-stdm",
        tmp_path / "fields.nc",
        "--var",
        "y1",
        *options,
        "--maps",
        tmp_path / "a.svg",
        "-o",
        tmp_path / "a.nc",
    )
    assert xr.load_dataset(tmp_path / "a.nc", group="effects")["change_mean"].shape == (1, 1, 6, 10)
    assert "y1 → y1, later less earlier" in (tmp_path / "a.svg").read_text(encoding="utf-8")


def test_the_simulation_recipe_recovers_the_papers_transition_and_tau2(capsys):
    simulation.main(["--quick"])
    said = capsys.readouterr().out
    fitted = np.array(re.findall(r"^A\d\d +\S+ +(\S+)", said, re.M), float)
    # The paper's appendix B. A31 and A23 vary with latitude, and these are their means.
    np.testing.assert_allclose(fitted, [0.8, 0, 0, -0.2, 0.6, 0, 0.14, -0.2, 0.6], atol=0.08)
    np.testing.assert_allclose(np.array(re.findall(r"tau2 of y\d: (\S+)", said), float), [5, 5, 5], rtol=0.1)


def test_in_the_pinatubo_recipe_every_submodel_fills_every_hold_out_better_than_zero(reference_data, tmp_path, capsys):
    pinatubo.main([str(reference_data), "--quick", "--maps", str(tmp_path / "maps.png")])
    said = capsys.readouterr().out
    rmspe = np.array(re.findall(r"(?:variate|random-walk|of zero) +([\d.]+)", said), float).reshape(3, 4)
    assert (rmspe[:, :3] < 0.9 * rmspe[:, 3:]).all()
