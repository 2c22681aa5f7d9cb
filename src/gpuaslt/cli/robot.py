"""ros."""

from typing import Annotated

import typer

from ..errors import InputError
from .flags import ENGINE, Flags, stop_on_signals, with_flags
from .tracking import AudioTopic, PoseTopic, Rate, SampleFormat, StreamChannels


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
        from ..run.ros.node import RosOptions, run_node
    except ImportError as error:
        raise InputError(
            f"this needs ROS 2 ({error}). Source its setup.bash, and install gpuaslt with ROS's own Python, in a "
            "virtual environment that is made with --system-site-packages"
        ) from error
    topics = audio_topic, pose_topic
    run_node(
        settings, RosOptions(device, *topics, rate, sample_format, stream_channels, frame_id, arguments or []), stop
    )
