"""Pictures of an array: to hold against the hardware, and against its plan."""

from pathlib import Path

import numpy as np

from ..._types import Floats
from ...geometry.array import MicArray, hardware
from ...geometry.vectors import lengths
from .figures import new_figure, save_figure, set_title

MOST_LABELS = 160


def draw_array(array: MicArray, path: Path) -> None:
    """One view for each pair of axes in which the array has width, labelled by channel."""
    details, span = hardware(array), np.ptp(array.positions, axis=0)
    scale, unit = (1000, "mm") if abs(array.positions).max() < 1 else (1, "m")
    views = [(0, 1, "from +z"), (0, 2, "from -y"), (1, 2, "from +x")]
    views = [view for view in views if min(span[view[0]], span[view[1]]) > 0.01 * span.max()] or [
        max(views, key=lambda view: span[view[0]] + span[view[1]])
    ]
    figure = new_figure(7 if len(views) == 1 and len(array) <= 64 else 13, 6.5)
    for panel, (across, up, seen) in zip(figure.subplots(1, len(views), squeeze=False)[0], views):
        points = array.positions[:, [across, up]] * scale
        panel.plot(*points.T, "o", ms=6 if len(array) <= 64 else 3)
        labels: dict[tuple[float, ...], list[int]] = {}
        for point, channel in zip(points.round(6), details.channels or range(len(array))):
            labels.setdefault(tuple(point), []).append(channel)
        for (x, y), channels in list(labels.items())[:: len(labels) // MOST_LABELS + 1]:
            panel.annotate(
                ",".join(map(str, channels[:2])) + "\u2026" * (len(channels) > 2),
                (x, y),
                (3, 3),
                textcoords="offset points",
                fontsize=11 if len(array) <= 32 else 7,
            )
        panel.set(xlabel=f"{'xyz'[across]} ({unit})", ylabel=f"{'xyz'[up]} ({unit})", title=f"seen {seen}")
        panel.set_aspect("equal", "datalim")
        panel.margins(0.12)
        panel.grid(alpha=0.3)
    set_title(figure, f"{details.name}: channel numbers, from 0. Azimuth runs from +x toward +y")
    save_figure(figure, path)


def draw_calibration(plan: Floats, fitted: Floats, sources: Floats, path: Path) -> None:
    figure, moves = new_figure(13, 6), fitted - plan
    times = int(np.clip(np.ptp(plan, axis=0).max() / 15 / (lengths(moves).max() + 1e-9), 1, 20))
    for panel, up in zip(figure.subplots(1, 2), (1, 2)):
        panel.plot(*sources[:, [0, up]].T, "x", color="0.7", label="utterances")
        panel.plot(*plan[:, [0, up]].T, "o", mfc="none", label="plan")
        panel.plot(*fitted[:, [0, up]].T, ".", label="fit")
        arrows = (*plan[:, [0, up]].T, *(times * moves[:, [0, up]]).T)
        panel.quiver(*arrows, angles="xy", scale_units="xy", scale=1, width=0.002, color="C1", alpha=0.6)
        panel.set(xlabel="x (m)", ylabel=f"{'xyz'[up]} (m)", title="from above" if up == 1 else "from the side")
        panel.set_aspect("equal", "datalim")
        panel.margins(0.1)
        panel.grid(alpha=0.3)
    panel.legend()
    figure.suptitle(f"Plan and fit. The arrows are {times} times as long as the moves")
    save_figure(figure, path)
