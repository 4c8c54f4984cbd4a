"""Standard normal scores of the regional sums, each against its own level, persistence, seasonal spread and tails."""

import math
from dataclasses import dataclass, replace

import numpy as np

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
# Divisions by one number may share its reciprocal. Unlike full fastmath, this keeps NaN.
RECIPROCALS = {"arcp", "contract"}
# The stages of a sum's score: its whitened residual, the variance of that, their ratio in sds, and its normal score.
RESIDUAL, VARIANCE, ERROR, NORMAL = range(4)

Two = tuple[float, float]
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


@compiled(fastmath=RECIPROCALS)
def hold(rows: Array, values: Array, suspect: Array, pool: Four) -> None:
    """Score each sum that has a value by what has been learned so far, unless it is suspect."""
    for region in range(len(rows)):
        age = rows[region, AGE]
        if np.isfinite(values[region]) and age and not suspect[region]:
            own = rows[region, LAGGED] / (rows[region, SPREAD] + 1e-12)
            phi = pool[0] + age / (age + POOLING) * (own - pool[0])
            # A young estimate of persistence is biased low.
            rows[region, HELD_PHI] = min(max(phi + 1 / (age + 2), 0.0), 0.95)
            rows[region, HELD_LEVEL] = rows[region, LEVEL]
            rows[region, HELD_SQUARE] = rows[region, SQUARE]


@compiled(fastmath=RECIPROCALS)
def whiten(
    rows: Array, values: Array, counts: Array, contrast: bool, pool: Four, season: Two, rough: float, stages: Array
) -> None:
    """Fill in what each sum's last value does not explain of this one, as if the usual sites had come and the field
    were no rougher than usual; and its variance. The residual is NaN where there is no value, or no past."""
    cosine, sine = season
    shared = pool[1] * cosine + pool[2] * sine
    for region in range(len(rows)):
        age, phi, level = rows[region, AGE], rows[region, HELD_PHI], rows[region, HELD_LEVEL]
        departure, last = values[region] - level, rows[region, LAST] - level
        residual = departure - phi * last if np.isfinite(last) else departure * math.sqrt(1 - phi**2)
        share, own = age / (age + POOLING), rows[region, COSINE] * cosine + rows[region, SINE] * sine
        seasonal = share * (share * own + (2 - 2 * share) * shared)
        variance = rows[region, HELD_SQUARE] * max(1 + 2 * seasonal, 0.4) + 1e-8
        scarcity, usual = 1 / counts[region], rows[region, SCARCITY]
        if scarcity > usual:
            # Fewer sites than usual make a mean noisier: at worst, as if they were independent.
            thin = 1 + (scarcity - usual) / max(usual, variance)
            # A contrast suffers more, since the differences among its own sites no longer cancel.
            residual /= thin if contrast else math.sqrt(thin)
        stages[RESIDUAL, region] = residual / rough if age else np.nan
        stages[VARIANCE, region] = variance


@compiled(fastmath=RECIPROCALS)
def allowance(age: float, wander: float, pool: Four, swing: float) -> float:
    """The sd of the slow swings in the scores that one lag does not explain. They would add up to evidence."""
    noise = math.sqrt(4 * swing / age)
    return math.sqrt(max(wander - noise, pool[3] - noise / 2, 0.0) / (2 * swing - 1))


@compiled(fastmath=RECIPROCALS)
def learn_spreads(rows: Array, stages: Array, since: float, season: Two, paces: Four) -> None:
    """Learn each sum's mean square, its seasons, and the slow swings of its score."""
    (cosine, sine), (_, memory, first, swing) = season, paces
    clip = CLIP if since > UNSETTLED else EVENT_CLIP
    for region in range(len(rows)):
        own, square = rows[region], stages[RESIDUAL, region] ** 2
        if np.isnan(square):
            continue
        if own[AGE] > 5:
            square = min(square, clip**2 * stages[VARIANCE, region])
        if own[AGE] >= first:
            even, excess = 1 / min(own[AGE], memory), square / (own[SQUARE] + 1e-8) - 1
            own[COSINE] += even * (excess * cosine - own[COSINE])
            own[SINE] += even * (excess * sine - own[SINE])
            if since > 2 * swing:
                own[DRIFT] += (min(max(stages[NORMAL, region], -3.0), 3.0) - own[DRIFT]) / swing
                wander = min(own[DRIFT] ** 2 * (2 * swing - 1), 6 + 6 * max(own[WANDER], 0.0)) - 1
                own[WANDER] += even * (wander - own[WANDER])
            else:
                own[DRIFT] = 0.0
        # A young stream forgets faster: its first anomalies say little of its later ones.
        own[SQUARE] += (square - own[SQUARE]) / min(own[AGE], memory, 8 + own[REIGN] / 2)
        own[REIGN] += 1


