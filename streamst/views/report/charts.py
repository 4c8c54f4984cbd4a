"""The charts of one variable: a site's fan, skill and calibration by lead, and the history of the weights."""

from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from streamst.engine.state.issued import BASELINES
from streamst.errors import InputError
from streamst.fields import Domain
from streamst.fields.names import as_spelled_in
from streamst.maths.arrays import Array
from streamst.views.figures import BLUE, NO_DATA, PALETTE, key, label_time, shown, tidy
from streamst.views.findings import HORIZON, Caption, Findings, Site, Subject
from streamst.views.wording import counted

if TYPE_CHECKING:
    import xarray as xr

_LEVELS = np.array([0.05, 0.25, 0.75, 0.95])
MOST_COLUMNS = 600
_OTHERS = "the others"
# In a crowded chart, a band that is never this thick is not worth a colour.
_VISIBLE = 0.01
# A member has the same colour in every chart. Fits and outside models take those that are left.
_COLOURS = dict(zip(("dynbps", "persistence", "local", "modes"), PALETTE, strict=False)) | {"climatology": PALETTE[-1]}


def fan(axes: Axes, found: Findings, subject: Subject) -> Caption:
    """One site's recent values, their smoothed signal, and the forecast as nested intervals."""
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
        name = as_spelled_in(domain.identities, str(site))
        if name not in domain.identities or not known[index := domain.identities.index(name)]:
            example = domain.identities[known.argmax()]
            raise InputError(f"no site {site!r} has had this variable; give an id such as {example!r}, or a place")
        return index
    domain.require_places("a site given by its place")
    if set(site) != set(domain.axes) or not all(isinstance(each, Real) for each in site.values()):
        raise InputError(f"site is {dict(site)!r}; give a number for each of {' and '.join(domain.axes)}")
    return int(np.where(known, np.square(domain.positions - domain.locate(site)).sum(1), np.inf).argmin())


def skill(axes: Axes, found: Findings, subject: Subject) -> Caption:
    own = found.scored(subject.variable)
    if own["skill_climatology"].isnull().all():
        raise InputError(f"climatology has forecast {subject.variable} without error, so there is no skill to measure")
    axes.axhline(0, color="0.3", linewidth=0.8)
    for baseline, colour, style in zip(BASELINES, PALETTE, ("o-", "s--"), strict=False):
        axes.plot(own["lead"], own[f"skill_{baseline}"], style, color=colour, label=f"against {baseline}")
    low, high = axes.get_ylim()
    axes.set(ylim=(min(low, -0.02), max(high, 0.1)), ylabel="CRPS skill")
    _by_lead(axes, found, own)
    reading = "The share of each baseline's error (CRPS) that the forecast removes. Below zero, the baseline is better."
    return Caption(f"{subject.variable} skill, {own.attrs['first']} to {own.attrs['last']}", reading)


def calibration(axes: Axes, found: Findings, subject: Subject) -> Caption:
    name, own = subject.variable, found.scored(subject.variable)
    for share, colour, style in zip((90, 50), PALETTE, ("o-", "s--"), strict=False):
        axes.axhline(share / 100, color=colour, linewidth=0.9, linestyle=":")
        axes.plot(own["lead"], own[f"coverage_{share}"], style, color=colour, label=f"{share}% interval", clip_on=False)
    axes.set(ylim=(0, 1), yticks=[0, 0.25, 0.5, 0.75, 0.9, 1], ylabel="values inside")
    _by_lead(axes, found, own)
    reading = "The share of values that each interval held. Below its dotted line, the forecast was too sure."
    if any((values == 0).any() for values in found.observed(name, found.recent)) and found.is_amount(name):
        reading += " An interval that ends at zero holds every zero, which raises the share."
    return Caption(f"{name} calibration, {own.attrs['first']} to {own.attrs['last']}", reading)


def _by_lead(axes: Axes, found: Findings, own: "xr.Dataset") -> None:
    axes.set(xticks=own["lead"].values, xlim=(0.5, own["lead"].values[-1] + 0.5), xlabel=f"lead in {found.step}s")
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%".replace("-", "−"))
    tidy(axes)


def weights(axes: Axes, found: Findings, subject: Subject) -> Caption:
    history = found.weights[f"{subject.variable}_weight"]
    if subject.lead not in (leads := history["lead"].values.tolist()):
        raise InputError(f"lead is {subject.lead}; weights are kept for leads {', '.join(map(str, leads))}")
    if history.sizes["time"] < 2:
        raise InputError("the stream holds one field, so the members' weights have no history")
    shares = dict(
        zip(history["member"].values.tolist(), history.sel(lead=subject.lead).fillna(0).values.T, strict=True)
    )
    periods = range(found.log.last + 1 - history.sizes["time"], found.log.last + 1)
    reading = f"Each member's share of the forecast {counted(subject.lead, found.step)} ahead, averaged over the sites."
    if found.spec.settings.dynbps_alone:
        bands, colours = _leading(shares), list(PALETTE)
        reading += " The members are DYNBPS's candidates."
    else:
        bands = _heaviest(families := _by_family(shares))
        colours = _colours(list(bands))
        reading += " DYNBPS's candidates are summed." * ("dynbps" in bands)
        if rest := [name for name in families if name not in bands]:
            reading += f" The others are {', '.join(rest)}."

    starts = np.arange(0, len(periods), -(-len(periods) // MOST_COLUMNS))
    means = np.add.reduceat(np.array(list(bands.values())), starts, axis=1) / np.diff(starts, append=len(periods))
    along = np.linspace(periods[0], periods[-1], len(starts))
    axes.stackplot(along, means, labels=list(bands), colors=colours, edgecolor="white", linewidth=0.3)
    axes.set(xlim=(periods[0], periods[-1]), ylim=(0, 1), ylabel="weight")
    label_time(axes.xaxis, found.calendar, periods)
    key(axes, 2 if found.spec.settings.dynbps_alone else 5 if len(bands) <= 5 else 4)
    return Caption(f"{subject.variable} member weights", reading)


def _by_family(shares: dict[str, Array]) -> dict[str, Array]:
    bands: dict[str, Array] = {}
    for name, share in shares.items():
        family = name.partition("(")[0]
        bands[family] = bands.get(family, 0) + share
    return bands


def _heaviest(bands: dict[str, Array]) -> dict[str, Array]:
    """If the bands outnumber the colours, those that have had most weight, in their order, and the rest as one."""
    if len(bands) <= len(PALETTE):
        return bands
    leading = sorted(bands, key=lambda name: -bands[name].sum())[: len(PALETTE) - 1]
    kept = {name: share for name, share in bands.items() if name in leading and share.max() >= _VISIBLE}
    return kept | {_OTHERS: np.sum([share for name, share in bands.items() if name not in kept], 0)}


def _colours(names: list[str]) -> list[str]:
    fixed = {name: _COLOURS[name] for name in names if name in _COLOURS} | {_OTHERS: NO_DATA}
    spare = (colour for colour in (*PALETTE[4:], *PALETTE[:4]) if colour not in fixed.values())
    return [fixed.get(name) or next(spare) for name in names]


def _leading(shares: dict[str, Array]) -> dict[str, Array]:
    """The candidates that have had most weight, and the rest as one, so that each has a colour of its own."""
    names = sorted(shares, key=lambda name: -shares[name].sum())
    kept = len(PALETTE) - (len(names) > len(PALETTE))
    bands = {name.removeprefix("dynbps(").removesuffix(")"): shares[name] for name in names[:kept]}
    return bands | ({_OTHERS: np.sum([shares[name] for name in names[kept:]], 0)} if names[kept:] else {})
