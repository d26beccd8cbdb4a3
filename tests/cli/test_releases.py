import json
import re
import shlex
import time

import pytest
from pytest import approx

from tests.analysis.test_releases import demands, lives
from tests.support.cli import rejuv, rejuv_json
from tests.support.daemon import Daemon
from tests.support.events import DAY, HOUR, T0, incident, start
from tests.support.needs import ROOT
from tests.support.waiting import free_port

ODD = "2.0+b&c=d ü"


def history(begin):
    return [
        *lives("1", begin, [1] * 8),
        *lives(ODD, begin + 8 * HOUR, [30, 30]),
        start(begin + 68 * HOUR, version=ODD),
        demands(begin + 5 * DAY, 10_000, 2, ODD, operation="read"),
        incident(begin, begin + 60, cause="<b>disk</b>", detected=begin + 30),
    ]


@pytest.fixture
def events(tmp_path):
    path = tmp_path / "events.jsonl"
    path.write_text("\n".join(map(json.dumps, history(T0))))
    return path


def check_verdicts(*source):
    profile = ["--failure-probability", "1%", "--profile", "read=0.5", "--profile", "write=50%"]
    for code, version, flags, words in [
        (0, ODD, ["--mttf", "8h"], "is shown to meet"),
        (1, "1", ["--mttf", "8h"], "is shown to miss"),
        (3, ODD, ["--mttf", "40h"], "more running time"),
        (3, "9", ["--mttf", "8h", "--failure-probability", "1%"], "No event names this version"),
        (0, ODD, ["--failure-probability", "1%"], "Nelson"),
        (3, ODD, profile, "No requests yet for: write"),
        (2, ODD, [], "has no target"),
    ]:
        result = rejuv("gate", "s", "--version", version, *flags, *source)
        assert (result.exit_code, words in result.stdout + result.stderr) == (code, True), flags
    assert rejuv("gate", "typo", "--version", "1", "--mttf", "1h", *source).exit_code == 2
    (service,) = rejuv_json("releases", *source)["services"]
    assert [row["failures"] for row in service["releases"]] == [8, 2]
    assert "Improving" in rejuv("releases", "--service", "s", *source).stdout
    assert rejuv_json("modes", *source)["services"][0]["failure_modes"][0]["detection"] == 1
    assert "<b>disk</b>" in rejuv("modes", "--service", "s", *source).stdout


def test_files_give_each_verdict(events):
    check_verdicts(events)


def test_a_daemon_gives_each_verdict_and_the_metrics(tmp_path):
    with Daemon(tmp_path, services={"new": {"release": {"mttf": "1h"}}}) as daemon:
        daemon.post(history(time.time() - 5 * DAY - 1))
        daemon.settled()
        check_verdicts("--url", daemon.url)
        assert rejuv("gate", "new", "--version", "1", "--url", daemon.url).exit_code == 3
        assert daemon.metric("rejuv_request_failure_ratio", version=ODD) == approx(2e-4)
        assert daemon.metric("rejuv_release_mttf_seconds", version="1") == approx(HOUR)
        for query in ("", "service=s&version=1&mttf=soon", "service=s&version=1&colour=red"):
            assert daemon.request(f"/api/v1/gate?{query}")[0] == 400
        # The route is not there, as on an older daemon.
        assert rejuv("gate", "s", "--version", "1", "--url", daemon.url + "/old").exit_code == 4


def test_a_daemon_that_is_away_or_behind_gives_no_verdict(tmp_path):
    asking = ("gate", "s", "--version", "1", "--mttf", "1s", "--url")
    assert rejuv(*asking, f"127.0.0.1:{free_port()}").exit_code == 4
    with Daemon(tmp_path, kafka={"bootstrap_servers": f"127.0.0.1:{free_port()}"}) as daemon:
        daemon.post([start(time.time() - HOUR, version="1")])
        daemon.settled()
        result = rejuv(*asking, daemon.url)
        assert (result.exit_code, "Kafka" in result.stderr) == (4, True)


@pytest.mark.parametrize(
    "flags, words",
    [
        ("--failure-probability 1.5", "failure_probability: '1.5' is not between 0 and 1"),
        ("--mttf 0", "mttf: must be longer than 0"),
        ("--mttf 1h --ratio 1", "ratio: '1' is not between"),
        ("--mttf 1h --consumer-risk 90%", "worse than a guess"),
        ("--failure-probability 1% --profile a=0.5 --profile b=0.4", "sum to 0.9, not 1"),
        ("--failure-probability 1% --profile a", "OPERATION=SHARE"),
        ("--mttf 1h --profile a=1", "a profile needs a target"),
        ("--mttf 1h missing.jsonl", "missing.jsonl"),
    ],
)
def test_impossible_input_is_named(events, flags, words):
    result = rejuv("gate", "s", "--version", "1", events, *flags.split())
    assert (result.exit_code, words in result.stderr) == (2, True), result.stderr


def test_the_report_has_the_modes_as_text_json_and_a_page(events, tmp_path):
    page = tmp_path / "report.html"
    assert "Survivability" in rejuv("report", events, "--html", page).stdout
    assert "&lt;b&gt;disk" in page.read_text() and "<b>disk" not in page.read_text()
    (service,) = rejuv_json("report", events)["services"]
    assert service["survivability"]["time_to_detect_seconds"] == 30


def test_a_demonstration_of_1800_hours_has_the_worked_values():
    def plan(flags):
        return rejuv_json("plan", "demonstration", "--mttf", "1800h", *flags.split())

    for risk, hours in (("50%", 1247.7), ("20%", 2897.0)):
        found = plan(f"--failures 0 --consumer-risk {risk}")
        assert found["length_seconds"] / HOUR == approx(hours, abs=0.05)
    assert plan("--duration 3000h --ratio 3")["producer_risk"] == approx(0.426, abs=5e-4)
    both = plan("--failures 0 --consumer-risk 15% --producer-risk 15%")
    assert both["ratio_needed"] == approx(11.67, abs=0.005)
    assert rejuv("plan", "demonstration", "--failure-probability", "2").exit_code == 2


