"""The simulated daemon: the real engine and rollout controller, with a virtual clock and disk."""

import asyncio
import random
from collections import Counter, defaultdict
from dataclasses import dataclass, field

from monitor import Engine, load_config
from monitor.actions import ActionError
from monitor.engine import ledger_of
from monitor.rollout.commands import CommandHandler, Pause, Resume
from monitor.rollout.context import DecisionContext
from monitor.rollout.controller import RolloutController
from monitor.rollout.journal import Journal
from monitor.rollout.reporter import Reporter
from tests.simulation import judge
from tests.simulation.scenario import RETURN_WITHIN, TICK_SECONDS, TROUBLE_SECONDS
from tests.simulation.world import World
from tests.support.events import DAY, T0

_KILLS = 3
_LONG_PAUSE_SECONDS, _SHORT_PAUSE_SECONDS = 90, 20
# The slowest hold ends, then six replicas each boot, retry, cool down and are noticed.
_SECONDS_TO_ROLL = 3 * RETURN_WITHIN + 6 * (30 + 40 + 100 + 60)
# Enough turns of the event loop for every task to run until it waits for the next tick.
_TURNS = 60


@dataclass
class Result:
    # By seed: what went wrong.
    faults: dict[int, set[str]] = field(default_factory=lambda: defaultdict(set))
    restarts: int = 0
    kills: int = 0
    # Crashes, hangs, deploys, changes of size and the like.
    disturbances: int = 0
    # Histories in which a replica vanished without a word, and an inferred size kept it for a day.
    waited_a_day: int = 0
    # Histories in which, with an inferred size, a scale-down took a replica that we waited for.
    needed_an_operator: int = 0


def simulate(scenarios):
    return asyncio.run(Harness(scenarios).run())


