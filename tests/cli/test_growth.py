"""`rejuv growth` on files as people have them."""

import json

import numpy as np
import pytest
from pytest import approx

from monitor.models.growth import Counts, FailureTimes, estimate
from tests.support.cli import rejuv, rejuv_json
from tests.support.needs import reference_data

GAPS = [3, 0, 8, 5, 14, 9, 30, 22, 41, 75]
TIMES = np.cumsum(GAPS).tolist()
COUNTS = [9, 7, 8, 4, 0, 3, 1]
TOTALS = np.cumsum(COUNTS).tolist()
SERIAL = list(range(1, 11))


def table(header, *columns, step=1):
    rows = [",".join(map(str, row)) for row in zip(*columns, strict=False)]
    return "\n".join([header, *rows[::step]]).strip() + "\n"


def run(text, *flags):
    return rejuv_json("growth", "-", *flags, stdin=text)


def assert_read_as(history, text, *flags):
    (fit,) = run(text, "--model", "goel_okumoto", *flags)["models"]
    assert fit["params"] == approx(estimate([history], "goel_okumoto")[0].params)


@pytest.mark.parametrize(
    "text",
    [
        table("FN,IF,FT", SERIAL, GAPS, TIMES),
        table("FN,FT", SERIAL, TIMES),
        table("FT", TIMES, step=-1),
        table("interval_seconds", GAPS),
        table("Time between failures (h),Note", GAPS, "abcdefghij"),
        table("time,duration", TIMES, SERIAL),
        table("failures,time", SERIAL, TIMES),
        table("tbf", [f"{gap}s" for gap in GAPS]),
        table("", GAPS),
        table("hours", TIMES),
    ],
)
def test_failure_times_are_read_in_any_usual_form(text):
    assert_read_as(FailureTimes(TIMES, TIMES[-1]), text)


@pytest.mark.parametrize(
    "text",
    [
        table("T,FC,CFC", SERIAL, COUNTS, TOTALS),
        table("T,CFC", SERIAL, TOTALS),
        table("T,FC", range(7), COUNTS),
        table("period,failures", SERIAL, COUNTS),
        table("interval,failures", SERIAL, COUNTS),
        table("year,count", range(2019, 2026), COUNTS, step=-1),
        table("date,bugs", [f"2026-03-{day}" for day in range(20, 27)], COUNTS, step=-1),
        table("sprint,defects", "gfedcba", COUNTS),
        table("FC", COUNTS),
    ],
)
def test_counts_are_read_in_any_usual_form(text):
    assert_read_as(Counts(COUNTS), text)


def test_periods_may_differ_in_length():
    lengths = [1, 1, 2, 2, 1, 5, 9]
    history = Counts(COUNTS, np.cumsum(lengths))
    assert_read_as(history, table("T,FC", history.ends, COUNTS))
    assert_read_as(history, table("length,failures", lengths, COUNTS))


def test_a_period_with_no_count_is_not_taken_for_a_quiet_one():
    text = table("period,failures", SERIAL, [9, 7, "?", *COUNTS[2:]])
    assert_read_as(Counts(COUNTS), text)
    assert "line 4" in rejuv("growth", "-", stdin=text).stderr


def test_the_end_adds_time_without_failures():
    assert_read_as(FailureTimes(TIMES, 300), table("interval_minutes", GAPS), "--end", "5h")
    assert_read_as(Counts([*COUNTS, 0, 0]), table("FC", COUNTS), "--end", "9")


def test_the_start_period_leaves_out_or_pools_the_early_counts():
    text = table("FC", COUNTS)
    assert_read_as(Counts(COUNTS[2:]), text, "--start-period", 3)
    assert_read_as(Counts([16, *COUNTS[2:]], range(2, 8)), text, "--start-period", 3, "--pool")


def test_the_chance_of_a_fix_reaches_jelinski_moranda():
    perfect, imperfect = (
        run(table("IF", GAPS), "--model", "jelinski_moranda", *flags)["models"][0]["params"]["N"]
        for flags in ([], ["--fix-probability", 0.5])
    )
    assert imperfect == approx(perfect / 2)


def test_sys1_gives_the_published_forecast_as_json_and_as_text():
    flags = (reference_data("growth/intervals/sys1.csv"), "--mission", "15m", "--target", 0.9)
    found = json.loads(rejuv("growth", *flags, "--json").stdout)
    assert (found["best"], found["laplace"]) == ("geometric", approx(-9.10666))
    assert found["predictions"]["time_to_target"]["value"] == approx(275_868.56)
    text = rejuv("growth", *flags).stdout
    assert all(figure in text for figure in ("1937.034", "0.4176", "2,170", "275,869"))


