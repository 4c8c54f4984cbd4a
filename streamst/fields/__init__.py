"""What a field is: its period, its sites and its variables."""

from streamst.fields.calendar import Calendar, Frequency, canonical_calendar
from streamst.fields.domain import EARTH_RADIUS, Coordinate, Domain
from streamst.fields.runs import Run
from streamst.fields.schema import Field, Schema, Variable, to_dataset

__all__ = [
    "EARTH_RADIUS",
    "Calendar",
    "Coordinate",
    "Domain",
    "Field",
    "Frequency",
    "Run",
    "Schema",
    "Variable",
    "canonical_calendar",
    "to_dataset",
]
