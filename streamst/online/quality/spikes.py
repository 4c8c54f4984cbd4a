"""Spikes: the values that their neighbours deny, and the estimate of each site from those that are left.

The model is that of `neighbours`. The miss's variance is the site's own, scaled by its latest misses, by how rough the
field is around it, and by how large the whole field's misses are.
"""

import math
from typing import NamedTuple

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled
from streamst.online.quality.flags import Flag
from streamst.online.quality.median import median
from streamst.online.quality.regression import OTHERS

# The nearest neighbours with a value that make m.
AVERAGED = 12
# With few neighbours a real extreme has none to vouch for it, and a spike must miss by this many times as much.
FEW_NEIGHBOURS, LONELY = 3, 2.0
# The worst site of a neighbourhood is held out and the rest are looked at again, up to this many times.
ROUNDS = 6
# A cell's mean squares: of its misses, of its latest misses, of the roughness around it, and of its one-step errors.
MISS, LATEST, ROUGHNESS, ONE_STEP = range(4)
# The powers with which the latest misses, the neighbourhood's roughness and the whole field's scale the variance.
LATEST_POWER, ROUGHNESS_POWER, FIELD_POWER = 0.4, 0.3, 0.4
# A site's own variance counts for as much as the typical site's after this many misses.
OWN_RECORD = 4.0
# The median of χ² with one degree of freedom.
MEDIAN_SQUARE = 0.455
# A variance below this share of a mean square is rounding error, as that of one neighbour is, and counts as none.
ROUNDING = 1e-12


class Estimate(NamedTuple):
    """What the other sites imply of each cell. Arrays end in (q, n)."""

    expected: Array
    sd: Array  # of the miss; NaN until it is known
    shared: Array  # m
    roughness: Array  # the neighbours' mean square about m
    support: Array  # how many neighbours had a value
    features: Array  # (k, q, n): f

    @classmethod
    def unfilled(cls, features: int, shape: tuple[int, int]) -> "Estimate":
        return cls(
            expected=np.empty(shape),
            sd=np.empty(shape),
            shared=np.empty(shape),
            roughness=np.empty(shape),
            support=np.empty(shape, np.int8),
            features=np.empty((features, *shape)),
        )


@compiled
def flag_spikes(
    values: Array,
    flags: Array,
    vouched: Array,
    own: tuple[Array, Array, Array, Array],
    learned: tuple[Array, Array, Array, Array],
    neighbours: tuple[Array, Array],
    harmful: Array,
    settings: tuple[float, float, float],
    found: Estimate,
) -> None:
    """Add the spikes to `flags`, and fill `found` with the estimate from the values that pass.

    `own` is an `OwnForecast`. `learned` is the counts, the mean squares, the last misses and the coefficients, and
    `neighbours` the nearest sites and their weights. `settings` is the threshold in sds of the miss, the strictness,
    and the periods in a year. A spike also misses by `harmful`, (q,), sds of the site's one-step errors.
    """
    season, normal, forecast, weather = own
    count, variances, last_miss, coefficients = learned
    sites, weights = neighbours
    per_year = settings[2]
    expected, sd, shared, roughness, support, features = found
    q, n = values.shape
    passed, anomaly, present, usual = np.empty(n), np.empty(n), np.empty(n, np.uint8), np.empty((ONE_STEP, n))
    for v in range(q):
        _usual_squares(variances[v], count[v], usual)
        for _ in range(ROUNDS):
            for i in range(n):
                passed[i] = np.nan if flags[v, i] else values[v, i]
                departure = passed[i] - normal[v, i]
                present[i] = not np.isnan(departure)
                anomaly[i] = 0.0 if np.isnan(departure) else departure
            _neighbours_mean(anomaly, present, sites, weights, shared[v], roughness[v], support[v])
            for i in range(n):
                expected[v, i] = normal[v, i] + shared[v, i]
            if len(features):
                _fill_features(features, v, anomaly, present, sites, shared[v], season, last_miss[v])
            for feature in range(len(features)):
                for i in range(n):
                    expected[v, i] += coefficients[feature, v, i] * features[feature, v, i]
            for i in range(n):
                if sites.size and not support[v, i]:
                    expected[v, i] = forecast[v, i]
                passed[i] -= expected[v, i]
            _sd_of_misses(passed, usual, roughness[v], support[v], count[v], per_year, sd[v])
            scores = _suspects(passed, sd[v], support[v], weather[v], vouched[v], sites.size > 0, harmful[v], settings)
            if not _flag_worst(scores, sites, flags[v]):
                break


