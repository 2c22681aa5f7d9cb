"""The core's speed on the device alone, by the device's own clock: for whole frames, and for each kernel.

    python bench/device.py [--backend cuda] [STREAMS:CHANNELS ...]
    python bench/device.py --recording take.wav --array mics.csv [--room 5x4x3] STREAMS ...

Each stream hears the audio from another start. Its samples lie on the device already, as integers of 16 bits, and the
host takes no part in a frame. The usual audio is simulated: three talkers, at a ring of up to 16 microphones or among
boards on the walls.
"""

import argparse
from collections import Counter
from dataclasses import replace
from functools import partial

from common import table

import numpy as np
import soundfile

from gpuaslt import Box, MicArray
from gpuaslt._types import Floats
from gpuaslt.audio.framing import typed_like
from gpuaslt.core.decision_records import Cue
from gpuaslt.core.model import make_model
from gpuaslt.core.options import Tracking
from gpuaslt.core.records import zeros_of
from gpuaslt.core.runners import CALLS, KernelRunner
from gpuaslt.devices.backend import KernelBackend
from gpuaslt.devices.choose import open_backend
from gpuaslt.devices.sequence import ON_THE_DEVICE, ONLY
from gpuaslt.instrumented import InstrumentedEngine
from gpuaslt.lab.simulate.render import render
from gpuaslt.lab.simulate.scene import make_scene
from gpuaslt.lab.speed.measure import ROOM, wall_array

CASES = ["2048:4", "512:16", "128:128", "1:128"]
WARM_UP, STEPS = 12, 32  # frames
TALKERS = [{"position": place} for place in ([1.2, 1.0, 1.6], [3.6, 2.8, 1.3], [1.5, 3.1, 1.5])]


class Batch:
    """Streams of one array on a device, with no engine around them."""

    def __init__(
        self, backend: KernelBackend, clip: Floats, rate: int, array: MicArray, region: Box | None, streams: int
    ) -> None:
        engine = InstrumentedEngine(array, rate, region=region, backend="numpy")
        self.backend, self.streams, self.analysis = backend, streams, engine.analysis
        # No two streams read the same samples in one step, so none finds its audio in a cache.
        apart = max(rate // 7, self.analysis.span)
        length = streams * apart + (WARM_UP + STEPS) * self.analysis.step
        self.runner = runner = KernelRunner(backend, length // (2 * streams) + 1, len(array), 1, streams)
        runner.restart(make_model(replace(engine.setup, backend=backend), Tracking()), engine.pipeline.rules)
        typed_like(runner.buffers[0], clip)[:length] = np.resize(clip, (length, len(array)))
        runner.staging[0].send(len(runner.buffers[0]))
        runner.staging[0].follow()
        self._starts = np.arange(streams) * apart

    def timed(self, parts: list[range]) -> Floats:
        """From the start of the audio: the (STEPS, parts) seconds of these runs of the calls."""
        for stream in range(self.streams):
            self.runner.clear(stream)
        return np.array([self._step(frame, parts) for frame in range(WARM_UP + STEPS)])[WARM_UP:]

    def mean_tracks(self) -> float:
        """In the last frame."""
        return float(self.backend.download(self.runner.arrays["ring"])["tally"]["track_count"].mean())

    def _step(self, frame: int, parts: list[range]) -> list[float]:
        cues, analysis, sizes = zeros_of(Cue, self.streams), self.analysis, self.runner.model.sizes
        cues["place"], cues["frame"] = np.arange(self.streams) + 1, frame
        cues["first_sample"], cues["are_shorts"] = self._starts + frame * analysis.step, 1
        cues["live_channels"], cues["elapsed_s"], cues["error_share"] = sizes.channels, analysis.step_s, 1
        kept = sizes.background_kept
        cues["most_quiet_count"] = analysis.snapshots * (1 - kept ** max(frame, 1)) / (1 - kept)
        self.backend.upload(self.runner.arrays["cue"], cues)
        run, streams = self.runner.sequences[0].run, range(self.streams)
        return self.backend.time_each([partial(run, ON_THE_DEVICE, stages, ONLY, streams) for stages in parts])


def simulated(channels: int) -> tuple[Floats, int, MicArray, Box | None]:
    angles = 2 * np.pi * np.arange(channels) / channels
    ring = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]) * 0.016 * channels**0.5 + (2.5, 2, 0.8)
    array, rate, region = (MicArray(ring), 16000, None) if channels <= 16 else (wall_array(channels), 48000, ROOM)
    keys = {"array": array, "room": list(ROOM.high), "t60": 0.3, "seconds": 6, "sample_rate": rate, "talkers": TALKERS}
    audio = render(make_scene(keys))[0]
    return (audio * (2**14 / abs(audio).max())).astype(np.int16), rate, array, region


def figures(batch: Batch) -> dict[str, str]:
    step_s = batch.timed([range(len(CALLS))]).mean()
    kernels = Counter[str]()
    for call, seconds in zip(CALLS, batch.timed([range(one, one + 1) for one in range(len(CALLS))]).mean(axis=0)):
        kernels[call.kernel] += seconds
    return {
        "times real time": f"{batch.streams * batch.analysis.step_s / step_s:,.0f}",
        "tracks in a stream": f"{batch.mean_tracks():.2f}",
        "µs for a frame of all streams": f"{1e6 * step_s:.0f}",
        **{f"µs in `{name}`": f"{1e6 * seconds:.0f}" for name, seconds in kernels.items()},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="*", default=CASES)
    for flag in "--recording", "--array", "--room":
        parser.add_argument(flag)
    parser.add_argument("--backend", default="cuda")
    flags, columns = parser.parse_args(), []
    for case in flags.cases:
        streams, _, channels = case.partition(":")
        if flags.recording:
            region = flags.room and Box((0, 0, 0), [float(side) for side in flags.room.split("x")])
            audio = *soundfile.read(flags.recording, dtype="int16"), MicArray.load(flags.array), region
        else:
            audio = simulated(int(channels))
        backend = open_backend(flags.backend)
        columns.append(figures(Batch(backend, *audio, int(streams))))
    print(backend.device)
    print(table(["", *flags.cases], [(name, *(column[name] for column in columns)) for name in columns[0]]))


if __name__ == "__main__":
    main()
