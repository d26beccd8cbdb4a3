"""A service's `action` section, with one class for each `type`."""

import difflib
import re
from collections.abc import Sequence
from pathlib import Path
from signal import Signals
from typing import ClassVar
from urllib.parse import urlsplit

from monitor.config.labels import placeholders_in, substitute
from monitor.config.values import (
    Duration,
    FilePath,
    Name,
    Period,
    Problems,
    Secret,
    Section,
    Signal,
    Url,
)

_PLACEHOLDERS = ("service", "replica", "id", "trigger", "reason", "pid")
_NAME_PLACEHOLDERS = dict.fromkeys(("service", "replica"), "")
# ${name}, %{name} and {{name}} belong to shells, curl and Go templates.
_BRACED_WORD = re.compile(r"(?<![$%{])\{( ?\w+ ?)\}")
_LABEL_VALUE = r"[A-Za-z0-9](?:[\w.-]{0,61}[A-Za-z0-9])?"
_LABEL = re.compile(rf"(?:[a-z0-9.-]+/)?{_LABEL_VALUE}=(?:{_LABEL_VALUE})?", re.ASCII)

_PAUSING = ("STOP", "TSTP", "CONT")
_ENDING = ("TERM", "INT", "KILL")
_AMBIGUOUS = ("HUP", "USR1", "USR2", "WINCH", "TTIN", "TTOU")


def argv_problems(argv: Sequence[str], known: Sequence[str]) -> Problems:
    """`known` are the placeholders that the command line may use."""
    if not argv:
        yield "argv", "must name a program"
    elif placeholders_in(argv[0], known):
        yield "argv", "a placeholder cannot choose the program; pass it as an argument"
    for message in misspelt_placeholders(argv, known):
        yield "argv", message


def misspelt_placeholders(argv: Sequence[str], known: Sequence[str]) -> list[str]:
    """Returns a message for each word in braces that looks like a typo of one in `known`."""
    return [
        f"`{{{word}}}` is not a placeholder; did you mean `{{{close[0]}}}`?"
        for argument in argv
        for word in _BRACED_WORD.findall(argument)
        if word not in known and (close := difflib.get_close_matches(word.lower(), known, 1, 0.66))
    ]


class _Action(Section, frozen=True, kw_only=True, tag_field="type"):
    # True if repeating the action after a crash can never end a later life.
    repeatable: ClassVar[bool] = False
    # The time that planning allows for such a restart, unless a longer one has been measured.
    planned_seconds: ClassVar[float] = 0.0

    timeout: Period = 60.0
    """The action fails after this long, plus any `grace` or its supervisor's stop timeout."""
    keeps_running: bool = False
    """The replica stays up, as in a reload (`signal`, `command`, `webhook` and `systemd` only)."""
    settle: Duration = 30.0
    """With `keeps_running`, the wait before judging the effect."""

    @property
    def allowed_seconds(self) -> float:
        """The action's whole time limit, including any grace period."""
        return self.timeout

    @property
    def needs_process(self) -> bool:
        """Whether it works only on a process that a probe has found."""
        return False


class SignalAction(_Action, frozen=True, kw_only=True, tag="signal"):
    """Send `signal` to the probed process, then KILL if it is still there after `grace`."""

    repeatable: ClassVar[bool] = True

    signal: Signal = Signals.SIGTERM
    """The signal; HUP, USR1, USR2, WINCH, TTIN and TTOU need `keeps_running` or `grace`."""
    grace: Duration | None = None
    """The wait before KILL; if unset, that of the process's supervisor, or else 30s."""

    @property
    def grace_seconds(self) -> float:
        return 30.0 if self.grace is None else self.grace

    @property
    def allowed_seconds(self) -> float:
        return self.timeout + (0.0 if self.keeps_running else self.grace_seconds)

    @property
    def needs_process(self) -> bool:
        return True

    def problems(self) -> Problems:
        name = self.signal.name.removeprefix("SIG")
        if name in _PAUSING:
            yield "signal", f"{name} pauses or resumes a process; it neither ends nor reloads it"
        elif self.keeps_running and name in _ENDING:
            yield "signal", f"{name} ends a process; `keeps_running` needs a reload, such as HUP"
        elif self.keeps_running and self.grace is not None:
            yield "grace", "nothing is killed with `keeps_running`; leave out one of the two"
        elif name in _AMBIGUOUS and not self.keeps_running and self.grace is None:
            advice = "add `keeps_running: true` if so, or the `grace` after which to kill"
            yield "signal", f"{name} often leaves a process running; {advice}"


class CommandAction(_Action, frozen=True, kw_only=True, tag="command"):
    """Run `argv` without a shell."""

    argv: tuple[str, ...]
    """The program and its arguments."""

    def problems(self) -> Problems:
        yield from argv_problems(self.argv, _PLACEHOLDERS)


class WebhookAction(_Action, frozen=True, kw_only=True, tag="webhook"):
    """POST the restart to `url`, with `token` as a bearer token, signed with `secret`."""

    url: Url
    """Where to POST."""
    token: Secret | None = None
    """A bearer token."""
    secret: Secret | None = None
    """A Standard Webhooks signing secret."""

    def problems(self) -> Problems:
        if self.token and "@" in urlsplit(self.url).netloc:
            yield "token", "give either a token or a user and password in the URL"


