import pytest

import streamst
from tests.cli.commands import run

MARKUP = "<img src=x onerror=alert(1)>$^_$"
VARIABLE, STATION, STREAM = f"v{MARKUP}", f"s{MARKUP}", f"<b>&amp;{MARKUP}"


@pytest.fixture
def fields():
    fields = streamst.simulate(sites=5, periods=40, variables=1).rename(temp=VARIABLE)
    fields[VARIABLE][35:] += 15
    fields[VARIABLE].attrs = {"units": f"u{MARKUP}", "long_name": f"</h2><script>{MARKUP}"}
    dim = fields[VARIABLE].dims[1]
    return fields.assign_coords({dim: [f"{STATION}{number}" for number in range(5)]})


def looked_at(page, path):
    """The page's text, once every picture has decoded and it has fitted a telephone."""
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto(path.as_uri())
    widths = page.evaluate("Promise.all([...document.images].map(each => each.decode().then(() => each.naturalWidth)))")
    assert len(widths) == page.locator("figure").count() > 3
    assert min(widths) > 100
    assert page.locator("script, b").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    return page.inner_text("body")


def test_the_report_shows_names_with_markup_as_text(page, fields, tmp_path):
    streamst.report(streamst.replay(fields, tmp_path / STREAM), tmp_path / "report.html")
    text = looked_at(page, tmp_path / "report.html")
    assert page.title() == f"Report on {STREAM}"
    assert f"{VARIABLE} at station {STATION}" in text
    assert f"{VARIABLE}, shift up" in text
    assert page.locator("figure").count() == 10


def test_the_explore_page_shows_names_with_markup_as_text(page, fields, tmp_path):
    archive = tmp_path / f"{STREAM}.nc"
    fields.to_netcdf(archive)
    run("explore", archive, "-o", tmp_path / "explore.html")
    assert VARIABLE in looked_at(page, tmp_path / "explore.html")
    assert page.title() == f"A first look at {archive.name}"
