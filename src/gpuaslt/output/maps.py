"""A sound map, as `sound_map` gives it, with its picture."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._types import Floats
from ..errors import InputError
from ..geometry.lattice import Lattice
from ..results import angles_deg
from .figures import PICTURE_SUFFIXES, check_picture, new_figure, save_figure, set_title
from .files import check_outputs, replacing
from .own_files import MAP_ARRAYS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

RANGE_DB = 12.0  # below the peak, that a map of levels shows
VIEWS = {("x", "y"): "from above", ("x", "z"): "from the front", ("y", "z"): "from the side"}
LABELS = {"x": "x (m)", "y": "y (m)", "z": "z (m)"} | {
    "azimuth_deg": "azimuth (\u00b0)",
    "elevation_deg": "elevation (\u00b0)",
}


def check_map_name(path: Path) -> None:
    if path.suffix.lower() not in (".npz", *PICTURE_SUFFIXES):
        raise InputError(f"a map's name must end in .npz, {', '.join(PICTURE_SUFFIXES)}, and {path} does not")


class SoundMap:
    """The steered response of a recording, on a regular grid.

    points
        (points, 3) positions in metres, or unit vectors from the middle of the array.
    power
        (points,) the response at each. points[power.argmax()] is the strongest source.
    image
        The same values, in the shape of the grid. It is NaN behind a flat array, where `points` has none.
    axes
        The grid's ticks by name, in the order of the image's axes: x, y and z, or azimuth_deg and elevation_deg.
    band
        The lowest and the highest frequency that were used, in Hz.
    """

    def __init__(
        self,
        lattice: Lattice,
        power: Floats,
        band: tuple[float, float],
        phat: bool,
        microphones: Floats,
        title: str,
        inputs: Sequence[Path],
    ) -> None:
        self.points, self.power, self.axes, self.band = lattice.points, power, lattice.axes, band
        self.image = np.full(lattice.searched.shape, np.nan, np.float32)
        self.image[lattice.searched] = power
        self._phat, self._microphones, self._title, self._inputs = phat, microphones, title, inputs

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the map, and give the Matplotlib figure. Of a room, each view shows the highest value along its depth.

        With a `path`, the picture is saved there. Without, a notebook shows it, and so does matplotlib.pyplot.show().
        """
        target = None if path is None else Path(path)
        check_picture(target)
        check_outputs([target], self._inputs)
        names = [name for name, ticks in self.axes.items() if len(ticks) > 1]
        views = list(VIEWS) if len(names) == 3 else [tuple(names)]
        figure = new_figure(*(12, 4) if len(views) == 3 else (8, 5.5 if "x" in names else 4), shown=target is None)
        widths = [np.ptp(self.axes[view[0]]) for view in views] if len(views) == 3 else None
        panels = figure.subplots(1, len(views), squeeze=False, width_ratios=widths)[0]
        values, unit = self._shown_values()
        if len(names) < 2:
            name = names[0] if names else "x"
            panels[0].plot(self.axes[name], values.ravel())
            panels[0].set(xlabel=LABELS[name], ylabel=unit)
        else:
            drawn = [self._draw_view(panel, view, values) for panel, view in zip(panels, views)]
            figure.colorbar(drawn[0], ax=panels, label=unit, shrink=0.8)
        set_title(figure, f"{self._title}, {self.band[0]:.0f} to {self.band[1]:.0f} Hz")
        figure.supxlabel(f"The peak is at {self._peak_in_words()}.", fontsize="medium")
        if target:
            save_figure(figure, target)
        return figure

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a picture, such as .png, or an .npz file with points, power, image, band and each of the axes."""
        target = Path(path)
        check_map_name(target)
        if target.suffix.lower() != ".npz":
            self.plot(target)
            return
        check_outputs([target], self._inputs)
        arrays: dict[str, Any] = {name: getattr(self, name) for name in MAP_ARRAYS}
        arrays.update(self.axes)
        with replacing(target) as scratch, open(scratch, "wb") as file:
            np.savez(file, **arrays)

    def __repr__(self) -> str:
        band = f"{self.band[0]:.0f} to {self.band[1]:.0f} Hz"
        return f"{self._title}, {band}, {len(self.points)} points: the peak is at {self._peak_in_words()}"

    def _peak_in_words(self) -> str:
        peak = self.points[self.power.argmax()].tolist()
        if "x" in self.axes:
            return "x {:.2f}, y {:.2f}, z {:.2f} m".format(*peak)
        return "azimuth {}\u00b0, elevation {}\u00b0".format(*map(round, angles_deg(*peak)))

    def _shown_values(self) -> tuple[Floats, str]:
        if self._phat:
            return self.image, "SRP-PHAT"
        floor = max(self.power.max() * 10 ** (-RANGE_DB / 10), 1e-30)
        return 10 * np.log10(np.maximum(self.image, floor)), "level at the microphones (dB re full scale)"

    def _draw_view(self, panel: Any, view: Sequence[str], values: Floats) -> Any:
        names = list(self.axes)
        shown = [names.index(name) for name in view]
        depth = tuple(set(range(len(names))) - set(shown))
        across, up = (self.axes[name] for name in view)
        lowest = np.nanpercentile(values, 10) if self._phat else np.nanmax(values) - RANGE_DB
        flat = np.fmax.reduce(values, axis=depth) if depth else values
        drawn = panel.pcolormesh(across, up, flat.T, cmap="inferno", vmin=lowest, vmax=np.nanmax(values))
        drawn.set_rasterized(True)
        peak = np.unravel_index(np.nanargmax(flat), flat.shape)
        panel.plot(across[peak[0]], up[peak[1]], "o", ms=16, mfc="none", mec="#4cc2ff")
        panel.set(xlabel=LABELS[view[0]], ylabel=LABELS[view[1]], aspect="equal", title=VIEWS.get((view[0], view[1])))
        if "x" in self.axes:
            panel.set(xlim=panel.get_xlim(), ylim=panel.get_ylim())
            panel.plot(*self._microphones.T[shown], ".", color="white", ms=3)
        else:
            panel.set(xticks=range(-180, 181, 60), aspect="auto")
        return drawn
