import json

import numpy as np
import pandas as pd
import pytest
import scoringrules
import xarray as xr
from matplotlib.colors import to_hex

import streamst
from streamst import InputError
from streamst.engine.queries import walk
from streamst.views.findings import Subject, findings_of
from streamst.views.pages import Picture
from streamst.views.report import outlooks
from tests.archives_made import stations, weather
from tests.cli.commands import assert_one_message, attempt, run

OUTLOOK = {"over": 2, "terciles": True, "normal": "2000-2004", "above": {"temp": 3}, "below": {"rain": 5}}
SCORED = "2005-01", "2009-11"


@pytest.fixture(scope="module")
def fields():
    """A temperature that persists, and rain that does not and is often nil."""
    values, positions = weather(120, 2, 5, rho=0.9, nugget=0.1)
    values[:, 1] = 20 * np.maximum(np.random.default_rng(1).normal(size=(120, 5)), 0) ** 2
    values[:90, :, 4] = np.nan
    fields = stations(values, positions).rename(a="temp", b="rain")
    fields["rain"].attrs["units"] = "mm"
    return fields


@pytest.fixture(scope="module")
def store(fields, tmp_path_factory):
    store = tmp_path_factory.mktemp("verified") / "store"
    config = {"members": ["climatology", "persistence"], "quality.mode": "off", "alerts.detector": "none"}
    streamst.replay(fields, store, config=config)
    return store


@pytest.fixture(scope="module")
def stream(store):
    return streamst.open_stream(store)


@pytest.fixture(scope="module")
def scores(stream):
    return stream.score(*SCORED, by="site", **OUTLOOK).sel(lead=1)


def test_the_scores_are_those_of_scoringrules_on_the_hindcast(stream, fields, scores):
    levels = (np.arange(200) + 0.5) / 200
    past = stream.hindcast(start=SCORED[0], end=SCORED[1], quantiles=levels, **OUTLOOK).isel(station=slice(4))
    means = fields["temp"].rolling(time=2).mean().shift(time=-1).isel(station=slice(4))
    came, own = means.sel(time=past.time).values, scores.sel(variable="temp").isel(station=slice(4))
    quantiles = past["temp_quantile"].transpose(..., "quantile").values
    crps = scoringrules.crps_quantile(came, quantiles, levels, backend="numpy").mean(0)
    np.testing.assert_allclose(own["site_crps"], crps, rtol=0.005)
    normal = means.values[:60].reshape(5, 12, 4)[:, np.arange(59) % 12]
    usual = scoringrules.crps_ensemble(came, np.moveaxis(normal, 0, -1), estimator="fair", backend="numpy").mean(0)
    np.testing.assert_allclose(own["site_crpss"], 1 - own["site_crps"] / usual, atol=1e-5)

    category = (came > np.quantile(normal, [1 / 3, 2 / 3], axis=0)).sum(0).ravel()
    chances = past["temp_tercile"].values.reshape(3, -1).T
    rps, even = (scoringrules.rps_score(category + 1, each, backend="numpy") for each in (chances, 0 * chances + 1 / 3))
    np.testing.assert_allclose(own["site_rps"], rps.reshape(-1, 4).mean(0))
    assert own["rpss"] == pytest.approx(1 - rps.sum() / even.sum())
    brier = scoringrules.brier_score(1.0 * (came > 3), past["temp_above"].values[0], backend="numpy")
    np.testing.assert_allclose(own["site_brier"].sel(event="above 3"), brier.mean(0))


def test_skill_is_found_where_there_is_some_and_only_there(scores):
    assert scores["crpss_low"].sel(variable="rain") < 0 < scores["crpss_low"].sel(variable="temp")
    assert "so few years" in scores.attrs["comment"]
    assert scores["brier"].sel(variable="rain", event="above 3").isnull()
    assert scores["site_rpss"].isel(station=4).isnull().all()
    xr.testing.assert_equal(scores["site_count"].sum("station"), scores["count"])


def test_a_scored_year_is_left_out_of_its_own_climate(stream, fields):
    found = stream.score("2009-03", "2009-03", region="all").sel(variable="temp").squeeze()
    assert found["count"] == 1
    found = stream.score("2009-03", "2009-03", by="site").sel(variable="temp").isel(lead=0, station=0)
    march = fields["temp"].values[2::12, 0]
    usual = scoringrules.crps_ensemble(march[-1], march[:-1], estimator="fair", backend="numpy")
    assert found["site_crpss"] == pytest.approx(1 - found["site_crps"].item() / usual, abs=1e-4)


def test_a_month_is_that_of_the_windows_first_period(stream):
    found = stream.score("2009-01", "2009-02", over=2, by="month", leads=[1, 2]).sel(variable="temp", lead=2)
    assert found["month_count"].sel(month=[1, 2, 3, 12]).values.tolist() == [5, 5, 0, 0]


