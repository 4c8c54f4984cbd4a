"""The watch on simulated anomalies."""

import numpy as np
import pytest
from pydantic import ValidationError
from scipy import stats

from replay.benchmarks.skill.alert_streams import Weather, quiet
from streamst.engine.state.snapshots import pack, unpack
from streamst.fields import Calendar
from streamst.online.alerts.monitor import Monitor, MonitorState
from streamst.online.alerts.scores import normal_score
from streamst.online.events import MonitorInput
from streamst.online.settings import AlertSettings

MONTHLY = Calendar("monthly")
# A strict budget keeps chance alarms out of the tests that count events.
STRICT = 500.0


def calm(years=20, seed=0, **weather):
    simulated = quiet(Weather(**weather), years, np.random.default_rng(seed))
    return simulated.anomalies, simulated.positions


def shown(period, values):
    return MonitorInput(period, values, values, np.isfinite(values) * 1.0, np.isfinite(values))


def raised(values, positions, calendar=MONTHLY, restarts=(), years_per_false_alarm=STRICT, **settings):
    settings = AlertSettings(years_per_false_alarm=years_per_false_alarm, **settings)
    watch = Monitor(settings, calendar, positions, values.shape[1])
    state, events = watch.start(), []
    for period, field in enumerate(values):
        state = watch.step(unpack(pack(state), MonitorState) if period in restarts else state, shown(period, field))
        events += [(period, event) for event in state.events]
    return events


def told(events):
    return [(period, each.variable, each.kind, each.onset, each.size, each.sites.tolist()) for period, each in events]


def corner(positions, point=(0, 0)):
    distances = np.linalg.norm(positions - point, axis=1)
    return distances <= np.quantile(distances, 0.1)


@pytest.mark.parametrize("dof", [4.0, 10.0])
def test_a_normal_score_has_the_tail_area_of_its_student_t(dof):
    for error in (-6.0, 0.5, 3.0):
        expected = stats.norm.ppf(stats.t.cdf(error * np.sqrt(dof / (dof - 2)), dof))
        assert normal_score(error, dof) == pytest.approx(expected, abs=0.05)


@pytest.mark.parametrize(
    "weather", [{}, {"sites": 1}, {"sites": 300, "variables": 2, "gaps": 0.3}, {"persistence": 0.8, "dof": 3.0}]
)
def test_quiet_streams_keep_to_the_budget(weather):
    count = sum(len(raised(*calm(60, seed, **weather), years_per_false_alarm=20.0)) for seed in range(5))
    assert count <= 1.5 * 300 / 20


@pytest.mark.parametrize("size", [3.0, -3.0])
def test_a_lasting_regional_shift_raises_one_alert_with_its_onset_place_and_size(size):
    values, positions = calm(variables=2, sites=100)
    values[150:, 1, corner(positions)] += size
    ((period, event),) = raised(values, positions)
    assert (event.variable, event.kind) == (1, "shift")
    assert 150 <= period <= 153
    assert abs(event.onset - 150) <= 1
    assert (event.sites & corner(positions)).sum() > event.sites.sum() / 2
    assert event.size == pytest.approx(size, rel=0.35)


def test_a_shift_of_the_whole_domain_is_placed_there():
    values, positions = calm()
    values[150:] += 4
    ((_, event),) = raised(values, positions)
    assert event.kind == "shift"
    assert event.sites.all()


def test_an_event_that_fades_raises_one_alert_and_a_later_one_another():
    values, positions = calm(30)
    values[100:] += 8 * np.exp(-np.arange(260) / 10)[:, None, None]
    values[250:, 0, corner(positions, (1000, 1000))] -= 4
    events = raised(values, positions)
    assert [(event.kind, event.size > 0) for _, event in events] == [("shift", True), ("shift", False)]
    assert [event.onset for _, event in events] == pytest.approx([100, 250], abs=1)


def test_a_small_event_does_not_hide_a_large_one_soon_after():
    values, positions = calm()
    values[150:, 0, corner(positions)] += 3
    values[160:] -= 10
    assert [event.size > 0 for _, event in raised(values, positions)] == [True, False]


def test_one_wild_period_raises_nothing():
    values, positions = calm()
    values[150, 0, corner(positions)] = 1e6
    assert raised(values, positions) == []


@pytest.mark.parametrize("ratio", [3.0, 0.3])
def test_a_change_of_variance_raises_one_alert_with_its_ratio(ratio):
    values, positions = calm()
    values[150:] *= ratio
    ((period, event),) = raised(values, positions)
    assert event.kind == "variance"
    assert 150 < period < 165
    assert event.size == pytest.approx(ratio, rel=0.4)


