"""Who may ask, and how much they may send. This runs before any route."""

import hmac
import ipaddress
import re
from collections.abc import Collection

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MAX_BODY_BYTES = 1_000_000
_HOST = re.compile(r"(?:\[([^\]]+)\]|([^:]+))(?::[0-9]*)?")
_TOO_LARGE = f"the limit on body size is {MAX_BODY_BYTES:,} bytes; send fewer places at a time"


def is_loopback(host: str) -> bool:
    """No name is looked up, since its owner could point it anywhere."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class AccessControl:
    def __init__(self, app: ASGIApp, token: str | None, open_paths: Collection[str]) -> None:
        """`open_paths` need no token. Their routes find in `request.state.allowed` whether it was given."""
        self._app, self._token, self._open_paths = app, token, open_paths

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        received = 0

        async def counting() -> Message:
            # A body that comes in chunks has not said how long it is.
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > MAX_BODY_BYTES:
                raise HTTPException(413, _TOO_LARGE)
            return message

        async def marked(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], (b"x-content-type-options", b"nosniff")]
            await send(message)

        headers = Headers(scope=scope)
        allowed = scope.setdefault("state", {})["allowed"] = self._allows(headers)
        refusal = self._refusal(headers, allowed or scope["path"] in self._open_paths)
        await (refusal or self._app)(scope, counting, marked)

    def _allows(self, headers: Headers) -> bool:
        if self._token is None:
            return True
        scheme, _, given = headers.get("authorization", "").partition(" ")
        return hmac.compare_digest(given.strip().encode("latin-1"), self._token.encode()) and scheme.lower() == "bearer"

    def _refusal(self, headers: Headers, allowed: bool) -> JSONResponse | None:
        if self._token is None:
            # A web page can point its own name at 127.0.0.1, but the browser then sends that name.
            host = _HOST.fullmatch(headers.get("host", ""))
            if not host or not is_loopback(host[1] or host[2]):
                reason = "the Host header must be localhost or a loopback address; set STREAMST_TOKEN to serve others"
                return JSONResponse({"detail": reason}, 403)
        elif not allowed:
            reason = "send the server's STREAMST_TOKEN in the header 'Authorization: Bearer TOKEN'"
            return JSONResponse({"detail": reason}, 401, {"WWW-Authenticate": "Bearer"})
        if int(headers.get("content-length", 0)) > MAX_BODY_BYTES:
            return JSONResponse({"detail": _TOO_LARGE}, 413)
        return None
