"""Blocks from a sound card, for as long as they are wanted: through overloads, unplugs and restarts."""

import json
import logging
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._types import Floats
from ..errors import InputError
from .backlog import Backlog
from .card import BLOCK_S, PACKET, Card

log = logging.getLogger(__name__)

RETRY_S = 0.5
OPENING_S = 20.0
SILENCE_S = (1.0, 8.0)


@dataclass(frozen=True, slots=True)
class Block:
    start: int  # in samples since capture began, lost ones included
    samples: Floats
    arrived: float  # on the monotonic clock


class Capture:
    """`channels` 0 takes all that the device has. With `rate` 0, `usual_rate` is tried, and then the device's own."""

    def __init__(self, name: str | Card, channels: int, rate: int = 0, usual_rate: int = 0) -> None:
        self._stopping, self._readers = threading.Event(), list[Backlog[Block]]()
        self._process, self.card = _open(name, channels, rate, usual_rate)
        self.connected = True
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._next, self._last_arrival, self._silence_s = 0, 0.0, SILENCE_S[0]

    def reader(self, backlog_s: float) -> Backlog[Block]:
        """A queue that drops its oldest blocks when it holds more than `backlog_s`."""
        self._readers.append(Backlog[Block](max(round(backlog_s / BLOCK_S), 2)))
        return self._readers[-1]

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *details: object) -> None:
        self._stopping.set()
        self._process.kill()
        self._thread.join(2)
        for reader in self._readers:
            reader.close()

    def _run(self) -> None:
        while not self._stopping.is_set():
            self._pass_on()
            _end(self._process)
            self._reopen()
        _end(self._process)

    def _pass_on(self) -> None:
        assert self._process.stdout is not None
        read, card, offset, silent = self._process.stdout.read, self.card, None, 0
        while len(head := read(PACKET.size)) == PACKET.size:
            position, arrived, size = PACKET.unpack(head)
            if len(data := read(size)) < size:
                break
            samples = np.frombuffer(data, np.float32).reshape(-1, card.channels)
            if offset is None:
                away = round((arrived - self._last_arrival) * card.sample_rate) - len(samples) if self._next else 0
                offset = self._next + max(away, 0) - position
            for reader in self._readers:
                reader.put(Block(offset + position, samples, arrived))
            self._next, self._last_arrival = offset + position + len(samples), arrived
            # When a JACK client goes, the stream carries on with zeros. Only a fresh start finds the client again.
            if "JACK" not in card.host or samples.any():
                silent, self._silence_s = 0, SILENCE_S[0]
            elif (silent := silent + len(samples)) > self._silence_s * card.sample_rate:
                self._silence_s = min(2 * self._silence_s, SILENCE_S[1])
                return
        self._report_loss("it stopped sending")

    def _reopen(self) -> None:
        while not self._stopping.is_set():
            try:
                self._process, _ = _open(self.card, self.card.channels, self.card.sample_rate, 0)
            except InputError as error:
                self._report_loss(str(error).partition(". ")[0])
                time.sleep(RETRY_S)
                continue
            if not self.connected:
                log.warning("%s is back, and reopened", self.card.name)
            self.connected = True
            return

    def _report_loss(self, cause: str) -> None:
        if self.connected and not self._stopping.is_set():
            log.warning("lost the device %s (%s); waiting for it", self.card.name, cause)
        self.connected = False


def _open(wanted: str | Card, *numbers: int) -> tuple[subprocess.Popen[bytes], Card]:
    name = wanted if isinstance(wanted, str) else wanted.name
    # In a session of its own, so that Ctrl-C reaches the parent alone. It ends when its pipe closes.
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", f"{__package__}.card", json.dumps(wanted, default=vars), *map(str, numbers)],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
        pipesize=2**20,
    )
    assert process.stdout is not None
    watchdog = threading.Timer(OPENING_S, process.kill)
    watchdog.daemon = True
    watchdog.start()
    try:
        answer = json.loads(process.stdout.readline())
    except ValueError:
        answer = {"error": f"the driver of {name!r} did not answer"}
    finally:
        watchdog.cancel()
    if "error" in answer:
        _end(process)
        raise InputError(answer["error"])
    return process, Card(**answer)


def _end(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    process.communicate() if process.stdout and not process.stdout.closed else process.wait()


def follow(reader: Backlog[Block], take: Callable[[Block], None]) -> threading.Thread:
    """Hand a reader's blocks to `take`, on a thread of its own, until capture ends."""

    def run() -> None:
        while (block := reader.get()) is not None:
            take(block)

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    return thread