@pytest.mark.parametrize(
    "rows, words",
    [
        ("1,start,end,9\n1,start,failure,1", "three builds or more"),
        ("1,start,end,9\n1,start,failure,-1", "line 3: the count is negative"),
        ("1,start,end,9\n1,start,failure,some", "line 3"),
        ("1,start,end,9\n1,start,failure,1\n1,start,a,1\n1,a,a,1", "no transitions lead from 'a'"),
        ("1,start,a,9\n1,A,end,8\n1,a,failure,1", "'A' is left but never entered"),
        ("1,start,end,9\n1,start,oops,1", "pass --failure"),
    ],
)
def test_impossible_builds_are_named(rows, words):
    result = rejuv("plan", "builds", "-", stdin=f"build,from,to,count\n{rows}\n")
    assert (result.exit_code, words in result.stderr) == (2, True), result.stderr


def test_builds_that_are_alike_predict_themselves(tmp_path):
    (path := tmp_path / "b.csv").write_text("from,to,count\nStart,End,9\nStart,Fail,1\n")
    assert rejuv_json("plan", "builds", path, path, path)["next"]["reliability"] == approx(0.9)


@pytest.mark.parametrize("section", ["Releases", "Failure modes"])
def test_the_examples_of_a_section_run(section, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = (ROOT / "docs/analysis.md").read_text().split(f"\n## {section}\n")[1].split("\n## ")[0]
    for name, content in re.findall(r"^cat > (\S+) <<'END'\n(.*?)^END", text, re.M | re.S):
        (tmp_path / name).write_text(content)
    commands = re.findall(r"^rejuv (.*?)(?:# exits with (\d))?$", text, re.M)
    assert commands
    for words, code in commands:
        assert rejuv(*shlex.split(words)).exit_code == int(code or 0), words


GATE = ("gate", "s", "--version", "2.10", "--failure-probability", "0.1%")
GOOD = demands(T0, 50_000, 9, "2.10")


@pytest.mark.parametrize(
    "row, code",
    [
        (json.dumps(GOOD | {"total": "50000"}), 2),
        (json.dumps(GOOD | {"version": 2.1}), 2),
        (json.dumps(GOOD | {"type": "demand"}), 2),
        (json.dumps(GOOD | {"service": None}), 2),
        (json.dumps(GOOD)[:-9], 2),
        (json.dumps(GOOD | {"total": "50000", "version": "2.9"}), 0),
        (json.dumps(GOOD | {"total": "50000", "service": "other"}), 0),
        (json.dumps(incident(T0, T0 - 60)), 0),
        (json.dumps(start("soon", version="2.10")), 0),
    ],
)
def test_a_gate_does_not_pass_over_a_skipped_row_that_may_matter(row, code):
    result = rejuv(*GATE, "-", stdin=f"{json.dumps(GOOD)}\n{row}\n")
    assert (result.exit_code, "no pass" in result.stderr) == (code, bool(code))
    assert bool(result.stdout) != bool(code)


def test_a_skipped_stop_holds_back_a_pass_on_mttf(events):
    broken = {"type": "stop", "service": "s", "replica": "r", "time": T0, "reason": "crash"}
    events.write_text(f"{events.read_text()}\n{json.dumps(broken)}")
    assert rejuv("gate", "s", "--version", ODD, "--mttf", "8h", events).exit_code == 2
    assert rejuv("gate", "s", "--version", "1", "--mttf", "8h", events).exit_code == 1


@pytest.mark.parametrize(
    "rows, code",
    [
        ("", 0),
        ("2026-03-02,2.10,50000,9000", 1),
        ("2026-03-01,2.10,40000,9000", 1),
        ("2026-03-02,2.10,many,9000", 2),
        ("2026-03-02,50000,9000", 2),
        ("2026-03-02,2.9,many,9000\n2026-03-03,2.9,5,0", 0),
    ],
)
def test_a_table_of_requests_is_evidence(tmp_path, rows, code):
    path = tmp_path / "requests.csv"
    path.write_text(f"date,version,requests,errors\n2026-03-01,2.10,50000,9\n{rows}\n")
    assert rejuv(*GATE, path).exit_code == code
    if not rows:
        (row,) = rejuv_json("releases", path)["services"][0]["requests"]
        assert (row["version"], row["failure_probability"]) == ("2.10", approx(9 / 50_000))


def test_a_table_that_is_not_understood_is_told_the_form_of_requests():
    result = rejuv(*GATE, "-", stdin="time,good,bad\n2026-03-01,5,1\n")
    assert (result.exit_code, "time, version, total and failed" in result.stderr) == (2, True)


@pytest.mark.parametrize(
    "names, words",
    [
        (["10", "9", "8"], "sorted the builds"),
        (["v1.10", "v1.9", "v1.8"], "sorted the builds"),
        (["cedar", "birch", "ash"], "took build 'cedar' for the oldest"),
    ],
)
def test_builds_are_put_oldest_first_or_their_order_is_said(names, words):
    rows = "".join(f"{name},start,end,9\n{name},start,failure,1\n" for name in names)
    result = rejuv("plan", "builds", "-", "--json", stdin=f"build,from,to,count\n{rows}")
    assert words in result.stderr
    found = [row["build"] for row in json.loads(result.stdout)["builds"]]
    assert found == (names[::-1] if "sorted" in words else names)
