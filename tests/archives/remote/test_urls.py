"""An archive at a URL gives the numbers of the same archive on disk, or one clear error."""

import logging
import math
import os
import shutil
import ssl
import subprocess
import sys
import traceback
import zipfile
from functools import partial

import numpy as np
import pytest
import xarray as xr

import streamst
from replay.benchmarks.seaweed import aws_settings
from replay.benchmarks.web_server import serving
from streamst import buckets
from streamst.archives import open_archive
from streamst.archives.remote import servers
from streamst.errors import InputError
from tests.cli.commands import assert_one_message, attempt, run
from tests.forecasts_made import observed, plain

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")

GRID = streamst.simulate(sites=2500, periods=48, variables=1, grid=True, missing=0.1)
CHUNKS = (1, *GRID["temp"].shape[1:])
STATIONS = streamst.simulate(sites=5, periods=6, variables=2, missing=0.1)
PACKED = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 1.0, "_FillValue": -32768}
WRITERS = {
    "chunked.nc": partial(GRID.to_netcdf, encoding={"temp": {"chunksizes": CHUNKS, "zlib": True}}),
    "classic.nc": partial(GRID.to_netcdf, format="NETCDF3_64BIT"),
    "two.zarr": partial(GRID.to_zarr, zarr_format=2, encoding={"temp": {"chunks": (4, *CHUNKS[1:])}}),
    "three.zarr": partial(GRID.to_zarr, encoding={"temp": {"chunks": (4, *CHUNKS[1:])}}),
    "shards.zarr": partial(GRID.to_zarr, encoding={"temp": {"chunks": CHUNKS, "shards": (24, *CHUNKS[1:])}}),
    "stations.nc": STATIONS.to_netcdf,
    "group.nc": partial(STATIONS.to_netcdf, group="inner"),
    "unnamed": partial(STATIONS.to_zarr, group="inner"),
    "records.nc": partial(
        STATIONS.to_netcdf, format="NETCDF3_CLASSIC", unlimited_dims="time", encoding={"temp": PACKED}
    ),
    "time last.nc": partial(GRID.transpose(..., "time").to_netcdf, format="NETCDF3_64BIT"),
    "table.csv": STATIONS.to_dataframe().to_csv,
    "table.csv.gz": STATIONS.to_dataframe().to_csv,
}
LARGE = list(WRITERS)[:5]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    for name, write in WRITERS.items():
        write(folder / name)
    with zipfile.ZipFile(folder / "bundle.zip", "w") as bundle:
        bundle.write(folder / "stations.nc", "stations.nc")
    return folder


@pytest.fixture
def web(folder, monkeypatch):
    monkeypatch.setattr(servers, "RETRY_WAITS", (0, 0))
    with serving(folder) as server:
        yield server


def values(source, periods=slice(None)):
    with open_archive(source) as archive:
        return np.array([field.values for field in archive.fields(archive.periods[periods])])


def assert_same(url, path):
    with open_archive(url) as remote, open_archive(path) as local:
        assert remote.schema == local.schema
        for found, expected in zip(remote.fields(), local.fields(), strict=True):
            assert found.period == expected.period
            np.testing.assert_array_equal(found.values, expected.values, strict=True)


def files_of(path):
    return [each for each in path.rglob("*") if each.is_file()] or [path]


def upload(path, url):
    bucket, key = buckets.split_url(url)
    for each in files_of(path):
        buckets.client(bucket).put(f"{key}/{each.relative_to(path.parent)}", each.read_bytes())
    return f"{url}/{path.name}"


@pytest.mark.parametrize("name", [*WRITERS, "bundle.zip"])
def test_each_format_reads_as_it_does_from_disk(web, name):
    assert_same(f"{web.url}/{name}", web.folder / name)


@pytest.mark.parametrize("name", LARGE)
def test_one_period_takes_a_small_part_of_the_archive(web, name):
    np.testing.assert_array_equal(values(f"{web.url}/{name}", [-1]).ravel(), GRID["temp"][-1].values.ravel())
    assert sum(web.sent) < sum(each.stat().st_size for each in files_of(web.folder / name)) / 4


