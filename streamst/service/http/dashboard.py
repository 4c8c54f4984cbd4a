"""The page at `/`, and the routes under `/_dashboard/` that only it uses. They are not public."""

import asyncio
from collections.abc import Awaitable, Callable
from importlib.resources import files
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Query, Request, Response
from pydantic import BaseModel, Field

from streamst.service.http.catalogue import Catalogue, version_of
from streamst.service.http.parameters import Lead
from streamst.service.http.worker import QueryJob

_PREFIX = "/_dashboard"
# Importing the package that holds them would load matplotlib into the server.
_STATIC = files("streamst") / "views" / "dashboard" / "static"
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_FILES = {
    "/" if each.name == "index.html" else f"{_PREFIX}/{each.name}": (each.read_bytes(), _TYPES[suffix])
    for each in _STATIC.iterdir()
    if (suffix := each.name.rpartition(".")[2]) in _TYPES
}
# These hold no data, and so need no token.
OPEN_PATHS = frozenset({*_FILES, f"{_PREFIX}/access"})
_HEADERS = {
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'",
}
# A site's history is read from whole fields, and is quick up to about this many of their values.
_QUICK_VALUES = 30_000_000


class Map(BaseModel):
    variable: str
    view: Literal["field", "anomaly", "forecast", "forecast-anomaly", "uncertainty"]
    period: int | None = None
    lead: Lead = 1


class Place(BaseModel):
    variable: str
    site: int = Field(ge=0)
    end: int | None = None
    span: int = Field(ge=1)


def dashboard(catalogue: Catalogue, run: Callable[[Request, str, QueryJob], Awaitable[bytes]]) -> APIRouter:
    """`run` does a job in the pool that it is given."""
    router = APIRouter(include_in_schema=False)

    async def static(request: Request) -> Response:
        content, media_type = _FILES[request.scope["route"].path]
        return Response(content, 200, _HEADERS, media_type)

    for path in _FILES:
        router.add_api_route(path, static)

    async def answer(request: Request, name: str, method: str, pool: str, query: BaseModel | None = None) -> Response:
        job = QueryJob(str(catalogue.path(name)), method, query.model_dump() if query else {}, "dashboard")
        return Response(await run(request, pool, job), 200, _HEADERS | {"Content-Encoding": "gzip"}, "application/json")

    @router.get(f"{_PREFIX}/access")
    async def access(request: Request) -> bool:
        """Whether the token will do. A browser would report a 401 as an error."""
        return request.state.allowed

    @router.get(f"{_PREFIX}/streams")
    def streams() -> list[dict[str, Any]]:
        """The page polls this, so it reads only the manifests that have changed."""
        return catalogue.listing(version_of)

    @router.get(_PREFIX + "/streams/{name}/about")
    async def about(request: Request, name: str) -> Response:
        return await answer(request, name, "about", "quick")

    @router.get(_PREFIX + "/streams/{name}/layout")
    async def layout(request: Request, name: str) -> Response:
        return await answer(request, name, "layout", "quick")

    @router.get(_PREFIX + "/streams/{name}/map")
    async def map_(request: Request, name: str, query: Annotated[Map, Query()]) -> Response:
        return await answer(request, name, "map", "quick", query)

    @router.get(_PREFIX + "/streams/{name}/history")
    async def history(request: Request, name: str, query: Annotated[Place, Query()]) -> Response:
        log = await asyncio.to_thread(catalogue.outline, name)
        values = min(query.span, len(log.periods)) * log.schema.domain.size * len(log.schema.variables)
        return await answer(request, name, "history", "quick" if values <= _QUICK_VALUES else "forecasts", query)

    @router.get(_PREFIX + "/streams/{name}/smoothing")
    async def smoothing(request: Request, name: str, query: Annotated[Place, Query()]) -> Response:
        return await answer(request, name, "smoothing", "past", query)

    return router
