"""Streams that would break a trusting model. Each is run with quality control off too, since any check can miss."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.stats import t

import streamst
from streamst.maths.mixture import Mixture, within
from streamst.online.members.modes import Modes
from tests.archives_made import assert_same, stations, weather

either = pytest.mark.parametrize("mode", ["hold", "off"])


def replay(values, mode="hold", **attrs):
    archive = stations(values)
    archive.a.attrs = attrs
    return streamst.replay(archive, config={"quality.mode": mode})


def noise(*shape):
    return np.random.default_rng(1).normal(size=shape)


@either
def test_a_closed_station_and_a_change_of_unit(mode):
    values = weather(130, 1, 20)[0]
    values[30:, :, 3] = np.nan
    values[36:] += 273.15
    mean = replay(values, mode).forecast(12).a_mean.values
    assert mean[:, 3].min() > -10 and mean[:, 3].max() < 290
    np.testing.assert_allclose(np.delete(mean, 3, 1).mean(), 275.5, atol=1.5)


@either
@pytest.mark.parametrize("months", [24, 100])
def test_zeros_before_the_real_record(mode, months):
    values = weather(200, 1, 20)[0] + 10
    values[:, :, :5] = np.nan
    clean = replay(values, mode).forecast().a_mean
    values[:months] *= 0
    assert np.abs(replay(values, mode).forecast().a_mean - clean).mean() < 0.5


@either
def test_the_same_series_at_every_site(mode):
    index = 20 * np.sin(np.arange(240) / 7) + noise(240)
    values = index[:, None, None] + np.where(np.arange(30) % 4, 0, np.nan)
    assert np.abs(replay(values, mode).forecast().a_mean - 20 * np.sin(240 / 7)).max() < 5


def test_a_wild_value_in_a_stations_first_months():
    values = weather(130, 1, 12)[0]
    values[1, 0, 0] = np.nan
    without = replay(values).forecast(12)
    values[1, 0, 0] = 9999
    assert_same(replay(values).forecast(12), without, 0)


def test_one_negative_value_does_not_end_the_transform_of_an_unnamed_amount():
    values = np.square(np.maximum(noise(100, 1, 12) + 1, 0))
    values[50, 0, 4] = -5
    assert replay(values).forecast(12).a_quantile.min() >= 0


@either
def test_a_constant_start(mode):
    values = 5 + noise(130, 1, 6)
    values[:60] = 5
    assert 0.8 < replay(values, mode).forecast().a_sd.mean() < 1.4


@either
def test_a_step_after_a_constant_run(mode):
    stream = replay(np.where(np.arange(130)[:, None, None] < 90, 5.0, 9.0) + np.zeros(6), mode)
    np.testing.assert_allclose(stream.forecast().a_mean, 9, atol=0.1)
    assert [(alert["kind"], alert["period"], alert["sign"]) for alert in stream.alerts()] == [("shift", "2007-07", 1)]


def test_a_share_stays_within_its_bounds_in_every_answer():
    ice = np.clip(70 + 60 * np.cos(2 * np.pi * np.arange(120) / 12)[:, None, None] + 10 * noise(120, 1, 6), 0, 100)
    stream = replay(ice, units="%", long_name="sea ice concentration")
    assert not stream.values().a_flag.any()
    place = {"x": [500.0], "y": [500.0]}
    answers = [stream.forecast(12, draws=20), stream.forecast(12, at=place), stream.forecast(12, region="all")]
    for answer in [*answers, stream.hindcast(), stream.smooth("2009-01", draws=20, noise=True)]:
        assert all(each.min() >= 0 and each.max() <= 100 for each in answer.values())
    assert answers[0].a_quantile.max() == 100


def test_a_bounded_distributions_moments_are_those_of_integration():
    mean, sd = within(
        Mixture(np.ones((1, 1)), np.array([[95.0]]), np.array([[10.0]]), 11), np.array([0, 100])
    ).moments()
    first, second = (
        quad(lambda x, k=k: min(x, 100) ** k * t.pdf(x, 11, 95, 10), 0, 300, points=[100])[0] for k in (1, 2)
    )
    exact = np.sqrt(second - first**2)
    assert mean[0] == pytest.approx(first, abs=0.01 * exact)
    assert sd[0] == pytest.approx(exact, rel=0.03)


def test_a_built_in_member_that_fails_starts_afresh_and_the_stream_goes_on(monkeypatch, caplog, tmp_path):
    step = Modes.step

    def failing(self, state, observation):
        if observation.period == 2003 * 12 and state.second.gram.any():
            raise np.linalg.LinAlgError("not positive definite")
        return step(self, state, observation)

    monkeypatch.setattr(Modes, "step", failing)
    forecast = streamst.replay(stations(*weather(60, 1, 8)), tmp_path).forecast()
    (record,) = caplog.records
    assert "'modes' failed with LinAlgError" in record.message and "In 2003-01 it was started afresh" in record.message
    assert np.isfinite(forecast.a_quantile).all()
    assert_same(streamst.open_stream(tmp_path).forecast(), forecast)
    assert "2003-01" in streamst.open_stream(tmp_path).status()["notes"][0]


FAULTS = st.tuples(
    st.sampled_from(["constant", "step", "wild", "closed", "identical"]),
    st.integers(0, 59),
    st.integers(1, 60),
    st.sampled_from([slice(None), slice(1), slice(3), slice(None, None, 2)]),
    st.builds(lambda sign, power: sign * 10.0**power, st.sampled_from([-1, 1]), st.floats(-6, 9)),
)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(FAULTS, min_size=1, max_size=5), st.sampled_from(["hold", "off"]), st.sampled_from([0.0, 20.0]))
def test_no_mix_of_faults_gives_an_exception_or_a_forecast_far_outside_the_data(faults, mode, level):
    values = weather(72, 1, 7)[0] + level
    for kind, start, length, sites, size in faults:
        run = values[start : start + length, :, sites]
        if kind == "constant":
            run[:] = run[0]
        elif kind == "step":
            values[start:, :, sites] += size
        elif kind == "wild":
            run[0] = size
        elif kind == "closed":
            values[start + 1 :, :, sites] = np.nan
        else:
            run[:] = run[..., :1]
    stream = replay(values, mode)
    forecast, low, high = stream.forecast(14), np.nanmin(values), np.nanmax(values)
    known = np.isfinite(stream.values().a.where(stream.values().a_flag == 0)).any("time").values
    assert all(np.isfinite(each[..., known]).all() for each in forecast.values())
    reach = 2 * (high - low) + 0.5 * abs(high)
    assert not ((forecast.a_quantile[1] < low - reach) | (forecast.a_quantile[1] > high + reach)).any()
    assert not (np.abs(forecast.a_quantile - low) > 30 * reach).any()
    assert not any("started afresh" in note for note in stream.status()["notes"])
