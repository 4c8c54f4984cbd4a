"""Networks as a user meets them. All training is in one other process, so JAX's threads never start in this one."""

import json
import os
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import streamst
from tests.cli.commands import assert_one_message, attempt, finish, saved, spawn

CONFIG = {"dynbps.covariates": ["intercept", "elevation"]}
LEVELS = [0.9, 0.1, 0.5]
WINDOW, EMPTY = 4, 2

TRAINING = f"""
import json, streamst
from replay.studies.dynbps.amortised import simulation_study
print(json.dumps([float(ratio) for ratio in simulation_study(quick=True)]), file=sys.stderr)
options = dict(config={CONFIG}, window={WINDOW}, quantiles={LEVELS}, simulations=40, until="2002-06")
streamst.amortise(sys.argv[3], **options).save(sys.argv[3] + ".npz")
"""


@pytest.fixture(scope="module")
def archive():
    dataset = streamst.simulate(sites=12, periods=36, variables=2)
    return dataset.where(dataset.station != dataset.station[EMPTY])


@pytest.fixture(scope="module")
def trained(archive, tmp_path_factory):
    if not (find_spec("jax") and find_spec("optax")):
        pytest.skip("needs streamst[amortised]")
    folder = tmp_path_factory.mktemp("amortised")
    command = ["amortise", "train", saved(archive, folder / "data.nc"), "-o", folder / "network.npz"]
    command += ["--set", "dynbps.covariates=[intercept,elevation]", "--window", WINDOW, "--quantiles", "0.9,0.1,0.5"]
    command += ["--simulations", 40, "--until", "2002-06"]
    outcome = finish(spawn(*command, prelude=TRAINING, cwd=Path(__file__).parents[2]))
    assert outcome.status == 0, outcome.err
    return folder, outcome


@pytest.fixture(scope="module")
def path(trained):
    return trained[0] / "network.npz"


@pytest.fixture(scope="module")
def network(path):
    return streamst.open_network(path)


def test_on_fresh_simulations_the_loss_is_within_15_percent_of_the_exact_stacks(trained):
    reading, latent = json.loads(trained[1].err.splitlines()[-1])
    assert reading < 1.15 and latent < 1.15


def test_the_same_seed_gives_the_same_network_from_python_and_the_command(trained, network, archive):
    again = streamst.open_network(trained[0] / "data.nc.npz")
    xr.testing.assert_identical(again.forecast(archive), network.forecast(archive))


def test_it_is_near_the_exact_stack_on_periods_that_training_never_saw(network, archive):
    found = network.forecast(archive)
    stream = streamst.replay(archive.isel(time=slice(-WINDOW, None)), config=CONFIG | {"anomalies": "none"})
    exact = stream.forecast(quantiles=LEVELS)
    assert set(found) == {f"{name}{kind}_quantile" for name in archive for kind in ("", "_latent")}
    for name in archive:
        ours, theirs = found[f"{name}_quantile"], exact[f"{name}_quantile"]
        xr.testing.assert_identical(ours.isnull(), theirs.isnull())
        assert ours.attrs == theirs.attrs
        assert (abs(ours - theirs) / exact[f"{name}_sd"]).mean() < 0.25
        latent = found[f"{name}_latent_quantile"]
        assert latent.units == archive[name].units
        assert (latent.drop_isel(station=EMPTY).sortby("quantile").diff("quantile") > 0).all()


def test_the_command_forecasts_from_the_window_up_to_a_period_without_jax(path, network, archive, tmp_path):
    data = saved(archive, tmp_path / "data.nc")
    command = ("amortise", "forecast", data, "--network", path, "--until", "2001-06", "-o", tmp_path / "out.nc")
    outcome = finish(spawn(*command, prelude="import atexit; atexit.register(lambda: print('jax' in sys.modules))"))
    assert (outcome.status, outcome.out.split()[-1]) == (0, "False"), outcome.err
    expected = network.forecast(archive.sel(time=slice("2001-03", "2001-06")))
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "out.nc"), expected)


def test_sites_and_variables_in_another_order_are_matched(network, archive):
    order = np.random.default_rng(0).permutation(12)
    found = network.forecast(archive[["dewpoint", "temp"]].isel(station=order))
    xr.testing.assert_identical(found, network.forecast(archive).isel(station=order))


