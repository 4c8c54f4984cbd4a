"""The settings of the harmonics model."""

from typing import Annotated, Literal

from pydantic import Field

from streamst.batch.settings import Knots
from streamst.settings import Positive, Settings

_Year = Annotated[int, Field(strict=True)]


class HarmonicsSettings(Settings):
    knots: Knots | None = None
    """How many knots, or where they are. By default a quarter of the places with data, and at most 144."""
    range: Positive | None = None
    """The range of the exponential correlation of a year's changes, in km. By default the width of the domain."""
    early: tuple[_Year, _Year] | None = None
    """The first and last year of the span that shifts start from. By default the first ten years, or the first half."""
    late: tuple[_Year, _Year] | None = None
    """The first and last year of the span that shifts lead to. By default the last ten years, or the last half."""
    priors: Literal["scaled", "paper"] = "scaled"
    """The paper's priors are meant for degrees Celsius. The scaled ones suit any units."""
