import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import streamst
from streamst import InputError
from streamst.fields import Domain
from streamst.views.maps import SiteMap

UNITS = r"$\per$"


def gridded(lon=(170.0, 175.0, -180.0, -175.0), periods=50, calendar="standard"):
    time = xr.date_range("2000", periods=periods, freq="MS", calendar=calendar)
    values = np.random.default_rng(0).normal(size=(periods, 3, 4)) + 5 * np.cos(np.arange(periods) / 2)[:, None, None]
    values[:, 0, 0] = np.nan
    coords = {"time": time, "lat": [55.0, 60.0, 65.0], "lon": list(lon)}
    return xr.DataArray(values, coords, name="cost", attrs={"units": UNITS})


@pytest.fixture(scope="module")
def fields():
    fields = gridded()
    fields[44:] += 30
    return fields


@pytest.fixture(scope="module")
def stream(fields):
    return streamst.replay(fields.to_dataset())


def drawn(stream, kind, **options):
    return streamst.plot(stream, kind, **options).axes[0]


def cells(axes):
    return axes.collections[0].get_array().filled(np.nan)


def lines(axes):
    return {line.get_label(): line for line in axes.lines}


def test_an_anomaly_is_what_departs_from_the_seasons_in_true_shape_and_centred_on_zero():
    fields, planted = 0.05 * gridded(calendar="360_day"), np.zeros((3, 4))
    planted[0, 0], planted[1, 1], planted[2, 3] = np.nan, 2.0, -2.0
    fields += 10 * np.cos(np.pi * fields.time.dt.month / 6)
    fields[-1] += planted
    axes = drawn(streamst.replay(fields.to_dataset()), "anomaly")
    np.testing.assert_allclose(cells(axes), planted, atol=0.5)
    low, high = axes.collections[0].get_clim()
    assert low == -high
    assert axes.get_aspect() == pytest.approx(2)
    assert axes.collections[0].colorbar.ax.get_ylabel() == UNITS
    assert axes.get_title("left") == "cost anomaly in 2004-02"


def test_a_forecast_of_the_seasons_alone_has_no_anomaly():
    stream = streamst.replay(gridded(periods=30).to_dataset(), config={"members": ["climatology"]})
    assert np.nanmax(np.abs(cells(drawn(stream, "forecast-anomaly", lead=4)))) < 1e-4


def test_the_maps_of_the_forecast_are_the_forecast_at_that_lead(stream):
    forecast = stream.forecast(3).isel(time=2)
    mean, (low, _, high) = forecast["cost_mean"], forecast["cost_quantile"].transpose("quantile", ...)
    for kind, expected in (("forecast", mean), ("uncertainty", high - low)):
        np.testing.assert_allclose(cells(drawn(stream, kind, lead=3)), expected, atol=1e-4)


def test_the_fan_is_that_of_the_nearest_cell(stream, fields):
    axes = drawn(stream, "fan", site={"lat": 64, "lon": 186})
    found = lines(axes)
    np.testing.assert_allclose(found["observed"].get_ydata(), fields[-36:, 2, 3])
    np.testing.assert_allclose(found["smoothed"].get_ydata(), stream.smooth("2001-03")["cost_mean"][:, 2, 3], atol=1e-4)
    np.testing.assert_allclose(found["forecast"].get_ydata(), stream.forecast(12)["cost_mean"][:, 2, 3], atol=1e-4)
    assert found["forecast"].get_xdata()[0] == found["observed"].get_xdata()[-1] + 1
    assert axes.get_title("left") == "cost at 65°N, 175°W"
    assert "55°N, 170°E" not in drawn(stream, "fan", site={"lat": 54, "lon": 170}).get_title("left")


def test_skill_and_calibration_are_those_that_score_gives(stream):
    scores, found = stream.score().sel(variable="cost"), lines(drawn(stream, "skill"))
    for baseline in ("climatology", "persistence"):
        np.testing.assert_allclose(found[f"against {baseline}"].get_ydata(), scores[f"skill_{baseline}"])
    np.testing.assert_allclose(lines(drawn(stream, "calibration"))["50% interval"].get_ydata(), scores["coverage_50"])