def test_without_anomalies_the_innovations_are_watched():
    values, positions = calm()
    values[150:] += 4
    watch = Monitor(AlertSettings(years_per_false_alarm=STRICT), MONTHLY, positions, 1)
    state, kinds = watch.start(), []
    for period, field in enumerate(values):
        state = watch.step(state, MonitorInput(period, field, None, np.ones(field.shape), np.isfinite(field)))
        kinds += [event.kind for event in state.events]
    assert kinds == ["shift"]


def test_the_order_of_the_sites_does_not_matter():
    values, positions = calm()
    values[150:, 0, corner(positions)] += 4
    order = np.random.default_rng(0).permutation(len(positions))
    ((period, event),), ((again, shuffled),) = raised(values, positions), raised(values[..., order], positions[order])
    assert (period, event.onset, event.size) == pytest.approx((again, shuffled.onset, shuffled.size))
    assert (event.sites[order] == shuffled.sites).all()


def test_masked_and_constant_sites_hide_nothing():
    values, positions = calm(sites=200, variables=2)
    values[:, 0, positions[:, 0] > 500], values[:, 1] = np.nan, 0.0
    values[150:, 0, corner(positions)] += 4
    ((_, event),) = raised(values, positions)
    assert (event.variable, event.kind) == (0, "shift")
    assert (positions[event.sites, 0] <= 500).all()


@pytest.mark.parametrize(("lost", "periods"), [(40, 1), (40, 30), (20, 6), (20, 90)])
def test_an_outage_raises_one_alert_however_long_it_lasts(lost, periods):
    values, positions = calm(gaps=0.0)
    values[100 : 100 + periods, :, :lost] = np.nan
    ((period, event),) = raised(values, positions)
    assert (period, event.kind, event.onset, event.size) == (100, "outage", 100, pytest.approx(lost / 40))
    assert event.sites.tolist() == [True] * lost + [False] * (40 - lost)


def test_a_second_outage_raises_a_second_alert():
    values, positions = calm()
    values[[100, 101, 112]] = np.nan
    assert [period for period, _ in raised(values, positions)] == [100, 112]


@pytest.mark.parametrize("frequency", ["monthly", "daily"])
def test_gaps_that_come_each_winter_are_no_outage(frequency):
    values, positions = calm(5, frequency=frequency)
    phase = Calendar(frequency).phase(np.arange(len(values)))
    values[(phase > 0.8) | (phase < 0.1), :, :24] = np.nan
    assert raised(values, positions, Calendar(frequency)) == []


@pytest.mark.parametrize("detector", ["cusum", "adwin", "page-hinkley", "kswin"])
def test_every_detector_survives_gaps_and_raises_the_same_after_restarts(detector):
    values, positions = calm(27, sites=2, gaps=0.1, persistence=0.0)
    values[270:] += 5
    given = {"detector": detector, "years_per_false_alarm": 5.0}
    events = raised(values, positions, **given)
    assert any(period >= 270 and event.kind == "shift" and event.size > 0 for period, event in events)
    assert told(raised(values, positions, restarts={7, 100, 239, 245, 271}, **given)) == told(events)


@pytest.mark.parametrize("detector", ["cusum", "page-hinkley"])
def test_a_step_leaves_the_old_state_as_it_was_and_states_stay_bounded(detector):
    values, positions = calm(42, sites=4)
    values[60:] += 5
    watch = Monitor(AlertSettings(detector=detector), MONTHLY, positions, 1)
    state, sizes = watch.start(), []
    for period, field in enumerate(values):
        before = {name: each.copy() for name, each in pack(state).arrays.items()}
        after = watch.step(state, shown(period, field))
        if 55 < period < 75:
            np.testing.assert_equal(dict(pack(state).arrays), before)
            np.testing.assert_equal(pack(watch.step(state, shown(period, field))).arrays, pack(after).arrays)
        state, sizes = after, [*sizes, sum(each.nbytes for each in before.values())]
    assert max(sizes[250:]) <= max(sizes[:250]) + 100


def test_alerts_can_be_turned_off():
    values, positions = calm()
    values[100], values[150:] = np.nan, 9.0
    assert raised(values, positions, detector="none") == []


@pytest.mark.parametrize("given", [{"years_per_false_alarm": 0}, {"detector": "ddm"}, {"threshold": 3}])
def test_bad_settings_are_refused(given):
    with pytest.raises(ValidationError):
        AlertSettings(**given)
