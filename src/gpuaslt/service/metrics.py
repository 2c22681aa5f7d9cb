"""What the service's processes count. Each writes its own row of memory that all share, so none needs a lock."""

import os
import threading
from collections import Counter
from collections.abc import Iterator
from multiprocessing.sharedctypes import RawArray
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from prometheus_client import ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric

SOURCES = "live", "stream", "upload"
LATENCY_BUCKETS_S = np.array([0.005, 0.01, 0.02, 0.05, 0.1, 0.15, 0.25, 0.5, 1.0, 2.5])
BATCH_BUCKETS = 2 ** np.arange(10)
COUNTERS = {
    "refusals": "Requests refused for their content or a limit.",
    "dropped_audio_seconds": "Live audio that was lost.",
    "dropped_frames": "Live frames that a slow client missed.",
    "engine_seconds": "Time that streams' batches took. Its rate, over the number of workers, is the engines' load.",
}
GAUGES = {
    "streams": "Uploads and streams in progress.",
    "tracks": "Tracks in the live device's latest frame.",
    "overloaded_workers": "Workers that refuse new streams, since theirs are late.",
}
# A histogram has its buckets, one for what lies beyond them, and its sum.
ROW = np.dtype(
    [
        *((name, float) for name in (*COUNTERS, *GAUGES, "process", "connections")),
        ("frames", float, len(SOURCES)),
        ("latencies", float, (len(SOURCES), len(LATENCY_BUCKETS_S) + 2)),
        ("batches", float, len(BATCH_BUCKETS) + 2),
    ]
)


def shared_rows(processes: int) -> Any:
    return RawArray("d", processes * ROW.itemsize // 8)


class Metrics:
    def __init__(self, memory: Any, row: int = 0) -> None:
        self.rows = np.frombuffer(memory, ROW)
        self.own, self._lock = self.rows[row], threading.Lock()  # for this process's threads
        self.own["process"] = os.getpid()

    def add(self, name: str, amount: float = 1) -> None:
        with self._lock:
            self.own[name] += amount

    def count(self, source: str, frames: ArrayLike, latencies_s: ArrayLike | None = None) -> None:
        """So many frames, or so many of each of some streams."""
        with self._lock:
            self.own["frames"][SOURCES.index(source)] += np.sum(frames)
            if latencies_s is not None:
                _observe(self.own["latencies"][SOURCES.index(source)], LATENCY_BUCKETS_S, latencies_s, frames)

    def count_a_batch(self, streams: int, seconds: float) -> None:
        self.add("engine_seconds", seconds)
        with self._lock:
            _observe(self.own["batches"], BATCH_BUCKETS, streams, 1)

    def collect(self) -> Iterator[Metric]:
        """For Prometheus, over all processes."""
        totals = {name: self.rows[name].sum(axis=0) for name in ROW.names or ()}
        yield from (CounterMetricFamily(f"gpuaslt_{name}", text, totals[name]) for name, text in COUNTERS.items())
        yield from (GaugeMetricFamily(f"gpuaslt_{name}", text, totals[name]) for name, text in GAUGES.items())
        yield GaugeMetricFamily("gpuaslt_workers", "Processes that serve streams.", len(self.rows) - 1)
        frames = CounterMetricFamily("gpuaslt_frames", "Frames of results.", labels=["source"])
        text = "From a frame's last sample to its result."
        latencies = HistogramMetricFamily("gpuaslt_latency_seconds", text, labels=["source"])
        for source, count, histogram in zip(SOURCES, totals["frames"], totals["latencies"]):
            frames.add_metric([source], count)
            if source != "upload":
                latencies.add_metric([source], *_cumulative(histogram, LATENCY_BUCKETS_S))
        batches = HistogramMetricFamily("gpuaslt_batch_streams", "Streams that shared a batch.", labels=[])
        batches.add_metric([], *_cumulative(totals["batches"], BATCH_BUCKETS))
        yield from (frames, latencies, batches, *self._of_all_processes())

    def _of_all_processes(self) -> Iterator[Metric]:
        """The usual ones, in which memory, time and open files are summed."""
        sums = Counter[str]()
        for process in filter(None, self.rows["process"][1:].astype(int).tolist()):
            for metric in ProcessCollector(pid=lambda process=process: process, registry=None).collect():  # type: ignore[misc]
                sums[metric.name] += metric.samples[0].value  # type: ignore[assignment]
        for metric in ProcessCollector(registry=None).collect():
            if metric.name.endswith(("memory_bytes", "cpu_seconds", "open_fds")):
                metric.samples[0] = metric.samples[0]._replace(value=metric.samples[0].value + sums[metric.name])
            yield metric


def _observe(histogram: np.ndarray, bounds: np.ndarray, values: Any, counts: Any) -> None:
    np.add.at(histogram, bounds.searchsorted(values), counts)
    histogram[-1] += np.dot(values, counts)


def _cumulative(histogram: np.ndarray, bounds: np.ndarray) -> tuple[list[tuple[str, float]], float]:
    return list(zip([*map(str, bounds.astype(float).tolist()), "+Inf"], histogram[:-1].cumsum())), histogram[-1]
