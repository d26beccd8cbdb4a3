"""The whole configuration."""

from collections.abc import Callable
from pathlib import Path

import msgspec

from monitor.config.alerts import Alerts
from monitor.config.feeds import FromKubernetes, FromPrometheus
from monitor.config.kafka import Kafka
from monitor.config.notify import Notify
from monitor.config.prometheus import Prometheus
from monitor.config.server import ServerTls
from monitor.config.service import RateLimit, Service
from monitor.config.systems import System, system_problems
from monitor.config.values import (
    Address,
    FilePath,
    Period,
    PositiveCount,
    Problems,
    Ratio,
    Secret,
    Section,
    Window,
)
from monitor.units import parse_duration

_DEFAULT_RETENTION_SECONDS = 90 * 86400.0


class Capacity(Section, frozen=True, kw_only=True):
    """Limits on what one daemon holds. Records beyond them are rejected and counted."""

    services: PositiveCount = 10_000
    """The most services; configured ones are always admitted."""
    replicas: PositiveCount = 500_000
    """The most replica names within the retention."""
    series: PositiveCount = 100_000
    """The most resource series, at up to 9 KiB each."""
    records: PositiveCount = 5_000_000
    """The most stored incidents, starts, stops, sample runs and request reports; beyond it,
    services with more than an even share are rejected.
    """


class Config(Section, frozen=True, kw_only=True):
    """The whole configuration. After `load_config`, each service already includes `defaults`."""

    listen: Address = Address("127.0.0.1", 9640)
    """The HTTP server's address."""
    token: Secret | None = None
    """The bearer token that protected routes require."""
    read_token: Secret | None = None
    """If set, the page, the metrics and the API's reads require this or `token`."""
    tls: ServerTls | None = None
    """Serves HTTPS instead of HTTP."""
    data_dir: FilePath = Path("rejuv-data")
    """Where one daemon stores its history."""
    evaluate_every: Period = 15.0
    """How often figures and decisions are computed."""
    windows: tuple[Window, ...] = ("1h", "1d", "7d", "30d")
    """The rolling windows, labelled as written."""
    retention: Period | None = None
    """How long history is kept (90d, or the longest window); make it several replica lifetimes."""
    confidence: Ratio = 0.9
    """The level of confidence intervals."""
    capacity: Capacity = Capacity()
    """Limits on what one daemon holds."""
    kafka: Kafka | None = None
    """The brokers and topics to use."""
    prometheus: Prometheus | None = None
    """The server for `from_prometheus` and `guards.query`."""
    alerts: Alerts = Alerts()
    """Which alerts count as outages."""
    from_prometheus: tuple[FromPrometheus, ...] = ()
    """Queries to read as events."""
    from_kubernetes: FromKubernetes | None = None
    """Pods to follow."""
    notify: Notify | None = None
    """A Slack-compatible webhook."""
    rate_limit: RateLimit | None = None
    """Limits the restarts of all services together, across a cluster's members."""
    defaults: Service = msgspec.field(default_factory=Service)
    """Settings for every service, including those known only from events."""
    services: dict[str, Service] = msgspec.field(default_factory=dict)
    """Settings by service name."""
    systems: dict[str, System] = msgspec.field(default_factory=dict)
    """How systems depend on services."""

    def service(self, name: str) -> Service:
        return self.services.get(name, self.defaults)

    def any_service(self, has: Callable[[Service], object]) -> bool:
        return any(map(has, (self.defaults, *self.services.values())))

    @property
    def scheme(self) -> str:
        return "https" if self.tls else "http"

    @property
    def window_seconds(self) -> dict[str, float]:
        return {window: parse_duration(window) for window in self.windows}

    @property
    def retention_seconds(self) -> float:
        return self.retention or max(_DEFAULT_RETENTION_SECONDS, *self.window_seconds.values())

    def problems(self) -> Problems:
        if self.from_prometheus and self.prometheus is None:
            yield "prometheus", "is required by `from_prometheus`; write {url: http://HOST:9090}"
        is_shared = self.kafka and (self.kafka.state_topic or self.kafka.publish_only)
        if is_shared and self.from_kubernetes and self.from_kubernetes.allow_restarts_in:
            why = "needs a single daemon, as only the one that reads Kubernetes sees annotations"
            yield "from_kubernetes.allow_restarts_in", f"{why}; name the services under `services`"
        yield from system_problems(self.systems)
        if not self.windows:
            yield "windows", "name at least one window, such as [1d, 30d]"
        elif len(set(self.windows)) < len(self.windows):
            yield "windows", "a window is named twice"
        elif self.retention and self.retention < max(self.window_seconds.values()):
            yield "retention", "must be at least as long as the longest window"


def map_services(config: Config, change: Callable[[Service], Service]) -> Config:
    """A copy with `change` applied to the defaults and to each named service."""
    services = {name: change(service) for name, service in config.services.items()}
    return msgspec.structs.replace(config, defaults=change(config.defaults), services=services)
