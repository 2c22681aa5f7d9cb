"""The microphones' samples of all streams, less the echo of their references.

A stream passes untouched until its reference first sounds. From then on, up to one window of it is held back.
"""

import logging
from collections import defaultdict
from typing import Any

import numpy as np

from .._types import Floats
from ..devices.backend import Backend
from ..devices.records import dtype_of
from ..formats.samples import as_float, without_invalid
from .kalman import Job, NumpyEchoes, Plan
from .kernels import KernelEchoes

log = logging.getLogger(__name__)

SUITE = "gpuaslt.echo.self_test"
SILENT = 1e-4  # of full scale, which a converter's own flicker stays under
LAUNCH_VALUES = 2**19, 2**23  # of the spectra, on a CPU and on a GPU
LONGEST_AGE = 2**30  # in hops, which an int holds


def sounds(references: Any) -> bool:
    """Of samples of any type, in any shape."""
    return bool(references.size and abs(as_float(references)).max() > SILENT)


class Canceller:
    def __init__(self, backend: Backend, plan: Plan, streams: int) -> None:
        self._plan, self._lead = plan, plan.length - plan.hop
        values = LAUNCH_VALUES[backend.shape.lanes == 1]
        self._most_hops = most = max(values // ((plan.mics + plan.references) * plan.length), 1)
        if backend.passes(SUITE):
            self._echoes = backend.choose(
                lambda one: KernelEchoes(one, plan, streams, most), lambda _: NumpyEchoes(plan)
            )
        else:
            log.warning("the echo's kernels fail their self-test on %s, so NumPy takes their place", backend.device)
            self._echoes = NumpyEchoes(plan)
        self.held: dict[int, Floats] = {}  # (channels, samples), of the streams whose reference has sounded
        self._ages, self._unwanted = defaultdict[int, int](int), dict[int, int]()  # the second of the lead's samples

    def push(self, blocks: dict[int, Floats]) -> dict[int, Floats]:
        """From (channels, samples) of float32, of which the references come last, to (samples, microphones)."""
        mics, cleaned = self._plan.mics, defaultdict[int, list[Floats]](list)
        for stream, block in blocks.items():
            if stream not in self.held:
                is_loud = (abs(block[mics:]) > SILENT).any(axis=0)
                first = int(is_loud.argmax()) if is_loud.any() else block.shape[1]
                cleaned[stream].append(block[:mics, :first])
                if not (block := block[:, first:]).size:
                    continue
                self.held[stream], self._unwanted[stream] = block[:, :1].repeat(self._lead, axis=1), self._lead
            self.held[stream] = np.concatenate([self.held[stream], block], axis=1)
        waiting = [stream for stream in blocks if stream in self.held]
        while waiting := [stream for stream in waiting if self.held[stream].shape[1] >= self._plan.length]:
            self._launch(waiting[: self._most_hops], cleaned)
        return {stream: np.concatenate(parts, axis=1).T for stream, parts in cleaned.items()}

    def drain(self, streams: list[int]) -> dict[int, Floats]:
        """What is held back. The filters keep what they have learnt."""
        counts = {
            stream: self.held[stream].shape[1] - self._unwanted[stream] for stream in streams if stream in self.held
        }
        rests = self.push({stream: self.held[stream][:, -1:].repeat(self._plan.length, axis=1) for stream in counts})
        for stream in counts:
            self.drop(stream)
        return {stream: rest[: counts[stream]] for stream, rest in rests.items()}

    def drop(self, stream: int) -> int:
        """Gives how many samples were held back."""
        return self.held.pop(stream).shape[1] - self._unwanted.pop(stream) if stream in self.held else 0

    def restart(self, stream: int) -> None:
        self.drop(stream)
        self._ages.pop(stream, None)

    def _launch(self, streams: list[int], cleaned: dict[int, list[Floats]]) -> None:
        plan, jobs, pieces, first_hop = self._plan, list[Job](), list[Floats](), 0
        for stream in streams:
            hops = min((self.held[stream].shape[1] - self._lead) // plan.hop, self._most_hops // len(streams))
            jobs.append(Job(stream, first_hop, hops, self._ages[stream], self._unwanted[stream] == self._lead))
            pieces.append(self.held[stream][:, : self._lead + hops * plan.hop])
            first_hop += hops
        records = np.array(jobs, dtype_of(Job))
        hop_starts = np.arange(first_hop) * plan.hop + np.arange(len(jobs)).repeat(records["hops"]) * self._lead
        echoes = self._echoes.estimate(records, without_invalid(np.concatenate(pieces, axis=1)), hop_starts)
        for job, piece in zip(jobs, pieces):
            stream, count, unwanted = job.stream, job.hops * plan.hop, self._unwanted[job.stream]
            echo = echoes[:, job.first_hop : job.first_hop + job.hops].reshape(plan.mics, -1)
            cleaned[stream].append((piece[: plan.mics, :count] - echo)[:, unwanted:])
            self.held[stream], self._unwanted[stream] = self.held[stream][:, count:], max(unwanted - count, 0)
            self._ages[stream] = (job.age + job.hops - 1) % LONGEST_AGE + 1
