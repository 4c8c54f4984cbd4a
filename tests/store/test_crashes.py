import errno
import itertools
import os
import shutil
import time
from pathlib import Path

import numpy as np
import pytest

from streamst.errors import StoreError, WriteError
from streamst.store import Bundle, Commit, Unreachable, Writer, copy_store, is_store, locate
from streamst.store.bucket import Bucket
from streamst.store.manifest import read_manifest
from tests.store.generations import (
    MEMBER,
    assert_whole,
    build,
    commit_period,
    contents,
    filled,
    held,
    start_python,
    strays,
    whole_count,
)

ENDLESS_WRITER = """
import sys
from streamst.store import Writer, is_store, read_generation
from tests.store.generations import MEMBER, commit_period
from streamst.store import draft
if not sys.argv[1].startswith("s3:"):  # In a bucket, the grace period is all that keeps a reader's files.
    draft.GRACE_SECONDS = draft.SNAPSHOT_GRACE_SECONDS = 0
with Writer(sys.argv[1], MEMBER) as writer:
    for period in range(read_generation(sys.argv[1])[1] if is_store(sys.argv[1]) else 0, 5000):
        commit_period(writer, period)
        print(period, flush=True)
"""


def before_each_step(patch, action):
    """Call `action(step)` ahead of every sync, rename and deletion, and in a bucket of every put and deletion."""

    def intercept(owner, name):
        original = getattr(owner, name)

        def step(*arguments):
            action(name)
            return original(*arguments)

        patch.setattr(owner, name, step)

    intercept(os, "fsync")
    intercept(Path, "replace")
    intercept(Path, "unlink")
    for name in ("replace", "swap", "discard"):
        intercept(Bucket, name)


def count_or_zero(path):
    return whole_count(path) if is_store(path) else 0


def test_files_are_synced_before_the_manifest_moves_and_deleted_only_after(tmp_path, monkeypatch):
    steps = []
    with Writer(build(tmp_path / "s", 7)) as writer, monkeypatch.context() as patch:
        before_each_step(patch, steps.append)
        commit_period(writer, 7)
    # The segment, the snapshot, the pending manifest and the folder; then the folder again.
    assert steps[:6] == ["fsync"] * 4 + ["replace", "fsync"]
    assert set(steps[6:]) == {"unlink"}


@pytest.mark.parametrize("count", [0, 7], ids=["first commit", "merging commit"])
def test_a_commit_cut_off_at_any_step_leaves_the_old_or_the_new_one(store, monkeypatch, count):
    moments = []
    with Writer(build(store, count), MEMBER) as writer, monkeypatch.context() as patch:
        before_each_step(patch, lambda _: moments.append(contents(store)))
        commit_period(writer, count)
    cuts = [filled(store.parent / f"cut{index}", files) for index, files in enumerate(moments)]
    found = [count_or_zero(cut) for cut in cuts]
    assert found == sorted(found) and set(found) == {count, count + 1}
    for cut, periods in zip(cuts, found, strict=True):
        with Writer(cut, MEMBER) as writer:
            commit_period(writer, periods)
        assert whole_count(cut) == periods + 1
        Writer(cut).close()  # In a bucket, only a store that has a manifest is cleared of orphans.
        assert not strays(cut)


@pytest.mark.parametrize("count", [0, 2])
@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(errno.ENOSPC, "No space left on device"), WriteError), (KeyboardInterrupt(), KeyboardInterrupt)],
    ids=["full disk", "interrupt"],
)
def test_a_failure_at_any_step_in_a_folder_leaves_a_whole_commit_and_a_usable_writer(
    tmp_path, monkeypatch, count, failure, raised
):
    original = build(tmp_path / "s", count)
    for failing in range(6 if count else 9):
        store, steps = tmp_path / f"copy{failing}", itertools.count()
        if count:
            shutil.copytree(original, store)

        def fail(_, steps=steps, failing=failing):
            if next(steps) == failing:
                raise failure

        with Writer(store) as writer:
            before = contents(store)
            with monkeypatch.context() as patch, pytest.raises(raised):
                before_each_step(patch, fail)
                commit_period(writer, count)
            periods = count_or_zero(store)
            assert periods == count + 1 or contents(store) == before
            commit_period(writer, periods)
        assert whole_count(store) == periods + 1


