"""Files made as Copernicus, CMIP, NOAA, CRU and CDO save them."""

import gzip
import zipfile

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import streamst
from streamst.archives import ReadOptions, open_archive
from streamst.errors import InputError


def grid(times, name="t", seed=0, **attrs):
    values = np.random.default_rng(seed).normal(280, 5, (len(times), 2, 3)).astype("f4")
    coords = {"time": times, "lat": [50.0, 51.0], "lon": [-1.0, 0.0, 1.0]}
    return xr.Dataset({name: (("time", "lat", "lon"), values, {"units": "K", **attrs})}, coords)


def months(count, start="2000-01"):
    return pd.date_range(start, periods=count, freq="MS")


def read(sources, variables=None, **options):
    """The periods' labels, the first variable as (periods, sites), and the notes."""
    with open_archive(sources, variables, options=ReadOptions.of(**options)) as archive:
        values = np.array([field.values[:, 0] for field in archive.fields()])
        return [archive.schema.calendar.label(each) for each in archive.periods], values, "\n".join(archive.notes)


def flat(array):
    return array.values.reshape(len(array), -1)


def saved(dataset, path, **options):
    path.parent.mkdir(exist_ok=True)
    dataset.to_netcdf(path, **options)
    return path


YEAR = grid(months(12))
LEVELS = xr.concat([YEAR, YEAR + 10], xr.DataArray([85000.0, 50000.0], dims="plev", name="plev", attrs={"units": "Pa"}))


def test_a_folder_or_a_glob_is_read_without_what_lies_beside_the_data(tmp_path):
    saved(YEAR.isel(time=slice(8, 12)), tmp_path / "a.nc")
    (tmp_path / "b.nc.gz").write_bytes(gzip.compress(saved(YEAR.isel(time=slice(4, 8)), tmp_path / ".b").read_bytes()))
    with zipfile.ZipFile(tmp_path / "c.zip", "w") as bundle:
        bundle.write(saved(YEAR.isel(time=slice(4)), tmp_path / ".c"), "../data_0.nc")
    saved(YEAR.isel(time=0, drop=True).rename(t="lsm"), tmp_path / "fx/mask.nc")
    for name in ("README.txt", "a.nc.923a8.idx", "wget.sh"):
        (tmp_path / name).write_text("words")
    for source in (tmp_path, f"{tmp_path}/*"):
        _, values, notes = read(source)
        np.testing.assert_array_equal(values, flat(YEAR.t))
        assert "README.txt" in notes and "lsm" in notes
    with pytest.raises(InputError, match="no file matches"):
        read(f"{tmp_path}/*.grib")
    (tmp_path / "d.nc").write_text("Error 503")
    with pytest.raises(InputError, match=r"d\.nc: is not NetCDF"):
        read(tmp_path)


def test_an_overlap_warns_only_where_the_files_differ(tmp_path, caplog):
    packing = {"t": {"dtype": "int16", "scale_factor": 0.01, "add_offset": 280.0, "_FillValue": -32767}}
    early = saved(YEAR.isel(time=slice(8)), tmp_path / "z.nc", encoding=packing)
    assert "agree" in read([early, YEAR.isel(time=slice(6, 12))])[2] and not caplog.text
    _, values, _ = read([YEAR.isel(time=slice(7, 12)) + 2, early])
    np.testing.assert_allclose(values[7], flat(YEAR.t)[7] + 2)
    assert "'t' in 2000-08, by up to 2" in caplog.text


def test_final_data_win_over_preliminary_however_they_are_laid_out():
    final, early = YEAR.isel(time=slice(10)), YEAR.isel(time=slice(8, 12)) + 1
    expected = np.concatenate([flat(final.t), flat(early.t)[2:]])
    marked = [
        each.assign_coords(expver=("time", [mark] * each.time.size))
        for each, mark in ((final, "0001"), (early, "0005"))
    ]
    stacked = xr.concat([early, final], pd.Index([5, 1], name="expver"), join="outer")
    later = stacked.isel(time=slice(8, 12)).where(stacked.expver == 5)
    for source in (marked, xr.concat(marked[::-1], "time"), stacked, [final, later]):
        np.testing.assert_array_equal(read(source)[1], expected)


STORED = np.arange(72).reshape(12, 2, 3) + 100


