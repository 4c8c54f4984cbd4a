"""A stack that learns on a sample of the sites."""

from dataclasses import replace

import numpy as np
import pytest

import streamst
from streamst.archives import open_archive
from streamst.engine.queries import score
from streamst.engine.state.snapshots import pack
from streamst.online import model as models
from streamst.online.model import Model
from streamst.online.planning.choose import first_plan
from streamst.online.settings import ModelSettings
from streamst.online.site_sample import SiteSample, by_area, choose_sample
from tests.archives_made import assert_same, stations, weather

LEADS = np.array([1, 2, 3, 6, 12])
CHEAP = ["climatology", "persistence", "modes"]
SAMPLED = {"members": CHEAP, "stacking": {"sites": 15}}
FULL = {**SAMPLED, "members": None}
VALUES, POSITIONS = weather(40, 2, 60, missing=0.05)
ARCHIVE = stations(VALUES, POSITIONS)


@pytest.fixture(scope="module")
def sampled():
    return streamst.replay(ARCHIVE, config=SAMPLED)


def learned(values, positions, **settings):
    schema, settings = open_archive(stations(values[:2], positions)).schema, ModelSettings(**settings)
    model = Model(settings, schema, replace(first_plan(settings, schema, len(positions)), roots=(0,) * values.shape[1]))
    state = model.start(360)
    for field in values:
        state = model.step(state, field.T)
    return model, state


