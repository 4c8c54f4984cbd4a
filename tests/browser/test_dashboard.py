"""The dashboard as a user meets it. Expected values come from the data and from the Python interface."""

import re
import shutil
from types import SimpleNamespace

import httpx
import numpy as np
import pytest
import xarray as xr
from playwright.sync_api import expect

import streamst
from replay.examples.live import serving
from tests.faults import QUICK, faulty

MARKUP = '<img src=x onerror="alert(1)">&amp;'
ODD_NAME = "west <u>Köln 50% #1?"  # It sorts last, so that the page opens on the grid.
PERIODS = 26
TOKEN = "sésame-4711"

expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def served(browser, tmp_path_factory):
    """Three rows by four columns, from 40°N to 50°N; the same on a plane; stations; and sites with no coordinates."""
    root = tmp_path_factory.mktemp("stores")
    fields = streamst.simulate(sites=12, periods=PERIODS, variables=2, grid=True)
    fields["temp"][:, 0, 0] = np.nan
    grid = streamst.replay(fields, root / "grid")
    plane = fields[["temp"]].isel(time=slice(3)).rename(lat="y", lon="x")
    plane = plane.assign_coords(y=("y", [0.0, 1, 2], {"units": "km"}), x=("x", [0.0, 2, 4, 6], {"units": "km"}))
    streamst.replay(plane, root / "plane")
    stations = streamst.simulate(sites=3, periods=4, variables=1).assign_coords(station=["a", MARKUP, "c"])
    stations = stations.assign_coords(lat=("station", [50.0, 52, 54]), lon=("station", [5.0, 7, 9]))
    stations["temp"].attrs = {"units": "<b>K", "long_name": MARKUP}
    stations = stations.rename(temp="t<i>")
    streamst.replay(stations, root / "stations")
    streamst.replay(stations.drop_vars(["lat", "lon", "elevation"]), root / "unplaced")
    shutil.copytree(root / "plane", root / ODD_NAME)
    (root / "broken").mkdir()
    (root / "broken/manifest.json").write_text("{")
    with serving(root) as (_, port):
        url = f"http://127.0.0.1:{port}/"
        yield SimpleNamespace(url=url, root=root, fields=fields, grid=grid, stations=stations)


def visit(page, served, stream="grid"):
    page.goto(served.url)
    page.get_by_label("Stream", exact=True).select_option(stream)
    expect(page.locator("#map-title")).to_contain_text("Anomaly, ")


def show(page, view):
    page.get_by_role("radio", name=view, exact=True).check()


def find(page, text):
    page.get_by_label("Find a place").fill(text)
    page.keyboard.press("Enter")


def reading(page, subject):
    """The chosen place's value, once the map shows `subject`."""
    expect(value := page.locator("#place-value")).to_contain_text(f"{subject}: ")
    return float(value.inner_text().split(": ")[1].split()[0].replace("−", "-"))


def near(value):
    return pytest.approx(float(value), abs=0.051)


def marker(page):
    box = page.locator("#marker").bounding_box()
    return np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2])


def colour_at(page, point):
    script = """([x, y]) => {
        const canvas = document.querySelector("#map canvas"), box = canvas.getBoundingClientRect();
        return [...canvas.getContext("2d").getImageData(x - box.x, y - box.y, 1, 1).data].slice(0, 3);
    }"""
    return page.evaluate(script, point.tolist())


def test_each_view_and_a_click_show_the_stream_s_own_numbers(page, served):
    visit(page, served)
    temp, forecast = served.fields["temp"], served.grid.forecast(3)
    find(page, "40N, 3E")
    expect(page.locator("#place-value")).to_contain_text("no value")
    corner = marker(page)
    find(page, "50, 22")
    across, down = marker(page) - corner
    assert -down / across == pytest.approx(10 / (18.75 * np.cos(np.radians(45))), rel=0.01), "true aspect, north up"

    page.mouse.click(corner[0] + across * 2 / 3, corner[1] + down / 2)
    expect(page.locator("#place-title")).to_have_text("45°N, 15.625°E")
    show(page, "Field")
    assert reading(page, "Observed, 2002-02") == near(temp[-1, 1, 2])
    page.get_by_role("button", name="Earlier").click()
    assert reading(page, "Observed, 2002-01") == near(temp[-2, 1, 2])
    show(page, "Forecast")
    page.get_by_label("Lead").fill("3")
    assert reading(page, "Forecast, 2002-05") == near(forecast["temp_mean"][2, 1, 2])
    show(page, "Uncertainty")
    assert reading(page, "Uncertainty, 2002-05") == near(forecast["temp_sd"][2, 1, 2])
    expect(page.locator("#units")).to_have_text(temp.attrs["units"])

    expect(page.locator("#chart .band.smoothed")).to_be_visible()
    page.get_by_text("The numbers").click()
    for period, column, expected in [
        ("2001-06", 0, temp[17, 1, 2]),
        ("2001-06", 1, served.grid.smooth()["temp_mean"][17, 1, 2]),
        ("2002-05", 4, forecast["temp_quantile"][2, 2, 1, 2]),
    ]:
        cell = page.get_by_role("row", name=period).get_by_role("cell").nth(column)
        assert float(cell.inner_text().replace("−", "-")) == near(expected)

    other = list(served.fields.data_vars)[1]
    page.get_by_label("Variable").select_option(other)
    expect(page.locator("#map-title")).to_contain_text(served.fields[other].attrs["long_name"])


