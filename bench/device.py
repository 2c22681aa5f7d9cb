"""The core's speed on the device alone, by the device's own clock: for whole frames, and for each kernel.

    python bench/device.py [--backend cuda] [STREAMS:CHANNELS ...]
    python bench/device.py --recording take.wav --array mics.csv [--room 5x4x3] STREAMS ...

Each stream hears the audio from another start. The samples are integers of 16 bits.
The usual audio is simulated: three talkers, at a ring of up to 16 microphones or among
boards on the walls.
"""

import argparse
from collections import Counter
from functools import partial

from common import table

import numpy as np
import soundfile

from gpuaslt import Box, MicArray
from gpuaslt._types import Floats
from gpuaslt.core.runners import CALLS
from gpuaslt.devices.sequence import ON_THE_DEVICE
from gpuaslt.engine.instrumented import InstrumentedGroup
from gpuaslt.lab.simulate.render import render
from gpuaslt.lab.simulate.scene import make_scene
from gpuaslt.lab.speed.throughput import ROOM, scene_for

CASES = ["2048:4", "512:16", "128:128", "1:128"]
WARM_UP, STEPS = 12, 32  # frames
TALKERS = [{"position": place} for place in ([1.2, 1.0, 1.6], [3.6, 2.8, 1.3], [1.5, 3.1, 1.5])]


class Batch:
    """Streams of one array on a device. The engine hands over each frame, and only the core's launches are timed."""

    def __init__(
        self, backend: str, clip: Floats, rate: int, array: MicArray, region: Box | None, streams: int
    ) -> None:
        self.group = InstrumentedGroup(array, rate, streams=streams, region=region, backend=backend, self_check=False)
        self.streams, self.analysis, self.tracks = streams, self.group.engines[0].analysis, 0.0
        apart, length = max(rate // 7, self.analysis.span), (WARM_UP + STEPS) * self.analysis.step
        whole = np.resize(clip, (streams * apart + length, len(array)))
        self._audio = np.lib.stride_tricks.sliding_window_view(whole, length, axis=0)[::apart][:streams].mT

    def timed(self, parts: list[range]) -> Floats:
        """From the start of the audio: the (STEPS, parts) seconds of these runs of the calls."""
        runner, seconds = self.group.engines[0].pipeline.runner, []

        def launch(stages: range, frames: range, rows: range) -> None:
            launches = [partial(runner.sequence.run, ON_THE_DEVICE, own, frames, rows) for own in parts]
            seconds.append(runner.backend.time_each(launches))

        runner.launch_frames = launch
        for stream in range(self.streams):
            self.group.restart(stream)
        for block in np.split(self._audio, WARM_UP + STEPS, axis=1):
            self.tracks = len(self.group.process(block).table()["id"]) / self.streams
        return np.array(seconds[WARM_UP:])


def simulated(channels: int) -> tuple[Floats, int, MicArray, Box | None]:
    array, rate, region = scene_for(channels)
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
        "tracks in a stream": f"{batch.tracks:.2f}",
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
        with (batch := Batch(flags.backend, *audio, int(streams))).group:
            columns.append(figures(batch))
    print(batch.group.device)
    print(table(["", *flags.cases], [(name, *(column[name] for column in columns)) for name in columns[0]]))


if __name__ == "__main__":
    main()
