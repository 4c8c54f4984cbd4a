"""The cache of derived arrays, by itself and in a stream."""

import gc

import numpy as np
import pytest
import xarray as xr

import streamst
from streamst.maths import kernels
from streamst.maths.derived import derived, keeping
from streamst.store import DerivedFiles, locate


@pytest.fixture(autouse=True)
def keep_small_arrays(monkeypatch):
    monkeypatch.setattr("streamst.store.derived_files.FEWEST_BYTES", 0)


class Calls:
    count = 0


def powers(values, power):
    Calls.count += 1
    return values**power, values.T


def one_run(folder, power=2):
    """Fetch and save as a writer does, and say whether anything had to be computed."""
    before, values = Calls.count, np.arange(6.0).reshape(2, 3)
    with keeping(files := DerivedFiles(locate(folder))):
        arrays = derived(powers, values, power)
    np.testing.assert_equal(arrays, [values**power, values.T])
    files.save()
    return Calls.count > before


def test_arrays_are_computed_once_for_each_input_and_those_out_of_use_are_deleted(tmp_path):
    assert [one_run(tmp_path), one_run(tmp_path), one_run(tmp_path, 3), one_run(tmp_path, 3)] == [True, False] * 2
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("damage", [lambda old: old[:100], lambda old: old[:60] + b"damage" + old[66:], lambda _: b""])
def test_a_damaged_file_is_computed_again_and_replaced(tmp_path, damage):
    one_run(tmp_path)
    (file,) = tmp_path.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [one_run(tmp_path), one_run(tmp_path)] == [True, False]


GLOBE = {"lat": np.arange(-75.0, 76, 30), "lon": np.arange(0.0, 360, 45)}


@pytest.mark.parametrize("backend", ["spectral", "zonal"])
def test_a_restart_decomposes_no_kernel_and_gives_the_same_bits(tmp_path, monkeypatch, backend):
    time = xr.date_range("2000-01", periods=5, freq="MS")
    values = np.random.default_rng(0).normal(size=(5, 6, 8))
    fields = xr.Dataset({"t": (("time", "lat", "lon"), values)}, {"time": time, **GLOBE})
    config = {"members": ["dynbps"], "dynbps.backend": backend}
    expected = streamst.replay(fields, config=config).forecast(2)
    gc.collect()
    streamst.replay(fields.isel(time=slice(4)), tmp_path, config=config)
    gc.collect()
    assert not kernels._in_use

    monkeypatch.setattr("scipy.linalg._decomp.get_lapack_funcs", None)
    xr.testing.assert_equal(streamst.replay(fields, tmp_path).forecast(2), expected)
