import json

import numpy as np
import pytest

from tests.support.cli import rejuv, rejuv_json
from tests.support.events import DAY, HOUR, T0
from tests.support.needs import reference_data

TIME, RATE = "time_to_exhaustion_seconds", "rate_per_second"
MIB = 2**20
AGES = np.arange(0, 4 * HOUR + 1, 60)
LEAK = (1024 + 64 * AGES / HOUR) * MIB  # reaches 2 GiB 12 hours after its last reading


def trend(text, *arguments):
    return rejuv_json("trend", "-", *arguments, stdin=text)["series"]


def csv(header, ages, *columns):
    rows = zip(T0 + ages, *columns, strict=True)
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


def matrix(*series):
    result = [
        {"metric": labels, "values": [[T0 + t, str(v)] for t, v in zip(AGES, values, strict=True)]}
        for labels, values in series
    ]
    return json.dumps({"status": "success", "data": {"resultType": "matrix", "result": result}})


def mprof():
    lines = [f"MEM {v / MIB:.6f} {T0 + t:.4f}" for t, v in zip(AGES, LEAK, strict=True)]
    return "\n".join(["CMDLINE python app.py", *lines, "FUNC f 1 2 3 4", "MEM 1280.1 17672"])


@pytest.mark.parametrize(
    "text",
    [
        csv("timestamp,rss", AGES, LEAK),
        csv("", AGES, LEAK),
        csv("when,RSS (MiB)", AGES, LEAK / MIB),
        csv("time,api", AGES, [f"{v / MIB} MiB" if v % 3 else f"{v / 2**30}Gi" for v in LEAK]),
        csv("time,RSS (MiB)", AGES, [f"{v / 1000}kB" for v in LEAK]),
        matrix(({"__name__": "rss_bytes"}, LEAK)),
        mprof(),
    ],
    ids=[
        "csv",
        "no header",
        "unit in header",
        "unit in cells",
        "unit in both",
        "prometheus",
        "mprof",
    ],
)
def test_every_format_gives_the_same_forecast(text):
    (series,) = trend(text, "--limit", "2GiB")
    assert (series["verdict"], len(series["lives"])) == ("aging", 1)
    assert series[TIME] == pytest.approx(12 * HOUR, rel=0.001)


def test_each_prometheus_series_is_judged_without_its_missing_values():
    holes = np.where(AGES % 600 == 60, np.nan, LEAK)
    found = trend(matrix(({"pod": "a"}, holes), ({"__name__": "rss", "pod": "b"}, AGES * 0 + 5)))
    assert {s["name"]: s["aging"] for s in found} == {'value{pod="a"}': True, 'rss{pod="b"}': False}


@pytest.mark.parametrize("frame", ["```json\n{}\n```\n", "// from Grafana\n{}"])
def test_prometheus_json_may_be_in_a_fence_or_below_a_comment(frame):
    text = matrix(({"pod": "a"}, LEAK))
    assert trend(frame.format(text)) == trend(text)


def test_each_column_of_numbers_is_judged_unless_one_is_chosen():
    text = csv("time,note,rss,fds", AGES, ["ok"] * len(AGES), LEAK, AGES * 0 + 9)
    assert {s["name"]: s["aging"] for s in trend(text)} == {"rss": True, "fds": False}
    assert [s["name"] for s in trend(text, "--column", "value=fds")] == ["fds"]


def test_a_column_can_name_the_series_of_each_row():
    pods = np.where(AGES % 120, "a", "b")
    found = trend(csv("time,pod,rss", AGES, pods, np.where(pods == "a", LEAK, MIB)))
    assert {s["name"]: s["aging"] for s in found} == {'rss{pod="a"}': True, 'rss{pod="b"}': False}


def test_a_floor_is_approached_from_above():
    (series,) = trend(csv("time,pool", AGES, 900 - 100 * AGES / HOUR), "--floor", "200")
    assert (series[RATE] * HOUR, series[TIME]) == pytest.approx((-100, 3 * HOUR), rel=0.001)


@pytest.mark.parametrize("tooth", [0, 150])
def test_restarts_begin_new_lives_and_teeth_and_dips_do_not(tooth):
    ages = np.arange(0, 2.5 * DAY, 60)
    values = 200 + 600 * (ages / DAY % 1) + tooth * (ages / 2400 % 1)
    values[1000:1008] = 200
    text = csv("time,heap", ages, values + np.random.default_rng(0).normal(0, 2, len(ages)))
    (series,) = trend(text, "--limit", "1000")
    assert [life["start"] - T0 for life in series["lives"]] == [0, DAY, 2 * DAY]
    assert [life[RATE] * DAY for life in series["lives"]] == pytest.approx([600] * 3, rel=0.06)
    assert series[TIME] == series["lives"][-1][TIME]
    assert len(trend(text, "--no-split")[0]["lives"]) == 1


@pytest.mark.parametrize("leak", [0, 200])
def test_deep_teeth_are_one_life(leak):
    ages = np.arange(0, DAY, 30)
    (series,) = trend(csv("time,heap", ages, 100 + leak * ages / DAY + 500 * (ages / HOUR % 1)))
    assert (len(series["lives"]), series["aging"]) == (1, leak > 0)


