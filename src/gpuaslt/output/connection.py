"""Results to a TCP listener, as ODAS sends them, but without ever waiting for it or giving up on it."""

import logging
import select
import socket
import threading
from contextlib import suppress
from urllib.parse import urlsplit

from ..audio.backlog import Backlog
from ..errors import InputError
from ..results import Frame
from .formats import Format

log = logging.getLogger(__name__)

RETRY_S, TIMEOUT_S = 0.5, 3.0
LIVE_BACKLOG, FILE_BACKLOG = 32, 4096


class Connection:
    def __init__(self, address: str, form: Format, live: bool) -> None:
        try:
            parts = urlsplit(f"//{address}")
            self._host, self._port = parts.hostname, parts.port
        except ValueError:
            self._host = self._port = None
        if not self._host or not self._port:
            raise InputError(f"expected HOST:PORT to connect to, not {address!r}")
        self._address, self._format, self._live, self._connected = address, form, live, False
        self._messages = Backlog[bytes](LIVE_BACKLOG if live else FILE_BACKLOG)
        self._ending = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def write(self, frame: Frame) -> None:
        if self._thread.ident is None:
            self._thread.start()
        # A recording can wait for a slow listener. A sound card cannot.
        self._messages.put(self._format.text(frame).encode(), TIMEOUT_S * (self._connected and not self._live))

    def close(self) -> None:
        if rest := self._format.end():
            self._messages.put(rest.encode(), TIMEOUT_S * self._connected)
        self._messages.close()
        self._ending.set()
        if self._thread.ident is not None:
            self._thread.join(TIMEOUT_S)

    def _run(self) -> None:
        reported = False
        while True:
            try:
                with socket.create_connection((self._host, self._port), TIMEOUT_S) as link:  # type: ignore[arg-type]
                    log.info("connected to %s", self._address)
                    self._connected, reported = True, False
                    return self._send(link)
            except (OSError, UnicodeError) as error:
                if not reported:
                    log.warning("no connection to %s (%s); going on, and trying again", self._address, error)
                self._connected, reported = False, True
            if self._ending.wait(RETRY_S):
                return None

    def _send(self, link: socket.socket) -> None:
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        link.sendall(self._format.header.encode())
        while (message := self._messages.get()) is not None:
            if select.select([link], [], [], 0)[0]:
                link.recv(65536)  # left unread, it would reset the connection when that closes
            link.sendall(message)
        with suppress(OSError):
            link.shutdown(socket.SHUT_WR)