@pytest.mark.parametrize("count", [0, 7])
@pytest.mark.parametrize("failure", [Unreachable("no answer"), KeyboardInterrupt()], ids=["outage", "interrupt"])
def test_a_failure_at_any_step_in_a_bucket_leaves_a_whole_commit_and_no_lease(bucket_url, monkeypatch, count, failure):
    original, found = contents(build(locate(bucket_url) / "s", count)), set()
    for failing in range(4 if count else 7):
        store, steps = filled(locate(bucket_url) / f"copy{failing}", original), itertools.count()

        def fail(_, steps=steps, failing=failing):
            if next(steps) == failing:
                raise failure

        with Writer(store) as writer, monkeypatch.context() as patch, pytest.raises(type(failure)):
            before_each_step(patch, fail)
            commit_period(writer, count)
        found.add(periods := count_or_zero(store))
        with Writer(store) as writer:
            commit_period(writer, periods)
        assert whole_count(store) == periods + 1
    assert found == {count, count + 1}


def test_a_real_limit_on_file_size_changes_no_byte(tmp_path):
    code = """
import resource, sys, numpy as np
from streamst.errors import WriteError
from streamst.store import Bundle, Row, Writer
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
with Writer(sys.argv[1]) as writer:
    try:
        writer.commit(config={}, notes={}, rows={"log": [Row(2, {})]}, snapshots={2: Bundle({"x": np.ones(10**5)})})
    except WriteError as error:
        print(error)
"""
    store = build(tmp_path / "s", 2)
    before = contents(store)
    with start_python(code, store) as process:
        message = process.communicate(timeout=60)[0]
    assert str(store) in message and os.strerror(errno.EFBIG) in message
    assert contents(store) == before


def test_an_array_of_objects_is_refused_and_changes_nothing(store):
    before = held(build(store, 1))
    with Writer(store) as writer, pytest.raises(TypeError, match="'names'"):
        writer.commit(config={}, notes={}, schema=Bundle({}), snapshots={1: Bundle({"names": np.array([None])})})
    Writer(store).close()
    assert held(store) == before


def test_sigkill_loses_no_acknowledged_commit_and_leaves_no_lock(store):
    for delay in np.random.default_rng(0).uniform(0, 0.2, 2):
        with start_python(ENDLESS_WRITER, store) as process:
            try:
                first = process.stdout.readline()
                time.sleep(delay)
            finally:
                process.kill()
            acknowledged = int((first + process.stdout.read()).split()[-1]) + 1
        assert whole_count(store) in (acknowledged, acknowledged + 1)
    Writer(store, MEMBER).close()
    assert not strays(store)


def test_while_another_process_commits_readers_see_whole_commits_and_writers_are_refused(store):
    with start_python(ENDLESS_WRITER, store) as process:
        try:
            process.stdout.readline()
            with pytest.raises(StoreError, match=f"pid {process.pid} on"):
                Writer(store)
            with Commit.open(store) as pinned:
                while whole_count(store) < pinned.manifest.generation + 12:
                    assert process.poll() is None
                assert any(file not in read_manifest(store).files for file in pinned.manifest.files)
                assert_whole(pinned)
        finally:
            process.kill()


def test_a_reader_overtaken_while_opening_moves_to_the_newer_commit(tmp_path, monkeypatch):
    store, read_bytes = build(tmp_path / "s", 7), Path.read_bytes

    def read_then_merge(path):
        content = read_bytes(path)
        monkeypatch.setattr(Path, "read_bytes", read_bytes)
        commit_period(writer, 7)
        return content

    with Writer(store) as writer:
        monkeypatch.setattr(Path, "read_bytes", read_then_merge)
        assert whole_count(store) == 8


def test_a_copy_that_is_cut_off_at_any_step_can_be_run_again(tmp_path, monkeypatch):
    source, target, cuts = build(tmp_path / "s", 3), tmp_path / "t", []
    (source / "1-a.edit").write_text("{}")
    target.mkdir()
    with monkeypatch.context() as patch:
        before_each_step(patch, lambda _: cuts.append(shutil.copytree(target, tmp_path / f"cut{len(cuts)}")))
        copy_store(source, target)
    for cut in cuts:
        if not is_store(cut):
            copy_store(source, cut)
        assert whole_count(cut) == 3 and (cut / "1-a.edit").read_text() == "{}"