def test_a_keyboard_alone_chooses_a_view_a_lead_and_a_place(page, served):
    page.goto(served.url)
    expect(page.locator("#map-title")).to_contain_text("Anomaly, ")
    for keys, role, name in [
        (["Tab"], "combobox", "Stream"),
        (["Tab"], "combobox", "Variable"),
        (["Tab", "ArrowRight"], "radio", "Forecast"),
        (["Tab", "Tab", "ArrowRight"], "slider", "Lead"),
        (["Tab", "Tab", "Enter", "Shift+ArrowUp", "Shift+ArrowRight", "ArrowLeft"], "application", "Map"),
    ]:
        for key in keys:
            page.keyboard.press(key)
        expect(page.get_by_role(role, name=name, exact=True)).to_be_focused()
        expect(page.locator(":focus")).to_have_css("outline-style", "solid")
    expect(page.locator("[aria-live] #place-title")).to_have_text("50°N, 15.625°E")
    assert reading(page, "Forecast, 2002-04") == near(served.grid.forecast(2)["temp_mean"][1, 2, 2])


def test_markup_in_names_is_text_and_nothing_overflows_a_narrow_screen(page, served):
    page.set_viewport_size({"width": 360, "height": 700})
    visit(page, served, "stations")
    show(page, "Field")
    find(page, "c")
    spot = marker(page)
    find(page, "a")
    page.mouse.click(*(spot + marker(page)) / 2 + 4)
    for stream in ("stations", "unplaced"):
        if stream == "unplaced":
            page.get_by_label("Stream", exact=True).select_option(stream)
            page.get_by_role("radio", name=MARKUP).check()
            expect(page.locator("#map")).to_be_hidden()
        expect(page.locator("#place-title")).to_contain_text(MARKUP)
        assert reading(page, "Observed, 2000-04") == near(served.stations["t<i>"][-1, 1])
        expect(page.locator("#map-title")).to_contain_text(MARKUP)
        expect(page.locator("#chart")).to_contain_text("<b>K")
        expect(page.locator("#variable")).to_have_text("t<i>")
        assert page.locator("main img, main b, main u, select i").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
    page.get_by_label("Stream", exact=True).select_option(ODD_NAME)
    expect(page.locator("#map-title")).to_contain_text("2000-03")
    expect(page).to_have_title(f"{ODD_NAME} · streamst")
    assert page.locator("u").count() == 0


def test_a_plane_keeps_its_aspect_and_a_damaged_store_hides_no_other(page, served):
    page.goto(served.url)
    page.get_by_label("Stream", exact=True).select_option("broken")
    expect(page.get_by_role("alert")).to_contain_text(["broken/manifest.json is damaged"])
    page.get_by_label("Stream", exact=True).select_option("plane")
    expect(page.locator("#map-title")).to_contain_text("2000-03")
    expect(page.locator("#stream-problem")).to_be_empty()
    expect(page.locator("#map-note")).to_contain_text("under two years")
    find(page, "0, 0")
    corner = marker(page)
    assert colour_at(page, corner) == [219] * 3, "grey where there is no value"
    find(page, "2, 2")
    across, down = marker(page) - corner
    assert across == pytest.approx(-down, rel=0.01) and across > 100
    find(page, "nowhere")
    expect(page.locator("#place-problem")).to_have_text("No such place. Give x, y.")


