"""Which channel of a stream is which microphone."""

from collections.abc import Mapping, Sequence

import numpy as np

from .. import limits
from .._types import Ints
from ..errors import InputError, option_named
from ..geometry.array import MicArray, for_channels, hardware
from ..io.read.options import checked_number

MOST_REFERENCES = 2


class ChannelMap:
    def __init__(
        self,
        array: MicArray,
        channels: Sequence[int] | None,
        ignored: Sequence[int],
        reference: Sequence[int] | None = None,
    ) -> None:
        self._chosen = None if channels is None else _indices("a channel", channels, limits.MAX_CHANNELS)
        self.array = array = array if self._chosen is None else for_channels(array, len(self._chosen))
        self._count, self._hardware = len(array), hardware(array)
        if self._chosen is not None and len(self._chosen) != self._count:
            raise InputError(f"{len(self._chosen)} channels are chosen, but the array has {self._count} microphones")
        if self._chosen is not None and len(set(self._chosen)) < self._count:
            raise InputError("a channel is chosen twice")
        self._reference = None if reference is None else _indices("a reference", reference, limits.MAX_CHANNELS)
        if len(self._reference or ()) > MOST_REFERENCES or len({*(self._reference or ())}) < len(self._reference or ()):
            raise InputError(f"{option_named('reference')} takes one channel, or two different ones")
        self.kept = np.setdiff1d(np.arange(self._count), _indices("an ignored microphone", ignored, self._count))
        if len(self.kept) < 2:
            raise InputError("at least 2 microphones must be left after the ignored ones")

    @property
    def wanted(self) -> int:
        """How many channels to ask a device for."""
        references = self._reference or []
        if self._chosen is not None:
            return max(*self._chosen, *references, (self._hardware.stream_channels or 0) - 1) + 1
        return self._hardware.stream_channels or self._count + len(references)

    @property
    def most_references(self) -> int:
        return len(self._hardware.reference if self._reference is None else self._reference)

    def references(self, width: int) -> Ints:
        """The columns that carry what the device plays. Unless they are named, a preset may know them."""
        microphones, details = self.columns(width), self._hardware
        if self._reference is None:
            return np.setdiff1d(details.reference if width == details.stream_channels else (), microphones).astype(int)
        for channel in self._reference:
            if channel >= width:
                raise InputError(f"the reference is channel {channel}, but the audio has {width}, numbered from 0")
            if channel in microphones:
                raise InputError(f"channel {channel} is both a microphone and the reference")
        return np.array(self._reference, int)

    def columns(self, width: int, samples: int | None = None) -> Ints:
        """Every microphone's column in a stream `width` channels wide, the ignored ones' too."""
        details = self._hardware
        swapped = samples is not None and samples != width and samples in (self._count, self.wanted)
        if self._chosen is not None:
            if max(self._chosen) < width <= limits.MAX_CHANNELS and not (swapped and width > 4 * self.wanted + 64):
                return np.array(self._chosen)
            problem = f"channel {max(self._chosen)} is chosen, but the audio has {width} channels, numbered from 0"
        elif details.channels is not None and width == details.stream_channels:
            return np.array(details.channels)
        elif width == self._count:
            return np.arange(width)
        elif len(others := np.setdiff1d(np.arange(width), self._reference or ())) == self._count:
            return others
        else:
            problem = f"the audio has {width} channel{'s' * (width != 1)}, but the array has {self._count} microphones"
            if details.stream_channels not in (None, self._count):
                problem += f" in a stream of {details.stream_channels} channels (does the device run its raw firmware?)"
            if width > self._count:
                problem += f"; name the microphones' channels with {option_named('channels')}"
        if swapped:
            problem = (
                f"the block's shape is ({samples}, {width}): its axes look swapped. "
                "It must be (samples, channels); pass block.T"
            )
        raise InputError(problem)


def _indices(what: str, values: Sequence[int], count: int) -> list[int]:
    if isinstance(values, str) or not np.iterable(values):
        raise InputError(f"{what} must be given in a list of whole numbers, not as {values!r}")
    return [checked_number(what, value, 0, count - 1) for value in values]


def checked_delays(delays: Mapping[int, float] | None) -> dict[int, float]:
    if not isinstance(delays, Mapping | None):
        raise InputError(f"delays must give samples by channel, as in {{2: 1, 3: 1}}, not {delays!r}")
    most = float(limits.MAX_DELAY_SAMPLES)
    return {
        checked_number("a delayed channel", channel, 0, limits.MAX_CHANNELS - 1): checked_number(
            "a delay", late, -most, most
        )
        for channel, late in (delays or {}).items()
    }
