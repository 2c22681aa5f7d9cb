"""The picture of a sound map: a line, a plane, three views of a room, all directions, or a camera's view."""

import subprocess
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from ..._types import Floats
from ...errors import InputError, OutputError
from ...geometry.lattice import directions_at
from .figures import new_figure, set_title
from .files import MAKER, replacing
from .map_context import Context
from .words import point_in_words

RANGE_DB = 15.0  # below the peak, that a map of levels shows
FAINTEST_PHAT = 0.02  # that is drawn in the hottest colour
BLOB_SHARE = 0.015  # of the picture's width: the radius with which a deconvolved point is drawn
MOST_MARKED, PHOTO_PIXELS, LENS_PIXELS = 12, 1600, 320
VIEWS: dict[tuple[str, ...], str] = {
    ("x", "y"): "from above",
    ("x", "z"): "from the front",
    ("y", "z"): "from the side",
}
LABELS = {name: f"{name} (m)" for name in "xyz"} | {f"{one}_deg": f"{one} (\u00b0)" for one in ("azimuth", "elevation")}
MARK_COLOUR = "#4cc2ff"


def read_photo(path: Path) -> Floats:
    """(rows, columns, 3), upright as its camera noted."""
    from PIL import Image, ImageOps

    try:
        with Image.open(path) as opened:
            photo = ImageOps.exif_transpose(opened).convert("RGB")  # type: ignore[union-attr]
    except (OSError, ValueError, Image.DecompressionBombError) as error:
        raise InputError(f"the photo {path} cannot be read: {getattr(error, 'strerror', None) or error}") from error
    photo.thumbnail((PHOTO_PIXELS, PHOTO_PIXELS))
    return np.asarray(photo)


def first_in_words(columns: dict[str, Floats]) -> str:
    """Of the first row."""
    return point_in_words(
        [columns[name][0] for name in ("xyz" if "x" in columns else ("azimuth_deg", "elevation_deg"))]
    )


