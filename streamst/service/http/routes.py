"""The routes. They check a request, and hand whatever takes work to a pool of workers."""

import asyncio
import re
from collections.abc import Mapping
from importlib.metadata import version
from typing import Annotated, Any
from urllib.parse import quote

from fastapi import FastAPI, Query, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import BaseModel

from streamst.errors import InputError
from streamst.service.http import parameters
from streamst.service.http.auth import AccessControl
from streamst.service.http.catalogue import Catalogue, summary
from streamst.service.http.dashboard import OPEN_PATHS, dashboard
from streamst.service.http.errors import HttpError, add_error_handlers
from streamst.service.http.metrics import Metrics, RequestTimer
from streamst.service.http.parameters import pool_for
from streamst.service.http.worker import QueryJob, to_json
from streamst.service.http.worker_pools import WorkerPool

JSON, NETCDF = "application/json", "application/x-netcdf"
_DATASET: dict[int | str, dict[str, Any]] = {
    200: {"description": "A dataset: dims, attrs, coords and data_vars, or a NetCDF file.", "content": {NETCDF: {}}}
}


class Failure(BaseModel):
    detail: str


def make_app(catalogue: Catalogue, pools: Mapping[str, WorkerPool], token: str | None) -> FastAPI:
    # FastAPI's pages of documentation load their scripts from other sites.
    app = FastAPI(
        title="streamst",
        version=version("streamst"),
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        responses={"4XX": {"model": Failure}, "5XX": {"model": Failure}},
        generate_unique_id_function=lambda route: route.name,
    )
    gauges = Metrics(catalogue, pools)
    app.add_middleware(AccessControl, token=token, open_paths={"/health", *OPEN_PATHS})
    app.add_middleware(RequestTimer, histogram=gauges.request_seconds)
    add_error_handlers(app, catalogue.without_paths)
    app.include_router(dashboard(catalogue, lambda request, pool, job: _while_wanted(request, pools[pool], job)))

    async def answer(request: Request, name: str, method: str, query: parameters.Query) -> Response:
        if request.method == "POST" and request.query_params:
            raise InputError("a POST takes all its parameters in the body; move those of the URL there")
        job = QueryJob(str(catalogue.path(name)), method, query.arguments(), query.format)
        pool = pools[pool_for(query, await asyncio.to_thread(catalogue.outline, name))]
        content = await _while_wanted(request, pool, job)
        if query.format == "json":
            return Response(content, media_type=JSON)
        return Response(content, 200, {"Content-Disposition": _attachment(f"{name}-{method}.nc")}, NETCDF)

    @app.get("/health")
    async def health() -> dict[str, str]:
        """The server is answering. This needs no token, and reads no store."""
        return {"status": "ok"}

    @app.get("/metrics", response_class=Response)
    async def metrics() -> Response:
        """Prometheus metrics of the requests and the streams."""
        return Response(await gauges.scrape(), media_type=CONTENT_TYPE_LATEST)

    @app.get("/streams")
    def streams() -> Response:
        """Each stream's name, periods and variables."""
        return Response(to_json(catalogue.listing(summary)), media_type=JSON)

    @app.get("/streams/{name}")
    async def status(request: Request, name: str) -> Response:
        """What the stream holds and has learned."""
        job = QueryJob(str(catalogue.path(name)), "status")
        return Response(await _while_wanted(request, pools["quick"], job), media_type=JSON)

    @app.get("/streams/{name}/alerts")
    def alerts(name: str) -> Response:
        """Every alert so far, oldest first."""
        log = catalogue.outline(name)
        headers = {"Warning": f'199 - "{log.unfinished_note}"'} if log.unfinished_note else None
        return Response(to_json(log.alerts), 200, headers, JSON)

    @app.get("/streams/{name}/forecast", responses=_DATASET)
    async def forecast(request: Request, name: str, query: Annotated[parameters.Forecast, Query()]) -> Response:
        """What an instrument will read in the coming periods."""
        return await answer(request, name, "forecast", query)

    @app.post("/streams/{name}/forecast", responses=_DATASET)
    async def forecast_at(request: Request, name: str, query: parameters.ForecastAt) -> Response:
        """A forecast, at other places if `at` gives them."""
        return await answer(request, name, "forecast", query)

    @app.get("/streams/{name}/smooth", responses=_DATASET)
    async def smooth(request: Request, name: str, query: Annotated[parameters.Smooth, Query()]) -> Response:
        """The signal in past periods, gaps included, given all the fields so far."""
        return await answer(request, name, "smooth", query)

    @app.post("/streams/{name}/smooth", responses=_DATASET)
    async def smooth_at(request: Request, name: str, query: parameters.SmoothAt) -> Response:
        """The past, at other places if `at` gives them."""
        return await answer(request, name, "smooth", query)

    @app.get("/streams/{name}/hindcast", responses=_DATASET)
    async def hindcast(request: Request, name: str, query: Annotated[parameters.Hindcast, Query()]) -> Response:
        """For each period, the forecast that stood `lead` periods earlier."""
        return await answer(request, name, "hindcast", query)

    @app.get("/streams/{name}/score", responses=_DATASET)
    async def score(request: Request, name: str, query: Annotated[parameters.Score, Query()]) -> Response:
        """How past forecasts fared, by variable, lead and member; or the verification of an outlook."""
        return await answer(request, name, "score", query)

    @app.get("/streams/{name}/flags", responses=_DATASET)
    async def flags(request: Request, name: str, query: Annotated[parameters.Flags, Query()]) -> Response:
        """Each value as it was received, its flag, and what was expected of it."""
        return await answer(request, name, "flags", query)

    @app.get("/streams/{name}/values", responses=_DATASET)
    async def values(request: Request, name: str, query: Annotated[parameters.Values, Query()]) -> Response:
        """The stored values with their flags, or with estimates in the place of the missing and the bad."""
        return await answer(request, name, "values", query)

    if token is not None:
        document = app.openapi()
        document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        document["security"], document["paths"]["/health"]["get"]["security"] = [{"token": []}], []
    return app


def _attachment(filename: str) -> str:
    """The header that names a download (RFC 6266): in plain ASCII, and also in full if that differs."""
    plain = re.sub(r"[^A-Za-z0-9._-]", "_", filename)
    return f'attachment; filename="{plain}"' + f"; filename*=UTF-8''{quote(filename)}" * (plain != filename)


async def _while_wanted(request: Request, pool: WorkerPool, job: QueryJob) -> bytes:
    """A client that gives up and asks again must not leave its first query in the way."""

    async def departure() -> None:
        while (await request.receive())["type"] != "http.disconnect":
            pass

    work, gone = asyncio.create_task(pool.run(job)), asyncio.create_task(departure())
    try:
        await asyncio.wait([work, gone], return_when=asyncio.FIRST_COMPLETED)
        if work.done():
            return work.result()
        gone.result()
        raise HttpError(499, "the client left")
    finally:
        work.cancel()
        gone.cancel()
