import random
import re
import shlex
import time

import pytest
from pytest import approx

from tests.support.cli import rejuv, rejuv_json
from tests.support.daemon import Daemon
from tests.support.events import DAY, HOUR, start, stop
from tests.support.needs import ROOT

PAGES = {"analysis.md": (ROOT / "docs/analysis.md").read_text()}
EXAMPLES = [
    (page, example)
    for page, text in PAGES.items()
    for example in re.findall(r"^\s*(?:\$ )?rejuv plan (.*)", text.replace("\\\n", ""), re.M)
]
WRITTEN_FILE = re.compile(r"^cat > ([\w.-]+) <<'(\w+)'\n(.*?)^\2$", re.M | re.S)
POOL = "redundancy --replicas 3 --needed 2 --mttf 30d --mttr 2h"


def plan(line):
    return rejuv("plan", *shlex.split(line, comments=True))


def answer(line):
    return rejuv_json("plan", *shlex.split(line, comments=True))


@pytest.mark.parametrize(("page", "example"), EXAMPLES)
def test_each_example_in_the_manual_runs(page, example, tmp_path, monkeypatch):
    (tmp_path / "rules").symlink_to(ROOT / "rules")
    for name, _, content in WRITTEN_FILE.findall(PAGES[page]):
        (tmp_path / name).write_text(content)
    monkeypatch.chdir(tmp_path)
    result = plan(example)
    assert result.exit_code == 0, result.stderr
    assert result.stdout.strip()
    assert answer(example.partition(" #")[0])


@pytest.mark.parametrize("name", ["redundancy", "allocate", "markov", "predict", "seeding"])
def test_each_subcommand_states_its_question_and_has_an_example(name):
    assert plan(f"{name} --help").stdout.split("\n\n")[1].endswith("?")
    assert any(example.startswith(name) for _, example in EXAMPLES)


def test_the_blade_pair_has_its_worked_allocation():
    line = "allocate --availability 0.99999 --mttr 4h"
    assert answer(line)["part_mtbf_seconds"] / HOUR == approx(399_996)
    pair = answer(f"{line} --replicas 2 --crews 1 --known 3.268e-6/h --known 1.320e-6/h")
    assert pair["unreplicated_mtbf_seconds"] / HOUR == approx(399_996)
    assert pair["replica_rate_per_second"] * HOUR == approx(0.00056027, abs=5e-9)
    assert pair["part_mtbf_seconds"] / HOUR == approx(1799.6, abs=0.05)


def test_a_target_that_the_known_parts_miss_has_no_allocation():
    line = "allocate --availability 99.999% --mttr 4h --known 1000h"
    assert answer(line)["part_mtbf_seconds"] is None
    assert "No MTBF is enough" in plan(line).stdout


def test_each_change_to_a_pool_is_the_pool_so_changed():
    line = f"{POOL} --crews 1 --shape 3 --restart-time 2m --restart-age 7d"
    scenarios = answer(line)["scenarios"]
    assert [row["rejuvenation"] for row in scenarios] == [False] * 4 + [True] * 4
    for at, change in enumerate(("--replicas 4", "--mttr 1h", "--crews 2"), 1):
        changed = [r for r in answer(f"{line} {change}")["scenarios"] if r["change"] == "as it is"]
        for row, same in zip(scenarios[at::4], changed, strict=True):
            assert row | {"change": "as it is"} == same


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ("--restart-time 1m", "without wear-out"),
        ("--shape 3", "--restart-time"),
        ("--shape 3 --restart-time 3h", "at no age"),
        ("--shape 3 --restart-time 1m --replicas 500", "at most 50"),
    ],
)
def test_rolling_restarts_are_left_out_with_a_reason(options, reason):
    result = answer(f"{POOL} {options}")
    assert reason in result["reason"]
    assert not any(row["rejuvenation"] for row in result["scenarios"])


