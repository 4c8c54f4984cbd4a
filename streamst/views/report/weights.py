"""Which members the stack has trusted, over the stream's life."""

import numpy as np
from matplotlib.axes import Axes

from streamst.errors import InputError
from streamst.maths.arrays import Array
from streamst.views.figures import PALETTE, label_time
from streamst.views.report.charts import Caption, Subject, counted, key
from streamst.views.report.findings import Findings

MOST_COLUMNS = 600
# A member has the same colour in every chart. Fits take those that are left.
_COLOURS = dict(zip(("dynbps", "persistence", "local", "modes"), PALETTE, strict=False)) | {"climatology": PALETTE[-1]}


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
        bands, spare = _by_family(shares), iter(PALETTE[4:])
        colours = [_COLOURS.get(name) or next(spare) for name in bands]
        reading += " DYNBPS's candidates are summed." * ("dynbps" in bands)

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


def _leading(shares: dict[str, Array]) -> dict[str, Array]:
    """The candidates that have had most weight, and the rest as one, so that each has a colour of its own."""
    names = sorted(shares, key=lambda name: -shares[name].sum())
    kept = len(PALETTE) - (len(names) > len(PALETTE))
    bands = {name.removeprefix("dynbps(").removesuffix(")"): shares[name] for name in names[:kept]}
    return bands | ({"the others": np.sum([shares[name] for name in names[kept:]], 0)} if names[kept:] else {})
