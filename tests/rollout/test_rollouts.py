import asyncio

import pytest

from monitor.rollout.commands import (
    Approve,
    ConflictError,
    NotFoundError,
    Pause,
    RestartNow,
    Resume,
)
from tests.daemon.stage import DRAINING, WEBHOOK, Stage
from tests.support.events import DAY, incident, only, sample

OVER_50 = {"thresholds": [{"resource": "memory_bytes", "above": 50}]}
LADDER = [WEBHOOK | {"keeps_running": True, "settle": 15}, WEBHOOK, WEBHOOK]


async def test_a_restart_goes_through_every_state_and_is_no_failure():
    stage = Stage("ab", hooks=DRAINING)
    await stage.run(8)
    first = stage.controller.journal.restarts()[0]
    assert [s for s, _ in first.steps] == ["planned", "drained", "restarted", "back", "verified"]
    assert (first.gave_back, stage.drained) == (90, set())
    assert only(stage.engine.evaluate(stage.time).reliability, window="1d")["replica_failures"] == 0
    assert stage.controller.progress().outcomes["s", "max_age", "success"] == 2


@pytest.mark.parametrize("pauses", range(16))
async def test_a_crash_between_any_two_steps_is_resumed_or_undone(pauses):
    stage = Stage("ab", hooks=DRAINING)
    await stage.evaluate()
    for _ in range(pauses):
        await asyncio.sleep(0)
    await stage.crash()
    await stage.run(11, seconds=250)
    assert (list(stage.ended.values()), stage.drained) == ([1, 1], set())


@pytest.mark.parametrize(("comes_back", "state"), [(True, "verified"), (False, "failed")])
async def test_a_repeat_that_is_refused_leaves_the_verdict_to_the_first_attempt(comes_back, state):
    action = {"type": "supervisor", "program": "web"}
    stage = Stage("a", action=action, guards={"min_running": 0})
    stage.retries, stage.on_retry = 1, lambda _: asyncio.current_task().cancel()
    await stage.run()
    await stage.crash()
    stage.retries, stage.behaviour["a"] = 0, "refused"  # the program is stopping
    await stage.run()
    assert (stage.states, stage.acted) == ([("a", "restarted")], [("a", 0)])
    if comes_back:
        stage.end("a")
        stage.begin("a")
    await stage.run(8, seconds=100)
    assert stage.states[0] == ("a", state)


async def test_a_replica_that_never_returns_stops_the_rollout_until_it_is_released():
    stage = Stage("abcdef", hooks=DRAINING)
    stage.behaviour["b"] = "vanishes"
    await stage.run(6)
    await stage.crash()
    await stage.run(4, seconds=3 * DAY)
    assert [name for name, _ in stage.acted] == ["a", "b"]
    assert (stage.held_by("c"), stage.drained) == ("max_unavailable", set())
    await stage.control.execute(Resume(service="s", release=True))
    await stage.run()
    assert stage.acted[2][0] == "c"


async def test_a_replica_that_was_already_running_is_nobody_s_successor():
    stage = Stage("abcdef", triggers={"max_age": 60})
    stage.lives = dict(
        zip("abcdef", (stage.time - 100 * n for n in (9, 8, 7, 3, 2, 1)), strict=True)
    )
    stage.behaviour["b"] = "vanishes"
    await stage.run(12)
    assert [name for name, _ in stage.acted] == ["a", "b"]


async def test_a_replica_is_not_back_or_undrained_before_it_is_ready():
    stage = Stage(hooks=DRAINING)
    stage.unready.add("a")
    await stage.run(5)
    assert (stage.states, stage.drained) == ([("a", "restarted")], {"a"})
    assert list(stage.controller.progress().waits.values()) == ["not ready: it answers 503"]
    stage.unready.clear()
    await stage.run(2)
    assert stage.acted[1][0] == "b"


