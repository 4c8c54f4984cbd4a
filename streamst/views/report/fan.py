"""One site's recent values, their smoothed signal, and the forecast as nested intervals."""

from collections.abc import Mapping
from numbers import Real

import numpy as np
from matplotlib.axes import Axes

from streamst.errors import InputError
from streamst.fields import Domain
from streamst.maths.arrays import Array
from streamst.views.figures import BLUE, label_time, shown
from streamst.views.report.charts import Caption, Site, Subject, tidy
from streamst.views.report.findings import HORIZON, Findings

_LEVELS = np.array([0.05, 0.25, 0.75, 0.95])


def fan(axes: Axes, found: Findings, subject: Subject) -> Caption:
    name, past, last = subject.variable, found.recent, found.log.last
    site = _typical(found, name) if subject.site is None else _chosen(found.domain, subject.site, found.known[name])
    reading = "The smoothed signal leaves out the instrument's noise, and the forecast includes it."

    mean, low, _, _, high = found.past_at(name, site, _LEVELS)
    observed = [values[site] for values in found.observed(name, past)]
    axes.plot(past, observed, "o", color="0.1", markersize=3, label="observed", zorder=4)
    axes.plot(_along(past), _wide(mean), color="0.35", linewidth=1.1, label="smoothed")
    axes.fill_between(_along(past), _wide(low), _wide(high), color="0.82", linewidth=0, label="smoothed, 90%")

    coming = range(last + 1, last + 1 + _horizon(found, subject))
    try:
        mean, *bounds = map(_wide, found.future_at(name, site, len(coming), _LEVELS))
    except InputError as reason:
        reading, coming = f"The smoothed signal alone, since {reason}.", range(last + 1, last + 1)
    else:
        axes.axvline(last + 0.5, color="0.6", linewidth=0.8, linestyle=":")
        axes.plot(_along(coming), mean, color=BLUE, linewidth=1.8, label="forecast", zorder=3)
        axes.fill_between(
            _along(coming), bounds[1], bounds[2], color="#80b8d8", linewidth=0, label="50% interval", zorder=2
        )
        axes.fill_between(_along(coming), bounds[0], bounds[3], color="#cce3f0", linewidth=0, label="90% interval")

    axes.set(xlim=(past.start - 1, coming.stop), ylabel=shown(found.units(name)))
    axes.ticklabel_format(axis="y", useOffset=False)
    label_time(axes.xaxis, found.calendar, range(past.start, coming.stop))
    tidy(axes, 3)
    return Caption(f"{name}{_place(found, site)}", reading)


def _horizon(found: Findings, subject: Subject) -> int:
    """A stream with covariates can see only as far as they lag."""
    lag = found.spec.settings.lag if found.spec.covariates else 0
    return lag or max(HORIZON, subject.lead)


def _along(periods: range) -> Array:
    """A band over a single period would have no width."""
    return np.array(periods) if len(periods) > 1 else periods[0] + np.array([-0.3, 0.3])


def _wide(values: Array) -> Array:
    return np.resize(values, max(len(values), 2))


def _place(found: Findings, site: int) -> str:
    domain = found.domain
    if domain.size > 1 and domain.placed:
        return f" at {found.map.describe(site)}"
    return f" at site {domain.identities[site]}" if domain.size > 1 or domain.id_name else ""


def _typical(found: Findings, name: str) -> int:
    """Of the sites that reported most often lately, the nearest to the middle of those with data."""
    known, positions = found.known[name], found.domain.positions
    counts = known + sum(np.isfinite(values).astype(int) for values in found.observed(name, found.recent))
    middle = positions[known].mean(0)
    if found.domain.geographic and np.linalg.norm(middle) < 0.1 * np.linalg.norm(positions[0]):
        middle = found.domain.locate({"lat": 0, "lon": 180})[0]  # a whole globe has no middle
    return int(np.where(counts == counts.max(), np.square(positions - middle).sum(1), np.inf).argmin())


def _chosen(domain: Domain, site: Site, known: Array) -> int:
    if not isinstance(site, Mapping):
        if str(site) not in domain.identities or not known[index := domain.identities.index(str(site))]:
            example = domain.identities[known.argmax()]
            raise InputError(f"no site {site!r} has had this variable; give an id such as {example!r}, or a place")
        return index
    domain.require_places("a site given by its place")
    if set(site) != set(domain.axes) or not all(isinstance(each, Real) for each in site.values()):
        raise InputError(f"site is {dict(site)!r}; give a number for each of {' and '.join(domain.axes)}")
    return int(np.where(known, np.square(domain.positions - domain.locate(site)).sum(1), np.inf).argmin())
