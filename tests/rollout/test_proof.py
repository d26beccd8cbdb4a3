"""A rollout goes on only on proof that the last restart worked."""

import pytest

from monitor.rollout.commands import Resume
from tests.daemon.stage import Stage
from tests.support.events import DAY, fleet, only, sample, start, stop

NUMBERED = ["r0", "r1", "r2"]
GUARDS = {"min_age": 300, "cooldown": 0}


async def after_one_restart(replicas=NUMBERED, **settings):
    """Returns once r0 has been restarted. The test plays its replacement."""
    stage = Stage(replicas, guards=GUARDS, **settings)
    stage.behaviour = dict.fromkeys(replicas, "vanishes")
    await stage.run()
    return stage


async def play(stage, events_at, seconds=1500):
    """`events_at(seconds since the restart, time of the restart)` gives each step's events."""
    restarted_at = stage.time
    for _ in range(seconds // 30):
        stage.engine.ingest(
            events_at(stage.time + 30 - restarted_at, restarted_at), now=stage.time + 30
        )
        await stage.run(seconds=30)


def crash_loop(t, t0):
    return [sample(t0 + t, replica="r0", started=t0 + t // 50 * 50 + 1e-3)]


def crash_loop_with_stops(t, t0):
    return [*crash_loop(t, t0), *[stop(t0 + t // 50 * 50 - 1, replica="r0")] * (t >= 50)]


def start_then_hang(t, t0):
    return [start(t0 + 1, "r0")]


def samples_then_hang(t, t0):
    return [sample(t0 + t, replica="r0", started=t0 + 1)] * (t < 280)


def ready_on_and_off(t, t0):
    return [sample(t0 + t, float(t % 240 > 0), "r0", "ready", started=t0 + 1)]


def scale_up(t, t0):
    return [sample(t0 + t, replica="r3", started=t0 + 3)]


@pytest.mark.parametrize(
    "replacement",
    [
        crash_loop,
        crash_loop_with_stops,
        start_then_hang,
        samples_then_hang,
        ready_on_and_off,
        scale_up,
    ],
)
async def test_a_bad_replacement_costs_one_restart_which_fails(replacement):
    stage = await after_one_restart()
    await play(stage, replacement)
    assert (stage.states, stage.held_by("r1")) == ([("r0", "failed")], "max_unavailable")


async def test_the_next_restart_waits_for_the_proof_even_with_no_cooldown():
    stage = Stage(guards=GUARDS)
    await stage.run(29)
    assert (stage.states, stage.held_by("b")) == ([("a", "back")], "max_unavailable")
    await stage.run(4)
    assert stage.states[0] == ("a", "verified") and len(stage.acted) == 2


@pytest.mark.parametrize("skew", [0, -3, -90])
@pytest.mark.parametrize(("replicas", "name"), [(NUMBERED, "r0-new"), (["x7f", "k2p"], "q9z")])
async def test_a_replacement_with_a_new_name_is_verified_on_a_slow_clock_too(replicas, name, skew):
    stage = await after_one_restart(replicas)
    await play(
        stage, lambda t, t0: [sample(t0 + t + skew, replica=name, started=t0 + 1 + skew)], 360
    )
    assert stage.states[0] == (replicas[0], "verified")


@pytest.mark.parametrize(("wanted", "state"), [(3, "verified"), (4, "failed")])
async def test_the_orchestrator_tells_a_replacement_from_a_scale_up(wanted, state):
    stage = Stage(NUMBERED, guards=GUARDS)
    stage.behaviour["r0"] = "vanishes"
    stage.engine.ingest([fleet(stage.time, 3)])
    await stage.run()
    await play(stage, lambda t, t0: [*scale_up(t, t0), fleet(t0 + t, wanted)], 990)
    assert stage.states[0] == ("r0", state)


async def test_a_scale_down_during_a_restart_needs_no_replacement():
    stage = Stage(NUMBERED, guards=GUARDS)
    stage.behaviour["r0"] = "vanishes"
    stage.engine.ingest([fleet(stage.time, 3, ready=3)])
    await stage.run()
    await play(stage, lambda t, t0: [fleet(t0 + t, 2, ready=2)], 60)
    assert stage.states[0] == ("r0", "cancelled") and stage.acted[1][0] == "r1"


async def test_a_failed_restart_gives_up_its_place_once_a_new_life_has_lasted():
    stage = await after_one_restart()
    await play(stage, crash_loop, 300)
    stage.begin("r0")
    await stage.run(9, seconds=30)
    assert len(stage.acted) == 1
    await stage.run(3, seconds=30)
    assert len(stage.acted) == 2


async def test_an_operator_can_give_up_on_a_replacement_that_hangs():
    stage = await after_one_restart()
    await play(stage, samples_then_hang)
    await stage.control.execute(Resume(service="s", release=True))
    await stage.run()
    assert len(stage.acted) == 2


async def test_an_overdue_lone_replica_is_an_outage_even_if_no_stop_was_sent():
    stage = Stage("a", guards={"min_running": 0})
    stage.act = lambda *_: _silence(stage)
    await stage.run(37, seconds=100)
    row = only(stage.engine.evaluate(stage.time).reliability, window="1d")
    assert (row["planned_downtime_seconds"], row["downtime_seconds"]) == (600, 3000)


async def _silence(stage):
    stage.lives.clear()
    return False


async def test_a_daemon_that_was_away_waits_for_samples_before_it_calls_a_restart_failed():
    stage = Stage("ab", guards=GUARDS)
    await stage.run(3)
    stage.lives.clear()
    stage.time += DAY
    await stage.crash()
    await stage.run()
    assert stage.states == [("a", "back")]
