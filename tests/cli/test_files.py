"""Files as other programs write them. Those in `files/recorded` are the tools' real output."""

import gzip
import io
import json
import os
import subprocess
import sys
from datetime import datetime
from pathlib import Path

import pytest
from pytest import approx

from monitor.cli.shared import file_input
from monitor.importers.series import read_series
from monitor.importers.tables import ReadOptions
from tests.support.cli import rejuv
from tests.support.events import HOUR
from tests.support.needs import ROOT

FILES = Path(__file__).parent / "files"
TIME, RATE = "time_to_exhaustion_seconds", "rate_per_second"
MIB = 2**20


def run(command, source, *flags):
    """`source` is the name of a file, or its content."""
    is_name = isinstance(source, str) and "\n" not in source
    path, stdin = (FILES / source, None) if is_name else ("-", source)
    return rejuv(command, path, "--json", *flags, stdin=stdin)


def answer(command, source, *flags):
    """The services or series by name, and the notes."""
    result = run(command, source, *flags)
    assert result.exit_code == 0, result.stderr
    found = json.loads(result.stdout)
    rows = found.get("services") or found["series"]
    return {row.get("service") or row["name"]: row for row in rows}, result.stderr


def refusal(command, source, *flags):
    result = run(command, source, *flags)
    assert (result.exit_code, result.stdout) == (2, "")
    return result.stderr


def series(source):
    data = source.encode() if "\n" in source else (FILES / source).read_bytes()
    return {one.name: one for one in read_series(data).series}


def epoch(text):
    return datetime.fromisoformat(text).timestamp()


def hourly(header, cell):
    return f"{header}\n" + "".join(f"2026-03-01 {n:02}:00,{cell(n)}\n" for n in range(20))


@pytest.mark.parametrize(("up", "down"), [("1", "0"), ("true", "false"), ("200", "503")])
def test_heartbeats_are_outages_only_once_their_code_is_explained(up, down):
    text = (FILES / "heartbeats.csv").read_text()
    coded = text.replace("\n1,1,", f"\n1,{up},").replace("\n1,0,", f"\n1,{down},")
    assert "could mean up or down" in refusal("report", coded, "--duration-unit=s")


def test_heartbeats_in_a_column_called_up_give_their_availability():
    text = (FILES / "heartbeats.csv").read_text().replace("status", "up")
    assert answer("report", text, "--duration-unit=s")[0]["service"]["availability"] == approx(0.9)


def test_a_status_outranks_a_duration():
    services, notes = answer("report", "zabbix-open.csv")
    assert [row["mttr_seconds"] for row in services.values()] == [600, 600]
    assert "no end, so still open: 2 rows (lines 2, 4)" in notes
    tickets = "start,duration,status\n2026-03-01 10:00,2h,{}\n2026-03-01 08:00,1h,{}\n"
    assert "still open" in answer("report", tickets.format("open", "resolved"))[1]
    assert "still open" not in answer("report", tickets.format("firing", "firing"))[1]


@pytest.mark.parametrize("in_words", [False, True])
def test_a_first_row_of_data_is_not_a_header(in_words):
    text = (FILES / "no-header.csv").read_text()
    if in_words:
        text = text.replace("2026-03-", "Mar ").replace(" 00:00:00", ", 2026 1:00 AM")
    services, notes = answer("report", text, "--column=start=2", "--column=duration=4")
    assert (services["service"]["failures"], services["service"]["downtime_seconds"]) == (4, 36000)
    assert "not used: 'column 1', 'column 3'" in notes


def test_a_placeholder_is_no_service():
    services, notes = answer("report", "question-mark.csv")
    assert {name: row["failures"] for name, row in services.items()} == {
        "question-mark": 2,
        "shop": 1,
    }
    assert "no cmdb_ci" in notes


def test_outages_may_be_listed_inside_each_object():
    api = answer("report", "nested-list.json")[0]["api"]
    assert (api["failures"], api["downtime_seconds"]) == (3, 5400)


@pytest.mark.parametrize("wrapped", ["%s\n", '{"incidents": %s}\n'])
def test_json_on_one_line_names_the_item(wrapped):
    text = wrapped % (FILES / "one-line.json").read_text()
    assert "item 2: ends before it starts" in answer("report", text)[1]


