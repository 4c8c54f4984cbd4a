"""The choice of back end."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import streamst
from streamst.engine import resources
from streamst.maths.dynbps.zonal_kernel import ZonalKernel
from streamst.online.planning import backends
from tests.archives_made import assert_same, stations, weather

CONFIG = {"members": "dynbps", "dynbps.alpha": 0.8, "dynbps.range": 3000.0, "dynbps.rho": 0.7}


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    for name, value in (("MOST_SITES", 50), ("LARGE_TILE", 100), ("SMALL_TILE", 40)):
        monkeypatch.setattr(backends, name, value)


def globe(steps=5):
    coords = {"time": pd.date_range("2000", periods=steps, freq="MS"), "lat": np.arange(-75.0, 76, 30)}
    values = np.random.default_rng(0).normal(size=(steps, 6, 24))
    return xr.Dataset({"a": (("time", "lat", "lon"), values)}, coords | {"lon": np.arange(0.0, 360, 15)})


def chosen(fields, **config):
    status = streamst.replay(fields, config=CONFIG | config).status()
    return status["backend"], status["exact"], status.get("tiles", {}).get("most_sites")


def test_a_small_domain_is_filtered_whole():
    assert chosen(stations(*weather(2))) == (["dense"], True, None)


def test_a_full_grid_stays_zonal_through_a_lost_period_and_a_stray_gap():
    fields = globe()
    fields.a[2], fields.a[3, 0, 0] = np.nan, np.nan
    assert chosen(fields) == (["zonal"], True, None)


def test_a_masked_grid_has_large_tiles_and_no_zonal_set_up(monkeypatch):
    monkeypatch.delattr(ZonalKernel, "_fold")
    fields = globe()
    fields.a[:, 2:4, :9] = np.nan
    assert chosen(fields) == (["tiles"], False, 100)


def test_a_region_has_large_tiles_and_a_network_with_gaps_small_ones():
    assert chosen(globe(2).isel(lon=slice(20)))[2] == 100
    assert chosen(stations(*weather(2, n=60, missing=0.1)))[2] == 40


def test_a_middling_network_goes_to_tiles_when_its_gaps_move_and_is_still_smoothed_whole(monkeypatch):
    monkeypatch.setattr(backends, "MOST_DENSE", 30)
    fields, stack = stations(*weather(6, n=48, missing=0.1)), {"members": ["climatology", "dynbps"]}
    assert chosen(stations(*weather(2, n=48)), **stack) == chosen(fields) == (["dense"], True, None)
    default, dense = (
        streamst.replay(fields, config=CONFIG | stack | more) for more in ({}, {"dynbps.backend": "dense"})
    )
    assert (default.status()["backend"], dense.status()["backend"]) == (["tiles"], ["dense"])
    assert_same(default.smooth(include=["latent"]), dense.smooth(include=["latent"]))
    assert_same(default.smooth(), dense.smooth())


def test_gaps_that_start_to_move_change_nothing_earlier_and_a_restart_agrees(tmp_path):
    fields = globe(6)
    fields.a[3, :, :4], fields.a[4, :, 9:13] = np.nan, np.nan
    before = streamst.replay(fields, tmp_path / "s", until="2000-03", config=CONFIG)
    assert before.status()["backend"] == ["zonal"]
    stood = before.forecast().a_mean
    streamst.replay(fields, tmp_path / "s", until="2000-04")
    after = streamst.replay(fields, tmp_path / "s")
    assert after.status()["tiles"]["most_sites"] == 40
    np.testing.assert_allclose(after.hindcast(start="2000-04", end="2000-04").a_mean, stood)
    assert_same(after.forecast(), streamst.replay(fields, config=CONFIG | {"dynbps.tile": 40}).forecast())


def test_a_network_that_outgrows_the_whole_filter_goes_to_tiles():
    fields = stations(*weather(4, n=60))
    stream = streamst.replay(fields.isel(time=slice(2), station=slice(45)), config=CONFIG)
    assert stream.status()["exact"]
    stream.update(fields.isel(time=slice(2, None)))
    assert stream.status()["backend"] == ["tiles"]


def test_a_back_end_that_the_gaps_call_for_is_refused_if_it_would_not_fit(monkeypatch, tmp_path):
    monkeypatch.setattr(backends, "footprint", lambda choice, *_: 1e9 * (choice.backend == "tiles"))
    monkeypatch.setattr(resources, "available_memory", lambda: 4e9)
    fields = globe()
    fields.a[:, 2:4] = np.nan
    with pytest.raises(streamst.InputError, match=r"needs about 8\.\d GB"):
        streamst.replay(fields, tmp_path / "s")
    assert not (tmp_path / "s").exists()


@pytest.mark.parametrize(
    ("config", "message"),
    [({"dynbps.backend": "zonal"}, "not one"), ({"dynbps.backend": "dense", "dynbps.tile": 20}, "has no tiles")],
)
def test_a_back_end_that_cannot_be_had_is_refused(config, message):
    with pytest.raises(streamst.InputError, match=message):
        streamst.replay(stations(*weather(2)), config=config)
