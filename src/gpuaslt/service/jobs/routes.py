"""The routes under /v1/jobs."""

import json
import math
import struct
from collections.abc import Iterator
from itertools import chain
from typing import Any
from urllib.parse import urlencode

from fastapi import APIRouter, Request, Response
from fastapi.responses import StreamingResponse
from starlette.concurrency import run_in_threadpool
from starlette.datastructures import QueryParams

from ...errors import InputError
from ...io.read.options import check_known
from ...io.write.formats import make_format
from ...results.frames import Fault, frame_from_dict
from .. import schemas
from ..recordings import check_size, save_body
from ..requests import OPTIONS, UPLOAD_OPTIONS, RefusalError, number, switch
from ..upload import Lines, in_chunks, media_type_of
from .queue import Jobs
from .store import UPLOAD, Job

RESULT_OPTIONS = ("output_format", "start", "end", "view")
AUDIO_OPTIONS = ("source", "start", "end")


def job_routes(jobs: Jobs, most_bytes: int) -> APIRouter:
    router = APIRouter(prefix="/v1/jobs", responses=schemas.REFUSALS)

    def finished(job_id: str, query: QueryParams, options: tuple[str, ...]) -> Job:
        for name in query:
            check_known(name, ("token", *options), "option")
        if (job := jobs.get(job_id)).record.state != "done":
            raise RefusalError(409, job.record.error or f"the job is still {job.record.state}")
        return job

    @router.post("", status_code=202, openapi_extra=schemas.upload(*OPTIONS, *UPLOAD_OPTIONS))
    async def submit(request: Request, response: Response) -> schemas.JobStatus:
        """The body is an audio file, which is tracked in its turn."""

        def check(size: int) -> None:
            check_size(size, most_bytes)
            jobs.make_room(job, size)

        query = urlencode([pair for pair in request.query_params.multi_items() if pair[0] != "token"])
        jobs.tracking_for(query)  # so that a bad query is refused before the upload
        job = jobs.begin(query)
        try:
            check(int(request.headers.get("content-length", 0)))
            await save_body(request, job.folder / UPLOAD, check)
            await run_in_threadpool(jobs.submit, job)
        except BaseException:
            jobs.delete(job)
            raise
        response.headers["location"] = f"jobs/{job.folder.name}"
        return _status(job)

    @router.get("/{job_id}")
    def status(job_id: str) -> schemas.JobStatus:
        return _status(jobs.get(job_id))

    @router.delete("/{job_id}", status_code=204)
    def delete(job_id: str) -> None:
        """It also stops a job that is running."""
        jobs.delete(jobs.get(job_id))

    @router.get(
        "/{job_id}/result",
        openapi_extra=schemas.query(*RESULT_OPTIONS),
        response_class=Lines,
        responses=schemas.FRAMES,
    )
    def result(job_id: str, request: Request) -> Response:
        """What `gpuaslt track` gives."""
        job = finished(job_id, query := request.query_params, RESULT_OPTIONS)
        name = query.get("output_format", "jsonl")
        form, frames = make_format(name, recording=_name_of(job)), job.frames(*_span(query))
        as_stored = switch(query, "view") and name == "jsonl"

        def lines() -> Iterator[str]:
            for fields in frames:
                yield json.dumps(fields) + "\n" if as_stored else form.text(frame_from_dict(fields))
            yield form.end()

        return StreamingResponse(in_chunks(form.header, lines()), media_type=media_type_of(name))

    @router.get("/{job_id}/turns", response_model=list[schemas.Turn], response_model_exclude_unset=True)  # type: ignore[name-defined]
    def turns(job_id: str, request: Request) -> Any:
        """In the order of their starts."""
        return finished(job_id, request.query_params, ()).turns()

    @router.get(
        "/{job_id}/audio",
        openapi_extra=schemas.query(*AUDIO_OPTIONS),
        response_class=Response,
        responses={200: {"description": "Mono, in 32-bit floats.", "content": {"audio/wav": {}}}},
    )
    def audio(job_id: str, request: Request) -> Response:
        """One source's own sound, of a job with separate=1."""
        job = finished(job_id, query := request.query_params, AUDIO_OPTIONS)
        record = job.record
        if (source := query.get("source", "")) not in record.peaks:
            listed = ", ".join(sorted(record.peaks, key=int)[:20])
            raise InputError(
                f"source must be one of {listed}" if listed else "the job has no audio; it needs separate=1"
            )
        first, end = (round(min(seconds * record.sample_rate, record.samples)) for seconds in _span(query))
        stretches = (samples.astype("<f4").tobytes() for samples in job.sound(int(source), first, end))
        header = _wav_header(max(end - first, 0), round(record.sample_rate))
        return StreamingResponse(chain([header], stretches), media_type="audio/wav")

    return router


def _span(query: QueryParams) -> tuple[float, float]:
    return number(query, "start", 0, "seconds"), number(query, "end", math.inf, "seconds")


def _name_of(job: Job) -> str:
    return QueryParams(job.record.query).get("name", "")


def _status(job: Job) -> schemas.JobStatus:
    record = job.record
    done = record.state == "done"
    return schemas.JobStatus(
        id=job.folder.name,
        name=_name_of(job),
        state=record.state,
        progress=1.0 if done else round(job.progress, 3),
        error=record.error,
        warnings=[Fault(**one) for one in record.warnings],
        checks=record.checks if done else None,
        seconds=record.samples / record.sample_rate if done else None,
        peaks=record.peaks if done else {},
    )


def _wav_header(samples: int, rate: int) -> bytes:
    """Written by hand, since it goes out before the samples, and a library would have to seek back to it."""
    size, ieee_float = min(4 * samples, 2**32 - 40), 3
    layout = struct.pack("<IHHIIHH", 16, ieee_float, 1, rate, 4 * rate, 4, 32)
    return b"RIFF" + struct.pack("<I", size + 36) + b"WAVEfmt " + layout + b"data" + struct.pack("<I", size)
