"""Verification of probabilities, as sums that grow by one field at a time, and the scores that they amount to.

The scores are those of the WMO's guidance (Mason 2018, WMO-No. 1220). A skill is 1 - score / score of the climate.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from streamst.maths.arrays import Array

BINS = 10  # of a reliability diagram, and of the PIT's histogram
CONFIDENCE, RESAMPLES = 0.9, 500
# The span is cut into at most so many blocks, so that memory is flat and a long span has long blocks. With too few
# there is no interval.
MOST_BLOCKS, FEWEST_BLOCKS = 16, 5
_AT_ONCE = 4096


@dataclass(frozen=True)
class Cases:
    """One field's forecasts against what came, at k places. NaN is no case."""

    losses: Array  # (2, scores, k): the forecast's, and the climate's
    chances: Array  # (events, k)
    outcomes: Array  # (events, k), from 0 to 1
    pit: Array  # (2, k): the chance of less than what came, and of no more


class Tally:
    """The sums of cases in some groups. Probabilities are kept in `steps` equal classes, a multiple of BINS."""

    def __init__(self, groups: int, blocks: int, scores: int, events: int, steps: int) -> None:
        # Each is the count and the sum of the losses; then, where the climate has one too, the sums of both.
        self._losses = np.zeros((blocks, groups, scores, 4))
        # The count, and the sums of the chances and of the outcomes.
        self._classes = np.zeros((groups, events, steps, 3))
        self._pit = np.zeros((groups, BINS + 1))

    def add(self, block: int, groups: Array, cases: Cases) -> None:
        """Enter cases, each in the group (k,) of its place."""
        own, climate = cases.losses
        scored, compared = np.isfinite(own), np.isfinite(own + climate)
        terms = [scored, np.where(scored, own, 0.0), np.where(compared, own, 0.0), np.where(compared, climate, 0.0)]
        _add_rows(self._losses[block], groups, np.array(terms).T)

        event, place = np.nonzero(np.isfinite(cases.chances + cases.outcomes))
        chances, (_, events, steps, _) = cases.chances[event, place], self._classes.shape
        terms = [np.ones(len(chances)), chances, cases.outcomes[event, place]]
        classes = (groups[place] * events + event) * steps + np.clip(chances * steps, 0, steps - 1).astype(int)
        _add_rows(self._classes.reshape(-1, 3), classes, np.array(terms).T)

        seen = np.isfinite(cases.pit).all(0)
        under = pit_below(cases.pit[0, seen], cases.pit[1, seen], np.r_[0.05, 0.95, np.arange(1, BINS) / BINS])
        shares = np.diff(under[2:], axis=0, prepend=0.0, append=1.0)
        _add_rows(self._pit, groups[seen], np.vstack([shares, under[1] - under[0]]).T)

    def losses(self) -> dict[str, Array]:
        """Each score's count, mean and skill, with the ends of the skill's interval. All are (groups, scores)."""
        count, total, own, climate = np.moveaxis(self._losses.sum(0), -1, 0)
        low, high = skill_interval(self._losses[..., 2], self._losses[..., 3])
        skill = 1 - _ratio(own, climate)
        return {"count": count, "mean": _ratio(total, count), "skill": skill, "low": low, "high": high}

    def roc_area(self) -> Array:
        """The chance that an event was given more than a non-event, (groups, events). Ties in a class count half."""
        events = self._classes[..., 2]
        others = self._classes[..., 0] - events
        return _ratio((events * (others.cumsum(-1) - others / 2)).sum(-1), events.sum(-1) * others.sum(-1))

    def reliability(self) -> tuple[Array, Array, Array]:
        """Each bin's count, mean chance and observed frequency, (groups, events, BINS)."""
        groups, events, steps, _ = self._classes.shape
        binned = self._classes.reshape(groups, events, BINS, steps // BINS, 3).sum(3)
        count, chances, outcomes = np.moveaxis(binned, -1, 0)
        return count, _ratio(chances, count), _ratio(outcomes, count)

    def pit(self) -> tuple[Array, Array]:
        """The share of cases in each tenth of the forecast, (groups, BINS), and in its central 90%, (groups,)."""
        shares = _ratio(self._pit, self._pit[:, :BINS].sum(1, keepdims=True))
        return shares[:, :BINS], shares[:, BINS]


def _add_rows(totals: Array, rows: Array, terms: Array) -> None:
    """Add each of the terms to its row of the totals, in place. `np.add.at` is quick only along one axis."""
    width = math.prod(totals.shape[1:])
    np.add.at(totals.reshape(-1), (width * rows[:, None] + np.arange(width)).ravel(), terms.ravel())


def pit_below(low: Array, high: Array, levels: Array) -> Array:
    """The share of each PIT that is below some levels, (levels, k). It is spread evenly from `low` to `high`.

    The two differ where a value lies on a floor (Czado, Gneiting and Held 2009).
    """
    return np.clip((levels[:, None] - low) / np.maximum(high - low, 1e-12), 0, 1)


def blocks_of(periods: int, shortest: int) -> Array:
    """The block of each of so many periods. Blocks are runs, all but equal, of about `shortest` or more."""
    return np.arange(periods) * min(max(round(periods / shortest), 1), MOST_BLOCKS) // periods


def skill_interval(own: Array, climate: Array) -> tuple[Array, Array]:
    """The ends of an interval for 1 - Σ own / Σ climate, from each block's sums (blocks, …).

    Whole blocks are resampled, the same for every cell, which keeps the correlation in time and space. The percentiles
    of so few blocks are too narrow, so the interval is Student's, on the log of the ratio, with the bootstrap's sd.
    """
    blocks, shape = len(own), own.shape[1:]
    own, climate = own.reshape(blocks, -1), climate.reshape(blocks, -1)
    times = np.random.default_rng(0).multinomial(blocks, np.full(blocks, 1 / blocks), RESAMPLES).astype(float)
    used, sd = (climate > 0).sum(0), np.full(own.shape[1], np.nan)
    enough = np.flatnonzero((used >= FEWEST_BLOCKS) & (own.sum(0) > 0))
    for start in range(0, len(enough), _AT_ONCE):
        cells = enough[start : start + _AT_ONCE]
        ratios = _ratio(times @ own[:, cells], times @ climate[:, cells])
        sd[cells] = np.nanstd(np.log(np.where(ratios > 0, ratios, np.nan)), 0)
    dof = np.maximum(used - 1, 1)
    reach = sd * np.sqrt(used / dof) * stdtrit(np.arange(1, blocks + 1), (1 + CONFIDENCE) / 2)[dof - 1]
    ratio = _ratio(own.sum(0), climate.sum(0))
    return (1 - ratio * np.exp(reach)).reshape(shape), (1 - ratio * np.exp(-reach)).reshape(shape)


def ranked_probability_score(chances: Array, outcomes: Array) -> Array:
    """The sum of the squared errors of the cumulative chances, from arrays (categories, k)."""
    return np.square((chances - outcomes).cumsum(0)[:-1]).sum(0)


def climate_crps(sample: Array, values: Array) -> Array:
    """The CRPS of the climate that a sample (years, days, k) came from, for values (k,).

    It is E|X - y| - E|X - X'| / 2 with X and X' from different years, so that a short normal is not an easier one to
    beat: the fair score of Ferro (2014).
    """
    whole = sample.reshape(1, -1, sample.shape[-1])
    between = _ratio(_distances(whole) - _distances(sample), _pairs(np.isfinite(sample)) / 2)
    distances = np.abs(whole[0] - values)
    return np.maximum(_ratio(np.nansum(distances, 0), np.isfinite(distances).sum(0)) - between / 2, 0)


def climate_brier(happened: Array, seen: Array, outcomes: Array) -> Array:
    """The fair Brier score of the climate, from where in its sample (years, days, k) the event happened."""
    chance = _ratio(happened.sum((0, 1)), seen.sum((0, 1)))
    return np.maximum(_ratio(_pairs(happened), _pairs(seen)) - 2 * chance * outcomes + outcomes, 0)


def _pairs(marked: Array) -> Array:
    """The ordered pairs of marked cases (years, days, k) that are from different years."""
    yearly = marked.sum(1)
    return np.square(yearly.sum(0)) - np.square(yearly).sum(0)


def _distances(sample: Array) -> Array:
    """The sum of the distances of all the pairs within each row of a sample (rows, cases, k)."""
    weights = 2 * np.arange(sample.shape[1])[:, None] + 1 - np.isfinite(sample).sum(1, keepdims=True)
    return np.nansum(weights * np.sort(sample, 1), (0, 1))


def _ratio(above: Array, below: Array) -> Array:
    return above / np.where(below > 1e-300, below, np.nan)
