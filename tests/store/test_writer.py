import os
import socket

import pytest

from streamst.errors import StoreError, WriteError
from streamst.store import Commit, Writer, is_store, read_generation
from tests.store.generations import build, commit_period, contents, whole_count


def test_a_second_writer_in_the_same_process_is_refused_by_name(tmp_path):
    with Writer(tmp_path / "s") as writer:
        with pytest.raises(StoreError) as refusal:
            Writer(tmp_path / "s")
        commit_period(writer, 0)
    assert str(tmp_path / "s") in str(refusal.value)
    assert f"pid {os.getpid()} on {socket.gethostname()}" in str(refusal.value)
    Writer(tmp_path / "s").close()


def test_a_closed_writer_cannot_commit(tmp_path):
    writer = Writer(tmp_path / "s")
    writer.close()
    with pytest.raises(StoreError, match="closed"):
        commit_period(writer, 0)


@pytest.mark.parametrize("below", ["", "new/deep/s"])
def test_a_writer_that_never_commits_leaves_nothing(tmp_path, below):
    with Writer(tmp_path / below):
        assert not is_store(tmp_path / below)
    assert list(tmp_path.iterdir()) == []


def test_opening_and_closing_changes_no_byte(tmp_path):
    before = contents(build(tmp_path, 2))
    Writer(tmp_path).close()
    whole_count(tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["thesis.tex", "manifest.json", "backup-20240101-1.zarr.zip"])
def test_someone_elses_folder_or_file_is_refused_untouched(tmp_path, name):
    (tmp_path / name).write_text("{}")
    for path in (tmp_path, tmp_path / name):
        with pytest.raises(StoreError, match="not a store"):
            Writer(path)
        with pytest.raises(StoreError, match="not a store"):
            Commit.open(path)
    assert contents(tmp_path) == {name: b"{}"}


def test_a_folder_that_cannot_be_made_is_a_write_error(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(WriteError, match="file/s"):
        Writer(tmp_path / "file" / "s")


@pytest.mark.parametrize("count", [1, 3])
def test_a_store_that_lost_its_manifest_is_not_cleared_as_leftovers(tmp_path, count):
    (build(tmp_path, count) / "manifest.json").unlink()
    before = contents(tmp_path)
    with pytest.raises(StoreError, match="backup"):
        Writer(tmp_path)
    assert contents(tmp_path) == before


def test_only_the_stores_own_orphans_are_cleared(tmp_path):
    (build(tmp_path, 1) / "forecast.zarr.zip").touch()
    before = contents(tmp_path)
    (tmp_path / "log-00000002-0.zarr.zip").touch()
    Writer(tmp_path).close()
    assert contents(tmp_path) == before


def test_a_bare_commit_keeps_the_schema_offsets_and_identity(tmp_path):
    identity, _ = read_generation(build(tmp_path / "a", 1))
    with Writer(tmp_path / "a") as writer:
        writer.commit(config={"range": [float("inf"), 0.1], "name": "Köln"}, notes={})
    with Commit.open(tmp_path / "a") as view:
        assert view.schema().arrays["sites"].tolist() == [0, 1, 2]
        assert view.manifest.offsets == {"topic/0": 1}
        assert view.manifest.config == {"range": [float("inf"), 0.1], "name": "Köln"}
        assert view.nbytes == sum(file.stat().st_size for file in (tmp_path / "a").glob("*.zip"))
    assert read_generation(tmp_path / "a") == (identity, 2)
    assert read_generation(build(tmp_path / "b", 1))[0] != identity
