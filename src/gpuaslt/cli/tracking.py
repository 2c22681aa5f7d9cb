"""track and listen."""

import logging
import os
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..errors import InputError
from .flags import ENGINE, OUTPUT, READING, Flags, progress, stop_on_signals, with_flags

if TYPE_CHECKING:
    from ..io.read.recording import Recording
    from ..run.settings import EngineSettings

log = logging.getLogger(__name__)

Rate = Annotated[int | None, typer.Option(metavar="HZ", help="The sample rate of the device.")]
Separate = Annotated[Path | None, typer.Option(metavar="FOLDER", help="Write each source's sound, as source-N.wav.")]
SampleFormat = Annotated[
    str | None,
    typer.Option(
        "--format", metavar="NAME", help="Of raw audio: u8, s8, s16le (default), s24le, s24_32le, s32le, f32le, f64le."
    ),
]
StreamChannels = Annotated[
    int | None, typer.Option(metavar="N", help="Channels in raw audio, if they are more than the array's.")
]
AudioTopic = Annotated[str | None, typer.Option(metavar="TOPIC", help="ROS's topic of raw audio.")]
Hindsight = Annotated[
    bool, typer.Option("--hindsight", help="Use the whole recording for each frame. It takes longer.")
]
PoseTopic = Annotated[str | None, typer.Option(metavar="TOPIC", help="ROS's topic of Odometry or PoseStamped.")]
SeparateBy = Annotated[
    str | None, typer.Option(metavar="source|track|turn", help="What each file of --separate holds. Default: source.")
]


@with_flags(reading=READING, flags=ENGINE, outputs=OUTPUT)
def track(
    audio: Annotated[
        list[Path],
        typer.Argument(
            metavar="INPUT...",
            help="A recording; a mono file for each channel, or their folder; a ROS bag; or - for raw PCM.",
        ),
    ],
    flags: Flags,
    outputs: Flags,
    reading: Flags,
    sample_format: SampleFormat = None,
    stream_channels: StreamChannels = None,
    audio_topic: AudioTopic = None,
    pose_topic: PoseTopic = None,
    hindsight: Hindsight = False,
    separate: Separate = None,
    separate_by: SeparateBy = None,
) -> None:
    """Track the sources in a recording."""
    from ..io.read.bags import BagOptions, is_bag, open_bag
    from ..io.read.pcm import is_raw_file
    from ..io.read.recordings import audio_files, open_recording
    from ..io.write.sinks import Sinks
    from ..io.write.voices import VoiceFiles, check_folder
    from ..io.write.words import Summary
    from ..run.calls import refuse_pipes
    from ..run.settings import EngineSettings
    from ..run.tracking import Tracking

    settings, piped = (
        EngineSettings.from_flags(flags, audio).changed(separate=separate is not None),
        audio == [Path("-")],
    )
    check_folder(separate, separate_by)
    refuse_pipes(audio if hindsight else [])
    if not (from_a_bag := len(audio) == 1 and is_bag(audio[0])) and (audio_topic or pose_topic):
        raise InputError("--audio-topic and --pose-topic are for a ROS bag")

    @contextmanager
    def opened() -> Iterator["Recording"]:
        nonlocal settings
        with ExitStack() as stack:
            if from_a_bag:
                topics = audio_topic, "none" if "poses" in settings.arguments else pose_topic
                options = BagOptions(reading["rate"], sample_format, stream_channels, *topics)
                recording, poses = open_bag(audio[0], options, settings.stream_channels, stack)
                settings = settings if poses is None else settings.changed(poses=poses)
                yield recording
            elif piped or sample_format or stream_channels or is_raw_file(audio[0]):
                yield _raw(settings, audio, reading["rate"], sample_format, stream_channels, stack)
            else:
                yield stack.enter_context(open_recording(audio, **reading))

    check_for_a_signal = _interrupt_on_signals()
    with ExitStack() as stack:
        recording = stack.enter_context(opened())
        read = [Path("/dev/stdin")] if piped else [*audio, *audio[0].glob("*")] if from_a_bag else audio_files(audio)
        inputs = [*settings.files, *read]
        live = piped and not os.path.isfile("/dev/stdin")
        sinks = stack.enter_context(Sinks(outputs, inputs, settings.microphones, settings.region, live, audio[0].name))
        run = stack.enter_context(Tracking(settings, recording, opened if hindsight else None))
        engine = run.engine
        if voices := separate and VoiceFiles(separate, recording.sample_rate, kind=separate_by):
            sinks.add(voices)
        sinks.add(summary := Summary())
        seconds = recording.samples and recording.samples / recording.sample_rate
        advance = stack.enter_context(progress("tracking", seconds, outputs["output"] is not None))

        def show_progress(done_s: float) -> None:
            check_for_a_signal()
            advance(done_s)

        run.progress = show_progress
        started, ids = time.perf_counter() - engine.compiling_s, set[int]()
        for frames in run.by_block():
            sinks.write(frames)
            ids |= {one.id for frame in frames for one in frame.tracks}
        if voices:
            voices.finish(run.last_audio, engine.received)
        heard_s = engine.received / recording.sample_rate
        speed = heard_s / (time.perf_counter() - engine.compiling_s - started)
    for line in summary.lines():
        log.info("%s", line)
    log.info(
        "%.1f s of audio, %d track%s; %s and %s on %s, %s: %.1f times real time",
        heard_s,
        len(ids),
        "s" * (len(ids) != 1),
        engine.method,
        engine.tracker,
        engine.backend,
        engine.device,
        speed,
    )


