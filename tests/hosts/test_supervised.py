"""What a probe learns from a real supervisord, and what the actions make of it."""

import json
import os
import signal
import subprocess
import sys
import time
import urllib.request
import xmlrpc.client
from contextlib import ExitStack

import pytest

from monitor import Engine, load_config
from monitor.actions import perform
from monitor.config.actions import DefaultAction, SignalAction
from monitor.events import FleetReport, Start, Stop
from tests.support.actions import refused, target
from tests.support.cli import rejuv
from tests.support.daemon import Daemon
from tests.support.hosts import PrivateSupervisord, logged, service_of
from tests.support.probes import Watch
from tests.support.waiting import free_port, until

# Each keyword among its arguments gives it a habit. It says when it has set itself up.
SERVER = """
import ctypes, os, pathlib, signal, sys, time
if "graceful" in sys.argv: signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
if "stubborn" in sys.argv: signal.signal(signal.SIGTERM, signal.SIG_IGN)
signal.signal(signal.SIGUSR1, lambda *_: sys.exit(3))
if "retitled" in sys.argv:
    start, end = map(int, pathlib.Path("/proc/self/stat").read_text().split()[47:49])
    ctypes.memmove(start, b"server: ready".ljust(end - start, b"\\0"), end - start)
pathlib.Path(f"ready-{os.getpid()}").touch()
time.sleep(600)
"""


class Host:
    def __init__(self, folder, marker, stack):
        self.folder, self.marker, self._stack = folder, marker, stack
        (folder / "server.py").write_text(SERVER)

    def start(self, habits="", rpc=True, logfile="supervisord.log", **settings):
        program = {"command": f"{sys.executable} -S server.py {self.marker} {habits}"} | settings
        server = PrivateSupervisord(self.folder, {"shop": program}, rpc, logfile=logfile)
        self.supervisord = self._stack.enter_context(server)
        until(lambda: len(list(self.folder.glob("ready-*"))) == settings.get("numprocs", 1))

    def watch(self, by="cmdline"):
        named = {"supervisor": "shop:*", "socket": self.supervisord.socket}
        return Watch(**named if by == "supervisor" else {"cmdline": self.marker})

    def root(self, seen, other_than=None):
        """The lone replica's process, once it is ready and the probe knows its supervisor."""

        def found():
            roots = set(seen.poll().roots().values()) - {None, other_than}
            ready = (each for each in roots if (self.folder / f"ready-{each.pid}").exists())
            return next((each for each in ready if seen.probe.managed_by(each).supervisor), None)

        return until(found)

    def target(self, seen, **more):
        process = self.root(seen)
        return target(process=process, managed_by=seen.probe.managed_by(process), **more)


@pytest.fixture
def host(tmp_path_factory, workers):
    with ExitStack() as stack:
        yield Host(tmp_path_factory.mktemp("sv"), workers.marker, stack)


@pytest.mark.parametrize(
    ("by", "logfile"),
    [
        ("cmdline", "supervisord.log"),
        ("supervisor", "supervisord.log"),
        ("supervisor", "/dev/null"),
    ],
)
def test_a_deploy_is_planned_and_a_crash_has_its_cause(host, by, logfile):
    host.start("graceful", logfile=logfile)
    seen = host.watch(by)
    root = host.root(seen)
    for number in (None, signal.SIGKILL, signal.SIGUSR1, None):
        root.send(number) if number else host.supervisord.deploy("shop")
        root = host.root(seen, other_than=root)
    assert [(stop.reason, stop.cause) for stop in seen.of(Stop)] == [
        ("planned", None),
        ("failure", "signal KILL"),
        ("failure", "exit 3"),
        ("planned", None),
    ]
    assert len({stop.replica for stop in seen.of(Stop)}) == 1


