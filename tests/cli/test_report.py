import json
import time
from html.parser import HTMLParser

import pytest

from tests.support.cli import rejuv, rejuv_json
from tests.support.daemon import Daemon
from tests.support.needs import ROOT, reference_data

HISTORY = """id,service,start,end
1,api,2020-01-01 00:00,2020-01-01 02:00
2,api,2020-01-01 01:00,2020-01-01 04:00
3,web,2020-01-06 00:00,2020-01-06 01:00
4,api,2020-01-10 22:00,2020-01-11 00:00
5,api,2020-01-09 00:00,2020-01-08 00:00
"""
HOUR = 3600
FIGURES = ("failures", "downtime_seconds", "availability", "mtbf_seconds", "mttr_seconds")


def report(*arguments, stdin=None):
    return {
        row["service"]: row for row in rejuv_json("report", *arguments, stdin=stdin)["services"]
    }


def figures(row):
    return pytest.approx([row[name] for name in FIGURES])


def test_each_service_counts_from_its_first_event_to_the_last_time():
    found = report("-", stdin=HISTORY)
    assert figures(found["api"]) == [2, 6 * HOUR, 1 - 6 / 240, 117 * HOUR, 3 * HOUR]
    assert figures(found["web"]) == [1, HOUR, 1 - 1 / 120, 119 * HOUR, HOUR]


def test_the_choices_the_period_and_the_skipped_rows_are_told():
    result = rejuv("report", "-", "--json", stdin=HISTORY)
    assert json.loads(result.stdout)["skipped"] == 1
    for told in ("start=start", "line 6: ends before it", "2020-01-01 00:00 to 2020-01-11 00:00"):
        assert told in result.stderr
    assert "97.500%" in rejuv("report", "-", stdin=HISTORY).stdout


def test_names_that_look_alike_are_pointed_out():
    result = rejuv("report", "-", stdin=HISTORY.replace("web", "API"))
    assert "'API' and 'api' count as different services" in result.stderr


def test_an_outage_across_the_edge_is_cut_for_downtime_and_whole_for_mttr():
    found = report("-", "--from", "2020-01-01 03:00", "--to", "2020-01-02 03:00", stdin=HISTORY)
    assert figures(found["api"]) == [0, HOUR, 23 / 24, None, 4 * HOUR]
    assert figures(found["web"]) == [0, 0, 1, None, None]


def test_years_of_history_are_all_kept_and_show_their_trend():
    starts = [1e9 + 1000 * n**3 for n in range(60)]
    rows = "start,duration_s\n" + "".join(f"{start},60\n" for start in starts)
    found = report("-", "--name", "api", "--objective", "99%", stdin=rows)["api"]
    # The outage with which observation begins is no evidence of a trend.
    assert (found["failures"], found["growth"]["failures"]) == (60, 59)
    assert (found["growth"]["trend"], found["objective"]) == ("improving", 0.99)


def test_a_burst_at_the_end_of_two_days_is_no_trend_and_forecasts_no_month(tmp_path):
    file = ROOT / "tests/cli/bursty-outages.csv"
    growth = report(file, "--slo", "99%")["bursty-outages"]["growth"]
    assert (growth["trend"], growth["model"]) == ("steady", "constant_rate")
    assert growth["expected_failures"] is growth["time_to_objective_seconds"] is None
    assert "too short" in growth["reason"]
    (config := tmp_path / "rejuv.yaml").write_text("defaults: {growth: {horizon: 3d}}")
    growth = report(file, "--config", config)["bursty-outages"]["growth"]
    assert growth["expected_failures"] == pytest.approx(53, rel=0.05)
    assert growth["expected_failures_upper"] < 500


def test_the_period_is_read_in_the_zone_and_order_of_the_files():
    flags = ["--timezone", "Asia/Tokyo", "--day-first", "--from", "01/01/2020"]
    found = report("-", *flags, "--to", "02/01/2020", stdin=HISTORY)
    assert figures(found["api"]) == [1, 4 * HOUR, 20 / 24, 20 * HOUR, 4 * HOUR]


def test_announced_maintenance_does_not_lengthen_the_period():
    later = round(time.time()) + 86400
    rows = f"start,end,planned\n{later - 9e6},{later - 8e6},no\n{later},{later + 60},yes"
    assert report("-", stdin=rows)["service"]["observed_seconds"] == 1e6


def test_outages_of_which_only_the_day_is_known_add_up(tmp_path):
    earlier = "date,service,minutes down\n2026-03-13,a,30\n"
    (tmp_path / "a.csv").write_text(earlier)
    (tmp_path / "b.csv").write_text(f"{earlier}2026-03-13,a,45\n2026-03-13,a,30\n2026-03-20,a,10")
    for files in ([tmp_path / "b.csv"], tmp_path.iterdir()):
        found = report(*files)["a"]
        assert (found["failures"], found["downtime_seconds"]) == (4, 115 * 60)


