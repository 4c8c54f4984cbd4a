import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from streamst.archives import archive, open_archive, simulate, summarise

GRID = simulate(sites=12, periods=14, grid=True, missing=0.1)
STATIONS = simulate(sites=5, periods=14, missing=0.1)
EXPECTED = np.stack([GRID.temp.values.reshape(14, 12), GRID.dewpoint.values.reshape(14, 12)], axis=-1)


def read(sources, *args, **options):
    with open_archive(sources, *args, **options) as archive:
        return np.stack([field.values for field in archive.fields()])


def labels(dataset, **options):
    archive = open_archive(dataset, **options)
    return [archive.schema.calendar.label(period) for period in archive.periods]


def saved(folder, **datasets):
    for name, dataset in datasets.items():
        dataset.to_netcdf(folder / f"{name}.nc")
    return [folder / f"{name}.nc" for name in datasets]


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4", 2, 3])
def test_every_format_gives_the_same_fields(tmp_path, kind):
    if isinstance(kind, int):
        GRID.to_zarr(tmp_path / "a", zarr_format=kind, consolidated=False)
    else:
        GRID.to_netcdf(tmp_path / "a", format=kind, engine="netcdf4", unlimited_dims=["time"])
    np.testing.assert_array_equal(read(tmp_path / "a", ["temp", "dewpoint"]), EXPECTED, strict=True)


@pytest.mark.parametrize(
    "dataset",
    [
        GRID.transpose("lat", "time", "lon"),
        GRID.assign(dewpoint=GRID.dewpoint.transpose("lon", "lat", "time")),
        GRID.expand_dims(depth=[0.0], axis=1),
        GRID.isel(time=np.random.default_rng(0).permutation(14)),
        GRID.rename(time="when", lat="a", lon="b"),
        GRID.drop_attrs().rename(lat="Latitude", lon="LON"),
        GRID.assign(index=GRID.temp.mean(["lat", "lon"])),
    ],
)
def test_the_layout_does_not_change_the_fields(dataset):
    np.testing.assert_array_equal(read(dataset), EXPECTED)


def test_doubles_keep_their_precision():
    np.testing.assert_array_equal(read(GRID.astype(float) / 3), EXPECTED.astype(float) / 3, strict=True)


def test_a_curvilinear_grid_is_placed_by_its_latitudes_not_its_indices():
    lat, lon = (each.values for each in xr.broadcast(GRID.lat, GRID.lon))
    dataset = GRID.drop_attrs().rename(lat="y", lon="x")
    dataset = dataset.assign_coords(nav_lat=(("y", "x"), lat + lon / 10), nav_lon=(("y", "x"), lon))
    np.testing.assert_array_equal(open_archive(dataset).schema.domain.axes["lat"], (lat + lon / 10).ravel())


def test_a_scalar_time_is_one_field_and_elevation_is_not_a_variable():
    archive = open_archive(STATIONS.reset_coords().isel(time=5))
    assert archive.schema.names == ("temp", "dewpoint")
    assert set(archive.schema.domain.covariates) == {"lat", "lon", "elevation"}
    assert archive.periods.tolist() == [24005]
    assert any("guess" in note and "frequency" in note for note in archive.notes)


def test_one_time_takes_its_frequency_from_the_store_or_the_setting():
    daily = simulate(sites=5, periods=40, frequency="daily")
    assert labels(daily.isel(time=31), frequency="daily") == ["2000-02-01"]
    assert labels(daily.isel(time=31), like=open_archive(daily).schema) == ["2000-02-01"]


def test_a_single_station_is_a_domain_of_one_site():
    np.testing.assert_array_equal(read(STATIONS.temp.isel(station=2))[:, 0, 0], STATIONS.temp[:, 2])


@pytest.mark.parametrize("shift", [pd.Timedelta(days=14, hours=12), pd.offsets.MonthEnd()])
def test_a_month_may_be_stamped_anywhere_within_it(shift):
    dataset = GRID.assign_coords(time=GRID.indexes["time"] + shift).isel(time=[0, 1, 3])
    assert labels(dataset) == ["2000-01", "2000-02", "2000-04"]


def test_bounds_overrule_stamps_at_the_start_of_the_next_month():
    attrs = {"units": "days since 1850-01-01", "calendar": "noleap", "bounds": "edges"}
    dataset = GRID.isel(time=[0, 1]).assign_coords(time=("time", [31, 59], attrs))
    dataset["edges"] = (("time", "side"), [[0, 31], [31, 59]])
    assert labels(dataset) == labels(xr.decode_cf(dataset)) == ["1850-01", "1850-02"]
    assert labels(dataset.isel(time=[0])) == ["1850-01"]


def test_months_since_counts_calendar_months():
    time = ("time", [11.5, 12.5], {"units": "months since 1960-01-01", "calendar": "360"})
    assert labels(GRID.isel(time=[0, 1]).assign_coords(time=time)) == ["1960-12", "1961-01"]


@pytest.mark.parametrize(
    ("calendar", "second"), [("noleap", "03-01"), ("all_leap", "02-29"), ("360_day", "02-29"), ("julian", "02-29")]
)
def test_days_follow_the_files_calendar(tmp_path, calendar, second):
    time = xr.date_range("1900-02-28", periods=2, calendar=calendar, use_cftime=True)
    dataset = GRID.isel(time=[0, 1]).assign_coords(time=time)
    assert labels(dataset) == labels(saved(tmp_path, a=dataset)) == ["1900-02-28", f"1900-{second}"]


