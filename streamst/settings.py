"""What every table of the config is made from: a base that refuses unknown keys, and the kinds of value."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

Count = Annotated[int, Field(ge=1, strict=True)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True, defer_build=True)

    def __dir__(self) -> list[str]:
        """Users are promised the keys. What a table works out from them is for the engine, and may change."""
        return [*dir(BaseModel), *type(self).model_fields]


def listed(value: Any) -> Any:
    """A list of one may be written as its value."""
    return [value] if isinstance(value, str | int | float) else value
