"""The compact seasonal cycle of large domains, against the one that keeps every cell's matrices."""

from types import SimpleNamespace

import numpy as np
import pytest

from streamst.engine.state.snapshots import pack
from streamst.fields import Calendar
from streamst.online.anomalies import level_shifts
from streamst.online.anomalies.preprocessor import Preprocessor
from streamst.online.anomalies.seasonal_fit import SeasonalFit
from streamst.online.anomalies.seasonal_fit_compact import CompactSeasonalFit, seasonal_fit_for
from streamst.online.leads import Leads

LEADS = np.array([1, 2, 3, 6, 12])
SITES, START = 150, 24000
MONTHLY, DAILY = Calendar("monthly"), Calendar("daily")
POSITIONS = np.random.default_rng(0).uniform(0, 1000, (SITES, 2))


def fields(calendar, periods):
    """Two variables with moving gaps, late stations, summer stations, a constant site and an empty one."""
    random = np.random.default_rng(1)
    phase = calendar.phase(START + np.arange(periods))[:, None, None]
    values = 280 + 8 * np.sin(2 * np.pi * phase + random.random((2, SITES))) + random.normal(size=(periods, 2, SITES))
    values[:, :, 0] = 3.3
    values[random.random(values.shape) < 0.1] = np.nan
    values[:, :, 1] = values[: periods // 2, :, 2:20] = np.nan
    values[phase[:, 0, 0] > 0.4, :, 20:30] = np.nan
    return values


def preprocessor_of(seasons, censored=False, sample=None):
    spec = SimpleNamespace(
        variables="ab",
        covariates=(),
        plan=SimpleNamespace(roots=(int(censored),) * 2),
        sample=SimpleNamespace(sites=sample),
        leads=Leads(LEADS),
        settings=SimpleNamespace(anomalies="none", dynbps_alone=False),
    )
    preprocessor = Preprocessor(spec)
    preprocessor.seasons = seasons
    return preprocessor


def learned(seasons, values, censored=False):
    preprocessor = preprocessor_of(seasons, censored)
    baseline = preprocessor.start(START)
    for period, field in enumerate(values, START):
        baseline = preprocessor.update(baseline, preprocessor.standardise(baseline, period, field), ())[0]
    return baseline


def ahead(kind, calendar, values, censored=False):
    seasons = kind(calendar, POSITIONS, 2)
    state = learned(seasons, values, censored).seasons
    return seasons.cycle(state, START + len(values) + np.arange(12)), seasons.optimism(state)


@pytest.mark.parametrize(("calendar", "periods"), [(MONTHLY, 3), (MONTHLY, 90), (DAILY, 60)])
@pytest.mark.parametrize("censored", [False, True])
def test_the_compact_cycle_is_the_full_one_whatever_the_gaps(calendar, periods, censored):
    values = fields(calendar, periods)
    values = np.maximum(values - 278, 0) if censored else values
    (found, optimism), (full, expected) = (
        ahead(kind, calendar, values, censored) for kind in (CompactSeasonalFit, SeasonalFit)
    )
    np.testing.assert_allclose(found.mean, full.mean, atol=1e-3)
    np.testing.assert_allclose(found.sd, full.sd, rtol=1e-3, atol=1e-5)
    np.testing.assert_allclose(found.leverage, full.leverage, rtol=1e-3)
    np.testing.assert_allclose(optimism, expected, rtol=1e-3)


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_units_do_not_matter_and_a_constant_site_stays_constant(unit):
    values = fields(MONTHLY, 30)
    plain, scaled = ahead(CompactSeasonalFit, MONTHLY, values)[0], ahead(CompactSeasonalFit, MONTHLY, values * unit)[0]
    np.testing.assert_allclose(scaled.mean / unit, plain.mean, rtol=1e-5)
    np.testing.assert_allclose(scaled.sd / unit, plain.sd, rtol=1e-4)
    assert (scaled.mean[..., 0] == 3.3 * unit).all()


def test_a_large_domain_keeps_under_forty_doubles_for_each_value():
    seasons = seasonal_fit_for(MONTHLY, np.random.default_rng(2).uniform(0, 1000, (6001, 2)), 2)
    arrays = pack(learned(seasons, np.random.default_rng(3).normal(size=(2, 2, 6001)))).arrays
    assert sum(array.nbytes for array in arrays.values()) < 40 * 8 * 2 * 6001


@pytest.mark.parametrize("kind", [SeasonalFit, CompactSeasonalFit])
def test_the_cycle_at_some_sites_is_that_part_of_the_whole(kind, monkeypatch):
    if kind is CompactSeasonalFit:
        monkeypatch.setattr(level_shifts, "EXACT_SITES", 0)
    seasons, values, sites = kind(MONTHLY, POSITIONS, 2), fields(MONTHLY, 30), np.array([140, 1, 45, 7])
    before, everywhere = learned(seasons, values[:-1]), preprocessor_of(seasons)
    new = everywhere.standardise(before, START + 29, values[-1] + 5)
    events = [SimpleNamespace(kind="shift", variable=0, sites=np.arange(40, 90), size=4.0, onset=START + 29)]
    baseline, observation, (whole, _) = everywhere.update(before, new, events)
    _, same, (part, _) = preprocessor_of(seasons, sample=sites).update(before, new, events)
    assert baseline.shifts
    np.testing.assert_allclose(same.anomaly, observation.anomaly, atol=1e-9)
    for found in (part, everywhere.cycle(baseline, START + 29, LEADS, sites)):
        for name in ("mean", "sd", "leverage"):
            np.testing.assert_allclose(getattr(found, name), getattr(whole, name)[..., sites], rtol=1e-9)
