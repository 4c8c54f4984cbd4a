import os
import socket

import pytest

from streamst.errors import StoreError, WriteError
from streamst.store import Commit, Writer, is_store, read_generation
from streamst.store.location import Folder
from tests.store.generations import build, commit_period, contents, held, whole_count


def test_a_second_writer_in_the_same_process_is_refused_by_name(store):
    with Writer(store) as writer:
        with pytest.raises(StoreError) as refusal:
            Writer(store)
        commit_period(writer, 0)
    assert str(store) in str(refusal.value)
    assert f"pid {os.getpid()} on {socket.gethostname()}" in str(refusal.value)
    Writer(store).close()


def test_a_closed_writer_cannot_commit(store):
    writer = Writer(store)
    writer.close()
    with pytest.raises(StoreError, match="closed"):
        commit_period(writer, 0)


@pytest.mark.parametrize("below", ["s", "new/deep/s"])
def test_a_writer_that_never_commits_leaves_nothing(store, below):
    for _ in range(2):
        with Writer(store.parent / below):
            assert not is_store(store.parent / below)
    # SeaweedFS goes on listing a prefix that has been emptied.
    assert (store.parent if isinstance(store, Folder) else store.parent / below).names() == set()


def test_opening_and_closing_changes_nothing(store):
    before = held(build(store, 2))
    Writer(store).close()
    whole_count(store)
    assert held(store) == before


@pytest.mark.parametrize("name", ["thesis.tex", "manifest.json", "backup-20240101-1.zarr.zip"])
def test_someone_elses_folder_or_file_is_refused_untouched(store, name):
    store.replace(name, b"{}")
    for path in (store, store / name):
        with pytest.raises(StoreError, match="not a store"):
            Writer(path)
        with pytest.raises(StoreError, match="not a store"):
            Commit.open(path)
    assert contents(store) == {name: b"{}"}


def test_a_folder_that_cannot_be_made_is_a_write_error(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(WriteError, match="file/s"):
        Writer(tmp_path / "file" / "s")


@pytest.mark.parametrize("count", [1, 3])
def test_a_store_that_lost_its_manifest_is_not_cleared_as_leftovers(store, count):
    build(store, count).discard(["manifest.json"])
    before = contents(store)
    with pytest.raises(StoreError, match="backup"):
        Writer(store)
    assert contents(store) == before


def test_only_the_stores_own_orphans_are_cleared(store):
    build(store, 1).write("forecast.zarr.zip", b"")
    before = held(store)
    store.write("log-00000002-0.zarr.zip", b"")
    Writer(store).close()
    assert held(store) == before


def test_a_bare_commit_keeps_the_schema_offsets_and_identity(store):
    identity, _ = read_generation(build(store / "a", 1))
    with Writer(store / "a") as writer:
        writer.commit(config={"range": [float("inf"), 0.1], "name": "Köln"}, notes={})
    with Commit.open(store / "a") as view:
        assert view.schema().arrays["sites"].tolist() == [0, 1, 2]
        assert view.manifest.offsets == {"topic/0": 1}
        assert view.manifest.config == {"range": [float("inf"), 0.1], "name": "Köln"}
        assert view.nbytes == sum(len(content) for name, content in contents(store / "a").items() if ".zip" in name)
    assert read_generation(store / "a") == (identity, 2)
    assert read_generation(build(store / "b", 1))[0] != identity