def test_a_daemon_s_measurements_fill_in_what_is_not_given(tmp_path):
    rng, now, events = random.Random(1), time.time(), [start(time.time() - DAY, service="new")]
    for replica in "abc":
        born = now - 20 * DAY
        while (end := born + rng.weibullvariate(10 * HOUR, 3)) < now - HOUR:
            crashed = end - born < 12 * HOUR
            end = min(end, born + 12 * HOUR)
            events += [
                start(born, replica),
                stop(end, "failure" if crashed else "planned", replica),
            ]
            born = end + (600 if crashed else 20)
        events.append(start(born, replica))
    with Daemon(tmp_path) as daemon:
        daemon.post(events)
        daemon.settled()
        line = f"redundancy --url {daemon.url} --service"
        measured, overridden = answer(f"{line} s --needed 2"), answer(f"{line} s --mttr 1h")
        new, unknown = plan(f"{line} new"), plan(f"{line} nobody")
    assert measured["replicas"] == 3
    assert (measured["mttr_seconds"], measured["restart_seconds"]) == approx((600, 20))
    assert measured["mttf_seconds"] == approx(8.93 * HOUR, rel=0.1)
    assert measured["shape"] == approx(3, rel=0.2)
    assert measured["scenarios"][3]["unavailability"] < measured["scenarios"][0]["unavailability"]
    assert overridden["mttr_seconds"] == HOUR
    assert "mttr_seconds" not in overridden["measured"]
    assert (new.exit_code, unknown.exit_code) == (2, 2)
    assert "give --mttf" in new.stderr
    assert plan(f"{line} s").exit_code == 1


def test_the_shortcut_has_its_worked_defects():
    result = answer("predict --ksloc 7000 --strengths 6 --risks 2 --months 1200")
    assert result["defects"] == approx(770)
    assert result["months"][0]["defects"] == approx(90.48, abs=0.005)
    assert result["months"][0]["mtbf_seconds"] == approx(730 * HOUR / 90.48, rel=1e-4)
    assert result["months"][-1]["cumulative_defects"] == approx(770)


@pytest.mark.parametrize(
    ("strengths", "risks", "density"),
    [(4.1, 0.1, 0.110), (5.5, 2, 0.239), (3, 2, 0.239), (2.5, 2, 0.647), (0, 5, 0.647)],
)
def test_the_survey_score_sets_the_density(strengths, risks, density):
    result = answer(f"predict --ksloc 1 --strengths {strengths} --risks {risks}")
    assert result["defects_per_ksloc"] == density


def test_the_rome_laboratory_factors_multiply_the_base_density():
    factors = "--factor development=0.76 --factor complexity=1.5 --factor traceability=1.1"
    result = answer(f"predict --ksloc 10 --density 9 {factors}")
    assert result["defects"] == approx(10 * 9 * 0.76 * 1.5 * 1.1)


def test_musa_s_rate_is_frequency_times_exposure_times_defects():
    result = answer("predict --ksloc 50 --density 6 --instructions-per-second 1e8 --expansion 4")
    assert result["musa_rate_per_second"] == approx(500 * 4.2e-7 * 300)


def test_seeding_has_its_worked_estimate():
    result = answer("seeding --seeded 20 --seeded-found 15 --native-found 30")
    assert (result["native_faults"], result["remaining_faults"]) == (40, 10)
    assert 30 <= result["native_faults_lower"] < 40 < result["native_faults_upper"]


def test_a_game_day_that_detects_nothing_sets_no_upper_bound():
    result = answer("seeding --injected 12 --detected 0 --native-found 3")
    assert result["native_faults"] is result["native_faults_upper"] is None
    assert result["detection_ratio"] == 0
    assert answer("seeding --injected 12 --detected 9")["detection_ratio"] == 0.75


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{POOL} --needed 4", "4 replicas are needed, of only 3"),
        (f"{POOL} --mttr 0", "--mttr 0: must be above 0"),
        (f"{POOL} --mttf soon", "not a duration"),
        (f"{POOL} --shape nan", "not a number"),
        (f"{POOL} --restart-age 1d", "needs --restart-time"),
        ("redundancy --replicas 2 --mttf 1d", "give --mttr"),
        ("allocate --availability 1.2 --mttr 4h", "not between 0 and 1"),
        ("allocate --availability 0.9999999999999999 --mttr 4h", "not between 0 and 1"),
        ("allocate --availability 99% --mttr 4h --needed 2", "--needed is above --replicas"),
        ("allocate --availability 99% --mttr 4h --known 2e-6", "has no unit"),
        ("predict --ksloc -1 --density 1", "--ksloc -1: must be above 0"),
        ("predict --ksloc 1 --strengths 3", "--strengths and --risks"),
        ("predict --ksloc 1 --strengths nan --risks 1", "--strengths nan"),
        ("predict --ksloc 1 --density 1 --expansion 4", "needs both"),
        ("predict --ksloc 1 --density 1 --factor luck=2", "not one of development"),
        ("predict --ksloc 1 --density 1 --factor complexity=0", "above 0"),
        ("predict --ksloc 1 --strengths 3 --risks 1 --factor complexity=2", "needs --density"),
        ("seeding --seeded 5 --seeded-found 6", "6 seeded faults were found, of only 5"),
    ],
)
def test_impossible_input_is_named(line, message):
    result = plan(line)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr
