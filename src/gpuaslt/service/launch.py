"""Starting and stopping the service, around a sound card, a simulated scene, or neither."""

import logging
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from itertools import count

from ..arrays import Floats
from ..audio.capture import Block
from ..engine import Engine
from ..errors import InputError, import_extra
from ..geometry.array import hardware
from ..live import listening, warm_up
from ..results import Frame
from ..settings import Recipe
from ..simulate.render import render
from ..simulate.scene import Scene
from .guard import Access

log = logging.getLogger(__name__)

LARGEST_MESSAGE_BYTES = 2**24
PLAYED_SAMPLES = 2048
Source = tuple[Engine, Iterable[tuple[Block, list[Frame]]], Callable[[], bool]]  # the last says if audio is coming


def serve_card(recipe: Recipe, access: Access, port: int, device: str | None, rate: int | None) -> None:
    stop = threading.Event()
    with _bind(access.host, port) as listener, ExitStack() as stack:
        if device is not None:
            live = stack.enter_context(listening(recipe, device, rate, stop))
            return _serve(
                recipe, access, listener, live.engine, stop, (live.engine, live, lambda: live.capture.connected)
            )
        # An engine is made now, so that bad settings are refused here, and the first client finds the kernels compiled.
        rate = rate or hardware(recipe.array).sample_rate or 48000
        with recipe.engine(rate) as engine:
            warm_up(recipe, rate)
        return _serve(recipe, access, listener, engine, stop, None)


def serve_scene(recipe: Recipe, scene: Scene, port: int) -> None:
    stop, access = threading.Event(), Access()
    with _bind(access.host, port) as listener, recipe.engine(scene.sample_rate) as engine:
        log.info("simulating the scene")
        audio = render(scene)[0]
        warm_up(recipe, scene.sample_rate)
        _serve(
            recipe,
            access,
            listener,
            engine,
            stop,
            (engine, _played(engine, audio, scene.sample_rate, stop), lambda: True),
        )


def _played(engine: Engine, audio: Floats, rate: int, stop: threading.Event) -> Iterator[tuple[Block, list[Frame]]]:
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
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        raise InputError(f"cannot listen on {host}, port {port}: {error.strerror}") from error


def _serve(
    recipe: Recipe,
    access: Access,
    listener: socket.socket,
    engine: Engine,
    stop: threading.Event,
    source: Source | None,
) -> None:
    import uvicorn

    from .app import make_app
    from .feed import Feed
    from .metrics import Metrics
    from .workers import Workers, silence_advice

    silence_advice()
    metrics, workers = Metrics(), Workers(recipe, engine._analysis.sample_rate, engine.checks)
    feed = Feed(*source, metrics) if source else None
    app = make_app(recipe, access, f"{engine.backend}: {engine.device}", metrics, workers, feed)
    # No access log: a token may be in a query.
    server = uvicorn.Server(
        uvicorn.Config(
            app,
            log_level="warning",
            access_log=False,
            ws_max_size=LARGEST_MESSAGE_BYTES,
            # While a stream waits for its engine, its socket is not read, which slows the sender. The answer to a ping
            # would wait there too. So pings are sent, to keep proxies open, but need no answer.
            ws_ping_timeout=None,
            ws_per_message_deflate=False,
            timeout_graceful_shutdown=2,
            limit_concurrency=1024,
            proxy_headers=False,
        )
    )
    # uvicorn raises a signal again once it has shut down.
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, lambda *details: setattr(server, "should_exit", True))
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    host, port = listener.getsockname()[:2]
    log.info("serving at http://%s:%d/", f"[{host}]" if ":" in host else host, port)
    if feed:
        feed.thread.start()
    try:
        server.run([listener])
    finally:
        stop.set()
        workers.close()
        if feed:
            feed.thread.join()
