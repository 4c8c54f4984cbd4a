"""The server as its clients meet it, over a real socket."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace
from unicodedata import normalize
from urllib.parse import quote, unquote

import httpx
import numpy as np
import pytest
import xarray as xr
from prometheus_client.parser import text_string_to_metric_families

import streamst
from replay.benchmarks.speed.http import crowd
from replay.examples.live import serving
from streamst import cli
from streamst.engine.stream import log_of
from streamst.service.http import parameters
from streamst.service.http.catalogue import Catalogue
from streamst.service.http.worker_pools import POOLS
from streamst.store import locate

PERIODS = 30


def client_of(port):
    return httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=120, trust_env=False)


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    root = tmp_path_factory.mktemp("stores")
    fields = streamst.simulate(sites=12, periods=PERIODS + 6, variables=1, grid=True)
    fields["temp"][:, 0, 0] = np.nan
    fields["temp"][PERIODS - 4 :] += 30
    sea = streamst.replay(fields.isel(time=slice(PERIODS)), root / "sea")
    days = xr.date_range("2001-02-20", periods=10, calendar="360_day", use_cftime=True)
    streamst.replay(fields.isel(time=slice(10)).assign_coords(time=days), root / "model")
    (root / "broken").mkdir()
    (root / "broken/manifest.json").write_text("{")
    (root / "notes").mkdir()
    shutil.copytree(root / "sea", root / ".hidden")
    return SimpleNamespace(root=root, fields=fields, sea=sea)


@pytest.fixture(scope="module")
def server(stores):
    with serving(stores.root) as (process, port), client_of(port) as client:
        yield SimpleNamespace(pid=process.pid, port=port, get=client.get, post=client.post)
        started = workers(process.pid)
    assert process.returncode == 0, "SIGTERM is a clean stop"
    assert not set(started) & set(processes())


def strict(response):
    assert response.status_code == 200, response.text
    return json.loads(response.text, parse_constant=pytest.fail)


def assert_same(response, expected):
    found = strict(response)["data_vars"]
    assert list(found) == list(expected.data_vars)
    for name, each in found.items():
        assert tuple(each["dims"]) == expected[name].dims
        np.testing.assert_allclose(np.array(each["data"], float), expected[name], rtol=1e-9)


def processes():
    """The parent and the niceness of each living process."""
    if not Path("/proc/self/stat").exists():
        rows = map(str.split, subprocess.check_output(["ps", "-Ao", "pid=,ppid=,nice=,stat="], text=True).splitlines())
        return {int(row[0]): (int(row[1]), int(row[2])) for row in rows if row[3][0] != "Z"}
    found = {}
    for path in Path("/proc").glob("[0-9]*"):
        try:
            row = (path / "stat").read_text().rpartition(")")[2].split()
        except OSError:
            continue
        if row[0] != "Z":
            found[int(path.name)] = (int(row[1]), int(row[16]))
    return found


def workers(server, niceness=None):
    return [pid for pid, (parent, nice) in processes().items() if parent == server and niceness in (None, nice)]


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def samples(server):
    families = text_string_to_metric_families(server.get("/metrics").text)
    return {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}


@pytest.mark.parametrize(
    ("route", "method", "arguments"),
    [
        ("forecast?horizon=3&quantiles=0.1,0.9", "forecast", {"horizon": 3, "quantiles": [0.1, 0.9]}),
        ("forecast?draws=4&seed=1", "forecast", {"draws": 4, "seed": 1}),
        ("forecast?region=all&region=w=-90,90,0,360", "forecast", {"region": ["all", "w=-90,90,0,360"]}),
        ("smooth?from=2001-01&to=2001-03&noise=true", "smooth", {"start": "2001-01", "end": "2001-03", "noise": True}),
        ("hindcast?lead=2&from=2002-03", "hindcast", {"lead": 2, "start": "2002-03"}),
        ("score?lead=1,2&from=2002-03", "score", {"leads": [1, 2], "start": "2002-03"}),
        ("score?over=2&above=temp=9&by=site", "score", {"over": 2, "above": {"temp": 9}, "by": "site"}),
        ("score?region=all&by=month", "score", {"region": "all", "by": "month"}),
    ],
)
def test_answers_are_those_of_the_python_interface(server, stores, route, method, arguments):
    assert_same(server.get(f"/streams/sea/{route}"), getattr(stores.sea, method)(**arguments))


def test_places_come_inline_and_far_ones_are_remarked_on(server, stores):
    at = {
        "name": ["a", "b"],
        "lat": [float(stores.fields["lat"].mean()), -80.0],
        "lon": [float(stores.fields["lon"].mean()), 170.0],
    }
    response = server.post("/streams/sea/forecast", json={"at": at, "horizon": 2})
    assert_same(response, stores.sea.forecast(2, at=at))
    assert "1 of 2 places lie far outside" in response.json()["attrs"]["warning"]
    assert_same(
        server.post("/streams/sea/smooth", json={"at": at, "from": "2002-05"}), stores.sea.smooth("2002-05", at=at)
    )


def test_gaps_are_null_and_days_keep_their_calendar(server):
    found = strict(server.get("/streams/model/forecast?horizon=2"))
    assert found["coords"]["time"]["data"] == ["2001-02-30", "2001-03-01"]
    assert found["coords"]["time"]["attrs"]["calendar"] == "360_day"
    assert found["data_vars"]["temp_mean"]["data"][0][0][0] is None


def test_netcdf_holds_the_same_forecast(server, stores, tmp_path):
    (tmp_path / "answer.nc").write_bytes(server.get("/streams/sea/forecast?horizon=2&format=netcdf").content)
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "answer.nc"), stores.sea.forecast(2))


def test_a_damaged_store_hides_no_other_and_no_path_is_told(server, stores):
    listed = {each["name"]: each for each in strict(server.get("/streams"))}
    assert {"sea", "model", "broken"} <= set(listed) and not {"notes", ".hidden"} & set(listed)
    assert listed["sea"]["steps"] == strict(server.get("/streams/sea"))["steps"] == PERIODS
    assert strict(server.get("/streams/sea/alerts")) == stores.sea.alerts() != []
    for route in ("", "/forecast", "/alerts"):
        response = server.get(f"/streams/broken{route}")
        assert response.status_code == 500
        assert response.json()["detail"].startswith("broken/manifest.json is damaged")
    assert str(stores.root) not in server.get("/streams").text + server.get("/streams/sea").text


@pytest.mark.parametrize("name", ["Köln Süd", "Ko\u0308ln", '東京 "50%" #1?<b>\\'])
def test_a_store_with_any_name_is_served_in_either_unicode_form(server, stores, name):
    shutil.copytree(stores.root / "model", stores.root / name)
    composed = normalize("NFC", name)
    assert composed in [each["name"] for each in strict(server.get("/streams"))]
    assert samples(server)["streamst_stream_steps", composed] == 10
    for form in ("NFC", "NFD"):
        assert strict(server.get(f"/streams/{quote(normalize(form, name))}"))["steps"] == 10
    header = server.get(f"/streams/{quote(composed)}/forecast?format=netcdf").headers["content-disposition"]
    assert header.isascii() and header.count('"') == 2
    assert unquote(header.partition("filename*=UTF-8''")[2]) == f"{composed}-forecast.nc"
    shutil.rmtree(stores.root / name)


@pytest.mark.skipif(sys.platform != "linux", reason="other file systems refuse these names")
def test_a_store_that_cannot_be_served_is_logged_once(tmp_path, caplog):
    refused = [".hidden", "two\nlines", os.fsdecode(b"K\xf6ln"), "Ko\u0308ln"]
    for name in (*refused, "Köln"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "manifest.json").touch()
    (tmp_path / ".progress").mkdir()
    catalogue = Catalogue(tmp_path)
    assert catalogue.names() == catalogue.names() == ["Köln"]
    assert [caplog.text.count(ascii(name)) for name in refused] == [1] * len(caplog.records)


def test_no_parameter_of_any_route_makes_the_server_open_a_url_or_a_path(server, stores, tmp_path):
    mask = tmp_path / "mask.nc"
    xr.ones_like(stores.fields["temp"].isel(time=0, drop=True)).to_netcdf(mask)
    assert stores.sea.forecast(region=str(mask)) and stores.sea.forecast(at=str(mask)), "the engine would read it"
    document = strict(server.get("/openapi.json"))

    def asked(text):
        """Each parameter that the server describes, with the text in each shape that could lead to a file."""
        for pattern, methods in document["paths"].items():
            url = pattern.format(name="sea")
            for each in methods["get"].get("parameters", ()):
                if each["in"] == "path":
                    yield server.get(pattern.format(name=quote(text, safe="")))
                else:
                    yield from (server.get(url, params={each["name"]: value}) for value in (text, f"a={text}"))
            if "post" in methods:
                model = methods["post"]["requestBody"]["content"]["application/json"]["schema"]["$ref"].split("/")[-1]
                shapes = (
                    text,
                    [text],
                    {"a": text},
                    {"lat": [text], "lon": [text]},
                    {"type": "Feature", "geometry": text},
                )
                for key in document["components"]["schemas"][model]["properties"]:
                    yield from (server.post(url, json={key: shape}) for shape in shapes)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        for text in (str(mask), f"http://127.0.0.1:{listener.getsockname()[1]}/mask.nc"):
            for response in asked(text):
                assert response.status_code in (404, 422), (response.url, response.request.content)
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


@pytest.mark.parametrize("name", ["nothing", "notes", ".hidden", "%2E%2E", "..%2Fsea", "sea%00", "x" * 300])
def test_only_a_stream_name_is_looked_for(server, name):
    assert server.get(f"/streams/{name}/forecast").status_code == 404


@pytest.mark.parametrize(
    ("route", "body", "words"),
    [
        ("forecast?horizon=367", None, "limit on horizon is 366"),
        ("forecast?horizon=0", None, "horizon"),
        ("forecast?draws=1001", None, "limit on draws is 1,000"),
        ("forecast?quantiles=" + "0.5," * 99 + "0.5", None, "limit on quantiles is 99"),
        ("forecast?quantiles=2", None, "between 0 and 1"),
        ("forecast?horizon=366&draws=1000", None, "limit on answer size is 2,000,000"),
        ("forecast?horizn=2", None, "'horizn' is not known"),
        ("forecast?region=1,2,3", None, "four numbers"),
        ("forecast?region=sea/manifest.json", None, "reads no mask files"),
        ("hindcast?lead=367", None, "limit on lead is 366"),
        ("smooth?from=1900-01", None, "outside the stream"),
        ("forecast", {"at": {"lat": [0] * 2001, "lon": [0] * 2001}}, "limit on places is 2,000"),
        ("forecast", {"at": {"lat": [[0]], "lon": [0]}}, "column 'lat'"),
        ("forecast", {"at": {"lat": [0]}}, "lon"),
        ("forecast", {"at": {"": [0]}, "format": "netcdf"}, "cannot name a column"),
        ("forecast", {"at": "places.csv"}, "at: "),
        ("forecast", {"region": ["all"] * 33}, "limit on region is 32"),
        ("forecast", [], "JSON object"),
        ("forecast?horizon=2", {}, "in the body"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_request_that_cannot_be_met_is_told_why(server, route, body, words):
    url = f"/streams/sea/{route}"
    response = server.get(url) if body is None else server.post(url, json=body)
    assert response.status_code == 422
    assert words in response.json()["detail"]


@pytest.mark.parametrize("packed", [bytes, lambda content: iter([content])], ids=["whole", "chunked"])
def test_a_large_body_is_refused(server, packed):
    response = server.post("/streams/sea/forecast", content=packed(b" " * 1_000_001))
    assert response.status_code == 413
    assert "1,000,000 bytes" in response.json()["detail"]


def test_without_a_token_only_loopback_names_are_answered(server):
    for host, status in {"localhost:1": 200, "[::1]:80": 200, "example.org": 403, "127.0.0.1.example.org": 403}.items():
        assert server.get("/streams", headers={"Host": host}).status_code == status


def test_the_routes_are_described_and_no_page_from_other_sites_is_served(server):
    assert "/streams/{name}/hindcast" in strict(server.get("/openapi.json"))["paths"]
    assert {server.get(route).status_code for route in ("/docs", "/redoc")} == {404}


def test_sixteen_clients_are_all_answered_while_a_writer_commits(server, stores):
    shutil.copytree(stores.root / "sea", stores.root / "growing")
    stream = streamst.open_stream(stores.root / "growing")
    routes = [f"/streams/growing{each}" for each in ("", "/alerts", "/forecast", "/forecast?format=netcdf")]
    with ThreadPoolExecutor(1) as thread:
        writing = thread.submit(lambda: [stream.update(stores.fields.isel(time=[PERIODS + k])) for k in range(6)])
        timings = crowd(server.port, dict.fromkeys([*routes, "/streams", "/metrics"], 1), writing.done)
        writing.result()
    assert [route for route, _, answered in timings if not answered] == []
    assert_same(server.get("/streams/growing/forecast"), stream.forecast())

    skill = ("streamst_stream_skill", "growing", "temp")
    eventually(lambda: samples(server).get(skill) == pytest.approx(stream.status()["skill"]["temp"]))
    found, today = samples(server), time.gmtime()
    assert found["streamst_stream_steps", "growing"] == PERIODS + 6
    assert found["streamst_stream_lag_periods", "sea"] == 12 * (today.tm_year - 2002) + today.tm_mon - 6
    assert found["streamst_stream_step_seconds", "growing"] > 0
    assert found["streamst_stream_up", "broken"] == 0
    assert found["streamst_http_request_seconds_count", "/streams/{name}/forecast", "200"] >= 1


def test_a_stuck_query_holds_up_nothing_else_and_outlives_its_worker(server, stores):
    route = "/streams/sea/smooth?from=2002-05"
    strict(server.get(route))
    (slow,) = workers(server.pid, min(19, os.nice(0) + POOLS["past"][1]))
    os.kill(slow, signal.SIGSTOP)
    with ThreadPoolExecutor(1) as thread:
        try:
            stuck = thread.submit(server.get, route)
            eventually(lambda: samples(server)["streamst_http_queries", "past"] == 1)
            for quick in ("/health", "/streams/sea", "/streams/sea/forecast"):
                strict(server.get(quick))
            assert not stuck.done()
        finally:
            os.kill(slow, signal.SIGKILL)
        assert_same(stuck.result(), stores.sea.smooth("2002-05"))


def test_a_query_whose_client_left_is_ended(server):
    strict(server.get(route := "/streams/sea/hindcast?from=2002-05"))
    (slow,) = workers(server.pid, min(19, os.nice(0) + POOLS["past"][1]))
    os.kill(slow, signal.SIGSTOP)
    with pytest.raises(httpx.ReadTimeout):
        server.get(route, timeout=0.3)
    eventually(lambda: slow not in processes())


def test_a_token_guards_all_but_health_and_no_worker_outlives_sigkill(stores):
    with serving(stores.root, token="sesame") as (process, port), client_of(port) as client:
        strict(client.get("/health"))
        for route in ("/streams", "/metrics", "/openapi.json"):
            for wrong in (b"", b"Bearer sesam", b"Basic sesame", b"Bearer s\xe9same"):
                assert client.get(route, headers={b"Authorization": wrong}).status_code == 401
            assert client.get(
                "/streams/sea/alerts", headers={"Authorization": "Bearer sesame", "Host": "example.org"}
            ).is_success
        started = workers(process.pid)
        assert started
        process.kill()
    eventually(lambda: not set(started) & set(processes()))


def test_a_server_that_cannot_start_says_why(server, stores, capsys, monkeypatch):
    monkeypatch.delenv("STREAMST_TOKEN", raising=False)
    for root, more, words in [
        (stores.root / "missing", ["--host", "0.0.0.0"], "set STREAMST_TOKEN"),
        (stores.root / "missing", [], "No such file"),
        (stores.root / "sea", [], "is itself a store"),
        (stores.root, ["--port", str(server.port)], "already in use"),
    ]:
        assert cli.main(["serve", "--stores", str(root), *more]) == 2
        assert words in capsys.readouterr().err


def test_flags_and_values_are_those_of_the_stream(stores, server):
    assert_same(server.get("/streams/sea/flags?from=2002-01"), stores.sea.flags("2002-01"))
    assert_same(server.get("/streams/sea/values?to=2000-03"), stores.sea.values(None, "2000-03"))
    assert_same(server.get("/streams/sea/values?filled=true"), stores.sea.values(filled=True))
    assert server.get("/streams/sea/flags?format=netcdf").content[1:4] == b"HDF"
    assert server.get("/streams/sea/flags?filled=true").status_code == 422
    assert server.post("/streams/sea/values").status_code == 405


@pytest.mark.parametrize("query", [parameters.Flags(), parameters.Values()])
def test_too_many_flags_or_values_are_refused(stores, query, monkeypatch):
    monkeypatch.setitem(parameters.MAX_ANSWER_VALUES, "json", 12 * PERIODS)
    with pytest.raises(streamst.InputError, match="ask for fewer periods, or for format=netcdf"):
        parameters.pool_for(query, log_of(stores.sea))


@pytest.mark.parametrize("name", ["Ko\u0308ln Süd", "50% #1?"])
def test_a_store_in_a_bucket_keeps_its_name(bucket_url, name):
    (locate(bucket_url) / name).replace("manifest.json", b"{}")
    catalogue = Catalogue(bucket_url)
    assert catalogue.names() == [normalize("NFC", name)]
    assert locate(str(catalogue.path(normalize("NFC", name)))).read("manifest.json") == b"{}"
