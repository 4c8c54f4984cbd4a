import json

import pytest

from streamst.errors import StoreError
from streamst.store import FORMAT_VERSION, Commit, DamagedSnapshot, Writer
from tests.store.generations import build, commit_period, whole_count


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def truncate(path):
    path.write_bytes(path.read_bytes()[:-30])


def remove(path):
    path.unlink()


each_damage = pytest.mark.parametrize("damage", [flip, truncate, remove])


@each_damage
def test_a_damaged_segment_is_named_and_the_others_still_read(tmp_path, damage):
    (file,) = build(tmp_path, 3).glob("log-00000002-*")
    damage(file)
    with Commit.open(tmp_path) as view:
        with pytest.raises(StoreError, match=file.name) as raised:
            list(view.rows("log"))
        assert not isinstance(raised.value, DamagedSnapshot)
        assert [row.period for row in [*view.rows("log", stop=1), *view.rows("log", start=2)]] == [0, 2]
        assert view.periods("log").tolist() == [0, 1, 2]
        assert [file.name in finding for finding in view.verify()] == [True]


@each_damage
def test_a_damaged_snapshot_is_named_and_an_earlier_one_still_reads(tmp_path, damage):
    (file,) = build(tmp_path, 2).glob("snapshot-00000002-*")
    damage(file)
    with Commit.open(tmp_path) as view:
        with pytest.raises(DamagedSnapshot, match=file.name):
            view.snapshot(1)
        assert view.snapshot(0).arrays["mean"].tolist() == [0] * 4


@pytest.mark.parametrize("damage", [flip, remove])
def test_merges_leave_a_damaged_segment_where_a_backup_can_mend_it(tmp_path, damage):
    (file,) = build(tmp_path, 3).glob("log-00000002-*")
    backup = file.read_bytes()
    damage(file)
    with Writer(tmp_path) as writer:
        for period in range(3, 9):
            commit_period(writer, period)
    file.write_bytes(backup)
    assert whole_count(tmp_path) == 9


def test_a_flipped_bit_in_any_byte_of_the_manifest_is_noticed(tmp_path):
    file = build(tmp_path, 1) / "manifest.json"
    sound = file.read_bytes()
    for index in range(len(sound)):
        file.write_bytes(sound[:index] + bytes([sound[index] ^ 1]) + sound[index + 1 :])
        with pytest.raises(StoreError, match=r"manifest\.json is damaged|has format version"):
            Commit.open(tmp_path)


@pytest.mark.parametrize("opening", [Commit.open, Writer])
def test_a_newer_format_is_refused(tmp_path, opening):
    (tmp_path / "manifest.json").write_text(json.dumps({"format_version": FORMAT_VERSION + 1}))
    with pytest.raises(StoreError, match=rf"format version {FORMAT_VERSION + 1}.*upgrade"):
        opening(tmp_path)
