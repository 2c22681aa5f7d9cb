"""The figures as a table, as JSON and as a plot."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ...output.figures import new_figure, save_figure
from ...output.files import replacing
from .machine import describe_machine

Result = dict[str, Any]
HEADLINE_CHANNELS = 128
HEADLINE = """
{backend} tracks {channels} channels at {times_real_time:.1f} times real time.
SciPy's GCC-PHAT of all their pairs, with no search, runs at {baseline_times_real_time:.2f} times real time.
Timed in turns with it, {backend} is {times_baseline:.1f} times faster."""
COLUMNS = {
    "channels": "channels",
    "frame_length": "frame",
    "frames_a_launch": "batch",
    "streams": "streams",
    "work_group": "group",
    "frames_per_s": "frames/s",
    "times_real_time": "x real",
    "times_baseline": "x SciPy",
    "median_ms": "median ms",
    "p99_ms": "p99 ms",
    "points_per_s": "points/s",
    "peak_memory_mb": "peak MB",
}
STREAM_COLUMNS = {
    **{key: COLUMNS[key] for key in ("channels", "streams", "frames_per_s", "times_real_time", "median_ms", "p99_ms")},
    "launches": "launches",
    "reads": "reads",
    "peak_memory_mb": "peak MB",  # the first two for each frame
}
BUDGET = {
    "host_ms": "host ms",
    "device_ms": "device ms",
    "host_ceiling": "ceiling, x real",
    "launches": "launches",
    "uploads": "uploads",
    "reads": "blocking reads",
    "bytes_up": "bytes up",
    "bytes_down": "bytes down",
}


def publish(results: Iterable[Result], json_path: Path | None, plot: Path | None) -> None:
    """Rows are printed as they are measured."""
    done: list[Result] = []
    for result in results:
        columns = STREAM_COLUMNS if result["sweep"] == "streams" else COLUMNS
        if not done or (done[-1]["backend"], done[-1]["sweep"]) != (result["backend"], result["sweep"]):
            print(f"\n{result['backend']}: {result['sweep']}. {result.get('device', '')}\n{_row(columns.values())}")
        print(
            _row(
                [result["channels"], f" refused: {result['refused']}"]
                if "refused" in result
                else (result[key] for key in columns)
            ),
            flush=True,
        )
        done.append(result)
    measured = [result for result in done if "refused" not in result]
    for backend in dict.fromkeys(result["backend"] for result in _of(measured, "channels")):
        rows = _of(measured, "channels", backend)
        print(f"\n{backend}: a frame; with an infinitely fast device, the host would set the ceiling")
        for key, name in ({"channels": "channels"} | BUDGET).items():
            print(f"{name:<16}" + _row(row[key] for row in rows))
        print(f"\n{backend}: ms a frame, by kernel\n{'channels':<16}" + _row(row["channels"] for row in rows))
        for stage in _stages(rows):
            print(f"{stage:<16}" + _row(row["kernels_ms"].get(stage) for row in rows))
    for backend in dict.fromkeys(result["backend"] for result in _of(measured, "shapes")):
        best = max(_of(measured, "shapes", backend), key=lambda result: result["frames_per_s"])["work_group"]
        print(f"\nthe best shape for {backend}: " + (f"--work-group {best}" if best else "the default"))
    for row in (row for row in _of(measured, "channels") if row["channels"] == HEADLINE_CHANNELS):
        print(HEADLINE.format(**row))
    if json_path:
        with replacing(json_path) as scratch:
            scratch.write_text(json.dumps(describe_machine() | {"results": done}, indent=1))
        print(f"\nThe report is in {json_path}. It holds these figures, the drivers' versions and their self-tests.")
    if plot:
        _draw(measured, plot)


def _of(results: list[Result], sweep: str, backend: str | None = None) -> list[Result]:
    return [result for result in results if result["sweep"] == sweep and backend in (None, result["backend"])]


def _stages(rows: list[Result]) -> list[str]:
    return list(dict.fromkeys(stage for row in rows for stage in row["kernels_ms"]))


def _row(cells: Iterable[Any]) -> str:
    return "".join(
        f"{'-' if cell is None else f'{cell:.{2 if cell < 100 else 0}f}' if isinstance(cell, float) else cell:>10}"
        for cell in cells
    )


def _draw(results: list[Result], path: Path) -> None:
    from matplotlib import colormaps

    figure = new_figure(13, 4.4)
    by_channels, by_length, by_stage = figure.subplots(1, 3)
    backends = list(dict.fromkeys(result["backend"] for result in results))
    for panel, sweep, key in (by_channels, "channels", "channels"), (by_length, "frame length", "frame_length"):
        for rows in filter(None, (_of(results, sweep, backend) for backend in backends)):
            panel.loglog(
                [row[key] for row in rows],
                [row["times_real_time"] for row in rows],
                "o-",
                base=2,
                label=rows[0]["backend"],
            )
            panel.legend()
        for axis in panel.xaxis, panel.yaxis:
            axis.set_major_formatter("{x:g}")
        panel.set(xlabel=sweep, ylabel="times real time")
        panel.grid(alpha=0.3)
    rows = _of(results, "channels", backends[0]) if backends else []
    stacked = np.zeros(len(rows))
    by_stage.set_prop_cycle(color=colormaps["tab20"](range(20)))
    for stage in _stages(rows):
        times = [row["kernels_ms"].get(stage, 0) for row in rows]
        by_stage.bar([str(row["channels"]) for row in rows], times, bottom=stacked, label=stage)
        stacked += times
    by_stage.set(xlabel="channels", ylabel="ms a frame", title=backends[0] if backends else "")
    by_stage.legend(reverse=True, fontsize=7, ncols=2)
    figure.suptitle("; ".join(dict.fromkeys(result["device"] for result in results)), parse_math=False, fontsize=10)
    save_figure(figure, path)
