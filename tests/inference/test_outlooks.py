"""Windows, regions, chances and joint draws."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import streamst
from streamst.inference.outlooks.climate import Normal
from streamst.inference.outlooks.windows import with_moments
from streamst.maths.mixture import Sample
from tests.archives_made import assert_same, stations, weather
from tests.cli.commands import assert_one_message, attempt, run

PAGE = Path(__file__).parents[2] / "docs/outlooks.md"
CHEAP = {"members": ["climatology", "persistence"]}
VALUES, POSITIONS = weather(300, 2, 8, rho=0.7, seed=2)
ARCHIVE = stations(VALUES, POSITIONS).rename(b="pr")
ARCHIVE["pr"] = np.square((ARCHIVE.pr - ARCHIVE.pr.mean("time")) / 4 + 1).where(
    ARCHIVE.pr - ARCHIVE.pr.mean("time") > -4, 0
)
ARCHIVE.pr.attrs = {"units": "mm"}
SEASONS = xr.Dataset({"a": ARCHIVE.a.rolling(time=3).mean(), "pr": ARCHIVE.pr.rolling(time=3).sum()}).shift(time=-2)


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    streamst.replay(ARCHIVE, path := tmp_path_factory.mktemp("outlooks") / "store", config=CHEAP)
    return path


@pytest.fixture(scope="module")
def stream(store):
    return streamst.open_stream(store)


def test_a_windows_mean_is_the_total_of_rain_and_the_mean_of_the_rest(stream):
    months, seasons = stream.forecast(4), stream.forecast(2, over=3)
    np.testing.assert_allclose(seasons.a_mean, months.a_mean.rolling(time=3).mean()[2:], rtol=1e-9)
    np.testing.assert_allclose(seasons.pr_mean, months.pr_mean.rolling(time=3).sum()[2:], rtol=1e-4)
    np.testing.assert_allclose(stream.forecast(over="3:mean").pr_mean, seasons.pr_mean[:1] / 3, rtol=1e-9)


@pytest.mark.parametrize("options", [{"over": 3}, {"over": 3, "region": "all"}, {"region": "all"}], ids=str)
def test_windows_and_regions_have_honest_intervals_and_use_nothing_later(stream, options):
    truth = SEASONS if "over" in options else ARCHIVE
    truth = truth.mean("station") if "region" in options else truth
    found = stream.hindcast(2, start="2006-01", end="2024-10", **options)
    for name in ("a", "pr"):
        low, _, high = found[f"{name}_quantile"]
        assert 0.84 < ((low <= truth[name]) & (truth[name] <= high)).mean() < 0.97
    stopped = streamst.replay(ARCHIVE, until="2010-05", config=CHEAP).forecast(2, **options)
    for name in stopped:
        np.testing.assert_allclose(found[name].sel(time="2010-07"), stopped[name].sel(time="2010-07"), rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"over": 3}, {"region": "all"}, {"at": {"x": [500.0], "y": [500.0]}}], ids=str)
def test_chances_agree_with_the_quantiles(stream, options):
    found = stream.forecast(quantiles=[0.6, 0.9], **options)
    low, high = ({name: found[f"{name}_quantile"].values[at, 0, 0] for name in ("a", "pr")} for at in (0, 1))
    chances = stream.forecast(above=high, below=low, **options)
    for name in ("a", "pr"):
        assert chances[f"{name}_above"].values[0, 0, 0] == pytest.approx(0.1, abs=1e-7)
        assert chances[f"{name}_below"].values[0, 0, 0] == pytest.approx(0.6, abs=1e-7)


def test_the_normal_and_its_terciles_are_the_plain_climate_of_those_years(stream):
    found = stream.forecast(2, over=3, terciles=True, normal="2001-2020")
    sample = SEASONS.sel(time=slice("2001", "2020")).groupby("time.month")[2]
    for name in ("a", "pr"):
        own = {
            key: found[f"{name}_{key}"].isel(time=1) for key in ("normal", "anomaly", "mean", "tercile", "tercile_edge")
        }
        np.testing.assert_allclose(own["normal"], sample[name].mean("time"))
        np.testing.assert_allclose(own["anomaly"], own["mean"] - own["normal"])
        np.testing.assert_allclose(own["tercile_edge"], sample[name].quantile([1 / 3, 2 / 3], "time"))
        np.testing.assert_allclose(own["tercile"].sum("category"), 1)
    above = stream.forecast(2, over=3, above={"a": found.a_tercile_edge.values[1, 1, 0]}).a_above.values[0, 1, 0]
    assert found.a_tercile.sel(category="above").values[1, 0] == pytest.approx(above)


def test_the_default_normal_is_the_latest_thirty_years_that_end_in_a_zero_or_else_all(stream):
    assert stream.forecast(terciles=True).normal == "2000-2024"
    long = stations(weather(430, 1, 2)[0], start="1980-01-01")
    assert streamst.replay(long, config={"members": "climatology"}).forecast(terciles=True).normal == "1981-2010"


def test_a_new_place_beside_a_site_has_about_its_normal(stream):
    beside = stream.forecast(over=3, terciles=True, at={"x": POSITIONS[:1, 0] + 1, "y": POSITIONS[:1, 1]})
    own = stream.forecast(over=3, terciles=True).isel(station=[0])
    np.testing.assert_allclose(beside.a_normal, own.a_normal, atol=0.3)
    np.testing.assert_allclose(beside.a_tercile, own.a_tercile, atol=0.15)


@pytest.mark.parametrize("dry", [12, 24, 30])
def test_where_the_edges_tie_the_climate_itself_forecasts_a_third_for_each(dry):
    normal = Normal(np.r_[np.zeros(dry), np.arange(1.0, 31 - dry)][:, None])
    np.testing.assert_allclose(normal.terciles(Sample(normal.sample, normal.mean)), 1 / 3, atol=1e-9)
    np.testing.assert_allclose(np.mean([normal.category(value) for value in normal.sample], 0), 1 / 3, atol=1e-9)


def test_the_precipitation_index_is_that_of_a_gamma_fitted_by_maximum_likelihood():
    wet = np.random.default_rng(0).gamma(2.5, 30, 27)
    shape, _, scale = stats.gamma.fit(wet, floc=0)
    totals = np.array([0.0, 20, 80, 200])
    found = Normal(np.sort(np.r_[0, 0, 0, wet])[:, None]).spi(totals[:, None])[:, 0]
    np.testing.assert_allclose(
        found, stats.norm.ppf(0.1 + 0.9 * stats.gamma.cdf(totals, shape, scale=scale)), atol=1e-6
    )


def test_the_index_covers_windows_that_have_begun(stream):
    found = stream.forecast(over=3, index="spi", quantiles=[0.3])
    assert found.time.dt.month.values.tolist() == [11, 12, 1]
    coming = stream.forecast().pr_mean[0]
    np.testing.assert_allclose(found.pr_mean[0], ARCHIVE.pr[-2:].sum("time") + coming, rtol=1e-4)
    np.testing.assert_allclose(found.a_mean[0], (ARCHIVE.a[-2:].sum("time") + stream.forecast().a_mean[0]) / 3)
    np.testing.assert_allclose(found.pr_spi_class.sum("spi_class"), 1)
    drought = found.pr_spi_class.sel(spi_class=["extremely dry", "severely dry", "moderately dry"]).sum("spi_class")
    np.testing.assert_array_equal(drought > 0.3, found.pr_spi[0] < -1)
    assert "a_spi" not in found


@pytest.mark.parametrize("root", [0, 1, 2])
def test_a_windows_distribution_has_the_moments_that_it_is_given(root):
    mean, sd = np.array([1.0, 5, 100, 1e5]), np.array([2.0, 4, 10, 30])
    np.testing.assert_allclose(with_moments(mean, sd, root).moments(), [mean, sd], rtol=1e-3)


def test_draws_have_the_dependence_of_the_errors_at_that_time_of_year():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(360, 1, 4))
    winter = np.cos(2 * np.pi * np.arange(360) / 12) > -0.1
    # Two far sites move together in winter, and against each other in summer. No spatial kernel says that.
    values[:, 0, 3] = np.where(winter, 1, -1) * values[:, 0, 0] + 0.3 * values[:, 0, 3]
    archive = stations(values, np.array([[0.0, 0], [10, 0], [20, 0], [900, 900]]))
    for until, expected in (("2029-12", 1), ("2029-06", -1)):
        draws = streamst.replay(archive, until=until, config=CHEAP).forecast(draws=1000, seed=0).a_draws[:, 0]
        correlation = np.corrcoef(draws.T)[0]
        assert expected * correlation[3] > 0.6 and abs(correlation[1]) < 0.3


def test_draws_keep_their_memory_and_their_marginals(stream):
    found = stream.forecast(9, draws=2000, seed=0)
    assert xr.corr(
        found.a_draws[:, 7].drop_vars("time"), found.a_draws[:, 8].drop_vars("time"), "draw"
    ).mean() == pytest.approx(0.7 / 1.09, abs=0.12)
    np.testing.assert_allclose(
        (found.a_draws < found.a_quantile).mean(["draw", "time", "station"]), [0.05, 0.5, 0.95], atol=0.02
    )


def test_draws_keep_the_order_of_minimum_mean_and_maximum():
    middle, half = VALUES[:100, :1], np.abs(VALUES[:100, 1:] - VALUES[:100, :1])
    archive = stations(np.concatenate([middle + half, middle - half, middle], 1)).rename(a="tmax", b="tmin", c="tmean")
    found = streamst.replay(archive, config=CHEAP).forecast(3, draws=200, seed=0)
    assert ((found.tmin_draws <= found.tmean_draws) & (found.tmean_draws <= found.tmax_draws)).all()


def test_a_hindcast_gives_draws_for_regions(stream):
    found = stream.hindcast(start="2024-01", over=2, region={"west": "all", "also": "all"}, draws=500, seed=0)
    np.testing.assert_allclose(found.a_draws.std("draw"), found.a_sd, rtol=0.2)
    assert np.corrcoef(found.a_draws[:, 0].T)[0, 1] > 0.95


def test_the_commands_take_the_same_words(stream, store, tmp_path):
    words = (
        "--over",
        "3",
        "--terciles",
        "--normal",
        "2001-2020",
        "--above",
        "pr=2",
        "--above",
        "pr=5",
        "--below",
        "a=0",
    )
    options = {"over": 3, "terciles": True, "normal": (2001, 2020), "above": {"pr": [2, 5]}, "below": {"a": 0}}
    run("forecast", "--store", store, *words, "-o", tmp_path / "out.nc")
    run("hindcast", "--store", store, *words, "--from", "2024-01", "--region", "all", "-o", tmp_path / "past.nc")
    assert_same(xr.load_dataset(tmp_path / "out.nc").pr_above, stream.forecast(**options).pr_above, 1e-6)
    assert_same(
        xr.load_dataset(tmp_path / "past.nc").a_tercile,
        stream.hindcast(start="2024-01", region="all", **options).a_tercile,
        1e-6,
    )


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (("--over", "3:max"), "3:mean or 3:sum"),
        (("--over", "0"), "over is 0"),
        (("--normal", "1961-1990"), "under half of the normal's years"),
        (("--normal", "2010"), "first and last year"),
        (("--above", "snow=3"), "names 'snow'"),
        (("--below", "a=cold"), "a threshold is a number"),
    ],
)
def test_a_product_that_cannot_be_is_refused(store, tmp_path, words, said):
    assert_one_message(attempt("forecast", "--store", store, *words, "-o", tmp_path / "out.nc"), said)


def test_the_manuals_three_commands_give_a_map_a_table_by_region_and_its_verification(
    reference_data, tmp_path, monkeypatch
):
    def province(name, west, east):
        ring = [[west, 37], [east, 37], [east, 43], [west, 43], [west, 37]]
        return {"type": "Feature", "properties": {"name": name}, "geometry": {"type": "Polygon", "coordinates": [ring]}}

    monkeypatch.chdir(tmp_path)
    xr.load_dataset(reference_data / "iberia_cru_monthly.nc").thin(lat=3, lon=3).to_netcdf("iberia_cru_monthly.nc")
    features = [province("West", -9, -5), province("East", -5, 0)]
    Path("provinces.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    commands = re.search(r"```sh\n(.*?)```", PAGE.read_text("utf-8"), re.S)[1].splitlines()
    said = [run(*shlex.split(command)[1:]).out for command in commands]
    assert len(said) == 3 and "RPSS" in said[2] and "West" in said[2]
    table = pd.read_csv("outlook.csv")
    assert table["region"].tolist() == ["West", "East"]
    np.testing.assert_allclose(table.filter(regex="tercile_(below|near|above)").sum(axis=1), 1, atol=1e-5)
    assert Path("outlook.png").read_bytes().startswith(b"\x89PNG")
