"""Pictures of tracks."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._types import Floats
from ..errors import InputError
from ..geometry.box import Box
from ..results import Frame
from .files import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_ROWS = 20_000
PICTURE_SUFFIXES = (".png", ".svg", ".pdf", ".jpg")
Curve = tuple[Floats, Floats]  # times, and (times, 3) positions or directions; NaN where silent


def check_picture(path: Path | None) -> None:
    if path is not None and path.suffix.lower() not in PICTURE_SUFFIXES:
        raise InputError(f"a picture's name must end in {', '.join(PICTURE_SUFFIXES)}, and {path} does not")


def new_figure(width: float, height: float) -> "Figure":
    from matplotlib.figure import Figure

    return Figure((width, height), dpi=110, layout="constrained")


def save(figure: "Figure", path: Path) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch)


class TrackPlot:
    """Collects frames, ever more thinly so that memory stays flat, and draws them when it is closed."""

    def __init__(
        self,
        path: Path,
        microphones: Floats | None,
        region: Box | None,
        title: str = "",
        truth: list[Curve] | None = None,
        far: bool | None = None,
    ) -> None:
        self._path, self._microphones, self._region, self._title = path, microphones, region, title
        self._truth, self._far = truth or [], region is None if far is None else far
        self._rows: list[tuple[float, ...]] = []  # frame, time, source (0 for a detection), active, x, y, z
        self._frames, self._stride, self._end = 0, 1, 0.0

    def write(self, frame: Frame) -> None:
        self.add(frame.to_dict())

    def add(self, frame: dict[str, Any]) -> None:
        if self._frames % self._stride == 0:
            self._rows += [
                (
                    self._frames,
                    frame["time"],
                    one.get("source", one.get("id", 0)),
                    one.get("active", True),
                    *one["direction" if self._far else "position"],
                )
                for one in frame["detections"] + frame["tracks"]
            ]
        self._frames, self._end = self._frames + 1, frame["time"]
        if len(self._rows) > MOST_ROWS:
            self._stride *= 2
            self._rows = [row for row in self._rows if row[0] % self._stride == 0]

    def close(self) -> None:
        if not self._frames:
            return
        rows, figure = np.reshape(self._rows, (-1, 7)), new_figure(11, 4.8)
        names = ["azimuth (\u00b0)", "elevation (\u00b0)"] if self._far else ["x (m)", "y (m)", "z (m)"]
        axes: Any = figure.subplot_mosaic([[name] if self._far else ["room", name] for name in names])
        for times, points in self._truth:
            self._draw(axes, names, times, points, color="black", lw=0.8, ls="-", zorder=4)
        detections = rows[rows[:, 2] == 0]
        self._draw(axes, names, detections[:, 1], detections[:, 4:], color="0.7", marker=".", ms=2.5)
        for order, number in enumerate(np.unique(rows[rows[:, 2] > 0, 2])):
            for active in (1, 0):
                own = rows[(rows[:, 2] == number) & (rows[:, 3] == active)]
                self._draw(
                    axes,
                    names,
                    own[:, 1],
                    own[:, 4:],
                    f"source {number:.0f}" if active and order < 10 else None,
                    color=f"C{(number - 1) % 10:.0f}",
                    marker="o",
                    ms=3.5,
                    mew=0,
                    alpha=0.9 if active else 0.25,
                )
        self._label(figure, axes, names)
        save(figure, self._path)

    def _draw(
        self, axes: Any, names: list[str], times: Floats, points: Floats, label: str | None = None, **style: Any
    ) -> None:
        x, y, z = points.T
        values = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]) if self._far else points.T
        for name, series in zip(names, values):
            axes[name].plot(times, series, label=label if name == names[0] else None, **{"ls": ""} | style)
        if not self._far:
            axes["room"].plot(x, y, **{"ls": ""} | style)

    def _label(self, figure: "Figure", axes: Any, names: list[str]) -> None:
        for at, name in enumerate(names):
            axes[name].set(ylabel=name, xlim=(0, self._end * 1.01), xlabel="time (s)" * (name == names[-1]))
            axes[name].grid(alpha=0.3)
            if self._far:
                axes[name].set(ylim=(-185, 185) if at == 0 else (-92, 92), yticks=np.arange(-2, 3) * 90 // (at + 1))
            elif self._region and self._region.high[at] > self._region.low[at]:
                axes[name].set_ylim(self._region.low[at], self._region.high[at])
        if not self._far:
            if self._region:
                (left, bottom, _), (right, top, _) = self._region.low, self._region.high
                axes["room"].plot([left, right, right, left, left], [bottom, bottom, top, top, bottom], "0.3", lw=1.5)
            if self._microphones is not None:
                axes["room"].plot(*self._microphones.T[:2], "k^", ms=4, label="microphones")
            axes["room"].set(xlabel="x (m)", ylabel="y (m)", aspect="equal", title="from above")
        axes[names[0]].plot([], [], ".", color="0.7", label="detections")
        if self._truth:
            axes[names[0]].plot([], [], "k", lw=0.8, label="truth")
        figure.legend(loc="outside lower center", ncols=7, frameon=False)
        figure.suptitle(self._title, parse_math=False)
