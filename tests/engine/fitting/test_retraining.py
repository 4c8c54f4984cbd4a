"""Most of these stand a quick fit in for MCMC: a lag-one regression, with a member that applies it."""

from dataclasses import dataclass

import numpy as np
import pytest

import streamst
from streamst.engine.fitting import schedule
from streamst.engine.fitting.schedule import FitResult
from streamst.online.member import Predictive
from streamst.store import Writer
from tests.archives_made import assert_same, stations, weather
from tests.cli.commands import assert_one_message, attempt, run

MODEL = "predictive-process"
PLAIN = {"members": ["climatology"], "alerts.detector": "none"}
CONFIG = PLAIN | {"retrain": [{"model": MODEL, "every": 24, "window": 36}]}


@dataclass(frozen=True)
class Damped:
    schema: object
    sites: int
    variables: int

    def promote(self, state, learned) -> tuple:
        return learned["damping"], np.zeros((self.variables, self.sites))

    def step(self, state, observation):
        return state[0], np.nan_to_num(observation.anomaly)

    def predict(self, state, request):
        return Predictive.about((state[0] ** request.leads)[:, None, None, None] * state[1])


@pytest.fixture
def fits(monkeypatch):
    """The tasks that were run. A result put in `fits.script`, by the fit's number, stands in its place.

    A function put in `fits.meanwhile` is called during the next fit.
    """

    class Fits(list):
        def __call__(self, task, timeout):
            self.append(task.__self__)
            return self

        def result(self):
            while self.meanwhile:
                self.meanwhile.pop()()
            values = self[-1].record.values
            damping = np.nanmean(values[1:] * values[:-1]) / np.nanmean(values**2)
            return self.script.get(len(self), FitResult("promoted", "", {"damping": np.array([damping])}))

        def close(self):
            pass

    monkeypatch.setattr("streamst.online.members.fitted.predictive_process.PredictiveProcess", Damped)
    monkeypatch.setattr(schedule, "FitProcess", found := Fits())
    found.script, found.meanwhile = {}, []
    return found


@pytest.fixture(scope="module")
def archive():
    return stations(*weather(120, q=1, rho=0.8))


def attempts(stream, key):
    return [each[key] for each in stream.status()["retraining"][MODEL]["attempts"]]


def weight(stream):
    return stream.weights()["a_weight"].sel(member=MODEL)


def test_fits_follow_the_schedule_see_only_their_window_and_start_warm(archive, fits):
    stream = streamst.replay(archive, config=CONFIG)
    assert attempts(stream, "first") == ["2000-01", "2002-01", "2004-01", "2006-01"]
    assert attempts(stream, "last") == ["2002-12", "2004-12", "2006-12", "2008-12"]
    assert attempts(stream, "effect") == ["2003-01", "2005-01", "2007-01", "2009-01"]
    assert [lesson.warm is None for lesson in fits] == [True, False, False, False]
    assert all(0.7 < lesson.record.values.std() < 1.2 for lesson in fits)


def test_a_member_has_no_weight_until_its_own_forecasts_have_earned_some(archive, fits):
    stream, plain = streamst.replay(archive, config=CONFIG), streamst.replay(archive, config=PLAIN)
    assert_same(stream.hindcast(end="2003-02"), plain.hindcast(end="2003-02"))
    assert not weight(stream).sel(lead=1, time=slice("2003-01")).any()
    assert not weight(stream).sel(lead=12, time=slice("2003-12")).any()
    assert weight(stream).sel(lead=1)[-1] > 0.7
    ours, theirs = (each.score("2005-01", leads=[1]) for each in (stream, plain))
    assert ours["crps"].item() < 0.85 * theirs["crps"].item()
    assert 0.84 < ours["coverage_90"].item() < 0.96
    assert MODEL not in stream.score(end="2002-12", leads=[1])["member"]


