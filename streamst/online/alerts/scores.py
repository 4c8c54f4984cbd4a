"""Standard normal scores of the regional sums, each against its own level, persistence, seasonal spread and tails."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtr

from streamst.fields import Calendar
from streamst.maths.arrays import Array
from streamst.maths.compiled import compiled
from streamst.online.alerts.regional_statistics import CONTRAST, MOTION, Regions, Sums

# The columns of a row. Those that are held are what the sum is scored by.
AGE, LAST, LEVEL, LAGGED, SPREAD, SQUARE, COSINE, SINE, SCARCITY, DRIFT, WANDER = range(11)
HELD_LEVEL, HELD_PHI, HELD_SQUARE = range(11, 14)
# The periods since the last change of variance.
REIGN = 14
COLUMNS = 15
# In periods: the memory of the level and of the spread, the age at which a sum is first scored, and a slow swing.
PACES = {"monthly": (60.0, 240.0, 14.0, 8.0), "daily": (180.0, 1500.0, 90.0, 15.0)}
# In sds. One wild period must not blind a sum, nor an event that has been reported already.
CLIP, EVENT_CLIP = 4.0, 2.5
# For so many periods after it was unsettled, a variable teaches little but its new level.
UNSETTLED = 3
# A sum's persistence and seasons count for as much as those of all the regions together at this age.
POOLING = 100.0

Four = tuple[float, float, float, float]


@compiled
def pooled(rows: Array) -> Four:
    """The persistence, the seasons' cosine and sine, and the slow swings of some sums together."""
    count = phi = cosine = sine = wander = 0.0
    for row in range(len(rows)):
        age = rows[row, AGE]
        count, phi = count + age, phi + age * rows[row, LAGGED] / (rows[row, SPREAD] + 1e-12)
        cosine, sine = cosine + age * rows[row, COSINE], sine + age * rows[row, SINE]
        wander += age * rows[row, WANDER]
    count = max(count, 1.0)
    return phi / count, cosine / count, sine / count, wander / count


@compiled
def hold(own: Array, pool: Four) -> None:
    """Score by what has been learned so far."""
    age = own[AGE]
    phi = pool[0] + age / (age + POOLING) * (own[LAGGED] / (own[SPREAD] + 1e-12) - pool[0])
    # A young estimate of persistence is biased low.
    own[HELD_PHI] = min(max(phi + 1 / (age + 2), 0.0), 0.95)
    own[HELD_LEVEL], own[HELD_SQUARE] = own[LEVEL], own[SQUARE]


@compiled
def whiten(
    own: Array, value: float, scarcity: float, contrast: bool, pool: Four, cosine: float, sine: float
) -> tuple[float, float]:
    """What the last value does not explain of this one, as if the usual sites had come; and its variance."""
    age, phi, departure = own[AGE], own[HELD_PHI], value - own[HELD_LEVEL]
    last = own[LAST] - own[HELD_LEVEL]
    residual = departure - phi * last if np.isfinite(last) else departure * math.sqrt(1 - phi**2)
    share, shared = age / (age + POOLING), pool[1] * cosine + pool[2] * sine
    season = share * (share * (own[COSINE] * cosine + own[SINE] * sine) + (2 - 2 * share) * shared)
    variance = own[HELD_SQUARE] * max(1 + 2 * season, 0.4) + 1e-8
    # Fewer sites than usual make a mean noisier: at worst, as if they were independent.
    thin = 1 + max(min(scarcity / own[SCARCITY] - 1, (scarcity - own[SCARCITY]) / variance), 0.0)
    # A contrast suffers more, since the differences among its own sites no longer cancel.
    return residual / (thin if contrast else math.sqrt(thin)), variance


@compiled
def allowance(own: Array, pool: Four, swing: float) -> float:
    """The sd of the slow swings in the scores that one lag does not explain. They would add up to evidence."""
    noise = math.sqrt(4 * swing / own[AGE])
    return math.sqrt(max(own[WANDER] - noise, pool[3] - noise / 2, 0.0) / (2 * swing - 1))


