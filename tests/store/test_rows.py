import resource
import uuid

import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from streamst.store import Commit, Row, Writer, compaction, segments
from streamst.store.compaction import merge_count
from tests.store.generations import named, zip_store


def append(writer, series, rows):
    writer.commit(config={}, notes={}, rows={series: rows})


def exactly(row):
    return row.period, {name: (array.dtype, array.shape, array.tobytes()) for name, array in row.arrays.items()}


def open_with_xarray(store, name):
    with zip_store(store, name) as file:
        return xr.open_zarr(file, consolidated=False, chunks=None).load()


@settings(
    max_examples=15,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(
    series=st.sampled_from(["log", "history", "any name/at all"]),
    commits=st.lists(
        st.lists(st.tuples(st.integers(-3, 6), st.sampled_from([0, 0, 0, 0, 0, 1, 2])), max_size=4),
        min_size=3,
        max_size=7,
    ),
    start=st.none() | st.integers(-4, 4),
    stop=st.none() | st.integers(0, 8),
)
def test_rows_read_back_as_from_a_dict(store, series, commits, start, stop):
    layouts = [((2, 1), "float32"), ((2, 1), "float64"), ((3, 1), "float32")]
    generator, expected = np.random.default_rng(0), {}
    store = store / uuid.uuid4().hex
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(segments, "MAX_ROWS", 5)
        patch.setattr(compaction, "FAN_IN", 2)
        with Writer(store) as writer:
            for batch in commits:
                rows = [Row(period, {"values": generator.random(*layouts[kind])}) for period, kind in batch]
                append(writer, series, rows)
                expected |= {row.period: row for row in rows}
        wanted = [p for p in sorted(expected) if (start is None or start <= p) and (stop is None or p < stop)]
        with Commit.open(store) as view:
            assert view.periods(series).tolist() == sorted(expected)
            assert [exactly(row) for row in view.rows(series, start, stop)] == [exactly(expected[p]) for p in wanted]


def test_any_names_and_shapes_read_back_bit_for_bit(store):
    arrays = {"period": np.array(2**62 + 1), "a/b": np.array([-0.0, np.nan]), "row": np.empty((0, 2), bool)}
    rows = [Row(np.int64(1), arrays), Row(2, {})]
    with Writer(store) as writer:
        append(writer, "history", rows)
    with Commit.open(store) as view:
        assert list(map(exactly, view.rows("history"))) == list(map(exactly, rows))
        assert list(view.rows("log")) == [] and view.periods("log").dtype == np.int64


def test_xarray_finds_superseded_log_rows_in_order_of_receipt_after_a_merge(store):
    periods = [5, 6, 5, 2, 7, 6, 5, 8]
    with Writer(store) as writer:
        for receipt, period in enumerate(periods):
            append(writer, "log", [Row(period, {"values": np.full((2, 1), float(receipt))})])
    (name,) = named(store, "log-")
    segment = open_with_xarray(store, name)
    assert segment["period"].values.tolist() == periods
    assert segment["values"].isel({"values.0": 0, "values.1": 0}).values.tolist() == list(range(8))


def test_rewritten_history_does_not_pile_up(store, monkeypatch):
    monkeypatch.setattr(segments, "MAX_ROWS", 4)
    with Writer(store) as writer:
        for rebuild in range(3):
            append(writer, "history", [Row(period, {"score": np.array(rebuild)}) for period in range(8)])
    assert len(named(store, "history-")) == 2


def test_segments_hold_four_megabytes_or_one_row(store):
    with Writer(store) as writer:
        append(writer, "log", [Row(period, {"values": np.zeros(2**20, "uint8")}) for period in range(9)])
        append(writer, "log", [Row(period, {"values": np.zeros(5 * 2**20, "uint8")}) for period in (9, 10)])
    assert [open_with_xarray(store, name).sizes["row"] for name in named(store, "log-")] == [4, 4, 1, 1, 1]


def test_one_row_commits_merge_in_the_store(store):
    with Writer(store) as writer:
        for period in range(75):
            append(writer, "log", [Row(period, {"values": np.array(period)})])
    assert len(named(store, "log-")) == 5  # 64 + 8 + 1 + 1 + 1
    with Commit.open(store) as view:
        assert [row.arrays["values"] for row in view.rows("log")] == list(range(75))


@pytest.mark.parametrize("capacity", [1, 5, 300, 2048])
def test_thousands_of_one_row_commits_leave_few_unfilled_segments_and_rewrite_little(capacity):
    unfilled, written = [], 0
    for _ in range(10_000):
        count = merge_count(unfilled, 1, capacity)
        size = 1 + sum(unfilled[:count])
        written += size
        unfilled = [size] * (size < capacity) + unfilled[count:]
        assert size <= capacity and len(unfilled) <= 24
    assert written <= 5 * 10_000


def test_a_store_with_more_files_than_the_soft_limit_allows_still_opens(tmp_path, monkeypatch):
    monkeypatch.setattr(segments, "MAX_ROWS", 1)
    with Writer(tmp_path) as writer:
        append(writer, "log", [Row(period, {}) for period in range(40)])
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (32, limits[1]))
    try:
        with Commit.open(tmp_path) as view:
            assert view.verify() == []
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
