"""The guard for the promise that a store written by one release opens, whole, in every later one."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import streamst
from streamst.engine.state import snapshots
from streamst.online.model import Model
from streamst.store.manifest import FORMAT_VERSION
from tests.cli.commands import run
from tests.stores.record import answers

KEPT = sorted(each.parent for each in Path(__file__).parent.glob("*/*/manifest.json"))


@pytest.fixture(params=KEPT, ids=lambda path: f"{path.parent.name}-{path.name}")
def kept(request, tmp_path):
    recorded = json.loads(request.param.with_suffix(".json").read_text())
    return shutil.copytree(request.param, tmp_path / "store"), recorded


def test_a_store_of_the_current_format_is_kept():
    assert FORMAT_VERSION in {json.loads((each / "manifest.json").read_text())["format_version"] for each in KEPT}


def assert_as_recorded(stream, recorded):
    found = answers(stream)
    assert (found["status"], found["alerts"]) == (recorded["status"], recorded["alerts"])
    for name, values in recorded["values"].items():
        # Parts of the state are in single precision, and processors round differently.
        np.testing.assert_allclose(found["values"][name], values, rtol=1e-4, atol=1e-4, err_msg=name)


@pytest.mark.parametrize(
    "kept", [each for each in KEPT if each.parent.name == f"format-{FORMAT_VERSION}"], indirect=True
)
def test_a_store_of_the_current_format_gives_its_recorded_answers_from_its_snapshots(kept, monkeypatch, caplog):
    store, recorded = kept
    stream = streamst.open_stream(store)
    with monkeypatch.context() as patch:
        patch.delattr(Model, "step")
        stream.forecast()
        log = stream._session.log
        assert [each.period for each in stream._session._runner.at_hand(log.last)] == log.commit.snapshot_periods[::-1]
    assert_as_recorded(stream, recorded)
    assert not caplog.records


def test_a_kept_store_gives_them_from_its_log_with_one_warning_that_a_rebuild_ends(kept, monkeypatch, caplog):
    store, recorded = kept
    monkeypatch.setattr(snapshots, "MODEL_VERSION", snapshots.MODEL_VERSION + 1)
    assert_as_recorded(streamst.open_stream(store), recorded)
    assert len(caplog.records) == 1
    assert f"run: streamst rebuild --store {store}" in run("status", "--store", store).err
    # Format 1's answers were recorded without quality control, which a plain rebuild would turn on.
    run("rebuild", "--store", store, "--set", f"quality.mode={streamst.open_stream(store).status()['quality']['mode']}")
    caplog.clear()
    assert_as_recorded(streamst.open_stream(store), recorded)
    assert not caplog.records


def test_a_kept_store_keeps_its_members_when_the_default_changes(kept, monkeypatch):
    members = streamst.open_stream(kept[0]).status()["members"]
    monkeypatch.setattr("streamst.online.settings.DEFAULT_MEMBERS", ("climatology",))
    streamst.open_stream(kept[0]).rebuild()
    assert streamst.open_stream(kept[0]).status()["members"] == members


def test_a_kept_store_takes_the_next_field(kept):
    store, recorded = kept
    stream = streamst.open_stream(store)
    forecast = stream.forecast(1)
    means = {name: name.removesuffix("_mean") for name in forecast if name.endswith("_mean")}
    assert stream.update(forecast[list(means)].rename(means)).new == 1
    assert streamst.open_stream(store).status()["steps"] == recorded["status"]["steps"] + 1


def test_after_a_change_of_model_a_replay_with_nothing_new_saves_the_rebuilt_state(tmp_path, monkeypatch):
    archive = streamst.simulate(sites=4, periods=6)
    before = streamst.replay(archive, tmp_path).forecast()
    monkeypatch.setattr(snapshots, "MODEL_VERSION", snapshots.MODEL_VERSION + 1)
    assert streamst.replay(archive.isel(time=[0, 1]), tmp_path).last_intake.skipped == 2
    monkeypatch.delattr(Model, "step")
    xr.testing.assert_allclose(streamst.open_stream(tmp_path).forecast(), before)