@compiled(fastmath=RECIPROCALS)
def learn_levels(rows: Array, values: Array, counts: Array, since: float, paces: Four) -> None:
    """Learn each sum's level, its persistence, and the usual scarcity of its sites. It is then a period older."""
    level_memory, memory = min(paces[0], 2 + since / 2), paces[1]
    for region in range(len(rows)):
        own, value, scarcity = rows[region], values[region], 1 / counts[region]
        age, departure, last = own[AGE], value - own[LEVEL], own[LAST] - own[LEVEL]
        own[LAST] = value
        if not np.isfinite(value):
            continue
        own[AGE] += 1
        own[SCARCITY] += (scarcity - own[SCARCITY]) / min(age + 1, memory, 8 + age / 2)
        if age and since > UNSETTLED and np.isfinite(last):
            spread = (departure**2 + last**2) / 2
            weight = min(1.0, 9 * own[SPREAD] / (spread + 1e-12) + 1e-3) if age > 5 else 1.0
            weight /= min(age, memory, 8 + age / 2)
            own[LAGGED] += weight * (departure * last - own[LAGGED])
            own[SPREAD] += weight * (spread - own[SPREAD])
            if departure**2 > CLIP**2 * own[SPREAD]:
                departure = math.copysign(CLIP * math.sqrt(own[SPREAD]), departure)
        own[LEVEL] += departure / min(age + 1, level_memory)


# What a step gives of each sum.
SCORE, DEPARTURE, PERSISTENCE, ALLOWANCE = range(4)
DOFS = np.array([3.0, 4.5, 8.0, 30.0])
# Only errors beyond this many sds speak of the tails: a spread that is too wide would otherwise look like a sharp peak.
TAIL = 2.5
# For each of those Student t at unit variance, the log density at 0 and the log probability short of the tails.
# The latter are written out, which spares every start the import of SciPy; a test works them out again.
_PEAKS = np.array([math.lgamma((v + 1) / 2) - math.lgamma(v / 2) - math.log(math.pi * (v - 2)) / 2 for v in DOFS])
_BODIES = np.array([-0.02297575656966874, -0.024061106641667097, -0.020508972191291715, -0.014858359101545154])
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
        means, contrasts, motion = self.moments
        kept = ((means.copy(), contrasts.copy(), motion.copy()), self.tails.copy(), self.roughness.copy())
        angle = 2 * math.pi * ((period + 0.5) % calendar.per_year) / calendar.per_year
        given = (sums.means, sums.counts, sums.surprises, before.surprises, since, suspect)
        found = np.empty((4, *sums.means.shape))
        found.fill(np.nan)
        _step(kept, given, angle, PACES[calendar.frequency], found)
        return History(*kept), found

    def motion(self, variable: int) -> Array:
        """The usual motion in each plain region."""
        return self.moments[MOTION][variable, :, HELD_LEVEL]

    def forgetting(self, variable: int) -> "History":
        """With a variable's spreads as easy to move as those of a young stream."""
        moments = tuple(each.copy() for each in self.moments)
        for each in moments:
            each[variable, :, REIGN] = 0
        return replace(self, moments=moments)


@compiled(fastmath=RECIPROCALS)
def normal_score(error: float, dof: float) -> float:
    """The normal deviate with the tail area of a unit-variance Student t's (Wallace's approximation)."""
    return math.copysign(math.sqrt(dof * math.log(1 + error**2 / (dof - 2))) * (8 * dof + 1) / (8 * dof + 3), error)


