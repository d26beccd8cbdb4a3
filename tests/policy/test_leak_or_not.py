"""What is no reason to restart, and what siblings, earlier lives and costs change."""

import dataclasses
import json
import random
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from monitor import Engine, load_config
from monitor.backtest import kinds
from monitor.backtest.fleet import Scenario, SimulatedFleet
from monitor.backtest.kinds import LOOKALIKES
from monitor.engine import ledger_of
from tests.bench import healthy_shapes
from tests.support.cli import rejuv
from tests.support.events import DAY, HOUR, T0, engine_with, only, sample, start, stop

pytestmark = pytest.mark.filterwarnings("error")

INPUTS = Path(__file__).parent / "inputs"
DEFAULTS = {"stale_after": "1h"}


def life(born, seconds, level, replica="a", step=300, limit=1000, **more):
    """Readings of `level(age)`."""
    return [
        sample(born + age, float(level(age)), replica, limit=limit, started=born, **more)
        for age in range(0, int(seconds) + 1, step)
    ]


def snapshot(events, now, **settings):
    return engine_with(events, defaults=DEFAULTS | settings).evaluate(now)


def decision(events, now, replica="a", **settings):
    return only(snapshot(events, now, **settings).decisions, replica=replica)


@pytest.mark.parametrize(
    "name",
    [
        "bursty_due_at_35_percent",
        "level_with_bursts",
        "quiet_plateau_after_bursts",
        "one_burst_of_three_readings",
    ],
)
def test_bursts_are_no_reason_to_restart(name):
    rows = pl.read_csv(INPUTS / f"{name}.csv").rows()
    events = [sample(time, value, limit=1000, started=rows[0][0]) for time, value in rows]
    assert not decision(events, rows[-1][0])["due"]


def test_a_leak_shows_through_dips_and_spikes():
    result = rejuv("trend", str(INPUTS / "leak-with-dips.csv"), "--limit", "2700", "--json")
    (series,) = json.loads(result.stdout)["series"]
    assert series["verdict"] == "aging"
    assert series["rate_per_second"] * HOUR == pytest.approx(3.3, rel=0.1)


def test_a_nightly_batch_is_never_due():
    engine, noise = engine_with(), np.random.default_rng(3)
    for time in range(0, int(3 * DAY), 300):
        progress = time % DAY / HOUR - 10
        busy = 0 < progress <= 1
        engine.ingest(
            sample(
                T0 + time,
                noise.normal(300 + 500 * busy * progress, 5),
                name,
                limit=1000,
                started=T0,
            )
            for name in "abcd"
        )
        assert not busy or engine.evaluate(T0 + time).due.is_empty()


@pytest.mark.parametrize(
    "resource", ["jobs_remaining", "go_memstats_heap_idle_bytes", "token_seconds_left"]
)
def test_a_floor_guessed_from_a_name_informs_and_only_a_configured_one_acts(resource):
    events = life(T0, 3585, lambda age: 3600 - age, step=15, limit=None, resource=resource)
    guessed = snapshot(events, T0 + 3585)
    assert only(guessed.forecasts)["aging"]
    assert only(guessed.decisions)["due_at"] is None
    assert decision(events, T0 + 3585, floors={resource: 0})["due"]


def test_a_runtime_settled_at_96_percent_is_due_only_under_an_explicit_hard_limit():
    events = life(T0, DAY, lambda age: 960 - 700 * np.exp(-age / HOUR))
    assert decision(events, T0 + DAY)["due_at"] is None
    assert decision(events, T0 + DAY, triggers={"hard_limit": 0.95})["due"]


@pytest.mark.parametrize(("step_seconds", "days"), [(300, 1.5), (3600, 4)])
def test_healthy_shapes_are_left_alone_in_a_closed_loop(step_seconds, days):
    first, later = healthy_shapes.restarts(step_seconds, days)
    assert first.total() <= 4
    assert later.total() < 0.05 * 32 * (days - 1)


def test_a_boot_that_ends_near_the_limit_is_allowed_to_settle_after_a_restart_or_two(monkeypatch):
    steep = dataclasses.replace(kinds.KINDS["slow-boot"], memory=kinds._SlowBoot(0.9, (5400, 5400)))
    monkeypatch.setitem(kinds.KINDS, "slow-boot", steep)
    first, later = healthy_shapes.restarts(120, days=0.4, replicas=2, services=("slow-boot",))
    assert first.total() + later.total() <= 3