@pytest.mark.parametrize("guard", ["max_unavailable", "incident", "fresh_data", "query"])
async def test_the_guards_are_asked_again_after_the_drain(guard):
    stage = Stage(
        hooks=DRAINING, guards={"query": "up == 0"}, top={"prometheus": {"url": WEBHOOK["url"]}}
    )
    stage.on_drain = lambda _: {
        "max_unavailable": lambda: stage.end("c"),
        "incident": lambda: stage.engine.ingest([incident(stage.time)]),
        "fresh_data": lambda: setattr(stage, "behind", "Kafka is away"),
        "query": lambda: setattr(stage, "query_objection", "Prometheus is away"),
    }[guard]()
    await stage.run(2)
    (restart,) = stage.controller.journal.restarts()
    assert (restart.state, stage.acted, stage.drained) == ("cancelled", [], set())
    assert restart.error.startswith(f"held by {guard}")
    assert stage.held_by("a") == guard


async def test_the_cooldown_outlives_a_crash():
    stage = Stage(guards={"cooldown": 100})
    await stage.run(2)
    await stage.crash()
    await stage.run(seconds=99)
    assert (len(stage.acted), stage.held_by("b")) == (1, "cooldown")
    await stage.run(seconds=1)
    assert len(stage.acted) == 2


@pytest.mark.parametrize(
    ("settings", "guard"),
    [
        ({"guards": {"rate_limit": {"restarts": 2, "per": "10m"}}}, "rate_limit"),
        ({"top": {"rate_limit": {"restarts": 2, "per": "10m"}}}, "overall_rate_limit"),
    ],
)
async def test_a_rate_limit_holds_until_its_period_has_passed(settings, guard):
    stage = Stage(**settings)
    await stage.run(8)
    assert (len(stage.acted), stage.held_by("c")) == (2, guard)
    await stage.run(3, seconds=200)
    assert len(stage.acted) == 3


async def test_a_restart_is_called_off_if_another_member_has_claimed_the_last_place_first():
    stage = Stage(top={"rate_limit": {"restarts": 1, "per": "10m"}})
    # The other claim shows only once ours has been read back.
    stage.controller.journal.claims_before = lambda id: {"theirs": stage.time} if id else {}
    await stage.run(1)
    assert not stage.acted
    assert "overall_rate_limit" in stage.controller.journal.restarts()[0].error


async def test_a_refused_action_does_not_starve_the_others():
    stage = Stage(guards={"cooldown": 20})
    stage.behaviour["a"] = "refused"
    await stage.run(9)
    assert {name for name, _ in stage.ended} == {"b", "c"}


async def test_after_an_unclear_failure_the_place_is_kept_until_the_life_has_plainly_gone_on():
    stage = Stage(hooks=DRAINING)
    stage.behaviour["a"] = "error"
    await stage.run(5, seconds=100)
    assert (stage.acted, stage.held_by("b"), stage.drained) == (
        [("a", 0)],
        "max_unavailable",
        set(),
    )
    stage.behaviour.clear()
    await stage.run(12, seconds=100)
    assert len(stage.ended) == 3


async def test_restarts_that_give_nothing_back_open_the_breaker_until_someone_resumes():
    stage = Stage("ab", triggers=OVER_50)
    stage.fresh_memory = 99
    await stage.run(20)
    await stage.crash()
    await stage.run(2)
    tried = len(stage.acted)
    assert (tried in (3, 4), stage.held_by("a")) == (True, "breaker")
    assert stage.controller.progress().breakers == {"s": True}
    assert "breaker" in stage.told
    await stage.control.execute(Resume(service="s"))
    await stage.run()
    assert len(stage.acted) == tried + 1


async def test_a_new_life_that_soon_fails_is_a_failed_restart():
    stage = Stage("ab", guards={"min_age": 300, "cooldown": 300})
    await stage.run(2)
    stage.end("a")
    await stage.run()
    assert stage.states == [("a", "failed")]


@pytest.mark.parametrize(
    ("remedy_helps", "fresh_memory", "rungs"),
    [(True, 10, [0]), (False, 10, [0, 1]), (False, 99, [0, 1, 2, 2, 2])],
)
async def test_the_ladder_is_climbed_only_as_far_as_needed(remedy_helps, fresh_memory, rungs):
    stage = Stage("a", triggers=OVER_50, action=LADDER, guards={"min_running": 0})
    stage.remedy_helps, stage.fresh_memory = remedy_helps, fresh_memory
    await stage.run(25)
    assert [rung for _, rung in stage.acted] == rungs


