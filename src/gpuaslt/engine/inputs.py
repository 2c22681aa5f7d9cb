"""From the caller's blocks to the microphones' samples: their channels, echo and delays, and their wait for poses."""

from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from .._types import Floats, Ints
from ..audio.channels import ChannelMap
from ..audio.delays import Aligner, microphone_delays
from ..audio.slabs import Block, Blocks
from ..audio.waiting import WaitingAudio
from ..checks.inspector import Inspector
from ..checks.reference import ReferenceCheck
from ..echo.canceller import Canceller, sounds
from ..echo.kalman import Plan
from ..formats.samples import as_float, from_tensor
from ..geometry.array import hardware
from ..geometry.poses import Trajectory
from ..setup import Setup
from .assembly import Request


class Layout(NamedTuple):
    """Of a stream of some width."""

    microphones: Ints  # each one's channel
    columns: Ints | None  # the same, unless they are all channels in their order
    unused: Ints
    delays: Floats  # of the microphones, in samples
    references: Ints  # the channels that carry what the device plays


class Inputs:
    def __init__(self, request: Request, channels: ChannelMap, inspector: Inspector, setup: Setup) -> None:
        self._request, self._channels, self._inspector, self._backend = request, channels, inspector, setup.backend
        self._rate = setup.analysis.sample_rate
        self._canceller: Canceller | None = None
        self._reference_checks: dict[int, ReferenceCheck] = {}
        self.widths, self.received, self.lost = np.zeros((3, request.streams), int)  # the last two in samples
        self._layouts: dict[int, Layout] = {}
        self._aligners, self._waiting = dict[int, Aligner](), dict[int, WaitingAudio]()
        self._trajectories: dict[int, Trajectory] = {}

    def restart(self, streams: Ints) -> None:
        self.widths[streams] = self.received[streams] = self.lost[streams] = 0
        for own in self._aligners, self._waiting, self._trajectories, self._reference_checks:
            for stream in own.keys() & streams.tolist():
                del own[stream]
        if self._canceller:
            for stream in streams.tolist():
                self._canceller.restart(stream)

    def close(self) -> None:
        self._canceller = None
        del self._backend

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
            references = self._channels.references(width)
            unused = np.setdiff1d(np.arange(width), [*every, *references])
            self._layouts[width] = Layout(every[kept], columns, unused, delays[kept], references)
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
        layout = self._layouts[samples.shape[2]]
        if self._aligners or self._request.posed or (len(layout.references) and self._has_an_echo(samples)):
            return self.take(dict(enumerate(samples)))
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
        return self._passed(blocks)

    def drain(self, streams: Ints) -> list[Blocks]:
        """At the end: what has waited for poses, and then what the canceller and the delays have held back."""
        waiting = {one: self._waiting[one].drain() for one in self._waiting.keys() & streams.tolist()}
        passed = self._passed(waiting)
        rests = self._canceller.drain(streams.tolist()) if self._canceller else {}
        cleaned = self._aligned({stream: Block(rest) for stream, rest in rests.items()})
        late = {one: self._aligners[one].drain() for one in self._aligners.keys() & streams.tolist()}
        return [passed, cleaned, {stream: Block(block) for stream, block in late.items() if len(block)}]

    def lose(self, stream: int, samples: int) -> int:
        """Gives how many are lost with them, in all."""
        samples += len(self._waiting.pop(stream, ()))
        self.lost[stream] += samples
        samples += self.drop_held(stream)
        return samples + (len(self._aligners[stream].drain()) if stream in self._aligners else 0)

    def has_cancelled(self, stream: int) -> bool:
        return stream in self._reference_checks

    def drop_held(self, stream: int) -> int:
        """The samples that the canceller holds back. Gives their number."""
        return self._canceller.drop(stream) if self._canceller else 0

    def _has_an_echo(self, samples: Any, stream: int | None = None) -> bool:
        """Of that stream's block, or of all streams'."""
        held = self._canceller.held if self._canceller else {}
        is_held = bool(held) if stream is None else stream in held
        return is_held or sounds(samples[..., self._layouts[samples.shape[-1]].references])

    def _passed(self, blocks: dict[int, Any]) -> dict[int, Block]:
        passed, echoing = dict[int, Block](), dict[int, Floats]()
        for stream, block in blocks.items():
            if not len(block):
                continue
            layout, position = self._layouts[block.shape[1]], int(self.received[stream])
            self._inspector.streams.take(stream, block, position, layout.unused)
            self.received[stream] = position + len(block)
            if len(layout.references) and self._has_an_echo(block, stream):
                echoing[stream] = as_float(from_tensor(block).T[[*layout.microphones, *layout.references]])
                self._check_the_reference(stream, echoing[stream], layout)
            else:
                passed[stream] = Block(block, layout.columns)
        if echoing:
            passed = {stream: Block(from_tensor(block), columns) for stream, (block, columns) in passed.items()}
            passed |= {stream: Block(cleaned) for stream, cleaned in self._cancelled(echoing).items()}
        return self._aligned(passed)

    def _cancelled(self, blocks: dict[int, Floats]) -> dict[int, Floats]:
        if not self._canceller:
            mics = len(self._channels.kept)
            plan = Plan(self._rate, mics, len(next(iter(blocks.values()))) - mics)
            self._canceller = Canceller(self._backend, plan, self._request.streams)
        return self._canceller.push(blocks)

    def _check_the_reference(self, stream: int, block: Floats, layout: Layout) -> None:
        if stream not in self._reference_checks:
            self._reference_checks[stream] = ReferenceCheck(self._rate, layout.references)
        if self._request.self_check and not (check := self._reference_checks[stream]).is_done:
            reports, mics = self._inspector.reports, len(layout.microphones)
            check.take(block[:mics], block[mics:], reports.at(stream, reports.next_frames[stream]))

    def _aligned(self, blocks: dict[int, Block]) -> dict[int, Block]:
        for stream in self._aligners.keys() & blocks:
            samples, columns = blocks[stream]
            if len(samples):
                blocks[stream] = Block(self._aligners[stream].push(samples if columns is None else samples[:, columns]))
        return {stream: block for stream, block in blocks.items() if len(block.samples)}