@pytest.mark.parametrize(
    ("kind", "odd", "attrs", "scale", "lost"),
    [
        ("i2", -32767, {"scale_factor": 0.5}, 0.5, True),
        ("i2", 5000, {"scale_factor": 0.5, "valid_range": np.int16([0, 400])}, 0.5, True),
        ("i2", 5000, {"scale_factor": 0.5, "valid_range": np.float32([0, 90])}, 0.5, True),
        ("i2", 175, {"scale_factor": 0.5, "valid_range": np.int16([50, 90])}, 0.5, False),
        ("i1", 200, {"_Unsigned": "true", "valid_range": np.int8([0, -6])}, 1, False),
        ("f4", 150, {"valid_range": np.float32([-1, 1])}, 1, False),
        ("f4", 150, {"valid_range": np.float32([400, 0])}, 1, False),
        ("f4", 150, {"valid_max": np.float32(130)}, 1, False),
        ("f4", -5, {"valid_min": np.float32(0)}, 1, True),
        ("f4", -99.9, {"missing_value": -99.9}, 1, True),
        ("f4", -99, {"missing_value": "-99"}, 1, True),
        ("f4", -9999, {}, 1, True),
        ("f4", 1e20, {}, 1, True),
        ("f4", -9.96921e36, {}, 1, True),
    ],
)
def test_fill_values_and_sensible_ranges_are_missing_and_nothing_else_is(tmp_path, kind, odd, attrs, scale, lost):
    stored = STORED.astype(float)
    stored[3, 0, 0] = odd
    with netCDF4.Dataset(saved(YEAR, tmp_path / "a.nc"), "a") as file:
        variable = file.createVariable("v", kind, ("time", "lat", "lon"))
        variable[:] = stored.astype(kind if kind == "f4" else int).astype(kind)
        variable.setncatts(attrs)
    stored[3, 0, 0] = np.nan if lost else odd
    np.testing.assert_array_equal(read(tmp_path / "a.nc", ["v"])[1], stored.reshape(12, 6) * scale)


def test_a_value_that_only_looks_like_a_code_is_kept(tmp_path):
    depths = YEAR.copy(data={"t": STORED - 1130.0})
    np.testing.assert_array_equal(read(saved(depths, tmp_path / "a.nc"))[1], flat(depths.t))


@pytest.mark.parametrize(
    ("stamps", "units"),
    [
        ([199912, 200001, 200002, 200003], "YYYYMM"),
        ([19991231, 20000131, 20000229, 20000331], None),
        ([19991216.5, 20000116.5, 20000215.5, 20000316.5], "day as %Y%m%d.%f"),
        ([199912.5, 200001.5, 200002.5, 200003.5], "month as %Y%m.%f"),
        ([1999.958, 2000.042, 2000.125, 2000.208], "year A.D."),
        ([1999.92, 2000.0, 2000.08, 2000.17], None),
        (["1999-12", "2000-01", "2000-02", "2000-03"], None),
        ([0, 31, 62, 91], "days since 1999-12-01 00:00:00 +10:00"),
        (np.float32([3153081600, 3155760000, 3158438400, 3160944000]), "seconds since 1899-12-31"),
        ([-1, 0, 1, 2], "months since 2000-1"),
        ([0.917, 1, 1.083, 1.167], "years since 1999"),
    ],
)
def test_months_are_understood_however_they_are_spelled(tmp_path, stamps, units):
    dataset = grid(stamps)
    dataset.time.attrs = {"units": units} if units else {}
    assert read(saved(dataset, tmp_path / "a.nc"))[0] == ["1999-12", "2000-01", "2000-02", "2000-03"]


def test_days_stamped_at_their_end_follow_their_bounds_though_the_first_has_no_length():
    dataset = grid([0.0, 1, 2, 3]).assign(time_bnds=(("time", "nv"), [[0, 0], [0, 1], [1, 2], [2, 3]]))
    dataset.time.attrs = {"units": "days since 2000-01-01", "calendar": "noleap"}
    assert read(dataset)[0][1:] == ["2000-01-01", "2000-01-02", "2000-01-03"]


def test_months_in_a_time_zone_keep_their_dates():
    assert read(grid(months(3).tz_localize("Asia/Tokyo")))[0] == ["2000-01", "2000-02", "2000-03"]


def test_merged_months_that_are_stamped_at_two_hours_are_read_as_months():
    rain = grid(months(12) + pd.Timedelta("6h"), "tp", seed=1)
    merged = xr.merge([YEAR, rain], join="outer")
    for variables, expected in ((None, YEAR.t), (["tp", "t"], rain.tp)):
        np.testing.assert_array_equal(read(merged, variables)[1], flat(expected))


