import numpy as np
import pytest

import streamst
from streamst.fields import Variable
from streamst.online.quality.flags import Flag
from streamst.online.quality.limits import limits_of
from streamst.online.settings import QualitySettings
from tests.archives_made import assert_same, stations, weather

CHEAP = {"members": ["climatology", "persistence"]}
VALUES, POSITIONS = weather(96, 1, 40, nugget=0.1, seed=3)


def network(values=VALUES, names=("tmax",), units="degC", **options):
    archive = stations(values.copy(), POSITIONS[: values.shape[2]], **options)
    archive = archive.rename(dict(zip("ab", names, strict=False)))
    return archive.assign({name: each.assign_attrs(units=units) for name, each in archive.items()})


def replay(archive, **quality):
    return streamst.replay(archive, config=CHEAP | {"quality": quality})


def flagged(stream, name="tmax"):
    flags = stream.values()[f"{name}_flag"].values
    return {(time, site): Flag(flags[time, site]) for time, site in np.argwhere(flags).tolist()}


def station_alerts(stream):
    return [alert for alert in stream.alerts() if alert["kind"] == "station"]


def rain():
    values = weather(500, 1, 40, per_year=1e9, seed=3)[0]
    return network(np.square(np.maximum(values - values.mean(0), 0)), ["pr"], "mm", frequency="D")


def test_clean_values_raise_nothing_and_give_the_forecast_of_no_checks():
    stream = replay(network())
    assert not flagged(stream) and not station_alerts(stream)
    assert_same(stream.forecast(3), replay(network(), mode="off").forecast(3), 0)


@pytest.mark.parametrize(
    ("time", "change", "units", "flag"),
    [
        (0, 9999, "degC", Flag.IMPOSSIBLE),
        (60, 85, "degC", Flag.IMPOSSIBLE),
        (0, 9999, "", Flag.WILD),
        (60, -300, "", Flag.WILD),
        (2, 15, "degC", Flag.SPIKE),
        (60, 6, "degC", Flag.SPIKE),
        (60, -6, "", Flag.SPIKE),
    ],
)
def test_a_bad_value_alone_is_flagged_and_is_as_if_it_had_never_come(time, change, units, flag):
    spoiled, blank = network(units=units), network(units=units)
    spoiled.tmax[time, 7] += change
    blank.tmax[time, 7] = np.nan
    stream = replay(spoiled)
    assert flagged(stream) == {(time, 7): flag}
    assert_same(stream.forecast(3), replay(blank).forecast(3), 0)


def test_what_was_expected_of_a_spike_is_near_the_truth():
    spoiled = network()
    spoiled.tmax[60, 7] += 6
    assert float(replay(spoiled).flags().tmax_expected[60, 7]) == pytest.approx(VALUES[60, 0, 7], abs=1)


def test_the_mode_that_reports_holds_nothing_out_and_strictness_and_limits_are_settings():
    spoiled = network()
    spoiled.tmax[60, 7] += 6
    reported = replay(spoiled, mode="report")
    assert flagged(reported) == {(60, 7): Flag.SPIKE}
    assert_same(reported.forecast(), replay(spoiled, mode="off").forecast(), 0)
    assert not flagged(replay(spoiled, strictness=0.2))
    capped = replay(network(), limits={"tmax": [-np.inf, 11.0]})
    assert {cell for cell, flag in flagged(capped).items() if flag == Flag.IMPOSSIBLE} == {
        *map(tuple, np.argwhere(VALUES[:, 0] > 11))
    }
    assert capped.forecast(12, draws=50).tmax_draws.max() == 11


@pytest.mark.parametrize("convert", [lambda c: 1.8 * c + 32, lambda c: c + 273.15])
def test_a_field_in_another_unit_is_held_out_whole(convert):
    spoiled = network()
    spoiled.tmax[66] = convert(spoiled.tmax[66])
    assert flagged(replay(spoiled)) == {(66, site): Flag.WRONG_UNIT for site in range(40)}


@pytest.mark.parametrize("size", [-12, 8])
def test_an_extreme_that_the_neighbours_share_passes(size):
    extreme = network()
    extreme.tmax[60] += size * np.exp(-np.square((POSITIONS - 500) / 900).sum(1))
    assert not flagged(replay(extreme))