def test_the_weights_fill_the_chart_with_dynbps_as_one_band(stream):
    axes = drawn(stream, "weights")
    labels = [band.get_label() for band in axes.collections]
    assert labels == ["climatology", "persistence", "local", "modes", "seasonal-lim", "dynbps"]
    assert axes.collections[-1].get_paths()[0].vertices[:, 1].max() == pytest.approx(1)


def test_with_many_models_each_band_of_the_weights_has_its_own_colour():
    fields = gridded(periods=24)
    runs = fields.shift(time=-1).rename(time="init").expand_dims(lead=[1]).to_dataset()
    rng = np.random.default_rng(1)
    models = {f"m{index}": runs + rng.normal(0, 0.1 + index, runs["cost"].shape) for index in range(9)}
    bands = drawn(streamst.replay(fields.to_dataset(), forecasts=models), "weights").collections
    assert bands[-1].get_label() == "the others"
    assert len({tuple(band.get_facecolor()[0]) for band in bands}) == len(bands) <= 8
    assert bands[-1].get_paths()[0].vertices[:, 1].max() == pytest.approx(1)


def test_a_shift_is_marked_after_it_began_and_boxed_across_the_date_line(stream):
    timeline = drawn(stream, "alerts")
    assert 44 <= lines(timeline)["shift up"].get_xdata()[0] - (timeline.get_xlim()[0] + 0.5) <= 47
    x, y = lines(drawn(stream, "alert-map"))["shift up"].get_xydata()[0]
    assert 175 < x < 181
    assert 59 < y < 62


def test_a_box_across_the_edge_of_a_global_map_is_not_drawn_through_the_middle():
    globe = SiteMap(Domain.from_sites({"lat": np.zeros(36), "lon": np.arange(0, 360, 10)}))
    x, _ = globe.outline({"lon": [340, 20], "lat": [-5, 5]})
    assert np.nanmax(np.abs(np.diff(x))) < 1
    assert not ((x > 20.01) & (x < 339.99)).any()


@pytest.mark.parametrize("lon", [(350.0, 355.0, 0.0, 5.0), (0.0, 5.0, 350.0, 355.0)])
def test_a_region_across_a_seam_of_longitude_stays_in_one_piece(lon):
    assert np.ptp(drawn(streamst.replay(gridded(lon, 1).to_dataset()), "latest").get_xlim()) == pytest.approx(20)


def test_a_plot_goes_on_the_axes_given_and_leaves_the_rest_of_the_figure_alone(stream):
    figure = Figure()
    title = figure.suptitle("$x^2$")
    assert streamst.plot(stream, "latest", ax=figure.add_subplot()) is figure
    assert title.get_parse_math()


def test_a_notebook_can_show_a_plot_whose_units_are_not_valid_mathematics(stream):
    assert streamst.plot(stream, "fan")._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("kind", "wrong", "said"),
    [
        ("pie", {}, "choose among latest"),
        ("fan", {"variable": "rain"}, "choose among cost"),
        ("forecast", {"lead": 0}, "lead is 0"),
        ("weights", {"lead": 5}, "kept for leads"),
        ("fan", {"site": {"x": 1, "y": 2}}, "lat and lon"),
        ("fan", {"site": "Oslo"}, "no site 'Oslo'"),
    ],
)
def test_what_the_stream_does_not_have_is_refused(stream, kind, wrong, said):
    with pytest.raises(InputError, match=said):
        streamst.plot(stream, kind, **wrong)


def test_a_stream_describes_itself_and_keeps_markup_as_text():
    stream = streamst.replay(gridded(periods=2).rename("<b>").to_dataset())
    assert repr(stream) == "<Stream of <b>: 2 monthly fields, 2000-01 to 2000-02, 3 × 4 cells, in memory>"
    assert "&lt;b&gt;" in stream._repr_html_()
    assert "<b>" not in stream._repr_html_()
