"""A group's memory against its streams, and against time. Each case has a process of its own."""

import logging
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from common import hardware, table

import numpy as np
import psutil

from gpuaslt import EngineGroup
from gpuaslt.lab.speed.throughput import looped_audio, scene_for

STEP_SAMPLES = 6144


def held_mb(streams: int, marks_s: list[int], separate: bool = False) -> list[float]:
    """What the process has grown by, once each stream has heard so much."""
    logging.disable(logging.WARNING)
    array, rate, _ = scene_for(4)
    audio = (looped_audio(array, rate) * 2**14).astype(np.int16)
    audio[len(audio) // 2 :] //= 1000  # so that turns end
    before, position, held = psutil.Process().memory_info().rss, 0, []
    with EngineGroup(array, rate, streams=streams, separate=separate, backend="native") as group:
        for mark_s in marks_s:
            while position < mark_s * rate:
                block = audio.take(range(position, position := position + STEP_SAMPLES), axis=0, mode="wrap")
                group.process(np.broadcast_to(block, (streams, *block.shape))).table()
            held.append((psutil.Process().memory_info().rss - before) / 1e6)
    return held


def in_a_process(*arguments: object) -> list[float]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(held_mb, *arguments).result()


if __name__ == "__main__":
    print(hardware(), "\n")
    by_streams = [(streams, *in_a_process(streams, [10])) for streams in (128, 512, 2048)]
    print(table(["streams of 4 channels", "MB"], by_streams), "\n")
    by_time = [(str(separate), *in_a_process(8, [300, 3600], separate)) for separate in (False, True)]
    print(table(["8 streams, separated", "MB after five minutes", "after an hour"], by_time))