@compiled
def _usual_squares(variances: Array, count: Array, usual: Array) -> None:
    """Fill `usual`, (3, n), with each site's mean squares, shrunk towards those of the typical site."""
    for kind in range(len(usual)):
        for i in range(len(count)):
            usual[kind, i] = variances[kind, i] if count[i] > 1 else np.nan
        typical = median(usual[kind])
        for i in range(len(count)):
            share = max(count[i] - 1.0, 0.0) / (count[i] + OWN_RECORD)
            usual[kind, i] = typical + share * (variances[kind, i] - typical)


@compiled
def _neighbours_mean(
    anomaly: Array, present: Array, sites: Array, weights: Array, shared: Array, roughness: Array, support: Array
) -> None:
    """Fill in the weighted mean and variance of each site's neighbours' anomalies, and their number. A gap's is 0."""
    for i in range(len(anomaly)):
        count, total, first, second = 0, 0.0, 0.0, 0.0
        for slot in range(sites.shape[1]):
            other = sites[i, slot]
            weighted = weights[i, slot] * anomaly[other]
            total += weights[i, slot] * present[other]
            first += weighted
            second += weighted * anomaly[other]
            count += present[other]
            if count == AVERAGED:
                break
        mean = first / total if total else 0.0
        square = second / total if total else 0.0
        shared[i] = mean
        roughness[i] = square - mean * mean if square - mean * mean > ROUNDING * square else 0.0
        support[i] = count


@compiled
def _fill_features(
    features: Array, v: int, anomaly: Array, present: Array, sites: Array, shared: Array, season: Array, miss: Array
) -> None:
    """Fill in variable v's features, in the order of `regression.OTHERS`."""
    near = len(features) - OTHERS
    for slot in range(near):
        for i in range(len(anomaly)):
            other = sites[i, slot]
            features[slot, v, i] = (anomaly[other] - shared[i]) * present[other]
    for i in range(len(anomaly)):
        features[near, v, i] = shared[i]
        features[near + 1, v, i] = 1.0
        features[near + 2, v, i] = season[1]
        features[near + 3, v, i] = season[2]
        features[near + 4, v, i] = miss[i]


@compiled
def _sd_of_misses(
    miss: Array, usual: Array, roughness: Array, support: Array, count: Array, per_year: float, sd: Array
) -> None:
    """Fill in the sd of each site's miss, which is NaN until it is known."""
    n, cases = len(miss), 0
    variance, squares = sd, np.empty(n)
    for i in range(n):
        own, rough = usual[MISS, i], 1.0
        if support[i] > 2 and usual[ROUGHNESS, i] > 0:
            rough = 0.2 + 0.8 * roughness[i] / usual[ROUGHNESS, i]
        if own > 0:
            own *= math.exp(LATEST_POWER * math.log(usual[LATEST, i] / own) + ROUGHNESS_POWER * math.log(rough))
        variance[i] = own
        squares[i] = miss[i] * miss[i] / own
        cases += np.isfinite(squares[i])
    excess = median(squares) / MEDIAN_SQUARE - 1
    field = 1 + excess * (cases - 4) / (cases + 10) if cases > 4 and not np.isnan(excess) else 1.0
    field = math.pow(field, 2 * FIELD_POWER if field > 1 else FIELD_POWER)
    for i in range(n):
        # A young cycle and regression are off by more than their past misses show.
        youth = 1 + 3 / (count[i] + 0.5) + (count[i] - 1 < per_year)
        scaled = variance[i] * field * youth
        sd[i] = math.sqrt(scaled) if scaled > 0 else np.nan


@compiled
def _suspects(
    miss: Array,
    sd: Array,
    support: Array,
    weather: Array,
    vouched: Array,
    placed: bool,
    harmful: float,
    settings: tuple[float, float, float],
) -> Array:
    """The size in sds of each miss that could be a spike, and 0 for the rest."""
    threshold, strictness, _ = settings
    scores = np.empty(len(miss))
    # Until a site's own errors are known, a station's neighbours alone decide.
    unknown = 0.0 if harmful < 1 else np.inf
    for i in range(len(miss)):
        score = abs(miss[i]) / (sd[i] * (LONELY if support[i] < FEW_NEIGHBOURS else 1.0))
        scores[i] = 0.0
        if score > threshold and not vouched[i] and (support[i] or not placed):
            least = unknown if np.isnan(weather[i]) else harmful * weather[i] / strictness
            scores[i] = score if abs(miss[i]) > least else 0.0
    return scores


@compiled
def _flag_worst(scores: Array, sites: Array, flags: Array) -> bool:
    """Flag each suspect that has no worse one among its neighbours. Gives whether there was any."""
    flagged = False
    for i in range(len(scores)):
        if scores[i]:
            rival = 0.0
            for slot in range(sites.shape[1]):
                rival = max(rival, scores[sites[i, slot]])
            if scores[i] >= rival:
                flags[i] = Flag.SPIKE.value
                flagged = True
    return flagged