def test_what_the_default_period_does_to_the_figures_is_explained():
    rows = f"{HISTORY}6,api,2020-01-05 00:00,2020-01-05 01:00\n7,db,2020-01-10 23:00,2020-01-11"
    told = ("No up-time is seen for db", "The fit for api leaves out")
    assert all(words in rejuv("report", "-", stdin=rows).stdout for words in told)
    shown = rejuv("report", "-", "--from", "2020-01-01", stdin=rows).stdout
    assert not any(words in shown for words in told)
    api = report("-", "--from", "2020-01-01", stdin=rows)["api"]
    assert api["growth"]["mtbf_seconds"] == pytest.approx(api["mtbf_seconds"])


def test_overlapping_files_of_any_format_count_once(tmp_path):
    event = {"type": "incident", "service": "web", "id": "x", "time": "2020-01-06T00:00:00Z"}
    (tmp_path / "a.csv").write_text(HISTORY)
    (tmp_path / "b.csv").write_text(HISTORY.replace("2020-01-11 00:00", ""))
    (tmp_path / "c.jsonl").write_text(json.dumps(event | {"end": "2020-01-06T01:00:00Z"}))
    together, alone = report(*tmp_path.iterdir()), report(tmp_path / "a.csv")
    for name, row in alone.items():
        assert figures(together[name]) == [row[figure] for figure in FIGURES]


