import random

from prometheus_client.parser import text_string_to_metric_families
from pytest import approx

from monitor.analysis import releases
from monitor.export.compression import decompress
from monitor.export.metrics.frame_gauges import GaugeRenderer
from monitor.export.metrics.snapshot_gauges import render_snapshot
from monitor.snapshot import internals
from tests.support.events import DAY, HOUR, T0, engine_with, incident, only, sample, start, stop


def demands(time, total, failed, version="1", **more):
    fields = dict(time=time, total=total, failed=failed, version=version)
    return dict(type="demands", service="s", **fields, **more)


def lives(version, begin, hours, replica="a"):
    """One after another, each ending in failure."""
    for length in hours:
        yield start(begin, replica, version=version)
        yield stop(begin := begin + length * HOUR, replica=replica)


def gate(events, now, version="1", config=None, **given):
    evidence = internals(engine_with(events, **config or {}).evaluate(now)).evidence
    return releases.gate(evidence.config, evidence.history, "s", version, given)


def test_each_version_has_the_exact_interval_of_its_own_lives():
    events = [*lives("1", T0, [2000] * 6), start(T0 + 12_000 * HOUR, version="2")]
    frame = engine_with(events, retention="3y").evaluate(T0 + 15_000 * HOUR).releases
    hours = frame.select("mttf_seconds", "mttf_lower_seconds", "mttf_upper_seconds") / HOUR
    assert hours.row(0) == approx((2000, 1013.3, 4592.4), abs=0.05)
    assert hours.row(1) == (None, approx(1302.9, abs=0.05), None)


def test_running_time_leaves_out_pauses_and_the_time_before_since():
    times = [*range(0, 3601, 60), *range(7200, 10_801, 60)]
    events = [sample(T0 + t, started=T0, version="1") for t in times]
    events += [
        start(T0, "b", version="2"),
        stop(T0 + 300, replica="b"),
        *(sample(T0 + t, replica="c", started=T0, version="3") for t in range(0, 10_801, 60)),
    ]
    snapshot = engine_with(events, defaults={"since": T0 + 600}).evaluate(T0 + 10_800)
    assert snapshot.releases["version", "running_seconds"].rows() == [("1", 6600), ("3", 10_200)]
    assert only(snapshot.reliability, window="1d")["running_seconds"] == 6600 + 10_200


def test_the_time_of_all_replicas_counts_up_to_each_failure():
    events = [start(T0, f"r{n}", version="1") for n in range(10)]
    burst = [stop(T0 + HOUR, replica=f"r{n}") for n in range(6)]
    # 10 h passed before the burst, and nothing in it shows a rate above the target.
    assert gate(events + burst, T0 + HOUR, mttf="1h")["verdict"] == "pass"
    assert gate(events + burst, T0 + HOUR, mttf="10h")["verdict"] == "fail"


def test_a_failure_is_final_and_outranks_an_earlier_pass():
    bad_start = [*lives("1", T0, [0.01] * 5), start(T0 + HOUR, version="1")]
    assert gate(bad_start, T0 + 50 * DAY, mttf="1h")["verdict"] == "fail"
    bad_end = list(lives("1", T0, [6] + [0.01] * 30))
    random.Random(1).shuffle(bad_end)
    verdicts = [gate(bad_end, T0 + h * HOUR, mttf="1h")["verdict"] for h in (1, 5.5, 6.05, 7)]
    assert verdicts == ["undecided", "pass", "pass", "fail"]


def test_incidents_are_named_and_not_counted():
    events = [start(T0, version="1"), incident(T0 + 5, T0 + 9), incident(T0 - 9, T0 - 5, "old")]
    check = gate(events, T0 + HOUR, mttf="1h")["mttf"]
    assert (check["failures"], check["other_outages"]) == (0, 1)


def test_an_operation_without_requests_is_missing_evidence_however_small_its_share():
    release = {"failure_probability": "1%", "profile": {"read": "99.9%", "write": "0.1%"}}
    config = {"defaults": {"release": release}}
    events = [demands(T0, 1e6, 100, operation="read"), demands(T0, 50, 50, operation="other")]
    found = gate(events, T0 + 1, config=config)
    assert (found["verdict"], found["requests"]["outside_profile"]) == ("undecided", 50)
    assert found["requests"]["profile_failure_probability"] is None
    events.append(demands(T0, found["requests"]["more_requests"] / 999, 0, operation="write"))
    assert gate(events, T0 + 1, config=config)["verdict"] == "pass"
    row = only(engine_with(events, **config).evaluate(T0 + 1).requests)
    assert row["profile_failure_probability"] == approx(0.999 * 1e-4)
    assert row["failure_probability"] == approx(150 / row["total"])


def test_requests_that_name_only_a_replica_are_of_the_version_that_it_ran():
    events = [start(T0, version="1"), start(T0 + HOUR, version="2")]
    events += [demands(T0 + HOUR, 100, 9, None, replica="a"), demands(T0 + HOUR, 7, 0, None)]
    events += [demands(T0 + 2 * HOUR, 50, 1, None, replica="a")]
    found = engine_with(events).evaluate(T0 + DAY).requests
    assert {*found["version", "total", "failed"].rows()} == {
        ("1", 100, 9),
        ("2", 50, 1),
        (None, 7, 0),
    }


def test_every_target_must_be_met():
    events = [start(T0, version="1"), demands(T0 + 1, 1000, 100), demands(T0 + DAY, 1e9, 0)]
    assert gate(events, T0 + HOUR, mttf="1m", failure_probability="50%")["verdict"] == "pass"
    assert gate(events, T0 + HOUR, mttf="1d", failure_probability="50%")["verdict"] == "undecided"
    assert gate(events, T0 + HOUR, mttf="1m", failure_probability="1%")["verdict"] == "fail"


def test_labels_are_few_short_and_never_doubled():
    long = 'a "long"\n' + "x" * 100
    events = [incident(T0 + n, T0 + n + 1, f"i{n}", cause=f"{long}{n}") for n in range(20)]
    events += [start(T0 + n, version=f"{long}{n}") for n in range(20)]
    events += [demands(T0 + n, 9, 1, version) for n, version in enumerate(["1", "2", "", None])]
    pieces = render_snapshot(engine_with(events).evaluate(T0 + HOUR), GaugeRenderer())
    text = b"".join(decompress(pieces)).decode()
    found = {f.name: [s.labels for s in f.samples] for f in text_string_to_metric_families(text)}
    for name, label, count in [
        ("rejuv_failure_mode_severity", "cause", 5),
        ("rejuv_release_failures", "version", 3),
        ("rejuv_request_failure_ratio", "version", 2),
    ]:
        values = [labels[label] for labels in found[name]]
        assert len(values) == len(set(values)) == count and max(map(len, values)) <= 60
    assert found["rejuv_failure_mode_rpn"] == []