def test_a_bad_cell_of_an_incident_does_not_cost_the_row():
    rows = "start,end,duration,planned\n2026-03-01 10:00,#REF!,1h,no\n2026-03-02,2026-03-03,,maybe"
    services, notes = answer("report", rows)
    assert services["service"]["downtime_seconds"] == 25 * HOUR
    assert "end '#REF!' is not a date" in notes and "planned 'maybe'" in notes


@pytest.mark.parametrize("bad", ["undefined", "#DIV/0!", "timeout"])
def test_a_bad_cell_of_a_series_does_not_cost_the_row(bad):
    text = (FILES / "grafana-undefined.csv").read_text().replace("undefined", bad)
    found, notes = answer("trend", text)
    assert (found["web-a"]["value"], found["web-b"]["value"]) == (751, 201)
    assert (bad in notes) == (bad != "undefined")


def test_columns_that_are_left_unused_are_named():
    text = hourly("time,rss,net i/o,state,gone", lambda n: f"{n},1kB / 2MB,ok,n/a")
    found, notes = answer("trend", text)
    assert list(found) == ["rss"]
    assert "not used: 'net i/o', 'state'\n" in notes and "no readings in 'gone'" in notes


def test_a_row_that_is_no_valid_event_is_skipped():
    rows = "".join(f"{name},2026-03-01,2026-03-02\n" for name in ("api", "x" * 600))
    services, notes = answer("report", f"service,start,end\n{rows}")
    assert list(services) == ["api"] and "line 3: " in notes


def test_a_further_table_with_other_columns_is_refused():
    text = hourly("time,rss,fds", "{0},1".format) + hourly("time,fds,rss", "1,{0}".format)
    assert "line 22 begins a table with other columns" in refusal("trend", text)


def test_a_series_may_have_colour_codes_and_its_date_in_a_column_of_its_own():
    text = "Date,Time,pod,rss\n2026-03-01,23:00,\x1b[32mweb\x1b[0m,1\n2026-03-02,01:00,web,2\n"
    assert series(text)['rss{pod="web"}'].times[1] == epoch("2026-03-02T01:00Z")


def test_an_unusable_detail_of_an_incident_is_named():
    text = "start,end,impact\n2026-03-01,2026-03-02,0.5\n2026-03-03,2026-03-04,#REF!\n"
    assert "impact is unusable, so left out: 1 row (line 3)" in answer("report", text)[1]


def test_spellings_of_one_label_are_joined_or_pointed_out():
    spellings = ("w\u00e9b", "we\u0301b", "W\u00e9b")
    found, notes = answer("trend", hourly("time,pod,rss", lambda n: f"{spellings[n % 3]},1"))
    assert len(found) == 2 and "'Wéb' and 'wéb' count as different series" in notes


def test_a_guess_that_skips_most_rows_is_refused_until_it_is_confirmed():
    text = "start,duration\n2026-03-01,1h\nMonday 1,1h\nTuesday 2,1h\n"
    assert "2 of 3 rows cannot be used" in refusal("report", text)
    assert "skipped 2 of 3" in answer("report", text, "--column=start=start")[1]
    assert "--column time=NAME" in refusal("trend", "time,rss\n2026-03-01,1\nx,2\ny,3\n")


@pytest.mark.parametrize(
    ("file", "name", "hours"),
    [
        ("sar-free.csv", "kbmemfree", 2.25),
        ("sar-r.txt", "kbmemfree", 91 / 60),
        ("vmstat-t.txt", "free", 91),
    ],
)
def test_free_memory_runs_out(file, name, hours):
    found = answer("trend", file)[0][name]
    assert (found["downward"], found[TIME]) == (True, approx(hours * HOUR, rel=0.01))


@pytest.mark.parametrize("flags", [[], ["--limit=2000"]])
@pytest.mark.parametrize("name", ["credits", "rss"])
def test_a_steep_fall_is_never_flat(name, flags):
    found = answer("trend", hourly(f"time,{name}", lambda n: 1000 - 40 * n), *flags)[0][name]
    assert (found["verdict"], found["aging"]) == ("falling", False)
    assert found[RATE] * HOUR == approx(-40, rel=0.01)
    assert "reaches 0 in 6 h" in found["summary"]