def _interrupt_on_signals() -> Callable[[], None]:
    """A signal raises at once, which ends a wait for a pipe. A library may swallow that, so the result raises again."""
    received: list[int] = []

    def check() -> None:
        if received:
            raise KeyboardInterrupt

    def interrupt(number: int, frame: object) -> None:
        received.append(number)
        check()

    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, interrupt)
    return check


def _raw(
    settings: "EngineSettings",
    paths: list[Path],
    rate: int | None,
    sample_format: str | None,
    channels: int | None,
    stack: ExitStack,
) -> "Recording":
    from ..io.read.pcm import PcmDecoder, refuse_a_header
    from ..io.read.recording import Recording

    if rate is None or len(paths) > 1:
        raise InputError("raw audio is one stream, and needs --rate, and --format unless it is s16le")
    if channels is None:
        channels = settings.stream_channels
        log.info(
            "reading %d channels of %s (change with --stream-channels, --format)", channels, sample_format or "s16le"
        )
    decoder = PcmDecoder(sample_format or "s16le", channels)
    try:
        stream = stack.enter_context(open(0 if paths == [Path("-")] else paths[0], "rb"))  # noqa: SIM115
    except OSError as error:
        raise InputError(f"cannot read {paths[0]}: {error.strerror}") from error
    refuse_a_header(stream.peek(4))
    return Recording(rate, channels, None, lambda samples: decoder.blocks(stream, samples), raw=True)


@with_flags(flags=ENGINE, outputs=OUTPUT)
def listen(
    device: Annotated[str, typer.Option(metavar="NAME", help="The input's name, a part of it, or its number.")],
    flags: Flags,
    outputs: Flags,
    rate: Rate = None,
    record: Annotated[Path | None, typer.Option(metavar="FILE", help="Keep the audio, as RF64.")] = None,
    separate: Separate = None,
    separate_by: SeparateBy = None,
) -> None:
    """Track live, from a sound card, until Ctrl-C."""
    stop = stop_on_signals()
    from ..io.write.sinks import Sinks
    from ..io.write.voices import VoiceFiles, check_folder
    from ..io.write.words import Summary
    from ..run.live import listening
    from ..run.settings import EngineSettings

    settings, count = EngineSettings.from_flags(flags).changed(separate=separate is not None), 0
    check_folder(separate, separate_by)
    if record is not None and record.is_file() and record.stat().st_size:
        raise InputError(f"{record} exists, and a recording is never overwritten; name another file")
    with (
        Sinks(outputs, settings.files, settings.microphones, settings.region, True, device, record) as sinks,
        listening(settings, device, rate, stop, record) as live,
    ):
        if voices := separate and VoiceFiles(separate, live.capture.card.sample_rate, True, separate_by):
            sinks.add(voices)
        sinks.add(summary := Summary())
        for _, frames in live:
            sinks.write(frames)
            count += len(frames)
        summary.count(live.engine.closing_frame().turns)
        if voices:
            voices.write_audio(live.engine.flush_audio())
    for line in summary.lines():
        log.info("%s", line)
    log.info(
        "%d frames on %s, %s; %.2f s of audio dropped", count, live.engine.backend, live.engine.device, live.dropped_s
    )
