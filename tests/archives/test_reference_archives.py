import json
import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from streamst.archives import ReadOptions, open_archive, summarise
from streamst.errors import InputError

FOLDER = Path(os.environ.get("STREAMST_REFERENCE_DATA", ""))
pytestmark = pytest.mark.skipif(not os.environ.get("STREAMST_REFERENCE_DATA"), reason="no reference data")


def test_the_reference_files_read_as_xarray_reads_them():
    paths = sorted(FOLDER.glob("*.nc"))
    assert paths
    for path in paths:
        dataset = xr.load_dataset(path)
        expected = dataset.to_dataarray().values.reshape(len(dataset.data_vars), dataset.sizes["time"], -1)
        with open_archive(path) as archive:
            np.testing.assert_array_equal([field.values for field in archive.fields()], expected.transpose(1, 2, 0))


EXPECTED = FOLDER / "as-saved/expected.json"
NEEDS = {"select": {"select": {"plev": 50000}}, "aggregate": {"aggregate": "daily"}}


@pytest.mark.parametrize(
    "expected", json.loads(EXPECTED.read_text()) if EXPECTED.exists() else [], ids=lambda case: case["folder"]
)
def test_files_are_read_as_their_users_saved_them(expected):
    folder, variables = EXPECTED.parent / expected["folder"], expected.get("variables", {})
    if "grib" in expected["folder"]:
        pytest.importorskip("cfgrib")
    if flag := expected.get("needs"):
        with pytest.raises(InputError, match=f"{flag}="):
            open_archive(folder)
    with open_archive(folder, list(variables), options=ReadOptions.of(**NEEDS.get(flag, {}))) as archive:
        summary = summarise(archive)
    for key in ("frequency", "calendar", "steps", "first", "last", "sites"):
        assert summary[key] == expected[key]
    for name, variable in variables.items():
        assert summary["variables"][name]["finite"] == variable["finite"]
        assert summary["variables"][name]["mean"] == pytest.approx(variable["mean"])
