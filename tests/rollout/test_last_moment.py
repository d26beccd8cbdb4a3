"""The trigger and the guards are asked again just before acting, and requests lapse."""

import asyncio

import pytest

from monitor import load_config
from monitor.engine import ledger_of
from monitor.rollout.commands import Approve, Pause, PauseNotStoredError, Resume
from tests.daemon.stage import DRAINING, WEBHOOK, Stage
from tests.support.events import HOUR, sample

OVER_50 = {"thresholds": [{"resource": "memory_bytes", "above": 50}]}


async def test_a_pause_stops_an_eviction_that_is_waiting_to_be_retried():
    stage, pauses = Stage(hooks=DRAINING), []
    stage.retries = 5
    stage.on_retry = lambda _: pauses.append(asyncio.create_task(stage.control.execute(Pause())))
    await stage.run(2)
    await asyncio.gather(*pauses)
    (restart,) = stage.controller.journal.restarts()
    assert (restart.state, stage.acted, stage.drained) == ("cancelled", [], set())
    assert restart.error.startswith("held by paused") and not restart.holds_a_place


async def test_a_limit_that_is_corrected_during_the_drain_calls_the_restart_off():
    stage = Stage(triggers={"hard_limit": 0.9}, hooks=DRAINING, limits={"memory_bytes": 100})
    corrected = {"mode": "act", "action": WEBHOOK, "limits": {"memory_bytes": 1000}}
    stage.on_drain = lambda _: setattr(
        ledger_of(stage.engine),
        "config",
        load_config({"defaults": corrected | {"guards": {"min_age": 0}}}),
    )
    await stage.run(5)
    (restart,) = stage.controller.journal.restarts()
    assert (restart.state, restart.error) == ("cancelled", "the replica is no longer due")
    assert (stage.acted, stage.drained) == ([], set())


@pytest.mark.parametrize("approved", [False, True])
async def test_a_request_lapses_with_its_reason(approved):
    stage = Stage("ab", mode="approve", triggers=OVER_50)
    stage.memory["b"] = 1
    await stage.run()
    if approved:
        await stage.control.execute(Approve(service="s"))
    stage.memory["a"] = 1
    await stage.run(2)
    assert (stage.states, stage.acted) == ([("a", "cancelled")], [])


@pytest.mark.parametrize(
    ("mode", "approved", "acted"), [("act", False, 1), ("observe", False, 0), ("observe", True, 0)]
)
async def test_a_request_lapses_when_the_mode_changes(mode, approved, acted):
    stage = Stage("ab", mode="approve", triggers=OVER_50)
    stage.memory["b"] = 1
    await stage.run()
    if approved:
        await stage.control.execute(Approve(service="s"))
    ledger_of(stage.engine).config = ledger_of(
        Stage("ab", mode=mode, triggers=OVER_50).engine
    ).config
    await stage.run()
    request = stage.controller.journal.restarts()[0]
    assert request.state == "cancelled"
    assert request.error == f"the service's mode was changed to {mode}"
    assert len(stage.acted) == acted


async def test_approval_for_a_slow_leak_is_asked_while_there_is_time_to_answer():
    async def hours_left_at_first_record(mode):
        stage = Stage("a", mode=mode, triggers={}, guards={"min_running": 0})
        born, stage.sample_fields = stage.lives["a"], {"limit": 1100}
        stage.engine.ingest(
            sample(born + t, 100 * t / HOUR, started=born, limit=1100)
            for t in range(0, 9 * 3600, 120)
        )
        while not stage.states:
            stage.memory["a"] = 100 * (stage.time + 120 - born) / HOUR
            await stage.run(seconds=120)
        return 11 - (stage.time - born) / HOUR

    asked, acted = [await hours_left_at_first_record(mode) for mode in ("approve", "act")]
    assert asked >= 1 > acted


@pytest.mark.parametrize(("first", "second"), [(None, 600), (600, None), (9000, 600), (600, 9000)])
async def test_of_two_pauses_the_longer_stands(first, second):
    stage = Stage("ab", triggers={"max_age": "10h"})
    await stage.run()
    for seconds in (first, second):
        await stage.control.execute(Pause(service="s", seconds=seconds))
    await stage.run(2, seconds=HOUR)
    assert (stage.acted, stage.held_by("a")) == ([], "paused")


async def test_a_pause_takes_effect_on_a_full_disk_and_is_stored_later():
    stage = Stage("ab", triggers={"max_age": "9.1h"})
    await stage.run()
    stage.disk_full = True
    with pytest.raises(PauseNotStoredError):
        await stage.control.execute(Pause(service="s"))
    stage.disk_full = False
    await stage.run(seconds=HOUR)
    await stage.crash()
    await stage.run()
    assert (stage.acted, stage.held_by("a")) == ([], "paused")
    await stage.control.execute(Resume(service="s"))
    await stage.run()
    assert len(stage.acted) == 1


async def test_an_unready_replica_is_restarted_and_goes_first():
    stage = Stage(guards={"min_running": 2})
    stage.engine.ingest([sample(stage.time, 0, "c", "ready")])
    await stage.run()
    assert (stage.acted, stage.held_by("a")) == ([("c", 0)], "max_unavailable")


async def test_a_cooldown_does_not_make_a_lone_replica_wait_for_its_crash():
    stage = Stage("a", triggers={"hard_limit": 0.9}, guards={"min_running": 0, "cooldown": "1h"})
    stage.sample_fields = {"limit": 100}
    await stage.run(6)
    stage.memory["a"] = 100
    await stage.run(4)
    assert len(stage.acted) == 2


async def test_observe_mode_records_a_lone_replica_with_the_guard_that_would_have_held_it():
    stage = Stage("a", mode="observe")
    await stage.run(3)
    (record,) = stage.controller.journal.restarts()
    assert (record.state, record.held_by, record.allowed_at) == ("observed", "min_running", None)
    assert "set min_running to 0" in record.hold_reason


async def test_observe_mode_records_every_due_life_once_and_when_its_turn_would_have_come():
    stage = Stage([f"r{n}" for n in range(205)], mode="observe", guards={"cooldown": 100})
    await stage.run(3, seconds=60)
    first, second, third, *_ = records = stage.controller.journal.restarts()
    assert len(records) == len(stage.told) == 205
    assert (first.held_by, second.held_by, third.allowed_at) == (None, "cooldown", None)
    assert second.allowed_at == first.planned_at + 120
