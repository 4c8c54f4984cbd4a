"""The settings that the batch models share."""

from typing import Annotated

from pydantic import Field

from streamst.settings import Count, Number, Settings

# How many, or where: pairs of lat and lon, or of x and y, in the input's units.
Knots = Count | Annotated[list[tuple[Number, Number]], Field(min_length=1)]


class McmcSettings(Settings):
    chains: Annotated[Count, Field(le=64)] = 4
    """They run side by side, one to a core."""
    warmup: Annotated[int, Field(ge=0, strict=True)] | None = None
    """The iterations that each chain drops. By default, the model's own choice."""
    draws: Annotated[int, Field(ge=4, strict=True)] | None = None
    """The iterations that each chain keeps. By default, the model's own choice."""
    seed: Annotated[int, Field(ge=0, strict=True)] = 0
    """The same seed, settings and data give the same fit."""
