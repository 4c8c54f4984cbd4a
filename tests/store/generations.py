"""A stream of commits whose content follows from their number, so that any store of them can be checked whole."""

import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from zarr.storage import ZipStore

from streamst.store import Bundle, Commit, Row, Writer, locate
from streamst.store.bucket import Bucket
from streamst.store.manifest import read_manifest

ROOT = Path(__file__).parents[2]
# In a bucket, a writer with this membership need not wait for the lease of one that died.
MEMBER = ("group", 1)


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
    location = locate(path)
    return {name: location.read(name) for name in location.names()}


def held(location):
    """The contents, less what a writer in a bucket changes just by opening the store: its lease and its token."""
    files = contents(location)
    if isinstance(location, Bucket):
        files.pop("writer.json", None)
        if "manifest.json" in files:
            files["manifest.json"] = read_manifest(location).model_dump(exclude={"writer", "checksum"})
    return files


def filled(location, files):
    for name, content in files.items():
        location.replace(name, content)
    return location


def named(location, start):
    return sorted(name for name in location.names() if name.startswith(start))


@contextmanager
def zip_store(location, name):
    """A file as the Zarr library opens it."""
    with tempfile.NamedTemporaryFile() as copy:
        Path(copy.name).write_bytes(location.read(name))
        with ZipStore(copy.name, mode="r") as opened:
            yield opened


def strays(path):
    with Commit.open(path) as view:
        return locate(path).names() - view.manifest.kept - {"manifest.json", "writer.lock"}


def start_python(code, *arguments):
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": str(ROOT)},
        stdout=subprocess.PIPE,
        text=True,
    )