class MapPicture:
    def __init__(self, context: Context, range_db: float, is_shown: bool = False) -> None:
        from matplotlib import cm, colors

        self._context, self._range_db, self._axes = context, range_db, context.axes
        names = [name for name, ticks in self._axes.items() if len(ticks) > 1] or [next(iter(self._axes))]
        self._views: list[tuple[str, ...]] = list(VIEWS) if len(names) == 3 else [tuple(names)]
        size = (12, 4) if len(names) == 3 else (8, 4 if "azimuth_deg" in names else 5.6)
        self.figure = new_figure(*size, shown=is_shown)
        widths = [np.ptp(self._axes[view[0]]) for view in self._views] if len(names) == 3 else None
        self._panels = self.figure.subplots(1, len(self._views), squeeze=False, width_ratios=widths)[0]
        self._scale: Any = cm.ScalarMappable(colors.Normalize(0, 1), "inferno")
        self._drawn: list[Any] = []
        self._unit = "SRP-PHAT" if context.plan.phat else f"level at the array ({context.unit})"
        if len(names) > 1 or context.lens:
            self.figure.colorbar(self._scale, ax=self._panels, label=self._unit, shrink=0.8)
        set_title(self.figure, context.heading)
        self.caption = self.figure.supxlabel(" ", fontsize="medium")

    def image_of(self, values: Floats) -> Floats:
        """Of (points,) powers."""
        image = self._context.in_the_grid(values)
        return _as_blobs(image) if self._context.plan.deconvolve else image

    def draw(self, image: Floats, top: float | None = None) -> list[Any]:
        """With `top` in the hottest colour. Gives what has been drawn anew."""
        context = self._context
        self._scale.set_clim(*self._limits(image, np.nanmax(image) if top is None else top))
        shown = image if context.plan.phat else context.decibels(np.maximum(image, 1e-30))
        for drawn in self._drawn:
            drawn.remove()
        if context.lens:
            self._drawn = [self._draw_through_the_lens(self._panels[0], shown)]
        else:
            self._drawn = [self._draw_view(panel, view, shown) for panel, view in zip(self._panels, self._views)]
        return self._drawn

    def mark(self, values: Floats, sources: dict[str, Floats] | None) -> None:
        """Number the sources, or else ring the peak."""
        context = self._context
        if not values.max() > (FAINTEST_PHAT if context.plan.phat else 0) or (sources and not len(sources["level_db"])):
            self.caption.set_text("No source stands out.")
            return
        marked = sources or context.columns_of(context.plan.lattice.points[[values.argmax()]])
        self.caption.set_text(f"{'Source 1' if sources else 'The peak'} is at {first_in_words(marked)}.")
        is_drawn = sources["level_db"] > sources["level_db"].max() - self._range_db if sources else np.ones(1, bool)
        for panel, view in zip(self._panels, self._views if len(self._views[0]) > 1 or context.lens else []):
            places = self._seen(marked) if context.lens else np.column_stack([marked[name] for name in view])
            for row in np.flatnonzero(is_drawn)[:MOST_MARKED]:
                panel.plot(*places[row], "o", ms=20, mfc="none", mec=MARK_COLOUR, scalex=False, scaley=False)
                if sources:
                    panel.annotate(
                        row + 1, places[row], (10, 10), textcoords="offset points", color=MARK_COLOUR, weight="bold"
                    )

    def _limits(self, image: Floats, top: float) -> tuple[float, float]:
        if self._context.plan.phat:
            return float(min(np.nanpercentile(image, 10), top / 2)), max(top, FAINTEST_PHAT)
        top_db = float(self._context.decibels(np.array(top if top > 0 else 1.0)))
        return top_db - self._range_db, top_db

    def _draw_view(self, panel: Any, view: tuple[str, ...], image: Floats) -> Any:
        if len(view) == 1:
            panel.set(xlabel=LABELS[view[0]], ylabel=self._unit)
            return panel.plot(self._axes[view[0]], image.ravel().clip(self._scale.norm.vmin), "C0")[0]
        shown = [list(self._axes).index(name) for name in view]
        depth = tuple(set(range(image.ndim)) - set(shown))
        flat = np.fmax.reduce(image, axis=depth) if depth else image
        extent = [edge for name in view for edge in _edges(self._axes[name])]
        drawn = panel.imshow(flat.T, self._scale.cmap, self._scale.norm, origin="lower", extent=extent)
        if self._drawn:
            return drawn
        panel.set(
            xlabel=LABELS[view[0]], ylabel=LABELS[view[1]], title=VIEWS.get(view) if len(self._views) > 1 else None
        )
        if "x" not in self._axes:
            panel.set(xticks=range(-120, 181, 60), aspect="auto")
        elif len(self._views) > 1:
            microphones = (self._context.plan.array.positions + self._context.origin).T[shown]
            panel.plot(*microphones, "+", color="0.6", ms=4, mew=0.6, scalex=False, scaley=False, label="microphones")
            self._panels[0].legend(fontsize="small", loc="lower left", framealpha=0.3, labelcolor="white")
        return drawn

    def _draw_through_the_lens(self, panel: Any, image: Floats) -> Any:
        lens, photo = self._context.lens, self._context.photo
        assert lens
        half = lens.half_width * np.array([1, 3 / 4 if photo is None else photo.shape[0] / photo.shape[1]])
        extent = -half[0], half[0], -half[1], half[1]
        if "right" not in self._axes:
            image = self._plane_as_seen(image, half)
        colours = self._scale.to_rgba(image.T)
        if photo is not None:  # what is below the range lets the photo show
            colours[..., 3] = 0.85 * np.sqrt(np.nan_to_num(self._scale.norm(image.T).filled(0)).clip(0, 1))
        if not self._drawn:
            if photo is not None:
                panel.imshow(photo, extent=extent)
            for axis, name, reach in zip((panel.xaxis, panel.yaxis), ("to the right", "upwards"), half):
                every = 5 if lens.half_width < 0.4 else 10 if lens.half_width < 1.5 else 20
                degrees = [one for one in range(-80, 81, every) if abs(np.tan(np.radians(one))) <= reach + 1e-9]
                axis.set_ticks(np.tan(np.radians(degrees)), degrees)
                axis.set_label_text(f"{name} (\u00b0)")
        return panel.imshow(colours, origin="lower", extent=extent, interpolation="bilinear")

    def _plane_as_seen(self, image: Floats, half: Floats) -> Floats:
        lattice, lens = self._context.plan.lattice, self._context.lens
        assert lens
        ticks = [np.linspace(-side, side, round(LENS_PIXELS * side / half[0])) for side in half]
        rays, fixed = lens.rays(np.stack(np.meshgrid(*ticks, indexing="ij"), -1)), image.shape.index(1)
        with np.errstate(divide="ignore", invalid="ignore"):
            depths = lattice.firsts[fixed] / rays[..., fixed, None]
            places = np.where(depths > 0, lattice.ticks_of(rays * depths), -1)
        places[..., fixed] = 0
        return ndimage.map_coordinates(image, np.moveaxis(places, -1, 0), order=1, cval=np.nan)

    def _seen(self, columns: dict[str, Floats]) -> Floats:
        assert self._context.lens
        values = np.column_stack(list(columns.values())[: 3 if "x" in columns else 2])
        return self._context.lens.places(values - self._context.origin if "x" in columns else directions_at(values))


def _as_blobs(image: Floats) -> Floats:
    """Each point is spread, and keeps its value in the middle. So a blob's peak is about its source's level."""
    radius, spread = max(BLOB_SHARE * max(image.shape), 1), np.nan_to_num(image)
    bell = np.exp(-0.5 * (np.arange(-int(5 * radius), int(5 * radius) + 1) / radius) ** 2)
    for axis in range(image.ndim):
        spread = ndimage.convolve1d(spread, bell, axis, mode="constant")
    return spread + 0 * image


def _edges(ticks: Floats) -> tuple[float, float]:
    return 1.5 * ticks[0] - ticks[1] / 2, 1.5 * ticks[-1] - ticks[-2] / 2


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
        peak = float(np.nanmax(image := picture.image_of(values)))
        if peak > top or time > since_s + HOLD_S:
            top, background = HEADROOM * max(peak, top / 10), None
        if peak >= top / HEADROOM**2 or background is None:
            since_s = time
        changing = [*picture.draw(image, top), picture.caption]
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