async def test_age_is_not_treated_with_a_remedy_that_keeps_the_replica_running():
    stage = Stage("ab", action=LADDER)
    await stage.run()
    assert stage.acted == [("a", 1)]


async def test_the_most_urgent_goes_first():
    stage = Stage(triggers=OVER_50 | {"max_age": "1h"})
    stage.memory |= {"a": 1, "b": 1}
    await stage.run()
    assert stage.acted == [("c", 0)]


@pytest.mark.parametrize("by_check", [True, False])
async def test_the_standby_goes_before_the_active_one(by_check):
    stage = Stage("ab", hooks={"standby": {"tcp": "127.0.0.1:1"}} if by_check else {})
    stage.standbys.add("b")
    stage.engine.ingest(
        sample(stage.time, int(r == "a" and not by_check), r, "active") for r in "ab"
    )
    await stage.run()
    assert stage.acted == [("b", 0)]


async def test_approve_mode_waits_for_a_person_and_requests_expire():
    stage = Stage("ab", mode="approve", approve_within=100)
    await stage.run(3)
    assert (stage.states, stage.acted) == ([("a", "awaiting"), ("b", "awaiting")], [])
    first, second = stage.controller.journal.restarts()
    await stage.crash()
    await stage.run()
    await stage.control.execute(Approve(id=second.id, by="on call"))
    await stage.run(9)
    assert (stage.acted, stage.states[0]) == ([("b", 0)], ("a", "expired"))
    assert [r.by for r in stage.controller.journal.restarts() if r.id == second.id] == ["on call"]
    with pytest.raises(ConflictError, match="expired"):
        await stage.control.execute(Approve(id=first.id))


async def test_an_approval_does_not_pass_to_the_next_life():
    stage = Stage("ab", mode="approve")
    await stage.run()
    await stage.control.execute(Approve(id=stage.controller.journal.restarts()[0].id))
    stage.end("a")
    stage.begin("a")
    await stage.run(3)
    assert (stage.acted, stage.states[0]) == ([], ("a", "cancelled"))


@pytest.mark.parametrize("service", ["s", None])
async def test_a_pause_outlives_a_crash_and_ends_by_itself(service):
    stage = Stage(triggers={"max_age": "9.01h"})
    await stage.run()
    await stage.control.execute(Pause(service=service, seconds=200))
    await stage.crash()
    await stage.run(seconds=199)
    assert (stage.acted, stage.held_by("a")) == ([], "paused")
    await stage.run(seconds=1)
    assert len(stage.acted) == 1


async def test_an_ordered_roll_takes_every_replica_in_turn():
    stage = Stage(triggers={})
    await stage.run()
    await stage.control.execute(RestartNow(service="s", by="me"))
    await stage.run(2)
    assert len(stage.acted) == 1
    await stage.run(8)
    assert stage.states == [(name, "verified") for name in "abc"]


async def test_orders_that_cannot_be_followed_say_so():
    stage = Stage(mode="observe")
    await stage.run()
    with pytest.raises(NotFoundError):
        await stage.control.execute(Pause(service="typo"))
    with pytest.raises(ConflictError, match="observe mode"):
        await stage.control.execute(RestartNow(service="s"))


async def test_nothing_is_done_that_cannot_be_journalled():
    stage = Stage()
    stage.disk_full = True
    await stage.run(3)
    assert stage.acted == []


async def test_a_replica_that_cannot_rejoin_is_a_failed_restart_and_keeps_its_place():
    stage = Stage(hooks=DRAINING)
    await stage.run()
    stage.hooks_fail = True
    await stage.run(3, seconds=300)
    assert (stage.states, stage.held_by("b"), "failed" in stage.told) == (
        [("a", "failed")],
        "max_unavailable",
        True,
    )
    stage.hooks_fail = False
    await stage.run(2)
    assert [name for name, _ in stage.acted] == ["a", "b"]


async def test_a_replica_that_reports_being_unready_is_unavailable():
    stage = Stage()
    stage.lives["c"] = stage.time - 100  # not due
    stage.engine.ingest([sample(stage.time, 0, "c", "ready")])
    await stage.run()
    assert stage.held_by("a") == "max_unavailable"
    stage.engine.ingest([sample(stage.time, 1, "c", "ready")])
    await stage.run()
    assert stage.acted == [("a", 0)]
