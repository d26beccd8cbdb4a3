"""`rejuv releases --runs`: Ramamoorthy-Bastani, and Ho's path model."""

import numpy as np
import pytest
from pytest import approx

from tests.support.cli import rejuv, rejuv_json

TEN_INPUTS = "".join(f"read,{n / 10},0,1,3\n" for n in (9, *range(9)))
HEADER = "path,input,failed,width,share\n"


def rate(text, *flags):
    return rejuv_json("releases", "--runs", "-", *flags, stdin=text)


def test_ramamoorthy_bastani_has_its_worked_value():
    assert rate(HEADER + TEN_INPUTS, "--complexity", 1)["reliability"] == approx(0.570498, abs=5e-7)


def test_paths_count_by_their_share_and_one_with_a_failure_gets_nelson_s_estimate():
    text = HEADER + TEN_INPUTS + "write,1,0,,1\nwrite,2,1,,\nwrite,3,0,,\nwrite,4,0,,\n"
    found = rate(text, "--complexity", 1)
    assert [path["method"] for path in found["paths"]] == ["ramamoorthy_bastani", "nelson"]
    assert found["reliability"] == approx(0.75 * 0.570498 + 0.25 * 0.75)
    assert (
        "paths: 0.61537" in rejuv("releases", "--runs", "-", "--complexity", 1, stdin=text).stdout
    )


def test_ho_s_sum_recovers_the_reliability_in_use_from_tests_with_another_mix():
    random, shares, failing = np.random.default_rng(1), [0.8, 0.15, 0.05], [0.01, 0.05, 0.3]
    rows = zip("abc", shares, random.binomial(50_000, failing), strict=True)
    text = "path,share,failed,runs\n" + "".join(f"{p},{s},{f},50000\n" for p, s, f in rows)
    in_use = random.random(500_000) >= random.choice(failing, 500_000, p=shares)
    assert rate(text)["reliability"] == approx(in_use.mean(), abs=0.0015)


def test_a_row_of_totals_is_not_a_path():
    text = "path,runs,failed\na,10,1\nb,30,0\n"
    assert rate(text + "Total,40,1\n") == rate(text)


def test_a_path_that_is_used_and_never_run_leaves_the_reliability_unknown():
    assert rate("path,share,runs,failed\na,9,10,0\nb,1,0,0\n")["reliability"] is None


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("path,runs,failed\na,1,2\n", "line 2: more runs failed"),
        ("path,failed\na,0\na,0\na,oops\n", "line 4"),
        ("path,failed,share\na,0,1\na,0,2\n", "more than one share"),
        ("path,failed,share\na,0,1\nb,0,\n", "'b' has no share"),
        ("input,failed,width\n0,0,1\n5,0,1\n", "more than its width"),
    ],
)
def test_runs_that_cannot_be_read_give_no_figure(text, words):
    result = rejuv("releases", "--runs", "-", stdin=text)
    assert result.exit_code == 2 and words in result.stderr