def test_docker_stats_give_the_limit_too():
    found = answer("trend", "docker-stats.csv")[0]['mem_usage_bytes{name="web"}']
    assert (found[RATE] * HOUR, found["limit"]) == (approx(150 * MIB, rel=0.01), 2048 * MIB)
    assert found[TIME] == approx(1.32 * HOUR, rel=0.01)


@pytest.mark.parametrize(
    "layout",
    ["{iso}\n{header}\n{row}\n", "{iso} {header}\n{iso} {row}\n", "{date}\n{header}\n{row}\n"],
)
def test_docker_stats_are_read_as_printed(layout):
    header = "CONTAINER ID   NAME   CPU %   MEM USAGE / LIMIT   MEM %    NET I/O       PIDS"
    text = "".join(
        layout.format(
            iso=f"2026-03-01T0{n}:00:00+00:00",
            date=f"Sun Mar  1 0{n}:00:00 UTC 2026",
            header=header,
            row=f"4f1c2b9a77de   web    0.30%   {500 + n}MiB / 2GiB       24.41%   1kB / 2MB     9",
        )
        for n in range(3)
    )
    found = series(text)['MEM USAGE_bytes{NAME="web"}']
    assert (found.values / MIB).tolist() == [500, 501, 502]
    assert found.times[1] == epoch("2026-03-01T01:00Z")
    assert "date -Is" in refusal("trend", f"{header}\n")


@pytest.mark.parametrize(
    ("file", "name", "count", "first"),
    [
        ("sar-r.txt", "kbmemfree", 12, 14930652),
        ("sar-r-S.txt", "kbmemfree", 12, 14930652),
        ("sar-r-S.txt", "kbswpfree", 12, 0),
        ("sar-human.txt", "kbmemfree", 12, 14930652),
        ("sadf.csv", "kbavail", 12, 21775956),
        ("sadf-r-S-u.csv", "kbavail", 12, 21775956),
        ("sadf-r-S-u.csv", '%user{processor="0"}', 12, 74.26),
        ("pidstat.txt", 'RSS (KiB){Command="python3"}', 12, 17444),
        ("pidstat-r-u.txt", 'RSS (KiB){Command="bash"}', 2, 4008),
        ("pidstat-r-u.txt", '%CPU{Command="python3"}', 2, 3.92),
        ("pidstat-epoch.txt", 'RSS (KiB){Command="python3"}', 2, 16364),
        ("vmstat.txt", "free", 12, 14950980),
        ("vmstat-w.txt", "cache", 3, 6961),
    ],
)
def test_real_output_of_monitoring_tools_is_read(file, name, count, first):
    found = series(f"recorded/{file}")[name]
    assert (len(found.times), found.values[0]) == (count, approx(first, rel=0.005))
    assert found.times[0] == approx(epoch("2026-12-21T08:55:20Z"), abs=1)


def test_each_processor_of_sar_is_a_series():
    names = {name for name in series("recorded/sar-u-P.txt") if name.startswith("%idle")}
    assert names == {f'%idle{{processor="{name}"}}' for name in ("all", 0, 1)}


def test_sar_runs_past_midnight_and_a_reboot_on_a_12_hour_clock():
    header = "{} kbmemfree kbmemused\n".format
    text = "Linux 6.1.0 (box) \t31/03/2026 \t_x86_64_\t(2 CPU)\n\n" + header("11:40:00 PM")
    text += "11:50:00 PM 9 1\n12:00:00 AM 8 2\n12:05:00 AM LINUX RESTART\t(2 CPU)\n"
    text += header("12:10:00 AM") + "12:20:00 AM 7 3\nAverage: 8 2\n"
    minutes = (series(text)["kbmemfree"].times - epoch("2026-04-01T00:00Z")) / 60
    assert minutes.tolist() == [-10, 0, 20]


def test_a_bound_is_converted_to_the_kibibytes_of_sysstat():
    found, _ = answer("trend", "recorded/pidstat.txt", "--column=value=RSS", "--limit=1GiB")
    assert [one["limit"] for one in found.values()] == [MIB]
    assert answer("trend", "sar-r.txt", "--floor=1MiB")[0]["kbmemfree"]["limit"] == 1024


