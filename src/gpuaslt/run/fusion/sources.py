"""Reports in order of time, from result files or from a broker."""

import heapq
import logging
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...audio.backlog import Backlog
from ...errors import InputError
from ...output.formats import parse_frame, read_results
from ...output.mqtt import Broker
from .fuser import STEP_S
from .report import Report, read_report
from .timeline import MOST_WAITING, Timeline

log = logging.getLogger(__name__)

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
