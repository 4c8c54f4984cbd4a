"""Why a value is held out, and the marks by which a user overrules that."""

from enum import IntEnum


class Flag(IntEnum):
    """The names, in lower case, are CF's `flag_meanings`. The numbers are in stores and results, so none may change."""

    ACCEPTED = 0  # or missing
    IMPOSSIBLE = 1  # outside the variable's limits
    WILD = 2  # far beyond all that the variable has been, anywhere
    WRONG_UNIT = 3
    STUCK = 4  # a repeat that is too long to be chance, or a blocked gauge
    SPIKE = 5  # denied by its neighbours
    MINIMUM_ABOVE_MAXIMUM = 6
    DROPPED = 7  # by a user


class Edit(IntEnum):
    NONE = 0
    DROP = 1
    ACCEPT = 2
