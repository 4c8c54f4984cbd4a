"""pandas tables as archives, and pandas' and numpy's dates as periods."""

import datetime
import gc
import tempfile

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import streamst
from streamst.archives import ReadOptions, open_archive
from streamst.errors import InputError
from streamst.fields import Calendar

QUICK = {"members": ["climatology"]}
VALUES = np.arange(42.0).reshape(14, 3) / 8
WIDE = pd.DataFrame(VALUES, pd.date_range("2000", periods=14, freq="MS"), ["007", "Ávila", "b, c"])
LONG = WIDE.rename_axis(index="date", columns="station").stack().rename("temp").reset_index()
FORMS = {
    "long": LONG,
    "filtered": LONG.set_axis(LONG.index * 3 + 5),
    "dates in the index": LONG.set_index("date").rename_axis(None),
    "both in the index": LONG.set_index(["date", "station"]),
    "series": WIDE.stack(),
    "pivoted": LONG.pivot(index="date", columns="station"),
    "wide": WIDE,
    "dates in a column": WIDE.reset_index(),
    "dates across": WIDE.T,
    "periods": WIDE.to_period(),
    "month ends": WIDE.set_axis(pd.date_range("2000", periods=14, freq="ME")),
    "zoned": WIDE.tz_localize("Asia/Tokyo"),
    "text": WIDE.set_axis(WIDE.index.strftime("%Y-%m")),
    "nullable": WIDE.astype("Float32"),
    "pieces": [LONG[:21], LONG[21:]],
}


@pytest.mark.parametrize("form", FORMS)
def test_a_table_is_read_in_any_of_its_forms(form):
    with open_archive(FORMS[form], ["temp"]) as archive:
        order = [archive.schema.domain.identities.index(each) for each in WIDE]
        assert archive.periods.tolist() == list(range(24000, 24014))
        np.testing.assert_array_equal([each.values[order, 0] for each in archive.fields()], VALUES)


def test_the_sites_may_be_a_table_too():
    sites = pd.DataFrame({"lat": [1, 2, 3], "lon": [4, 5, 7]}, WIDE.columns)
    with open_archive(WIDE, ["temp"], options=ReadOptions.of(sites=sites)) as archive:
        domain = archive.schema.domain
    assert dict(zip(domain.identities, domain.axes["lat"], strict=True)) == sites["lat"].to_dict()


def test_a_stream_learns_from_a_series_as_from_its_file(tmp_path, monkeypatch):
    series = WIDE["Ávila"].rename("flow").rename_axis("date")
    series.to_csv(tmp_path / "flow.csv")
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    stream = streamst.replay(series, until=2000, config=QUICK)
    assert stream.update(series[12:13]).new == stream.update(series[13:]).new == 1
    xr.testing.assert_allclose(stream.forecast(2), streamst.replay(tmp_path / "flow.csv", config=QUICK).forecast(2))
    assert stream.update(predictors=WIDE["007"].rename("nao")).predictor_periods == 14
    assert "streamst-table" not in str(stream.last_intake)
    assert stream.values(2000, "2000").sizes["time"] == 12
    assert stream.hindcast(start=pd.Timestamp("2001-01-20"), end=pd.Period("2001")).sizes["time"] == 2
    assert stream.drop(np.datetime64("2000-10-01T00:00"), 2000) == stream.accept(pd.Period("2000Q4"), 2000) == 3
    gc.collect()
    assert not list((tmp_path / "scratch").iterdir())


@pytest.mark.parametrize(
    ("table", "words"),
    [(LONG[:0], "is empty"), (LONG.drop(columns="date"), "dates"), (pd.concat([LONG, LONG[:1].assign(temp=9)]), "9")],
)
def test_a_bad_table_is_refused_as_the_table(table, words):
    with pytest.raises(InputError, match=f"^the table.*{words}"):
        open_archive(table)


@pytest.mark.parametrize(
    ("given", "first", "last"),
    [
        (1992, "1992-01-01", "1992-12-31"),
        ("1992", "1992-01-01", "1992-12-31"),
        (np.int64(1992), "1992-01-01", "1992-12-31"),
        (pd.Period("1992"), "1992-01-01", "1992-12-31"),
        (pd.Period("1992Q2"), "1992-04-01", "1992-06-30"),
        (np.datetime64("1992-02"), "1992-02-01", "1992-02-29"),
        (pd.Period("1992-02-03"), "1992-02-03", "1992-02-03"),
        (pd.Timestamp("1992-02-03 23:00", tz="America/Lima"), "1992-02-03", "1992-02-03"),
        (datetime.date(1992, 2, 3), "1992-02-03", "1992-02-03"),
        (cftime.DatetimeNoLeap(1992, 2, 3, 12), "1992-02-03", "1992-02-03"),
        (xr.DataArray(np.datetime64("1992-02-03", "ns")), "1992-02-03", "1992-02-03"),
    ],
)
def test_a_period_may_be_a_year_or_any_kind_of_date(given, first, last):
    daily = Calendar("daily")
    assert [daily.label(daily.parse(given, end)) for end in (False, True)] == [first, last]


@pytest.mark.parametrize("given", [pd.NaT, np.datetime64("NaT", "D"), 12, 1991.5, True])
def test_what_is_no_period_is_refused(given):
    with pytest.raises(InputError, match="is not a period"):
        Calendar("monthly").parse(given)
