"""The optional Prometheus endpoint."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, make_wsgi_app
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from fdxd.config import DaemonSettings
from fdxd.daemon.history.metrics_server import serve
from fdxd.wire.codec import Header
from fdxd.wire.kinds import TROUBLES

_BUCKETS_S = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 5)
_COUNTERS = {
    "updates_applied": "Updates applied.",
    "updates_rejected": "Updates rejected.",
    "updates_missed": "Updates skipped by forward jumps in seq.",
    "gaps": "Jumps in seq.",
    "faults": "Failures of the mode.",
    "impulses": "Estimates that an impulse had hit, in each direction.",
    "bad_tones": "Tones that lay far from their neighbours, in each estimate and direction.",
    "tones_rewritten": "Tones that differed from the allocation before.",
}
_OBJECTIVES = {
    "weighted_rate": "The sum of the weights times the rates.",
    "fair_rate": "The weighted geometric mean of the active lines' rates.",
}
_AGES = {
    "channel_age_s": "Since the last update.",
    "matrices_age_s": "Since the oldest tone's matrices were last reported.",
    "noise_age_s": "Since the oldest tone's noise was last reported.",
}
# A key with {} has a direction. The keys are the status reply's, or those of its limits.
_PER_LINE = (
    ("rate_bits_per_second", "Each line's rate.", "rate_{}_bps"),
    ("min_rate_bits_per_second", "Each line's minimum rate.", "min_rate_{}_bps"),
    ("max_rate_bits_per_second", "The maximum rate of each line that has one.", "max_rate_{}_bps"),
    ("power_watts", "Each line's total power on the wire.", "power_{}_w"),
    ("max_power_watts", "Each line's limit on that power.", "max_power_{}_w"),
    ("margin_decibels", "The least margin of a line's tones that carry a bit or more.", "margin_{}_db"),
    ("scatter_decibels", "The variance between estimates, over the one stated.", "scatter_{}_db"),
    ("shortfall_decibels", "The noise that is counted, over that reported.", "shortfall_{}_db"),
    ("target_margin_decibels", "The margin that a new loading keeps.", "margin_db"),
    ("min_margin_decibels", "The margin that every allocation keeps.", "min_margin_db"),
    ("mask_low_hertz", "Where each line's mask begins.", "mask_low_{}_hz"),
    ("mask_high_hertz", "Where each line's mask ends.", "mask_high_{}_hz"),
    ("max_tone_bits", "The bit cap of each line that has one.", "max_bits"),
)


def _per_line(name: str, meaning: str, key: str, values: Header) -> Metric:
    """A line whose value is None has no sample."""
    if "{}" in key:
        labels = ["line", "direction"]
        directions = [["up"], ["down"]]
    else:
        labels = ["line"]
        directions = [[]]
    family = GaugeMetricFamily(f"fdxd_{name}", meaning, labels=labels)
    for direction in directions:
        for line, value in enumerate(values.get(key.format(*direction), ())):
            if value is not None:
                family.add_metric([str(line), *direction], value)
    return family


def _troubles(troubles: list[Header]) -> Metric:
    family = GaugeMetricFamily("fdxd_trouble", "How many troubles of each kind there are.", labels=["kind"])
    kinds = [trouble["kind"] for trouble in troubles]
    for kind in TROUBLES:
        family.add_metric([kind], kinds.count(kind))
    return family


def _families(status: Header) -> Iterator[Metric]:
    for key, meaning in _COUNTERS.items():
        if key in status:
            yield CounterMetricFamily(f"fdxd_{key}", meaning, status[key])
    yield _troubles(status["troubles"])
    yield GaugeMetricFamily("fdxd_unmet_minimum_rates", "Minimum rates not reached.", len(status["unmet"]))
    yield GaugeMetricFamily("fdxd_settled", "1 once the rate has stopped climbing.", int(status["settled"]))
    yield GaugeMetricFamily("fdxd_stale", "1 while the matrices are too old.", int(status["stale"]))
    yield GaugeMetricFamily("fdxd_lines", "Lines in the channel; 0 until there is one.", status["lines"])
    for name, meaning in _OBJECTIVES.items():
        yield GaugeMetricFamily(f"fdxd_{name}_bits_per_second", meaning, status[f"{name}_bps"])
    for key, meaning in _AGES.items():
        if status[key] is not None:
            yield GaugeMetricFamily(f"fdxd_{key.removesuffix('_s')}_seconds", meaning, status[key])
    values = status | status["limits"]
    for name, meaning, key in _PER_LINE:
        yield _per_line(name, meaning, key, values)


class _StatusCollector(Collector):
    def __init__(self, status: Callable[[], Header]) -> None:
        self._status = status  # gives the status as it is now

    def describe(self) -> Iterator[Metric]:
        """A filtered scrape finds only the names given here, so give those that need a channel too."""
        numbers: Header = dict.fromkeys([*_COUNTERS, *_AGES, "settled", "stale", "lines"], 0)
        numbers |= {f"{name}_bps": 0 for name in _OBJECTIVES}
        return _families(numbers | {"unmet": [], "troubles": [], "limits": {}})

    def collect(self) -> Iterator[Metric]:
        return _families(self._status())


class Metrics:
    def __init__(self, stack: ExitStack, settings: DaemonSettings, status: Callable[[], Header]) -> None:
        # Without `auto_describe`, the process's metrics have no names to filter by.
        registry = CollectorRegistry(auto_describe=True)
        registry.register(_StatusCollector(status))
        ProcessCollector(registry=registry)

        def histogram(name: str, meaning: str) -> Histogram:
            return Histogram(name, meaning, buckets=_BUCKETS_S, registry=registry)

        # The publisher adds to these two.
        self.iteration_s = histogram("fdxd_iteration_seconds", "One outer iteration, with the gate.")
        self.reaction_s = histogram(
            "fdxd_reaction_seconds", "From receiving an update to sending an allocation for it."
        )
        serve(stack, settings.metrics_host, settings.metrics_port, make_wsgi_app(registry))