@compiled
def _step(
    kept: tuple[tuple[Array, ...], Array, Array], given: tuple[Array, ...], angle: float, paces: Four, found: Array
) -> None:
    """Update what is `kept` in place, and fill in what is `found`.

    Each stage is a loop of its own over the regions. A processor overlaps the turns of a short loop, and one sum's way
    through all the stages is a long chain of divisions and roots.
    """
    (moments, tails, usual), (means, counts, now, before, since, suspect) = kept, given
    season, stages = (math.cos(angle), math.sin(angle)), np.empty((4, means.shape[2]))
    for row in range(3 * len(means)):
        variable, kind = divmod(row, 3)
        rows, values, sites = moments[kind][variable], means[variable, kind], counts[variable, kind]
        pool, calm, rough = pooled(rows), since[variable], 1.0
        if kind == CONTRAST:
            rough = _roughness(now[variable], before[variable], max(pool[0], 0.0), usual[variable], paces[0])
        hold(rows, values, suspect[variable, kind], pool)
        whiten(rows, values, sites, kind == CONTRAST, pool, season, rough, stages)
        _score(rows, _heaviness(tails[variable, kind]), stages)
        _report(rows, values, stages, pool, calm, paces, found, variable, kind)
        if calm > UNSETTLED:
            _learn_tails(tails[variable, kind], rows, stages, paces)
        learn_spreads(rows, stages, calm, season, paces)
        learn_levels(rows, values, sites, calm, paces)


@compiled(fastmath=RECIPROCALS)
def _score(rows: Array, heaviness: float, stages: Array) -> None:
    """Fill in the errors and their normal scores."""
    for region in range(len(rows)):
        stages[ERROR, region] = stages[RESIDUAL, region] / math.sqrt(stages[VARIANCE, region])
    for region in range(len(rows)):
        # A spread that rests on few periods makes the tails heavier.
        dof = 1 / min(heaviness + 1 / min(rows[region, AGE], 10 + rows[region, REIGN]), 0.36)
        stages[NORMAL, region] = normal_score(stages[ERROR, region], dof)


@compiled(fastmath=RECIPROCALS)
def _report(
    rows: Array, values: Array, stages: Array, pool: Four, calm: float, paces: Four, found: Array, v: int, kind: int
) -> None:
    """Fill in what is found of the sums that are old enough to be scored."""
    # A level that has started afresh is still off by about this many sds.
    doubt = math.exp(-calm / paces[0]) / math.sqrt(1 + calm / 2)
    for region in range(len(rows)):
        age = rows[region, AGE]
        if np.isfinite(values[region]) and age >= paces[2]:
            found[SCORE, v, kind, region] = stages[NORMAL, region]
            found[DEPARTURE, v, kind, region] = values[region] - rows[region, HELD_LEVEL]
            found[PERSISTENCE, v, kind, region] = rows[region, HELD_PHI] * np.isfinite(rows[region, LAST])
            found[ALLOWANCE, v, kind, region] = allowance(age, rows[region, WANDER], pool, paces[3]) + doubt


@compiled
def _learn_tails(tails: Array, rows: Array, stages: Array, paces: Four) -> None:
    """Add the scored errors to the log likelihood of each of DOFS."""
    scored = 0
    for region in range(len(rows)):
        scored += rows[region, AGE] >= paces[2] and not np.isnan(stages[ERROR, region])
    for index in range(len(DOFS) if scored else 0):
        fit = 0.0
        for region in range(len(rows)):
            error = stages[ERROR, region]
            if abs(error) > TAIL and rows[region, AGE] >= paces[2]:
                decay = (DOFS[index] + 1) / 2 * math.log(1 + min(error**2, 64.0) / (DOFS[index] - 2))
                fit += _PEAKS[index] - decay - _BODIES[index]
        # Regions overlap and move together, so all of them count for a few independent values.
        tails[index] = tails[index] * (1 - 1 / paces[1]) + min(scored, 3) * (_BODIES[index] + fit / scored)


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
