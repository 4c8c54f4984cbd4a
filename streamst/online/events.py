"""What the monitor is shown, and what it reports."""

from dataclasses import dataclass
from typing import Literal

from streamst.maths.arrays import Array

Kind = Literal["shift", "variance", "outage"]


@dataclass(frozen=True)
class MonitorInput:
    """One period. Each array is (q, n), and NaN is a gap."""

    period: int
    innovation: Array  # the one-step error over its predictive sd
    anomaly: Array | None  # against the seasonal cycle that stood before, in its sds
    weight: Array  # in [0, 1]: little while a site's cycle is young, and 0 where nothing has ever varied
    present: Array
    censored: Array | None = None  # where an amount such as rain was zero


@dataclass(frozen=True)
class Event:
    """`size` is a shift in sds of one site's anomaly, a ratio of sds, or the share of the usual sites lost."""

    variable: int
    kind: Kind
    onset: int
    sites: Array  # (n,), a mask
    size: float
