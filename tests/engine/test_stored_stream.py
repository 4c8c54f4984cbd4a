import logging

import numpy as np
import pytest

import streamst
from streamst.engine.state import snapshots
from streamst.online.model import Model
from tests.archives_made import assert_same, stations, weather

ARCHIVE = stations(*weather(50, missing=0.05))


@pytest.fixture(scope="module")
def clean():
    return streamst.replay(ARCHIVE).forecast(3)


def test_only_the_new_field_is_processed(tmp_path, clean, monkeypatch):
    streamst.replay(ARCHIVE, tmp_path / "s", until="2004-01")
    steps, step = [], Model.step
    monkeypatch.setattr(Model, "step", lambda *arguments: steps.append(1) or step(*arguments))
    stream = streamst.replay(ARCHIVE, tmp_path / "s")
    assert (len(steps), stream.last_intake.new, stream.last_intake.skipped) == (1, 1, 49)
    assert_same(stream.forecast(3), clean)


@pytest.mark.parametrize("stored", [False, True])
def test_updates_one_field_at_a_time_equal_a_replay(tmp_path, clean, stored):
    stream = streamst.replay(ARCHIVE.isel(time=slice(45)), tmp_path / "s" if stored else None)
    for time in range(45, 50):
        stream.update(ARCHIVE.isel(time=time))
    assert_same(stream.forecast(3), clean)
    assert stream.weights().sizes["time"] == 50


def test_an_open_stream_sees_another_writers_commit(tmp_path, clean):
    first = streamst.replay(ARCHIVE, tmp_path / "s", until="2002-12")
    streamst.open_stream(tmp_path / "s").update(ARCHIVE)
    assert_same(first.forecast(3), clean)


def damage(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def test_damaged_snapshots_are_rebuilt_with_a_warning(tmp_path, clean, caplog):
    streamst.replay(ARCHIVE, tmp_path / "s")
    for path in (tmp_path / "s").rglob("*snapshot*.zip"):
        damage(path)
    with caplog.at_level(logging.WARNING, "streamst"):
        assert_same(streamst.open_stream(tmp_path / "s").forecast(3), clean)
    assert "rebuilding" in caplog.text


def test_snapshots_of_another_model_version_are_rebuilt(tmp_path, clean, monkeypatch):
    streamst.replay(ARCHIVE, tmp_path / "s")
    monkeypatch.setattr(snapshots, "MODEL_VERSION", -1)
    assert_same(streamst.open_stream(tmp_path / "s").forecast(3), clean)


def test_a_damaged_log_is_named(tmp_path):
    streamst.replay(ARCHIVE, tmp_path / "s")
    damage(path := next((tmp_path / "s").rglob("*log*.zip")))
    with pytest.raises(streamst.StoreError, match=path.name):
        streamst.open_stream(tmp_path / "s").hindcast()


def test_a_store_remembers_its_config_and_names_a_key_that_differs(tmp_path):
    streamst.replay(ARCHIVE, tmp_path / "s", until="2001-01", config={"dynbps.alpha": 0.7})
    streamst.replay(ARCHIVE, tmp_path / "s", until="2001-02", config={"dynbps": {"alpha": [0.7]}})
    assert streamst.replay(ARCHIVE, tmp_path / "s", until="2001-03").config.dynbps.alpha == [0.7]
    with pytest.raises(streamst.InputError, match=r"dynbps.alpha is \[0.7\] there, not \[0.8\]"):
        streamst.replay(ARCHIVE, tmp_path / "s", config={"dynbps.alpha": 0.8, "anomalies": "seasonal"})


def test_a_bad_value_late_in_an_archive_leaves_no_store(tmp_path):
    with pytest.raises(streamst.InputError, match="infinite"):
        streamst.replay(ARCHIVE.where(ARCHIVE.time < ARCHIVE.time[-1], np.inf), tmp_path / "s")
    assert not (tmp_path / "s").exists()


@pytest.mark.parametrize(
    ("query", "arguments", "message"),
    [
        ("forecast", {"horizon": 0}, "horizon is 0"),
        ("forecast", {"quantiles": [5, 95]}, "between 0 and 1"),
        ("forecast", {"draws": 10**12}, "fewer draws"),
        ("hindcast", {"start": "1990-01"}, "2000-01 to 2004-02"),
        ("hindcast", {"lead": 60}, "no forecast stood"),
        ("hindcast", {"start": "2003-01", "end": "2002-01"}, "backwards"),
    ],
)
def test_a_request_that_cannot_be_met_says_what_to_change(query, arguments, message):
    with pytest.raises(streamst.InputError, match=message):
        getattr(streamst.replay(ARCHIVE), query)(**arguments)


def test_a_tilde_means_home_for_a_store_and_a_config_too(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "quick.toml").write_text('members = ["climatology"]')
    streamst.replay(ARCHIVE, "~/s", until="2000-03", config="~/quick.toml")
    assert sorted(each.name for each in tmp_path.iterdir()) == ["quick.toml", "s"]
    assert streamst.open_stream("~/s").status()["steps"] == 3


def test_a_stream_is_not_changed_through_the_config_that_it_shows():
    stream = streamst.replay(ARCHIVE, until="2000-03", config={"members": ["climatology"]})
    stream.config.members.append("modes")
    assert stream.config.members == ["climatology"]