class Harness:
    """Also stands in for the `Executor`."""

    def __init__(self, scenarios):
        self.time, self.result = T0, Result()
        self._worlds = {scenario.name: World(scenario, T0) for scenario in scenarios}
        self._config = load_config({"services": {s.name: s.settings() for s in scenarios}})
        self._engine, self._notes, self._tasks = Engine(self._config), {}, set()
        self._rng, self._tick = random.Random(scenarios[0].seed), asyncio.Event()
        self._all_worlds, self._ended_lives = list(self._worlds.values()), set()
        self._paused_until, self._down_until = defaultdict(float), 0.0
        ticks = range(TICK_SECONDS, TROUBLE_SECONDS - 60, TICK_SECONDS)
        self._kills_at = [T0 + seconds for seconds in self._rng.sample(ticks, _KILLS)]
        self._boot()

    async def run(self):
        await self._play(TROUBLE_SECONDS)
        await self._commands.execute(Resume())  # closes the breakers that the trouble opened
        await self._play(_SECONDS_TO_ROLL)
        self._give_up_on([w for w in self._worlds.values() if not self._lost_a_replica_unseen(w)])
        await self._use_the_ways_out()
        await self._play(_SECONDS_TO_ROLL)
        self._give_up_on(list(self._worlds.values()))
        await self._cancel_tasks()
        held = Counter(ledger_of(self._engine).history(self.time).incidents["service"])
        for world in self._all_worlds:
            self.result.disturbances += world.injected
            if held[world.scenario.name] != world.delivered_incidents:
                self._record(world, ["lost an incident"])
        return self.result

    def _lost_a_replica_unseen(self, world):
        """With no stated size, these removals look like a replica that is missing."""
        if world.scenario.size_source != "inferred":
            return False
        restarts = self._controller.journal.restarts(world.scenario.name)
        acted_on = {restart.replica for restart in restarts if restart.acted_at}
        # A scale-down whose planned stop never came, or that took a replica that we had acted on.
        scaled_down = any(
            slot.process.delivered_stop != "planned"
            or any(process.name in acted_on for process in slot.processes[-2:])
            for slot in world.slots
            if slot.removed_at and not slot.is_surge
        )
        # After a fast clock is set back, a stop can be stamped before its life's first sample.
        corrected_at, skew = T0 + TROUBLE_SECONDS, world.scenario.skew_seconds
        return scaled_down or any(
            skew > 60
            and process.born
            < corrected_at
            <= process.failed_at
            <= process.born + skew + TICK_SECONDS
            for slot in world.slots
            for process in slot.processes
        )

    def _give_up_on(self, worlds):
        holds = {s: hold.reason for (s, _), hold in self._controller.progress().objections.items()}
        for world in worlds:
            name = world.scenario.name
            waiting = [
                r.error or r.state for r in self._controller.journal.restarts(name) if r.is_open
            ]
            self._record(world, [f"was not rolled in time: {holds.get(name)} {waiting}"])
            del self._worlds[name]

    async def _use_the_ways_out(self):
        """The manual gives two, for the scale-downs that an inferred size cannot show."""
        for name in self._worlds:
            if any(restart.is_awaited for restart in self._controller.journal.restarts(name)):
                self.result.needed_an_operator += 1
                await self._commands.execute(Resume(service=name, release=True))
            else:
                self.result.waited_a_day += 1
        self.time += DAY

    async def _play(self, seconds):
        for _ in range(seconds // TICK_SECONDS):
            if not self._worlds:
                return
            self.time += TICK_SECONDS
            for world in self._worlds.values():
                world.tick(self.time)
            if self.time >= self._down_until:
                await self._run_daemon()
            self._judge()

    async def _run_daemon(self):
        events = [event for world in self._worlds.values() for event in world.deliver()]
        assert self._engine.ingest(events, now=self.time).rejections == []
        await self._pause_as_planned()
        self._tick.set()
        self._tick = asyncio.Event()
        await self._controller.advance(await self._controller.current_context(self.time))
        assert not [p for p in self._controller.progress().problems if p.kind == "evaluation_error"]
        is_killed = self.time in self._kills_at
        for _ in range(self._rng.randrange(12) if is_killed else _TURNS):
            await asyncio.sleep(0)
        for task in [task for task in self._tasks if task.done()]:
            self._tasks.remove(task)
            task.result()
        if is_killed:
            await self._kill()

    async def _pause_as_planned(self):
        """A second, shorter pause follows each, and must not cut it short."""
        if self._controller.context is None:
            return
        for name, world in self._worlds.items():
            if (self.time - T0 - TICK_SECONDS, "pause") in world.scenario.disturbances:
                for seconds in (_LONG_PAUSE_SECONDS, _SHORT_PAUSE_SECONDS):
                    await self._commands.execute(Pause(service=name, seconds=seconds))
                self._paused_until[name] = self.time + _LONG_PAUSE_SECONDS

    def _judge(self):
        for name, world in list(self._worlds.items()):
            restarts = self._controller.journal.restarts(name)
            verified = {restart.id for restart in restarts if restart.state == "verified"}
            self._record(world, judge.faults_of_state(world, verified))
            is_rolled = not any(world.is_due(slot.process) for slot in world.live_slots)
            is_settled = not world.is_troubled and not any(r.is_open for r in restarts)
            if is_rolled and is_settled:
                self._record(world, ["left a replica drained"] if world.drained else [])
                del self._worlds[name]

    def _record(self, world, faults):
        for fault in faults:
            self.result.faults[world.scenario.seed].add(fault)

    def _boot(self):
        journal, reporter = Journal(self._notes, self._write), Reporter(lambda kind, text: None)
        self._controller = RolloutController(journal, self, reporter, self._evaluate, self._launch)
        self._commands = CommandHandler(self._controller)

    async def _kill(self):
        """Only the stored ledger and notes survive. Events wait for the daemon, as in Kafka."""
        self.result.kills += 1
        await self._cancel_tasks()
        parts, self._engine = list(ledger_of(self._engine).dump()), Engine(self._config)
        for name, part in parts:
            ledger_of(self._engine).load(name, part)
        ledger_of(self._engine).recount()
        self._down_until = self.time + self._rng.choice([0, 20, 60])
        self._boot()

    async def _cancel_tasks(self):
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        self._tasks.clear()

    def _launch(self, work):
        self._tasks.add(asyncio.create_task(work()))

    async def _evaluate(self):
        return DecisionContext(self._engine.evaluate(self.time), None, self._controller.journal)

    async def _write(self, events, notes):
        self._engine.ingest(events)
        for key, value in notes.items():
            self._notes[key] = value
        await asyncio.sleep(0)

    def now(self):
        return self.time

    async def locate(self, restart, settings):
        return {}

    async def drain(self, restart, settings, report):
        if world := self._worlds.get(restart.service):
            world.drained.add(restart.replica)
        await self._tick.wait()

    async def rejoin(self, restart, settings, successor):
        await asyncio.sleep(0)
        if world := self._worlds.get(restart.service):
            world.drained.discard(restart.replica)

    async def not_ready(self, restart, settings, successor):
        return None

    def has_exited(self, restart, settings):
        return False

    def expect_exit(self, restart, expected):
        return {}

    async def query_objections(self, config, queries):
        return {}

    async def act(self, restart, action, report, confirm):
        world = self._worlds.get(restart.service)
        for _ in range(world.scenario.retries if world else 0):
            await self._tick.wait()
            await confirm()
        slot, life = (
            world and world.slot_of(restart.replica),
            (restart.service, restart.replica, restart.life),
        )
        if world and life in self._ended_lives:
            self._record(world, ["restarted a life twice"])
        # Like the real actions, it checks that the target is still the same life.
        if not slot or abs(slot.process.born - restart.life) > 200:
            raise ActionError("that life is over", maybe_acted=False)
        paused = self.time < self._paused_until[restart.service]
        self._record(world, judge.faults_of_restart(world, slot, paused))
        world.restart(slot, restart.id)
        self._ended_lives.add(life)
        self.result.restarts += 1
        await asyncio.sleep(0)
        return False