def test_a_sawtooth_stops_being_called_aging_once_its_warm_up_is_long_past():
    rng, times, engine = np.random.default_rng(1), np.arange(15, 3 * 3600, 15), engine_with()
    for n in range(40):
        teeth = np.concatenate([np.arange(rng.integers(40, 71)) for _ in range(300)])
        values = 150 * (1 - np.exp(-times / 300)) + teeth[times]
        engine.ingest(
            sample(T0 + time, value, service=f"s{n}", started=T0, limit=260)
            for time, value in zip(times.tolist(), values.tolist(), strict=True)
        )
    assert engine.evaluate(T0 + times[-1]).forecasts["aging"].sum() <= 4


def test_healthy_shapes_are_left_alone_when_sampled_every_five_seconds():
    fleet = SimulatedFleet(Scenario(LOOKALIKES, replicas=3, days=0.4, step_seconds=5, seed=1))
    engine, due = engine_with(), set()
    for step, now in enumerate(fleet.times()):
        fleet.advance(now)
        ledger_of(engine).add(fleet.events())
        if step % 60 == 0:
            due |= set(engine.evaluate(now).due["service", "replica"].rows())
    assert len(due) <= 1


@pytest.mark.parametrize("step", [5, 60, 900, 3600])
def test_a_noisy_leak_is_due_late_and_in_time_however_often_it_is_sampled(step):
    noise = np.random.default_rng(step)
    events = life(T0, DAY, lambda age: noise.normal(300 + 700 * age / DAY, 5), step=step)
    engine, fed = engine_with(defaults=DEFAULTS), 0
    for now in np.arange(T0 + DAY / 2, T0 + DAY, max(step, 900)):
        engine.ingest(events[fed : (fed := int(now - T0) // step + 1)])
        if len(engine.evaluate(now).due):
            break
    else:
        pytest.fail("never due")
    assert now > T0 + 0.85 * DAY


def test_dearer_failures_bring_the_restart_forward_and_cheap_ones_cancel_it():
    events = life(T0, DAY, lambda age: 200 + 400 * age / DAY)
    cheap, usual, dear = (
        decision(events, T0 + DAY, cost={"failure": cost})["due_at"] for cost in (1, 10, 1000)
    )
    assert cheap is None
    assert dear + 2 * HOUR < usual < T0 + 2 * DAY


def test_wear_out_and_exhaustion_add_up():
    ages = np.random.default_rng(0).weibull(4, 60) * 4 * DAY
    worn = [
        event
        for number, age in enumerate(ages.tolist())
        for born in [T0 - 20 * DAY + number * 4 * HOUR]
        for event in (start(born, f"old{number}"), stop(born + age, replica=f"old{number}"))
    ]
    events = worn + life(T0, 1.5 * DAY, lambda age: 200 + 800 * age / (1.7 * DAY))
    both = decision(events, T0 + 1.5 * DAY)
    alone = decision(events, T0 + 1.5 * DAY, triggers={"wear_out": False})
    assert both["trigger"] == "exhaustion"
    assert both["due_at"] < alone["due_at"] - 600


def boot(age):
    return min(200 + 770 * age / HOUR, 970)


def test_a_level_that_a_sibling_or_an_earlier_life_has_held_is_safe():
    young, now = life(T0, HOUR, boot, step=60), T0 + HOUR
    assert decision(young, now)["due"]
    sibling = life(now - DAY, DAY, boot, "b")
    earlier = [*life(T0 - 2 * DAY, DAY, boot, "b"), stop(T0 - DAY + 1, "planned", "b")]
    for evidence in (sibling, earlier):
        found = decision(young + evidence, now)
        assert found["due_at"] is None
        assert "other lives have safely been" in found["reason"]


def test_a_rise_on_all_replicas_at_once_is_load_and_on_one_it_is_a_leak():
    def replicas(surging):
        return [
            event
            for number, name in enumerate("abcd", 1)
            for event in life(
                T0 - number * DAY,
                number * DAY,
                lambda age, name=name, end=number * DAY: (
                    400 + 580 * (name in surging) * max(1 - (end - age) / (2 * HOUR), 0)
                ),
                name,
            )
        ]

    assert snapshot(replicas("a"), T0).due["replica"].to_list() == ["a"]
    assert snapshot(replicas("abcd"), T0).due.is_empty()
    assert "which is load" in decision(replicas("abcd"), T0)["reason"]


def leak(age):
    return 200 + 800 * age / (6 * HOUR)


def crashed(number, seconds=6 * HOUR, cause="oom", **more):
    """A life that ended days before T0, under a name of its own."""
    born, name = T0 - (number + 2) * DAY, f"old{number}"
    return [
        *life(born, seconds, leak, name, **more),
        stop(born + seconds + 9, replica=name, cause=cause),
    ]


def test_a_young_leak_starts_early_for_the_queue_only_if_it_has_been_seen_before():
    events = [event for name in "abcd" for event in life(T0, 3 * HOUR, leak, name)]

    def spread(events):
        times = snapshot(events, T0 + 3 * HOUR).decisions["due_at"]
        return times.max() - times.min()

    assert spread(events) == 0
    assert spread(events + crashed(0)) > 1800


def test_an_established_leak_is_due_in_time_for_slow_remedies_and_a_young_rise_is_not():
    slow = [
        event
        for time in (T0 - 9 * DAY, T0 - 8 * DAY, T0 - 7 * DAY)
        for event in (start(time), stop(time + 22 * HOUR, "rejuvenation"))
    ]
    for hours, due in ((20, True), (8, False)):
        events = life(T0, hours * HOUR, lambda age, h=hours: 200 + 800 * age / ((h + 2.5) * HOUR))
        assert decision(slow + events, T0 + hours * HOUR)["due"] == due


@pytest.mark.parametrize("limit", [2000, None])
@pytest.mark.parametrize(("cause", "needed"), [("oom", 2), (None, 3)])
def test_the_level_at_which_lives_keep_failing_becomes_the_limit(limit, cause, needed):
    past = [
        crashed(number, (6 + number / 10) * HOUR, cause, limit=limit) for number in range(needed)
    ]
    events, now = life(T0, 5.9 * HOUR, leak, limit=limit), T0 + 5.9 * HOUR
    assert not decision(sum(past[1:], events), now)["due"]
    found = snapshot(sum(past, events), now)
    assert only(found.forecasts)["limit"] == 1000
    assert f"1,000 B (where {needed} earlier lives failed)" in only(found.due)["reason"]


@pytest.mark.parametrize(
    "past",
    [
        [*crashed(0, 3 * HOUR, limit=2000), *crashed(1, limit=2000)],
        [
            *crashed(0, limit=2000),
            *crashed(1, limit=2000),
            *life(T0 - DAY, 9 * HOUR, leak, "b", limit=2000),
        ],
        [*crashed(0, limit=1000), *crashed(1, limit=1000)],
        [*crashed(0, limit=2000, version="v0"), *crashed(1, limit=2000, version="v0")],
        [
            event | {"value": 900} if "value" in event else event
            for event in (*crashed(0, limit=2000), *crashed(1, limit=2000))
        ],
    ],
    ids=["different levels", "one got higher", "limit raised", "other version", "no growth"],
)
def test_no_limit_is_learned_from(past):
    found = snapshot(past + life(T0, HOUR, leak, limit=2000), T0 + HOUR)
    assert only(found.forecasts)["limit"] == 2000


@pytest.mark.parametrize("order", [1, -1])
def test_backfilled_crashes_of_one_replica_under_a_lower_limit_teach_no_limit(order):
    past = [event | {"replica": "a"} for number in range(2) for event in crashed(number)]
    events = past + life(T0, HOUR, leak, limit=2000)
    assert only(snapshot(events[::order], T0 + HOUR).forecasts)["limit"] == 2000


def test_a_threshold_keeps_to_the_stated_limit():
    events = [
        *crashed(0, limit=2000),
        *crashed(1, limit=2000),
        *life(T0, 4 * HOUR, leak, limit=2000),
    ]
    rule = {"resource": "memory_bytes", "above": "50%"}
    assert not decision(events, T0 + 4 * HOUR, triggers={"thresholds": [rule]})["due"]


def test_what_was_learned_outlasts_the_series_and_the_daemon():
    engine = engine_with([*crashed(0, limit=None), *crashed(1, limit=None)], defaults=DEFAULTS)
    for now in (T0 - DAY, T0 - 2 * HOUR, T0):
        engine.evaluate(now)
    assert len(ledger_of(engine).series) == 0
    restored = Engine(load_config({"defaults": DEFAULTS}))
    for name, part in ledger_of(engine).dump():
        ledger_of(restored).load(name, part)
    restored.ingest(life(T0, HOUR, leak, limit=None))
    assert only(restored.evaluate(T0 + HOUR).forecasts)["limit"] == 1000


def test_what_is_learned_does_not_depend_on_the_order_of_events():
    events = [
        *crashed(0, limit=None),
        *crashed(1, limit=None),
        *life(T0, 5 * HOUR, leak, limit=None),
    ]
    expected = snapshot(events, now := T0 + 5 * HOUR).decisions
    random.Random(0).shuffle(events)
    engine = engine_with(defaults=DEFAULTS)
    for at in range(0, len(events), 20):
        engine.ingest(events[at : at + 20])
        found = engine.evaluate(now).decisions
    assert found.equals(expected)


def test_a_limit_is_never_said_to_be_reached_before_a_reading_reaches_it():
    found = snapshot(life(T0, 5.9 * HOUR, leak), T0 + 6.5 * HOUR)
    assert only(found.forecasts)["time_to_exhaustion_seconds"] > 0
    assert "has reached" not in only(found.due)["reason"]
