import json

import pytest

import streamst
from tests.cli.commands import assert_one_message, attempt, run, saved


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("scores") / "store"
    streamst.replay(streamst.simulate(sites=6, periods=40), path)
    return path


def test_score_prints_a_row_for_each_lead_and_says_what_it_left_out(store):
    said = run("score", "--store", store).out
    for words in ("2002-01 to 2003-04", "first 2 years", "temp (degC)", "  lead 12", "vs persistence", "  climatology"):
        assert words in said


def test_score_prints_strict_json_even_for_a_lead_with_no_case(store):
    said = run("score", "--store", store, "--from", "2003-01", "--lead", 60, "--lead", 2, "--json").out
    near, far, *_ = json.loads(said, parse_constant=pytest.fail)["scores"]
    expected = streamst.open_stream(store).score("2003-01", leads=[2]).isel(variable=0, lead=0)
    assert (near["lead"], near["count"], near["crps"]) == (2, 24, pytest.approx(expected.crps.item()))
    assert near["members"]["climatology"]["rmse"] == pytest.approx(
        expected.member_rmse.sel(member="climatology").item()
    )
    assert (far["count"], far["crps"]) == (0, None)


def test_score_refuses_a_bad_lead_or_period(store):
    assert_one_message(attempt("score", "--store", store, "--lead", 0), "lead is 0")
    assert_one_message(attempt("score", "--store", store, "--from", "2010-01"), "outside the stream")


def test_a_stream_with_no_alerts_says_so(tmp_path):
    streamst.replay(streamst.simulate(sites=4, periods=3), tmp_path / "store")
    assert run("alerts", "--store", tmp_path / "store").out == "No alerts.\n"
    assert json.loads(run("alerts", "--store", tmp_path / "store", "--json").out) == []


def test_a_shift_is_counted_by_replay_and_listed_by_alerts(tmp_path):
    fields, store = streamst.simulate(sites=12, periods=102, variables=1), tmp_path / "store"
    fields["temp"][96:] += 10
    replayed = run("replay", saved(fields, tmp_path / "fields.nc"), "--store", store).out
    raised = json.loads(run("alerts", "--store", store, "--json").out)
    assert f"\n{len(raised)} alert" in replayed
    assert "temp shift up" in run("alerts", "--store", store).out
    stream = streamst.open_stream(store)
    stream.alerts()[0]["region"].clear()
    assert stream.alerts() == raised


def test_alerts_that_an_unfinished_revision_withholds_are_accounted_for(tmp_path, monkeypatch):
    def interrupt(done, total):
        if done >= 5:
            raise KeyboardInterrupt

    fields, store = streamst.simulate(sites=12, periods=60, variables=1), tmp_path / "store"
    fields["temp"][54:] += 10
    assert streamst.replay(fields, store, config={"members": ["climatology"]}).alerts()
    fields["temp"][2] += 0.1
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("streamst.engine.ingest.writer.COMMIT_SECONDS", -1)
        streamst.replay(fields, store, progress=interrupt)

    words, listed = "to 2004-12 are logged but not yet learned", run("alerts", "--store", store)
    assert listed.out == "No alerts in the fields learned so far.\n"
    assert words in listed.err
    assert words in run("alerts", "--store", store, "--json").err
    assert words in run("status", "--store", store).out
    streamst.replay(fields, store)
    listed = run("alerts", "--store", store)
    assert ("temp shift up" in listed.out, listed.err) == (True, "")
