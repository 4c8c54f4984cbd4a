import itertools
import json
import math

import numpy as np
import pytest
import xarray as xr

from streamst.store import Bundle, Commit, Writer
from streamst.store.compaction import thin
from tests.store.generations import build, named, strays, zip_store


def test_a_bundle_reads_back_bit_for_bit(store):
    arrays = {
        "member/0/mean": np.array([[np.nan, -0.0], [np.inf, 1e-310]]),
        "transposed": np.arange(6.0).reshape(2, 3).T,
        "scalar": np.array(2**64 - 1, "uint64"),
        "empty": np.empty((0, 3), "int16"),
        "mask": np.array([True, False]),
        "modes": np.array([1 + 2j]),
        "single": np.array([0.1], "float32"),
    }
    attrs = {"nested": {"list": [1, None, "é", math.inf]}}
    with Writer(store) as writer:
        writer.commit(config={}, notes={}, snapshots={-5: Bundle(arrays, attrs)})
    with Commit.open(store) as view:
        found = view.snapshot(-5)
    assert found.attrs == attrs and list(found.arrays) == list(arrays)
    for name, array in found.arrays.items():
        assert (array.dtype, array.shape) == (arrays[name].dtype, arrays[name].shape)
        assert array.tobytes() == arrays[name].tobytes() and array.flags.writeable


def test_xarray_and_the_table_are_enough_to_unpack_a_snapshot(store):
    with Writer(store) as writer:
        writer.commit(config={}, notes={}, snapshots={0: Bundle({"a": np.zeros(2), "b": np.array([[1.0, 2.0]])})})
    with zip_store(store, *named(store, "snapshot-")) as file:
        packed = xr.open_zarr(file, consolidated=False, chunks=None).load()
    assert packed["float64"].values.tolist() == [0, 0, 1, 2]
    assert json.loads(packed.attrs["table"])[1] == {"name": "b", "dtype": "float64", "offset": 2, "shape": [1, 2]}


@pytest.mark.parametrize(
    ("drops", "left"),
    [({}, [0, 1, 2]), ({"drop_snapshots": [1, 2]}, [0, 1]), ({"drop_snapshots": [0, 1]}, [1, 2])],
)
def test_drops_remove_only_earlier_snapshots_and_a_new_one_replaces_the_old(store, drops, left):
    with Writer(build(store, 2)) as writer:
        writer.commit(config={}, notes={}, snapshots={2: Bundle({})})
        writer.commit(config={}, notes={}, snapshots={1: Bundle({}, {"new": True})}, **drops)
    with Commit.open(store) as view:
        assert view.snapshot_periods == left
        assert view.snapshot(1).attrs == {"new": True}
    assert not strays(store)


@pytest.mark.parametrize(("first", "stride"), [(0, 1), (-701, 1), (23_881, 7)])
def test_thinning_keeps_few_snapshots_and_at_most_doubles_a_rewind(first, stride):
    kept, anchors = [], []
    for count, period in enumerate(range(first, first + 5000 * stride, stride), start=1):
        kept = thin([*kept, period])
        anchors += [period] * (period % 16 == 0)
        assert {first, period, max(first, period - stride), *anchors[-2:]} <= set(kept)
        assert len(kept) <= 2 * math.log2(count) + 4
        assert all(newer - older <= max(stride, period - newer) for older, newer in itertools.pairwise(kept))