def test_a_useless_member_does_no_harm(archive, fits):
    fits.script = dict.fromkeys(range(9), FitResult("promoted", "", {"damping": np.array([-0.9])}))
    ours, theirs = (streamst.replay(archive, config=each).score(leads=[1])["crps"].item() for each in (CONFIG, PLAIN))
    assert ours < 1.01 * theirs


def test_a_rebuild_keeps_the_fits_unless_what_they_depended_on_changes(archive, fits, tmp_path):
    stream = streamst.replay(archive, tmp_path, config=CONFIG)
    assert len(fits) == 4
    stream.rebuild({"stacking.leads": [1, 2]})
    assert len(fits) == 4
    change = {"retrain": [{"model": MODEL, "every": 48, "window": 36}]}
    stream.rebuild(change)
    assert len(fits) == 6
    assert_same(
        stream.hindcast(), streamst.replay(archive, config=CONFIG | change | {"stacking.leads": [1, 2]}).hindcast()
    )
    stream.rebuild({"retrain": None})
    assert_same(stream.forecast(), streamst.replay(archive, config=PLAIN).forecast(), 1e-6)


def test_parts_restarts_rewinds_and_hindcasts_repeat_the_logged_fits(archive, fits, tmp_path):
    whole = streamst.replay(archive, config=CONFIG)
    for until in ("2002-12", "2005-06"):
        streamst.replay(archive, tmp_path, config=CONFIG, until=until)
    assert_same(streamst.open_stream(tmp_path).forecast(), whole.hindcast(start="2005-07", end="2005-07"))
    stored = streamst.replay(archive, tmp_path)
    assert len(fits) == 8
    stored.update(archive.isel(time=[3]) + 5)
    assert not np.allclose(stored.forecast()["a_mean"], whole.forecast()["a_mean"], atol=1e-4)
    stored.update(archive.isel(time=[3]))
    assert len(fits) == 8
    assert_same(streamst.open_stream(tmp_path).hindcast(3), whole.hindcast(3))


