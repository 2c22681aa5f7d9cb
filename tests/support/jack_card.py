"""A sound card with no hardware: a JACK client that plays a recording in a loop. PortAudio lists it as an input."""

import os
import sys
import threading
from contextlib import contextmanager

import soundfile


@contextmanager
def jack_server(rate):
    from programs import Running, installed

    names = {
        "JACK_NO_AUDIO_RESERVATION": "1",
        "JACK_NO_START_SERVER": "1",
        "JACK_DEFAULT_SERVER": f"test-{os.getpid()}",
    }
    os.environ.update(names)
    try:
        with Running(
            "--no-realtime", "-p", 1024, "-d", "dummy", "-r", rate, "-p", 1024, program=installed("jackd")
        ) as server:
            with Running("--wait", "--timeout", 20, program=installed("jack_wait")) as waiting:
                assert waiting.wait() == 0
            yield
            server.stop()
    finally:
        for name in names:
            del os.environ[name]


@contextmanager
def playing(path):
    from programs import Running

    with Running(__file__, path, program=sys.executable) as player:
        player.said("playing")
        yield
        player.stop()


def play(path):
    import jack

    audio, client, position = soundfile.read(path, dtype="float32")[0].T.copy(), jack.Client("studio"), 0
    ports = [client.outports.register(f"out_{channel}") for channel in range(len(audio))]

    @client.set_process_callback
    def process(count):
        nonlocal position
        position = 0 if position + count > audio.shape[1] else position
        for port, samples in zip(ports, audio[:, position : position + count]):
            port.get_buffer()[:] = samples.data.cast("B")
        position += count

    with client:
        print("playing", file=sys.stderr, flush=True)
        threading.Event().wait()


if __name__ == "__main__":
    play(sys.argv[1])
