"""Listening, and stopping cleanly."""

import signal
import socket
from collections.abc import Callable, Mapping

import uvicorn

from streamst.errors import InputError
from streamst.service.http.auth import is_loopback
from streamst.service.http.catalogue import Catalogue
from streamst.service.http.routes import make_app
from streamst.service.http.worker_pools import POOLS, WorkerPool


class _Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, pools: Mapping[str, WorkerPool], ready: Callable[[], None]) -> None:
        super().__init__(config)
        self._pools, self._ready = pools, ready

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        self._pools["quick"].warm()
        await super().startup(sockets)
        self._ready()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        # First, so that those who wait for a slow query get a 503 rather than hold up the stop.
        for pool in self._pools.values():
            pool.close()
        await super().shutdown(sockets)


def serve(root: str, host: str, port: int, token: str | None, ready: Callable[[str, list[str]], None]) -> None:
    """Answer until SIGTERM or Ctrl-C. `ready` is called with the server's URL and the names of its streams."""
    token = (token or "").strip() or None
    if token is None and not is_loopback(host):
        raise InputError(
            f"--host {host} is not a loopback address, so others could reach it; set STREAMST_TOKEN to a secret that "
            "clients must send, or leave --host out"
        )
    catalogue, pools = Catalogue(root), {name: WorkerPool(*settings) for name, settings in POOLS.items()}
    config = uvicorn.Config(
        make_app(catalogue, pools, token),
        loop="asyncio",
        ws="none",
        lifespan="off",
        log_level="warning",
        server_header=False,
        proxy_headers=False,
        timeout_keep_alive=75,
        timeout_graceful_shutdown=5,
    )
    with _listen(host, port) as listener:
        url = f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"
        server = _Server(config, pools, lambda: ready(url, catalogue.names()))
        # After a clean stop uvicorn raises the signal again, for the handler that was there before its own.
        before = {number: signal.signal(number, server.handle_exit) for number in (signal.SIGTERM, signal.SIGINT)}
        try:
            server.run([listener])
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)


def _listen(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, TypeError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (")[0]
        raise InputError(f"cannot listen on {host}, port {port} ({cause}); choose another --host or --port") from None
    # Connections inherit this. Without it, a small answer waits 40 ms for its headers to be acknowledged.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
