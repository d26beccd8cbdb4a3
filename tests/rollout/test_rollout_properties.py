"""Whatever goes wrong, and whenever: no budget is exceeded and no life is ended twice."""

import asyncio

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from monitor.rollout.commands import Pause
from tests.daemon.stage import DRAINING, Stage

NAMES = "abcde"
names = st.sampled_from(NAMES)
pauses = st.integers(0, 14)


class Rollouts(RuleBasedStateMachine):
    @initialize(
        most=st.sampled_from([1, 2]),
        least=st.sampled_from([1, 4]),
        hooks=st.booleans(),
        ages=st.lists(st.sampled_from([70, 200, 900, 30_000]), min_size=5, max_size=5),
    )
    def set_up(self, most, least, hooks, ages):
        self.runner = asyncio.Runner()
        self.budget, self.overdrawn = min(most, len(NAMES) - least), []
        guards = {"max_unavailable": most, "min_running": least, "breaker": 1000}
        self.stage = Stage(
            NAMES, guards=guards, hooks=DRAINING if hooks else {}, triggers={"max_age": 60}
        )
        self.stage.lives = {n: self.stage.time - age for n, age in zip(NAMES, ages, strict=True)}
        self.stage.on_act = self.stage.on_drain = self.check_budget
        # Out by no doing of ours since the last evaluation, which no daemon could know of yet.
        self.unseen = set()

    def check_budget(self, restart):
        stage = self.stage
        out = (set(NAMES) - stage.lives.keys() - self.unseen) | stage.drained | {restart.replica}
        if len(out) > self.budget:
            self.overdrawn.append((out, stage.states))

    async def pause(self, times):
        for _ in range(times):
            await asyncio.sleep(0)

    @rule(seconds=st.sampled_from([5, 5, 100, 700]))
    def a_whole_round(self, seconds):
        self.runner.run(self.stage.finish())
        self.unseen.clear()
        self.runner.run(self.stage.run(seconds=seconds))

    @rule(times=pauses, crash=st.booleans())
    def a_round_that_is_cut_short(self, times, crash):
        async def cut():
            await self.stage.evaluate()
            await self.pause(times)
            if crash:
                await self.stage.crash()

        self.runner.run(cut())

    @rule(
        name=names,
        how=st.sampled_from(["works", "vanishes", "refused", "error", "ends_with_error"]),
    )
    def an_action_changes_its_ways(self, name, how):
        self.stage.behaviour[name] = how

    @rule(name=names)
    def a_replica_crashes_or_returns(self, name):
        if name in self.stage.lives:
            self.unseen.add(name)
            self.stage.end(name)
        else:
            self.stage.begin(name)

    @rule(
        what=st.sampled_from(["hooks_fail", "disk_full"]), now=st.sampled_from([True, False, False])
    )
    def trouble_comes_or_goes(self, what, now):
        setattr(self.stage, what, now)

    @invariant()
    def the_budget_holds_and_no_life_ends_twice(self):
        assert self.overdrawn == []
        assert max(self.stage.ended.values(), default=0) <= 1

    def teardown(self):
        if not hasattr(self, "runner"):
            return
        with self.runner:
            self.stage.hooks_fail = self.stage.disk_full = False
            self.runner.run(self.stage.control.execute(Pause()))
            self.runner.run(self.stage.run(rounds=5, seconds=250))
            assert self.stage.drained == set(), "a replica was left drained"


TestRollouts = Rollouts.TestCase
TestRollouts.settings = settings(
    max_examples=80,
    stateful_step_count=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