def test_where_no_estimate_exists_there_are_nulls_and_a_reason():
    found = run(table("IF", GAPS, step=-1))
    fit = next(fit for fit in found["models"] if fit["model"] == "goel_okumoto")
    assert (fit["params"], fit["loglik"], fit["aic"]) == (None, None, None)
    assert "not getting rarer" in fit["reason"]
    for text in (table("FC", [0, 0, 0]), table("IF", [0, 0])):
        assert (run(text)["best"], run(text)["laplace"]) == (None, None)
        assert rejuv("growth", "-", stdin=text).stdout.startswith("No forecast, as")


@pytest.mark.parametrize(
    ("text", "flags", "words"),
    [
        ("", [], "no rows"),
        (table("a,b", GAPS, GAPS), [], "--column interval=NAME"),
        (table("", [1, 2, 5]), [], "intervals or cumulative times"),
        (table("period", SERIAL), [], "numbers the rows"),
        (table("time", GAPS), [], "line 3: time goes down"),
        (table("time,failures", GAPS, COUNTS), [], "--column length="),
        (table("CFC", COUNTS), [], "CFC goes down"),
        (table("week,failures", [1, 1, 2], COUNTS), [], "twice"),
        (table("IF", ["x", "y"]), [], "no row can be used"),
        (table("IF", [1e308, 1e308]), [], "not finite"),
        (table("IF", GAPS), ["--end", 100], "before the last row"),
        (table("IF", GAPS), ["--mission", "1h"], "--duration-unit"),
        (table("IF", GAPS), ["--horizon", "nan"], "above 0"),
        (table("IF", GAPS), ["--target", 90], "--target"),
        (table("IF", GAPS), ["--model", "duane"], "crow_amsaa"),
        (table("IF", GAPS), ["--start-period", 2], "for counts"),
        (table("IF", GAPS), ["--by-severity"], "--column severity=NAME"),
        (table("FC", COUNTS), ["--by-severity"], "needs failure times"),
        (table("IF", GAPS), ["--resource", "a=1,2"], "NAME=WORK"),
        (table("IF", GAPS), ["--resource", "a=1,2,3"], "needs --target-mtbf"),
        (table("FC", COUNTS), ["--start-period", 8], "from 1 to 7"),
    ],
)
def test_bad_input_is_named(text, flags, words):
    result = rejuv("growth", "-", *flags, stdin=text)
    assert result.exit_code == 2
    assert words in result.stderr


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    ("header", "labels"),
    [
        ("month", "Oct 2025,Nov 2025,Dec 2025,Jan 2026,Feb 2026,Mar 2026,Apr 2026"),
        ("month", "Oct-25,Nov-25,Dec-25,Jan-26,Feb-26,Mar-26,Apr-26"),
        ("month", "Oktober,November,Dezember,Januar,Februar,März,April"),
        ("month", "10/2025,11/2025,12/2025,01/2026,02/2026,03/2026,04/2026"),
        ("month", "2025-10,2025-11,2025-12,2026-01,2026-02,2026-03,2026-04"),
        ("month", "202510,202511,202512,202601,202602,202603,202604"),
        ("date", ",".join(f"01/0{month}/2026" for month in range(1, 8))),
        ("week", "Dec 8,Dec 15,Dec 22,Dec 29,Jan 5,Jan 12,Jan 19"),
        ("week", "W50,W51,W52,W1,W2,W3,W4"),
        ("week", "50,51,52,1,2,3,4"),
        ("quarter", "Q3 2024,Q4 2024,Q1 2025,Q2 2025,Q3 2025,Q4 2025,Q1 2026"),
        ("sprint", ",".join(f"Sprint {number}" for number in range(6, 13))),
        ("release", "1.8,1.9,1.10,1.11,2.0,2.1,2.2"),
        ("timestamp", ",".join(f"2026-03-0{day}T00:00Z" for day in range(1, 8))),
    ],
)
def test_labelled_periods_are_put_oldest_first(header, labels, step):
    assert_read_as(Counts(COUNTS), table(f"{header},bugs", labels.split(","), COUNTS, step=step))


def test_labels_that_were_sorted_as_text_or_tell_nothing():
    rows = sorted(zip((f"Sprint {n}" for n in range(6, 13)), COUNTS, strict=True))
    assert_read_as(Counts(COUNTS), table("sprint,bugs", *zip(*rows, strict=True)))
    said = rejuv("growth", "-", stdin=table("sprint,bugs", "gfedcba", COUNTS)).stderr
    assert "'g' is taken for the oldest" in said