class _RuntimeAction(_Action, frozen=True, kw_only=True):
    """An action through a service manager or container runtime, which knows targets by name."""

    repeatable: ClassVar[bool] = True

    skew: Duration = 2.0
    """A target that started more than this after the life began is a later life; raise it if clocks
    differ.
    """

    def _naming_problems(self, key: str, scoped: bool, scope: str) -> Problems:
        name = getattr(self, key)
        if name is not None and re.search("[{}]", substitute(name, _NAME_PLACEHOLDERS)):
            yield key, "only `{replica}` and `{service}` can stand in braces here"
        elif name is None and not scoped:
            yield key, f"name the {key}, or give {scope} to find it by the probed process"
        elif name is not None and placeholders_in(name, _NAME_PLACEHOLDERS) and not scoped:
            yield key, f"a name from events must be limited to this service; give {scope}"
        if self.skew + 1 >= self.timeout:
            yield "timeout", "must be more than a second longer than `skew`"

    def _cannot_keep_running(self) -> Problems:
        if self.keeps_running:
            yield "keeps_running", "this action always ends the replica; reload with a `signal`"


class SystemdAction(_RuntimeAction, frozen=True, kw_only=True, tag="systemd"):
    """Restart a running service unit, or reload it with `keeps_running`."""

    unit: Name | None = None
    """The service unit; `.service` is optional."""
    scope: Name | None = None
    """A shell pattern that the unit must match."""
    systemctl: tuple[str, ...] = ("systemctl",)
    """How to run it, as in `[sudo, -n, systemctl]`; a wrapper must pass on `TZ`."""

    @property
    def needs_process(self) -> bool:
        return self.unit is None

    def problems(self) -> Problems:
        yield from self._naming_problems("unit", bool(self.scope), 'a `scope` such as "shop@*"')
        if not self.systemctl:
            yield "systemctl", "must name a program"


class SupervisorAction(_RuntimeAction, frozen=True, kw_only=True, tag="supervisor"):
    """Stop and start a running program of supervisord."""

    program: Name | None = None
    """One program, as `NAME` or `GROUP:NAME`."""
    scope: Name | None = None
    """A shell pattern that the program must match."""
    socket: FilePath | None = None
    """Its Unix socket, `/var/run/supervisor.sock` if unset."""
    url: Url | None = None
    """Its `http://HOST:PORT`, instead of the socket."""
    username: Name | None = None
    """The login name."""
    password: Secret | None = None
    """The login password."""

    @property
    def needs_process(self) -> bool:
        return self.program is None

    def problems(self) -> Problems:
        yield from self._naming_problems("program", bool(self.scope), 'a `scope` such as "shop:*"')
        yield from self._cannot_keep_running()
        if self.socket and self.url:
            yield "url", "give either a socket or a URL"
        if self.url and not re.fullmatch(r"http://[^/@]+(/|/RPC2)?", self.url):
            yield "url", "write http://HOST:PORT, and credentials as `username` and `password`"
        if (self.username is None) != (self.password is None):
            yield "", "give both username and password, or neither"


class DockerAction(_RuntimeAction, frozen=True, kw_only=True, tag="docker"):
    """Restart a running container."""

    container: Name | None = None
    """A name, or an id of at least 12 characters."""
    scope: Name | None = None
    """A shell pattern that the name must match."""
    labels: dict[str, str] = {}  # noqa: RUF012 (msgspec copies it)
    """Labels that the container must have."""
    socket: FilePath = Path("/var/run/docker.sock")
    """Docker's socket; access to it amounts to root."""
    grace: Duration | None = None
    """The wait before KILL, if not the container's stop timeout."""

    @property
    def allowed_seconds(self) -> float:
        return self.timeout + (self.grace or 0.0)

    @property
    def needs_process(self) -> bool:
        return self.container is None

    def problems(self) -> Problems:
        scoped = bool(self.scope or self.labels)
        yield from self._naming_problems("container", scoped, '`labels` or a `scope` ("shop-*")')
        yield from self._cannot_keep_running()


class KubernetesAction(_RuntimeAction, frozen=True, kw_only=True, tag="kubernetes"):
    """Evict a pod, so that its controller makes a new one."""

    # By default an evicted pod may run on for this long, and its successor must also get ready.
    planned_seconds: ClassVar[float] = 30.0

    namespace: Name
    """The pod's namespace."""
    pod: Name = "{replica}"
    """The pod's name."""
    labels: dict[str, str] = {}  # noqa: RUF012 (msgspec copies it)
    """Labels that the pod must have."""
    container: Name | None = None
    """The container whose restart begins a life, if not the longest running."""
    surge: bool = False
    """Replace a Deployment's lone pod by a rollout, which starts its successor first; also set
    `guards.min_running` to 0.
    """
    kubeconfig: FilePath | None = None
    """One file, instead of the service account, `$KUBECONFIG` or `~/.kube/config`; credential
    plugins must speak `v1beta1`.
    """
    context: Name | None = None
    """The context, if not the current one."""
    timeout: Period = 300.0
    """How long to keep trying."""
    retry_every: Period = 5.0
    """The pause after a 429, unless `Retry-After` is longer."""

    def problems(self) -> Problems:
        yield from self._naming_problems("pod", bool(self.labels), "`labels` such as {app: shop}")
        yield from self._cannot_keep_running()
        if not re.fullmatch(r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?", self.namespace):
            yield "namespace", "must be one namespace, in lower-case letters, digits and '-'"
        for key, value in self.labels.items():
            if not _LABEL.fullmatch(f"{key}={value}"):
                yield "labels", f"{key!r}: {value!r} is not a Kubernetes label"


class DefaultAction(_Action, frozen=True, kw_only=True, tag="default"):
    """Stands in where a probed service has no `action`: its supervisor or master restarts it."""

    repeatable: ClassVar[bool] = True

    @property
    def needs_process(self) -> bool:
        return True


Action = (
    SignalAction
    | CommandAction
    | WebhookAction
    | SystemdAction
    | SupervisorAction
    | DockerAction
    | KubernetesAction
)