def test_a_sample_of_the_globe_does_not_crowd_at_the_poles():
    lat, lon = (np.radians(each).ravel() for each in np.meshgrid(np.arange(-89, 90, 2), np.arange(0, 360, 2)))
    positions = 6371 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    sites = by_area(positions, np.cos(lat), 600)
    assert np.mean(np.abs(lat[sites]) > np.pi / 3) == pytest.approx(1 - np.sin(np.pi / 3), abs=0.02)
    assert np.bincount((lon[sites] // (np.pi / 2)).astype(int)) == pytest.approx([150] * 4, abs=15)


def test_the_sample_has_data_for_every_variable_and_moves_only_when_the_data_do():
    positions, areas = np.random.default_rng(0).uniform(0, 1000, (2000, 2)), np.ones(2000)
    reporting = np.array([positions[:, 0] < 500, positions[:, 0] > 990])
    chosen = choose_sample((), positions, areas, reporting, 40)
    assert sum(map(len, chosen)) <= 40
    assert all(len(own) >= 10 and mask[list(own)].all() for own, mask in zip(chosen, reporting, strict=True))
    assert choose_sample(chosen, positions, areas, reporting & (np.arange(2000) % 50 > 0), 40) == chosen
    reporting[0] = True
    assert (positions[list(choose_sample(chosen, positions, areas, reporting, 40)[0]), 0] > 500).sum() > 10


def test_a_value_is_interpolated_from_the_nearest_sites_that_have_its_variable():
    chosen, values = (tuple(range(20)), tuple(range(10, 30))), np.random.default_rng(0).normal(size=(1, 2, 3, 30))
    found = SiteSample(POSITIONS, chosen).interpolated(values)
    for variable, own in enumerate(map(np.array, chosen)):
        squares = np.square(POSITIONS[:, None] - POSITIONS[own]).sum(-1)
        squares /= np.sort(squares)[:, 5:6]
        weights = (squares <= 1) / (squares + 0.05)
        expected = values[0, variable][:, own] @ weights.T / weights.sum(1)
        np.testing.assert_allclose(found[0, variable], expected, atol=1e-6)


def test_a_sample_scores_almost_as_all_the_sites_do(sampled):
    whole = streamst.replay(ARCHIVE, config={"members": CHEAP})
    ours, whole = (each.score(start="2002-07", leads=[1, 6]) for each in (sampled, whole))
    assert (ours["count"] == whole["count"]).all()
    assert 0 < np.abs(ours.crps / whole.crps - 1).max() < 0.02
    np.testing.assert_allclose(ours.coverage_90, whole.coverage_90, atol=0.02)


def test_a_site_outside_the_sample_learns_that_it_is_hard_to_forecast():
    values, positions = weather(150, 1, 60, rho=0.9, nugget=0.05)
    odd = np.setdiff1d(np.arange(60), learned(values[:2], positions, **SAMPLED)[0].spec.sample.sites)[0]
    values[:, 0, odd] = np.random.default_rng(1).normal(size=150)
    model, state = learned(values, positions, **SAMPLED)
    sd = model.forecast(state, model.request(state, LEADS[:1])).marginal(0, 0).moments()[1]
    # Its neighbours' errors are under half of their anomalies' sd.
    assert 0.7 < sd[odd] < 1.3
    assert np.median(sd) < 0.55


@pytest.mark.parametrize(
    "settings",
    [{}, FULL, {**SAMPLED, "stacking": {"sites": 15, "weights": "site"}}, {**SAMPLED, "members": ["dynbps"]}],
    ids=["all", "online", "site", "alone"],
)
def test_a_forecast_at_some_sites_is_the_whole_one_there(settings):
    model, state = learned(VALUES[:8], POSITIONS, **settings)
    request, sites = model.request(state, np.array([1, 4, 20])), np.array([0, 7, 8, 41])
    found, expected = model.forecast(state, replace(request, sites=sites)), model.forecast(state, request).at(sites)
    np.testing.assert_allclose(found.weights.sum(2), 1, atol=1e-6)
    for lead in range(3):
        np.testing.assert_allclose(*(each.marginal(lead, 1).moments() for each in (found, expected)), atol=1e-5)


def test_alerts_judge_a_field_by_the_forecast_that_was_given():
    model, state = learned(VALUES[:16], POSITIONS, **FULL)
    given = model.forecast(state, model.request(state, LEADS))
    for kept, part in ((state.stack.sampled.location, "location"), (state.stack.sampled.scale, "scale")):
        expected = (given.weights[0] * getattr(given, part)[0].swapaxes(0, 1)).sum(1)
        np.testing.assert_allclose(kept, expected, atol=1e-5)


def test_each_further_value_costs_under_forty_numbers():
    def size(sites):
        state = learned(*weather(13, 1, sites), **SAMPLED)[1]
        return sum(each.nbytes for each in pack((state.members, state.stack)).arrays.values())

    assert size(300) - size(100) < 200 * 40 * 8


def test_units_do_not_matter(sampled):
    assert_same(streamst.replay(ARCHIVE * 1e-9, config=SAMPLED).forecast(7) * 1e9, sampled.forecast(7), 1e-5)


def test_a_restart_gives_the_same_numbers(sampled, tmp_path):
    streamst.replay(ARCHIVE.isel(time=slice(31)), tmp_path, config=SAMPLED)
    assert_same(streamst.replay(ARCHIVE, tmp_path).forecast(3), sampled.forecast(3))


def test_sites_that_report_later_do_not_change_what_stood():
    values = VALUES[:28].copy()
    values[:15, :, POSITIONS[:, 0] > 400] = np.nan
    values[0], archive = np.nan, stations(values, POSITIONS)
    whole, early = (streamst.replay(archive.isel(time=slice(stop)), config=SAMPLED) for stop in (28, 14))
    assert_same(whole.hindcast(start="2001-03", end="2001-03"), early.forecast(1))
    assert np.isfinite(whole.forecast(1).a_quantile).all()


def test_answers_do_not_depend_on_the_size_of_the_pieces(monkeypatch):
    stream = streamst.replay(ARCHIVE.isel(time=slice(8)), config=FULL)

    def answers():
        return stream.forecast(3, draws=2, seed=0), stream.score(start="2000-07", leads=[1, 2])

    expected = answers()
    monkeypatch.setattr(models, "AT_ONCE", 1)
    monkeypatch.setattr(score, "SITES_AT_ONCE", 25)
    for pair in zip(answers(), expected, strict=True):
        assert_same(*pair, 1e-5)


def test_the_next_forecast_is_the_same_when_made_a_few_sites_at_a_time(monkeypatch):
    whole = learned(VALUES[:8], POSITIONS, **FULL)[1].stack.sampled
    monkeypatch.setattr("streamst.online.stacking.calibrated.SITES_AT_ONCE", 25)
    pieces = learned(VALUES[:8], POSITIONS, **FULL)[1].stack.sampled
    np.testing.assert_allclose([pieces.location, pieces.scale], [whole.location, whole.scale], rtol=1e-6)


def test_a_variable_that_starts_late_elsewhere_is_judged_at_once():
    values, west = VALUES[:6].copy(), POSITIONS[:, 0] < 500
    values[:, 0, west] = values[:, 1, ~west] = values[:3, 1] = np.nan
    stream = streamst.replay(stations(values, POSITIONS), config=SAMPLED)
    assert stream.status()["skill"]["b"] is not None
