import subprocess
import sys

import cftime
import numpy as np
import pytest

from streamst.errors import InputError
from streamst.fields import Calendar

NAMES = ["standard", "proleptic_gregorian", "noleap", "all_leap", "360_day", "julian"]


@pytest.mark.parametrize("name", NAMES)
def test_days_agree_with_cftime_over_the_centuries(name):
    calendar = Calendar("daily", name)
    periods = np.r_[np.arange(-700_000, 200_000, 4999), np.arange(-141_440, -141_410), np.arange(780, 800)]
    dates = cftime.num2date(periods, "days since 1970-01-01", name)
    labels = [f"{date.year:04d}-{date.month:02d}-{date.day:02d}" for date in dates]
    assert [calendar.label(period) for period in periods] == labels
    assert [calendar.parse(label) for label in labels] == periods.tolist()
    assert calendar.month(periods).tolist() == [date.month - 1 for date in dates]


@pytest.mark.parametrize(("name", "last"), [("standard", 29), ("noleap", 28), ("360_day", 30)])
def test_a_month_means_its_first_or_last_day(name, last):
    calendar = Calendar("daily", name)
    assert calendar.label(calendar.parse("2000-02")) == "2000-02-01"
    assert calendar.label(calendar.parse("2000-02", end=True)) == f"2000-02-{last}"


def test_a_day_means_its_month_to_a_monthly_calendar():
    assert Calendar("monthly").parse("1991-06-15") == 1991 * 12 + 5


@pytest.mark.parametrize("text", ["91", "June", "1991-13", "1991-02-29", "1991-06-00", "1582-10-10", ""])
def test_what_is_not_a_date_is_refused(text):
    with pytest.raises(InputError):
        Calendar("daily").parse(text)


@pytest.mark.parametrize("name", NAMES)
def test_phase_is_within_a_day_or_so_of_the_true_fraction_of_the_year(name):
    calendar = Calendar("daily", name)
    periods = np.array([calendar.parse(f"{year}-07-02") for year in range(1850, 2100, 7)])
    np.testing.assert_allclose(calendar.phase(periods), 0.5, atol=1.6 / 360)


def test_the_phase_of_a_month_is_at_its_middle():
    np.testing.assert_allclose(Calendar("monthly").phase(np.array([24000, 24011])), [1 / 24, 23 / 24])


def test_times_are_datetime64_only_where_the_calendar_allows():
    assert Calendar("monthly").times([24001])[0] == np.datetime64("2000-02-01")
    assert Calendar("monthly", "365_day").times([24001])[0] == cftime.DatetimeNoLeap(2000, 2, 1)
    assert Calendar("monthly").times([12000])[0] == cftime.DatetimeGregorian(1000, 1, 1)


def test_the_two_gregorian_calendars_match_and_no_others_do():
    assert Calendar("daily", "gregorian").matches(Calendar("daily", "proleptic_gregorian"))
    assert not Calendar("daily").matches(Calendar("daily", "julian"))
    assert not Calendar("daily").matches(Calendar("monthly"))


def test_importing_fields_and_archives_loads_no_heavy_library():
    heavy = "{'xarray', 'pandas', 'cftime', 'scipy', 'zarr', 'netCDF4'}"
    code = f"import sys, streamst.fields, streamst.archives; assert not {heavy} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
