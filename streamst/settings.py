"""What every table of the config is made from: a base that refuses unknown keys, and the kinds of value."""

import ast
import inspect
from itertools import pairwise
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, GetJsonSchemaHandler

Count = Annotated[int, Field(ge=1, strict=True)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    def __dir__(self) -> list[str]:
        """Users are promised the keys. What a table works out from them is for the engine, and may change."""
        return [*dir(BaseModel), *type(self).model_fields]

    @classmethod
    def __get_pydantic_json_schema__(cls, core_schema: Any, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        """Each key is described by the string beneath it. pydantic would read those from the source at every start."""
        schema = handler(core_schema)
        keys = handler.resolve_ref_schema(schema)["properties"]
        for table in reversed(cls.__mro__[: cls.__mro__.index(Settings)]):
            for key, description in _descriptions(table).items():
                keys[key]["description"] = description
        return schema


def _descriptions(table: type) -> dict[str, str]:
    (definition,) = ast.parse(inspect.getsource(table)).body
    found = {}
    for pair in pairwise(ast.iter_child_nodes(definition)):
        match pair:
            case ast.AnnAssign(target=ast.Name(id=key)), ast.Expr(value=ast.Constant(value=str(text))):
                found[key] = inspect.cleandoc(text)
    return found


def listed(value: Any) -> Any:
    """A list of one may be written as its value."""
    return [value] if isinstance(value, str | int | float) else value
