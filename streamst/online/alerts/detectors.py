"""The detectors that follow the scores: CUSUMs of likelihood ratios, or one of river's for each sum.

On standard normal scores, a CUSUM reaches h at most once in exp(h) periods on average. river's state is private, so it
is rebuilt from a record of the scores.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled
from streamst.online.alerts.regional_statistics import MOTION
from streamst.online.alerts.scores import ALLOWANCE, PERSISTENCE, SCORE
from streamst.online.settings import DetectorName

# The changes looked for, up and down, in sds of a score: steps of three sizes, and last a ramp.
SIZES = np.array([1.5, 2.75, 4.0, 2.25])
CHANGES = len(SIZES)
# Old evidence fades, or the slow errors of a seasonal cycle would add up to it. A ramp is brief.
LEAK, RAMP_LEAK = 0.97, 0.92
# At these sizes the mean run length is at least this many times exp(h) (Siegmund's approximation).
OVERSHOOT = 5.0
# The four changes are so alike that their false alarms are those of about two.
DISTINCT = 2
# The share of a threshold that one period can supply, so that a spike is never a change. It moves sites twice.
SHIFT_STRIDE, MOTION_STRIDE = 0.7, 0.3


class Cusum:
    """`rates`, (3, regions), are the false alarms a period that each sum is allowed."""

    record = 24

    def __init__(self, rates: Array, variables: int) -> None:
        self.thresholds = np.log(np.maximum(2 * DISTINCT / (OVERSHOOT * rates), math.e))
        self.shape = (variables, *rates.shape, 2, CHANGES)

    def start(self) -> Array:
        return np.zeros(self.shape)

    def step(self, state: Array, found: Array) -> tuple[Array, Array]:
        """The next state, and each sum's evidence, (q, 3, regions): signed, and 1 in size at its threshold."""
        totals, evidence = np.empty(self.shape), np.empty(self.shape[:3])
        _cusum_step(state, found, self.thresholds, totals, evidence)
        return totals, evidence

    def cleared(self, state: Array, sums: Array) -> Array:
        return np.where(sums[..., None, None], 0.0, state)


@compiled
def _cusum_step(before: Array, found: Array, thresholds: Array, totals: Array, evidence: Array) -> None:
    """Fill in the `totals` after one more period, and the evidence of the largest. With no score they stand still."""
    for v in range(len(evidence)):
        for kind in range(3):
            for region in range(evidence.shape[2]):
                score, threshold = found[SCORE, v, kind, region], thresholds[kind, region]
                allowance, phi = found[ALLOWANCE, v, kind, region], found[PERSISTENCE, v, kind, region]
                stride = threshold * (MOTION_STRIDE if kind == MOTION else SHIFT_STRIDE)
                up = down = 0.0
                for index in range(CHANGES):
                    rising, falling = before[v, kind, region, 0, index], before[v, kind, region, 1, index]
                    if not np.isnan(score):
                        rising = _added(rising, score - allowance, phi, stride, index)
                        falling = _added(falling, -score - allowance, phi, stride, index)
                        up, down = max(up, rising), max(down, falling)
                    totals[v, kind, region, 0, index] = rising
                    totals[v, kind, region, 1, index] = falling
                evidence[v, kind, region] = (up if up >= down else -down) / threshold


@compiled
def _added(total: float, excess: float, phi: float, stride: float, index: int) -> float:
    """One CUSUM with a period's log likelihood ratio added, or started afresh if that gives more."""
    first, ramp = SIZES[index], index == CHANGES - 1
    # Whitening leaves all of a step in its first period, and 1 − φ of it in each later one.
    later = first if ramp else first * (1 - phi)
    fresh = min(first * (excess - first / 2), stride)
    continued = total * (RAMP_LEAK if ramp else LEAK) + min(later * (excess - later / 2), stride)
    return max(continued, fresh) if total > 0 else fresh


# When the record is this long, the detectors start again from its later half, whether or not there was a restart.
LONGEST = 240
# How far back to look for the direction of a drift, which river does not report.
RECENT = 12


@dataclass(frozen=True)
class RiverState:
    scores: Array  # (periods, q, 3, regions): all that the detectors have been fed, and NaN for the rest
    # The detectors that have been fed just that. A step takes them away, so a second one from here makes new ones.
    fed: list[dict[int, Any]] = field(default_factory=list, compare=False, metadata={"derived": True})


class River:
    """`rates`, (3, regions), are the false alarms a period that each sum is allowed, and 0 for those left out."""

    record = 60

    def __init__(self, name: DetectorName, rates: Array, variables: int) -> None:
        self.name, self.rates = name, np.tile(rates, (variables, 1, 1))

    def start(self) -> RiverState:
        return RiverState(np.empty((0, *self.rates.shape), np.float32))

    def step(self, state: RiverState, found: Array) -> tuple[RiverState, Array]:
        """The next state, and each sum's evidence, (q, 3, regions): signed, and at least 1 in size at a drift."""
        scores, fed = state.scores, state.fed
        if len(scores) >= LONGEST:
            scores, fed = scores[LONGEST // 2 :], []
        try:
            detectors = fed.pop()
        except IndexError:
            detectors = {}
        latest = np.where(self.rates > 0, found[SCORE], np.nan).astype(np.float32)
        past, drifted = scores.reshape(len(scores), latest.size), np.zeros(latest.shape, bool)
        # One NaN would blind ADWIN and PageHinkley for good, so a gap is not fed.
        for index in np.flatnonzero(np.isfinite(latest)).tolist():
            if index not in detectors:
                detectors[index] = self._new(float(self.rates.flat[index]))
                for score in past[np.isfinite(past[:, index]), index].tolist():
                    detectors[index].update(score)
            detectors[index].update(float(latest.flat[index]))
            drifted.flat[index] = detectors[index].drift_detected
        scores = np.concatenate([scores, latest[None]])
        lean = np.tanh(np.nansum(scores[-RECENT:], 0, dtype=float) / RECENT)
        return RiverState(scores, [detectors]), lean + np.where(drifted, np.copysign(1.0, lean), 0.0)

    def cleared(self, state: RiverState, sums: Array) -> RiverState:
        return RiverState(np.where(sums, np.float32("nan"), state.scores))

    def _new(self, rate: float) -> Any:
        from river import drift

        rate = min(rate, 0.3)
        if self.name == "adwin":
            return drift.ADWIN(delta=rate, clock=1)
        if self.name == "kswin":
            return drift.KSWIN(alpha=rate, window_size=60, stat_size=20, seed=0)
        # With this allowance it is the CUSUM for a change of one sd.
        return drift.PageHinkley(min_instances=5, delta=0.5, threshold=math.log(2 / rate))