@pytest.mark.parametrize(("bias", "offset"), [("-330", "+05:30"), ("480", "-08:00"), ("0", "Z")])
def test_the_zone_of_performance_monitor_is_a_bias_in_minutes(bias, offset):
    text = (FILES / "perfmon-india.csv").read_text().replace("-330", bias)
    (found,) = series(text.replace("03/13", "03/04")).values()
    assert found.times[0] == epoch(f"2026-03-04T00:00{offset}")


@pytest.mark.parametrize(
    "source",
    [
        "jstat-no-time.txt",
        "heap_bytes,fds\n1500000000,3\n1600000000,4\n",
        "procs ---memory---\n r b free cache\n 0 0 9 5\n",
    ],
)
def test_a_reading_is_not_taken_for_the_time(source):
    assert "has no time column" in refusal("trend", source)


def test_a_name_is_printed_in_a_locale_that_lacks_its_letters():
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    command = [sys.executable, "-m", "monitor", "trend", FILES / "accent.csv"]
    output = subprocess.check_output(command, cwd=ROOT, env=os.environ | locale, encoding="utf-8")
    assert output.count('rss_mb{pod="wéb"}') == 2


def test_an_age_beside_the_time_on_test_is_not_taken_for_the_lifetime():
    assert "in 'age' or in 'stop'" in refusal("lifetimes", "start-stop-age.csv")
    chosen = run("lifetimes", "start-stop-age.csv", "--column=time=stop", "--column=entry=start")
    assert json.loads(chosen.stdout)["optimal_age"] is None


def test_gzip_is_unpacked(tmp_path):
    packed = gzip.compress((FILES / "question-mark.csv").read_bytes())
    (path := tmp_path / "cart.csv.gz").write_bytes(packed)
    assert list(answer("report", str(path))[0]) == ["cart", "shop"]
    assert "damaged gzip" in refusal("trend", packed[:-9])


def gate(reports):
    flags = ["--version=2", "--failure-probability=0.1%"]
    return rejuv("gate", "shop", "-", *flags, stdin="\n".join(map(json.dumps, reports)))


def test_reports_of_one_moment_withhold_a_pass_until_they_have_ids():
    reports = list(map(json.loads, (FILES / "two-reporters.jsonl").read_text().splitlines()))
    named = [report | {"id": number} for number, report in enumerate(reports)]
    conflict = gate(reports)
    assert conflict.exit_code == 3
    assert "conflict: at 1 moment(s), the first at 2026-03-03T00:00:00Z" in conflict.stdout
    assert "at 2026-03-03T00:00:00Z conflict" in run("releases", "two-reporters.jsonl").stderr
    assert gate(reports[1:] * 2).exit_code == 0
    for sent in (named * 2, reports + named):
        result = gate(sent)
        assert result.exit_code == 1
        assert "900 in 100,001" in result.stdout and "conflict" not in result.stdout


def test_tables_of_requests_may_have_ids_too(tmp_path):
    for name, failed in (("a", 900), ("b", 0)):
        (tmp_path / name).write_text(
            f"id,time,version,total,failed\n{name},2026-03-03,2,9e4,{failed}"
        )
    flags = ["--version=2", "--failure-probability=0.1%"]
    assert "900 in 180,000" in rejuv("gate", "shop", *tmp_path.iterdir(), *flags).stdout


@pytest.mark.parametrize("row", ["03/04/2026,2,900,1", '2026-03-04T10:00Z,2,"12,000",1'])
def test_an_ambiguous_table_of_requests_is_explained_without_flags_that_do_not_exist(tmp_path, row):
    (path := tmp_path / "shop.csv").write_text(f"time,version,total,failed\n{row}\n")
    result = rejuv("releases", path)
    assert result.exit_code == 2 and "line 2: " in result.stderr
    assert "write times as" in result.stderr and "pass --" not in result.stderr


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_large_file_shows_its_progress_only_on_a_terminal(is_terminal, monkeypatch):
    class Stream(io.StringIO):
        def isatty(self):
            return is_terminal

    monkeypatch.setattr(sys, "stderr", stream := Stream())
    monkeypatch.setenv("TERM", "xterm")
    with file_input.reading("big.csv", ReadOptions()) as options:
        read_series(b"time,rss\n" + b"1772359200,1\n" * 80_000, options)
    assert ("Reading big.csv" in stream.getvalue()) == is_terminal