def test_people_get_a_table_and_a_sentence():
    result = rejuv("trend", "-", "--limit", "2GiB", stdin=csv("time,rss_bytes", AGES, LEAK))
    assert "rss_bytes is 1.25 GiB and rising 64 MiB/h, and reaches its limit" in result.stdout
    assert "2026-01-01T00:00:00Z" in result.stdout


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("", [], "standard input"),
        ("time,note\n1,a\n2,b", [], "no column of numbers"),
        ("time,rss\n1,2", ["--column", "value=heap"], "no column 'heap'"),
        ("time,rss\n1,2", ["--limit", "lots"], "not an amount"),
        ("time,rss\n1,2", ["--limit", "90%"], "nothing says that rss is a percentage"),
        ("time,rss\n1,2", ["--limit", "x%"], "not a number"),
        ("time,rss\n1,2", ["--limit", "1", "--floor", "0"], "not both"),
        ('{"status": "error", "error": "bad query"}', [], "bad query"),
        ('{"data": {"resultType": "vector", "result": []}}', [], "query_range"),
        ('{"data": {"result": []}}', [], "no readings"),
        ('{"data": {"result": [{"values": [[1, "x"]]}]}}', [], "range query"),
        ('{"data": ', [], "range query"),
        ("CMDLINE python", [], "no readings"),
    ],
)
def test_bad_input_is_explained(text, arguments, message):
    result = rejuv("trend", "-", *arguments, stdin=text)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


@pytest.mark.parametrize(
    ("name", "column", "verdicts"),
    [
        ("ibm_appln2_rss", "usage", {"stopped"}),
        ("ibm_varlog_disk", "usage", {"drifting"}),
        ("nab_ec2_cpu_utilization_c6585a", "value", {"flat", "cyclic"}),
        ("nab_rds_cpu_utilization_cc0c53", "value", {"step"}),
        ("bitbrains_vm", "Memory usage [KB]", {"flat"}),
    ],
)
def test_real_series_without_a_running_leak_are_not_aging(name, column, verdicts):
    (series,) = trend(
        reference_data(f"resources/{name}.csv").read_bytes(), f"--column=value={column}"
    )
    assert series["verdict"] in verdicts
    assert len(series["lives"]) == 1


def test_real_leaks_get_their_rates():
    text = reference_data("resources/llm_server_gpt-neo-125m_10s.csv").read_text()
    (server,) = trend(text, "--column", "value=usedMemory")
    assert server[RATE] * HOUR == pytest.approx(6e6, rel=0.2)
    lines = reference_data("resources/ibm_appln2_rss.csv").read_text().splitlines()
    (ibm,) = trend("\n".join(lines[:701]))
    (t0, v0), (t1, v1) = (map(float, lines[row].split(",")) for row in (400, 700))
    assert ibm[RATE] == pytest.approx((v1 - v0) / (t1 - t0), rel=0.05)


@pytest.mark.parametrize(
    ("header", "write"),
    [("disk", "{}%".format), ("disk_pct", str), ("disk_ratio", lambda value: value / 100)],
)
def test_a_limit_may_be_a_percentage(header, write):
    (series,) = trend(csv(f"time,{header}", AGES, map(write, 50 + 5 * AGES / HOUR)), "--limit=90%")
    assert series[TIME] == pytest.approx(4 * HOUR, rel=0.001)


def test_each_resource_has_its_own_unit_and_a_stray_cell_is_left_out():
    rows = [("memory", "5Mi"), ("cpu", "250m"), ("fds", "12"), ("latency", "20 ms")] * 9
    text = csv("time,metric,value", AGES[:37], *zip(*rows, ("memory", "7%"), strict=True))
    found = {series["name"]: series["value"] for series in trend(text)}
    assert found == {"memory_bytes": 5 * MIB, "cpu": 0.25, "fds": 12, "latency_seconds": 0.02}
    assert "left out 1 cell" in rejuv("trend", "-", stdin=text).stderr


@pytest.mark.parametrize("flags", [[], ["--column", "value=rss"]])
@pytest.mark.parametrize(("column", "a", "b"), [("pid", 7, 8), ("tenant", "x", "y")])
def test_processes_that_run_at_once_are_kept_apart(column, a, b, flags):
    values = np.column_stack([LEAK, AGES * 0 + MIB]).ravel()
    text = csv(f"time,host,{column},rss", AGES.repeat(2), "h" * 482, [a, b] * 241, values)
    assert {s["name"]: s["aging"] for s in trend(text, *flags)} == {
        f'rss{{host="h",{column}="{a}"}}': True,
        f'rss{{host="h",{column}="{b}"}}': False,
    }


def test_pids_that_follow_one_another_are_one_series_and_no_resource():
    assert [s["name"] for s in trend(csv("time,pid,rss", AGES, AGES // HOUR, LEAK))] == ["rss"]


def test_times_that_repeat_for_no_known_reason_are_pointed_out():
    text = csv("time,rss", AGES.repeat(2), LEAK.repeat(2))
    assert "--column series=NAME" in rejuv("trend", "-", stdin=text).stderr