def test_values_at_a_site_that_it_does_not_cover_are_ignored_aloud(network, archive, caplog):
    xr.testing.assert_equal(network.forecast(archive.fillna(5.0)), network.forecast(archive))
    assert "ignores the sites that had gaps" in caplog.text


@pytest.mark.parametrize(
    ("changed", "words"),
    [
        (lambda a: a.drop_isel(station=5), "S00005 is absent"),
        (lambda a: a.assign_coords(station=[*a.station.values[:-1], "other"]), "other is new"),
        (lambda a: a.assign_coords(lat=a.lat + 0.03 * (a.station == "S00004").values), "S00004 is 3.3"),
        (lambda a: a.assign_coords(lat=a.lat + (a.station == "S00004").values), "S00004 is 111"),
        (
            lambda a: a.assign_coords(elevation=a.elevation + 9 * (a.station == "S00007").values),
            "'elevation' at site S00007",
        ),
        (lambda a: a[["temp"]], "no field 'dewpoint'.*network needs temp, dewpoint"),
        (lambda a: a.assign(temp=a.temp.assign_attrs(units="K")), "'temp' is in K"),
        (lambda a: a.isel(time=slice(3)), "window is 4 periods, but there are only 3"),
        (lambda a: a.drop_isel(time=-2), "gap in 2002-11"),
        (lambda a: a.where((a.time != a.time[-1]) | (a.station != "S00009")), "gap in 2002-12 at site S00009"),
        (lambda a: a.assign_coords(time=xr.date_range("2000-01-01", periods=36)), "fields are daily"),
    ],
)
def test_data_of_another_shape_are_refused_by_naming_the_difference(network, archive, changed, words):
    with pytest.raises(streamst.InputError, match=words):
        network.forecast(changed(archive))


def rewritten(path, target, document=(), **arrays):
    with np.load(path) as file:
        text = json.dumps(json.loads(file["document"].tobytes()) | dict(document))
        np.savez(target, **(dict(file) | {"document": np.frombuffer(text.encode(), np.uint8)} | arrays))


def flipped(path, target):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    target.write_bytes(content)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda old, new: None, "cannot be read"),
        (lambda old, new: new.write_bytes(old.read_bytes()[:-500]), "damaged"),
        (flipped, "damaged"),
        (lambda old, new: np.savez(new, other=np.ones(3)), "not a network"),
        (lambda old, new: rewritten(old, new, {"version": 2}), "has format 2"),
        (lambda old, new: rewritten(old, new, {"window": 5}), "damaged"),
        (lambda old, new: rewritten(old, new, weight_output_bias=np.full(6, np.nan)), "damaged"),
        (lambda old, new: rewritten(old, new, weight_output_bias=np.zeros(6, object)), "damaged"),
    ],
)
def test_a_damaged_foreign_or_pickled_file_is_refused(path, tmp_path, spoil, words):
    spoil(path, bad := tmp_path / "bad.npz")
    outcome = attempt("amortise", "forecast", path.with_name("data.nc"), "--network", bad, "-o", tmp_path / "out.nc")
    assert_one_message(outcome, "bad.npz", words)


def test_a_failed_save_leaves_the_old_file(network, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (target := tmp_path / "network.npz").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(streamst.WriteError, match="No space"):
        network.save(target)
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--window", 40], "only 36"),
        (["--simulations", 3], "at least 10"),
        (["--set", "anomalies=seasonal"], "DYNBPS alone"),
        (["--set", "dynbps.covariate_lag=0"], "future values"),
        (["--set", "dynbps.range=variogram", "--until", "2000-12"], "variogram needs 24"),
        (["-o", "network.nc"], ".npz"),
    ],
)
def test_training_refuses_what_it_cannot_imitate(path, tmp_path, options, words):
    assert_one_message(
        attempt("amortise", "train", path.with_name("data.nc"), "-o", tmp_path / "n.npz", *options), words
    )


def test_training_without_jax_names_the_extra(archive, monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    with pytest.raises(streamst.InputError, match=r"streamst\[amortised\]"):
        streamst.amortise(archive)
