"""Who may use the service: the checks on Host, Origin and token that every request passes first."""

import asyncio
import ipaddress
import secrets
import socket
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, urlsplit

from ..errors import InputError

STALL_S = 30.0  # for which a client may neither send nor read, before it loses its place
POLICY = b"default-src 'self'; frame-ancestors 'none'"


def _address(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(name)
    except ValueError:
        return None


def is_loopback(name: str) -> bool:
    return name == "localhost" or bool((address := _address(name)) and address.is_loopback)


@dataclass(frozen=True)
class Access:
    host: str = "127.0.0.1"
    token: str | None = None
    names: tuple[str, ...] = ()
    origins: tuple[str, ...] = ()
    max_upload_bytes: int = 2**30
    max_streams: int = 0  # 0 for what the machine can serve
    data_dir: Path | None = None
    max_jobs: int = 256
    max_jobs_bytes: int = 2**33
    keep_jobs_s: float = 7 * 24 * 3600.0

    def __post_init__(self) -> None:
        if not self.token and not is_loopback(self.host):
            raise InputError(f"serving on {self.host!r} needs a token: set GPUASLT_TOKEN, or give --token")

    def refusal(self, path: str, headers: dict[bytes, bytes], query: bytes) -> tuple[int, str] | None:
        host, origin = headers.get(b"host", b"").decode("latin-1").lower(), headers.get(b"origin")
        if not self._knows(host):
            return 403, "this Host is not one of the service's names; add it with --allow-host"
        allowed = (f"http://{host}", f"https://{host}", *(one.lower().rstrip("/") for one in self.origins))
        if origin is not None and origin.decode("latin-1").lower() not in allowed:
            return 403, "pages of this Origin may not use the service; add it with --allow-origin"
        if not self.token or path in ("/", "/healthz") or path.startswith("/viewer/"):
            return None
        # A browser cannot set a header on a WebSocket.
        scheme, _, shown = headers.get(b"authorization", b"").partition(b" ")
        shown = (
            shown if scheme.lower() == b"bearer" else parse_qs(query.decode("latin-1")).get("token", [""])[0].encode()
        )
        if not secrets.compare_digest(shown, self.token.encode()):
            return 401, "a token is needed, as Authorization: Bearer TOKEN, or as ?token=TOKEN"
        return None

    def _knows(self, host: str) -> bool:
        """A page that rebinds its own name to this address must not pass. An address cannot be rebound."""
        try:
            name = urlsplit(f"//{host}").hostname or ""
        except ValueError:
            return False
        if is_loopback(name) or name in (one.lower() for one in self.names):
            return True
        return not is_loopback(self.host) and bool(
            _address(name) or name in (self.host.lower(), socket.gethostname().lower())
        )


class Guard:
    """ASGI middleware."""

    def __init__(self, app: Any, access: Access) -> None:
        self._app, self._access = app, access

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        from starlette.responses import JSONResponse

        async def send_in_time(message: Any) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [
                    *message["headers"],
                    (b"content-security-policy", POLICY),
                    (b"x-content-type-options", b"nosniff"),
                    (b"referrer-policy", b"no-referrer"),
                ]
            async with asyncio.timeout(STALL_S):
                await send(message)

        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        refusal = self._access.refusal(scope["path"], dict(scope["headers"]), scope["query_string"])
        if refusal and scope["type"] == "websocket":
            return await send({"type": "websocket.close"})
        try:
            await (JSONResponse({"error": refusal[1]}, refusal[0]) if refusal else self._app)(
                scope, receive, send_in_time
            )
        except* TimeoutError:
            pass
        return None
