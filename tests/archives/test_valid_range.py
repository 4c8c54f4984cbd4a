"""Which stated ranges become a variable's bounds."""

import json
from dataclasses import replace
from math import inf

import numpy as np
import pytest

from streamst.archives import ReadOptions, open_archive
from streamst.archives.cf import fill_values
from streamst.service.messages.codec import decode, encode_domain
from streamst.service.messages.framing import BadMessage
from tests.archives_made import stations
from tests.service.by_hand import domain, plain, validate

PACKED = {"dtype": "int16", "scale_factor": np.float32(0.01), "add_offset": np.float32(50), "_FillValue": -32768}


def shares(**attrs):
    data = stations(np.random.default_rng(0).uniform(-10, 110, (60, 1, 8)).clip(0, 100), frequency="D")
    data.a.attrs = attrs
    return data


def bounds(sources, **options):
    with open_archive(sources, options=ReadOptions(**options)) as archive:
        return archive.schema.variables[0].valid_range


@pytest.mark.parametrize(
    ("attrs", "encoding", "expected"),
    [
        ({"valid_range": [0.0, 100.0]}, {}, (0, 100)),
        ({"valid_min": 0.0}, {}, (0, inf)),
        ({"valid_range": [-1e36, 100.0]}, {}, (-inf, 100)),
        ({"valid_range": np.int16([-5000, 5000])}, PACKED, (0, 100)),
        ({"valid_range": [0.0, 100.0]}, PACKED, (0, 100)),
        ({"valid_range": np.int16([-32767, 32767])}, PACKED, None),
        ({"valid_range": np.uint8([0, 200])}, {"dtype": "u1", "scale_factor": 0.5, "_FillValue": 255}, (0, 100)),
        ({"valid_range": np.uint8([0, 254])}, {"dtype": "u1", "scale_factor": 0.5, "_FillValue": 255}, None),
        ({"valid_range": [0.0, 1.0]}, {}, None),
        ({"valid_range": [-0.5, 100.5], "actual_range": [-0.5, 100.5]}, {}, None),
    ],
)
def test_a_range_is_a_bound_if_it_is_believed_and_says_something(tmp_path, attrs, encoding, expected):
    shares(**attrs).to_netcdf(path := tmp_path / "a.nc", encoding={"a": encoding})
    assert bounds(path) == (expected and pytest.approx(expected, abs=1e-5))


def test_the_bounds_hold_the_values_that_packing_has_rounded_past_them(tmp_path):
    packing = PACKED | {"scale_factor": np.float32(0.03)}
    shares(valid_range=[0.0, 100.0]).to_netcdf(path := tmp_path / "a.nc", encoding={"a": packing})
    with open_archive(path) as archive:
        values = np.array([each.values for each in archive.fields()], float)
    low, high = bounds(path)
    assert -0.015 < low <= values.min() < 0 and 100 < values.max() <= high < 100.015


def test_a_sum_has_no_bounds_and_nor_have_files_that_disagree():
    data = shares(valid_range=[0.0, 100.0])
    assert (bounds(data, aggregate="monthly:mean"), bounds(data, aggregate="monthly:sum")) == ((0, 100), None)
    assert bounds([data.isel(time=slice(30)), shares(valid_range=[0.0, 120.0]).isel(time=slice(30, None))]) is None


def test_of_chunks_that_are_long_in_time_only_one_is_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr(fill_values, "_MOST_UNPACKED", 100)
    data = shares(valid_range=[0.0, 100.0])
    data.a[:, :4] += 200
    data.to_netcdf(path := tmp_path / "a.nc", encoding={"a": {"chunksizes": (60, 2)}})
    assert bounds(path) == (0, 100)


@pytest.mark.parametrize("form", ["json", "binary"])
def test_a_domain_carries_the_finite_ends(form):
    with open_archive(shares(valid_min=0.0)) as archive:
        schema = archive.schema
    assert decode(encode_domain(schema, form)).declared.variables[0].valid_range == (0, inf)
    assert validate(encode_domain(schema, "json"))["variables"] == [{"name": "a", "valid_min": 0}]
    unbounded = replace(schema, variables=(replace(schema.variables[0], valid_range=None),))
    assert json.loads(encode_domain(unbounded, "json"))["variables"] == [{"name": "a"}]
    with pytest.raises(BadMessage, match="not below"):
        decode(plain(domain(variables=[{"name": "a", "valid_min": 1, "valid_max": 0}])))
