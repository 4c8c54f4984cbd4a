"""The compiled comparison of a field with its cycle, against plain NumPy."""

import numpy as np
import pytest

from streamst.maths.standardised import (
    WILD,
    against_cycle,
    cases,
    clipped_errors,
    cycle_at,
    established_anomalies,
    faded_plus,
    far_out,
)
from streamst.maths.student import below, moments_below
from streamst.online.cycle import Cycle, standardise

SHAPE = 3, 40


@pytest.fixture
def case():
    """Values with zeros and gaps, and a cycle that is unknown at the first site and constant at the second."""
    rng = np.random.default_rng(0)
    cycle = Cycle(rng.normal(1, 1, SHAPE), rng.uniform(0.1, 1, SHAPE), rng.uniform(0, 2, SHAPE))
    values = np.where(rng.random(SHAPE) < 0.2, np.nan, np.maximum(rng.normal(1, 3, SHAPE), 0))
    cycle.mean[:, 0], cycle.sd[:, 1], values[:, 1] = np.nan, 0.0, cycle.mean[:, 1]
    return rng, values, cycle


@pytest.mark.parametrize("floor", [-1e3, -30.1, -29.9, -2.0, 0.0, 3.0, 50.0])
def test_the_moments_below_a_floor_hold_far_into_both_tails(floor):
    np.testing.assert_allclose(moments_below(floor), below(np.array(floor)), rtol=1e-12, atol=1e-100)


def test_anomalies_weights_and_floors_are_those_of_the_plain_cycle(case):
    _, values, cycle = case
    floored = np.array([True, False, True])
    censored = (values == 0) & floored[:, None]
    latent, variance = cycle.uncensored(values, censored)
    weight = cycle.weight(values) * (cycle.sd > 0)
    floor = np.where(censored & (weight > 0), cycle.anomalies(values), np.nan)
    loss = cycle.sd * (weight > 0) / np.mean(cycle.sd, 1, where=weight > 0, keepdims=True)
    found = against_cycle(values, floored, cycle.mean, cycle.sd, cycle.leverage, cycle.sd > 0)
    np.testing.assert_allclose(found, [latent, variance, cycle.anomalies(latent), weight, floor, loss], atol=1e-10)


def test_errors_are_clipped_only_where_the_variability_is_known(case):
    rng, values, cycle = case
    known, least, centre = rng.random(SHAPE) < 0.7, np.array([0.0, 0.2, 0.5]), cycle.mean + 0.3
    previous = np.where(rng.random(SHAPE) < 0.2, np.nan, rng.normal(0, 4, SHAPE))
    reach = WILD * np.sqrt(np.maximum(cycle.sd**2, least[:, None]) * (1 + cycle.leverage))
    reach[~known | (reach == 0)] = np.inf
    clipped = np.where(np.isnan(cycle.mean), values, np.clip(values, cycle.mean - reach, cycle.mean + reach))
    error, weight = np.clip(values - centre, -reach, reach), cycle.weight(values)
    anomaly = weight * standardise(error, cycle.sd)
    lagged = np.nanmean(np.minimum([anomaly * previous, (anomaly**2 + previous**2) / 2], 25.0), -1)
    found = clipped_errors(values, centre, cycle.mean, cycle.sd, cycle.leverage, known, least, previous)
    np.testing.assert_allclose(found[:4], [clipped, np.nan_to_num(error), weight, anomaly], atol=1e-12)
    np.testing.assert_allclose(found[4], lagged)


def test_far_values_and_established_anomalies_are_those_of_the_plain_cycle(case):
    rng, values, cycle = case
    count = rng.uniform(0, 10, SHAPE)
    far = (np.abs(values - cycle.mean) > 2 * cycle.sd * np.sqrt(1 + cycle.leverage)) & (count >= 3)
    np.testing.assert_array_equal(far_out(values, cycle.mean, cycle.sd, cycle.leverage, count, 3.0, 2.0), far)
    plain = np.where(count >= 0.45 * count.max(1, keepdims=True), cycle.anomalies(values).clip(-4, 4), np.nan)
    np.testing.assert_allclose(established_anomalies(values, cycle.mean, cycle.sd, count, 12.0, 4.0), plain)


def test_a_field_adds_its_values_about_the_first_to_the_faded_sums(case):
    rng, values, cycle = case
    error, weight, unsure = rng.random((3, *SHAPE))
    first, seen, about, square = cases(values, cycle.mean, error, weight, unsure)
    np.testing.assert_array_equal(first, np.where(np.isnan(cycle.mean), values, cycle.mean))
    plain = [np.isfinite(values), np.nan_to_num(values - first), weight**2 * (error**2 + unsure)]
    np.testing.assert_allclose([seen, about, square], plain)
    sums, terms = rng.random((5, *SHAPE)), rng.random(5)
    np.testing.assert_allclose(faded_plus(sums, 0.9, terms, about), 0.9 * sums + np.multiply.outer(terms, about))


def test_the_cycle_is_linear_in_the_terms_of_its_periods():
    rng, rows = np.random.default_rng(0), np.array([4, 0, 2])
    terms = rng.normal(size=(5, 3)), rng.normal(size=(5, 6)), rng.random((5, 4))
    (first, level), (squares, weights) = rng.random((2, 2, 7)), rng.random((2, 4, 2, 7))
    coefficients, of_leverage = rng.normal(size=(3, 2, 7)), 50 * rng.normal(size=(6, 2, 7))
    first[0, 1] = np.nan
    mean, sd, leverage = cycle_at(rows, terms, (first, coefficients, of_leverage, level, squares, weights), 3.0)
    features, products, kernel = (each[rows] for each in terms)
    np.testing.assert_allclose(mean, first + np.tensordot(features, coefficients, 1))
    np.testing.assert_allclose(
        sd**2, (np.tensordot(kernel, squares, 1) + 3 * level) / (np.tensordot(kernel, weights, 1) + 3)
    )
    np.testing.assert_allclose(leverage, np.minimum(np.abs(np.tensordot(products, of_leverage, 1)), 100))