@pytest.mark.parametrize(
    ("header", "marks"),
    [("FN", SERIAL), ("FT", TIMES), ("date", [f"2026-03-{10 + n}" for n in SERIAL])],
)
def test_intervals_that_are_listed_newest_first_are_turned_round(header, marks):
    assert_read_as(FailureTimes(TIMES, TIMES[-1]), table(f"{header},IF", marks, GAPS, step=-1))


@pytest.mark.parametrize(
    "write", [int, lambda t: t * 1000, lambda t: np.datetime64(t, "s")], ids=["s", "ms", "dates"]
)
def test_dates_count_from_the_first_failure(write):
    first = 1_772_359_200
    text = table("time", [write(first + time) for time in (0, *TIMES)])
    assert_read_as(FailureTimes(TIMES, TIMES[-1]), text)
    for end in (300, first + 300):
        assert_read_as(FailureTimes(TIMES, 300), text, "--end", end)


def test_large_times_are_not_taken_for_dates():
    times = [time * 10**9 for time in TIMES]
    assert_read_as(FailureTimes(times, times[-1]), table("time", times))


def test_counts_by_epoch_time_begin_with_their_first_period():
    ends = 60 * np.arange(1, 8)
    assert_read_as(Counts(COUNTS, ends), table("time,failures", 1_772_359_200 + ends, COUNTS))


@pytest.mark.parametrize("step", [1, -1])
def test_a_column_of_exposure_gives_the_periods_their_lengths(step):
    hours = [1, 2, 4, 8, 16, 32, 64]
    history = Counts(COUNTS, np.cumsum(hours))
    for header, cells in (("test hours", hours), ("Cumulative CPU time", history.ends)):
        assert_read_as(history, table(f"week,{header},failures", SERIAL, cells, COUNTS, step=step))
    text = table("week,downtime minutes,failures", SERIAL, hours, COUNTS, step=step)
    assert_read_as(Counts(COUNTS), text)
    assert "not used: 'downtime minutes'" in rejuv("growth", "-", stdin=text).stderr


def test_services_are_not_joined_unasked():
    text = table("service,interval", "aaa" + "b" * 10, [1, 2, 1, *GAPS])
    result = rejuv("growth", "-", stdin=text)
    assert (result.exit_code, "--service NAME" in result.stderr) == (2, True)
    assert_read_as(FailureTimes(TIMES, TIMES[-1]), text, "--service", "b")
    assert run(text, "--column", "service=")["failures"] == 13
    assert "only 'a', 'b'" in rejuv("growth", "-", "--service", "c", stdin=text).stderr
    one_log = table("service,time", "ab" * 5, TIMES)
    assert_read_as(FailureTimes(TIMES, TIMES[-1]), one_log)
    assert "joined 2 services" in rejuv("growth", "-", stdin=one_log).stderr


def test_a_target_says_that_it_needs_a_mission():
    assert (
        "needs --mission" in rejuv("growth", "-", "--target", 0.9, stdin=table("IF", GAPS)).stderr
    )


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(("header", "origin"), [("FT", 0), ("time", 1_772_359_200)])
def test_each_severity_class_is_fitted_on_its_own_failures(header, origin, step):
    times, classes = (
        [origin + time for time in [0] * bool(origin) + TIMES],
        "b" * bool(origin) + "aabaaaaaba",
    )
    text = table(f"{header},severity", times, classes, step=step)
    first, second = run(text, "--by-severity")["severity_classes"]
    own = FailureTimes(np.delete(TIMES, [2, 8]), TIMES[-1])
    assert first["params"] == approx(estimate([own], "jelinski_moranda")[0].params)
    assert (second["params"], second["intensity"]) == (None, approx(2 / TIMES[-1]))
    assert "Faults left" in rejuv("growth", "-", "--by-severity", stdin=text).stdout
    assert "not used: 'severity'" in rejuv("growth", "-", stdin=text).stderr


def test_resources_turn_the_time_to_the_target_into_calendar_time():
    text = table("interval_hours", GAPS)
    flags = ("--model", "musa_okumoto", "--target-mtbf", 200, "--resource", "testers=3,0,2")
    found = run(text, *flags, "--resource", "developers=0,30m,4")
    execution = found["predictions"]["time_to_target"]["value"]
    assert found["calendar_time_by_resource"] == approx(
        {"testers": 1.5 * execution, "developers": 0}
    )
    assert "limited by testers for" in rejuv("growth", "-", *flags, stdin=text).stdout


def test_periods_that_could_be_spreadsheet_dates_are_pointed_out():
    for first, is_suspect in ((46_035, True), (1, False)):
        text = table("week,failures", range(first, first + 7 * len(COUNTS), 7), COUNTS)
        assert ("spreadsheet dates" in rejuv("growth", "-", stdin=text).stderr) == is_suspect