def test_a_raster_is_in_degrees_if_its_grid_mapping_says_so():
    raster = YEAR.rename(lat="y", lon="x").assign(crs=((), 0, {"grid_mapping_name": "latitude_longitude"}))
    assert open_archive(raster).schema.domain.axis_names == {"lat": "y", "lon": "x"}


def test_a_rotated_grid_gets_its_true_places():
    dataset = YEAR.rename(lat="rlat", lon="rlon").assign_coords(rlat=[-23.375, 0], rlon=[-28.375, 0, 1])
    dataset["pole"] = ((), 0, {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0})
    axes = open_archive(dataset).schema.domain.axes
    # The south-west corner and the origin of EURO-CORDEX's grid.
    np.testing.assert_allclose([axes["lat"][[0, 4]], axes["lon"][[0, 4]]], [[21.988, 50.75], [-10.064, 18]], atol=1e-3)


@pytest.mark.parametrize("form", ["contiguous", "indexed", "padded"])
def test_stations_with_their_own_times_are_laid_along_one_axis(tmp_path, form):
    dataset = xr.Dataset(coords={"lat": ("station", [1.0, 2]), "lon": ("station", [3.0, 4])})
    dims, times, values = ("obs",), [0.3, 1.3, 2.3, 1.4, 3.4], [1.0, 2, 3, 4, 5]
    if form == "contiguous":
        dataset["row_size"] = ("station", [3, 2], {"sample_dimension": "obs"})
    elif form == "indexed":
        dataset["index"] = ("obs", [0, 0, 0, 1, 1], {"instance_dimension": "station"})
    else:
        dims, times, values = ("station", "obs"), *(np.reshape([*each, np.nan], (2, 3)) for each in (times, values))
    dataset = dataset.assign(rain=(dims, values), time=(dims, times, {"units": "days since 2000-01-01"}))
    labels, found, _ = read(saved(dataset, tmp_path / "a.nc"))
    assert (labels[0], labels[-1]) == ("2000-01-01", "2000-01-04")
    np.testing.assert_array_equal(found.T, [[1, 2, 3, np.nan], [np.nan, 4, np.nan, 5]])


def test_a_level_or_a_member_is_chosen_by_value_or_by_label():
    members = xr.concat([LEVELS, LEVELS + 1], "member").assign_coords(member_id=("member", ["r1i1p1", "r2i1p1"]))
    for member in (1, "r2i1p1"):
        np.testing.assert_allclose(read(members, select={"plev": "5e4", "member": member})[1], flat(YEAR.t) + 11)
    for select, message in (
        ({}, r"85000, 50000 \(Pa\).*select=\{'plev': 85000\}"),
        ({"plev": 500}, r"no plev=500; choose among 85000, 50000 \(Pa\)"),
        ({"plev": 50000, "depth": 0}, "no 'depth' to `select`"),
    ):
        with pytest.raises(InputError, match=message):
            read(LEVELS, select=select)


def test_files_of_one_level_each_are_not_mixed():
    files = [LEVELS.isel(plev=[0]), LEVELS.isel(plev=1)]
    with pytest.raises(InputError, match=r"plev=50000, but at plev=85000.*select="):
        read(files)
    np.testing.assert_array_equal(read(files, select={"plev": 85000})[1], flat(YEAR.t))


HOURS = grid(pd.date_range("2000-01-30 06:00", "2000-03-02 05:00", freq="3h"))


@pytest.mark.parametrize("method", ["mean", "sum", "min", "max"])
@pytest.mark.parametrize(("period", "rule"), [("daily", "D"), ("monthly", "MS")])
def test_steps_are_combined_across_files_and_cut_periods_are_left_out(period, rule, method):
    files = [HOURS.isel(time=slice(99, None)), HOURS.isel(time=slice(101))]
    _, values, notes = read(files, aggregate=f"{period}:{method}")
    expected = HOURS.t.to_series().astype(float).unstack(["lat", "lon"]).resample(rule).agg(method)
    np.testing.assert_allclose(values, expected[1:-1], rtol=1e-6)
    assert "as incomplete: 2000-01" in notes


