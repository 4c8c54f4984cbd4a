"""Messages to bytes and back."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

import streamst
from streamst.archives import open_archive
from streamst.errors import InputError
from streamst.fields import Calendar, Coordinate, Domain, Field, Schema, Variable
from streamst.service.messages.codec import decode, encode_domain, encode_field, stream_name
from streamst.service.messages.framing import BadMessage
from tests.service.by_hand import ROOT, STATIONS, domain, framed, plain, planes, shard, validate

FORMS = pytest.mark.parametrize("form", ["binary", "json"])


def gathered(schema, shards):
    """The values that shards carry. Every one must come exactly once."""
    values = np.zeros((schema.domain.size, len(schema.names)))
    counts = np.zeros_like(values)
    for message in map(decode, shards):
        for name, column in message.values.items():
            cells = slice(message.start, message.start + len(column)), schema.names.index(name)
            values[cells] = column
            counts[cells] += 1
    assert (counts == 1).all()
    return values


@FORMS
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("grid", "frequency", "period"), [(True, "monthly", "2000-02"), (False, "daily", "2000-01-02")]
)
def test_domains_and_fields_come_back_exactly(form, dtype, grid, frequency, period):
    with open_archive(streamst.simulate(sites=60, periods=3, grid=grid, frequency=frequency, missing=0.1)) as archive:
        schema, field = archive.schema, list(archive.fields())[1]
    field = replace(field, values=field.values.astype(dtype) / 3)
    head, shards = encode_domain(schema, form), encode_field(schema, field, form, max_bytes=400)

    assert decode(head).declared == schema
    assert len(shards) > 1
    assert max(map(len, shards)) <= 400
    assert {(each.domain, each.period) for each in map(decode, shards)} == {(decode(head).id, period)}
    np.testing.assert_array_equal(gathered(schema, shards), field.values)
    if form == "json":
        assert [validate(each)["type"] for each in (head, shards[0])] == ["domain", "shard"]


@FORMS
def test_a_global_grid_of_noise_fits_the_default_limit_of_a_broker(form):
    axes = {"lat": np.arange(-89.5, 90), "lon": np.arange(0.5, 360)}
    coordinates = {name: Coordinate((name,), values) for name, values in axes.items()}
    grid = Domain(("lat", "lon"), (180, 360), coordinates, {"lat": "lat", "lon": "lon"})
    schema = Schema(Calendar("monthly"), grid, tuple(map(Variable, "abc")))
    values = np.random.default_rng(0).normal(size=(64_800, 3))
    shards = encode_field(schema, Field(24_000, values), form)
    # With room for a key and the record's own framing.
    assert max(map(len, [encode_domain(schema, form), *shards])) < 2**20 - 1024
    np.testing.assert_array_equal(gathered(schema, shards), values)


def test_a_binary_message_made_by_hand_is_read():
    arrays = {"u": {"$array": "float32", "count": 2}, "v": {"$array": "float64", "count": 2}, "w": [1, None]}
    arrays["n"] = {"$array": "int64", "count": 2}
    blocks = planes("f", [1.5, float("nan")]) + planes("d", [0.1, -2e30]) + planes("q", [-7, 2**40])
    found = decode(framed(shard(values=arrays), blocks)).values
    np.testing.assert_array_equal(list(found.values()), [[1.5, np.nan], [0.1, -2e30], [1, np.nan], [-7, 2**40]])


def test_a_grid_counts_its_sites_with_longitude_fastest_whichever_axis_is_written_first():
    axes = decode(plain(domain(grid={"lon": [5, 6, 7], "lat": [1, 2]}))).declared.domain.axes
    assert (axes["lat"].tolist(), axes["lon"].tolist()) == ([1, 1, 1, 2, 2, 2], [5, 6, 7, 5, 6, 7])


def test_stations_keep_their_ids_and_covariates():
    sites = decode(plain(domain())).declared.domain
    assert sites.identities == ("a", "b", "c")
    np.testing.assert_array_equal(sites.covariates["elevation"], [10, np.nan, 300])


def test_the_examples_in_the_manual_are_valid():
    manual = (ROOT / "docs/messages.md").read_text(encoding="utf-8")
    examples = re.findall(r"```json\n(.*?)```", manual, re.DOTALL)
    assert {validate(each)["type"] for each in examples} == {"domain", "shard", "run", "predictors", "alert"}
    for each in examples:
        assert json.loads(each)["type"] == "alert" or decode(each.encode())
    made = {}
    exec(re.search(r"```python\n(.*?)```", manual, re.DOTALL)[1], made)
    np.testing.assert_array_equal(decode(made["message"]).values["temp"], [1.5, np.nan, -2.0])


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (plain(shard(strat=1)), "shard.strat"),
        (plain(shard(temp=[[1, 2], [3, 4]])), "flat list"),
        (plain(shard(temp=[True, "1"])), "list of numbers"),
        (plain(shard(values={"a": [1], "b": [1, 2]})), "differ in length"),
        (b'{"version": 1, "version": 1}', "same key twice"),
        (b"[" * 100_000, "nested past"),
        (framed(shard())[:-1], "checksum"),
        (framed(shard(), b"x"), "follow its last array"),
        (framed(shard(temp={"$array": "float64", "count": 10**15})), "past the end"),
        (plain(domain(grid={"lat": [1], "x": [1]})), "lat and lon, or by x and y"),
        (plain(domain(grid={"lat": [100], "lon": [1]})), "beyond the poles"),
        (plain(domain(grid={"x": [*range(4000)], "y": [*range(4000)]})), "16,000,000 sites"),
        (plain(domain(stations=STATIONS | {"id": ["a", "a", "b"]})), "same id"),
        (plain(domain(stations=STATIONS | {"lon": [1, None, 2]})), "a number at every site"),
        (plain(domain(stations=STATIONS | {"lon": [1, 2]})), "2 values, not 3"),
        (plain(domain(calendar="lunar")), "not known"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_faulty_message_is_refused_with_its_reason(message, reason):
    with pytest.raises(BadMessage, match=reason):
        decode(message)


@pytest.mark.parametrize(
    "key", [b"../x", b"a/b", b".progress", b"..", b"a\n", b"a\x00", b"\xff", b"a" * 129, b"", None]
)
def test_a_key_that_is_not_safe_as_a_folder_is_refused(key):
    with pytest.raises(BadMessage, match="name") as refusal:
        stream_name(key)
    assert str(refusal.value).isprintable()


def test_a_field_with_an_infinity_is_not_encoded():
    with pytest.raises(InputError, match="2000-01 has infinite"):
        encode_field(decode(plain(domain())).declared, Field(24_000, np.full((3, 1), np.inf)))
