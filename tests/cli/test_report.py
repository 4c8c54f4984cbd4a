import html
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import streamst
from streamst.engine.state import issued
from streamst.views import findings
from streamst.views.pages import Picture
from tests.cli.commands import attempt, run


@pytest.fixture(autouse=True)
def unrendered(monkeypatch, tmp_path):
    """Figures are built but not turned into pixels, which the browser's tests do."""
    monkeypatch.setattr(Picture, "of", lambda figure, title, reading: Picture(title, reading, "", 1, 1))
    monkeypatch.chdir(tmp_path)


def reported(fields, *options, config=None):
    streamst.replay(fields, "s", config=config)
    run("report", "--store", "s", *options, "-o", "page.html")
    return html.unescape(Path("page.html").read_text(encoding="utf-8")).replace("\xa0", " ")


def test_a_report_opens_with_the_mean_by_area_and_its_departure_from_normal():
    values = np.zeros((25, 2, 2))
    values[-1] = [[3.0], [6.0]]  # the cells at 60° are half the size
    coords = {"time": xr.date_range("2000", periods=25, freq="MS"), "lat": [0.0, 60.0], "lon": [0.0, 5.0]}
    page = reported(xr.DataArray(values + 280, coords, name="t", attrs={"units": "K"}).to_dataset())
    assert re.search(r"averaged 284\.0+ K in 2002-01, [1-4]\.\d+ K above normal", page)
    assert page.count("<img") == 8
    assert "Not drawn" not in page


def test_one_field_gives_its_map_and_the_reasons_for_what_is_absent():
    page = reported(streamst.simulate(sites=6, periods=1, variables=1))
    assert "<h3>temp in 2000-01</h3>" in page
    assert "anomalies need 2 years" in page
    assert "no forecast has yet been put to the test" in page


def test_a_mean_over_few_of_the_sites_says_so():
    fields = streamst.simulate(sites=6, periods=2, variables=1)
    fields["temp"][-1, 2:] = np.nan
    assert "in 2000-02 at the 2 sites with a value. The forecast for 2000-03 there is" in reported(fields)


def test_a_single_series_has_charts_and_no_maps():
    time = xr.date_range("2000", periods=9, freq="D", calendar="360_day")
    page = reported(xr.DataArray(np.arange(9.0), {"time": time}, name="level").to_dataset())
    assert "a single series, so there are no maps" in page
    assert page.count("<img") == 4


def test_a_variable_with_no_values_gives_way_and_is_accounted_for(monkeypatch):
    fields = streamst.simulate(sites=4, periods=3, variables=2)
    fields["temp"][:] = np.nan
    monkeypatch.setattr("streamst.views.report.page.MOST_VARIABLES", 1)
    assert "dewpoint forecast for" in reported(fields)
    page = reported(fields, "--var", "temp")
    assert "temp has had no value yet" in page
    assert "1 more variable;" in page


def test_dynbps_alone_with_a_covariate_says_why_it_has_no_forecast():
    config = {"members": ["dynbps"], "dynbps.covariates": ["dewpoint"], "dynbps.covariate_lag": 0}
    page = reported(streamst.simulate(sites=4, periods=5, variables=2), config=config)
    assert "the forecast needs the coming values of dewpoint" in page
    assert "They were given the coming values of dewpoint" in page
    assert "temp member weights" in page


def test_a_fit_that_failed_is_told_at_the_top():
    config = {"retrain": [{"model": "predictive-process", "window": 12, "timeout": 0.001}]}
    page = reported(streamst.simulate(sites=6, periods=13, variables=1), config=config)
    assert "The latest fit of predictive-process was not promoted: timed out." in page.partition("<h2")[0]
    assert "The next is due after 2001-12." in page


def test_a_report_says_which_periods_and_sites_it_scored(monkeypatch):
    monkeypatch.setattr(issued, "PERIODS", {"monthly": (3, 3)})
    monkeypatch.setattr(findings, "MOST_SITES", 2)
    page = reported(streamst.simulate(sites=5, periods=8, variables=1))
    assert "from 2000-06 to 2000-08, at 2 of the 5 sites" in page


def test_scoring_starts_after_a_snapshot_when_the_walk_from_an_earlier_one_is_too_long(monkeypatch):
    monkeypatch.setattr(issued, "PERIODS", {"monthly": (24, 24)})
    monkeypatch.setattr(findings, "LEAD_IN", 0)
    config = {"members": ["climatology"], "alerts.detector": "none"}
    page = reported(streamst.simulate(sites=2, periods=48, variables=1), config=config)
    # Snapshots are at multiples of 16 months since the year 0, so the first is at 2001-05, and the longest lead is 12.
    assert "from 2002-05 to 2003-12" in page


@pytest.mark.parametrize(
    ("options", "said"),
    [
        (("--store", "s", "-o", "page.nc"), "end the name with .html"),
        (("--store", "s", "--var", "rain", "-o", "page.html"), "choose among temp"),
        (("--store", "nowhere", "-o", "page.html"), "nowhere"),
    ],
)
def test_a_refusal_leaves_the_old_page(options, said):
    streamst.replay(streamst.simulate(sites=2, periods=1, variables=1), "s")
    Path("page.html").write_text("old")
    outcome = attempt("report", *options)
    assert (outcome.status, Path("page.html").read_text()) == (2, "old")
    assert said in outcome.err
