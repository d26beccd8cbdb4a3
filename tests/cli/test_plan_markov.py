import openpyxl
import pytest
from pytest import approx

from tests.support.cli import rejuv, rejuv_json
from tests.support.events import HOUR
from tests.support.needs import ROOT

MODELS = ROOT / "rules/models"
TWO_ENDS = "transitions: {try: {won: 1/4, lost: 75%}, won: {}, lost: {}}"


def solve(file, *options, stdin=None):
    return rejuv_json("plan", "markov", file, *options, stdin=stdin)


@pytest.mark.parametrize(
    ("name", "hours", "cost"),
    [("no-rejuvenation", 1.8246, 1824.62), ("rejuvenation", 3.4899, 1205.61)],
)
def test_the_four_state_chain_has_its_worked_downtime_and_cost(name, hours, cost):
    result = solve(MODELS / f"{name}.yaml")
    assert result["downtime_per_year_seconds"] / HOUR == approx(hours, abs=5e-5)
    assert result["cost_per_year"] == approx(cost, abs=0.005)


def test_two_rates_in_series_have_their_worked_mtbf_and_failure_on_demand():
    result = solve(MODELS / "hardware-software.yaml", "--at", "1h")
    assert (result["mtbf"], result["time_to_failure"]) == approx((333_333, 333_333), abs=0.5)
    assert result["at"][0]["failure_probability"] == approx(3e-6, rel=1e-5)


@pytest.mark.parametrize(
    "text",
    [
        "transitions: {1: {2: 100h}, 2: {1: 0.1/h}}",
        "kind: continuous\nunit: 1d\ntransitions: {1: {2: 0.24}, 2: {1: 2.4}}",
        '{\n\t"matrix": [[-0.01, 0.01], [0.1, -0.1]]\n}',
        "[[-1e-2, 1e-2], [0.1, -0.1]]",
        "-0.01,0.01\n0.1,-0.1\n",
        "-0.01  0.01\n 0.1  -0.1\n",
        "1,2\n-0.01,0.01\n0.1,-0.1\n",
        "from,1,2\n1,-0.01,0.01\n2,0.1,-0.1\n",
        "Rates\n;1;2\n1;-0,01;0,01\n2;0,1;-0,1\n",
        "-0.01\t0.01\r\n0.1\t-0.1\r\n".encode("utf-16"),
    ],
)
def test_a_chain_is_the_same_however_it_is_written(text):
    result = solve("-", "--down", "2", "--at", "5h", stdin=text)
    assert result["at"][0]["availability"] == approx(0.961541, abs=5e-7)
    assert result["time_to_failure"] * result["unit_seconds"] == approx(100 * HOUR)


def test_names_match_in_any_case_and_a_dash_is_no_move():
    result = solve("-", "--kind", "continuous", stdin="From,Up,Down\nup,-,1\ndown,4,-")
    assert result["steady_state"] == approx({"up": 0.8, "down": 0.2})


def test_a_workbook_s_rows_are_matched_to_its_columns_by_name(tmp_path):
    book = openpyxl.Workbook()
    for row in ([None, "up", "down"], ["down", 0.5, 0.5], ["up", 0.875, 0.125]):
        book.active.append(row)
    book.save(tmp_path / "chain.xlsx")
    assert solve(tmp_path / "chain.xlsx")["steady_state"] == approx({"up": 0.8, "down": 0.2})


def test_a_discrete_chain_has_yearly_figures_only_if_a_step_has_a_length():
    options = ("--down", "2", "--cost", "2=10")
    bare = solve("-", *options, stdin="0.9,0.1\n0.4,0.6")
    assert (bare["time_to_failure"], bare["mttr"], bare["cost_rate"]) == approx((10, 2.5, 2))
    assert bare["cost_per_year"] is bare["downtime_per_year_seconds"] is None
    daily = solve("-", *options, "--unit", "1d", stdin="0.9,0.1\n0.4,0.6")
    assert daily["cost_per_year"] == approx(730)


def test_a_chain_with_two_ends_can_still_be_asked_about_a_time():
    result = solve("-", "--at", "9", "--down", "lost", stdin=TWO_ENDS)
    assert result["steady_state"] is result["time_to_failure"] is None
    assert result["at"][0]["state"] == {"try": 0, "won": 0.25, "lost": 0.75}


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1.2,-0.2\n0.5,0.5", "", "1 to 1: the probability 1.2 is above 1"),
        ("a,b\n0.9,0.1\n0.5,0.4", "", "row b: the probabilities sum to 0.9, not 1"),
        ("-1,2\n1,-1", "", "row 1: the rates sum to 1, not 0"),
        ("-1,1\n-1,1", "", "the rate -1 is negative"),
        ("0.5,0.5,0\n0.5,0.5,0", "", "not a square matrix"),
        ("0.5,0.5\n0.5,x", "", "line 2: 'x' is not a number"),
        (",a,b\na,1,0\nc,1,0", "", "its rows are a, c, but its columns a, b"),
        ("a,a\n1,0\n1,0", "", "named twice"),
        ("", "", "holds no matrix"),
        (TWO_ENDS, "", "no single steady state: it can stay for ever in {won} or in {lost}"),
        (TWO_ENDS, "--at 1.5", "not a whole number of steps"),
        (TWO_ENDS, "--at 1h", "--unit"),
        (TWO_ENDS, "--down gone", "down: 'gone' is not a state"),
        ("transitions: {up: {dwon: 1h}, down: {up: 1h}}", "", "'dwon' is not a state"),
        (
            "transitions: {up: {down: 0h}, down: {up: 1h}}",
            "",
            "up to down: the time 0h must be above 0",
        ),
        ("transitions: {a: {a: [1]}}", "", "is not a number"),
        ("transitions: {a: {a: 1}}\ncosts: {a: 1}", "", "unknown key 'costs'"),
        ("transitions: {a: {a: 1}}\nstart: {a: 0.5}", "", "start: the probabilities sum to 0.5"),
        ("transitions: {a: {a: 1}, a: {a: 1}}", "", "duplicate key"),
        ("transitions: {a: {", "", "not valid YAML"),
    ],
)
def test_an_impossible_chain_is_refused_with_its_fault(text, options, message):
    result = rejuv("plan", "markov", "-", *options.split(), stdin=text)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr


@pytest.mark.parametrize(
    ("move", "flags", "words"),
    [
        ("1/0", [], "the divisor of 1/0 must be above 0"),
        ("1e308", [], "the size of the rate 1e+308 must be between"),
        ("1h", ["--unit", "nan"], "unit: 'nan' is not a duration"),
    ],
)
def test_an_impossible_value_is_quoted(move, flags, words):
    text = f"transitions: {{a: {{b: {move}}}, b: {{a: 1h}}}}"
    result = rejuv("plan", "markov", "-", *flags, stdin=text)
    assert (result.exit_code, words in result.stderr) == (2, True), result.stderr