@pytest.mark.parametrize("by", ["cmdline", "supervisor"])
def test_a_stopped_program_is_not_wanted_but_a_crashed_one_is(host, by):
    host.start(numprocs=3, process_name="%(process_num)d", autorestart="false")
    seen = host.watch(by)
    until(lambda: [report.wanted for report in seen.poll().of(FleetReport)][-1:] == [3])
    host.supervisord.rpc.stopProcess("shop:0")
    os.kill(host.supervisord.pid("shop:1"), signal.SIGKILL)
    until(lambda: len(seen.poll().lives()) == 1)
    assert seen.poll().of(FleetReport)[-1].wanted == 2
    assert sorted(stop.reason for stop in seen.of(Stop)) == ["failure", "planned"]


def test_the_supervisor_is_found_through_a_wrapper_script(host):
    host.start(
        command=f"sh -c '{sys.executable} -S server.py {host.marker}; exit $?'", stopasgroup="true"
    )
    seen = Watch(cmdline=f"^{sys.executable} .*{host.marker}")
    first = host.root(seen)
    assert first.pid != host.supervisord.pid("shop")
    host.supervisord.deploy("shop")
    host.root(seen, other_than=first)
    assert [stop.reason for stop in seen.of(Stop)] == ["planned"]


def test_the_login_comes_from_supervisord_s_own_configuration(host):
    login = "username=me\npassword={SHA}f3bbbd66a63d4bf1747940578ec3d0103530e21d\n"
    client = "[supervisorctl]\nusername=me\npassword=hunter2\n"
    (host.folder / "login.program").write_text(f"[unix_http_server]\n{login}{client}")
    host.start()
    with pytest.raises(xmlrpc.client.ProtocolError, match="401"):
        host.supervisord.pid("shop")
    assert host.target(host.watch("supervisor")).managed_by.supervisor.action.username == "me"


def test_a_wrong_socket_is_not_replaced_but_the_right_one_is_suggested(host):
    host.start()
    report = Watch(supervisor="shop", socket=host.folder / "wrong").poll().probe.report()
    assert report.matches == 0
    assert str(host.supervisord.socket) in report.problem and "`probe.socket`" in report.problem


def test_a_process_that_has_changed_its_title_is_matched_by_its_command(host):
    host.start("retitled")
    seen = host.watch()
    first = host.root(seen)
    assert seen.probe.report().replicas.popitem()[1].command == "server: ready"
    host.supervisord.deploy("shop")
    assert host.root(seen, other_than=first).pid == host.supervisord.pid("shop")


@pytest.mark.parametrize("action", [SignalAction(), DefaultAction()], ids=["signal", "default"])
async def test_a_process_that_would_stay_down_is_restarted_through_its_supervisor(host, action):
    host.start("graceful")
    life = host.target(seen := host.watch())
    await perform(action, life)
    assert host.root(seen, other_than=life.process)
    assert "stopped: shop" in host.supervisord.log()


@pytest.mark.parametrize(("habits", "autorestart"), [("", "unexpected"), ("graceful", "true")])
async def test_without_a_socket_a_process_is_signalled_if_it_will_come_back(
    host, habits, autorestart
):
    host.start(habits, rpc=False, autorestart=autorestart)
    life = host.target(seen := host.watch())
    await perform(DefaultAction(), life)
    assert host.root(seen, other_than=life.process)


@pytest.mark.parametrize(
    "action", [SignalAction(timeout=20), DefaultAction()], ids=["signal", "default"]
)
async def test_the_grace_is_the_supervisor_s_and_a_kill_is_reported(host, action):
    host.start("stubborn", stopwaitsecs=1, autorestart="true")
    kills = []
    life = host.target(host.watch(), on_kill=lambda: kills.append(1))
    assert life.managed_by.supervisor.grace_seconds == 1
    await perform(action, life)
    assert kills == [1] and not life.process.alive()


async def test_without_a_supervisor_there_is_no_default_action(workers):
    worker = workers.start()
    assert "no supervisor is known" in await refused(DefaultAction(), target(process=worker.id))


