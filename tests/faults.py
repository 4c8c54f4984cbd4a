"""A small network of stations, clean and with faults put in by hand."""

import numpy as np

import streamst

QUICK = {"members": ["climatology", "persistence"]}
PERIODS = 60
# Ids that a spreadsheet or a page would take for something else.
IDS = ["007", "=1+1", "<b>Aachen</b>", *(f"S{number}" for number in range(3, 10))]


def clean(periods=PERIODS):
    """Monthly from 2000-01."""
    return streamst.simulate(sites=len(IDS), periods=periods).assign_coords(station=IDS)


def faulty():
    """Impossible values at 007 in 2003-05 and at =1+1 in 2003-07. Aachen is silent from 2004-01."""
    fields = clean()
    fields["temp"][40, 0], fields["temp"][42, 1] = 85.0, -120.0
    fields["temp"][48:, 2] = np.nan
    return fields
