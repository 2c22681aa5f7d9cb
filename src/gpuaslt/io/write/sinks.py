"""All the places that one run's frames go to."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Protocol, Self

from ..._types import Floats
from ...errors import InputError
from ...geometry.box import Box
from ...results.frames import Frame
from ..read.options import checked_number
from .figures import check_picture
from .files import Replacements, TextSink, check_outputs, check_text_output
from .formats import format_for, make_format
from .network import Connection
from .plots import TrackPlot

log = logging.getLogger(__name__)


class Sink(Protocol):
    def write(self, frame: Frame) -> None: ...

    def close(self) -> None: ...


class Sinks:
    """Built from the output flags. Nothing is written before the first frame."""

    def __init__(
        self,
        flags: Mapping[str, Any],
        inputs: Iterable[Path],
        microphones: Floats | None,
        region: Box | None,
        live: bool,
        title: str = "",
        also_written: Path | None = None,
    ) -> None:
        path, picture = flags.get("output"), flags.get("plot")
        path = None if str(path) == "-" else path
        name = flags.get("output_format") or format_for(path)
        if (rate := flags.get("odas_rate")) is not None:
            rate = checked_number("--odas-rate", rate, 1.0, 1000.0)
            if not name.startswith("odas") and not flags.get("connect_potential"):
                raise InputError("--odas-rate needs --output-format odas, or --connect-potential")
        check_picture(picture)
        check_outputs([path, picture, also_written], inputs, [also_written])
        check_text_output(path)
        self._replacements, self._live, self._last_s = Replacements(), live, 0.0
        if not live:
            path, picture = map(self._replacements.stand_in, (path, picture))
        self._text, self._sinks = TextSink(path, make_format(name, rate, title)), list[Sink]()
        for flag, form in ("connect", name), ("connect_potential", "odas-potential"):
            if flags.get(flag):
                self._sinks.append(Connection(flags[flag], make_format(form, rate, title), live))
        if picture:
            self._sinks.append(TrackPlot(picture, microphones, region, title))
        if flags.get("publish"):
            from .network import Publisher

            self._sinks.append(Publisher(flags["publish"], flags.get("node"), live, flags.get("mqtt_ca")))

    def add(self, sink: Sink) -> None:
        self._sinks.append(sink)

    def write(self, frames: Sequence[Frame]) -> None:
        self._text.write(frames)
        for frame in frames:
            for sink in self._sinks:
                sink.write(frame)
            self._last_s = frame.time

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        if kind is KeyboardInterrupt and not self._live:
            log.warning("interrupted: the results cover only the first %.1f s", self._last_s)
        is_whole = False
        try:
            with ExitStack() as stack:
                stack.callback(self._text.close)
                for sink in self._sinks:
                    stack.callback(sink.close)
            is_whole = kind is None
        finally:
            self._replacements.finish(is_whole)
