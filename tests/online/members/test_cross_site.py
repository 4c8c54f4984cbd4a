"""The regression across sites, against plain least squares and planted weather that travels."""

import numpy as np
import pytest

import streamst
from streamst.archives import open_archive
from streamst.online.member import Observation
from streamst.online.members import Members, cross_site
from streamst.online.plan import Specification
from streamst.online.planning.choose import first_plan
from streamst.online.settings import ModelSettings
from tests.archives_made import stations

BLOCK = cross_site.BLOCK_DAYS
QUICK = ["climatology", "persistence", "modes"]


def members(q, n, frequency="D", positions=None):
    schema = open_archive(stations(np.ones((3, q, n)), positions, frequency=frequency)).schema
    settings = ModelSettings(members=[*QUICK, "cross-site"])
    return Members(Specification(settings, schema, first_plan(settings, schema, n)))


def states(values, positions=None):
    member = members(*values.shape[1:], positions=positions).named["cross-site"]
    found = [member.start()]
    for period, field in enumerate(values):
        found.append(member.step(found[-1], Observation.plain(period, field, field[:0])))
    return found[1:]


def passed_on(steps, n, q=1):
    """Values (T, q, n) in which each site takes most of the value that another had the day before."""
    values = np.random.default_rng(0).normal(size=(steps, q, n)) * 0.6
    for t in range(1, steps):
        values[t] += 0.8 * np.roll(values[t - 1], 1, -1)
    return values


def test_the_blocks_give_the_ridge_regression_on_all_the_days_at_once():
    values = np.random.default_rng(1).normal(size=(3 * BLOCK + 1, 2, 7))
    values[70] = np.nan
    found = states(values)
    for turn, blocks in enumerate((2, 3)):
        days = np.array([day for day in range(1, blocks * BLOCK + 1) if day != 70])
        roots = (1 - 1 / (40 * 365.25)) ** (BLOCK * (blocks - 1 - (days[:, None] - 1) // BLOCK) / 2)
        design = roots * np.array([found[day - 1].features for day in days])
        k = design.shape[1]
        left = np.vstack([design, np.sqrt(cross_site.RIDGES[turn]) * np.eye(k)])
        right = np.vstack([roots * values[days].reshape(len(days), -1), np.zeros((k, 14))])
        np.testing.assert_allclose(found[-1].regressions.coefficients[turn], np.linalg.lstsq(left, right)[0], atol=1e-6)


def test_the_stack_finds_links_between_single_sites():
    archive = stations(passed_on(1300, 30, q=4), frequency="D")
    with_it, without = (
        streamst.replay(archive, config={"members": [*QUICK, *more]}).score(leads=[1]).crps.mean().item()
        for more in (["cross-site"], [])
    )
    assert with_it < 0.85 * without


def test_units_do_not_matter():
    values = passed_on(150, 8)
    plain, scaled = (
        streamst.replay(stations(each, frequency="D"), config={"members": ["cross-site"]}).forecast(horizon=2)
        for each in (values, 1e-6 * values)
    )
    np.testing.assert_allclose(scaled.a_mean * 1e6, plain.a_mean, atol=1e-4)


def test_growth_that_was_learned_dies_away_once_the_data_stop():
    values = np.full((400, 1, 5), np.nan)
    values[:120] = (0.02 * 1.05 ** np.arange(120))[:, None, None]
    assert np.abs(states(values)[-1].blend.forecasts[-1]).max() < 1e-3


def test_closed_stations_stay_within_the_range_of_the_field():
    values = passed_on(600, 20)
    values[200:, :, 5:] = np.nan
    assert max(np.abs(state.latest).max() for state in states(values)) <= np.nanmax(np.abs(values))


@pytest.mark.parametrize("positions", [np.zeros((4, 2)), np.outer(np.arange(4.0), [30, 40])])
def test_sites_at_one_place_or_along_a_line_have_forecasts(positions):
    assert np.isfinite(states(passed_on(BLOCK + 5, 4), positions)[-1].blend.forecasts[-1]).all()


@pytest.mark.parametrize("stream", [(2, 9, "MS"), (3, 700, "D")])
def test_it_stands_down_on_monthly_data_and_on_large_domains(stream):
    assert "cross-site" not in members(*stream).named
