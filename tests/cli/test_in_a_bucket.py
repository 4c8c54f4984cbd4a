"""The commands on a store in a bucket, against the same in a folder."""

import json
from pathlib import Path

import pytest
import xarray as xr

import streamst
from streamst.engine.ingest.writer import StreamWriter
from streamst.errors import InputError, StoreError
from streamst.service.http.catalogue import Catalogue
from streamst.store import locate
from tests.cli.commands import assert_one_message, attempt, run


@pytest.fixture
def archive(tmp_path):
    streamst.simulate(sites=6, periods=30, variables=1, missing=0.05).to_netcdf(path := tmp_path / "archive.nc")
    return path


def test_each_command_gives_in_a_bucket_what_it_gives_in_a_folder(archive, bucket_url, tmp_path):
    found = []
    for store in (tmp_path / "s", f"{bucket_url}/Köln 1"):
        run("replay", archive, "--store", store, "--until", "2001-12")
        run("replay", archive, "--store", store)
        run("drop", "--store", store, "--from", "2001-03", "--to", "2001-03", "--site", "S00002")
        run("rebuild", "--store", store, "--set", "quality.strictness=2")
        status = json.loads(run("status", "--store", store, "--verify", "--json").out)
        assert status["store"]["path"] == str(store)
        found.append([])
        for command in ("forecast", "hindcast", "smooth", "values"):
            run(command, "--store", store, "-o", tmp_path / "out.nc")
            found[-1].append(xr.load_dataset(tmp_path / "out.nc"))
    for pair in zip(*found, strict=True):
        xr.testing.assert_equal(*pair)


def test_a_store_is_copied_to_a_bucket_and_back_with_the_edits_that_wait(archive, bucket_url, tmp_path):
    stream = streamst.replay(archive, tmp_path / "s")
    with StreamWriter(locate(tmp_path / "s"), {}):
        assert stream.drop("2001-03", "2001-03") is None
        run("copy", "--store", tmp_path / "s", "-o", f"{bucket_url}/s")
    back = streamst.open_stream(f"{bucket_url}/s").copy(tmp_path / "back")
    xr.testing.assert_equal(back.forecast(), stream.forecast())
    assert back.status()["quality"]["requests"] == 1
    assert Catalogue(bucket_url).names() == ["s"]
    with pytest.raises(StoreError, match="holds a store already"):
        stream.copy(f"{bucket_url}/s")


def test_an_edit_waits_in_a_bucket_that_another_writer_holds(archive, bucket_url):
    stream = streamst.replay(archive, bucket_url, until="2001-12")
    with StreamWriter(locate(bucket_url), {}):
        assert stream.drop("2001-03", "2001-03") is None
        assert_one_message(attempt("replay", archive, "--store", bucket_url), bucket_url, "another writer")
    assert streamst.replay(archive, bucket_url).status()["steps"] == 29
    assert locate(bucket_url).numbered() == []


def test_a_missing_store_or_bucket_is_named(bucket_url):
    assert_one_message(attempt("status", "--store", f"{bucket_url}/none"), f"{bucket_url}/none", "not a store")
    assert_one_message(attempt("status", "--store", "s3://no-such-bucket/s"), "no such bucket", status=1)


@pytest.mark.parametrize(
    ("store", "words"),
    [("s3://key:secret@b/s", "AWS settings"), (Path("s3://b/s"), "lost a slash"), ("gs://b/s", "give a folder")],
)
def test_what_is_no_bucket_is_refused_without_its_secret(store, words):
    with pytest.raises(InputError, match=words) as refusal:
        streamst.open_stream(store)
    assert "secret" not in str(refusal.value)
