import numpy as np
import pytest

import streamst
from replay.benchmarks.skill import nino_skill
from replay.benchmarks.skill.baselines import LinearInverse


@pytest.fixture(scope="module")
def fields():
    made = streamst.simulate(sites=12, periods=66, variables=1, grid=True)
    ends = {"lat": (-1, 1), "lon": (200, 230)}
    return made.assign_coords({axis: np.linspace(*ends[axis], made.sizes[axis]) for axis in ends})


def test_the_linear_inverse_model_continues_a_travelling_wave():
    time = np.arange(130)
    wave = np.sin(2 * np.pi * (time[:, None] / 40 - np.arange(9) / 9)) + (time % 12)[:, None]
    model = LinearInverse.fit(wave[:120], time[:120] % 12, np.linspace(1, 2, 9), modes=2)
    np.testing.assert_allclose(model.forecasts(wave[119], 11, 6)["linear inverse"], wave[125], atol=1e-8)


def test_the_errors_are_those_of_a_hindcast_of_the_index(fields):
    found, index = nino_skill.errors(fields, 3), fields["temp"].mean(["lat", "lon"])
    past = streamst.replay(fields).hindcast(9, start="2005-01")["temp_mean"].mean(["lat", "lon"])
    assert found["streamst"][4] == pytest.approx(((past - index) ** 2).mean().item() ** 0.5, rel=1e-3)
    usual = index.values[:60].reshape(5, 12).mean(0)[:6]
    assert found["climatology"][0] == pytest.approx(np.mean((index.values[60:] - usual) ** 2) ** 0.5, rel=1e-3)


def test_the_study_prints_a_row_for_each_forecaster(fields, tmp_path, monkeypatch, capsys):
    fields.to_netcdf(tmp_path / nino_skill.ARCHIVE)
    monkeypatch.setenv("STREAMST_REFERENCE_DATA", str(tmp_path))
    nino_skill.main([])
    said = capsys.readouterr().out
    assert [line.split()[0] for line in said.splitlines()] == [
        "RMSE",
        "streamst",
        "linear",
        "persistence",
        "climatology",
    ]
    assert "nan" not in said