def test_a_young_stream_of_days_has_scores_and_no_skill():
    stream = streamst.replay(streamst.simulate(sites=3, periods=20, variables=1, frequency="daily"))
    found = stream.score(above="temp=10", over=3)
    assert found["brier"].notnull().all()
    assert found["brier_skill"].isnull().all()
    assert "no climate" in found.attrs["comment"]


def test_the_command_says_where_there_is_no_skill_and_writes_its_table(store, tmp_path):
    asked = ["score", "--store", store, "--terciles", "--from", "2005-01"]
    said = run(*asked, "--region", "all", "--by", "month", "-o", tmp_path / "months.csv").out
    assert "No better than climatology by any score" in said.partition("rain (mm), all")[2]
    assert len(pd.read_csv(tmp_path / "months.csv")) == 2 * 12 * 3
    found = json.loads(run(*asked, "--by", "site", "--json", "-o", tmp_path / "sites.nc").out)
    np.testing.assert_allclose(found["data_vars"]["rpss"]["data"], xr.load_dataset(tmp_path / "sites.nc")["rpss"])
    assert "of 4 sites" in run(*asked, "--by", "site", "-o", tmp_path / "sites.zarr").out
    assert "members at lead 1" in run("score", "--store", store, "--from", "2009-09", "-o", tmp_path / "p.csv").out


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("score --by site --region all", "give only one"),
        ("score --over 3 --from 2009-12", "give an earlier --from"),
        ("forecast", "give --output"),
        ("forecast --map map.png", "add --terciles"),
        ("forecast --terciles --map map.doc", ".png, .svg or .pdf"),
    ],
)
def test_a_request_that_cannot_be_met_is_told_why(store, words, said):
    assert_one_message(attempt(*words.split(), "--store", store), said)


def test_the_tercile_map_has_the_likeliest_category_and_is_grey_without_skill(stream):
    forecast, skill = stream.forecast(terciles=True), stream.score(terciles=True, by="site")["site_rpss"]
    ramps = {
        "temp": (outlooks.BLUES, outlooks.PURPLE, outlooks.REDS),
        "rain": (outlooks.BROWN, outlooks.PURPLE, outlooks.GREEN),
    }
    seen = set()
    for name, ramp in ramps.items():
        dots = streamst.plot(stream, "terciles", name).axes[0].collections[1]
        for site, chances in enumerate(forecast[f"{name}_tercile"].values[:, 0, :4].T):
            shades = (outlooks.NO_FAVOURITE,) * 4 + ramp[chances.argmax()]
            colour = shades[min(int(10 * chances.max()), 7)] if skill.sel(variable=name)[0, site] > 0 else "#a6a6a6"
            assert to_hex(dots.to_rgba(dots.get_array()[site])) == colour
            seen.add(colour)
    assert "#a6a6a6" in seen
    assert len(seen) > 1


def test_a_map_of_a_chance_is_the_forecasts(stream):
    axes = streamst.plot(stream, "chance", "rain", below=5, lead=2, region="all").axes[0]
    expected = stream.forecast(2, below={"rain": 5}, region="all")["rain_below"].values[0, 1, 0]
    np.testing.assert_allclose(axes.collections[1].get_array(), 100 * expected)
    assert axes.get_title("left") == "Chance of rain by region below 5 mm\nFeb 2010"


@pytest.mark.parametrize(
    ("kind", "wrong", "said"),
    [
        ("chance", {}, "needs a threshold"),
        ("fan", {"over": 3}, "leave it out"),
        ("chance", {"above": "temp=1,2"}, "one"),
    ],
)
def test_a_picture_refuses_what_it_cannot_show(stream, kind, wrong, said):
    with pytest.raises(InputError, match=said):
        streamst.plot(stream, kind, **wrong)


def test_one_command_draws_the_maps(store, tmp_path):
    run("forecast", "--store", store, "--over", 2, "--terciles", "--above", "rain=9", "--map", tmp_path / "map.png")
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")


def test_a_reports_outlooks_take_no_walk_of_their_own(stream, tmp_path, monkeypatch):
    walks, walked = [], walk.past_forecasts
    monkeypatch.setattr(walk, "past_forecasts", lambda *given: walks.append(1) or walked(*given))
    monkeypatch.setattr(Picture, "of", lambda figure, title, reading: Picture(title, reading, "", 1, 1))
    streamst.report(stream, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert [page.count(f"<h3>{each}") for each in ("Most likely", "Skill for", "Reliability")] == [2, 2, 2]
    assert not walks


def test_the_scores_walk_gives_the_same_record_as_one_of_its_own(stream):
    with findings_of(stream) as found:
        found.share_walk()
        assert found.scores["count"].all()
        followed = found.bulletin(Subject("temp")).record["site_rpss"]
    xr.testing.assert_allclose(followed, stream.score(terciles=True, by="site")["site_rpss"].isel(lead=0))
