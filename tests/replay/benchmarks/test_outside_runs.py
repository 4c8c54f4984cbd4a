import numpy as np
import pytest
import xarray as xr

from replay.benchmarks.speed import outside_runs


def test_a_days_run_forecasts_the_days_after_its_field(tmp_path):
    truth = np.arange(20, dtype=np.float32)[:, None, None] + np.zeros((4, 8), np.float32)
    field, run = map(xr.load_dataset, outside_runs.write_day(tmp_path, truth, 3, 51, np.random.default_rng(0)))
    assert run["init"].item() == field["time"].item()
    assert field["t2m"].mean() == 3
    assert run["t2m"].mean(["init", "member", "lat", "lon"]).values == pytest.approx(np.arange(5, 20), abs=0.1)
