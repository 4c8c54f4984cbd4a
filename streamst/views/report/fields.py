"""Maps of the latest field and of the forecast, as values and as anomalies."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from streamst.maths.arrays import Array
from streamst.views.figures import centred, is_rain, suited_to
from streamst.views.findings import Caption, Findings, Subject
from streamst.views.wording import counted

_MEAN_ONLY, _ENDS = np.array([0.5]), np.array([0.05, 0.95])
_LEAST_SCALE = 0.01  # of a forecast anomaly, as a share of the 90% interval


def latest(axes: Axes, found: Findings, subject: Subject) -> Caption:
    period, values = found.latest(name := subject.variable)
    found.map.draw(axes, values, units=found.units(name), **_plain_scale(found, name, values))
    return Caption(f"{name} {found.during(period)}", "The latest field as it came. Grey: no value.")


def anomaly(axes: Axes, found: Findings, subject: Subject) -> Caption:
    period, values = found.latest(name := subject.variable)
    anomalies = found.anomalies(name, period, values)
    found.map.draw(axes, anomalies, units=found.units(name), **_anomaly_scale(found, name, anomalies))
    reading = "The latest field less normal, which is each site's seasonal cycle with its trend. Grey: no value."
    return Caption(f"{name} anomaly {found.during(period)}", reading)


def forecast(axes: Axes, found: Findings, subject: Subject) -> Caption:
    name, mean = subject.variable, found.forecast(subject.variable, subject.lead, _MEAN_ONLY)[0]
    found.map.draw(axes, mean, units=found.units(name), **_plain_scale(found, name, mean))
    reading = f"The mean of the forecast, {counted(subject.lead, found.step)} ahead. Grey: never had a value."
    return Caption(f"{name} forecast for {_due(found, subject)}", reading)


def forecast_anomaly(axes: Axes, found: Findings, subject: Subject) -> Caption:
    name, period = subject.variable, found.log.last + subject.lead
    anomalies = found.anomalies(name, period, found.forecast(name, subject.lead, _MEAN_ONLY)[0])
    _, low, high = found.forecast(name, subject.lead, _ENDS)
    scale = _anomaly_scale(found, name, anomalies)
    # A forecast of the normal itself differs from it by rounding, which must not look like a pattern.
    reach = max(scale["vmax"], _LEAST_SCALE * float(np.nanmedian(high - low)))
    found.map.draw(axes, anomalies, units=found.units(name), **scale | {"vmin": -reach, "vmax": reach})
    reading = "The forecast's mean less normal, on a scale of its own: compare the numbers, not the colours."
    return Caption(f"{name} forecast anomaly for {_due(found, subject)}", reading)


def uncertainty(axes: Axes, found: Findings, subject: Subject) -> Caption:
    _, low, high = found.forecast(name := subject.variable, subject.lead, _ENDS)
    # A few sites that have barely reported would wash out the rest.
    least, most = np.nanquantile(high - low, [0.02, 0.98])
    # Nor should differences of a few percent look like a pattern.
    middle = (least + most) / 2
    least, most = min(least, 0.9 * middle), max(most, 1.1 * middle) or 1.0
    found.map.draw(axes, high - low, units=found.units(name), cmap="magma_r", vmin=least, vmax=most)
    reading = "The width of the 90% interval for what an instrument will read. Darker is less sure."
    return Caption(f"{name} uncertainty for {_due(found, subject)}", reading)


def _due(found: Findings, subject: Subject) -> str:
    return found.calendar.label(found.log.last + subject.lead)


def _anomaly_scale(found: Findings, name: str, anomalies: Array) -> dict[str, Any]:
    """Centred on zero, with wet as green."""
    return centred(anomalies) | ({"cmap": "BrBG"} if is_rain(found.variable(name)) else {})


def _plain_scale(found: Findings, name: str, values: Array) -> dict[str, Any]:
    """Red and blue are kept for anomalies, so a temperature that crosses zero does not get them."""
    variable = found.variable(name)
    if "anomal" in " ".join([name, *variable.attrs.values()]).lower():
        return suited_to(values)
    return {"cmap": "YlGnBu", "vmin": 0} if is_rain(variable) and np.nanmax(values) > 0 else {"cmap": "viridis"}
