"""Results over the network, to a TCP listener or an MQTT broker. Neither is waited for, or given up on."""

import json
import logging
import os
import re
import select
import socket
import ssl
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit
from uuid import uuid4

from ...audio.backlog import Backlog
from ...errors import InputError, import_extra
from ...results.frames import Frame
from .formats import Format

log = logging.getLogger(__name__)

RETRY_S, TIMEOUT_S = 0.5, 3.0
LIVE_BACKLOG, FILE_BACKLOG = 32, 4096


class Connection:
    """Results to a TCP listener, as ODAS sends them, but without ever waiting for it or giving up on it."""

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


class Broker:
    """`mqtt://[USER:PASSWORD@]HOST[:PORT][/TOPIC]`, or `mqtts://` for TLS. Nodes publish to TOPIC/NODE."""

    def __init__(self, url: str, authority: Path | None = None) -> None:
        paho = import_extra("paho.mqtt.client", "service")
        try:
            parts = urlsplit(url)
            port = parts.port or {"mqtt": 1883, "mqtts": 8883}[parts.scheme]
        except (ValueError, KeyError):
            parts, port = urlsplit(""), 0
        self.topic = unquote(parts.path).strip("/") or "gpuaslt"
        if (
            parts.scheme not in ("mqtt", "mqtts")
            or not parts.hostname
            or parts.fragment
            or re.search("[+#]", self.topic)
        ):
            raise InputError("a broker is named like mqtt://HOST:1883/TOPIC, with no + or # in the topic")
        self.client: Any = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self._name, self._reported, self._subscribes = f"{parts.hostname}:{port}", False, False
        if parts.username:
            self.client.username_pw_set(
                unquote(parts.username), unquote(parts.password or "") or os.environ.get("GPUASLT_MQTT_PASSWORD")
            )
        if authority and parts.scheme != "mqtts":
            raise InputError("--mqtt-ca is for a broker named mqtts://HOST")
        try:
            if parts.scheme == "mqtts":
                self.client.tls_set(authority and str(authority))
        except OSError as error:
            raise InputError(f"cannot read a PEM certificate from {authority}: {error.strerror}") from error
        self._distrust = ""
        self.client.on_connect = self._connected
        self.client.on_connect_fail = self._failed
        self.client.on_disconnect = lambda *details: self._report("no connection")
        self.client.reconnect_delay_set(1, 2)
        self.client.connect_async(parts.hostname, port, keepalive=10)

    def start(self, subscribe: bool = False, wait_s: float = 2.0) -> None:
        self._subscribes, deadline = subscribe, time.monotonic() + wait_s
        self.client.loop_start()
        while not self.client.is_connected() and not self._reported and time.monotonic() < deadline:
            time.sleep(0.01)
        self.check()

    def check(self) -> None:
        """Trying again cannot mend a certificate."""
        if self._distrust:
            self.close()
            raise InputError(
                f"the certificate of the broker {self._name} is not trusted: {self._distrust}. "
                "Use the name that it was issued for, and give its authority's certificate with --mqtt-ca FILE"
            )

    def close(self) -> None:
        self._reported = True
        self.client.disconnect()
        self.client.loop_stop()

    def _failed(self, *details: object) -> None:
        error = sys.exception()  # paho passes none, but calls this while it handles it
        if isinstance(error, ssl.SSLCertVerificationError):
            self._distrust, self._reported = error.verify_message.rstrip("."), True
        else:
            self._report(f"no connection ({getattr(error, 'strerror', None) or error})")

    def _connected(self, client: Any, data: object, flags: object, reason: Any, properties: object) -> None:
        if reason.is_failure:
            return self._report(f"refused: {reason}")
        self._reported = False
        if self._subscribes:
            client.subscribe(f"{self.topic}/+")
        log.info("connected to the broker %s", self._name)
        return None

    def _report(self, problem: str) -> None:
        if not self._reported:
            log.warning("broker %s: %s; going on, and trying again", self._name, problem)
        self._reported = True


class Publisher:
    """Each frame with `node` and `start`, the Unix time of its first sample. Only warnings wait for a lost broker."""

    def __init__(self, url: str, node: str | None, live: bool, authority: Path | None) -> None:
        self._node = node or f"node-{uuid4().hex[:8]}"
        if not re.fullmatch(r"[\w.-]{1,64}", self._node):
            raise InputError(f"a node's name has up to 64 letters, digits, dots and hyphens, not {node!r}")
        self._broker, self._live = Broker(url, authority), live
        self._start: float | None = None
        self._unsent: list[dict[str, Any]] = []  # warnings, each of which is said only once
        self._broker.start()

    def write(self, frame: Frame) -> None:
        self._broker.check()
        now = time.time()
        if self._start is None:
            self._start = now - frame.time
        if self._live:
            # A sound card's clock drifts. The earliest that frames arrive shows it, whatever delays them at times.
            self._start = min(self._start + 2e-5, now - frame.time)
        else:
            time.sleep(min(max(self._start + frame.time - now, 0), 1))
        message: dict[str, Any] = frame.to_dict() | {
            "node": self._node,
            "start": round(self._start, 4) if self._live else 0,
        }
        self._unsent += [one.to_dict() for one in frame.warnings]
        message["warnings"] = self._unsent
        if not self._broker.client.publish(f"{self._broker.topic}/{self._node}", json.dumps(message)).rc:
            self._unsent = []

    def close(self) -> None:
        self._broker.close()