@pytest.mark.parametrize("name", ["chunked.nc", "classic.nc", "shards.zarr"])
def test_a_server_that_ignores_ranges_sends_a_file_once(web, name):
    web.ranges = False
    assert_same(f"{web.url}/{name}", web.folder / name)
    assert sum(web.sent) < 1.2 * sum(each.stat().st_size for each in files_of(web.folder / name))


def test_inspect_fetches_a_file_once(web):
    web.ranges = False
    run("inspect", f"{web.url}/classic.nc")
    assert len(web.requests) == 1


def test_a_whole_download_has_a_limit(web, monkeypatch):
    web.ranges = False
    monkeypatch.setattr(servers, "MOST_DOWNLOAD_BYTES", 1000)
    assert_one_message(attempt("inspect", f"{web.url}/chunked.nc"), "chunked.nc: it cannot be read in parts")


@pytest.mark.parametrize(("name", "fault"), [("chunked.nc", 503), ("classic.nc", "cut"), ("three.zarr", "cut")])
def test_a_request_that_fails_is_sent_again(web, name, fault):
    failed = {}

    def every_other_time(path):
        failed[path] = not failed.get(path)
        return fault if failed[path] else None

    web.fault = every_other_time
    assert_same(f"{web.url}/{name}", web.folder / name)


def test_a_request_that_times_out_is_sent_again(web, monkeypatch, request):
    monkeypatch.setattr(buckets, "SILENCE_SECONDS", 0.3)
    servers._shared_client.cache_clear()
    request.addfinalizer(servers._shared_client.cache_clear)
    web.fault = lambda _: "silence" if len(web.requests) == 1 else None
    assert_same(f"{web.url}/stations.nc", web.folder / "stations.nc")


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        (404, "no such file"),
        (403, "denied (403)"),
        (500, "answered 500"),
        ("cut", "broke off"),
        ("other range", "other"),
    ],
)
def test_a_failure_is_one_error_that_gives_no_secret_away(web, fault, words):
    web.fault = lambda _: fault
    url = f"{web.url}/chunked.nc?token=SECRET".replace("//", "//me:SECRET@")
    assert_one_message(attempt("inspect", url), f"{web.url}/chunked.nc: ", words)
    with pytest.raises(InputError) as raised:
        values(url)
    assert "SECRET" not in "".join(traceback.format_exception(raised.value))


@pytest.mark.parametrize("url", ["https://me:SE/CRET@127.0.0.1/a.nc", "s3://me:SECRET@b/a", "s3://b/a?key=SECRET"])
def test_a_url_that_is_refused_is_not_repeated(url):
    outcome = attempt("inspect", url)
    assert_one_message(outcome, "URL")
    assert "CRET" not in outcome.err


def test_a_failure_at_any_request_is_never_taken_for_damage_or_absence(web):
    values(f"{web.url}/chunked.nc")
    for failing in range(len(web.requests)):
        web.requests.clear()
        web.fault = lambda _, failing=failing: 400 if len(web.requests) == failing + 1 else None
        with pytest.raises(InputError, match=r"chunked\.nc: the server answered 400"):
            values(f"{web.url}/chunked.nc")


@pytest.mark.parametrize(("name", "fault"), [("two.zarr", 403), ("three.zarr", 503), ("shards.zarr", "cut")])
def test_a_chunk_that_cannot_be_fetched_is_not_missing_values(web, name, fault):
    web.fault = lambda path: fault if path.endswith(("temp/1.0.0", "temp/c/1/0/0")) else None
    with pytest.raises(InputError, match=rf"{name}: its chunk temp/\S+ cannot be fetched"):
        values(f"{web.url}/{name}")


