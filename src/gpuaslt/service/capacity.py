"""How many streams this machine can serve, and on which device."""

import sys
import time
from contextlib import suppress
from dataclasses import replace

from ..devices.backend import KernelBackend
from ..devices.choose import Work, open_backend
from ..devices.host import free_host_bytes, usable_cores
from ..errors import quietly
from ..run.live import noise_from_one_place, plain
from ..run.settings import EngineSettings
from .guard import Access

MESSAGE_S = 2.5e-4  # of a core, that a frame's socket and JSON take
BUSY_SHARE, MEMORY_SHARE = 0.7, 0.5  # of the cores and of the free memory, that streams may take
TIMED_FRAMES = 8
MOST_STREAMS = 2**14


def sized(access: Access, settings: EngineSettings, sample_rate: float) -> tuple[Access, str, bool]:
    """With its `max_streams`, if that was left open. Also the backend for streams, and whether that is a GPU."""
    with quietly(), plain(settings).engine(sample_rate) as engine:
        analysis, backend, asked = engine.analysis, engine.setup.backend, settings.arguments.get("backend", "auto")
        audio = noise_from_one_place(settings, analysis, TIMED_FRAMES)
        engine.process(audio)
        started = time.process_time()
        frames = len(engine.process(audio))
        frame_s, bytes_each = (time.process_time() - started) / frames, max(backend.traffic.bytes_allocated, 2**22)
        is_on_a_gpu = engine.device.endswith("GPU)")
        # A GPU is worth it once the engines would take a good part of the cores.
        if asked == "auto" and (access.max_streams or MOST_STREAMS) * frame_s > analysis.step_s * usable_cores() / 4:
            backend = open_backend(work=Work(2**40, float("inf")))
            is_on_a_gpu = backend.device.endswith("GPU)")
    by_time = BUSY_SHARE * usable_cores() * analysis.step_s / (MESSAGE_S + frame_s * (not is_on_a_gpu))
    free_bytes = backend.free_bytes() if isinstance(backend, KernelBackend) else free_host_bytes()
    count = access.max_streams or int(max(min(by_time, MEMORY_SHARE * free_bytes / bytes_each, MOST_STREAMS), 2))
    return replace(access, max_streams=count), backend.name if asked == "auto" else asked, is_on_a_gpu


def allow_many_files() -> None:
    """Each stream is one, and many systems allow only 1024 unless more are asked for."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 2**16) if hard > 0 else 10240), hard))
