import numpy as np
import pytest

import streamst
from streamst.errors import InputError

PAPER = {"anomalies": "none", "members": ["dynbps"], "dynbps.alpha": 0.8, "dynbps.range": 500.0}
SETTINGS = {"dynbps.covariates": "dewpoint", "dynbps.covariate_lag": 0}


def fields_and_places(sites=8):
    """The first station reports only the covariate, and the second nothing."""
    fields = streamst.simulate(sites=sites, periods=7, variables=2).astype(float)
    fields["temp"][:, :2] = fields["dewpoint"][:, 1] = np.nan
    return fields, [{axis: fields[axis].values[[site]] for axis in ("lat", "lon")} for site in (0, 1)]


def test_a_site_that_reports_only_covariates_is_forecast_as_an_empty_period_there_is_smoothed():
    fields, (place, _) = fields_and_places()
    stream = streamst.replay(fields.isel(time=slice(6)), config=PAPER | SETTINGS)
    ahead = stream.forecast(at=place, future=fields)
    fields["temp"][6] = np.nan
    stream.update(fields)
    expected, there = stream.smooth(noise=True), stream.smooth(at=place, noise=True)
    for name in ("temp_mean", "temp_sd"):
        np.testing.assert_allclose(ahead[name][0, 0], expected[name][6, 0], rtol=1e-6)
        np.testing.assert_allclose(there[name][:, 0], expected[name][:, 0], rtol=1e-6)


@pytest.mark.parametrize("tiles", [{}, {"dynbps.tile": 10}])
def test_the_papers_model_answers_where_its_covariates_are_logged_and_nowhere_else(tiles):
    fields, (supplied, empty) = fields_and_places(24)
    fields["dewpoint"][1:, 0] = np.nan
    stream = streamst.replay(fields.isel(time=slice(6)), config=PAPER | SETTINGS | tiles)
    assert stream.forecast(at=supplied, future=fields, draws=2).to_dataarray().notnull().all()
    with pytest.raises(InputError, match="not known at new places"):
        stream.forecast(at=empty, future=fields)


@pytest.mark.parametrize("tiles", [{}, {"dynbps.tile": 10}])
def test_the_default_stack_forecasts_such_a_site_as_it_does_a_place_ten_metres_off(tiles):
    fields, (place, _) = fields_and_places(24)
    stream = streamst.replay(fields.isel(time=slice(6)), config=SETTINGS | tiles)
    there, near = (stream.forecast(at=each, future=fields) for each in (place, place | {"lat": place["lat"] + 1e-4}))
    for name in ("temp_mean", "temp_sd"):
        np.testing.assert_allclose(there[name], near[name], rtol=1e-3)