def test_a_chunk_that_was_never_written_is_missing_values(web, tmp_path):
    web.folder, gappy = tmp_path, STATIONS.where(STATIONS["time"] != STATIONS["time"][2])
    gappy[["temp"]].to_zarr(tmp_path / "a.zarr", encoding={"temp": {"chunks": (1, 5)}})
    assert not (tmp_path / "a.zarr/temp/c/2/0").exists()
    np.testing.assert_array_equal(values(f"{web.url}/a.zarr")[..., 0], gappy["temp"])


@pytest.mark.parametrize("name", LARGE)
@pytest.mark.parametrize("change", [partial(os.utime, times=(0, 0)), os.remove], ids=["rewritten", "removed"])
def test_an_archive_that_changes_while_it_is_read_is_refused(web, tmp_path, name, change):
    (shutil.copy if name.endswith(".nc") else shutil.copytree)(web.folder / name, tmp_path / name)
    web.folder = tmp_path
    with open_archive(f"{web.url}/{name}") as archive:
        for each in files_of(tmp_path / name):
            change(each)
        with pytest.raises(InputError, match="changed while it was being read"):
            list(archive.fields())


def test_a_zarr_is_found_on_a_server_that_denies_what_it_lacks(web):
    web.absent = 403
    assert_same(f"{web.url}/two.zarr/", web.folder / "two.zarr")


def test_consolidated_metadata_is_needed_for_the_names_alone(web, tmp_path):
    web.folder, path = tmp_path, tmp_path / "a.zarr"
    STATIONS.isel(time=slice(4)).to_zarr(path, zarr_format=2)
    STATIONS.isel(time=slice(4, None)).to_zarr(path, append_dim="time", consolidated=False)
    assert len(values(f"{web.url}/a.zarr")) == 6
    (path / ".zmetadata").unlink()
    assert_one_message(attempt("inspect", f"{web.url}/a.zarr"), "no consolidated metadata")


def test_a_cut_off_classic_file_is_refused(web, tmp_path):
    (tmp_path / "a.nc").write_bytes((web.folder / "classic.nc").read_bytes()[:-100])
    web.folder = tmp_path
    assert_one_message(attempt("inspect", f"{web.url}/a.nc"), "a.nc: the file is cut off")


def test_secrets_go_to_the_server_and_nowhere_else(web, tmp_path, caplog):
    caplog.set_level(logging.WARNING, "numba")  # If it compiles here, it would log every instruction.
    caplog.set_level(logging.DEBUG)
    url = f"{web.url}/stations.nc?token=SECRET".replace("//", "//me:SECRET@")
    outcomes = [
        run("inspect", url),
        run("explore", url, "-o", tmp_path / "page.html"),
        run("replay", url, "--predictors", f"index={url}", "--stores", tmp_path / "stores"),
        run("forecast", "--store", tmp_path / "stores/stations", "-o", tmp_path / "forecast.nc"),
    ]
    assert set(web.requests) == {("/stations.nc?token=SECRET", "Basic bWU6U0VDUkVU")}
    assert "SECRET" not in f"{outcomes} {caplog.text}"
    assert not [each for each in files_of(tmp_path) if b"SECRET" in each.read_bytes()]


@pytest.mark.parametrize("name", ["at", "region", "sites"])
def test_places_and_regions_are_never_fetched(web, name):
    job = partial(streamst.replay, STATIONS) if name == "sites" else partial(streamst.replay(STATIONS).forecast, 1)
    with pytest.raises(InputError, match=f"^`{name}` takes no URL"):
        job(**{name: f"{web.url}/stations.nc?token=SECRET"})
    assert not web.requests


def test_forecasts_are_read_from_a_url(web, tmp_path):
    web.folder, fields = tmp_path, observed()
    plain(fields["time"].values[:2]).to_netcdf(tmp_path / "runs.nc")
    remote, local = (streamst.replay(fields, forecasts=f"m={root}/runs.nc") for root in (web.url, tmp_path))
    assert remote.last_intake.new_runs == 2
    xr.testing.assert_identical(remote.forecast(2), local.forecast(2))


