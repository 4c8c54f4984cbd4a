"""What a log holds between commits."""

import numpy as np
import pytest
import xarray as xr

import streamst
from streamst.store import Commit

FIELDS = xr.Dataset(
    {"t": (("time", "lat", "lon"), np.random.default_rng(0).normal(size=(40, 2, 2)))},
    {"time": xr.date_range("2000-01", periods=40, freq="MS"), "lat": [0.0, 1.0], "lon": [0.0, 1.0]},
)
CONFIG = {"members": ["climatology"]}


def test_a_commit_of_a_large_state_writes_one_snapshot_and_a_revision_still_rewinds(tmp_path, monkeypatch):
    monkeypatch.setattr("streamst.engine.state.snapshots.CHECKPOINT_BYTES", 100)
    monkeypatch.setattr("streamst.engine.ingest.writer.COMMIT_SECONDS", np.inf)
    stream = streamst.replay(FIELDS, tmp_path, config=CONFIG)
    with Commit.open(tmp_path) as view:
        assert len(view.snapshot_periods) == 1
    revised = FIELDS.copy(deep=True)
    revised.t[-3] += 1
    stream.update(revised)
    xr.testing.assert_allclose(stream.forecast(), streamst.replay(revised, config=CONFIG).forecast())


def test_a_commit_far_from_the_end_of_a_replay_writes_one_snapshot(tmp_path, monkeypatch):
    due = property(lambda writer: writer.steps == 36)
    monkeypatch.setattr("streamst.engine.ingest.writer.StreamWriter.commit_due", due)
    longer = xr.concat([FIELDS] * 2, "time").assign_coords(time=xr.date_range("2000-01", periods=80, freq="MS"))
    streamst.replay(longer, tmp_path, config=CONFIG)
    assert [len(list(tmp_path.glob(f"snapshot-{generation:08d}-*"))) for generation in (1, 2)] == [1, 3]


@pytest.mark.parametrize(("limit", "due"), [(40 * 32 - 1, True), (40 * 32, False)])
def test_a_commit_is_due_when_too_many_fields_wait(monkeypatch, limit, due):
    monkeypatch.setattr("streamst.engine.ingest.writer.UNSAVED_BYTES", limit)
    with streamst.replay(FIELDS, config=CONFIG)._session.writing({}) as writer:
        assert writer.commit_due is due