def test_a_replay_that_is_stopped_in_a_fit_makes_it_again(archive, fits, tmp_path, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("streamst.engine.ingest.writer.COMMIT_SECONDS", -1)
        patch.setattr(schedule, "FitProcess", interrupted)
        streamst.replay(archive, tmp_path, config=CONFIG)
    assert_same(streamst.replay(archive, tmp_path).forecast(), streamst.replay(archive, config=CONFIG).forecast())


def test_stations_that_join_rebuild_the_state_with_its_fits(archive, fits):
    stream = streamst.replay(archive.isel(time=slice(100), station=slice(9)), config=CONFIG)
    stream.update(archive.isel(time=slice(100, None)))
    assert weight(stream).sel(lead=1, time="2008-05").item() > 0.5
    assert np.isfinite(stream.forecast()["a_mean"]).all()


def test_a_bad_fit_is_shown_and_the_one_before_stays(archive, fits, tmp_path):
    fits.script = dict.fromkeys(range(2, 99), FitResult("not converged", "tau2 wanders"))
    stream = streamst.replay(archive, tmp_path, config=CONFIG)
    assert stream.status()["retraining"][MODEL]["promoted"]["effect"] == "2003-01"
    assert weight(stream).sel(lead=1)[-1] > 0.7
    said = run("status", "--store", tmp_path).out
    assert "in effect from 2003-01" in said
    assert "not converged" in said
    assert [attempt("retrain", "--store", tmp_path).status for _ in range(4)] == [1] * 4
    assert attempts(stream, "outcome") == ["promoted", *["not converged"] * 5]


def test_a_fit_on_demand_takes_effect_with_the_next_field(archive, fits, tmp_path):
    stream = streamst.replay(archive, tmp_path, config=CONFIG, until="2001-12")
    before = stream.forecast()
    for _ in range(2):
        assert "in effect from 2002-01" in run("retrain", "--store", tmp_path).out
    assert attempts(stream, "last") == ["2001-12"]
    assert_same(stream.forecast(), before)
    assert_one_message(attempt("retrain", "--store", tmp_path, "--model", "harmonics"), MODEL)
    stream.update(archive.sel(time="2002"))
    assert weight(stream).any()


def test_fields_are_taken_during_a_fit_on_demand_which_takes_effect_after_them(archive, fits, tmp_path):
    stream = streamst.replay(archive, tmp_path, config=CONFIG, until="2001-12")
    fits.meanwhile.append(lambda: streamst.replay(archive, tmp_path, until="2002-03"))
    assert [(each["last"], each["effect"]) for each in stream.retrain()] == [("2001-12", "2002-04")]
    assert_same(stream.hindcast(), streamst.replay(archive, config=CONFIG, until="2002-03").hindcast())
    before = streamst.replay(archive, tmp_path, until="2002-10").forecast()
    assert weight(stream).any()
    stream.rebuild()
    assert_same(stream.forecast(), before, 0)


@pytest.mark.parametrize(("patience", "effects"), [(60, ["2002-01"]), (0, [])])
def test_a_fit_waits_for_a_writer_or_else_leaves_a_request(archive, fits, tmp_path, monkeypatch, patience, effects):
    monkeypatch.setattr("streamst.engine.stream.LOCK_WAIT_SECONDS", patience)
    stream, held = streamst.replay(archive, tmp_path, config=CONFIG, until="2001-12"), []
    fits.meanwhile.append(lambda: held.append(Writer(tmp_path)))
    monkeypatch.setattr("time.sleep", lambda _: held[0].close())
    assert [each["effect"] for each in stream.retrain()] == attempts(stream, "effect") == effects
    assert (tmp_path / f"{MODEL}.request").exists() == (not effects)
    held[0].close()


def test_a_fit_on_demand_does_not_replace_a_later_one(archive, fits, tmp_path):
    stream = streamst.replay(archive, tmp_path, config=CONFIG, until="2001-12")
    fits.meanwhile.append(lambda: streamst.replay(archive, tmp_path, until="2003-02"))
    assert [each["outcome"] for each in stream.retrain()] == ["failed"]
    assert stream.status()["retraining"][MODEL]["promoted"]["last"] == "2002-12"


@pytest.mark.parametrize("change", [lambda own: own.drop("2001-11"), lambda own: own.rebuild({"mcmc.seed": 5})])
def test_a_fit_to_a_stream_that_is_no_longer_there_is_not_kept(archive, fits, tmp_path, change):
    stream = streamst.replay(archive, tmp_path, config=CONFIG, until="2001-12")
    fits.meanwhile.append(lambda: change(streamst.open_stream(tmp_path)))
    assert_one_message(attempt("retrain", "--store", tmp_path), "retrain again")
    assert not attempts(stream, "outcome")


@pytest.mark.parametrize(
    ("config", "words"),
    [
        ({"retrain": [{"model": "harmonics"}]}, "needs daily"),
        ({"retrain": [{"model": MODEL}] * 2}, "twice"),
        ({"retrain": [{"model": MODEL, "evry": 3}]}, "evry"),
        ({"retrain": [{"model": MODEL}], "anomalies": "none"}, "seasonal anomalies"),
    ],
)
def test_a_schedule_that_cannot_work_is_refused(archive, config, words):
    with pytest.raises(streamst.InputError, match=words):
        streamst.replay(archive, config=config)


def test_real_chains_are_promoted_only_if_they_converge(archive, fits):
    streamst.replay(archive, config=CONFIG | {"predictive_process.spatial": False}, until="2002-12")

    def outcome(draws):
        mcmc = fits[0].config.mcmc.model_copy(update={"chains": 2, "warmup": 20, "draws": draws})
        return schedule.FitTask(MODEL, fits[0].record, fits[0].config.model_copy(update={"mcmc": mcmc}), None).learn(1)

    assert [outcome(draws).outcome for draws in (8, 600)] == ["not converged", "promoted"]
