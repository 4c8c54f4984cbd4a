"""Whatever bytes come, they are read or refused, in bounded memory."""

import copy
import random
import zlib
from contextlib import closing, suppress

import pytest

import streamst
from streamst.service.ingest.receiver import Receiver
from streamst.service.messages.codec import decode, encode_domain
from streamst.service.messages.framing import BadMessage
from tests.memory import within
from tests.service.by_hand import STATIONS, domain, framed, plain, planes, sealed, shard

pytestmark = pytest.mark.filterwarnings("error")

ARRAY = {"$array": "float64", "count": 3}
ODD = [
    *(None, True, 0, 1, -1, 3, 1.5, 2**31, 2**63, 10**400, 1e30, 1e308, -1e308, 5e-324),
    *("", "lat", "id", "site", "temp", "time", "daily", "\ud800", "\x00", "a/b", "é" * 300),
    *("0000-01", "1582-10-10", "99999-12", "2000-13", "2000-02-30"),
    *([], {}, [[]], [None] * 3, [0, 0, 0], ["a", "b", "c"], ["", " ", "\x00"], [1e308] * 3, [2**63 - 1] * 3, [1]),
    *(ARRAY, ARRAY | {"$array": "int64"}, ARRAY | {"count": 0}, ARRAY | {"count": 2**40}),
]
GRID = domain(grid={"lat": [50, 51, 52], "lon": [7]})
LAYOUT = {
    "dims": ["site"],
    "shape": [3],
    "coordinates": {name: {"dims": ["site"], "values": each, "attrs": {"a": "b"}} for name, each in STATIONS.items()},
    "axes": {"lat": "lat", "lon": "lon"},
    "ids": "id",
}
SEEDS = [domain(), GRID, domain(layout=LAYOUT), shard(start=0)]


def slots(node):
    for key in list(node) if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from slots(node[key])


def mutated(document, rng):
    """Valid JSON in a valid frame, so that the fault reaches the checks behind those."""
    document = copy.deepcopy(document)
    for _ in range(rng.choice((1, 1, 2))):
        node, key = rng.choice(list(slots(document)))
        odd, draw = copy.deepcopy(rng.choice(ODD)), rng.random()
        if draw < 0.1:
            del node[key]
        elif draw < 0.4 and isinstance(node, dict) and isinstance(odd, str):
            node[odd] = node.pop(key)
        else:
            node[key] = odd
    text = plain(document)
    return framed(text, rng.randbytes(24 * text.count(b'"count": 3'))) if b"$array" in text else text


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice((1, 1, 4))):
        at = rng.randrange(len(data) + 1)
        data[at : at + rng.choice((0, 1, 1, 4, 500))] = rng.choice(
            (rng.randbytes(1), b"", b"\xff" * 4, b"9", b'"', b"[")
        )
    return bytes(data)


def share_read(messages):
    read = 0
    for message in messages:
        with suppress(BadMessage):
            read += bool(decode(message))
    return read / len(messages)


def test_damaged_bytes_are_read_or_refused():
    rng = random.Random(0)
    whole = [encode_domain(decode(plain(each)).declared) for each in SEEDS[:2]]
    whole.append(framed(shard(temp=ARRAY), planes("d", [1, 2, 3])))
    messages = []
    for message in whole * 300:
        messages += [damaged(message, rng), sealed(damaged(message[8:], rng)), damaged(plain(rng.choice(SEEDS)), rng)]
        messages.append(sealed(zlib.compress(damaged(zlib.decompress(message[8:]), rng))))
    with within(4 * 2**20):
        assert 0 < share_read(messages) < 0.5


def test_documents_with_odd_values_are_read_or_refused():
    rng = random.Random(1)
    messages = [mutated(each, rng) for each in SEEDS * 600]
    with within(4 * 2**20):
        assert 0.02 < share_read(messages) < 0.5


@pytest.mark.parametrize("first", [True, False])
def test_what_a_receiver_accepts_it_can_learn_from_and_store(tmp_path, first, count=30, seed=2):
    rng, taken = random.Random(seed), 0
    while taken < count:
        seeds = [rng.choice(SEEDS[:3]), shard(), rng.choice(SEEDS[:3]) | {"id": "e"}, shard("2000-02", domain="e")]
        messages, at = list(map(plain, seeds)), rng.randrange(2) + 2 * (not first)
        messages[at] = mutated(seeds[at], rng)
        if not share_read([messages[at]]):
            continue
        store, taken = tmp_path / str(taken), taken + 1
        with closing(Receiver(store, {"members": ["climatology"]})) as receiver:
            for offset, message in enumerate(messages):
                with suppress(BadMessage):
                    receiver.receive("t/0", offset, message, 0.0)
            receiver.expire(1e9)
            assert receiver.writer.advance(60)
            receiver.commit()
        if receiver.writer.last:
            assert streamst.open_stream(store).status()["last"] == receiver.writer.last


@pytest.mark.parametrize(
    ("make", "megabytes"),
    [
        (lambda: framed(b"{" + b"".join(b'"%d":0,' % n for n in range(200_000)) + b'"type":"shard","version":1}'), 10),
        (lambda: framed(b"[" + b"[]," * 500_000 + b"[]]"), 10),
        (lambda: framed(domain(variables=[0] * 200_000)), 10),
        (lambda: framed(domain(layout=LAYOUT | {"dims": [0] * 200_000})), 10),
        (lambda: framed(b"[" + b'"ab",' * 1_500_000 + b"0]"), 48),
        (lambda: framed(domain(stations={"x": [0] * 9000, "y": [0] * 9000, "id": ["a" * 10**6] + [""] * 8999})), 10),
    ],
    ids=["keys", "lists", "variables", "dims", "texts", "one long text"],
)
def test_a_small_message_that_would_swell_is_refused_before_it_does(make, megabytes):
    message = make()
    assert len(message) < 2**20
    with within(megabytes * 2**20), pytest.raises(BadMessage):
        decode(message)
