"""Many recordings through a Dask cluster. Workers read and write the files themselves."""

import hashlib
import json
import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..devices.host import usable_cores
from ..errors import InputError, import_extra
from ..formats.poses import rows_of
from ..formats.recording import Recording
from ..formats.recordings import audio_files, natural_order, open_recording
from ..geometry.array import hardware
from ..geometry.steering import Steering
from ..instrumented import InstrumentedEngine
from ..output.files import check_outputs, make_folder, replacing
from ..output.formats import json_line
from ..registry import METHODS, TRACKERS
from .offline import blocks_for, last_frames
from .settings import EngineSettings
from .side_by_side import Steps, side_by_side

log = logging.getLogger(__name__)

MOST_AT_ONCE = 8  # recordings, that a worker tracks in the same launches
STAMPS = ".gpuaslt-batch"  # a folder beside the results, of what each one was made from


@dataclass(frozen=True)
class Job:
    audio: Path
    result: Path
    stamp: str
    rate: int | None
    variable: str | None

    @property
    def stamp_file(self) -> Path:
        return self.result.with_name(STAMPS) / self.result.name

    def is_done(self) -> bool:
        return self.result.is_file() and self.stamp_file.is_file() and self.stamp_file.read_text() == self.stamp


def plan(
    inputs: Sequence[Path], folder: Path, settings: EngineSettings, rate: int | None, variable: str | None
) -> list[Job]:
    """Results keep the recordings' folders below the one that they share, and add .jsonl to their names."""
    files = list(dict.fromkeys(Path(os.path.abspath(path)) for path in natural_order(audio_files(inputs, kinds=2))))
    root = os.path.commonpath([path.parent for path in files])
    made_with = [__version__, _stamp_of(settings), rate, variable]
    jobs = []
    for path in files:
        state = (path.stat().st_size, path.stat().st_mtime_ns) if path.is_file() else None
        jobs.append(
            Job(
                path,
                folder.resolve() / f"{path.relative_to(root)}.jsonl",
                hashlib.sha256(json.dumps([made_with, state]).encode()).hexdigest(),
                rate,
                variable,
            )
        )
    return jobs


def _stamp_of(settings: EngineSettings) -> str:
    """Of all in them that affects a result."""
    arguments = {name: value for name, value in settings.arguments.items() if name not in ("backend", "work_group")}
    array, source = settings.array, settings.files[0]
    stated = [array.positions, hardware(array), arguments, "poses" in arguments and rows_of(arguments["poses"])]

    def plain(value: Any) -> Any:
        if isinstance(value, Steering):
            return [value.description, value.paths(np.eye(3)).round(6)]
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else vars(value)

    digest = hashlib.sha256(json.dumps(stated, default=plain, sort_keys=True).encode())
    digest.update(source.read_bytes() if source.is_file() else b"")  # for a SOFA file's responses
    return digest.hexdigest()


def run(
    jobs: list[Job], settings: EngineSettings, scheduler: str | None, workers: int | None
) -> Iterator[tuple[Job, str | None]]:
    """Each job as it ends, with why it failed, if it did."""
    distributed = import_extra("distributed", "batch")
    with ExitStack() as stack:
        cluster = scheduler or stack.enter_context(
            distributed.LocalCluster(
                n_workers=workers or min(len(jobs), usable_cores(), 8),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                silence_logs=logging.CRITICAL,  # a worker's last heartbeat may fail. Real failures reach the futures
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            )
        )
        try:
            client = stack.enter_context(distributed.Client(cluster, timeout=10, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach the scheduler {scheduler}: {error}") from error
        count = workers or max(len(client.nthreads()), 1)
        size = min(-(-len(jobs) // count), MOST_AT_ONCE)
        parts = [jobs[start : start + size] for start in range(0, len(jobs), size)]
        futures = {client.submit(_track, part, settings, pure=False): part for part in parts}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                problems = future.result()
            except Exception as error:  # a worker that died, too
                problems = [f"{type(error).__name__}: {error}"] * len(futures[future])
            yield from zip(futures[future], problems)


def _track(jobs: list[Job], settings: EngineSettings) -> list[str | None]:
    def follow(number: int, recording: Recording, engine: InstrumentedEngine) -> Steps:
        return _tracking(jobs[number], recording, engine, settings)

    recordings = [partial(open_recording, [job.audio], rate=job.rate, variable=job.variable) for job in jobs]
    try:
        failures = side_by_side(settings, recordings, follow, len(jobs))
    except InputError as error:
        return [str(error)] * len(jobs)
    return [str(failures[number]) if number in failures else None for number in range(len(jobs))]


def _tracking(job: Job, recording: Recording, engine: InstrumentedEngine, settings: EngineSettings) -> Steps:
    make_folder(job.stamp_file.parent)
    check_outputs([job.result], [job.audio, *settings.files])
    with replacing(job.result) as scratch, open(scratch, "w") as file:
        for block in blocks_for(engine, recording):
            file.writelines(map(json_line, (yield block)))
        file.writelines(map(json_line, last_frames(engine, recording)))
        job.stamp_file.unlink(missing_ok=True)
    with replacing(job.stamp_file) as scratch:
        scratch.write_text(job.stamp)


def run_batch(
    inputs: Sequence[Path],
    folder: Path,
    flags: Mapping[str, Any],
    reading: Mapping[str, Any],
    scheduler: str | None,
    workers: int | None,
) -> int:
    """Return how many recordings failed."""
    settings = EngineSettings.from_flags(flags, audio_files(inputs, kinds=2))
    for registry in METHODS, TRACKERS:
        registry.resolve(settings.arguments.get(registry.role, "auto"))
    jobs = plan(inputs, folder, settings, **reading)
    make_folder(folder)
    waiting, failed = [job for job in jobs if not job.is_done()], 0
    for count, (job, problem) in enumerate(run(waiting, settings, scheduler, workers) if waiting else [], 1):
        failed += problem is not None
        log.log(
            logging.WARNING if problem else logging.INFO,
            "%d of %d, %s: %s",
            count,
            len(waiting),
            job.audio.name,
            problem or "done",
        )
    log.info(
        "%d tracked, %d done before, %d failed; results are in %s",
        len(waiting) - failed,
        len(jobs) - len(waiting),
        failed,
        folder,
    )
    return failed
