"""serve, fuse and ros."""

from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError
from .flags import ENGINE, OUTPUT, Flags, some, stop_on_signals, with_flags
from .tracking import AudioTopic, PoseTopic, Rate, SampleFormat, StreamChannels

Port = Annotated[int, typer.Option(min=0, max=65535, metavar="N", help="0 takes any free one.")]


@with_flags(flags=ENGINE)
def serve(
    flags: Flags,
    device: Annotated[str | None, typer.Option(metavar="NAME", help="Also follow this sound card.")] = None,
    rate: Rate = None,
    host: Annotated[str, typer.Option(metavar="ADDRESS", help="Any but loopback needs a token.")] = "127.0.0.1",
    port: Port = 8000,
    token: Annotated[
        str | None,
        typer.Option(
            envvar="GPUASLT_TOKEN", metavar="TEXT", help="What clients must show; better set as GPUASLT_TOKEN."
        ),
    ] = None,
    allow_host: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A name under which clients reach the service. Repeatable.")
    ] = None,
    allow_origin: Annotated[
        list[str] | None, typer.Option(metavar="URL", help="Another site whose pages may use the service. Repeatable.")
    ] = None,
    max_upload_mb: Annotated[int, typer.Option(min=1, metavar="N", help="In MiB.")] = 1024,
    max_streams: Annotated[
        int | None, typer.Option(min=1, max=2**16, metavar="N", help="Uploads and streams at once. Default: what fits.")
    ] = None,
    data_dir: Annotated[Path | None, typer.Option(metavar="FOLDER", help="Keep jobs here, across restarts.")] = None,
    max_jobs: Annotated[int, typer.Option(min=1, max=10_000, metavar="N", help="Jobs that are kept.")] = 256,
    max_jobs_mb: Annotated[int, typer.Option(min=1, metavar="N", help="Of all jobs together, in MiB.")] = 8192,
    keep_jobs_hours: Annotated[float, typer.Option(min=0, metavar="N", help="Then a job is deleted.")] = 168,
) -> None:
    """Serve the engine over HTTP and WebSocket, with a viewer."""
    from ..run.settings import EngineSettings
    from ..service.guard import Access
    from ..service.launch import serve_card

    names, origins = tuple(allow_host or ()), tuple(allow_origin or ())
    jobs = data_dir, max_jobs, max_jobs_mb * 2**20, keep_jobs_hours * 3600
    access = Access(host, token, names, origins, max_upload_mb * 2**20, max_streams or 0, *jobs)
    serve_card(EngineSettings.from_flags(flags), access, port, device, rate)


@with_flags(
    flags=some(ENGINE, "room", "region", "tracker", "seed", "exclude", "max_sources", "tracker_options", "config"),
    outputs=some(OUTPUT, "output", "output_format", "plot", "connect", "odas_rate", "mqtt_ca"),
)
def fuse(
    sources: Annotated[list[str], typer.Argument(metavar="mqtt://HOST | RESULTS.jsonl...")],
    flags: Flags,
    outputs: Flags,
    wait: Annotated[
        float, typer.Option(min=0, max=60, metavar="SECONDS", help="How long a late message is waited for.")
    ] = 0.3,
) -> None:
    """Track with the detections of several arrays."""
    stop = stop_on_signals()
    from ..io.write.sinks import Sinks
    from ..run.fusion.fuser import Fuser
    from ..run.fusion.sources import from_broker, from_files
    from ..run.settings import gather_settings

    arguments, live = gather_settings(flags), "://" in sources[0]
    if len(sources) > 1 and any("://" in source for source in sources):
        raise InputError("give one broker, or result files")
    fuser, files = Fuser(arguments), [] if live else list(map(Path, sources))
    with Sinks(outputs, [*files, *filter(None, [flags["config"]])], None, arguments["region"], live, "fused") as sinks:
        for report in from_broker(sources[0], wait, stop, outputs["mqtt_ca"]) if live else from_files(files, stop):
            for frame in fuser.take(report):
                sinks.write([frame])
        if stop.is_set() and not live:
            raise KeyboardInterrupt


@with_flags(flags={name: flag for name, flag in ENGINE.items() if name != "poses"})
def ros(
    flags: Flags,
    arguments: Annotated[
        list[str] | None, typer.Argument(metavar="[-- --ros-args ...]", help="ROS's own arguments.")
    ] = None,
    device: Annotated[str | None, typer.Option(metavar="NAME", help="A sound card, in place of --audio-topic.")] = None,
    audio_topic: AudioTopic = None,
    pose_topic: PoseTopic = None,
    rate: Rate = None,
    sample_format: SampleFormat = None,
    stream_channels: StreamChannels = None,
    frame_id: Annotated[
        str | None, typer.Option(metavar="NAME", help="Of the results. Default: that of the poses, or base_link.")
    ] = None,
) -> None:
    """Run as a ROS 2 node, until Ctrl-C."""
    stop = stop_on_signals()
    from ..run.settings import EngineSettings

    if (device is None) == (audio_topic is None):
        raise InputError("give either --device, for a sound card, or --audio-topic")
    if audio_topic and not rate:
        raise InputError("audio from a topic needs --rate, and --format unless it is s16le")
    settings = EngineSettings.from_flags(flags)
    try:
        from ..run.ros import RosOptions, run_node
    except ImportError as error:
        raise InputError(
            f"this needs ROS 2 ({error}). Source its setup.bash, and install gpuaslt with ROS's own Python, in a "
            "virtual environment that is made with --system-site-packages"
        ) from error
    topics = audio_topic, pose_topic
    run_node(
        settings, RosOptions(device, *topics, rate, sample_format, stream_channels, frame_id, arguments or []), stop
    )
