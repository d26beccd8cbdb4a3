"""Decides, at each evaluation, which restarts begin, and keeps the open ones moving."""

import asyncio
import contextlib
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterator
from functools import partial

from monitor.analysis.data_quality import ServiceProblem
from monitor.config import Service
from monitor.export.published import RolloutSummary
from monitor.policy.guards import GuardContext, Hold, first_hold
from monitor.policy.records import UNDER_WAY, Restart, failures_in_a_row
from monitor.policy.triggers import Due
from monitor.rollout import proposals, track_record
from monitor.rollout.context import DecisionContext
from monitor.rollout.executor import Executor
from monitor.rollout.journal import ALL, Journal
from monitor.rollout.reporter import Reporter, describe_error
from monitor.rollout.state_machine import RestartStateMachine, candidate_of
from monitor.rollout.transitions import Step, Transitions
from monitor.snapshot import internals
from monitor.store.database import StoreError

# These holds pass while a person reads the request, so one with a deadline does not wait for them.
_ASK_DESPITE = ("cooldown", "max_unavailable")


class RolloutController:
    def __init__(
        self,
        journal: Journal,
        executor: Executor,
        reporter: Reporter,
        evaluate: Callable[[], Awaitable[DecisionContext]],
        launch: Callable[[Callable[[], Awaitable[None]]], None],
    ) -> None:
        """`launch` runs slow work beside us, so that no hook or action holds up an evaluation."""
        self.journal, self.executor, self.reporter = journal, executor, reporter
        self.transitions = Transitions(journal, executor, reporter)
        self._state_machine = RestartStateMachine(self.transitions, executor, self.current_context)
        # Held while restarts are chosen, and by whoever else would change one.
        self.lock = asyncio.Lock()
        # The restarts that a task is working on. Nobody else may change them.
        self.busy: set[str] = set()
        self.context: DecisionContext | None = None
        self._evaluate, self._launch = evaluate, launch
        self._outdated_at = 0.0
        self._evaluating = asyncio.Lock()
        self._holds: dict[tuple[str, str], Hold] = {}
        # By service: the error that kept the last round from deciding about it.
        self._errors: dict[str, str] = {}
        self._tripped: set[str] = set()
        # A restart is undone with the hooks that it began with, whatever a reload brings.
        self._settings_at_start: dict[str, Service] = {}

    async def advance(self, context: DecisionContext) -> None:
        async with self.lock:
            if context.now < self._outdated_at:
                return
            self.context, errors = context, dict(context.errors)
            await self.journal.store_pauses()
            open_restarts = [r for r in self.journal.restarts() if r.is_open]
            due: defaultdict[str, list[Due]] = defaultdict(list)
            for item in internals(context.snapshot).due:
                due[item.service].append(item)
            with contextlib.suppress(Exception):  # it recurs below, for the service that causes it
                context.prepare({*due, *(r.service for r in open_restarts)})
            self._follow(open_restarts, context, errors)

            # Services come in the order of their most urgent replica.
            services = [*due, *(r.service for r in open_restarts if r.state == "approved")]
            queries = {q for s in services if (q := context.config.service(s).guards.query)}
            context.query_objections |= await self.executor.query_objections(
                context.config, queries
            )
            holds: dict[tuple[str, str], Hold] = {}
            for service in dict.fromkeys(services):
                if service not in errors:
                    with self._contained(service, errors):
                        holds |= await self._consider(service, due[service], context)
                if service in errors:
                    hold = Hold("error", errors[service])
                    holds |= {(service, item.replica): hold for item in due[service]}
            self._holds, self._errors = holds, errors
            self._watch_breakers(context)
            await self._forget(context)
            if not context.behind:
                changed = track_record.changed_records(self.journal.track_records, context)
                await self.journal.update_track_records(changed)

    def invalidate(self) -> None:
        """Requires a new evaluation before any earlier decision is acted on."""
        self._outdated_at = self.executor.now()

    async def current_context(self, not_before: float) -> DecisionContext:
        """A decision context evaluated no earlier than `not_before`."""
        async with self._evaluating:  # restarts that ask together share one evaluation
            if self.context is None or self.context.now < max(not_before, self._outdated_at):
                self.context = await self._evaluate()
            return self.context

    async def undrain_all(self, seconds: float) -> None:
        """At shutdown, undrains every replica whose action has not begun."""
        undrain = [
            self._state_machine.resume_interrupted(restart, self._settings_at_start[restart.id])
            for restart in self.journal.restarts()
            if restart.state in UNDER_WAY
            and restart.acted_at is None
            and restart.id in self._settings_at_start
        ]
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await asyncio.gather(*undrain, return_exceptions=True)

    def progress(self) -> RolloutSummary:
        now, restarts = self.executor.now(), self.journal.restarts()
        names = [] if self.context is None else self.context.service_names
        states = {name: self.journal.operator_state(name) for name in (ALL, *names)}
        problems = [] if self.context is None else internals(self.context.snapshot).problems
        errors = [ServiceProblem(s, None, "evaluation_error", e) for s, e in self._errors.items()]
        return RolloutSummary(
            restarts,
            {key: found for key, found in self._holds.items() if key[0] in states},
            {key: count for key, count in self.reporter.outcomes.items() if key[0] in states},
            {key: count for key, count in self.reporter.results.items() if key[0] in states},
            dict(self.reporter.waits),
            breakers={name: name in self._tripped for name in names},
            pauses={name: own for name, own in states.items() if own.is_paused(now)},
            problems=errors + problems,
            track_records=dict(self.journal.track_records),
            forget_before={name: self.journal.forget_before(name) for name in states},
        )

    @contextlib.contextmanager
    def _contained(self, service: str, errors: dict[str, str]) -> Iterator[None]:
        """An error holds one service's restarts for this round, and the others go on."""
        try:
            yield
        except StoreError:
            raise
        except Exception as error:
            errors[service] = describe_error(error)
            if errors[service] != self._errors.get(service):
                self.reporter.evaluation_failed(service, error)

    def _follow(
        self, open_restarts: list[Restart], context: DecisionContext, errors: dict[str, str]
    ) -> None:
        at_start = self._settings_at_start
        self._settings_at_start = {r.id: at_start[r.id] for r in open_restarts if r.id in at_start}
        for restart in open_restarts:
            if restart.id in self.busy or restart.service in context.errors:
                continue
            settings = at_start.get(restart.id) or context.config.service(restart.service)
            with self._contained(restart.service, errors):
                if step := self._state_machine.next_step(restart, settings, context):
                    self._work_on(restart, step)

    def _work_on(self, restart: Restart, step: Step) -> None:
        async def work() -> None:
            try:
                await step()
            finally:
                self.busy.discard(restart.id)

        self.busy.add(restart.id)
        self._launch(work)

    async def _consider(
        self, service: str, due: list[Due], context: DecisionContext
    ) -> dict[tuple[str, str], Hold]:
        guards = context.guard_context(service)
        running = guards.fleet.running
        approved = [r for r in guards.restarts if r.state == "approved" and r.id not in self.busy]
        drafts = [
            proposals.propose(item, running[item.replica], guards, context)
            for item in due
            if item.replica in running
        ]
        queue = [r for r in (*approved, *drafts) if r is not None and r.replica in running]
        holds = {}
        for restart in await self._in_order(queue, guards, context):
            hold = first_hold(candidate_of(restart, running[restart.replica]), guards)
            if hold:
                holds[service, restart.replica] = hold
            await self._decide(restart, hold, guards.settings, context)
            if not hold:
                guards = context.guard_context(service)
        return holds

    async def _decide(
        self, restart: Restart, hold: Hold | None, settings: Service, context: DecisionContext
    ) -> None:
        move = self.transitions.move
        if restart.state == "observed":
            if not hold:
                await move(restart, allowed_at=context.now)
            elif not restart.steps and not context.behind:
                await move(restart, held_by=hold.guard, hold_reason=hold.reason)
        elif restart.state == "awaiting":
            if not hold or (restart.deadline is not None and hold.guard in _ASK_DESPITE):
                await move(restart, expires_at=context.now + settings.approve_within)
        elif not hold and settings.mode != "observe":
            restart = await move(restart, state="planned", planned_at=context.now)
            self._settings_at_start[restart.id] = settings
            self._work_on(restart, partial(self._state_machine.begin, restart, settings))

    async def _in_order(
        self, queue: list[Restart], guards: GuardContext, context: DecisionContext
    ) -> list[Restart]:
        """Unready replicas first, then standbys, then the rest; the most urgent first in each."""
        if len(queue) < 2:
            return queue
        service, settings = guards.service, guards.settings
        lives = [guards.fleet.running[restart.replica] for restart in queue]
        if settings.hooks.standby is None:
            readings = (context.reading(service, life.replica, "active") for life in lives)
            standby = [not reading or reading["value"] <= 0 for reading in readings]
        else:
            asked = (self.executor.is_standby(service, settings, life) for life in lives)
            standby = await asyncio.gather(*asked)
        order = sorted(
            range(len(queue)), key=lambda n: (lives[n].ready is not False, not standby[n])
        )
        return [queue[n] for n in order]

    def _watch_breakers(self, context: DecisionContext) -> None:
        tripped = set()
        for service in {r.service for r in self.journal.restarts() if r.error}:
            since = max(self.journal.operator_state(name).resumed_at for name in (service, ALL))
            failures = failures_in_a_row(self.journal.restarts(service), since)
            if len(failures) >= context.config.service(service).guards.breaker:
                tripped.add(service)
        for service in tripped - self._tripped:
            self.reporter.breaker_opened(service)
        self._tripped = tripped

    async def _forget(self, context: DecisionContext) -> None:
        config = context.config
        limits = [
            config.rate_limit,
            *(s.guards.rate_limit for s in (config.defaults, *config.services.values())),
        ]
        counted = max((limit.per for limit in limits if limit), default=0)
        await self.journal.forget(
            context.now - max(config.retention_seconds, counted),
            context.now - counted,
            # Without its record, a life that is still due would be reported again and again.
            keep=lambda r: r.state == "observed" and context.running_life(r) is not None,
        )