def test_a_restart_that_would_leave_it_down_is_announced_and_refused(host, tmp_path):
    host.start("graceful", rpc=False)
    shop = {
        "mode": "act",
        "probe": {"cmdline": host.marker, "every": "0.2s", "settle": 0},
        "triggers": {"max_age": "1s"},
        "guards": {"min_running": 0, "min_age": 0},
        "action": {"type": "signal", "signal": "TERM"},
    }
    typo = {"probe": {"cmdline": f"^{host.marker}-typo"}}
    with Daemon(tmp_path, services={"shop": shop, "typo": typo}) as daemon:
        [failed] = until(lambda: logged(daemon, "the restart failed", "shop"))
        assert "autorestart=unexpected" in failed["error"]
        messages = [line["message"] for line in daemon.logs()]
        assert messages.index("a restart would be refused") < messages.index("restarting")
        process = service_of(daemon, "shop")["replicas"][0]["process"]
        assert (host.folder / f"ready-{process['pid']}").exists()

        texts = (
            daemon.request("/")[1],
            (out := rejuv("status", "--url", daemon.url)).stdout + out.stderr,
        )
        assert all("Cannot restart" in text and "the probe of typo" in text for text in texts)
        texts = (
            daemon.request("/?service=shop")[1],
            rejuv("status", "shop", "--url", daemon.url).stdout,
        )
        for fact in (str(process["pid"]), host.marker, "supervisord shop", "RLIMIT_NOFILE"):
            assert all(fact in text for text in texts), fact
        matches = [daemon.metric("rejuv_probe_matches", service=name) for name in ("shop", "typo")]
        assert matches == [1, 0]

        # Someone else's TERM does leave it down, which is an outage although it exits with 0.
        os.kill(process["pid"], signal.SIGTERM)
        until(lambda: service_of(daemon, "shop")["windows"][0]["failures"] == 1)
        assert service_of(daemon, "shop")["windows"][0]["availability"] < 1


@pytest.mark.parametrize(("cause", "wears_out"), [("unexplained", False), (None, True)])
def test_unexplained_exits_are_failures_but_no_evidence_of_wear_out(cause, wears_out):
    engine, events, now = Engine(load_config()), [], time.time()
    for n in range(30):
        born = now - 45 * (30 - n)
        events += [Start("s", born, "a"), Stop("s", born + 43 + n % 5 / 4, "a", "failure", cause)]
    engine.ingest(events)
    snapshot = engine.evaluate(now)
    assert snapshot.reliability["replica_failures"].max() == 30
    assert snapshot.aging["wears_out"].item() is wears_out


@pytest.fixture
def only_ours(host, monkeypatch):
    """An environment in which the only supervisor to discover is the test's own."""
    host.start(numprocs=2, process_name="%(process_num)d")
    monkeypatch.setenv("SUPERVISOR_SERVER_URL", f"unix://{host.supervisord.socket}")
    monkeypatch.setenv("DOCKER_HOST", f"unix://{host.folder}/none")
    monkeypatch.setenv("PATH", str(host.folder))  # without systemctl


def test_init_writes_a_valid_configuration_once(host, only_ours, tmp_path):
    file = tmp_path / "rejuv.yaml"
    assert rejuv("init", file).exit_code == 0
    [(name, service)] = load_config(file).services.items()
    assert (name, service.mode, service.probe.supervisor) == ("shop", "observe", "shop:*")
    assert f"# PID {host.supervisord.pid('shop:0')}: " in (text := file.read_text())
    assert rejuv("init", file).exit_code == 2 and file.read_text() == text


def test_discover_observes_every_program_with_the_given_limit(host, only_ours, tmp_path):
    address = f"127.0.0.1:{free_port()}"
    command = [sys.executable, "-m", "monitor", "run", "--discover", "--limit", "100MiB"]
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def services():
        try:
            with opener.open(f"http://{address}/api/v1/status", timeout=30) as answer:
                return [each for each in json.load(answer)["services"] if each["replicas"]]
        except OSError:
            return None

    with subprocess.Popen([*command, "--listen", address, "--data-dir", tmp_path]) as daemon:
        try:
            [shop] = until(services)
        finally:
            daemon.terminate()
    assert (shop["service"], shop["mode"], shop["replicas_running"]) == ("shop", "observe", 2)
    limit = shop["replicas"][0]["process"]["limits"]["memory_bytes"]
    assert limit == {"limit": 100 * 2**20, "source": "the configured limit"}
