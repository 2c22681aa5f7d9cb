"""Starting and stopping the service, around a sound card, audio in a loop, or neither."""

import logging
import shutil
import signal
import socket
import sqlite3
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import count
from pathlib import Path

from .._types import Floats
from ..audio.capture import Block
from ..engine.instrumented import InstrumentedEngine
from ..errors import InputError, import_extra
from ..geometry.array import hardware
from ..results.frames import Frame
from ..run.live import listening, warm_up
from ..run.settings import EngineSettings
from .capacity import allow_many_files, sized
from .guard import Access

log = logging.getLogger(__name__)

PREFIX = "gpuaslt-service-"


@contextmanager
def locked(folder: Path) -> Iterator[Path]:
    """SQLite's lock works on every system, and ends with the process, however that ends."""
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        lock = sqlite3.connect(folder / "lock", timeout=0)
    except (OSError, sqlite3.Error) as error:
        raise InputError(f"cannot keep files in {folder}: {getattr(error, 'strerror', error)}") from error
    with closing(lock):
        try:
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            raise InputError(f"cannot lock {folder} ({error}); does another service use it?") from error
        yield folder


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A temporary folder. Those that killed services have left are removed first."""
    for marker in Path(tempfile.gettempdir()).glob(f"{PREFIX}*/in-use"):
        with suppress(InputError):
            with locked(marker.parent):
                pass
            shutil.rmtree(marker.parent, ignore_errors=True)
    with tempfile.TemporaryDirectory(prefix=PREFIX, ignore_cleanup_errors=True) as name, locked(Path(name)) as folder:
        (folder / "in-use").touch()  # only now, so that no other service takes the folder for one that was left
        yield folder


PLAYED_SAMPLES = 512
Source = tuple[
    InstrumentedEngine, Iterable[tuple[Block, list[Frame]]], Callable[[], bool]
]  # the last says if audio is coming


def serve_card(settings: EngineSettings, access: Access, port: int, device: str | None, rate: int | None) -> None:
    stop = threading.Event()
    with _bind(access.host, port) as listener, ExitStack() as stack:
        if access.data_dir:
            stack.enter_context(locked(access.data_dir))
        if device is not None:
            live = stack.enter_context(listening(settings, device, rate, stop))
            return _serve(
                settings,
                access,
                listener,
                live.engine,
                stop,
                live.capture.card.sample_rate,
                (live.engine, live, lambda: live.capture.connected),
            )
        # An engine is made now, so that bad settings are refused here, and the first client finds the kernels compiled.
        rate = rate or hardware(settings.array).sample_rate or 48000
        with settings.engine(rate) as engine:
            warm_up(settings, rate)
        return _serve(settings, access, listener, engine, stop, rate, None)


def serve_loop(settings: EngineSettings, make_audio: Callable[[], Floats], rate: int, port: int) -> None:
    """Play some audio round and round, as if it came from a card. It is made once the port and the engine are had."""
    stop, access = threading.Event(), Access(max_streams=2)
    with _bind(access.host, port) as listener, settings.engine(rate) as engine:
        audio = make_audio()
        warm_up(settings, rate)
        _serve(
            settings,
            access,
            listener,
            engine,
            stop,
            rate,
            (engine, _played(engine, audio, rate, stop), lambda: True),
        )


def _played(
    engine: InstrumentedEngine, audio: Floats, rate: int, stop: threading.Event
) -> Iterator[tuple[Block, list[Frame]]]:
    due = time.monotonic()
    for start in count(0, PLAYED_SAMPLES):
        due = max(due + PLAYED_SAMPLES / rate, time.monotonic() - 0.5)
        if stop.wait(max(due - time.monotonic(), 0)):
            return
        block = Block(start, audio.take(range(start, start + PLAYED_SAMPLES), axis=0, mode="wrap"), due)
        yield block, engine.process(block.samples)


def _bind(host: str, port: int) -> socket.socket:
    for module in "fastapi", "uvicorn", "websockets", "prometheus_client":
        import_extra(module, "service")
    try:
        return socket.create_server(
            (host, port), backlog=4096, family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except OSError as error:
        raise InputError(f"cannot listen on {host}, port {port}: {error.strerror}") from error


def _serve(
    settings: EngineSettings,
    access: Access,
    listener: socket.socket,
    engine: InstrumentedEngine,
    stop: threading.Event,
    rate: float,
    source: Source | None,
) -> None:
    from .app import make_app
    from .feed import Feed
    from .jobs.queue import Jobs
    from .workers import Duty, Server, Workers, set_up_logging

    set_up_logging()
    allow_many_files()
    access, backend, is_on_a_gpu = sized(access, settings, rate)
    duty = Duty(settings, access, rate, backend, is_on_a_gpu)
    workers = Workers(duty, engine.checks, lambda: server.should_exit)
    feed, stack = Feed(*source, workers.metrics) if source else None, ExitStack()
    scratch = stack.enter_context(scratch_folder())
    jobs = Jobs((access.data_dir or scratch) / "jobs", settings, access)
    device = f"{engine.backend}: {engine.device}"
    server: Server = Server(make_app(settings, access, device, workers.metrics, workers, feed, jobs, scratch), access)
    # uvicorn raises a signal again once it has shut down.
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, lambda *details: setattr(server, "should_exit", True))
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    host, port = listener.getsockname()[:2]
    log.info("serving at http://%s:%d/", f"[{host}]" if ":" in host else host, port)
    if feed:
        feed.thread.start()
    try:
        with stack, jobs:
            server.run_with(lambda: workers.accept(listener, server))
    finally:
        stop.set()
        workers.close()
        if feed:
            feed.thread.join()