@pytest.mark.parametrize(
    ("flags", "text", "message"),
    [
        ([], "", "no incidents"),
        ([], "a,b\n1,2", "--column start=NAME"),
        ([], "start,end\n03/04/2026,03/04/2026", "--day-first"),
        ([], "start,duration\n2026-03-04,5", "--duration-unit"),
        ([], "start,end\n2026-01-02,2026-01-01", "no row can be used"),
        ([], '[{"start": 1,', "not valid JSON"),
        ([], '{"a": [[[1]]], "b": {}}', "has no start column"),
        (["--column", "end=over"], HISTORY, "has no column 'over'"),
        (["--from", "yesterday"], HISTORY, "write a time"),
        (["--from", "2020"], HISTORY, "2020-01-01"),
        (["--from", "2021-01-01"], HISTORY, "is not before"),
        (["--to", "2019-01-01"], HISTORY, "before the first event"),
        (["--objective", "99.9"], HISTORY, "99.9%"),
        (["--html", "no/such/folder.html"], HISTORY, "cannot be written"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_fix(flags, text, message):
    result = rejuv("report", "-", *flags, stdin=text)
    assert result.exit_code == 2 and message in result.stderr


def test_the_page_never_overwrites_the_history(tmp_path):
    (file := tmp_path / "a.csv").write_text(HISTORY)
    assert rejuv("report", file, "--html", file).exit_code == 2 and file.read_text() == HISTORY


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]

    def handle_data(self, text):
        self.texts.append(text)


def test_the_page_stands_alone_and_shows_names_as_text(tmp_path):
    name = "<img src=x> & <script>'"
    rows = "".join(f"{name},{1e9 + 4000 * n**2},60\nother-{n},{1e9 + n},0\n" for n in range(30))
    file = tmp_path / "page.html"
    report("-", "--html", file, stdin=f"service,start,duration_s\n{rows}")
    page = Page(file.read_text())
    assert not page.tags & {"script", "img"}
    assert all(link.startswith(("#", "data:")) for link in page.links)
    wanted = {name, "other-29", "Outage timeline", "Rolling availability", "Outages so far"}
    assert wanted <= {*page.texts} and "Fitted curve" in page.texts


def page_text(tmp_path, *arguments, stdin=None):
    """The page's text above and below the heading of the engineers' part."""
    report(*arguments, "--html", file := tmp_path / "page.html", stdin=stdin)
    body = file.read_text().split("<body>")[1]
    return " ".join(" ".join(Page(body).texts).split()).split("Details for engineers")


TWENTY_DAYS = """start,end,cause
2020-01-01 00:00,2020-01-01 02:00,dns
2020-01-07 00:00,2020-01-07 02:00,dns
2020-01-12 00:00,2020-01-12 05:00,disk
2020-01-12 04:00,2020-01-12 06:00,failover
2020-01-15 00:00,2020-01-15 01:00,
2020-01-20 23:00,,power
"""
PERIOD = ("--from", "2020-01-11", "--to", "2020-01-21")


def test_the_page_opens_with_the_verdict_the_worst_outages_and_the_period_before(tmp_path):
    top, _ = page_text(tmp_path, "-", *PERIOD, "--slo", "99%", stdin=TWENTY_DAYS)
    expected = [
        "The service was available 96.667% of the time and missed its SLO of 99%: it had 3 outages "
        "and 8 hours of downtime, where the SLO allows 2.4 hours.",
        "Compared with the period before, downtime rose 2.0-fold",
        "and the number of outages rose by 50%.",
        "SLO 99% Missed",
        "2020-01-12 00:00 6 h 75.0% disk; failover",
        "2020-01-20 23:00 60 min, not over 12.5% power",
        "The period before 1 Jan 2020 to 11 Jan 2020 98.333% 2 4 h",
        "This period 11 Jan 2020 to 21 Jan 2020 96.667% 3 8 h",
    ]
    places = [top.index(text) for text in expected]
    assert places == sorted(places)
    assert not any(word in top for word in ("--", "constant_rate", "MTBF", "ailures"))


def test_without_earlier_records_the_page_compares_the_latest_stretches(tmp_path):
    top, _ = page_text(tmp_path, "-", "--to", "2020-01-21", "--slo", "95%", stdin=TWENTY_DAYS)
    assert "met its SLO of 95%" in top
    assert "In the last 7 days, compared with the 7 days before, downtime fell by 75%" in top


def test_the_page_counts_the_services_that_met_the_slo_and_names_the_worst(tmp_path):
    top, _ = page_text(tmp_path, "-", "--slo", "99%", stdin=HISTORY)
    assert "1 missed the SLO of 99%" in top and "1 of 2 met" in top
    assert "The least available was api, at 97.500%." in top


def test_the_page_leaves_out_what_is_empty_and_says_when_the_curve_fits_badly(tmp_path):
    top, details = page_text(tmp_path, ROOT / "tests/cli/bursty-outages.csv")
    assert "It fits badly" in top and "too short to forecast the next 30 days" in top
    assert not any(word in top + details for word in ("Failure modes", "Survivability", "Cause"))
    quiet = ("--from", "2020-01-08", "--to", "2020-01-11")
    top, details = page_text(tmp_path, "-", *quiet, stdin=TWENTY_DAYS)
    assert "with no outage." in top
    assert "Worst outages" not in top and "Trend and forecast" not in details


@pytest.mark.parametrize("row", ["1000000000,0", "1000000000,60"])
def test_a_history_of_one_outage_gives_a_page(tmp_path, row):
    top, _ = page_text(tmp_path, "-", "--slo", "99%", stdin=f"start,duration_s\n{row}")
    assert "Outages 1" in top


def test_a_daemon_that_is_sent_a_history_twice_agrees_with_the_report(tmp_path):
    now = round(time.time())
    rows = [f"1,{now - age},{now - age + 600}" for age in (9e6, 9000, 5000, 4800)]
    (file := tmp_path / "shop.csv").write_text("id,start,end\n" + "\n".join(rows) + "\n2,never,")
    with Daemon(tmp_path / "daemon", windows=["1d"]) as daemon:
        for _ in range(2):
            result = rejuv("send", file, "--url", daemon.url)
            assert (result.exit_code, result.stdout) == (2, "Accepted 4, rejected 1.\n")
        daemon.settled()
        live = [daemon.metric(f"rejuv_{name}") for name in ("window_failures", "mttr_seconds")]
    assert "1 event(s) are older than a daemon's default retention of 90 d" in result.stderr
    assert "line 6: unusable_row" in result.stderr
    found = report(file, "--from", now - 86400)["shop"]
    assert live == [found["failures"], found["mttr_seconds"]] == [2, 700]


def test_github_s_history_gives_its_known_figures():
    file = reference_data("incidents/github_downtime_windows.csv")
    (found,) = report(file, "--from", "2022-06-11", "--to", "2026-08-06").values()
    assert figures(found) == [698, 6_163_080, 0.952978, 178_948.02, 8_829.63]


def test_the_fault_trace_of_a_gpu_cluster_gives_its_known_counts():
    found = report(reference_data("incidents/infinitehbd_fault_trace.json"), "--time-unit", "d")
    assert (len(found), sum(row["incidents"] for row in found.values())) == (231, 584)
    assert sum(row["failures"] for row in found.values()) == 582  # two begin during another


def test_slack_s_row_of_status_0_is_observed_time_and_no_outage():
    file = reference_data("incidents/cua_slack_operator_reported.csv")
    (found,) = report(file).values()
    (every_row,) = report(file, "--column", "status=").values()
    assert (found["failures"], every_row["failures"]) == (260, 261)
    assert found["observed_seconds"] == every_row["observed_seconds"] == 115_171_200
