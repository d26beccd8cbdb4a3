"""How a metric is declared, and how series are rendered in Prometheus's text format."""

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

# For each series: its label values, and its value.
SeriesValues = Iterable[tuple[Sequence[str], float]]


class MetricSpec(NamedTuple):
    name: str  # as it is scraped, so a counter's ends in `_total`
    type: Literal["gauge", "counter"]
    labels: tuple[str, ...]
    help: str

    def family(self, series: SeriesValues) -> Metric:
        family_class = CounterMetricFamily if self.type == "counter" else GaugeMetricFamily
        family = family_class(self.name, self.help, labels=self.labels)
        for label_values, value in series:
            family.add_metric(label_values, value)
        return family


def gauge(name: str, labels: str, help: str) -> MetricSpec:
    """`labels` are separated by spaces."""
    return MetricSpec(name, "gauge", tuple(labels.split()), help)


def counter(name: str, labels: str, help: str) -> MetricSpec:
    return MetricSpec(name, "counter", tuple(labels.split()), help)


def render(families: Iterable[Metric]) -> bytes:
    return generate_latest(_FixedCollector(families))


class _FixedCollector(Collector):
    def __init__(self, families: Iterable[Metric]) -> None:
        self._families = families

    def collect(self) -> Iterable[Metric]:
        return self._families
