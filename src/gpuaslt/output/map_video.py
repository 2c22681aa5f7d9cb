"""Maps over time as a video, through ffmpeg."""

import subprocess
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from .._types import Floats
from ..errors import InputError, OutputError
from .files import replacing
from .map_context import Context
from .map_picture import MapPicture
from .own_files import MAKER

HOLD_S, HEADROOM = 3.0, 1.4  # for which the colours stay after the loudest frame; and their top, over its peak


def write_video(path: Path, context: Context, frames: Iterable[tuple[float, Floats]], range_db: float) -> None:
    """`frames` are times, with (points,) values. They are drawn as they come."""
    images = _images(MapPicture(context, range_db), frames)
    first = next(images)
    source = ["-f", "rawvideo", "-pix_fmt", "rgba", "-s", f"{first.shape[1]}x{first.shape[0]}"]
    source += ["-r", f"{context.plan.sample_rate / context.plan.step:.9g}", "-i", "-"]
    target = ["-vf", "crop=trunc(iw/2)*2:trunc(ih/2)*2", "-pix_fmt", "yuv420p", "-metadata", f"comment={MAKER}"]
    with replacing(path) as scratch:
        command = ["ffmpeg", "-v", "fatal", "-y", *source, *target, "-f", "mp4", f"file:{scratch}"]
        try:
            ffmpeg = subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0)
        except FileNotFoundError as error:
            raise InputError("a video needs the program ffmpeg; install it") from error
        with ffmpeg:
            assert ffmpeg.stdin
            with suppress(BrokenPipeError):
                for image in chain([first], images):
                    ffmpeg.stdin.write(image.data)
            said = ffmpeg.communicate()[1].decode(errors="replace").strip()
        if ffmpeg.returncode:
            raise OutputError(f"ffmpeg has failed: {said}")


def _images(picture: MapPicture, frames: Iterable[tuple[float, Floats]]) -> Iterator[Floats]:
    """The axes and the photo are drawn again only when the colours change their scale."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    canvas: Any = FigureCanvasAgg(picture.figure)
    top, since_s, background = 0.0, -np.inf, None
    for time, values in frames:
        peak = picture.top_of(values)
        if peak > top or time > since_s + HOLD_S:
            top, background = HEADROOM * max(peak, top / 10), None
        if peak >= top / HEADROOM**2 or background is None:
            since_s = time
        changing = [*picture.draw(values, top), picture.caption]
        for artist in changing:
            artist.set_animated(True)
        if background is None:
            canvas.draw()
            picture.figure.set_layout_engine("none")
            background = canvas.copy_from_bbox(picture.figure.bbox)
        canvas.restore_region(background)
        picture.caption.set_text(f"{time:.2f} s")
        for artist in changing:
            picture.figure.draw_artist(artist)
        yield np.array(canvas.buffer_rgba())