@compiled
def learn(own: Array, value: float, residual: float, score: float, since: float, season: Four, paces: Four) -> None:
    """`season` holds the cosine and sine of the time of year, the residual's variance, and the scarcity of sites."""
    (cosine, sine, variance, scarcity), (level_memory, memory, first, swing), age = season, paces, own[AGE]
    settled = since > UNSETTLED
    # A young stream forgets faster: its first anomalies say little of its later ones.
    gain, even = 1 / min(age, memory, 8 + own[REIGN] / 2), 1 / min(age, memory)
    own[REIGN] += 1
    square = min(residual**2, (CLIP if settled else EVENT_CLIP) ** 2 * variance) if age > 5 else residual**2
    if age >= first:
        excess = square / (own[SQUARE] + 1e-8) - 1
        own[COSINE] += even * (excess * cosine - own[COSINE])
        own[SINE] += even * (excess * sine - own[SINE])
        if since > 2 * swing:
            own[DRIFT] += (min(max(score, -3.0), 3.0) - own[DRIFT]) / swing
            wander = min(own[DRIFT] ** 2 * (2 * swing - 1), 6 + 6 * max(own[WANDER], 0.0)) - 1
            own[WANDER] += even * (wander - own[WANDER])
        else:
            own[DRIFT] = 0.0
    own[SQUARE] += gain * (square - own[SQUARE])
    own[SCARCITY] += (scarcity - own[SCARCITY]) / min(age + 1, memory, 8 + age / 2)
    departure, last = value - own[LEVEL], own[LAST] - own[LEVEL]
    if settled and np.isfinite(last):
        spread = (departure**2 + last**2) / 2
        weight = min(1.0, 9 * own[SPREAD] / (spread + 1e-12) + 1e-3) if age > 5 else 1.0
        weight /= min(age, memory, 8 + age / 2)
        own[LAGGED] += weight * (departure * last - own[LAGGED])
        own[SPREAD] += weight * (spread - own[SPREAD])
        bound = CLIP * math.sqrt(own[SPREAD])
        departure = min(max(departure, -bound), bound)
    own[LEVEL] += departure / min(age + 1, level_memory, 2 + since / 2)


# What a step gives of each sum.
SCORE, DEPARTURE, PERSISTENCE, ALLOWANCE = range(4)
DOFS = np.array([3.0, 4.5, 8.0, 30.0])
# Only errors beyond this many sds speak of the tails: a spread that is too wide would otherwise look like a sharp peak.
TAIL = 2.5
# For each of those Student t at unit variance, the log density at 0 and the log probability short of the tails.
_PEAKS = np.array([math.lgamma((v + 1) / 2) - math.lgamma(v / 2) - math.log(math.pi * (v - 2)) / 2 for v in DOFS])
_BODIES = np.log(2 * stdtr(DOFS, TAIL * np.sqrt(DOFS / (DOFS - 2))) - 1)
# A period's roughness leans on the usual one by as much as this many cells.
ROUGH_CELLS = 10


@dataclass(frozen=True)
class History:
    moments: tuple[Array, ...]  # for each of the three sums, (q, regions that have it, COLUMNS)
    tails: Array  # (q, 3, len(DOFS)), log likelihoods
    roughness: Array  # (q, 2), a count of periods and their mean

    @classmethod
    def empty(cls, variables: int, regions: Regions) -> "History":
        moments = tuple(np.zeros((variables, size, COLUMNS)) for size in (regions.plain, regions.count, regions.plain))
        return cls(moments, np.tile([-1.5, -0.5, 0.0, 0.0], (variables, 3, 1)), np.zeros((variables, 2)))

    def step(
        self, calendar: Calendar, period: int, sums: Sums, before: Sums, since: Array, suspect: Array
    ) -> tuple["History", Array]:
        """The next history, and (4, q, 3, regions) of scores and what goes with them; NaN where there is no score.

        `since`, (q,), counts the periods since each variable was last unsettled: its levels start afresh from then.
        A `suspect` sum is still scored by what was known before, so that a change cannot explain itself away.
        """
        kept = (tuple(each.copy() for each in self.moments), self.tails.copy(), self.roughness.copy())
        angle = 2 * math.pi * ((period + 0.5) % calendar.per_year) / calendar.per_year
        given = (sums.means, sums.counts, sums.surprises, before.surprises, since, suspect)
        return History(*kept), _step(kept, given, angle, PACES[calendar.frequency])

    def motion(self, variable: int) -> Array:
        """The usual motion in each plain region."""
        return self.moments[MOTION][variable, :, HELD_LEVEL]

    def forgetting(self, variable: int) -> "History":
        """With a variable's spreads as easy to move as those of a young stream."""
        moments = tuple(each.copy() for each in self.moments)
        for each in moments:
            each[variable, :, REIGN] = 0
        return replace(self, moments=moments)


