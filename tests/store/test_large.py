"""Snapshots too large to copy, or to keep many of."""

import numpy as np
import pytest
import zarr
from zarr.storage import ZipStore

from streamst.store import Bundle, Commit, Writer
from streamst.store.compaction import thin
from tests.memory import within


def test_a_snapshot_is_written_without_a_copy_and_zarr_reads_it(tmp_path):
    arrays = {"a": np.arange(2e6), "b": np.arange(6.0).reshape(2, 3).T, "none": np.empty((0, 2), np.int8)}
    with Writer(tmp_path) as writer:
        writer.commit(config={}, notes={}, snapshots={0: Bundle({"a": np.zeros(1)})})
        with within(arrays["a"].nbytes / 8):
            writer.commit(config={}, notes={}, snapshots={1: Bundle(arrays)})
    with Commit.open(tmp_path) as view, ZipStore(tmp_path / view.manifest.snapshots[1].name, mode="r") as file:
        np.testing.assert_array_equal(zarr.open_group(file, mode="r")["float64"], np.r_[:2e6, 0, 3, 1, 4, 2, 5])
        for name, array in view.snapshot(1).arrays.items():
            np.testing.assert_array_equal(array, arrays[name], strict=True)


def test_a_snapshot_is_read_without_a_copy(tmp_path):
    values = np.arange(2e6)
    with Writer(tmp_path) as writer:
        writer.commit(config={}, notes={}, snapshots={0: Bundle({"a": values})})
    with Commit.open(tmp_path) as view, within(1.2 * values.nbytes):
        found = view.snapshot(0).arrays["a"]
    np.testing.assert_array_equal(found, values)


def test_a_large_snapshot_goes_to_a_bucket_in_parts(bucket_url, proxy, monkeypatch):
    monkeypatch.setattr("streamst.store.bucket.PART_BYTES", 5 * 2**20)
    values = np.arange(1.5e6)
    proxy.fail("503", "PUT", "partNumber=2")
    with Writer(bucket_url) as writer:
        writer.commit(config={}, notes={}, snapshots={0: Bundle({"a": values})})
    assert any("partNumber=3" in request.path for request in proxy.requests)
    with Commit.open(bucket_url) as view:
        np.testing.assert_array_equal(view.snapshot(0).arrays["a"], values)


@pytest.mark.parametrize(("size", "most"), [(2**31, 4), (2**27, 8)])
def test_few_large_snapshots_stay_and_a_recent_rewind_is_still_short(size, most):
    kept = []
    for period in range(5, 600):
        kept = thin([*kept, period], size)
        assert len(kept) <= most
        assert {period, max(5, period - 1)} <= set(kept)
        assert period < 40 or any(16 <= period - each < 32 for each in kept)
