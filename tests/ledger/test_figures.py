import csv

import pytest

from monitor.engine import ledger_of
from tests.support import needs
from tests.support.events import DAY, HOUR, T0, engine_with, incident, only, sample, start, stop


def figures(events, now=1000, window="1d", **defaults):
    snapshot = engine_with(events, windows=[window], defaults={"since": 0} | defaults).evaluate(now)
    return only(snapshot.reliability) | only(snapshot.services)


def test_the_github_history_gives_its_known_figures():
    with needs.reference_data("incidents/github_downtime_windows.csv").open() as file:
        events = [
            incident(
                row["downtime_start"],
                row["downtime_end"],
                id=row["incident_id"],
                planned=row["impact"] == "maintenance",
            )
            for row in csv.DictReader(file)
            if row["downtime_start"] and row["downtime_end"] >= row["downtime_start"]
        ]
    row = figures(events, now=1785974400, window="10y", since="2022-06-11")  # to 2026-08-06
    assert (row["failures"], row["downtime_seconds"]) == (698, 6_163_080)
    assert row["availability"] == pytest.approx(0.952978, abs=5e-7)
    assert row["mtbf_seconds"] == pytest.approx(178_948.02, abs=0.005)
    assert row["mttr_seconds"] == pytest.approx(8_829.63, abs=0.005)


def test_mtbf_bounds_match_the_worked_chi_square_example():
    row = figures([incident(n, n, str(n)) for n in range(6)], now=12_000 * HOUR, window="2y")
    bounds = [row[f"mtbf_{k}seconds"] / HOUR for k in ("lower_", "", "upper_")]
    assert bounds == pytest.approx([1013.3, 2000, 4592.4], abs=0.05)


def test_with_no_failure_there_is_only_a_lower_bound():
    row = figures([incident(5, void=True)], now=3000 * HOUR, window="1y")
    assert (row["mtbf_seconds"], row["mtbf_upper_seconds"], row["mttr_seconds"]) == (None,) * 3
    assert row["mtbf_lower_seconds"] / HOUR == pytest.approx(1302.9, abs=0.05)


def test_an_open_incident_is_downtime_but_no_repair():
    row = figures([incident(900)])
    assert (row["downtime_seconds"], row["mttr_seconds"]) == (100, None)
    assert (row["up"], row["down_since"]) == (False, 900)


def test_the_error_budget_can_be_overspent():
    row = figures([incident(0, 15)], objective="99%")
    assert row["error_budget_left_seconds"] == pytest.approx(-5)
    assert row["error_budget_left"] == pytest.approx(-0.5)


def test_a_silent_service_is_neither_up_nor_down():
    row = figures([sample(t, started=0) for t in (0, 100, 250)])
    assert (row["up"], row["coverage"], row["availability"], row["replicas"]) == (None, 0.25, 1, 0)


def test_a_replica_failure_is_no_outage_while_another_runs():
    row = figures([start(0), start(0, "b"), stop(400)])
    assert (row["failures"], row["mttf_seconds"], row["up"]) == (0, 1400, True)


def test_a_window_before_since_has_no_figures():
    row = figures([incident(10, 20)], since=5000)
    assert (row["availability"], row["failures"], row["observed_seconds"]) == (None, 0, 0)


def test_an_engine_without_events_gives_empty_frames():
    snapshot = engine_with().evaluate(0)
    assert [len(getattr(snapshot, f)) for f in ("reliability", "aging", "due", "decisions")] == [
        0
    ] * 4


def test_a_snapshot_does_not_change_when_more_events_come():
    engine = engine_with([incident(0, 10), sample(90, 5)], windows=["1h"])
    snapshot = engine.evaluate(100)
    engine.ingest([incident(50, 60, "j"), sample(95, 7)])
    engine.evaluate(100)
    assert (only(snapshot.reliability)["failures"], only(snapshot.forecasts)["value"]) == (1, 5)


def test_what_the_ledger_holds_stops_growing_at_the_retention():
    engine, sizes = engine_with(windows=["1d"], retention="2d"), []
    for day in range(12):
        t, pod = day * DAY, f"pod-{day}"
        names = dict(replica=pod, service=f"job-{day}")
        engine.ingest(
            [incident(t, t + 5, pod), start(t, pod), sample(t + 1, replica=pod, started=t)]
        )
        engine.ingest([stop(t + 9, replica=pod), start(t, **names), stop(t + 9, **names)])
        engine.evaluate(t + 10)
        sizes.append(sum(len(part) for _, part in ledger_of(engine).dump()))
    assert max(sizes[6:]) <= sizes[5]


def test_the_echo_of_a_forgotten_beginning_does_not_open_it_again():
    history = [incident(0), incident(0, 60), start(0), stop(50, "planned"), start(50, "b")]
    engine = engine_with(history, windows=["1d"], retention="1d")
    engine.evaluate(5 * DAY)
    engine.ingest([incident(0), start(0)])
    row = only(engine.evaluate(5 * DAY).services)
    assert (row["up"], row["replicas"]) == (True, 1)


def test_names_that_python_hashes_alike_are_different_series():
    readings = {"ab": 1, "\u6261": 2}
    engine = engine_with([sample(T0, value, name) for name, value in readings.items()])
    assert dict(engine.evaluate(T0).forecasts["replica", "value"].iter_rows()) == readings
