import json

import pytest

from tests.support.cli import rejuv, rejuv_json
from tests.support.needs import reference_data

AGES = (80, 95, 100, 104, 110, 121, 130)
WORN = "time,failed\n" + "".join(f"{age},{int(age != 110)}\n" for age in AGES)


def fit(*arguments, stdin=None):
    return rejuv_json("lifetimes", *arguments, stdin=stdin)


def assert_matches(answer, known):
    for name in ("shape", "scale", "loglik"):
        assert answer[name] == (known and pytest.approx(known[name], rel=1e-7))


def test_the_reference_fits_and_edge_cases_match():
    reference = json.loads(reference_data("lifetimes/reference.json").read_text())
    for known in reference["fits"]:
        answer = fit(reference_data(f"lifetimes/{known['file']}"))
        assert_matches(answer, known)
        assert (answer["lives"], answer["skipped"]) == (known["n"], 0)
        assert (answer["optimal_age"] is None) == (known["shape"] < 1)
    for case in reference["edge_cases"]:
        rows = (f"{t},{f}\n" for t, f in zip(case["time"], case["failed"], strict=True))
        answer = fit("-", stdin="time,failed\n" + "".join(rows))
        assert answer["optimal_age"] is None and answer["reason"]
        assert_matches(answer, case["mle"])


def test_the_table_gives_intervals_verdict_age_and_saving():
    answer, shown = fit("-", stdin=WORN), rejuv("lifetimes", "-", stdin=WORN).stdout
    assert f"{answer['shape_lower']:.4g} to {answer['shape_upper']:.4g}" in shown
    assert "Wear-out is evident" in shown
    assert f"Optimal restart age: {answer['optimal_age']:.4g}" in shown
    assert f"Saving: {answer['saving']:.1%}" in shown


def test_dearer_failures_bring_the_restart_forward_and_cheap_ones_rule_it_out():
    usual, dear, cheap = (fit("-", "--failure-cost", c, stdin=WORN) for c in (10, 1000, 1))
    assert dear["optimal_age"] < usual["optimal_age"]
    assert cheap["optimal_age"] is None and cheap["reason"].startswith("never")


def test_a_shape_above_one_is_not_enough_for_a_restart():
    answer = fit("-", stdin="time,failed\n3,1\n5,1\n12,1\n")
    assert answer["shape"] > 1 and answer["optimal_age"] is None
    assert "not evident" in answer["reason"]


@pytest.mark.parametrize(
    ("header", "row", "yes", "no"),
    [
        ("Uptime (s);Censored", "{};{}", "no", "yes"),
        ("age,reason", "{}s,{}", "failure", "planned"),
        ("age,reason", "{},{}", "OOMKilled", "Completed"),
        ("age,reason", "{},{}", "CrashLoopBackOff", "Evicted"),
        ("age,reason", "{},{}", "oom_killed", "Running"),
        ("age,reason", "{},{}", "Error", "Running"),
        ("hours,state", "{},{}", "F", "S"),
        ("time,failed,status,entry", "{},{},whatever,", "TRUE", "FALSE"),
    ],
)
def test_other_ways_to_write_the_same_lives_give_the_same_fit(header, row, yes, no):
    rows = (row.format(age, no if age == 110 else yes) for age in AGES)
    assert_matches(fit("-", stdin="\n".join([header, *rows])), fit("-", stdin=WORN))


def test_bad_rows_are_skipped_counted_and_named():
    text = WORN.replace("failed", "failed,entry") + "-1,1\n5,1,9\n\x1b[2J,1\n"
    result = rejuv("lifetimes", "-", "--json", stdin=text)
    assert json.loads(result.stdout) == fit("-", stdin=WORN) | {"skipped": 3}
    assert "line 9: time is negative" in result.stderr
    assert "line 10: entry is after time" in result.stderr
    assert "line 11" in result.stderr and "\x1b" not in result.stderr


@pytest.mark.parametrize(
    ("arguments", "stdin", "words"),
    [
        (["no-such-file.csv"], None, "no-such-file.csv: cannot be read"),
        (["-"], "", "no rows"),
        (["-"], "time\n1\n2\n", "--column failed=NAME"),
        (["-"], "time,failed\n1,maybe\n", "no row can be used"),
        (["-"], "time,status\n1,running\n2,melted\n", "outcome of 1 row(s) cannot be read"),
        (["-", "--service", "a"], WORN, "no service column"),
        (["-"], "time,status\n1,1\n2,2\n3,2\n", "coded with 2"),
        (["-"], "time;failed\n1.234;1\n", "--decimal"),
        (["-", "--restart-cost", "0"], WORN, "above 0"),
        (["-", "--failure-cost", "nan"], WORN, "above 0"),
        (["-", "--column", "time"], WORN, "ROLE=NAME"),
        (["-", "--delimiter", "ab"], WORN, "one character"),
    ],
)
def test_bad_input_exits_with_2_and_says_why(arguments, stdin, words):
    result = rejuv("lifetimes", *arguments, stdin=stdin)
    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr


def test_a_count_stands_for_that_many_lives():
    rows = (("100,1", 1), ("200,1", 2), ("300,1", 5), ("1000,0", 500))
    grouped = fit("-", stdin="hours,failed,count\n" + "".join(f"{r},{n}\n" for r, n in rows))
    assert_matches(
        grouped, fit("-", stdin="hours,failed\n" + "".join(f"{r}\n" * n for r, n in rows))
    )
    assert (grouped["lives"], grouped["failures"]) == (508, 8)
    assert fit("-", stdin="n,time,failed\n1,5,1\n2,7,1\n3,9,1\n")["lives"] == 3


def test_joined_services_and_unused_columns_are_named():
    rows = [f"{row},a,x" for row in WORN.splitlines()[1:]]
    text = "\n".join(["time,failed,service,zone", *rows, "1,1,b,x"])
    said = rejuv("lifetimes", "-", stdin=text).stderr
    assert "joined 2 services" in said and "not used: 'zone'" in said
    assert fit("-", "--service", "a", stdin=text) == fit("-", stdin=WORN)
