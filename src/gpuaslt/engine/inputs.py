"""From the caller's blocks to the microphones' samples: their channels, their delays, and their wait for poses."""

from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from .._types import Floats, Ints
from ..audio.channels import ChannelMap
from ..audio.delays import Aligner, microphone_delays
from ..audio.slabs import Block, Blocks
from ..audio.waiting import WaitingAudio
from ..checks.inspector import Inspector
from ..formats.samples import from_tensor
from ..geometry.array import hardware
from ..geometry.poses import Trajectory
from .assembly import Request


class Layout(NamedTuple):
    """Of a stream of some width."""

    microphones: Ints  # each one's channel
    columns: Ints | None  # the same, unless they are all channels in their order
    unused: Ints
    delays: Floats  # of the microphones, in samples


class Inputs:
    def __init__(self, request: Request, channels: ChannelMap, inspector: Inspector, sample_rate: float) -> None:
        self._request, self._channels, self._inspector, self._rate = request, channels, inspector, sample_rate
        self.widths, self.received, self.lost = np.zeros((3, request.streams), int)  # the last two in samples
        self._layouts: dict[int, Layout] = {}
        self._aligners, self._waiting = dict[int, Aligner](), dict[int, WaitingAudio]()
        self._trajectories: dict[int, Trajectory] = {}

    def restart(self, streams: Ints) -> None:
        self.widths[streams] = self.received[streams] = self.lost[streams] = 0
        for own in self._aligners, self._waiting, self._trajectories:
            for stream in own.keys() & streams.tolist():
                del own[stream]

    def rewind(self, stream: int) -> None:
        self.received[stream] = 0
        self._trajectories.pop(stream, None)

    def layout_of(self, width: int, samples: int | None = None) -> Layout:
        """Or the refusal of that width."""
        if width not in self._layouts:
            every, kept = self._channels.columns(width, samples), self._channels.kept
            delays = microphone_delays(
                self._request.delays or {}, hardware(self._request.array).delays_s, every, self._rate
            )
            columns = None if np.array_equal(every[kept], np.arange(width)) else every[kept]
            self._layouts[width] = Layout(every[kept], columns, np.setdiff1d(np.arange(width), every), delays[kept])
        return self._layouts[width]

    def expect(self, streams: Ints, width: int, samples: int | None = None) -> None:
        layout = self.layout_of(width, samples)
        self.widths[streams] = width
        self._inspector.reports.name_channels(streams, layout.microphones)
        for stream in streams.tolist() if layout.delays.any() else ():
            self._aligners.setdefault(stream, Aligner(layout.delays))

    def lag_of(self, stream: int) -> int:
        return self._aligners[stream].lag if stream in self._aligners else 0

    def trajectory_of(self, stream: int) -> Trajectory:
        if stream not in self._trajectories:
            self._trajectories[stream] = deepcopy(self._request.trajectory)
        return self._trajectories[stream]

    def take_all(self, samples: Any) -> Blocks:
        """(streams, samples, channels), of a width that is expected."""
        if self._aligners or self._request.posed:
            return self.take(dict(enumerate(samples)))
        layout = self._layouts[samples.shape[2]]
        self._inspector.streams.take_all(samples, self.received, layout.unused)
        self.received += samples.shape[1]
        return Block(samples, layout.columns)

    def take(self, blocks: dict[int, Any]) -> Blocks:
        """Audio may have to wait for its poses."""
        if self._aligners or self._request.posed or len({isinstance(one, np.ndarray) for one in blocks.values()}) > 1:
            blocks = {stream: from_tensor(block) for stream, block in blocks.items()}
        for stream, block in blocks.items() if self._request.posed else ():
            waiting = self._waiting.setdefault(stream, WaitingAudio(self._rate))
            end_s = (self.received[stream] + len(waiting) + len(block) + self.lost[stream]) / self._rate
            blocks[stream] = waiting.push(block, end_s, self.trajectory_of(stream).end_s)
        return {stream: self._passed(stream, block) for stream, block in blocks.items() if len(block)}

    def drain(self, streams: Ints) -> list[Blocks]:
        """At the end: what has waited for poses, and then what the delays have held back."""
        waiting = {one: self._waiting[one].drain() for one in self._waiting.keys() & streams.tolist()}
        passed = {stream: self._passed(stream, block) for stream, block in waiting.items() if len(block)}
        late = {one: self._aligners[one].drain() for one in self._aligners.keys() & streams.tolist()}
        return [passed, {stream: Block(block) for stream, block in late.items() if len(block)}]

    def lose(self, stream: int, samples: int) -> int:
        """Gives how many are lost with them, in all."""
        samples += len(self._waiting.pop(stream, ()))
        self.lost[stream] += samples
        return samples + (len(self._aligners[stream].drain()) if stream in self._aligners else 0)

    def _passed(self, stream: int, block: Any) -> Block:
        layout, position = self._layouts[block.shape[1]], int(self.received[stream])
        self._inspector.streams.take(stream, block, position, layout.unused)
        self.received[stream] = position + len(block)
        if stream not in self._aligners:
            return Block(block, layout.columns)
        return Block(self._aligners[stream].push(block if layout.columns is None else block[:, layout.columns]))
