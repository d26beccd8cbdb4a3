import json
import os
import pty
import re
import subprocess
import sys
from contextlib import suppress
from xml.etree import ElementTree

import pytest

from tests.support.cli import rejuv, rejuv_json

SHORT = ("--days", 2, "--step", "6h", "--replicas", 3, "--service", "young")
BORN = 1_767_225_600


def policies(*arguments, **options):
    return {row["policy"]: row for row in rejuv_json("backtest", *arguments, **options)["policies"]}


def history():
    """A life that runs out, and one that is restarted."""
    events, who = [], {"service": "web", "replica": "a"}
    for born, values, reason in ((BORN, [50, 85, 90], "failure"), (BORN + 300, [9, 9], "planned")):
        events.append({"type": "start", "time": born, **who})
        for n, value in enumerate(values, 1):
            reading = {"resource": "memory_bytes", "value": value, "limit": 100}
            events.append({"type": "sample", "time": born + 60 * n, **who, **reading})
        events.append({"type": "stop", "time": events[-1]["time"] + 30, "reason": reason, **who})
    return events


def json_lines(events):
    return "".join(json.dumps(event) + "\n" for event in events)


def test_a_simulation_prints_each_policy_and_service_and_draws_them(tmp_path):
    result = rejuv(
        "backtest", *SHORT, "--service", "sawtooth:healthy@1", "--plot", tmp_path / "a.svg"
    )
    assert (result.exit_code, result.stderr) == (0, "")
    drawn = set(ElementTree.parse(tmp_path / "a.svg").getroot().itertext())
    for name in ("rejuv", "never", "nightly", "80%", "predict_linear", "informed", "young"):
        assert f"\n{name} " in result.stdout
        assert name in drawn


def test_the_best_threshold_is_chosen_in_hindsight():
    found = policies("-", stdin=json_lines(history()))
    assert [found[name]["failures"] for name in ("80%", "90%", "95%")] == [0, 0, 1]
    best = found["best threshold"]
    assert best["cost"] == min(found[name]["cost"] for name in ("80%", "90%", "95%"))
    assert 0.8 <= best["threshold"] <= 0.9


def test_the_gain_is_split_between_wear_out_and_exhaustion():
    result = rejuv("backtest", "--service", "wear-out", "--days", 14, "--step", "12h")
    found = re.search(
        r"Of the (\S+) that rejuv saves, wear-out accounts for (\S+), and exhaustion for 0\.",
        " ".join(result.stdout.split()),
    )
    assert found[1] == found[2]


def test_costs_come_from_the_flags_before_the_configuration(tmp_path):
    (config := tmp_path / "rejuv.yaml").write_text("defaults: {cost: {failure: 70, restart: 3}}")
    flags = ("--config", config, "--restart-cost", 2, "--failure-downtime", "1h", "--days", 4)
    nightly = policies(*SHORT, *flags)["nightly"]
    assert min(nightly["failures"], nightly["restarts"]) > 0
    assert nightly["cost"] == 70 * nightly["failures"] + 2 * nightly["restarts"]
    assert nightly["downtime_seconds"] == 3600 * nightly["failures"] + 30 * nightly["restarts"]


@pytest.mark.parametrize(
    "data",
    [
        json_lines(history()).encode(),
        json_lines(history()).encode("utf-16"),
        json.dumps(history(), indent=2).encode("utf-8-sig"),
        "\n".join(json.dumps(event, indent=2) for event in history()).encode(),
    ],
    ids=["lines", "utf-16", "array", "jq"],
)
def test_a_file_of_events_is_replayed(data):
    result = policies("-", stdin=data)
    assert (result["never"]["cost"], result["never"]["recorded_restarts"]) == (11, 1)
    assert (result["80%"]["failures"], result["80%"]["restarts"]) == (0, 2)
    assert "informed" not in result


def test_a_replay_says_what_it_cannot_know_and_names_bad_records(tmp_path):
    (tmp_path / "a.jsonl").write_text(json_lines(history()[:3]))
    (tmp_path / "b.jsonl").write_text("oops\n" + json_lines(history()[3:]))
    result = rejuv("backtest", tmp_path / "a.jsonl", tmp_path / "b.jsonl")
    assert result.exit_code == 0
    assert "really happened is unknown: 1 of 2 lives" in " ".join(result.stdout.split())
    assert "b.jsonl: line 1:" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--days", "nan"], "--days must be above 0"),
        (["--replicas", 0], "--replicas must be from 1"),
        (["--seed", -1], "--seed cannot be negative"),
        (["--step", "soon"], "not a duration"),
        (["--step", "0"], "at least 1ms"),
        (["--step", "1s"], "longer --step"),
        (["--step", "40d"], "shorter than the whole run"),
        (["--service", "leaky"], "write one of wear-out"),
        (["--failure-cost", 0], "--failure-cost must be a number above 0"),
        (["--limit", "2GiB"], "name a FILE"),
        (["--plot", "a.png"], "end its name with .svg"),
        (["--plot", "no/such/a.svg"], "a directory that exists"),
        (["--config", "missing.yaml"], "cannot be read"),
        (["missing.jsonl"], "cannot be read"),
        (["-", "--days", 3], "are for a simulation"),
        (["-", "--limit", "much"], "not an amount"),
        (["-"], "needs starts or samples"),
    ],
)
def test_bad_input_is_explained(arguments, message):
    incident = json_lines([{"type": "incident", "service": "a", "id": "1", "time": BORN}])
    result = rejuv("backtest", *arguments, stdin=incident)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


def test_a_terminal_gets_a_progress_bar_and_the_json_stays_clean():
    ours, theirs = pty.openpty()
    argv = [sys.executable, "-m", "monitor", "backtest", "--json", *map(str, SHORT)]
    env = {**os.environ, "TERM": "xterm"}
    with subprocess.Popen(argv, stdout=subprocess.PIPE, stderr=theirs, env=env) as process:
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # how a terminal says that the other end has closed
            while chunk := os.read(ours, 4096):
                shown += chunk
        os.close(ours)
        assert json.load(process.stdout)["mode"] == "simulation"
    assert b"100%" in shown


def test_a_recorded_series_is_split_at_its_restarts_and_held_against_the_limit():
    rows = [f"{BORN + 600 * n},{100 + 10 * (n % 90)},5" for n in range(200)]
    table = "\n".join(["time,rss_mib,threads", *rows])
    chosen = ("-", "--column", "value=rss_mib")
    found = policies(*chosen, "--limit", "1GiB", "--step", "1h", stdin=table)
    assert (found["never"]["failures"], found["80%"]["failures"]) == (2, 0)
    assert "has no limit for rss_mib" in rejuv("backtest", *chosen, stdin=table).stderr
    assert "--limit is for one" in rejuv("backtest", "-", "--limit", 1024, stdin=table).stderr


def test_a_history_without_limits_does_not_pass_for_a_win_over_thresholds():
    def printed(events):
        return " ".join(rejuv("backtest", "-", stdin=json_lines(events)).stdout.split())

    bare = printed({k: v for k, v in event.items() if k != "limit"} for event in history())
    assert "No limit is known for web" in bare and "No threshold restarts anything" in bare
    assert "No limit" not in (limited := printed(history())) and "in hindsight is" in limited
