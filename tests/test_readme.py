"""The README and the manual: their examples run as they are written, and their links lead somewhere."""

import re
import shlex
import subprocess
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import streamst
from streamst.store import Writer
from tests.archives.workbooks import write_workbook
from tests.cli.commands import attempt, run

ROOT = Path(__file__).parents[1]
README, STARTING = ROOT / "README.md", ROOT / "docs/getting-started.md"
PAGES = [README, ROOT / "connectors/README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def blocks(page):
    return BLOCK.findall(page.read_text(encoding="utf-8"))


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def follow(page):
    """Run every example but those that install, and return what the commands printed."""
    printed = ""
    for language, code in blocks(page):
        if language == "python":
            exec(code, {})
        elif language == "sh" and not re.search("^(make|pip) ", code, re.MULTILINE):
            for line in code.splitlines():
                if line.startswith("streamst "):
                    printed += run(*shlex.split(line, comments=True)[1:]).out
                else:
                    subprocess.run(line, shell=True, check=True)
    return printed


def links(page):
    """Each link within the repository, as a path and an anchor."""
    for target in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        path, _, anchor = target.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


def anchors(page):
    """Those that GitHub gives the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_readme_example_forecasts_the_six_months_after_its_archive():
    follow(README)
    forecast = xr.load_dataset("forecast.nc")
    assert forecast.indexes["time"].equals(pd.date_range("2005-01", "2005-06", freq="MS"))
    assert forecast["temp_mean"].notnull().all()
    assert Path("fan.png").read_bytes().startswith(b"\x89PNG")


def test_getting_started_runs_from_top_to_bottom():
    printed = follow(STARTING)
    _, summary = (code for language, code in blocks(STARTING) if language == "text")
    assert summary in printed
    forecast = pd.read_csv("forecast.csv")
    assert (len(forecast), forecast["time"].min()) == (6 * 20, "2005-02-01")
    assert pd.read_csv("filled.csv")["temp_mean"].count() == 13 * 20
    assert set(pd.read_csv("towns-forecast.csv")["name"]) == {"Bern"}
    assert "<html" in Path("report.html").read_text(encoding="utf-8")
    assert xr.load_dataset("forecast.nc")["temp_mean"].dims == ("time", "lat", "lon")


def test_getting_started_quotes_the_refusals_as_they_are_worded():
    def table(*rows, heading="date,t"):
        Path("table.csv").write_text("\n".join([heading, *rows]))
        return "table.csv"

    def saved(archive):
        archive.to_netcdf("archive.nc")
        return "archive.nc"

    def refusal(path, *options):
        outcome = attempt("replay", path, "--store", "store", *options)
        assert outcome.status == 2
        return outcome.err

    archive = streamst.simulate(sites=2, periods=3)
    write_workbook("book.xlsx", north=[[1]], south=[[2]])
    messages = [
        refusal("book.xlsx"),
        refusal(table("01/02/2000,1", "01/03/2000,2")),
        refusal(table('2000-01,"1,234"', '2000-02,"1,500"')),
        refusal(table("4,8", "7,2", heading="3,5")),
        refusal(table("2000-01,1", "2000-02,T", "2000-03,2", "2000-04,2")),
        refusal(saved(archive.expand_dims(plev=[85000, 50000]))),
        refusal(saved(archive.assign_coords(time=pd.date_range("2000", periods=3, freq="h")))),
    ]
    run("replay", table("2000-01,1", "2000-02,2", heading="date,t (degC)"), "--store", "store")
    messages.append(refusal(table("2000-03,280", heading="date,t (K)")))
    messages.append(refusal("table.csv", "--set", "alerts.detector=none"))
    with Writer(Path("store")):
        messages.append(refusal("table.csv"))

    quoted = re.findall(r"^\| `(.*?)` \|", prose(STARTING).partition("## When it refuses")[2], re.MULTILINE)
    for words, message in zip(quoted, messages, strict=True):
        assert words in message


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_to_a_file_and_a_heading(page):
    for path, anchor in links(page):
        assert path.exists()
        assert not anchor or anchor in anchors(path), f"{path.name} has no #{anchor}"


def test_the_readme_lists_every_page():
    assert {page.resolve() for page in PAGES[1:]} <= {path for path, _ in links(README)}


def test_the_architecture_names_only_files_that_exist():
    named = re.findall(r"`([\w/]+\.py)`", prose(ROOT / "docs/architecture.md"))
    assert named
    assert [name for name in named if not ((ROOT / name).exists() or (ROOT / "streamst" / name).exists())] == []


def test_no_example_imports_a_private_module():
    code = "".join(code for page in PAGES for language, code in blocks(page) if language == "python")
    assert set(re.findall(r"(?:from|import) streamst\.(\w+)", code)) <= set(streamst.__all__)
