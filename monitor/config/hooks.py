"""A service's `hooks` section: what is done and checked around a restart."""

import re
from pathlib import Path
from typing import Annotated, Literal

from monitor.config.actions import argv_problems, misspelt_placeholders
from monitor.config.labels import substitute
from monitor.config.values import (
    Address,
    Duration,
    Name,
    Period,
    Problems,
    Secret,
    Section,
    parse_text,
)

_PLACEHOLDERS = ("service", "replica", "previous", "id", "trigger", "reason", "pid", "port")
# Stand-ins, to check what is left of a template around its placeholders.
_EXAMPLE_VALUES = dict.fromkeys(_PLACEHOLDERS, "x")
# The characters that HAProxy allows in a name. None can separate words or commands.
HAPROXY_NAME = re.compile(r"[\w.:-]+", re.ASCII)
_ENDPOINT = r"(?P<host>\[[0-9a-fA-F:.]+\]|[\w.{}-]+)(?::(?P<port>\d{1,5}|\{port\}))?"
TCP_TEMPLATE = re.compile(_ENDPOINT, re.ASCII)
URL_TEMPLATE = re.compile(
    rf"(?P<head>https?://(?:[^/?#@{{}}\s]*@)?){_ENDPOINT}(?P<rest>[/?]\S*)?", re.ASCII
)
_FIXED_SUFFIX = re.compile(r"\.[A-Za-z][\w-]*\.?$")
_HOST_PATTERN = re.compile(r"(?=[^:]*[A-Za-z0-9])[\w.*-]+(:[\d*]+)?", re.ASCII)


def _socket(value: object) -> Path | Address:
    text = parse_text(value)
    if "/" not in text and ":" in text:
        return Address.parse(text)
    if not text.strip() or "://" in text:
        raise ValueError("write the path of HAProxy's stats socket, or its HOST:PORT")
    return Path(text)


class _Remote(Section, frozen=True, kw_only=True):
    token: Secret | None = None
    """A bearer token."""
    hosts: tuple[Name, ...] = ()
    """Patterns for the hosts that a placeholder may choose, as in `db-*` or `10.0.3.*:8080`; `*`
    never spans a dot.
    """

    def _address_problems(self, key: str, template: str) -> Problems:
        parts = (TCP_TEMPLATE if key == "tcp" else URL_TEMPLATE).fullmatch(template)
        if misspelt := misspelt_placeholders([template], _PLACEHOLDERS):
            yield key, misspelt[0]
        elif not parts or re.search("[{}]", substitute(parts["host"], _EXAMPLE_VALUES)):
            form = "HOST:PORT" if key == "tcp" else "http://HOST:PORT/PATH or https://..."
            yield key, f"write {form}; the port is a number or {{port}}"
        elif (parts["port"] or "").isdecimal() and not 0 < int(parts["port"]) < 65536:
            yield key, f"{parts['port']} is not a port"
        elif key == "tcp" and not parts["port"] and not self.hosts:
            yield key, "write HOST:PORT"
        elif "{" in parts["host"] and not (self.hosts or _FIXED_SUFFIX.search(parts["host"])):
            advice = 'end it in a fixed domain, or give `hosts` such as ["shop-*"]'
            yield key, f"a name from events could choose any host; {advice}"
        elif self.token and "@" in parts.groupdict().get("head", ""):
            yield "token", "give either a token or a user and password in the URL"
        for pattern in self.hosts:
            if not _HOST_PATTERN.fullmatch(pattern):
                yield "hosts", f"{pattern!r} is not a pattern such as shop-* or 10.0.3.*:8080"


class CommandStep(Section, frozen=True, kw_only=True, tag_field="type", tag="command"):
    argv: tuple[str, ...]
    """The program and its arguments."""
    timeout: Period = 60.0
    """The step's time limit."""

    @property
    def templates(self) -> tuple[str, ...]:
        return self.argv

    def problems(self) -> Problems:
        yield from argv_problems(self.argv, _PLACEHOLDERS)


class WebhookStep(_Remote, frozen=True, kw_only=True, tag_field="type", tag="webhook"):
    url: Name
    """The URL to call."""
    method: Literal["POST", "PUT", "DELETE", "GET"] = "POST"
    """All but GET send the placeholders' values as JSON."""
    timeout: Period = 60.0
    """The step's time limit."""

    @property
    def templates(self) -> tuple[str, ...]:
        return (self.url,)

    def problems(self) -> Problems:
        yield from self._address_problems("url", self.url)


