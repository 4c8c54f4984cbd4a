"""What the dashboard is told agrees with the Python interface and with the data."""

import numpy as np
import pytest
import xarray as xr

import streamst
from streamst.engine.stream import view_of
from streamst.errors import InputError
from streamst.fields import Coordinate, Domain
from streamst.views.dashboard.answers import Answers
from streamst.views.dashboard.layout import layout

FIELDS = streamst.simulate(sites=6, periods=14, variables=2, missing=0.1)
OTHER = list(FIELDS.data_vars)[1]


def answers(stream):
    with view_of(stream) as view:
        return Answers(view)


@pytest.mark.parametrize(
    ("fields", "config"),
    [
        (FIELDS, None),
        (FIELDS.drop_vars(["lat", "lon", "elevation"]), None),
        (FIELDS, {"members": ["dynbps"], "anomalies": "none"}),
        (FIELDS[[OTHER, "temp"]], {"dynbps.covariates": [OTHER]}),
    ],
    ids=["default", "no coordinates", "the paper's model", "a covariate comes first"],
)
def test_one_site_gets_what_the_whole_field_would(fields, config):
    stream = streamst.replay(fields, config=config)
    told, forecast, past = answers(stream), stream.forecast(12), stream.smooth("2000-10")
    history, smoothed = told.history("temp", 4, None, 5), told.smoothing("temp", 4, None, 5)
    assert history["labels"][:6] == ["2000-10", "2000-11", "2000-12", "2001-01", "2001-02", "2001-03"]
    np.testing.assert_allclose(history["observed"], fields["temp"][-5:, 4])
    np.testing.assert_allclose(history["forecast"]["mean"], forecast["temp_mean"][:, 4], rtol=1e-6)
    np.testing.assert_allclose(history["forecast"]["bands"][3], forecast["temp_quantile"][2, :, 4], rtol=1e-5)
    np.testing.assert_allclose(smoothed["bands"], past["temp_quantile"][[0, 2], :, 4], rtol=1e-5)
    np.testing.assert_allclose(told.map("temp", "uncertainty", None, 3)["values"], forecast["temp_sd"][2], rtol=1e-6)
    assert told.history("temp", 4, 2000 * 12 + 6, 5)["forecast"] is None
    for wrong in (("wind", 4, None), ("temp", 6, None), ("temp", 4, 0)):
        with pytest.raises(InputError, match="choose another"):
            told.history(*wrong, 5)


def test_smoothing_that_is_kept_for_the_next_click_does_not_outlast_a_new_field(monkeypatch):
    stream = streamst.replay(FIELDS.isel(time=slice(12)))
    december = 2000 * 12 + 11
    answers(stream).smoothing("temp", 0, december, 3)
    stream.update(FIELDS)
    expected = stream.smooth("2000-10", "2000-12")["temp_mean"]
    for site in (0, 3):
        np.testing.assert_allclose(answers(stream).smoothing("temp", site, december, 3)["mean"], expected[:, site])
    monkeypatch.setattr("streamst.views.dashboard.answers.KEPT_VALUES", 0)
    np.testing.assert_allclose(answers(stream).smoothing("temp", 5, december, 3)["mean"], expected[:, 5], rtol=1e-6)


def test_an_anomaly_is_in_the_data_s_units_even_under_a_transform():
    months, rng = np.arange(96)[:, None], np.random.default_rng(0)
    centre = 5 + np.cos(months * np.pi / 6)
    # The mean of a square is the square of the mean, plus the variance.
    rain, expected = (centre + rng.normal(size=(96, 40))) ** 2, centre**2 + 1
    time = xr.date_range("2000-01", periods=96, freq="MS")
    fields = xr.Dataset({"rain": (("time", "station"), rain)}, {"time": time, "station": np.arange(40)})
    told = answers(streamst.replay(fields, config={"transforms": {"rain": "sqrt"}, "members": ["climatology"]}))
    maps = [told.map("rain", "anomaly", 2000 * 12 + month, 1) for month in range(96)]
    errors = np.array([each["values"] for each in maps]) - (rain - expected)
    assert abs(errors.mean()) < 0.4 and np.abs(errors.mean(1)).max() < 2.5
    assert all(each["scale"]["low"] == -each["scale"]["high"] for each in maps)


def grid(lat, lon, dims=("lat", "lon")):
    axes = {"lat": np.array(lat, float), "lon": np.array(lon, float)}
    flat = axes["lat"].ndim == 1
    coordinates = {name: Coordinate((name,) if flat else dims, values) for name, values in axes.items()}
    shape = tuple(len(axes[dim]) for dim in dims) if flat else axes["lat"].shape
    return Domain(dims, shape, coordinates, {"lat": "lat", "lon": "lon"})


ROW, COLUMN = np.mgrid[:5, :6]


@pytest.mark.parametrize(
    "domain",
    [
        grid([50, 45, 30], [0, 5, 350, 355]),
        grid([-5, 0, 5], [170, 180, -170, -160], ("lon", "lat")),
        grid(40 + 2 * ROW + 0.5 * COLUMN, 3 * COLUMN - ROW, ("j", "i")),
        grid([60, 70, 80], np.arange(0, 360, 30)),
    ],
    ids=["across Greenwich", "transposed, across the date line", "curved", "polar"],
)
def test_each_site_lies_in_its_own_cell(domain):
    found = layout(domain)
    x, y = found["projected"] or (found["east"], found["north"])
    cells = found["sites"][np.searchsorted(found["rows"], y) - 1, np.searchsorted(found["columns"], x) - 1]
    assert cells.tolist() == list(range(domain.size))
    np.testing.assert_allclose(found["east"] % 360, domain.axes["lon"] % 360)
