"""What the operators' commands tell someone who is in a hurry, against one real daemon."""

import signal
import time

import pytest

from monitor.export.concerns import find_concerns
from tests.support.cli import rejuv
from tests.support.daemon import Daemon
from tests.support.events import HOUR, sample, start
from tests.support.waiting import until


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    folder = tmp_path_factory.mktemp("on-call")
    due = {"triggers": {"max_age": "1h"}, "guards": {"min_running": 0}}
    harmless = {"mode": "approve", "action": {"type": "command", "argv": ["true"]}}
    services = {"observed": due, "asking": due | harmless, "lone": harmless, "quiet": {}}
    services["replaced"] = services["asking"]
    probes = {
        "host": {"probe": {"host": True}},
        "lost": {"probe": {"supervisor": "lost", "socket": str(folder / "none")}},
    }
    with Daemon(folder, services=services | probes) as running:
        now = time.time()
        running.post([sample(now, service=name, started=now - 2 * HOUR) for name in services])
        until(lambda: services.keys() <= {x["service"] for x in running.status()["services"]})
        yield running


def shown(daemon, *words):
    result = rejuv(*words, "--url", daemon.url)
    assert result.exit_code == 0, result.stderr
    return result.stdout + result.stderr


def test_a_due_restart_says_what_it_takes_to_happen(daemon):
    until(lambda: "The mode is observe" in shown(daemon, "status", "observed"))
    until(lambda: "`rejuv approve --service=asking`" in shown(daemon, "status", "asking"))


def test_an_ordered_restart_that_is_held_needs_attention(daemon):
    until(lambda: rejuv("restart", "lone", "--url", daemon.url).exit_code == 0)
    until(lambda: "lone     Restart blocked  it would leave 0" in shown(daemon, "status", "lone"))


def test_a_restart_that_is_no_longer_needed_is_not_called_an_error(daemon):
    until(lambda: "awaiting" in shown(daemon, "history", "replaced"))
    now = time.time()
    daemon.post([start(now, service="replaced"), sample(now, service="replaced", started=now)])
    until(lambda: "cancelled" in shown(daemon, "history", "replaced"))
    assert "Cancelled: " in shown(daemon, "history", "replaced")


def test_a_pause_shows_its_length_and_who_made_it(daemon):
    assert "Paused quiet for 3.33 min." in shown(daemon, "pause", "quiet", "--for", "200")
    until(lambda: "Restarts of quiet are paused by " in shown(daemon, "status"))
    assert "A pause of every service" in shown(daemon, "resume", "quiet")
    assert "leave it out" in rejuv("pause", "--for", "0", "--url", daemon.url).stderr


def test_the_history_of_a_misspelt_name_is_not_that_of_a_quiet_service(daemon):
    assert "No restart of quiet is on record.\n" in shown(daemon, "history", "quiet")
    assert "nor any data under that name" in shown(daemon, "history", "qiuet")


def test_a_failing_probe_does_not_borrow_another_probe_s_last_data(daemon):
    def probes():
        return {x["state"]: x for x in daemon.status()["sources"] if x["source"] == "probe"}

    until(lambda: "failing" in probes() and probes().get("working", {}).get("last_data"))
    assert probes()["failing"]["last_data"] is None


def test_a_service_whose_probe_finds_nothing_is_not_said_to_be_in_planned_work(daemon):
    [service] = (x for x in daemon.status()["services"] if x["service"] == "quiet")
    down = find_concerns(service | {"up": False, "probe": {"matches": 0}}, [], 0)[0]
    assert down.label == "Down" and down.text.startswith("its probe finds no process")


def test_a_backup_overwrites_only_a_backup_or_an_empty_file(daemon, tmp_path):
    def back_up(file):
        return rejuv("backup", file, "--config", daemon.config_file).exit_code

    settings = daemon.config_file.read_text()
    assert (back_up(daemon.config_file), back_up(tmp_path)) == (1, 1)
    assert daemon.config_file.read_text() == settings
    (file := tmp_path / "backup").touch()
    assert (back_up(file), back_up(file)) == (0, 0)
    assert file.stat().st_size > 0


def test_status_and_doctor_tell_of_a_refused_reload(tmp_path):
    with Daemon(tmp_path) as own:
        own.configure(evaluate_evry=1)
        own.process.send_signal(signal.SIGHUP)
        until(lambda: own.metric("rejuv_config_reload_successful") == 0)
        assert "A reload failed" in rejuv("status", "--url", own.url).output
        doctor = rejuv("doctor", "--url", own.url)
        assert doctor.exit_code == 1 and "a reload failed" in doctor.output
