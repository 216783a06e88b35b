"""The optional Prometheus endpoint."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from fdxd.config import DaemonSettings
from fdxd.wire.codec import Header

_BUCKETS_S = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 5)
_COUNTERS = {
    "updates_applied": "Updates applied.",
    "updates_rejected": "Updates rejected.",
    "updates_missed": "Updates skipped by forward jumps in seq.",
    "gaps": "Jumps in seq.",
    "faults": "Failures of the mode.",
}
_PER_LINE = (
    ("fdxd_rate_bits_per_second", "Each line's rate.", "rate_{}_bps"),
    ("fdxd_power_watts", "Each line's total power on the wire.", "power_{}_w"),
)


def _families(status: Header) -> Iterator[Metric]:
    for key, meaning in _COUNTERS.items():
        yield CounterMetricFamily(f"fdxd_{key}", meaning, status[key])
    yield GaugeMetricFamily("fdxd_unmet_minimum_rates", "Minimum rates not reached.", len(status["unmet"]))
    if status["channel_age_s"] is not None:
        yield GaugeMetricFamily("fdxd_channel_age_seconds", "Since the last update.", status["channel_age_s"])
    for name, meaning, key in _PER_LINE:
        family = GaugeMetricFamily(name, meaning, labels=["line", "direction"])
        for way in ("up", "down"):
            for line, value in enumerate(status[key.format(way)]):
                family.add_metric([str(line), way], value)
        yield family


class _StatusCollector(Collector):
    def __init__(self, status: Callable[[], Header]) -> None:
        self._status = status

    def describe(self) -> Iterator[Metric]:
        """A filtered scrape finds only the names given here, so give those that need a channel too."""
        per_line: Header = {key.format(way): [] for _, _, key in _PER_LINE for way in ("up", "down")}
        return _families(dict.fromkeys([*_COUNTERS, "channel_age_s"], 0) | {"unmet": []} | per_line)

    def collect(self) -> Iterator[Metric]:
        return _families(self._status())


class Metrics:
    def __init__(self, stack: ExitStack, settings: DaemonSettings, status: Callable[[], Header]) -> None:
        registry = CollectorRegistry(
            auto_describe=True
        )  # or the process's metrics have no names to filter by
        registry.register(_StatusCollector(status))
        ProcessCollector(registry=registry)
        self.iteration_s, self.reaction_s = (
            Histogram(name, meaning, buckets=_BUCKETS_S, registry=registry)
            for name, meaning in (
                ("fdxd_iteration_seconds", "One outer iteration, with the gate."),
                ("fdxd_reaction_seconds", "From receiving an update to sending an allocation for it."),
            )
        )
        try:
            server, _ = start_http_server(settings.metrics_port, settings.metrics_host, registry)
        except OSError as error:
            where = f"metrics on {settings.metrics_host}:{settings.metrics_port}"
            raise OSError(error.errno, error.strerror, where) from None
        stack.callback(server.shutdown)
