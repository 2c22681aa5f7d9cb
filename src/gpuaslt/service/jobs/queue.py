"""The jobs of a service: their limits, and the thread that works through them in the order in which they came.

Those in a row that ask for the same share their batches.
"""

import logging
import os
import re
import secrets
import shutil
import sys
import threading
import time
from contextlib import suppress
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any, Self

from starlette.datastructures import QueryParams

from ...engine.instrumented import InstrumentedEngine
from ...errors import OutputError
from ...io.read.recording import Recording
from ...run.settings import EngineSettings
from ...run.side_by_side import side_by_side
from ...run.steps import Steps
from ..guard import Access
from ..recordings import AskedTracking
from ..requests import RefusalError, failure_for_clients, switch
from .store import RECORD, RESULTS, UPLOAD, Job, KeptSettings, Record

log = logging.getLogger(__name__)

ID_BYTES = 16
MOST_STARTS = 3  # after which a job is taken to be what kills the service
MOST_AT_ONCE = 16
NICENESS = 10  # by which jobs give way to streams
SWEEP_S = 10.0


class _InterruptedError(Exception):
    """The job was deleted, or the service stops."""


class Jobs:
    def __init__(self, folder: Path, settings: EngineSettings, access: Access) -> None:
        self._folder, self._settings, self._access = folder, KeptSettings(folder, settings), access
        self._ready, self._arriving = _stored_in(folder), dict[str, Job]()
        self._settings.remove_all_but({job.record.settings for job in self._ready.values() if job.record.room})
        self._running: list[Job] = []
        self._changed, self._stopping = threading.Condition(), False
        self._thread = threading.Thread(target=self._work, name="jobs")

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *details: object) -> None:
        with self._changed:
            self._stopping = True
            self._changed.notify()
        self._thread.join()

    def tracking_for(self, query: str, settings: str = "") -> AskedTracking:
        return AskedTracking(self._settings.load(settings), QueryParams(query), self._access.max_upload_bytes)

    def begin(self, query: str) -> Job:
        """A job whose upload is still to come. Follow with `submit` or `delete`."""
        with self._changed:
            if len(self._ready) + len(self._arriving) >= self._access.max_jobs:
                raise RefusalError(503, f"the service is at its limit of {self._access.max_jobs} jobs; delete some")
            job = Job(self._folder / secrets.token_hex(ID_BYTES), Record(query, time.time()))
            job.folder.mkdir(0o700, parents=True)
            self._arriving[job.folder.name] = job
        return job

    def submit(self, job: Job) -> None:
        """Room is set aside for the most that its results can take, so that no later upload can fail it."""
        upload = job.folder / UPLOAD
        room = upload.stat().st_size + self.tracking_for(job.record.query).most_result_bytes(upload)
        with self._changed:
            # One job at a time may have less, or a small limit would refuse what nearly always fits.
            if any(other.record.room for other in self._others(job)):
                self._check_room(job, room)
            job.record.room, job.record.settings = room, self._settings.keep()
        job.save()
        with self._changed:
            self._ready[job.folder.name] = self._arriving.pop(job.folder.name)
            self._changed.notify()

    def get(self, name: str) -> Job:
        job = self._ready.get(name)
        if job is None or self._is_old(job):
            raise RefusalError(404, "there is no such job; it may have been deleted, or have expired")
        return job

    def delete(self, job: Job) -> None:
        with self._changed:
            self._ready.pop(job.folder.name, None)
            self._arriving.pop(job.folder.name, None)
            if job not in self._running:  # which is removed once it has stopped
                _remove(job.folder)

    def make_room(self, job: Job, size: int) -> None:
        """For so many bytes of an upload. What is refused is never counted."""
        with self._changed:
            if size > job.size:
                self._check_room(job, size)
                job.size = size

    def _others(self, job: Job) -> list[Job]:
        return [other for other in (*self._ready.values(), *self._arriving.values()) if other is not job]

    def _check_room(self, job: Job, size: int) -> None:
        self._check_size(size + sum(max(other.size, other.record.room) for other in self._others(job)))

    def _check_size(self, size: int) -> None:
        if size > (most := self._access.max_jobs_bytes):
            raise RefusalError(507, f"the jobs would take more than the limit of {most // 2**20} MiB; delete some")

    def _is_old(self, job: Job) -> bool:
        return time.time() - job.record.created > self._access.keep_jobs_s

    def _work(self) -> None:
        if sys.platform == "linux":  # where a thread has a priority of its own, which the kernels' threads inherit
            with suppress(OSError):
                os.nice(NICENESS)
        while jobs := self._next():
            self._run(jobs)
            with self._changed:
                self._running = []
                for job in jobs:
                    if job.folder.name not in self._ready:
                        _remove(job.folder)

    def _next(self) -> list[Job]:
        with self._changed:
            while not self._stopping:
                for job in list(filter(self._is_old, self._ready.values())):
                    self.delete(job)
                if waiting := [job for job in self._ready.values() if job.record.state == "queued"]:
                    first, *others = sorted(waiting, key=lambda job: job.record.created)
                    self._running = [first, *takewhile(partial(_go_together, first), others[: MOST_AT_ONCE - 1])]
                    return self._running
                self._changed.wait(SWEEP_S)
        return []

    def _run(self, jobs: list[Job]) -> None:
        def follow(number: int, recording: Recording, engine: InstrumentedEngine) -> Steps:
            job, tracking = jobs[number], trackings[number]
            try:
                with job.writing() as write:
                    yield from tracking.steps(job.folder / UPLOAD, recording, engine, partial(self._note, job), write)
            except Exception as error:
                self._end(job, error)
            else:
                record = job.record
                record.checks, record.sample_rate, record.samples = (
                    tracking.checks,
                    tracking.sample_rate,
                    tracking.samples,
                )
                self._end(job, None)

        failures: dict[int, Any]
        try:
            for job in jobs:
                _start(job)
            trackings = [self.tracking_for(job.record.query, job.record.settings) for job in jobs]
            openers = [partial(one.opened, job.folder / UPLOAD) for job, one in zip(jobs, trackings)]
            failures = side_by_side(trackings[0].settings, openers, follow)
        except Exception as error:
            failures = dict.fromkeys(range(len(jobs)), error)
        for number, failure in failures.items():
            if jobs[number].record.state in ("queued", "running"):
                self._end(jobs[number], failure)

    def _note(self, job: Job, share: float) -> None:
        if self._stopping or job.folder.name not in self._ready:
            raise _InterruptedError
        job.progress = share
        self._check_size(job.size)

    def _end(self, job: Job, error: Exception | None) -> None:
        record = job.record
        if isinstance(error, _InterruptedError):
            record.state, record.starts = "queued", record.starts - 1
        else:
            record.error, record.state = failure_for_clients(error) if error else None, "failed" if error else "done"
        record.room *= record.state == "queued"
        try:
            for name in () if record.state == "done" else RESULTS:
                (job.folder / name).unlink(missing_ok=True)
            job.save()
            # Only now: until its state is on the disk, the job may have to run again.
            if record.state != "queued":
                (job.folder / UPLOAD).unlink(missing_ok=True)
                job.measure()
        except (OSError, OutputError) as error:
            log.error("a job's state cannot be stored: %s", error)