def test_new_streams_fields_and_alerts_come_without_disturbing_the_user(page, served):
    visit(page, served)
    fields = streamst.simulate(sites=12, periods=PERIODS + 4, variables=1, grid=True)
    fields["temp"][PERIODS:] += 15
    stream = streamst.replay(fields.isel(time=slice(PERIODS)), served.root / "growing")
    try:
        page.get_by_label("Stream", exact=True).select_option("growing")
        find(page, "45, 9")
        reading(page, "Anomaly, 2002-02")
        page.get_by_label("Find a place").fill("half typed")
        stream.update(fields)
        assert reading(page, "Anomaly, 2002-06") > 5
        red, _, blue = colour_at(page, marker(page))
        assert red > 2 * blue
        expect(page.get_by_label("Find a place")).to_be_focused()
        expect(page.get_by_label("Find a place")).to_have_value("half typed")
        expect(page.locator("#place-title")).to_have_text("45°N, 9.375°E")
        expect(page.locator("#news[role=status]")).to_contain_text("New alert")

        period = stream.alerts()[0]["period"]
        (alert := page.get_by_role("button", name=f"{period}: temp rose")).click()
        expect(page.locator("#map-title")).to_contain_text(f"Anomaly, {period}")
        stream.update(fields.isel(time=[-1]).assign_coords(time=xr.date_range("2002-07", periods=1)))
        expect(page.locator("#news")).to_contain_text("New field: 2002-07")
        expect(page.locator("#time-text")).to_have_text(period)
        expect(alert).to_be_focused()
    finally:
        page.goto("about:blank")
        shutil.rmtree(served.root / "growing")


def test_a_slow_answer_neither_holds_up_nor_replaces_a_later_one(page, served):
    visit(page, served)
    held = []
    page.route(re.compile(r"/smoothing\?|/map\?.*lead=2"), lambda route: held.append(route))
    find(page, "45, 9")
    expect(page.locator("#chart .forecast").last).to_be_visible()
    expect(page.locator("#smoothing")).to_have_text("Smoothing…")
    show(page, "Forecast")
    reading(page, "Forecast, 2002-03")
    with page.expect_request(re.compile("lead=2")):
        page.get_by_label("Lead").fill("2")
    expect(page.locator("#picture")).to_have_attribute("aria-busy", "true")
    expect(page.locator("#map-title")).to_contain_text("2002-03")
    page.get_by_label("Lead").fill("5")
    expected = near(served.grid.forecast(5)["temp_mean"][4, 1, 1])
    assert reading(page, "Forecast, 2002-07") == expected
    for route in held:
        route.continue_()
    expect(page.locator("#chart .band.smoothed")).to_be_visible()
    assert reading(page, "Forecast, 2002-07") == expected


def test_the_token_is_asked_for_and_the_page_outlives_the_server(page, served, tmp_path, complaints):
    urls = []
    page.on("request", lambda request: urls.append(request.url))
    with serving(tmp_path, token=TOKEN) as (_, port):
        page.goto(url := f"http://127.0.0.1:{port}/")
        for given, outcome in (("wrong", "not the server's token"), (TOKEN, "No streams yet")):
            expect(page.get_by_label("Token")).to_be_focused()
            page.keyboard.type(given)
            page.keyboard.press("Enter")
            expect(page.get_by_text(outcome)).to_be_visible()
        page.reload()
        expect(page.get_by_text("No streams yet")).to_be_visible()
        for route in (
            "streams",
            *(f"streams/late/{each}" for each in ("about", "layout", "map", "history", "smoothing")),
        ):
            assert httpx.get(f"{url}_dashboard/{route}", trust_env=False).status_code == 401
        shutil.copytree(served.root / "grid", tmp_path / ".late")
        (tmp_path / ".late").rename(tmp_path / "late")
        expect(page.locator("#map-title")).to_contain_text("Anomaly, 2002-02")
        assert complaints == []
    expect(page.locator("#connection")).to_contain_text("Not live")
    show(page, "Field")
    expect(page.locator("#map-problem")).to_contain_text("did not answer")
    with serving(tmp_path, port, TOKEN):
        expect(page.locator("#map-title")).to_contain_text("Observed, 2002-02")
        expect(page.locator("#connection")).to_have_text("Live")
        page.goto("about:blank")
    assert not any("4711" in each for each in urls)
    # The browser itself reports each connection that fails.
    complaints[:] = [each for each in complaints if "net::ERR_" not in each]


def test_the_page_is_guarded_and_its_routes_are_not_public(served):
    with httpx.Client(base_url=served.url, trust_env=False) as client:
        policy = client.get("/").headers["content-security-policy"]
        assert "default-src 'none'" in policy and "unsafe" not in policy
        assert client.get("/", headers={"Host": "example.org"}).status_code == 403
        assert not [path for path in client.get("/openapi.json").json()["paths"] if path == "/" or "dashboard" in path]


def test_the_alert_of_a_station_has_a_list_of_its_own_and_leads_to_the_station(page, served):
    streamst.replay(faulty(), served.root / "faulty", config=QUICK)
    try:
        visit(page, served)
        page.get_by_label("Stream", exact=True).select_option("faulty")
        page.locator("#station-alerts").get_by_role("button", name="<b>Aachen</b> has fallen silent").click()
        expect(page.locator("#place-title")).to_contain_text("<b>Aachen</b>")
        expect(page.locator("#alerts")).not_to_contain_text("Aachen")
    finally:
        shutil.rmtree(served.root / "faulty")
