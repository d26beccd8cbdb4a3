import json
import signal
import subprocess
import sys
import time
import uuid

import pytest

from tests.support.cli import rejuv
from tests.support.daemon import Daemon
from tests.support.events import DAY, HOUR, sample, start
from tests.support.hook import Hook
from tests.support.prometheus import Prometheus
from tests.support.waiting import free_port, until


@pytest.fixture
def hook():
    with Hook() as server:
        yield server


def acting(hook, **more):
    return {
        "mode": "act",
        "triggers": {"max_age": "1h"},
        "guards": {"min_age": 0, "cooldown": 0},
        "action": {"type": "webhook", "url": hook.url},
    } | more


def overdue(names="abc"):
    now = time.time()
    return [sample(now, replica=r, started=now - 9 * HOUR + n) for n, r in enumerate(names)]


def new_life(name):
    now = time.time()
    return [start(now, name), sample(now + 0.01, replica=name, started=now)]


def history(daemon):
    return rejuv("history", "--url", daemon.url).stdout.replace("│", "")


def restarted(hook):
    return [body["replica"] for body in hook.bodies]


def test_replicas_are_restarted_one_at_a_time_as_each_comes_back(tmp_path, hook):
    with Daemon(tmp_path, defaults=acting(hook)) as daemon:
        daemon.post(overdue())
        for done in ("a", "ab", "abc"):
            until(lambda done=done: len(hook.bodies) == len(done))
            daemon.settled()
            assert restarted(hook) == list(done)
            daemon.post(new_life(done[-1]))
        until(
            lambda: daemon.metric("rejuv_restarts_total", trigger="max_age", outcome="success") == 3
        )
        assert set(hook.bodies[0]) == {"id", "service", "replica", "trigger", "reason"}
        assert "max_age 60 min" in hook.bodies[0]["reason"]


def test_observe_mode_records_each_life_once_and_touches_nothing(tmp_path, hook):
    with Daemon(tmp_path, defaults=acting(hook, mode="observe")) as daemon:
        daemon.post(overdue())
        until(lambda: len(daemon.logs("would restart")) == 3)
        daemon.kill()
        daemon.start()
        assert [restart["state"] for restart in daemon.settled()["restarts"]] == ["observed"] * 3
        assert daemon.metric("rejuv_restart_due") == 3
        assert "has reached max_age" in rejuv("status", "--url", daemon.url).stdout
    assert hook.bodies == []


def test_old_data_restarts_nothing(tmp_path, hook):
    then = time.time() - 3 * DAY
    with Daemon(tmp_path, defaults=acting(hook)) as daemon:
        daemon.post([start(then, r) for r in "ab"])
        daemon.post([sample(then + 2 * HOUR, replica=r, service="t", started=then) for r in "ab"])
        daemon.settled()
        assert daemon.metric("rejuv_restart_blocked", guard="fresh_data") == 2
    assert hook.bodies == []


def test_a_replay_does_not_end_a_life_twice(tmp_path, hook):
    events = overdue("a")
    with Daemon(
        tmp_path, defaults=acting(hook, guards={"min_running": 0, "cooldown": 0})
    ) as daemon:
        daemon.post(events)
        until(lambda: hook.bodies)
        daemon.kill()
        daemon.start()
        daemon.post(events)
        daemon.settled()
    assert restarted(hook) == ["a"]


def test_a_restart_happens_when_it_falls_due_not_at_the_next_evaluation(tmp_path, hook):
    settings = acting(hook, triggers={"max_age": 4}, guards={"min_running": 0, "min_age": 0})
    with Daemon(tmp_path, evaluate_every="1h", defaults=settings) as daemon:
        daemon.post([start(time.time())])
        daemon.stop()
        daemon.start()
        until(lambda: hook.bodies)


def test_when_the_second_of_six_never_returns_no_third_is_touched_even_after_sigkill(
    tmp_path, hook
):
    impatient = acting(hook, guards={"min_age": 0, "cooldown": 0, "return_within": 1})
    with Daemon(tmp_path, defaults=acting(hook)) as daemon:
        daemon.post(overdue("abcdef"))
        until(lambda: hook.bodies)
        # A restart keeps the settings that it began with. So only the second gets the short
        # deadline, which the first could miss on a busy machine.
        daemon.configure(defaults=impatient, windows=["5m"])
        daemon.process.send_signal(signal.SIGHUP)
        until(lambda: daemon.series("rejuv_availability_ratio", window="5m"))
        daemon.post(new_life("a"))
        until(lambda: len(hook.bodies) == 2)
        until(lambda: daemon.logs("the restart failed"))
        daemon.kill()
        daemon.start()
        daemon.settled()
        assert daemon.metric("rejuv_restart_blocked", guard="max_unavailable") == 4
        shown = rejuv("status", "--url", daemon.url).stdout
        assert "b counts as unavailable" in shown and "`rejuv resume --forget-missing s`" in shown
    assert restarted(hook) == ["a", "b"]