def _start(job: Job) -> None:
    if job.record.starts >= MOST_STARTS:
        raise RefusalError(500, f"the service was killed {MOST_STARTS} times while it worked on this job")
    job.record.state, job.record.starts = "running", job.record.starts + 1
    job.save()


def _go_together(first: Job, other: Job) -> bool:
    """One that was running when the service was killed may be the cause, and so runs alone. So does the viewer's."""
    asked = [
        [pair for pair in QueryParams(one.record.query).multi_items() if pair[0] != "name"] for one in (first, other)
    ]
    is_alike = asked[0] == asked[1] and first.record.settings == other.record.settings
    return is_alike and not (
        first.record.starts or other.record.starts or switch(QueryParams(first.record.query), "view")
    )


def _stored_in(folder: Path) -> dict[str, Job]:
    """An interrupted job is queued again, and half an upload is removed. What cannot be read is left as it is."""
    jobs = {}
    for own in folder.glob("*/"):
        if not re.fullmatch(f"[0-9a-f]{{{2 * ID_BYTES}}}", own.name):
            continue
        if not (own / RECORD).exists():
            _remove(own)
            continue
        try:
            jobs[own.name] = job = Job.load(own)
        except (OSError, ValueError, TypeError, KeyError, AttributeError) as error:
            log.warning("the job in %s cannot be read, and is left alone: %s", own, error)
        else:
            job.record.state = "queued" if job.record.state == "running" else job.record.state
    return jobs


def _remove(folder: Path) -> None:
    """The record goes first, so that a kill on the way leaves no job without its results."""
    with suppress(OSError):
        (folder / RECORD).unlink()
    shutil.rmtree(folder, ignore_errors=True)
