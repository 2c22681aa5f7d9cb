"""Reports in order of time, from result files or from a broker."""

import heapq
import logging
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

from ...audio.backlog import Backlog
from ...errors import InputError
from ...io.write.formats import parse_frame, read_results
from ...io.write.network import Broker
from .fuser import STEP_S
from .report import Report, read_report

log = logging.getLogger(__name__)

MOST_SKEW_S = 3.0  # of a clock on NTP, with a slow network on top
PATIENCE = 10  # messages in a row that are off by more, before the node's clock is taken to be wrong
SILENT_S, FORGOTTEN_S = 3.0, 3600.0  # until a node is reported as lost, and until it is dropped
MOST_NODES, MOST_WAITING = 256, 20_000


@dataclass
class _Node:
    offset_s: float
    heard: float
    strays: int = PATIENCE
    silent: bool = False


class Timeline:
    """Messages from nodes, put in order on one clock that runs whether or not any come.

    Time zero is the first sample of the first node heard. `now` is any steady clock.
    """

    def __init__(self, wait_s: float) -> None:
        self._wait_s, self._nodes, self._order = wait_s, dict[str, _Node](), count()
        self._waiting: list[tuple[float, int, Report]] = []
        self._zero: tuple[float, float] | None = None  # on the nodes' clock, and on ours

    def add(self, report: Report, start: float, now: float) -> None:
        """`start` is when the node's first sample was taken, on its own clock."""
        self._zero = self._zero or (start, now - report.time)
        if report.node not in self._nodes:
            if len(self._nodes) >= MOST_NODES:
                return
            self._nodes[report.node] = _Node(0.0, now, silent=True)
        node, stamp, expected = self._nodes[report.node], start - self._zero[0] + report.time, now - self._zero[1]
        if node.silent:
            log.info("hearing from %s", report.node)
        node.heard, node.silent = now, False
        if abs(stamp + node.offset_s - expected) > MOST_SKEW_S:
            node.strays += 1
            if node.strays <= PATIENCE:
                return
            node.offset_s = 0.0 if abs(stamp - expected) <= MOST_SKEW_S else expected - stamp
            if node.offset_s:
                log.warning(
                    "the clock of %s is off by %.1f s; going by when its messages come", report.node, -node.offset_s
                )
        node.strays = 0
        if len(self._waiting) < MOST_WAITING:
            time = stamp + node.offset_s
            heapq.heappush(self._waiting, (time, next(self._order), replace(report, time=time)))

    def due(self, now: float) -> Iterator[Report]:
        if self._zero is None:
            return
        horizon = now - self._zero[1] - self._wait_s
        while self._waiting and self._waiting[0][0] <= horizon:
            yield heapq.heappop(self._waiting)[2]
        yield Report(horizon)
        for name, node in list(self._nodes.items()):
            if now - node.heard > SILENT_S and not node.silent:
                log.warning("%s has gone silent; going on without it", name)
                node.silent = True
            elif now - node.heard > FORGOTTEN_S:
                del self._nodes[name]


LONGEST_GAP_S = 86_400.0
COMPLAIN_EVERY_S = 60.0


def from_files(paths: list[Path], stop: threading.Event) -> Iterator[Report]:
    """The files are taken to start at the same moment."""

    def reports(path: Path) -> Iterator[Report]:
        return (read_report(frame, str(path)) for frame in read_results(path))

    latest = None
    for report in heapq.merge(*map(reports, paths), key=lambda report: report.time):
        if stop.is_set():
            return
        if latest is not None and report.time - latest > LONGEST_GAP_S:
            raise InputError(f"{report.node} jumps to {report.time:g} s, past the limit of a day between frames")
        latest = report.time
        yield report
    if latest is None:
        raise InputError("the result files hold no frames")
    yield Report(latest + STEP_S)


def from_broker(url: str, wait_s: float, stop: threading.Event, authority: Path | None) -> Iterator[Report]:
    broker, timeline, messages = Broker(url, authority), Timeline(wait_s), Backlog[tuple[Any, float]](MOST_WAITING)
    broker.client.on_message = lambda client, data, message: messages.put((message, time.monotonic()))
    broker.start(subscribe=True)
    complained = -COMPLAIN_EVERY_S
    try:
        while not stop.is_set():
            broker.check()
            message, now = messages.get(0.02) or (None, time.monotonic())
            try:
                if message is not None and not message.retain:
                    frame = parse_frame(message.payload, "a message")
                    node = ascii(message.topic.rpartition("/")[2][:64])[1:-1]
                    timeline.add(read_report(frame, node or "a node"), frame.get("start", 0), now)
            except (InputError, UnicodeError) as error:
                if now - complained > COMPLAIN_EVERY_S:
                    complained = now
                    log.warning("%s; ignoring it", error)
            yield from timeline.due(now)
    finally:
        broker.close()
