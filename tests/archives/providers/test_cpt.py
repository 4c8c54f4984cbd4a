"""IRI's CPT files, read and written."""

import numpy as np
import pytest
import xarray as xr

from streamst.archives import write_dataset
from streamst.archives.providers.cpt import read_blocks
from streamst.errors import InputError
from streamst.fields.schema import to_dataset
from tests.archives.reading import read, read_damaged

TOP = "xmlns:cpt=http://iri.columbia.edu/CPT/v10/\ncpt:nfields=2\ncpt:T\t2015-01\t2015-02\n"
STATIONS = f"""{TOP}cpt:field=prcp, cpt:nrow=2, cpt:ncol=2, cpt:row=T, cpt:col=station, cpt:units=mm; cpt:missing=-1.
\t007\t1E5
cpt:X\t31.2\t32.75
cpt:Y\t-12.5\t-13.25
cpt:elev\t\t
cpt:Name\tALDER MOOR\t12
2015-01\t10.5\t-1.00
2015-02\t999\t0
cpt:field=tmax, cpt:units=C, cpt:missing=-99
     007    1E5
cpt:X 31.2  32.75
cpt:Y -12.5 -13.25
2015-01  -1  -99.0
2015-02  21   22
"""
GRID = f"""{TOP}cpt:field=sst, cpt:T=2015-01, cpt:nrow=2, cpt:ncol=2, cpt:row=Y, cpt:col=X, cpt:units=C, cpt:missing=-9
\t30\t31
12\t1\t2
11\t3\t-9
cpt:field=prcp, cpt:T=2015-01, cpt:units=mm, cpt:missing=-1
\t30\t31
12\t5\t6
11\t7\t-1
cpt:field=sst, cpt:T=2015-02
\t30\t31
12\t-1\t2
11\t3\t4
cpt:field=prcp, cpt:T=2015-02-01/28
\t30\t31
12\t5\t6
11\t7\t8
"""


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "in.tsv").write_text(text)
        return tmp_path / "in.tsv"

    return save


def test_each_field_of_stations_has_its_own_units_and_missing_value(saved):
    found = read(saved("\ufeff" + STATIONS.replace("\n", "\t\r\n")))
    assert [(each.name, each.units) for each in found.schema.variables] == [("prcp", "mm"), ("tmax", "C")]
    assert (found.coordinates["station"], found.coordinates["lat"]) == (["007", "1E5"], [-12.5, -13.25])
    assert found.coordinates["station_name"] == ["ALDER MOOR", "12"]
    np.testing.assert_array_equal(found.values, [[[10.5, -1], [np.nan, np.nan]], [[999, 21], [0, 22]]])
    assert "-99 is CPT's missing value" in found.notes


def test_a_grids_blocks_take_the_tags_that_they_leave_out_from_their_own_field(saved):
    found = read(saved(GRID), ["sst", "prcp"])
    assert found.periods == ["2015-01", "2015-02"]
    np.testing.assert_array_equal(found.values[..., 0], [[1, 2, 3, np.nan], [-1, 2, 3, 4]])
    np.testing.assert_array_equal(found.values[..., 1], [[5, 6, 7, np.nan], [5, 6, 7, 8]])


def test_each_index_is_a_variable(saved):
    found = read(
        saved(f"{TOP}cpt:nrow=2, cpt:ncol=2, cpt:row=T, cpt:col=index\n a b\n2015-01-01 1 2\n2015-01-02 -999 4")
    )
    assert (found.schema.names, found.periods) == (("a", "b"), ["2015-01-01", "2015-01-02"])
    np.testing.assert_array_equal(found.values[:, 0], [[1, 2], [np.nan, 4]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (GRID.replace("T=2015-01,", "T=2015-01/03,"), "line 4 is for 2015-01/03, a season"),
        (STATIONS.replace("2015-02\t999", "2015-12/2016-02\t999"), "a season"),
        (GRID.replace("cpt:T=", "cpt:S=2014-12-01T00:00, cpt:T="), "forecasts"),
        (GRID.replace("cpt:T=", "cpt:C=1, cpt:T="), "chances"),
        (GRID.replace("sst, cpt:T=2015-02", "sst, cpt:zlev=5, cpt:T=2015-02"), "differ in cpt:zlev"),
        (GRID.replace("T=2015-02\n", "T=2015-01\n"), "both for 2015-01"),
        (STATIONS.replace("nrow=2", "nrow=1"), "line 11 should hold cpt: tags"),
        (STATIONS.replace("nrow=2", "nrow=999999999"), "but 2 rows follow"),
        (STATIONS.replace("21   22", "21"), "line 17 has 1 values"),
    ],
    ids=range(9),
)
def test_what_is_not_a_whole_series_of_measurements_is_refused(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read(saved(text))


@pytest.mark.parametrize("text", [STATIONS, GRID], ids=["stations", "grid"])
def test_a_damaged_file_is_read_or_refused(saved, text):
    read_damaged(saved(text), 30, b"0123456789-/.,=e \t\nx")


@pytest.mark.parametrize("text", [STATIONS, GRID], ids=["stations", "grid"])
def test_written_means_are_read_back_under_the_names_of_results(saved, tmp_path, text):
    given = read(saved(text))
    means = {name: {"mean": given.values[..., at]} for at, name in enumerate(given.schema.names)}
    write_dataset(to_dataset(given.schema, [24180, 24181], means, title="", origin=24179), tmp_path / "out.tsv")
    assert "cpt:S=2015-01," in (tmp_path / "out.tsv").read_text()
    back = read(tmp_path / "out.tsv", [f"{name}_mean" for name in means])
    assert back.periods == given.periods
    assert [each.units for each in back.schema.variables] == [each.units for each in given.schema.variables]
    assert back.coordinates == given.coordinates
    np.testing.assert_array_equal(back.values, given.values)


@pytest.mark.parametrize("text", [STATIONS, GRID], ids=["stations", "grid"])
def test_chances_of_a_season_are_written_in_per_cent_for_each_category(saved, tmp_path, text):
    given = read(saved(text), ["prcp"])
    result = to_dataset(given.schema, [24191], {"prcp": {"mean": given.values[1:, :, 0]}}, title="", over=(3, "sum"))
    result["prcp_tercile"] = xr.DataArray([0.2, 0.3, 0.5], dims="category") * xr.ones_like(result.prcp_mean)
    write_dataset(result, tmp_path / "out.tsv")
    written = (tmp_path / "out.tsv").read_text()
    assert "\ncpt:ncats=3\n" in written and written.count("2015-12/2016-02") == 3
    blocks = [(each.tags["c"], set(each.values.flat)) for each in read_blocks(written.splitlines())]
    assert blocks == [("1", {20}), ("2", {30}), ("3", {50})]


def test_a_result_with_no_means_is_not_written(tmp_path):
    with pytest.raises(InputError, match="CPT holds only means"):
        write_dataset(xr.Dataset({"crps": ("lead", [1.0])}), tmp_path / "out.tsv")
    assert not any(tmp_path.iterdir())
