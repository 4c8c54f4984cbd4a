"""Every failure as `{"detail": "one sentence"}`, without the server's paths."""

from collections.abc import Callable, Mapping
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse

from streamst.errors import InputError, StreamstError
from streamst.store import Unreachable

# The engine gives its advice in the command line's terms.
_REWORDED = {
    " a mask file,": "",
    "--from and --to": "from and to",
    "give them with --future": "the server takes none, so use `streamst forecast --future`",
}


class HttpError(StreamstError):
    """An HTTP status, and a message that is fit for a client."""

    def __init__(self, status: int, detail: str) -> None:
        super().__init__(status, detail)
        self.status, self.detail = status, detail


def add_error_handlers(app: FastAPI, without_paths: Callable[[str], str]) -> None:
    def response(status: int, detail: str) -> JSONResponse:
        for flag, words in _REWORDED.items():
            detail = detail.replace(flag, words)
        detail = without_paths(detail).encode(errors="replace").decode()
        return JSONResponse({"detail": detail}, status, {"Retry-After": "5"} if status == 503 else None)

    @app.exception_handler(StreamstError)
    async def refused(_: Request, error: StreamstError) -> JSONResponse:
        if isinstance(error, HttpError):
            return response(error.status, error.detail)
        return response(
            422 if isinstance(error, InputError) else 503 if isinstance(error, Unreachable) else 500, str(error)
        )

    @app.exception_handler(RequestValidationError)
    async def invalid(_: Request, error: RequestValidationError) -> JSONResponse:
        return response(422, _in_words(error.errors()[0]))

    @app.exception_handler(Exception)
    async def failed(*_: object) -> JSONResponse:
        return response(500, "the request failed; the server's log has the cause")


def _in_words(error: Mapping[str, Any]) -> str:
    kind, context, place = error["type"], error.get("ctx", {}), error["loc"][1:]
    if kind == "json_invalid" or not place:
        return "the body must be a JSON object, sent with 'Content-Type: application/json'"
    name = str(place[0])[:80]
    if kind == "extra_forbidden":
        return f"'{name}' is not known in the {error['loc'][0]} of this request; /openapi.json lists the parameters"
    if kind == "less_than_equal":
        return f"{name} is {str(error['input'])[:40]}, and the limit on {name} is {context['le']:,}; ask for less"
    if kind == "too_long":
        what = name if name != "at" else "places" if len(place) > 1 else "columns"
        return f"{name} has too many entries: the limit on {what} is {context['max_length']:,}; ask for fewer at a time"
    if place[-1] == "[key]":
        return f"at: {str(place[1])[:80]!r} cannot name a column; use up to 64 characters, starting with a letter"
    if name == "at" and len(place) > 2:
        return f"at: the column '{str(place[1])[:80]}' must hold finite numbers, short names or nulls"
    return f"{name}: {error['msg']}"
