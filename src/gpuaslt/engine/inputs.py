"""From the caller's blocks to the microphones' samples: their channels and delays, and their wait for poses."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._types import Floats, Ints
from ..audio.channels import ChannelMap
from ..audio.delays import Aligner, WaitingAudio, microphone_delays
from ..audio.per_stream import forget
from ..audio.ring import Ring
from ..audio.slabs import Block, Blocks
from ..checks.inspector import Inspector
from ..checks.reference import ReferenceCheck
from ..checks.report import Reports
from ..echo.canceller import Canceller
from ..echo.kalman import Plan
from ..geometry.array import hardware
from ..geometry.poses import Poses, Trajectory
from ..setup import Setup
from .assembly import Request


class Layout(NamedTuple):
    """Of a stream of some width."""

    microphones: Ints  # each one's channel
    columns: Ints | None  # the same and then the references, unless they are all channels in their order
    unused: Ints
    delays: Floats  # of those, in samples
    references: Ints  # the channels that carry what the device plays


class Inputs:
    def __init__(self, request: Request, channels: ChannelMap, inspector: Inspector, setup: Setup, ring: Ring) -> None:
        self._request, self._channels, self._inspector, self._backend = request, channels, inspector, setup.backend
        self._rate = setup.analysis.sample_rate
        self._canceller: Canceller | None = None
        self._ring, self._reference_check = ring, ReferenceCheck(request.streams)
        self.widths, self.received, self.lost = np.zeros((3, request.streams), int)  # the last two in samples
        self._layouts: dict[int, Layout] = {}
        self._aligners, self._waiting = dict[int, Aligner](), dict[int, WaitingAudio]()
        self._trajectories: dict[int, Trajectory] = {}

    def restart(self, streams: Ints) -> None:
        self.widths[streams] = self.received[streams] = self.lost[streams] = 0
        forget(streams, self._aligners, self._waiting, self._trajectories)
        self.forget_the_echo(streams)
        if self._canceller:
            self._canceller.expect(streams, have_references=False)

    def forget_the_echo(self, streams: Ints) -> None:
        self._reference_check.restart(streams)
        if self._canceller:
            self._canceller.restart(streams)

    def close(self) -> None:
        self._canceller = None
        del self._backend, self._ring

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
            used = np.append(every[kept], references := self._channels.references(width))
            columns = None if np.array_equal(used, np.arange(width)) else used
            unused = np.setdiff1d(np.arange(width), [*every, *references])
            self._layouts[width] = Layout(
                every[kept], columns, unused, np.pad(delays[kept], (0, len(references))), references
            )
        return self._layouts[width]

    def expect(self, streams: Ints, width: int, samples: int | None = None) -> None:
        layout = self.layout_of(width, samples)
        self.widths[streams] = width
        self._inspector.reports.name_channels(streams, layout.microphones)
        for stream in streams.tolist() if layout.delays.any() else ():
            self._aligners.setdefault(stream, Aligner(layout.delays))
        if len(layout.references) and not self._canceller:
            plan = Plan(self._rate, self._ring.step, len(layout.microphones), len(layout.references))
            judge = partial(_judge, self._reference_check, self._inspector.reports, layout.references, plan.probe_rate)
            self._canceller = Canceller(self._backend, plan, self._ring, judge if self._request.self_check else None)
            self._ring.attach(self._canceller)
        if self._canceller:
            self._canceller.expect(streams, len(layout.references) > 0)

    def lag_of(self, stream: int) -> int:
        lag = self._aligners[stream].lag if stream in self._aligners else 0
        return lag + (int(self._canceller.reach[stream]) if self._canceller else 0)

    def trajectory_of(self, stream: int) -> Trajectory:
        """Streams share the poses that are known from the start, until one is given more."""
        return self._trajectories.get(stream, self._request.trajectory)

    def add_pose(self, stream: int, time_s: float, position: ArrayLike, quaternion: ArrayLike) -> None:
        if stream not in self._trajectories:
            self._trajectories[stream] = self._request.trajectory.copy()
        self._trajectories[stream].add(time_s, position, quaternion)

    def poses_at(self, streams: Ints, times: Floats) -> Poses:
        if self._trajectories:
            listed = [self.trajectory_of(stream).at(time) for stream, time in zip(streams.tolist(), times.tolist())]
            return Poses(listed, np.arange(len(listed)))
        times, numbers = np.unique(times, return_inverse=True)
        return Poses(list(map(self._request.trajectory.at, times.tolist())), numbers)

    def take_all(self, samples: Any) -> Blocks:
        """(streams, samples, channels), of a width that is expected."""
        layout = self._layouts[samples.shape[2]]
        if self._aligners or (self._request.posed and self._may_wait(samples.shape[1])):
            return self.take(dict(enumerate(samples)))
        self._inspector.streams.take_all(samples, self.received, layout.unused)
        self.received += samples.shape[1]
        return self._widened(Block(samples, layout.columns))

    def take(self, blocks: dict[int, Any]) -> Blocks:
        """Audio may have to wait for its poses."""
        for stream, block in blocks.items() if self._request.posed else ():
            waiting = self._waiting.setdefault(stream, WaitingAudio(self._rate))
            end_s = (self.received[stream] + len(waiting) + len(block) + self.lost[stream]) / self._rate
            blocks[stream] = waiting.push(block, end_s, self.trajectory_of(stream).end_s)
        return self._passed(blocks)

    def drain(self, streams: Ints) -> list[Blocks]:
        """At the end: what has waited for poses, and then what the delays have held back."""
        passed = self._passed({one: self._waiting[one].drain() for one in self._waiting.keys() & streams.tolist()})
        late = {one: self._aligners[one].drain() for one in self._aligners.keys() & streams.tolist()}
        return [passed, {stream: self._widened(Block(block)) for stream, block in late.items() if len(block)}]

    def lose(self, stream: int, samples: int) -> int:
        """Gives how many are lost with them, in all."""
        samples += len(self._waiting.pop(stream, ()))
        self.lost[stream] += samples
        return samples + (len(self._aligners[stream].drain()) if stream in self._aligners else 0)

    def has_cancelled(self, stream: int) -> bool:
        return bool(self._canceller and self._canceller.reach[stream])

    def _may_wait(self, samples: int) -> bool:
        """Whether any stream's audio does, or will with so many more samples."""
        end_s = ((self.received + self.lost).max() + samples) / self._rate
        return bool(self._trajectories or self._waiting or end_s > self._request.trajectory.end_s)

    def _passed(self, blocks: dict[int, Any]) -> dict[int, Block]:
        passed = dict[int, Block]()
        for stream, block in blocks.items():
            if not len(block):
                continue
            layout, position = self._layouts[block.shape[1]], int(self.received[stream])
            self._inspector.streams.take(stream, block, position, layout.unused)
            self.received[stream], columns = position + len(block), layout.columns
            if stream in self._aligners:
                block, columns = self._aligners[stream].push(block if columns is None else block[:, columns]), None
            if len(block):
                passed[stream] = self._widened(Block(block, columns))
        return passed

    def _widened(self, block: Block) -> Block:
        """Once any stream has references, all need channels in their place."""
        if not self._canceller:
            return block
        columns = np.arange(block.samples.shape[-1]) if block.columns is None else block.columns
        missing = len(self._channels.kept) + self._channels.most_references - len(columns)
        return Block(block.samples, np.pad(columns, (0, missing))) if missing else block


def _judge(
    check: ReferenceCheck, reports: Reports, channels: Ints, rate: float, stream: int, frame: int, probes: Floats
) -> bool:
    return check.judge(stream, probes, rate, channels, reports.at(stream, frame))
