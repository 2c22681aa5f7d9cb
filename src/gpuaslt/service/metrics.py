"""Prometheus metrics, in a registry of the service's own."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

LATENCY_BUCKETS_S = (0.005, 0.01, 0.02, 0.05, 0.1, 0.15, 0.25, 0.5, 1.0, 2.5)


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self._frames = Counter("gpuaslt_frames", "Frames of results.", ["source"], registry=registry)
        self._latency = Histogram(
            "gpuaslt_latency_seconds",
            "From a frame's last sample to its result.",
            ["source"],
            registry=registry,
            buckets=LATENCY_BUCKETS_S,
        )
        self.tracks = Gauge("gpuaslt_tracks", "Tracks in the live device's latest frame.", registry=registry)
        self.streams = Gauge("gpuaslt_streams", "Uploads and streams in progress.", registry=registry)
        self.dropped_audio = Counter("gpuaslt_dropped_audio_seconds", "Live audio that was lost.", registry=registry)
        self.dropped_frames = Counter(
            "gpuaslt_dropped_frames", "Live frames that a slow client missed.", registry=registry
        )
        self.refusals = Counter("gpuaslt_refusals", "Requests refused for their content or a limit.", registry=registry)
        for source in "live", "stream":
            self._latency.labels(source)

    def count(self, source: str, frames: int, latency_s: float | None = None) -> None:
        self._frames.labels(source).inc(frames)
        if latency_s is not None:
            for _ in range(frames):
                self._latency.labels(source).observe(latency_s)
