"""Small observed archives and forecasts of them, and the runs that a stream has logged."""

import numpy as np
import pandas as pd
import xarray as xr

from streamst.engine.state.outside_inputs import runs_from
from streamst.engine.stream import log_of

QUICK = {"members": ["climatology"], "alerts.detector": "none"}
STATIONS = {"station": ["a", "b"], "lat": ("station", [50.25, 51.0]), "lon": ("station", [0.5, 2.0])}


def observed(freq="D", periods=4, name="temp", units="degC"):
    values = np.random.default_rng(0).uniform(1, 9, (periods, 2))
    time = pd.date_range("2020-01-01", periods=periods, freq=freq)
    return xr.Dataset({name: (("time", "station"), values, {"units": units})}, {"time": time, **STATIONS})


def plain(inits, leads=(1, 2), members=3, seed=1):
    values = np.random.default_rng(seed).uniform(1, 9, (len(inits), len(leads), members, 2))
    coords = {"init": pd.to_datetime(inits), "lead": list(leads), **STATIONS}
    return xr.Dataset({"temp": (("init", "lead", "member", "station"), values, {"units": "degC"})}, coords)


def logged(stream):
    """Each run by its model and the label of its init."""
    log = log_of(stream)
    return {(run.model, log.schema.calendar.label(run.init)): run for run in runs_from(log, -(10**6), 10**6)}
