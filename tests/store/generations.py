"""A stream of commits whose content follows from their number, so that any store of them can be checked whole."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from streamst.store import Bundle, Commit, Row, Writer

ROOT = Path(__file__).parents[2]


def commit_period(writer, period):
    writer.commit(
        config={"alpha": 0.9},
        notes={"last": period},
        offsets={"topic/0": period + 1},
        schema=Bundle({"sites": np.arange(3)}, {}) if period == 0 else None,
        rows={"log": [Row(period, {"values": np.full((3, 1), float(period))})]},
        snapshots={period: Bundle({"mean": np.full(4, period)}, {})},
    )


def build(path, count):
    with Writer(path) as writer:
        for period in range(count):
            commit_period(writer, period)
    return path


def assert_whole(view):
    """Check that all parts of a view belong to one commit, and return its number of periods."""
    count = view.manifest.generation
    assert view.verify() == []
    assert view.manifest.notes == {"last": count - 1}
    assert view.manifest.offsets == {"topic/0": count}
    assert [(row.period, row.arrays["values"][0, 0]) for row in view.rows("log")] == [(p, p) for p in range(count)]
    assert view.snapshot_periods[-1] == count - 1
    assert view.snapshot(count - 1).arrays["mean"].tolist() == [count - 1] * 4
    return count


def whole_count(path):
    with Commit.open(path) as view:
        return assert_whole(view)


def contents(path):
    return {file.name: file.read_bytes() for file in path.iterdir()}


def strays(path):
    with Commit.open(path) as view:
        return set(contents(path)) - view.manifest.kept - {"manifest.json", "writer.lock"}


def start_python(code, *arguments):
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": str(ROOT)},
        stdout=subprocess.PIPE,
        text=True,
    )
