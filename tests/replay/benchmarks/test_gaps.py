import numpy as np
import pytest

import streamst
from replay.benchmarks.skill import gaps
from replay.benchmarks.skill.baselines import interpolate
from replay.examples import nino34


def test_the_baseline_follows_the_lapse_rate_and_the_square_of_distance():
    positions, hidden = np.array([[0.0, 0], [1, 0], [2, 0], [9, 0]]), np.array([True, False, False, False])
    heights = np.array([900.0, 0, 100, 300])
    np.testing.assert_allclose(interpolate((20 - heights / 100)[None], positions, heights, hidden), [[11]])
    np.testing.assert_allclose(interpolate(np.array([[99, 10, 5, np.nan]]), positions, heights * 0, hidden), [[9]])


def test_gaps_are_filled_about_as_well_as_by_mcmc(reference_data):
    score = gaps.holdout(reference_data)
    assert (score.count, round(score.rival, 3)) == (1000, 0.398)
    assert score.rmse <= 0.42
    assert 0.86 <= score.coverage <= 0.94


@pytest.mark.parametrize(
    ("network", "years", "splits"), [("netemp", None, 1), pytest.param("colorado", 6, 3, marks=pytest.mark.slow)]
)
def test_new_places_beat_inverse_distance_with_honest_intervals(reference_data, network, years, splits):
    # Mountain stations differ so much that the luck of one split outweighs the difference between the methods.
    found = [gaps.left_out(reference_data / f"{network}_monthly.nc", years, seed) for seed in range(splits)]
    for name in found[0]:
        rmse, rival, coverage = np.mean([(each[name].rmse, each[name].rival, each[name].coverage) for each in found], 0)
        assert rmse < rival, name
        assert 0.85 <= coverage <= 0.95, name


def test_the_nino_example_prints_the_past_and_the_future(tmp_path, capsys):
    fields = streamst.simulate(sites=12, periods=27, variables=1, grid=True)
    spread = {axis: np.linspace(*ends, fields.sizes[axis]) for axis, ends in (("lat", (-5, 5)), ("lon", (200, 230)))}
    fields.assign_coords(spread).to_netcdf(tmp_path / "sst.nc")
    nino34.main([str(tmp_path / "sst.nc")])
    said = capsys.readouterr().out
    assert (said.count("smoothed"), said.count("forecast"), said.count("nan")) == (3, 6, 0)