def test_files_split_by_time_and_variable_join_in_any_order(tmp_path):
    odd, even = GRID.isel(time=slice(1, None, 2)), GRID.isel(time=slice(0, None, 2))
    paths = saved(tmp_path, a=even[["temp"]], b=odd[["temp"]], c=GRID[["dewpoint"]].isel(lat=[2, 1, 0]))
    np.testing.assert_array_equal(read(paths), EXPECTED)
    np.testing.assert_array_equal(read(paths[::-1]), EXPECTED)


def test_on_overlap_the_file_that_starts_later_wins(tmp_path):
    paths = saved(tmp_path, a=GRID.isel(time=slice(8, None)), b=GRID.isel(time=slice(10)) * 0)
    np.testing.assert_array_equal(read(paths), np.concatenate([EXPECTED[:8] * 0, EXPECTED[8:]]))
    assert any("2000-09 to 2000-10" in note for note in open_archive(paths).notes)


def test_files_of_different_stations_do_not_hide_each_other(tmp_path):
    paths = saved(tmp_path, a=STATIONS.isel(station=[0, 1]), b=STATIONS.isel(station=[2, 3, 4]))
    np.testing.assert_array_equal(read(paths)[..., 0], STATIONS.temp)


@pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="open files cannot be counted here")
def test_only_the_file_being_read_is_open(tmp_path):
    def open_files():
        return sum(link.resolve().parent == tmp_path for link in Path("/proc/self/fd").iterdir())

    with open_archive(
        saved(tmp_path, **{name: GRID.isel(time=[2 * i, 2 * i + 1]) for i, name in enumerate("abc")})
    ) as archive:
        assert max(open_files() for _ in archive.fields()) == 1
        next(archive.fields())
    assert open_files() == 0


def test_chosen_periods_can_be_read_again_and_again(tmp_path):
    with open_archive(saved(tmp_path, a=GRID)) as archive:
        assert list(archive.fields(np.array([], int))) == []
        for _ in range(2):
            fields = list(archive.fields(np.array([24009, 24002, 30000])))
            assert [field.period for field in fields] == [24002, 24009]
            np.testing.assert_array_equal([field.values for field in fields], EXPECTED[[2, 9]])


@pytest.mark.parametrize("chunks", [(1, 3, 4), (5, 3, 4), (14, 2, 3), (14, 3, 4)])
def test_each_chunk_is_unpacked_once_however_small_the_blocks(tmp_path, monkeypatch, chunks):
    from zarr.storage import LocalStore

    GRID[["temp"]].to_zarr(tmp_path / "a", encoding={"temp": {"chunks": chunks}}, consolidated=False)
    keys, get = [], LocalStore.get
    monkeypatch.setattr(LocalStore, "get", lambda self, key, *a, **k: keys.append(key) or get(self, key, *a, **k))
    monkeypatch.setattr(archive, "BLOCK_BYTES", 100)
    monkeypatch.setattr(archive, "SLAB_BYTES", 300)
    np.testing.assert_array_equal(read(tmp_path / "a"), EXPECTED[..., :1])
    fetched = [key for key in keys if key.startswith("temp/c/")]
    assert len(fetched) == len(set(fetched)) > 0


def test_the_summary_counts_only_sites_with_values():
    dataset = GRID.where(GRID.lon > GRID.lon[0]).drop_isel(time=3)
    summary = summarise(open_archive(dataset))
    assert [summary[key] for key in ("steps", "first", "last", "sites")] == [13, "2000-01", "2001-02", 9]
    assert summary["variables"]["temp"]["finite"] == dataset.temp.count()
    assert summary["variables"]["temp"]["mean"] == pytest.approx(float(dataset.temp.mean()))


def test_a_missing_value_given_as_text_is_applied_to_packed_data(tmp_path):
    import netCDF4

    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 3)
        time, packed = file.createVariable("time", "i4", "time"), file.createVariable("t", "i2", "time")
        time[:], packed[:] = [0, 1, 2], [100, -999, 300]
        time.units = "days since 2000-01-01"
        packed.setncatts({"scale_factor": 0.01, "add_offset": 280.0, "missing_value": "-999"})
    with open_archive(tmp_path / "a.nc") as archive:
        np.testing.assert_allclose([field.values.item() for field in archive.fields()], [281, np.nan, 283])


def test_netcdf_and_datasets_are_read_without_the_code_for_tables_or_grib(tmp_path):
    script = """
import sys
from streamst.archives import open_archive, simulate, write_dataset
write_dataset(dataset := simulate(sites=3, periods=4), sys.argv[1])
for source in (dataset, sys.argv[1]):
    assert len(list(open_archive(source).fields())) == 4
print([name for name in sys.modules if name.startswith(("streamst.archives.csv", "streamst.archives.files.grib"))])
"""
    found = subprocess.run([sys.executable, "-c", script, tmp_path / "a.nc"], capture_output=True, text=True)
    assert found.stdout.strip() == "[]", found.stderr