def test_a_cloudburst_passes_and_impossible_rain_does_not():
    archive = rain()
    archive.pr[400, 3], archive.pr[410, 3], archive.pr[420, 3], archive.pr[5, 4] = 3 * archive.pr.max(), -5, 9999, -1e-6
    stream = replay(archive)
    assert flagged(stream, "pr") == {(410, 3): Flag.IMPOSSIBLE, (420, 3): Flag.IMPOSSIBLE}
    assert stream.forecast(3).pr_quantile.min() >= 0


def test_a_blocked_gauge_is_named():
    archive = rain()
    wettest = int((archive.pr > 0).sum("time").argmax("station"))
    archive.pr[400:, wettest] = 0
    (alert,) = station_alerts(replay(archive))
    assert (alert["cause"], alert["sites"]) == ("blocked", [f"s{wettest}"])


def test_of_a_minimum_above_its_maximum_the_one_at_fault_is_flagged():
    archive = network(np.concatenate([VALUES, VALUES - 0.5], 1), ["tmax", "tmin"])
    archive.tmin[60, 7] += 2
    stream = replay(archive, strictness=0.3)
    assert flagged(stream, "tmin") == {(60, 7): Flag.MINIMUM_ABOVE_MAXIMUM}
    assert not flagged(stream)


def test_a_field_that_is_sent_twice_is_held_out():
    archive = network()
    archive.tmax[60] = archive.tmax[59].values
    assert flagged(replay(archive)) == {(60, site): Flag.STUCK for site in range(40)}


def stuck(values):
    values[:] = values[0]


def stepped(values):
    values += 4


def drifting(values):
    values += 0.25 * np.arange(len(values))


def silent(values):
    values[:] = np.nan


@pytest.mark.parametrize(
    ("fault", "causes"), [(stuck, {"stuck"}), (stepped, {"step"}), (drifting, {"drift"}), (silent, {"silent"})]
)
def test_a_broken_station_is_named_and_no_other(fault, causes):
    archive = network()
    fault(archive.tmax.values[60:, 7])
    alerts = station_alerts(replay(archive))
    assert {tuple(alert["sites"]) for alert in alerts} == {("s7",)}
    assert causes <= {alert["cause"] for alert in alerts}
    assert "2005-01" <= alerts[0]["period"] <= "2006-06"


@pytest.mark.parametrize("size", [4, -20])
def test_a_lasting_step_ends_in_acceptance_with_its_size_in_the_variables_units(size):
    archive = network()
    archive.tmax[60:, 7] += size
    stream = replay(archive)
    (alert,) = station_alerts(stream)
    assert (alert["onset"], alert["units"], alert["size"]) == ("2005-01", "degC", pytest.approx(size, abs=0.7))
    assert set(flagged(stream)) <= {(time, 7) for time in range(60, 64)}


def test_flags_do_not_depend_on_units_or_on_later_stations_and_fields():
    archive = network(units="").rename(tmax="a")
    archive.a[[30, 70], 7] += 6
    assert flagged(replay(archive), "a") == flagged(replay(1e-6 * archive - 5), "a") == {(30, 7): 5, (70, 7): 5}
    stream = replay(archive.isel(time=slice(50), station=slice(25)))
    before = stream.flags().a_expected
    stream.update(archive.isel(time=slice(50, None)))
    np.testing.assert_array_equal(stream.flags().a_expected[:50, :25], before)
    assert flagged(stream, "a") == {(30, 7): 5, (70, 7): 5}


@pytest.mark.parametrize(
    ("name", "attrs", "expected"),
    [
        ("t2m", {"units": "K"}, (178.15, 333.15)),
        ("t", {"units": "K", "long_name": "air temperature at 50 hPa"}, (133.15, 373.15)),
        ("sst", {"units": "degC", "long_name": "temperature anomaly"}, (-np.inf, np.inf)),
        ("tp", {"units": "m", "long_name": "Total precipitation"}, (0, 2)),
        ("rh", {"units": "%"}, (-5, 105)),
        ("growth", {"units": "%"}, (-np.inf, np.inf)),
        ("msl", {"units": "Pa"}, (85_000, 110_000)),
    ],
)
def test_limits_follow_from_the_name_and_units(name, attrs, expected):
    limits = limits_of(Variable(name, attrs), "daily", QualitySettings())
    assert (limits.low, limits.high) == pytest.approx(expected)


def test_limits_that_the_data_contradict_lapse():
    assert not flagged(replay(network(VALUES + 273.15)))