def test_a_public_bucket_is_asked_with_no_signature(web, monkeypatch):
    for name, value in (aws_settings(web.url) | {"AWS_SKIP_SIGNATURE": "true"}).items():
        monkeypatch.setenv(name, value)
    monkeypatch.delenv("AWS_ENDPOINT_URL_S3", raising=False)
    bucket, web.folder = web.folder, web.folder.parent
    assert_same(f"s3://{bucket.name}/stations.nc", bucket / "stations.nc")
    assert {authorization for _, authorization in web.requests} == {None}


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl makes the certificate")
def test_https_needs_a_certificate_that_is_trusted(folder, tmp_path, monkeypatch):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    words = "req -x509 -newkey ed25519 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(["openssl", *words.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(certificate, key)
    with serving(folder, tls) as web:
        assert_one_message(attempt("inspect", f"{web.url}/stations.nc"), "certificate is not trusted")
        monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
        assert_same(f"{web.url}/stations.nc", folder / "stations.nc")


def test_a_missing_extra_is_named(web, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5netcdf", None)
    assert_one_message(attempt("inspect", f"{web.url}/stations.nc"), "stations.nc", "pip install '.[s3]'")


@pytest.mark.parametrize("name", ["chunked.nc", "records.nc", "two.zarr", "shards.zarr", "unnamed", "table.csv.gz"])
def test_each_format_is_read_from_a_bucket(folder, bucket_url, name):
    assert_same(upload(folder / name, bucket_url), folder / name)


def test_prefixes_and_globs_in_a_bucket_are_as_folders(tmp_path, bucket_url):
    (data := tmp_path / "data/late").mkdir(parents=True)
    STATIONS.isel(time=slice(2)).to_netcdf(data.parent / "a1.nc")
    STATIONS.isel(time=slice(2, 4)).to_netcdf(data / "a2.nc")
    STATIONS.isel(time=slice(4, 6)).to_zarr(data / "a3.zarr", consolidated=False)
    (data / "README.md").write_text("Words.")
    url = upload(data.parent, bucket_url)
    for pattern, steps in {"": 6, "/": 6, "/**": 6, "/*/a?.*": 4, "/**/a[12].nc": 4, "/late/*.zarr": 2}.items():
        found = values(url + pattern)
        assert len(found) == steps
        np.testing.assert_array_equal(found, values(f"{data.parent}{pattern}"))
    assert_one_message(attempt("inspect", f"{url}/*.grib"), "no file matches")
    assert_one_message(attempt("inspect", f"{url}/b.nc"), f"{url}/b.nc: there is no such file")
    run("replay", f"{url}/**/*.nc", "--stores", tmp_path / "stores")
    assert sorted(each.name for each in (tmp_path / "stores").iterdir()) == ["a1", "a2"]


def test_a_bucket_that_fails_gives_the_right_values_or_one_error(folder, bucket_url, proxy, monkeypatch):
    url, file = upload(folder / "two.zarr", bucket_url), upload(folder / "classic.nc", bucket_url)
    proxy.fail("503", path="temp/1.0.0", times=2)
    assert_same(url, folder / "two.zarr")
    with open_archive(file) as archive:
        bucket, key = buckets.split_url(file)
        buckets.client(bucket).put(key, (folder / "classic.nc").read_bytes()[::-1])
        with pytest.raises(InputError, match="changed while it was being read"):
            list(archive.fields())
    monkeypatch.setattr(buckets, "RETRY_SECONDS", 0.01)
    monkeypatch.setenv("AWS_READ_TIMEOUT", "20s")  # other settings, and so another client
    proxy.fail("503", path="temp/1.0.0", times=math.inf)
    assert_one_message(attempt("inspect", url), "its chunk temp/1.0.0 cannot be fetched", "503")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    assert_one_message(outcome := attempt("inspect", file), f"{file}: access was denied")
    assert "127.0.0.1" not in outcome.err