@compiled
def normal_score(error: float, dof: float) -> float:
    """The normal deviate with the tail area of a unit-variance Student t's (Wallace's approximation)."""
    return math.copysign(math.sqrt(dof * math.log(1 + error**2 / (dof - 2))) * (8 * dof + 1) / (8 * dof + 3), error)


@compiled
def _step(kept: tuple[tuple[Array, ...], Array, Array], given: tuple[Array, ...], angle: float, paces: Four) -> Array:
    (moments, tails, usual), (means, counts, now, before, since, suspect) = kept, given
    found, cosine, sine = np.full((4, *means.shape), np.nan), math.cos(angle), math.sin(angle)
    for row in range(3 * len(means)):
        variable, kind = divmod(row, 3)
        rows, calm = moments[kind][variable], since[variable]
        pool, heaviness, fit, scored = pooled(rows), _heaviness(tails[variable, kind]), np.zeros(len(DOFS)), 0
        # A level that has started afresh is still off by about this many sds.
        rough, doubt = 1.0, math.exp(-calm / paces[0]) / math.sqrt(1 + calm / 2)
        if kind == CONTRAST:
            rough = _roughness(now[variable], before[variable], max(pool[0], 0.0), usual[variable], paces[0])
        for region in range(len(rows)):
            own, value, scarcity = rows[region], means[variable, kind, region], 1 / counts[variable, kind, region]
            if np.isfinite(value) and own[AGE] == 0:
                own[LEVEL], own[SCARCITY] = value, scarcity
            elif np.isfinite(value):
                if not suspect[variable, kind, region]:
                    hold(own, pool)
                residual, variance = whiten(own, value, scarcity, kind == CONTRAST, pool, cosine, sine)
                error = residual / (rough * math.sqrt(variance))
                # A spread that rests on few periods makes the tails heavier.
                score = normal_score(error, 1 / min(heaviness + 1 / min(own[AGE], 10 + own[REIGN]), 0.36))
                if own[AGE] >= paces[2]:
                    found[SCORE, variable, kind, region] = score
                    found[DEPARTURE, variable, kind, region] = value - own[HELD_LEVEL]
                    found[PERSISTENCE, variable, kind, region] = own[HELD_PHI] * np.isfinite(own[LAST])
                    found[ALLOWANCE, variable, kind, region] = allowance(own, pool, paces[3]) + doubt
                    scored += 1
                    for index in range(len(DOFS) if abs(error) > TAIL else 0):
                        decay = (DOFS[index] + 1) / 2 * math.log(1 + min(error**2, 64.0) / (DOFS[index] - 2))
                        fit[index] += _PEAKS[index] - decay - _BODIES[index]
                learn(own, value, residual / rough, score, calm, (cosine, sine, variance, scarcity), paces)
            own[AGE] += np.isfinite(value)
            own[LAST] = value
        if scored and calm > UNSETTLED:
            # Regions overlap and move together, so all of them count for a few independent values.
            for index in range(len(DOFS)):
                tails[variable, kind, index] *= 1 - 1 / paces[1]
                tails[variable, kind, index] += min(scored, 3) * (_BODIES[index] + fit[index] / scored)
    return found


@compiled
def _heaviness(tails: Array) -> float:
    """The posterior mean of one over the degrees of freedom."""
    best, total, weights = max(tails[0], tails[1], tails[2], tails[3]), 0.0, 0.0
    for index in range(len(DOFS)):
        weight = math.exp(tails[index] - best)
        total, weights = total + weight / DOFS[index], weights + weight
    return total / weights


@compiled
def _roughness(now: Array, before: Array, phi: float, usual: Array, memory: float) -> float:
    """How much rougher than usual a period's news is between cells. A rough field has large contrasts everywhere."""
    rough, count = np.inf, 0
    # The second pass clips at twice the mean, so that the cells of a regional shift do not count for much.
    for _ in range(2):
        total, count = 0.0, 0
        for cell in range(len(now)):
            news = abs(now[cell] - phi * before[cell])
            if np.isfinite(news):
                total, count = total + min(news, 2 * rough), count + 1
        rough = total / count + 1e-9
    if count < 2:
        return 1.0
    usual[0] += 1
    ratio = rough / usual[1] if usual[0] > 1 else 1.0
    usual[1] += (rough / max(ratio / 3, 1.0) - usual[1]) / min(usual[0], memory)
    return math.sqrt((ROUGH_CELLS + count * ratio**2) / (ROUGH_CELLS + count))
