import json

import pytest

from streamst.errors import StoreError
from streamst.store import FORMAT_VERSION, Commit, DamagedSnapshot, Writer
from streamst.store.location import Folder
from tests.store.generations import build, commit_period, named, whole_count


def flip(store, name):
    content = bytearray(store.read(name))
    content[len(content) // 2] ^= 1
    store.replace(name, bytes(content))


def truncate(store, name):
    store.replace(name, store.read(name)[:-30])


def remove(store, name):
    store.discard([name])


each_damage = pytest.mark.parametrize("damage", [flip, truncate, remove])


@each_damage
def test_a_damaged_segment_is_named_and_the_others_still_read(store, damage):
    (name,) = named(build(store, 3), "log-00000002-")
    damage(store, name)
    with Commit.open(store) as view:
        with pytest.raises(StoreError, match=name) as raised:
            list(view.rows("log"))
        assert not isinstance(raised.value, DamagedSnapshot)
        assert [row.period for row in [*view.rows("log", stop=1), *view.rows("log", start=2)]] == [0, 2]
        assert view.periods("log").tolist() == [0, 1, 2]
        assert [name in finding for finding in view.verify()] == [True]


@each_damage
def test_a_damaged_snapshot_is_named_and_an_earlier_one_still_reads(store, damage):
    (name,) = named(build(store, 2), "snapshot-00000002-")
    damage(store, name)
    with Commit.open(store) as view:
        with pytest.raises(DamagedSnapshot, match=name):
            view.snapshot(1)
        assert view.snapshot(0).arrays["mean"].tolist() == [0] * 4


@pytest.mark.parametrize("damage", [flip, remove])
def test_merges_leave_a_damaged_segment_where_a_backup_can_mend_it(store, damage):
    (name,) = named(build(store, 3), "log-00000002-")
    backup = store.read(name)
    damage(store, name)
    with Writer(store) as writer:
        for period in range(3, 9):
            commit_period(writer, period)
    store.replace(name, backup)
    assert whole_count(store) == 9


def test_a_flipped_bit_in_any_byte_of_the_manifest_is_noticed(store):
    sound = build(store, 1).read("manifest.json")
    # The same code parses a manifest wherever it is, so a bucket is spared most of the requests.
    for index in range(0, len(sound), 1 if isinstance(store, Folder) else 16):
        store.write("manifest.json", sound[:index] + bytes([sound[index] ^ 1]) + sound[index + 1 :])
        with pytest.raises(StoreError, match=r"manifest\.json is damaged|has format version"):
            Commit.open(store)


@pytest.mark.parametrize("opening", [Commit.open, Writer])
def test_a_newer_format_is_refused(store, opening):
    store.replace("manifest.json", json.dumps({"format_version": FORMAT_VERSION + 1}).encode())
    with pytest.raises(StoreError, match=rf"format version {FORMAT_VERSION + 1}.*upgrade"):
        opening(store)
