"""The monitor's compiled loops and written-out constants, against plain NumPy and SciPy."""

import numpy as np
import pytest
from scipy import stats

from streamst.fields import Calendar
from streamst.online.alerts import detectors, scores
from streamst.online.alerts.monitor import HELD, SUSPECT, _count_suspicion
from streamst.online.alerts.outages import Outages
from streamst.online.alerts.regional_statistics import CONTRAST, MEAN, MOTION, ROOT, RegionalStatistics, Regions


def test_the_probabilities_short_of_the_tails_are_those_of_student_ts():
    reach = scores.TAIL * np.sqrt(scores.DOFS / (scores.DOFS - 2))
    np.testing.assert_allclose(scores._BODIES, np.log(1 - 2 * stats.t.sf(reach, scores.DOFS)), rtol=1e-12)


def test_a_regions_sums_are_its_mean_its_estimated_step_and_its_motion():
    rng = np.random.default_rng(0)
    regions, (before, values) = Regions(rng.random((40, 2))), rng.normal(size=(2, 2, 40))
    values[1, ::9] = before[1, ::7] = np.nan
    sums = RegionalStatistics(regions)(values, np.ones((2, 40)), before)
    for region in range(regions.plain):
        inside = regions.sites(region)
        moves = np.ma.masked_invalid(values - before)[:, inside]
        np.testing.assert_allclose(sums.means[:, MEAN, region], np.nanmean(values[:, inside], 1))
        np.testing.assert_allclose(sums.means[:, MOTION, region], np.square(moves).mean(1).filled(np.nan) ** ROOT)
        np.testing.assert_array_equal(sums.counts[:, MOTION, region], moves.count(1))
    # Each of so few sites is a cell of its own.
    cells, weights = values[0, regions.cell_of.argsort()], regions.inside @ regions.precision
    steps = weights @ cells / (weights * regions.inside).sum(1)
    np.testing.assert_allclose(sums.means[0, CONTRAST], np.r_[np.nan, steps[1:]])


def test_the_cusums_add_likelihood_ratios_and_stand_still_in_a_gap():
    rng, cusum = np.random.default_rng(0), detectors.Cusum(np.full((3, 20), 1e-4), 2)
    before, found = rng.normal(size=cusum.shape), rng.random((4, 2, 3, 20))
    found[scores.SCORE] = np.where(rng.random((2, 3, 20)) < 0.2, np.nan, 3 * rng.normal(size=(2, 3, 20)))
    totals, evidence = cusum.step(before, found)

    score, _, phi, allowance = found[..., None, None]
    excess, first = np.array([[1], [-1]]) * score - allowance, detectors.SIZES
    later = first * (1 - phi * [1, 1, 1, 0])
    stride = (cusum.thresholds * [[0.7], [0.7], [0.3]])[..., None, None]
    fresh = np.minimum(first * (excess - first / 2), stride)
    continued = before * [0.97, 0.97, 0.97, 0.92] + np.minimum(later * (excess - later / 2), stride)
    expected = np.where(before > 0, np.maximum(continued, fresh), fresh)
    np.testing.assert_allclose(totals, np.where(np.isnan(score), before, expected))
    up, down = np.moveaxis(np.nan_to_num(expected).max(-1, initial=0), -1, 0)
    np.testing.assert_allclose(evidence, np.where(up >= down, up, -down) / cusum.thresholds)


@pytest.mark.parametrize(("size", "crossed"), [(0.9, False), (1.1, True)])
def test_suspicion_is_counted_up_to_its_limit_unless_an_event_was_recent(size, crossed):
    rng, periods = np.random.default_rng(0), np.empty((2, 3, 30), np.int8)
    before, evidence = rng.integers(0, 19, periods.shape, np.int8), rng.uniform(-size, size, periods.shape)
    assert _count_suspicion(before, evidence, np.array([9.0, 8.0]), 9, periods) == crossed
    np.testing.assert_array_equal(periods[0], np.minimum(before[0] + 1, HELD[:, None]) * (abs(evidence[0]) > SUSPECT))
    assert not periods[1].any()


def test_the_share_lost_weighs_each_site_by_the_square_of_how_often_it_has_reported():
    present, outages = np.random.default_rng(0).random((8, 2, 30)) < 0.8, Outages(Calendar("monthly"), (2, 30), 1e-3)
    state = outages.start()
    for period, field in enumerate(present):
        state, _ = outages.step(state, period, field)
    np.testing.assert_allclose(state.usual, present.mean(0))
    np.testing.assert_allclose(state.losses[:, -1], np.average(~present[-1], 1, present[:-1].mean(0) ** 2), rtol=1e-6)
