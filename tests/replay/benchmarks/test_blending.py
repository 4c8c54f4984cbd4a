from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import norm

from replay.benchmarks.skill import blending
from replay.benchmarks.skill.crps import crps
from replay.benchmarks.skill.emos import Pairs, Variant, emos, normal_crps


def planted(runs, sites):
    """Runs at lead 2 whose truth is N(1 + x̄/2, 0.3²)."""
    rng = np.random.default_rng(0)
    members = rng.normal(size=(runs, sites, 1, 1)) + 0.2 * rng.normal(size=(runs, sites, 1, 4))
    mean = 1 + members.mean((2, 3)) / 2
    verified, phase = (np.arange(runs) - 1).clip(0), np.arange(runs) / 12 % 1
    return Pairs(members, rng.normal(mean, 0.3), verified, phase), mean


@pytest.mark.parametrize("censored", [False, True])
def test_the_closed_form_is_the_crps_of_the_quantiles_and_has_its_slopes(censored):
    levels, observed = (np.arange(20000) + 0.5) / 20000, np.array([0.0, 0.4, 3.0])

    def numerical(mean, sd):
        return crps(norm.ppf(levels, mean, sd).clip(0 if censored else -np.inf), levels, observed)

    by_mean = (numerical(0.51, 1.5) - numerical(0.49, 1.5)) / 0.02
    by_sd = (numerical(0.5, 1.5 * 1.01) - numerical(0.5, 1.5 * 0.99)) / 0.02
    found = normal_crps(0.5, 1.5, observed, censored)
    np.testing.assert_allclose(found, [numerical(0.5, 1.5), by_mean, by_sd], atol=1e-3)


@pytest.mark.parametrize("local", [False, True])
def test_emos_finds_a_planted_regression(local):
    pairs, mean = planted(800, 2)
    low, median, high = np.moveaxis(emos(pairs, Variant(local), 795, norm.cdf([-1, 0, 1])), -1, 0)
    np.testing.assert_allclose(median, mean[795:], atol=0.07)
    np.testing.assert_allclose((high - low) / 2, 0.3, rtol=0.15)


@pytest.mark.parametrize("variant", [blending.LOCAL[-1], blending.SHARED[-1]], ids=str)
def test_emos_knows_only_the_runs_that_were_verified(variant):
    pairs, _ = planted(40, 2)
    changed = replace(pairs, observed=pairs.observed + 5 * (np.arange(40) >= 35)[:, None])
    before, after = (emos(each, variant, 35, blending.LEVELS) for each in (pairs, changed))
    np.testing.assert_array_equal(before[:2], after[:2])
    assert not np.allclose(before[2], after[2])


def test_the_blend_and_emos_are_scored_on_the_periods_that_the_runs_are_for(tmp_path, capsys):
    rng, times = np.random.default_rng(0), pd.date_range("2000-01", periods=40, freq="MS")
    truth, sites = rng.normal(size=(40, 3)), {"station": list("abc"), "lat": ("station", [1.0, 2, 3])}
    sites["lon"] = ("station", [4.0, 6, 5])
    members = 2 + truth[2:, None, None] + rng.normal(0, 0.2, (38, 1, 4, 3))
    xr.Dataset({"temp": (("time", "station"), truth)}, {"time": times} | sites).to_netcdf(tmp_path / "a_observed.nc")
    runs = xr.Dataset({"temp": (("init", "lead", "member", "station"), members)}, {"init": times[:-2], "lead": [2]})
    runs.assign_coords(sites).to_netcdf(tmp_path / "a_forecast.nc")
    blending.main(["a", "--folder", str(tmp_path)])
    words = capsys.readouterr().out.splitlines()[1].split()
    assert words[3] == "57"
    # The mean of four members has an sd of 0.1, and so a CRPS of 0.056. Climatology has ten times that.
    assert float(words[-4]) == pytest.approx(0.056, rel=0.3)
    assert float(words[-3]) < 0.2