def test_a_daemon_killed_during_the_grace_still_ends_the_process(tmp_path):
    marker = uuid.uuid4().hex
    code = "import signal, time; signal.signal(15, lambda *_: print()); print(); time.sleep(200)"
    service = {
        "mode": "act",
        "probe": {"cmdline": marker, "every": 0.1, "settle": 0},
        "triggers": {"max_age": 0.5},
        "guards": {"min_age": 0, "min_running": 0},
        "action": {"type": "signal", "grace": 3},
    }
    with subprocess.Popen(
        [sys.executable, "-uc", code, marker], stdout=subprocess.PIPE
    ) as stubborn:
        try:
            stubborn.stdout.readline()
            with Daemon(tmp_path, services={"s": service}) as daemon:
                stubborn.stdout.readline()  # it got TERM
                daemon.kill()
                daemon.start()
                assert stubborn.wait(60) == -signal.SIGKILL
                until(lambda: daemon.metric("rejuv_service_up") == 0)
                assert daemon.metric("rejuv_window_replica_failures") == 0
                until(lambda: "had to be killed" in " ".join(history(daemon).split()))
        finally:
            stubborn.kill()


def test_people_pause_approve_and_read_the_history_and_are_notified(tmp_path, hook):
    with (
        Hook() as chat,
        Daemon(tmp_path, defaults=acting(hook, mode="approve"), notify={"url": chat.url}) as daemon,
    ):

        def run(*words):
            return rejuv(*words, "--url", daemon.url)

        daemon.post(overdue("ab"))
        until(lambda: daemon.metric("rejuv_restarts_awaiting_approval") == 2)
        request = daemon.status()["restarts"][0]
        until(lambda: any(f"rejuv approve {request['id']}" in body["text"] for body in chat.bodies))
        assert run("pause", "s", "--for", "1h", "--note", "a launch").exit_code == 0
        assert run("approve", request["id"]).exit_code == 0
        daemon.settled()
        assert (hook.bodies, daemon.metric("rejuv_paused")) == ([], 1)
        assert run("resume", "s").exit_code == 0
        until(lambda: restarted(hook) == [request["replica"]])
        assert [
            run(*words).exit_code
            for words in (["pause", "typo"], ["approve", "0"], ["restart", "s", "z"])
        ] == [2] * 3

        history = json.loads(run("history", "--json").stdout)
        assert [order["did"].split()[0] for order in history["orders"]] == [
            "resumed",
            "approved",
            "paused",
        ]
        assert "127.0.0.1" in history["restarts"][0]["by"]
        assert "a launch" in run("history").stdout


def test_sighup_takes_a_good_configuration_and_keeps_the_old_over_a_bad_one(tmp_path, hook):
    with Daemon(tmp_path, defaults=acting(hook, mode="observe")) as daemon:
        daemon.post(overdue())
        daemon.configure(defaults=acting(hook, mode="akt"))
        daemon.process.send_signal(signal.SIGHUP)
        until(lambda: daemon.metric("rejuv_config_reload_successful") == 0)
        assert daemon.settled()["services"][0]["mode"] == "observe"
        daemon.configure(defaults=acting(hook), windows=["5m"])
        daemon.process.send_signal(signal.SIGHUP)
        until(lambda: hook.bodies)
        until(lambda: daemon.series("rejuv_availability_ratio", window="5m"))
        assert daemon.metric("rejuv_config_reload_successful") == 1


@pytest.mark.parametrize("text", ["", "# nothing yet\n"])
def test_an_empty_file_is_not_a_valid_reload(tmp_path, text):
    with Daemon(tmp_path, token="made-up") as daemon:
        daemon.config_file.write_text(text)
        daemon.process.send_signal(signal.SIGHUP)
        until(lambda: daemon.metric("rejuv_config_reload_successful") == 0)
        assert daemon.request("/api/v1/pause", b"{}")[0] == 401


def test_a_query_holds_restarts_back_while_it_returns_anything_or_prometheus_is_away(
    tmp_path, hook
):
    def blocked():
        return daemon.settled()["services"][0]["replicas"][0]["blocked"]["reason"]

    settings = acting(hook, guards={"query": "vector(1)"})
    with Daemon(
        tmp_path, defaults=settings, prometheus={"url": f"http://127.0.0.1:{free_port()}"}
    ) as daemon:
        daemon.post(overdue())
        assert "Prometheus cannot answer" in blocked()
        with Prometheus() as prometheus:
            daemon.configure(prometheus={"url": prometheus.url})
            daemon.process.send_signal(signal.SIGHUP)
            until(lambda: "returns 1 series" in blocked())
            assert hook.bodies == []
            daemon.configure(defaults=acting(hook, guards={"query": "vector(1) > 2"}))
            daemon.process.send_signal(signal.SIGHUP)
            until(lambda: hook.bodies)
