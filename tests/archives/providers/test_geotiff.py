"""Series of GeoTIFFs."""

import gzip
import sys
import zipfile

import numpy as np
import pytest
import tifffile

from streamst.archives import open_archive
from streamst.archives.providers.geotiff import period_in
from streamst.errors import InputError
from tests.archives.reading import read, read_damaged

RAIN = np.array([[1, 2, 3], [4, 0, -9999]], "f4")


def write(path, values=RAIN, tags=(), raster_type=1, **options):
    """Half-degree pixels from 30°E, 12°N."""
    keys = (1, 1, 0, 3, 1024, 0, 1, 2, 1025, 0, 1, raster_type, 2048, 0, 1, 4326)
    placing = [(33550, "d", 3, (0.5, 0.5, 0)), (33922, "d", 6, (0, 0, 0, 30, 12, 0)), (34735, "H", 16, keys)]
    tifffile.imwrite(path, values, extratags=[*placing, *tags], metadata=None, **options)
    return path


def test_a_folder_of_chirps_is_a_series_at_the_centres_of_its_pixels(tmp_path):
    first = write(tmp_path / "chirps-v2.0.2015.01.tif", compression="lzw")
    (tmp_path / "chirps-v2.0.2015.02.tif.gz").write_bytes(gzip.compress(first.read_bytes()))
    (tmp_path / "chirps-v2.0.2015.01.tif.ovr").write_bytes(first.read_bytes())
    found = read(tmp_path)
    assert (found.periods, found.schema.names) == (["2015-01", "2015-02"], ("precip",))
    assert (found.coordinates["lat"], found.coordinates["lon"]) == ([11.75, 11.25], [30.25, 30.75, 31.25])
    np.testing.assert_array_equal(found.values[..., 0], [[1, 2, 3, 4, 0, np.nan]] * 2)
    assert "-9999" in found.notes and "mm/month" in found.notes


def test_zipped_days_take_their_nodata_and_scale_and_may_be_points(tmp_path):
    scale = '<GDALMetadata><Item name="SCALE" sample="0" role="scale">0.5</Item></GDALMetadata>'
    path = write(
        tmp_path / "a.tif", np.array([[2, 255], [4, 0]], "u1"), [(42113, "s", 0, "255"), (42112, "s", 0, scale)], 2
    )
    with zipfile.ZipFile(tmp_path / "days.zip", "w") as bundle:
        for name in ("t_20150131.tif", "t_20150201.tif"):
            bundle.write(path, name)
    found = read(tmp_path / "days.zip", ["tmax"])
    assert (found.periods, found.coordinates["lat"]) == (["2015-01-31", "2015-02-01"], [12, 11.5])
    np.testing.assert_array_equal(found.values[0, :, 0], [1, np.nan, 2, 0])


def test_a_file_that_is_named_for_one_quantity_is_not_read_as_another(tmp_path):
    write(tmp_path / "tmax_2015_01.tif")
    write(tmp_path / "tmin_2015_01.tif", RAIN - 1)
    assert read(tmp_path).schema.names == ("tmax", "tmin")
    assert read(tmp_path, ["tasmax"]).values[0, 0, 0] == 1


def test_pixels_are_not_held_until_their_field_is_read(tmp_path):
    with open_archive(write(tmp_path / "rain.2015.01.tif")) as archive:
        write(tmp_path / "rain.2015.01.tif", RAIN + 1)
        assert next(archive.fields()).values[0, 0] == 2


@pytest.mark.parametrize("name", ["wc2.1_2.5m_prec_2015-03.tif", "CHELSA_pr_03_2015_V.2.1.tif", "r201503.tif"])
def test_a_name_gives_its_month(name):
    assert str(period_in(name)) == "2015-03"


@pytest.mark.parametrize(
    "end",
    ["2015.01.1", "2015.0103", "2015.010203", "2015", "201501d2", "dekad.20150111", "01_02_2015", "201501-201503"],
)
def test_a_name_that_is_not_of_one_month_or_day_is_refused(end):
    with pytest.raises(InputError):
        period_in(f"chirps-v2.0.{end}.tif")


def test_several_bands_are_refused(tmp_path):
    with pytest.raises(InputError, match="several bands"):
        read(write(tmp_path / "rain.2015.01.tif", np.stack([RAIN, RAIN]), photometric="minisblack"))


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    (tmp_path / "rain.2015.01.tif").write_bytes(b"II*\0")
    with pytest.raises(InputError, match=r"pip install '\.\[geotiff\]'"):
        read(tmp_path)


def test_a_damaged_file_is_read_or_refused(tmp_path):
    read_damaged(write(tmp_path / "rain.2015.01.tif"), 30)