def test_hours_are_refused_without_aggregate_even_one_to_a_file():
    for source in (HOURS, [HOURS.isel(time=[at]) for at in range(5)]):
        with pytest.raises(InputError, match="aggregate='daily"):
            read(source)


def test_a_sum_needs_every_day_and_a_mean_most_of_them():
    days = grid(pd.date_range("2001-04-01", "2001-04-30"), units="mm/day")
    days.t[5, 0, 0] = days.t[5:12, 0, 1] = np.nan
    means, sums = (read(days, aggregate=f"monthly:{method}") for method in ("mean", "sum"))
    np.testing.assert_allclose(means[1][0, :2], [days.t[:, 0, 0].mean(), np.nan], rtol=1e-6)
    np.testing.assert_allclose(sums[1][0, :3], [np.nan, np.nan, days.t[:, 0, 2].sum()], rtol=1e-6)
    assert "needs 80%" in means[2] and "t (mm) at" in sums[2]


def test_hourly_totals_count_for_the_hour_before_their_stamp_and_running_totals_are_refused():
    rain = grid(pd.date_range("2000-01-01 01:00", periods=48, freq="h"), "tp", GRIB_stepType="accum")
    by_day = flat(rain.tp).reshape(2, 24, 6)
    np.testing.assert_allclose(read(rain, aggregate="daily:tp=sum")[1], by_day.sum(axis=1), rtol=1e-6)
    running = rain.copy(data={"tp": by_day.cumsum(axis=1).reshape(48, 2, 3)})
    with pytest.raises(InputError, match=r"running total.*daily:tp=max"):
        read(running, aggregate="daily:sum")


def test_a_store_keeps_to_its_level_and_aggregation_and_revises_a_period_that_is_completed(tmp_path):
    days = grid(pd.date_range("2000-01-01", "2000-04-30")).expand_dims(level=[500, 850])
    config = {"alerts.detector": "none"}
    first = days.isel(time=slice(70)).drop_isel(time=40)
    streamst.replay(first, tmp_path / "s", select={"level": 500}, aggregate="monthly:max", config=config)
    stream = streamst.open_stream(tmp_path / "s")
    for source, keywords, message in (
        (days, {"select": {"level": 850}}, "level=850, but at level=500 in the store"),
        (days.sel(level=850), {}, "no level=500"),
        (days.sel(level=850).rename(level="pressure_level"), {}, "pressure_level=850, but at level=500"),
        (days, {"aggregate": "monthly:mean"}, "made with aggregate='monthly:max'"),
        (YEAR, {}, "already monthly"),
    ):
        with pytest.raises(InputError, match=message):
            stream.update(source, **keywords)
    intake = stream.update(days.where(days.time != days.time[40], 400))
    assert (intake.skipped, intake.revised_periods, intake.new) == (1, ("2000-02",), 2)


def test_other_units_are_refused_though_the_first_file_has_none():
    files = [grid(months(2, f"200{at}-01"), units=units) for at, units in enumerate(["", "K", "degC"])]
    with pytest.raises(InputError, match="in degC, but in K"):
        read(files)


def test_angles_in_radians_are_turned_into_degrees_and_those_counted_westward_are_refused():
    plain = grid(months(2))
    icon = plain.assign_coords({axis: np.radians(plain[axis]).assign_attrs(units="radian") for axis in ("lat", "lon")})
    with open_archive(icon) as archive:
        assert archive.schema.domain.axes["lat"] == pytest.approx([50] * 3 + [51] * 3)
        assert archive.schema.domain.axes["lon"] == pytest.approx([-1, 0, 1] * 2)
    with pytest.raises(InputError, match="'lon' counts degrees west"):
        read(plain.assign_coords(lon=("lon", [100, 101, 102], {"units": "degrees_west"})))


@pytest.mark.parametrize(
    "time",
    [
        ("time", [0, 1], {"units": "days since 2000-01-01 +10:00"}),
        ("time", [2000010124, 2000010224]),
        ("time", ["2000-01-01 24:00", "2000-01-02 24:00"]),
    ],
)
def test_days_are_those_that_the_file_writes(time):
    assert read(grid([0, 1]).assign_coords(time=time))[0] == ["2000-01-01", "2000-01-02"]


def test_an_origin_with_its_year_last_is_refused():
    with pytest.raises(InputError, match="days since 01-02-2000"):
        read(grid([0, 1]).assign_coords(time=("time", [0, 1], {"units": "days since 01-02-2000"})))
