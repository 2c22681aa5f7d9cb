"""Many recordings through a Dask cluster. Workers read and write the files themselves."""

import hashlib
import json
import logging
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..devices.choose import probe
from ..devices.host import CORES_VARIABLE, usable_cores
from ..errors import InputError, import_extra
from ..geometry.array import hardware
from ..geometry.steering import Steering
from ..io.read.poses import rows_of
from ..io.read.recordings import audio_files, natural_order
from ..io.write.files import check_outputs, make_folder, replacing
from ..io.write.formats import make_format
from ..io.write.table_file import Listing, TableFile, listing_of
from ..io.write.voices import check_folder
from ..registry import METHODS, TRACKERS
from .batch_task import TABLE, Entry, Order, track
from .settings import EngineSettings
from .side_by_side import wants_a_gpu

log = logging.getLogger(__name__)

TASK_RECORDINGS, TASK_BYTES = 512, 2**31  # that a worker takes at once. An interrupted table is done again from there
MOST_CPU_WORKERS = 8


def plan(inputs: Sequence[Path], order: Order) -> list[Entry]:
    """A recording's name keeps its folders below the one that all share."""
    files = list(dict.fromkeys(Path(os.path.abspath(path)) for path in natural_order(audio_files(inputs, kinds=2))))
    root = os.path.commonpath([path.parent for path in files])
    outputs = order.output_format, order.hindsight, str(order.separate), order.separate_by
    made_with = [__version__, _stamp_of(order.settings), order.rate, order.variable, *outputs]
    entries = []
    for path in files:
        state = (path.stat().st_size, path.stat().st_mtime_ns) if path.is_file() else None
        name = path.relative_to(root).as_posix()
        # Parquet's text must be valid, and a file's name need not be.
        name = name.encode(errors="backslashreplace").decode() if order.output_format == TABLE else name
        entries.append(Entry(path, name, hashlib.sha256(json.dumps([made_with, state]).encode()).hexdigest()))
    return entries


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
    entries: list[Entry], order: Order, scheduler: str | None, workers: int | None
) -> Iterator[tuple[Entry, str | None]]:
    """Each recording as its task ends, with why it failed, if it did."""
    distributed = import_extra("distributed", "batch")
    gpus = [one.name for one in probe("cuda") if one.driver] if not scheduler and wants_a_gpu(order.settings) else []
    gpus = gpus if ":" not in order.settings.arguments.get("backend", "") else [order.settings.arguments["backend"]]
    count = workers or min(len(entries), len(gpus) or min(usable_cores(), MOST_CPU_WORKERS))
    with ExitStack() as stack:
        cluster = scheduler or stack.enter_context(
            distributed.LocalCluster(
                n_workers=count,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                memory_limit=0,  # a group is refused if it would not fit
                env={CORES_VARIABLE: str(max(usable_cores() // count, 1))},
                silence_logs=logging.CRITICAL,  # a worker's last heartbeat may fail. Real failures reach the futures
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            )
        )
        try:
            client = stack.enter_context(distributed.Client(cluster, timeout=10, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach the scheduler {scheduler}: {error}") from error
        tasks = _tasks(entries, max(len(client.nthreads()), 1) if scheduler else count)
        futures = {client.submit(_on_a_worker, task, order, gpus, pure=False): task for task in tasks}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                problems = future.result()
            except Exception as error:  # a worker that died, too
                problems = [f"{type(error).__name__}: {error}"] * len(futures[future])
            yield from zip(futures[future], problems)


def _tasks(entries: list[Entry], workers: int) -> Iterator[list[Entry]]:
    most, task, size = min(-(-len(entries) // workers), TASK_RECORDINGS), list[Entry](), 0
    for entry in entries:
        task.append(entry)
        size += entry.audio.stat().st_size if entry.audio.is_file() else 0
        if len(task) == most or size > TASK_BYTES or entry is entries[-1]:
            yield task
            task, size = [], 0


def _on_a_worker(entries: list[Entry], order: Order, gpus: list[str]) -> list[str | None]:
    """Those of a local cluster are numbered, and take the GPUs in turn."""
    if len(gpus) > 1:
        number = int(import_extra("distributed", "batch").get_worker().name)
        order = replace(order, settings=order.settings.changed(backend=gpus[number % len(gpus)]))
    return track(entries, order)


def _done_in_the_table(entries: list[Entry], order: Order) -> dict[Path, Listing]:
    """The recordings that are done, by the file that has their rows: the table itself, or a part."""
    stamps, done = {one.name: one.stamp for one in entries}, {}
    for path in order.output, *sorted(order.parts_folder.glob(f"[!.]*.{TABLE}"), key=os.path.getmtime):
        listed = (listing_of(path) or {}).items()
        done[path] = {name: facts for name, facts in listed if stamps.get(name) == facts["stamp"] and stamps.pop(name)}
    return {path: listing for path, listing in done.items() if listing}


def _finish_the_table(entries: list[Entry], order: Order) -> None:
    if done := _done_in_the_table(entries, order):
        with replacing(order.output) as scratch, closing(TableFile(scratch)) as table:
            for path, listing in done.items():
                table.copy_from(path, listing)
        if warned := sum(bool(facts["warnings"]) for facts in table.listing.values()):
            log.warning("%d recordings have warnings, which the table's metadata lists", warned)
    shutil.rmtree(order.parts_folder, ignore_errors=True)


def _waiting(entries: list[Entry], order: Order) -> list[Entry]:
    if order.output_format == TABLE:
        import_extra("pyarrow", "batch")
        is_earlier = listing_of(order.output) is not None
        check_outputs([order.output], order.settings.files, earlier=[order.output] * is_earlier)
        done = {name for listing in _done_in_the_table(entries, order).values() for name in listing}
        return [one for one in entries if one.name not in done]

    def is_done(entry: Entry) -> bool:
        stamp_file = order.stamp_file_of(entry)
        return order.result_of(entry).is_file() and stamp_file.is_file() and stamp_file.read_text() == entry.stamp

    make_format(order.output_format)
    make_folder(order.output)
    return [one for one in entries if not is_done(one)]


def run_batch(inputs: Sequence[Path], order: Order, scheduler: str | None, workers: int | None) -> int:
    """Return how many recordings failed."""
    for registry in METHODS, TRACKERS:
        registry.resolve(order.settings.arguments.get(registry.role, "auto"))
    check_folder(order.separate, order.separate_by)
    given, separate = order.output, order.separate and order.separate.resolve()
    entries = plan(inputs, order := replace(order, output=given.resolve(), separate=separate))
    waiting, failed = _waiting(entries, order), 0
    for count, (entry, problem) in enumerate(run(waiting, order, scheduler, workers) if waiting else [], 1):
        failed += problem is not None
        if problem:
            log.warning("%d of %d, %s: %s", count, len(waiting), entry.audio.name, problem)
        elif count % -(-len(waiting) // 100) == 0:
            log.info("%d of %d, %s: done", count, len(waiting), entry.audio.name)
    if order.output_format == TABLE:
        _finish_the_table(entries, order)
    counts = len(waiting) - failed, len(entries) - len(waiting), failed
    log.info("%d tracked, %d done before, %d failed; results are in %s", *counts, given)
    return failed
