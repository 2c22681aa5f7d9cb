"""The figures as a table, as JSON and as a plot."""

import json
import platform
from collections.abc import Iterable
from contextlib import suppress
from importlib import metadata
from itertools import groupby
from pathlib import Path
from typing import Any

from ... import __version__
from ...devices.choose import probe
from ...devices.host import usable_cores
from ...devices.kinds import KINDS, devices_of
from ...io.write.figures import new_figure, save_figure
from ...io.write.files import replacing
from ...registry import SUITES
from . import yardsticks

PACKAGES = ("numpy", "scipy", "pyopencl", "cupy-cuda12x", "cupy-cuda13x")


def describe_machine() -> dict[str, Any]:
    versions = {"python": platform.python_version()}
    for package in PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return {
        "version": __version__,
        "machine": platform.machine(),
        "cores": usable_cores(),
        "processor": _processor(),
        "system": f"{platform.system()} {platform.release()}",
        "packages": versions,
        "devices": [device for kind in KINDS for device in _devices(kind)],
    }


def _processor() -> str:
    with suppress(OSError, IndexError):
        return Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip("\t :")
    return platform.processor()


def _devices(kind: str) -> list[dict[str, str]]:
    verdicts = {found.name: found.problem or "passed" for found in probe(kind, suites=SUITES)}
    if kind in verdicts:
        return [{"name": kind, "problem": verdicts[kind]}]
    return [
        {
            "name": (name := f"{kind}:{index}"),
            "device": one.label,
            "driver": one.driver_version,
            "self_test": verdicts[name],
        }
        for index, one in enumerate(devices_of(kind))
    ]


Result = dict[str, Any]
COLUMNS = {
    "channels": "channels",
    "frame_length": "frame",
    "frames_a_launch": "batch",
    "streams": "streams",
    "work_group": "group",
    "frames_per_s": "frames/s",
    "times_real_time": "x real",
    "median_ms": "median ms",
    "p99_ms": "p99 ms",
    "points_per_s": "points/s",
    "peak_memory_mb": "peak MB",
}
STREAM_COLUMNS = {
    **{key: COLUMNS[key] for key in ("channels", "streams", "frames_per_s", "times_real_time", "median_ms", "p99_ms")},
    "tracks": "tracks",
    "peak_memory_mb": "peak MB",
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
    for backend in dict.fromkeys(result["backend"] for result in _of(measured, "streams")):
        _print_the_headline(_ladders(measured, backend))
    if json_path:
        with replacing(json_path) as scratch:
            scratch.write_text(json.dumps(describe_machine() | {"results": done}, indent=1))
        print(f"\nThe report is in {json_path}. It holds these figures, the drivers' versions and their self-tests.")
    if plot:
        _draw(measured, plot)


def _of(results: list[Result], sweep: str, backend: str | None = None) -> list[Result]:
    return [result for result in results if result["sweep"] == sweep and backend in (None, result["backend"])]


def _ladders(results: list[Result], backend: str) -> list[list[Result]]:
    """One for each number of channels."""
    return [list(rungs) for _, rungs in groupby(_of(results, "streams", backend), lambda result: result["channels"])]


def _print_the_headline(ladders: list[list[Result]]) -> None:
    lone = [rungs[0] for rungs in ladders]
    lines = {
        "channels": [one["channels"] for one in lone],
        "sample rate, Hz": [one["sample_rate"] for one in lone],
        "streams tracked in real time": [int(max(one["times_real_time"] for one in rungs)) for rungs in ladders],
        "one stream's latency, ms": [one["median_ms"] for one in lone],
    }
    print(f"\n{lone[0]['backend']}: {lone[0]['device']}")
    for name, cells in lines.items():
        print(f"{name:<32}{_row(cells)}")
    print(
        f"Yardsticks, in streams, {'with CuPy on the same GPU' if lone[0]['backend'][:4] == 'cuda' else 'on the CPU'}:"
    )
    for key, name in yardsticks.NAMES.items():
        print(f"{name:<32}{_row(one['yardsticks'][key] for one in lone)}")


def _stages(rows: list[Result]) -> list[str]:
    return list(dict.fromkeys(stage for row in rows for stage in row["kernels_ms"]))


def _row(cells: Iterable[Any]) -> str:
    return "".join(
        f"{'-' if cell is None else f'{cell:.{2 if cell < 100 else 0}f}' if isinstance(cell, float) else cell:>10}"
        for cell in cells
    )


def _draw(results: list[Result], path: Path) -> None:
    """Throughput against streams, in a panel for each number of channels. The yardsticks are the first backend's."""
    results = _of(results, "streams")
    counts, backends = (list(dict.fromkeys(result[key] for result in results)) for key in ("channels", "backend"))
    figure = new_figure(max(4.2 * len(counts), 8), 4.8)
    for channels, panel in zip(counts, figure.subplots(1, len(counts) or 1, squeeze=False)[0]):
        own = [result for result in results if result["channels"] == channels]
        for rungs in filter(None, (_of(own, "streams", backend) for backend in backends)):
            speeds, label = [one["times_real_time"] for one in rungs], f"gpuaslt on {rungs[0]['backend']}"
            panel.loglog([one["streams"] for one in rungs], speeds, "o-", linewidth=2.5, label=label)
        for (key, name), style in zip(yardsticks.NAMES.items(), ("-", "--", "-.", ":")):
            panel.axhline(own[0]["yardsticks"][key], color="0.35", linestyle=style, linewidth=1.2, label=name)
        panel.set(title=f"{channels} channels at {own[0]['sample_rate'] / 1000:g} kHz", xlabel="streams in a batch")
        panel.set_xticks(sorted({one["streams"] for one in own}))
        panel.minorticks_off()
        for axis in panel.xaxis, panel.yaxis:
            axis.set_major_formatter("{x:,.10g}")
        panel.grid(alpha=0.2)
    figure.axes[0].set_ylabel("seconds of audio in a second")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.suptitle("; ".join(dict.fromkeys(result["device"] for result in results)), parse_math=False, fontsize=10)
    save_figure(figure, path)
