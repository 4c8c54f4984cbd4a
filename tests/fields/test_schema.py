import json

import numpy as np
import pytest

from streamst.errors import InputError
from streamst.fields import Calendar, Coordinate, Domain, Schema, Variable, to_dataset

GRID = Domain(
    ("longitude", "latitude"),
    (3, 2),
    {
        "latitude": Coordinate(("latitude",), np.array([50, 40], np.float32), {"units": "degrees_north"}),
        "longitude": Coordinate(("longitude",), np.array([-10, 0, 10])),
        "height": Coordinate(("longitude", "latitude"), np.array([[1, 2], [3, np.nan], [5, 6]])),
        "zone": Coordinate(("latitude",), np.array(["Köln", "Madrid"])),
    },
    {"lat": "latitude", "lon": "longitude"},
)
SCHEMA = Schema(Calendar("monthly"), GRID, (Variable("t", {"units": "K", "standard_name": "air_temperature"}),))


def test_sites_are_flattened_in_the_order_of_the_dimensions():
    assert GRID.axes["lat"].tolist() == [50, 40] * 3
    assert GRID.axes["lon"].tolist() == [-10, -10, 0, 0, 10, 10]
    assert set(GRID.covariates) == {"latitude", "longitude", "height"}


def test_distance_on_the_sphere_is_the_chord():
    equator, antipode, pole = Domain.from_sites({"lat": [0, 0, 90], "lon": [0, 180, 77]}).positions
    assert np.linalg.norm(equator - antipode) == pytest.approx(2 * 6371)
    assert np.linalg.norm(equator - pole) == pytest.approx(6371 * 2**0.5)


def test_other_places_are_taken_in_the_inputs_units():
    domain = Domain.from_sites({"x": [0], "y": [0]}, units="m")
    np.testing.assert_allclose(domain.locate({"x": [3000], "y": [500]}), [[3, 0.5]])


@pytest.mark.parametrize("axes", [{"x": [1], "y": [1]}, {"lat": [120], "lon": [1]}, {"lat": [np.nan], "lon": [1]}])
def test_places_that_cannot_be_located_are_refused(axes):
    with pytest.raises(InputError):
        GRID.locate(axes)


def test_two_sites_at_one_place_have_distinct_identities():
    assert len(set(Domain.from_sites({"lat": [1, 1], "lon": [2, 2]}).identities)) == 2


def test_a_schema_survives_strict_json_and_numeric_arrays():
    arrays, document = SCHEMA.to_arrays()
    assert all(array.dtype.kind in "fiub" for array in arrays.values())
    restored = Schema.from_arrays(arrays, json.loads(json.dumps(document, allow_nan=False, sort_keys=True)))
    assert restored == SCHEMA
    assert restored.domain.coordinates["latitude"].values.dtype == np.float32


def test_results_take_the_inputs_layout_without_a_copy():
    values = np.arange(24.0).reshape(2, 2, 6)
    results = {"t": {"mean": values[0], "sd": values[1], "quantile": values, "draws": values}}
    dataset = to_dataset(SCHEMA, [24000, 24001], results, quantiles=[0.1, 0.9], title="Forecast")
    assert dataset.t_draws.dims == ("draw", "time", "longitude", "latitude")
    assert dataset.t_quantile.sel(quantile=0.9, time="2000-02-01", longitude=0, latitude=40) == 12 + 6 + 3
    assert dataset.t_sd.units == "K"
    assert dataset.latitude.units == "degrees_north"
    assert np.shares_memory(dataset.t_draws.values, values)
