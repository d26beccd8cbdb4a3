"""The `from_prometheus` and `from_kubernetes` sections."""

import re
from typing import Annotated, ClassVar, Literal

import msgspec

from monitor.config.labels import Template
from monitor.config.values import (
    Duration,
    FilePath,
    Name,
    Period,
    PositiveCount,
    Problems,
    Section,
    parse_text,
)

Preset = Literal["process", "jvm", "node", "go", "cadvisor"]

_NAMESPACE = re.compile("[a-z0-9][a-z0-9-]{0,62}")
_QUOTED = r"""(?:"(?:[^"\\\n]|\\.)*"|'(?:[^'\\\n]|\\.)*'|`[^`]*`)"""
_MATCHER = rf"\s*(?:[A-Za-z_]\w*|{_QUOTED})\s*(?:=~|!~|!=|=)\s*{_QUOTED}\s*"
_MATCHERS = rf"{_MATCHER}(?:,{_MATCHER})*"
_SERIES = re.compile(rf"\s*(?:[A-Za-z_:][\w:]*\s*)?(?:\{{(?:{_MATCHERS},?)?\s*\}})?\s*")


def is_selector(promql: str) -> bool:
    """Whether the query is a plain selector, for which Prometheus knows each scrape time."""
    return _SERIES.fullmatch(promql) is not None


def parse_matchers(value: object) -> str:
    text = parse_text(value).strip().removeprefix("{").removesuffix("}").strip().removesuffix(",")
    if not re.fullmatch(_MATCHERS, text):
        raise ValueError(f'{value!r} is not a selector; write job="checkout", or several such')
    return text


def split_matchers(selector: str) -> list[tuple[str, str]]:
    """Each matcher of a valid selector, after the name of its label."""
    matchers = (match[0].strip() for match in re.finditer(_MATCHER, selector))
    return [(re.split(r"\s*[=!]", each)[0].strip("\"'`"), each) for each in matchers]


def _template(value: object) -> str:
    """Kept as text, because a feed's saved position is keyed by a hash of its settings."""
    Template.parse([value])
    return parse_text(value)


_Template = Annotated[str, _template, "template"]


class Resource(Section, frozen=True, kw_only=True):
    shorthand: ClassVar[str | None] = "query"

    query: Name
    """The query for its value."""
    limit: Name | None = None
    """The query for its limit."""
    seen: Name | None = None
    """A metric whose scrapes date the value; required for an expression."""

    def problems(self) -> Problems:
        if self.seen and not is_selector(self.seen):
            yield "seen", "must be a metric's name, with or without {labels}"
        elif not self.seen and not is_selector(self.query):
            why = "Prometheus cannot tell how old an expression's data is"
            yield "seen", f"is required, as {why}; name a metric that it reads"


class FromPrometheus(Section, frozen=True, kw_only=True):
    """Queries whose series have the same labels for service and replica."""

    preset: Preset | None = None
    """Built-in queries, which the other keys extend or replace."""
    selector: Annotated[str, parse_matchers, "text"] | None = None
    """Label matchers for the preset; with `cadvisor`, use `namespace` and `pod`."""
    container: Name | None = None
    """With `cadvisor`, the only container to follow, instead of all."""
    service: _Template | None = None
    """The service's name, if not `{job}` (`cadvisor`: `{namespace}.{workload}`)."""
    replica: _Template | None = None
    """The replica's name, if not `{instance}` (`cadvisor`: `{pod}`)."""
    resources: dict[str, Resource] = msgspec.field(default_factory=dict)
    """Queries by resource name."""
    started: Name | None = None
    """A query for the start time, in epoch seconds."""
    version: Name | None = None
    """A query whose series carry the version."""
    version_label: Name = "version"
    """The label that holds it."""
    up: Name | None = None
    """A query that is 0 while a replica is down."""
    on_exit: Literal["failure", "planned", "unknown"] = "unknown"
    """The reason for an unexplained stop; wear-out is learned only from failures."""
    every: Period = 30.0
    """The step; at most a third of the shortest `stale_after` is used."""
    backfill: Duration = 7 * 86400.0
    """How far back the first start reads, within `retention`."""

    def problems(self) -> Problems:
        if not (self.preset or self.resources or self.up):
            yield "", "give a preset, resources or up"
        if self.selector and not self.preset:
            yield "selector", "is for a preset; write the labels into your own queries"
        if self.container and self.preset != "cadvisor":
            yield "container", "is for the preset cadvisor"
        if self.on_exit != "unknown" and not (self.started or self.preset):
            yield "on_exit", "needs `started`, which shows that a life has ended"
        if self.every < 0.1:
            yield "every", "must be at least 100ms"


class FromKubernetes(Section, frozen=True, kw_only=True):
    """The pods that match `selector`, those of all workloads, or else only annotated ones."""

    namespace: Name | None = None
    """One namespace or `"*"`, if not that of the credentials."""
    namespaces: tuple[Name, ...] = ()
    """Several namespaces, instead of `namespace`."""
    all_workloads: bool = False
    """Follow every pod that a controller keeps running."""
    selector: Name | None = None
    """A label selector; without it or `all_workloads`, pods annotated `rejuv/service` are followed.
    """
    service: _Template | None = None
    """The service's name from pod labels, if not `{namespace}.{workload}`; the annotation overrides
    it.
    """
    container: Name | None = None
    """The only container to follow, instead of all."""
    allow_restarts_in: tuple[Name, ...] = ()
    """The namespaces in which the annotation `rejuv/mode` may ask for `approve` or `act`."""
    surge: bool = False
    """Replace the lone pod of an annotated Deployment by starting its successor first."""
    usage: bool = True
    """Read `memory_bytes` from the kubelets if that is allowed, else from the metrics server."""
    kubelet_port: PositiveCount = 10250
    """The kubelets' HTTPS port."""
    kubelet_insecure_tls: bool = False
    """Accept any certificate from a kubelet, so that an impostor could get rejuv's token."""
    every: Period = 30.0
    """The time between samples, at most a third of the shortest `stale_after`."""
    kubeconfig: FilePath | None = None
    """As for the `kubernetes` action."""
    context: Name | None = None
    """The context, if not the current one."""

    def scopes(self, own_namespace: str) -> list[str]:
        """The namespaces to watch, or `*` for all."""
        return list(dict.fromkeys(self.namespaces)) or [self.namespace or own_namespace]

    def problems(self) -> Problems:
        if self.namespace not in (None, "*") and not _NAMESPACE.fullmatch(self.namespace or ""):
            yield "namespace", 'must be the name of one namespace, or "*" for all'
        if self.namespace and self.namespaces:
            yield "namespaces", "give either `namespace` or `namespaces`"
        for key in ("namespaces", "allow_restarts_in"):
            if not all(map(_NAMESPACE.fullmatch, getattr(self, key))):
                yield key, "must name each namespace, in lower-case letters, digits and '-'"
        if self.service and not (self.selector or self.all_workloads):
            yield "service", "needs `selector`; without one, each pod's annotation names it"
        if self.surge and not self.allow_restarts_in:
            yield "surge", "needs `allow_restarts_in`; under `services`, set it on the action"
        if self.kubelet_port > 65535:
            yield "kubelet_port", "must be a port number"
        if self.every < 0.1:
            yield "every", "must be at least 100ms"
