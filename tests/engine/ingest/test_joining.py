"""Stations that join change the members, but not what was recorded of the earlier ones."""

import numpy as np
import pytest

import streamst
from tests.archives_made import assert_same, stations, weather


def grown(first, config, store=None):
    """A stream of 10 periods at its first stations, and another that goes on with a wider network."""
    values, positions = weather(16, q=1, n=8)
    positions[first:] += 2000
    data = stations(values, positions)
    early = data.isel(time=slice(10), station=slice(first))
    stream = streamst.replay(early, store, config=config)
    stream.update(data.isel(time=slice(10, None)))
    return streamst.replay(early, config=config), stream


@pytest.mark.parametrize(("first", "config"), [(1, {}), (4, {}), (4, {"anomalies": "none"})])
def test_earlier_weights_keep_their_periods_and_their_names(first, config, tmp_path):
    before, stream = grown(first, config, tmp_path)
    expected, found = before.weights(), stream.weights()
    assert found.sizes["time"] == 16 and before.status()["members"] != stream.status()["members"]
    assert_same(found[list(expected)].sel(time=expected.time, member=expected.member), expected, 1e-6)
    np.testing.assert_allclose(found.a_weight.sum("member"), 1, atol=1e-6)
    latest = stream.status()["weights"]["a"]
    np.testing.assert_allclose(found.a_weight[-1, 0].sel(member=list(latest)), list(latest.values()), atol=1e-6)


def test_an_earlier_span_is_scored_with_the_members_that_it_had():
    before, stream = grown(4, {})
    assert_same(stream.score(end="2000-10", leads=[1]), before.score(leads=[1]))
