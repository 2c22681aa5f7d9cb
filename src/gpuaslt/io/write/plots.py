"""Pictures of tracks: the view from above, beside each coordinate against time."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._types import Floats
from ...geometry.array import spacings
from ...geometry.box import Box
from ...results.frames import Frame
from .figures import colour_of, new_figure, save_figure, set_title

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_ROWS = 20_000
MOST_IN_LEGEND, MOST_NUMBERED = 10, 24  # sources; and microphones
LEAST_SPAN_DEG, LEAST_SPAN_M = 20.0, 0.5  # of an axis, so that a talker who stands still is not blown up to noise
ABOVE = "from above"
Curve = tuple[Floats, Floats]  # times, and (times, 3) positions or directions; NaN where silent


class TrackPlot:
    """Collects frames, ever more thinly so that memory stays flat. With a path, it is saved when it is closed."""

    def __init__(
        self,
        path: Path | None,
        microphones: Floats | None,
        region: Box | None,
        title: str = "",
        truth: list[Curve] | None = None,
        far: bool | None = None,
    ) -> None:
        self._path, self._microphones, self._region, self._title = path, microphones, region, title
        self._truth, self._far = truth or [], region is None if far is None else far
        self._rows: list[tuple[float, ...]] = []  # frame, time, source (0 for a detection), active, x, y, z
        self._centres: list[list[float]] = []  # of the array, whenever it has moved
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
            if "centre" in frame and [frame["centre"]] != self._centres[-1:]:
                self._centres.append(frame["centre"])
        self._frames, self._end = self._frames + 1, frame["time"]
        if len(self._rows) + len(self._centres) > MOST_ROWS:
            self._stride, self._centres = 2 * self._stride, self._centres[::2]
            self._rows = [row for row in self._rows if row[0] % self._stride == 0]

    def close(self) -> None:
        if self._frames and self._path:
            save_figure(self.draw(), self._path)

    def draw(self, shown: bool = False) -> "Figure":
        rows, figure = np.reshape(self._rows, (-1, 7)), new_figure(11, 4.8, shown)
        times, sources, active, points = rows[:, 1], rows[:, 2], rows[:, 3], rows[:, 4:]
        # The axes fit the tracks and the truth. A stray detection does not stretch them.
        wanted = np.vstack([points[sources > 0] if sources.any() else points, *(curve for _, curve in self._truth)])
        wanted = wanted[np.isfinite(wanted).all(axis=1)]
        panels = _Angles(figure, wanted) if self._far else _Positions(figure, wanted, self._region)
        for truth_times, curve in self._truth:
            panels.draw(truth_times, curve, color="black", lw=0.8, ls="-", zorder=4)
        panels.draw(times[sources == 0], points[sources == 0], color="0.7", marker=".", ms=2.5)
        for order, source in enumerate(np.unique(sources[sources > 0]).astype(int).tolist()):
            style = {"color": colour_of(source), "marker": "o", "ms": 3.5, "mew": 0}
            heard, silent = (sources == source) & (active == 1), (sources == source) & (active == 0)
            panels.draw(times[silent], points[silent], alpha=0.2, **style)
            panels.draw(times[heard], points[heard], **style)
            if order < MOST_IN_LEGEND:
                panels.above.plot([], [], ls="", label=f"source {source}", **style | {"ms": 6})
        if len(self._centres) > 1:
            if not self._far:
                panels.above.plot(*np.transpose(self._centres)[:2], "k--", lw=1, label="the array's path")
        elif self._microphones is not None:
            self._draw_microphones(panels.above, panels.place_microphones(self._microphones))
        panels.above.plot([], [], "o", color="0.4", alpha=0.2, mew=0, label="held while silent")
        panels.above.plot([], [], ".", color="0.7", label="detections")
        if self._truth:
            panels.above.plot([], [], "k", lw=0.8, label="truth")
        panels.finish(self._end)
        figure.legend(loc="outside lower center", ncols=7, frameon=False)
        set_title(figure, self._title)
        return figure

    def _draw_microphones(self, above: Any, places: Floats) -> None:
        above.plot(*places.T, "k^", ms=4, label="microphones")
        if len(places) > MOST_NUMBERED:
            return
        apart = spacings(above.transData.transform(places))  # in pixels
        for number, place in enumerate(places):
            if not (apart[number, :number] < 8).any():
                above.annotate(str(number), place, (3, 3), textcoords="offset points", fontsize=7)


class _Panels:
    """`above` is the view from above, and `series` has a panel for each coordinate."""

    def __init__(self, figure: "Figure", labels: list[str], polar: bool) -> None:
        options: Any = {ABOVE: {"projection": "polar"}} if polar else {}
        axes = figure.subplot_mosaic([[ABOVE, label] for label in labels], per_subplot_kw=options, width_ratios=[2, 3])
        self.above: Any = axes[ABOVE]
        self.series: list[Any] = [axes[label] for label in labels]
        for panel, label in zip(self.series, labels):
            panel.set(ylabel=label)
            panel.grid(alpha=0.3)

    def finish(self, end_s: float) -> None:
        for panel in self.series:
            panel.set_xlim(0, end_s * 1.01 or 1)
            panel.tick_params(labelbottom=panel is self.series[-1])
        self.series[-1].set(xlabel="time (s)")

    def _fit(self, values: Floats, least_span: float) -> None:
        for panel, column in zip(self.series, values.T if len(values) else ()):
            half = max(0.6 * np.ptp(column), least_span / 2)
            middle = (column.min() + column.max()) / 2
            panel.set_ylim(middle - half, middle + half)


class _Positions(_Panels):
    def __init__(self, figure: "Figure", wanted: Floats, region: Box | None) -> None:
        self._axes = [axis for axis in range(3) if not region or region.high[axis] > region.low[axis]]
        super().__init__(figure, [f"{'xyz'[axis]} (m)" for axis in self._axes], polar=False)
        self._fit(wanted[:, self._axes], LEAST_SPAN_M)
        self.above.set(xlabel="x (m)", ylabel="y (m)", aspect="equal", title=ABOVE)
        if region:
            (left, bottom, _), (right, top, _) = region.low, region.high
            self.above.plot([left, right, right, left, left], [bottom, bottom, top, top, bottom], "0.3", lw=1.5)

    def draw(self, times: Floats, points: Floats, **style: Any) -> None:
        self.above.plot(*points.T[:2], **{"ls": ""} | style)
        for panel, axis in zip(self.series, self._axes):
            panel.plot(times, points[:, axis], **{"ls": ""} | style)

    def place_microphones(self, microphones: Floats) -> Floats:
        self.above.update_datalim(microphones[:, :2])
        self.above.autoscale_view()
        return microphones[:, :2]


class _Angles(_Panels):
    """From above, straight up is in the middle. Against time, the circle is cut where nobody stands."""

    def __init__(self, figure: "Figure", wanted: Floats) -> None:
        super().__init__(figure, ["azimuth (\u00b0)", "elevation (\u00b0)"], polar=True)
        self._cut_deg = -180.0
        angles = self._angles(wanted)
        self._cut_deg = _widest_gap_deg(angles[:, 0])
        self.series[0].set_ylim(-180, 180)
        self.series[1].set_ylim(-90, 90)
        self._fit(self._angles(wanted), LEAST_SPAN_DEG)
        self.series[0].yaxis.set_major_formatter(lambda degrees, _: f"{180 - (180 - degrees) % 360:g}")
        self.series[0].locator_params("y", steps=[1, 2, 3, 6, 9, 10])
        self._reach_deg = 90 - min(30 * np.floor(angles[:, 1].min(initial=0) / 30 + 0.1), 0)
        rings, spokes = np.arange(30, self._reach_deg + 1, 30), np.arange(0, 360, 45)
        self.above.set_rgrids(rings, [f"{90 - ring:g}\u00b0" for ring in rings], angle=67, fontsize=7, color="0.4")
        self.above.set_thetagrids(spokes, [f"{180 - (180 - spoke) % 360}\u00b0" for spoke in spokes])
        self.above.set(ylim=(0, 1.06 * self._reach_deg), title=f"{ABOVE}: azimuth around, elevation inwards")
        self.above.title.set_fontsize("medium")
        self.above.grid(alpha=0.3)

    def draw(self, times: Floats, points: Floats, **style: Any) -> None:
        angles = self._angles(points)
        if style.get("ls"):
            angles[1:][abs(np.diff(angles[:, 0])) > 180] = np.nan  # no line across the panel
        self.above.plot(np.radians(angles[:, 0]), 90 - angles[:, 1], **{"ls": ""} | style)
        for panel, values in zip(self.series, angles.T):
            panel.plot(times, values, **{"ls": ""} | style)

    def place_microphones(self, microphones: Floats) -> Floats:
        """Small and in the middle, to show which way the array is turned."""
        x, y = (microphones - microphones.mean(axis=0)).T[:2]
        radii = np.hypot(x, y)
        return np.column_stack([np.arctan2(y, x), radii / (radii.max() or 1) * self._reach_deg / 6])

    def _angles(self, points: Floats) -> Floats:
        x, y, z = points.T
        azimuths = (np.degrees(np.arctan2(y, x)) - self._cut_deg) % 360 + self._cut_deg
        return np.column_stack([azimuths, np.degrees(np.arctan2(z, np.hypot(x, y)))])


def _widest_gap_deg(azimuths: Floats) -> float:
    """The middle of the widest stretch of the circle that holds none of them."""
    if not len(azimuths):
        return -180.0
    ordered = np.sort(azimuths)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    return float(ordered[gaps.argmax()] + gaps.max() / 2) - 360
