"""A sound map, as `sound_map` gives it."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._types import Floats
from ...camera.arrays import to_host
from ...camera.clean_sc import list_sources
from ...errors import InputError, as_argument, option_named
from ...results.frames import Fault
from ..read.options import checked_number
from .figures import PICTURE_SUFFIXES, check_picture, save_figure
from .files import MAP_ARRAYS, check_outputs, replacing
from .map_context import Context
from .map_picture import RANGE_DB, MapPicture, first_in_words, write_video
from .map_report import report_page, table_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAP_SUFFIXES = (".npz", ".csv", ".html", ".mp4", *PICTURE_SUFFIXES)


def check_map_name(path: Path, is_over_time: bool) -> None:
    if path.suffix.lower() not in MAP_SUFFIXES:
        raise InputError(f"a map's name must end in {', '.join(MAP_SUFFIXES)}, and {path} does not")
    if path.suffix.lower() == ".mp4" and not is_over_time:
        raise InputError(f"a video needs maps over time, as from {option_named('every_s', 0.04)}")


def videos(paths: Iterable[Path]) -> list[Path]:
    """Which are named like recordings."""
    return [path for path in paths if path.suffix.lower() == ".mp4"]


class SoundMap:
    """The steered response of a recording, on a regular grid.

    points
        (points, 3) positions in metres, or unit vectors from the middle of the array.
    power
        (points,) the response at each, over all bands. points[power.argmax()] is the strongest source. Unless the map
        is deconvolved, it may be a little below zero away from the sources.
    image
        The same values, in the shape of the grid. It is NaN behind a flat array, where `points` has none.
    axes
        The grid's ticks by name, in the order of the image's axes: x, y and z; azimuth_deg and elevation_deg; or, in a
        camera's view, right and up, as the tangents of the angles from its middle.
    band, bands_hz
        The lowest and the highest frequency that were used, and each band's nominal one, in Hz.
    levels_db
        (bands, points): a source's level as heard at the array's centre, and -inf where there is nothing. It is None
        for SRP-PHAT.
    times
        With `every_s`, the middle of each stretch, in seconds. power, image and levels_db then have a first axis of
        time, and before it one of recordings if the audio had one.
    warnings
        What the checks of the channels have found.
    """

    def __init__(self, powers: Floats, times: Floats | None, warnings: Sequence[Fault], context: Context) -> None:
        self._powers, self._context, self.times, self.warnings = powers, context, times, tuple(warnings)
        bands, self.axes = context.plan.bands, context.axes
        self.points, self.bands_hz = context.points, bands.nominal_hz
        self.band = float(bands.edges_hz[0, 0]), float(bands.edges_hz[-1, 1])

    @cached_property
    def power(self) -> Floats:
        with self._context.device:
            return self._powers.sum(axis=-2)

    @cached_property
    def image(self) -> Floats:
        with self._context.device:
            return self._context.in_the_grid(self.power)

    @cached_property
    def levels_db(self) -> Floats | None:
        with self._context.device:
            return (
                None if self._context.plan.phat else self._context.decibels(self._context.at_the_centre(self._powers))
            )

    def sources(self, region: Any = None) -> dict[str, Floats]:
        """Columns, loudest first: x, y, z or azimuth_deg and elevation_deg; level_db; and band_levels_db.

        With a `region`, which is two corners in the map's axes or a list of such, each row is the sum over one of them.
        """
        context, powers = self._context, self._cleaned
        if region is None:
            middles = np.rint(np.sqrt(context.plan.bands.edges_hz.prod(axis=1)) / context.plan.bin_hz).astype(int)
            with context.device:
                places, powers = list_sources(context.beams, powers, middles)
        else:
            inside = context.plan.lattice.within(self._corners(region) - context.axes_origin)
            weights = (powers.sum(axis=0, dtype=float) + 1e-60) * inside
            places = weights @ context.plan.lattice.points / weights.sum(axis=1, keepdims=True)
            powers = inside @ powers.T.astype(float)
        levels = {"level_db": context.decibels(powers.sum(axis=1)), "band_levels_db": context.decibels(powers)}
        return context.columns_of(places) | levels

    def plot(self, path: str | os.PathLike[str] | None = None, *, range_db: float = RANGE_DB) -> "Figure":
        """Draw the map, and give the Matplotlib figure. Of a room, each view shows the highest value along its depth.

        With a `path`, the picture is saved there. Without, a notebook shows it, and so does matplotlib.pyplot.show().
        A map of levels shows the highest `range_db`. Maps over time are drawn as their mean.
        """
        target = None if path is None else Path(path)
        check_picture(target)
        check_outputs([target], self._context.files)
        figure = self._figure(range_db, target is None)
        if target:
            save_figure(figure, target)
        return figure

    def save(self, path: str | os.PathLike[str], *, range_db: float = RANGE_DB, region: Any = None) -> None:
        """Write a picture, such as .png; the arrays as .npz; the sources as .csv; a report as .html; or an .mp4 video.

        `range_db` is as in `plot`, and `region` as in `sources`.
        """
        check_map_name(target := Path(path), self.times is not None)
        check_outputs([target], self._context.files, videos([target]))
        if (suffix := target.suffix.lower()) in PICTURE_SUFFIXES:
            self.plot(target, range_db=range_db)
        elif suffix == ".mp4":
            self.save_with((), target, range_db)
        elif suffix == ".npz":
            with replacing(target) as scratch, open(scratch, "wb") as file:
                np.savez(file, **self._arrays())
        else:
            text = self.table(region) if suffix == ".csv" else self._report(range_db, region)
            with replacing(target) as scratch:
                scratch.write_text(text, "utf-8")

    def table(self, region: Any = None) -> str:
        """The sources, as CSV."""
        return table_text(self.sources(region), self.bands_hz)

    def _frames(self) -> list[tuple[float, Floats]]:
        """Each time, with the (points,) values that a picture of it shows."""
        if self.times is None or self._powers.ndim != 3:
            raise InputError("a video is of one recording's maps over time")
        return list(zip(self.times.tolist(), self._shown(self._powers)))

    def save_with(self, later: Iterable["SoundMap"], path: Path, range_db: float) -> None:
        """A video of these maps and of those that follow them."""
        frames = chain.from_iterable(map(SoundMap._frames, chain([self], later)))
        write_video(
            path, replace(self._context, stretch_s=None), frames, checked_number("the range", range_db, 1.0, 100.0)
        )

    def __repr__(self) -> str:
        shown = self._shown(self._mean)
        peak = self._context.columns_of(self._context.plan.lattice.points[[shown.argmax()]])
        found = f"the peak is at {first_in_words(peak)}" if shown.max() > 0 else "no source stands out"
        return f"{self._context.heading}, {len(self.points)} points: {found}"

    @cached_property
    def _mean(self) -> Floats:
        """(bands, points) on the host."""
        with self._context.device:
            return to_host(self._powers.reshape(-1, *self._powers.shape[-2:]).mean(axis=0))

    @cached_property
    def _cleaned(self) -> Floats:
        context = self._context
        if self._powers.ndim - (self.times is not None) > 2:
            raise InputError("a list of sources is of one recording")
        if not (context.plan.deconvolve or context.cleaned):
            raise InputError(f"a list of sources needs a map made with {as_argument('deconvolve', 'True')}")
        with context.device:
            return context.at_the_centre(context.cleaned() if context.cleaned else self._mean)

    def _shown(self, powers: Floats) -> Floats:
        with self._context.device:
            summed = to_host(powers.sum(axis=-2))
            return summed if self._context.plan.phat else self._context.at_the_centre(summed)

    def _corners(self, region: Any) -> Floats:
        try:
            return np.array(region, float).reshape(-1, 2, len(self.axes))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"a region to sum is two corners, each of {', '.join(self.axes)}; not {region!r}"
            ) from error

    def _figure(self, range_db: float, is_shown: bool = False, marked: dict[str, Floats] | None = None) -> "Figure":
        picture = MapPicture(self._context, checked_number("the range", range_db, 1.0, 100.0), is_shown)
        picture.draw(picture.image_of(shown := self._shown(self._mean)))
        if marked is None and self._context.plan.deconvolve and self._powers.ndim - (self.times is not None) == 2:
            marked = self.sources()
        picture.mark(shown, marked)
        return picture.figure

    def _report(self, range_db: float, region: Any) -> str:
        sources = self.sources(region)
        return report_page(self._context, self._figure(range_db, marked=sources), sources, self.warnings)

    def _arrays(self) -> dict[str, Any]:
        named = {name: getattr(self, name) for name in (*MAP_ARRAYS, "bands_hz", "levels_db", "times")} | self.axes
        return {name: one.get() if hasattr(one, "get") else one for name, one in named.items() if one is not None}
