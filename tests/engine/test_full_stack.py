"""Each part of the default stack earns its place on data made to need it."""

import numpy as np
import pytest
from scipy import stats

import streamst
from tests.archives_made import assert_same, stacked, stations, weather

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def errors(values, positions, since, lead=1, **config):
    found = streamst.replay(stations(values, positions), config=config).hindcast(lead)
    return (values[lead:] - stacked(found, "mean"))[since:], stacked(found, "sd")[since:]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_weather_that_travels_is_forecast_downwind():
    rng, x = np.random.default_rng(0), np.arange(12) * 100.0
    upwind = rng.normal(size=420)
    values = np.array([upwind[20 - site // 3 : 420 - site // 3] for site in range(12)]).T[:, None]
    values = values + 0.2 * rng.normal(size=values.shape)
    assert rms(errors(values, np.c_[x, 0 * x], 200)[0][..., 3:]) < 0.5  # against 1.02 for any site alone


def test_the_climatology_follows_a_trend():
    values, positions = weather(300, q=1, rho=0.0)
    values += 0.02 * np.arange(300)[:, None, None]
    assert abs(errors(values, positions, 150, lead=12, members="climatology")[0].mean()) < 0.25  # a mean lags by 2.3


def test_weights_suit_the_lead():
    values, positions = weather(300, q=1, rho=0.7)
    stream = streamst.replay(
        stations(values, positions), config={"members": ["climatology", "dynbps"], "dynbps.rho": 0.9}
    )
    climatology = stream.weights().a_weight.sel(member="climatology")[-1]
    assert climatology.sel(lead=1) < 0.4 < climatology.sel(lead=6)


def test_the_spread_follows_recent_errors():
    values, positions = weather(480, q=1, rho=0.0)
    stormy = np.arange(480) // 40 % 2 == 1
    cycle = 6 * np.cos(2 * np.pi * np.arange(480) / 12)[:, None, None] + positions[:, 1] / 200
    values = cycle + (values - cycle) * np.where(stormy, 3.0, 1.0)[:, None, None]
    sd = errors(values, positions, 239)[1]
    assert sd[stormy[240:]].mean() > 1.7 * sd[~stormy[240:]].mean()


def test_the_model_catches_up_after_a_shift():
    values, positions = weather(230, q=1, n=30, rho=0.2)
    values[200:] += 4.0
    bias = errors(values, positions, 199)[0].mean((1, 2))
    assert bias[0] > 2.5
    assert abs(bias[4:].mean()) < 0.6


def rain(steps=240):
    values, positions = weather(steps, q=1, rho=0.5)
    return np.maximum(
        values - 6 * np.cos(2 * np.pi * np.arange(steps) / 12)[:, None, None] - positions[:, 1] / 200, 0
    ) ** 2, positions


def test_rain_is_never_negative_and_dry_spells_have_their_true_chance():
    values, positions = rain(480)
    stream = streamst.replay(stations(values, positions))
    assert stream.status()["transforms"] == {"a": "sqrt"}
    levels, places = np.linspace(0.025, 0.975, 20), {"x": [1.0], "y": [1.0]}
    hindcast, drawn = stream.hindcast(quantiles=levels), {"draws": 50, "seed": 0}
    others = [
        stream.smooth("2019-01", noise=True, **drawn),
        stream.smooth("2019-01", region="all"),
        stream.forecast(at=places),
    ]
    for found in (hindcast, stream.forecast(30, **drawn), *others):
        assert all(each.min() >= 0 for each in found.values())
    chance, dry = (stacked(hindcast, "quantile") == 0).mean(0)[60:], values[61:] == 0
    for likely in (chance < 0.4, chance > 0.6):
        assert dry[likely].mean() == pytest.approx(chance[likely].mean(), abs=0.06)


@pytest.mark.parametrize("factor", [1e6, 1e-6])
def test_units_do_not_matter_to_a_transform(factor):
    archive = stations(*rain(40))
    assert_same(streamst.replay(archive * factor).forecast(3) / factor, streamst.replay(archive).forecast(3), 1e-6)


def test_the_transform_is_chosen_from_the_values_unless_it_is_set():
    rng = np.random.default_rng(0)
    normal = rng.normal(size=(48, 5, 40))
    values = np.stack(
        [np.exp(normal[:, 0]), 30 + normal[:, 1], normal[:, 2], np.exp(normal[:, 3]), 30 + normal[:, 4]], 1
    )
    archive = stations(values)
    archive.e.attrs["units"] = "degC"
    found = streamst.replay(archive, config={"transforms.d": "sqrt"}).status()["transforms"]
    assert list(found.values()) == ["fourth-root", "nonnegative", "none", "sqrt", "none"]
    with pytest.raises(streamst.InputError, match="'z' is not a variable"):
        streamst.replay(archive, config={"transforms.z": "sqrt"})


def test_a_negative_value_that_is_accepted_ends_the_floor_and_earlier_forecasts_stand():
    values, positions = rain(30)
    values[20:, 0, 0] = -3.0
    archive = stations(values, positions)
    stream = streamst.replay(archive)
    assert stream.forecast().a_quantile.min() == 0
    stream.accept("2001-09", sites=["s0"])
    assert stream.forecast().a_quantile[0, 0, 0] < 0
    assert_same(stream.hindcast(end="2001-08"), streamst.replay(archive.isel(time=slice(20))).hindcast())


def test_one_wild_value_does_not_spoil_a_site_for_years():
    values, positions = weather(160, q=1)
    values[100, 0, 0] = 1e6
    found, sd = errors(values, positions, 124)
    assert rms(found[..., 0]) < 1.4
    assert stats.gmean(sd.ravel()) < 1.4


def test_a_stream_that_could_not_fit_in_memory_is_refused_before_it_starts(tmp_path):
    with pytest.raises(streamst.InputError, match=r'needs about [\d,.]+ GB .*backend to "auto"'):
        streamst.replay(stations(np.zeros((2, 1, 300_000))), tmp_path / "s", config={"dynbps.backend": "dense"})
    assert not (tmp_path / "s").exists()
