"""Decisions and forecasts on memory that real programs used. See tests/bench/real_traces.py."""

from tests import traces
from tests.bench import real_traces


def test_public_traces_cost_less_than_the_best_threshold_and_are_forecast_honestly():
    cases = real_traces.load_cases()
    found = real_traces.figures(cases, *real_traces.play(cases))
    assert found["cost against the best threshold"] <= 0.70
    assert found["forecasts given"] >= 0.60
    assert 0.83 <= found["coverage"] <= 0.97
    assert found["rises called aging"] >= 0.80
    assert found["ordinary called aging"] <= 0.20


def test_recorded_crashes_are_prevented_late_and_most_healthy_twins_are_left_alone():
    lives = real_traces.first_due()
    crashing = [life for life in lives if life["oom"]]
    assert sum("heap-cap" in life["service"] for life in crashing) >= 8
    assert [life["service"] for life in crashing if not 0 < (life["share"] or 0) < 1] == []
    assert sum(life["share"] for life in crashing) / len(crashing) > 0.75
    healthy = [life["share"] is not None for life in lives if not life["leaks"]]
    assert sum(healthy) / len(healthy) < 0.1


def test_life_after_life_only_unstated_heap_caps_cost_crashes():
    """What rejuv learns from the lives that it has cut short must not let a later one crash."""
    ends = real_traces.replay_recordings()
    crashes = {service: own["oom"] for service, own in ends.items() if own["oom"]}
    assert crashes == {"jvm-heap-cap": 2, "node-heap-cap": 2}
    assert sum(ends[service]["restart"] for service in traces.services(leaks=False)) <= 4