Step = CommandStep | WebhookStep


class _HttpOrCommand(_Remote, frozen=True, kw_only=True):
    http: Name | None = None
    """A URL to GET."""
    argv: tuple[str, ...] | None = None
    """A command to run instead."""
    timeout: Period = 5.0
    """The time limit of each try."""

    def _problems_of_one(self, *keys: str) -> Problems:
        given = [key for key in keys if getattr(self, key) is not None]
        if len(given) != 1:
            yield "", f"give exactly one of {', '.join(keys)}"
        elif self.argv is not None:
            yield from argv_problems(self.argv, _PLACEHOLDERS)
        else:
            yield from self._address_problems(given[0], getattr(self, given[0]))


class Check(_HttpOrCommand, frozen=True, kw_only=True):
    """Passes on a 2xx, an accepted connection, or exit status 0."""

    tcp: Name | None = None
    """A `HOST:PORT` to connect to instead."""

    @property
    def templates(self) -> tuple[str, ...]:
        return self.argv or (self.http or self.tcp or "",)

    def problems(self) -> Problems:
        yield from self._problems_of_one("http", "tcp", "argv")


class InFlight(_HttpOrCommand, frozen=True, kw_only=True):
    """Where to read how many requests a replica is still serving."""

    metric: Name | None = None
    """Read Prometheus text, and sum this metric's series."""
    deadline: Duration = 60.0
    """The longest wait for zero."""
    every: Period = 0.5
    """The time between readings."""

    @property
    def templates(self) -> tuple[str, ...]:
        return self.argv or (self.http or "",)

    def problems(self) -> Problems:
        yield from self._problems_of_one("http", "argv")
        if self.metric and not re.fullmatch(r"[A-Za-z_:][\w:]*", self.metric, re.ASCII):
            yield "metric", "give a metric's name alone; all of its series are added up"


class Haproxy(Section, frozen=True, kw_only=True):
    socket: Annotated[Path | Address, _socket, "text"]
    """The path or `HOST:PORT` of a `level admin` stats socket."""
    backend: Name
    """The only backend that is touched."""
    server: Name | None = None
    """The server, if not the one at the probed process's address."""
    deadline: Duration = 60.0
    """The longest wait for sessions to end."""
    up_within: Duration = 30.0
    """The wait for HAProxy's checks, after which undraining is repeated."""
    allow_last: bool = False
    """Drain even the last usable server; a `backup` counts as usable."""
    timeout: Period = 5.0
    """The time limit of each command."""

    @property
    def templates(self) -> tuple[str, ...]:
        return (self.server or "{port}",)

    def problems(self) -> Problems:
        allowed = "letters, digits, '-', '_', '.' and ':'"
        if not HAPROXY_NAME.fullmatch(self.backend):
            yield "backend", f"a backend's name has only {allowed}"
        if self.server and not HAPROXY_NAME.fullmatch(substitute(self.server, _EXAMPLE_VALUES)):
            misspelt = misspelt_placeholders([self.server], _PLACEHOLDERS)
            yield "server", misspelt[0] if misspelt else f"write placeholders, {allowed}"


class Hooks(Section, frozen=True, kw_only=True):
    before: tuple[Step, ...] = ()
    """Steps that drain the replica."""
    after: tuple[Step, ...] = ()
    """Steps that put it back, written like `before`."""
    haproxy: Haproxy | None = None
    """Drains it in HAProxy."""
    in_flight: InFlight | None = None
    """Waits for its requests to finish."""
    ready: Check | None = None
    """Must pass before the new life counts as back."""
    standby: Check | None = None
    """A replica that passes is restarted first."""

    @property
    def drains(self) -> bool:
        """Whether there is anything to do before or after a restart."""
        return bool(self.before or self.after or self.haproxy or self.in_flight)

    @property
    def needs_process(self) -> bool:
        """Whether they work only on a process that a probe has found."""
        parts = (*self.before, *self.after, self.haproxy, self.in_flight, self.ready, self.standby)
        texts = [text for part in parts if part for text in part.templates]
        return any("{port}" in text or "{pid}" in text for text in texts)

    def problems(self) -> Problems:
        for index, step in enumerate(self.after):
            if any("{pid}" in text for text in step.templates):
                why = "this also runs when no process is left; a script can test $REJUV_PID"
                yield f"after[{index}]", f"cannot use {{pid}}, as {why}"
