"""The forecasts that a stream keeps give a report the figures that running the model again gives."""

import numpy as np
import pytest
import xarray as xr

import streamst
from streamst.archives import open_archive
from streamst.engine.state import issued, snapshots
from streamst.engine.state.runner import Runner
from streamst.store import Commit
from streamst.views import findings

CONFIG = {"members": ["persistence", "climatology", "modes"], "alerts.detector": "none"}


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    for name, value in (("FEWEST_SITES", 5), ("KEPT_SITES", 6), ("BLOCK", 8), ("PERIODS", {"monthly": (6, 6)})):
        monkeypatch.setattr(issued, name, value)
    monkeypatch.setattr(findings, "MOST_SITES", 4)
    monkeypatch.setattr(findings, "OUTLOOK_YEARS", {"monthly": 3})


@pytest.fixture(scope="module")
def fields():
    return streamst.simulate(sites=9, periods=60, variables=2, missing=0.05)


def figures(store, monkeypatch, walks):
    """A report's scores and track record, having checked whether they took any step."""
    steps, advance = [], Runner.advance

    def counted(*arguments):
        for checkpoint in advance(*arguments):
            steps.append(checkpoint.period)
            yield checkpoint

    with monkeypatch.context() as patch, findings.findings_of(streamst.open_stream(store)) as found:
        patch.setattr(Runner, "advance", counted)
        found.share_walk()
        answers = found.scores, found.bulletin(findings.Subject(found.spec.variables[0])).record
    assert bool(steps) == walks
    return answers


def assert_as_walked(store, monkeypatch):
    kept = figures(store, monkeypatch, walks=False)
    with monkeypatch.context() as patch:
        patch.setattr(issued, "FEWEST_SITES", 100)
        for found, expected in zip(kept, figures(store, monkeypatch, walks=True), strict=True):
            xr.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)


def test_kept_forecasts_follow_new_fields_revisions_and_a_rebuild(fields, tmp_path, monkeypatch):
    stream = streamst.replay(fields.isel(time=slice(40)), tmp_path, config=CONFIG)
    stream.update(fields.isel(time=slice(40, None)))
    assert_as_walked(tmp_path, monkeypatch)
    assert sum(name.startswith("issued") for name in Commit.open(tmp_path).manifest.series) <= 4
    stream.update(fields.isel(time=[50]) + 1)
    assert_as_walked(tmp_path, monkeypatch)
    stream.rebuild(config={"members": ["climatology", "persistence"]})
    assert_as_walked(tmp_path, monkeypatch)


def test_the_model_is_run_again_for_forecasts_that_are_stale_or_lack_a_site(fields, tmp_path, monkeypatch):
    streamst.replay(fields.isel(time=slice(40)), tmp_path, config=CONFIG)
    with monkeypatch.context() as patch:
        patch.setattr(findings, "MOST_SITES", 8)
        figures(tmp_path, monkeypatch, walks=True)
    monkeypatch.setattr(snapshots, "MODEL_VERSION", -1)
    figures(tmp_path, monkeypatch, walks=True)


def test_sites_are_drawn_evenly_by_area():
    lat, lon = np.arange(-89.0, 90, 2), np.arange(0.0, 360, 2)
    archive = xr.Dataset({"a": (("time", "lat", "lon"), np.zeros((1, 90, 180)))}, {"lat": lat, "lon": lon})
    with open_archive(archive.assign_coords(time=[np.datetime64("2000-01-01")]), frequency="monthly") as opened:
        domain = opened.schema.domain
    drawn = issued.drawn_by_area(domain, np.ones(domain.size, bool), 1000)
    # Half of a sphere lies within 30° of its equator.
    assert (np.abs(domain.axes["lat"][drawn]) < 30).mean() == pytest.approx(0.5, abs=0.05)
