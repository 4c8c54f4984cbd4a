"""A user's own reader, as the manual writes it, and what is done with what readers give."""

import gzip
import re
import zipfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import streamst
from streamst.archives import ReadOptions, open_archive
from streamst.archives.providers import registry

GAUGES = "GAUGES v2\n" + "".join(
    f"{name} 2020-01-0{day} {value}\n" for name, day, value in [("A", 1, 2), ("A", 2, -1), ("A", 3, 9999), ("B", 2, 4)]
)


@pytest.fixture(autouse=True)
def manuals_reader(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    page = (Path(__file__).parents[3] / "docs" / "providers.md").read_text()
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {})


def provider(signature, read):
    streamst.register_provider(
        SimpleNamespace(name=signature, recognises=lambda file: file.name.endswith(signature), read=read)
    )


def values_of(archive):
    return np.array([field.values[:, 0] for field in archive.fields()])


def test_the_manuals_reader_is_found_in_a_folder_through_gzip_and_no_code_is_guessed(tmp_path):
    (tmp_path / "levels.g2.gz").write_bytes(gzip.compress(GAUGES.encode()))
    with open_archive(tmp_path) as archive:
        np.testing.assert_array_equal(values_of(archive), [[2, np.nan], [np.nan, 4], [9999, np.nan]])
        assert archive.schema.variables[0].units == "m"
        assert "read as Our river gauges" in (said := " ".join(archive.notes)) and "frozen gauge" in said


@pytest.mark.parametrize("as_sites", [False, True])
def test_a_list_of_stations_places_them_and_adds_none(tmp_path, as_sites):
    provider(".list", lambda _: [pd.DataFrame({"station": list("CBA"), "lat": [1.0, 2, 3], "lon": 5.0})])
    (tmp_path / "levels").write_text(GAUGES)
    (stations := tmp_path / "all.list").write_text("x")
    with open_archive(tmp_path, options=ReadOptions(sites=str(stations) if as_sites else None)) as archive:
        assert archive.schema.domain.axes["lat"].tolist() == [3, 2]
        assert "the list of stations: read as .list" in " ".join(archive.notes)
    with pytest.raises(streamst.InputError, match="no file holds their values"):
        open_archive(stations)


def test_a_reader_sees_the_members_of_a_zip_and_its_values_merge_with_a_plain_tables(tmp_path):
    gauges = registry._registered["Our river gauges"]
    provider(
        ".zip", lambda file: (each for one in file.members() if gauges.recognises(one) for each in gauges.read(one))
    )
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as bundle:
        bundle.writestr("deep/levels", GAUGES)
        bundle.writestr("about", "words")
    (tmp_path / "later.csv").write_text("date,station,level\n2020-01-04,B,7\n")
    with open_archive(tmp_path) as archive:
        np.testing.assert_array_equal(values_of(archive)[:, 1], [np.nan, 4, np.nan, 7])


@pytest.mark.parametrize(
    ("read", "words"),
    [
        (lambda _: 1 / 0, "reader of .own failed"),
        (lambda _: [3], "gave a int"),
        (lambda _: [pd.DataFrame({"time": [1]})], "no column 'variable'"),
        (lambda _: [], "holds no values"),
    ],
)
def test_a_faulty_reader_gives_one_clear_error(tmp_path, read, words):
    provider(".own", read)
    (tmp_path / "a.own").write_text("x")
    with pytest.raises(streamst.InputError, match=f"a.own: .*{words}"):
        open_archive(tmp_path / "a.own")


def test_an_installed_package_offers_a_reader(tmp_path, monkeypatch):
    gauges = registry._registered.pop("Our river gauges")
    entry = SimpleNamespace(name="gauges", load=lambda: type(gauges))
    monkeypatch.setattr("importlib.metadata.entry_points", lambda group: [entry] * (group == "streamst.providers"))
    monkeypatch.setattr(registry, "_installed", registry._installed.__wrapped__)
    (tmp_path / "levels").write_text(GAUGES)
    assert registry.recognised(tmp_path / "levels")[0].name == gauges.name
