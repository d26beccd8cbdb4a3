"""Follows a restart after its action: waits for the new life, undrains it, and verifies it.

A restart that has not been proven to work keeps its place in the budget, so the rollout stops.
"""

from functools import partial

from monitor.config import Service
from monitor.events import Event
from monitor.policy import escalation, verification
from monitor.policy.fleet import Fleet
from monitor.policy.life import Life
from monitor.policy.records import Restart
from monitor.rollout.context import DecisionContext
from monitor.rollout.executor import Executor
from monitor.rollout.transitions import Step, Transitions, action_of, our_stop
from monitor.units import format_duration

# An end reported this soon after our action is taken to be that action's doing.
_OUR_DOING_SECONDS = 60.0


class FollowUp:
    def __init__(self, transitions: Transitions, executor: Executor) -> None:
        self._transitions, self._move, self._executor = transitions, transitions.move, executor
        self._started_at = executor.now()

    def next_step(
        self, restart: Restart, settings: Service, context: DecisionContext
    ) -> Step | None:
        if restart.is_awaited:
            return self._await_return(restart, settings, context)
        if restart.drained:
            return partial(self._transitions.undrain, restart, settings)
        if restart.unrecovered:
            return self._await_recovery(restart, context)
        if restart.keeps_running:
            return self._verify_remedy(restart, settings, context)
        return self._verify(restart, settings, context)

    def _is_past(self, deadline: float, settings: Service, context: DecisionContext) -> bool:
        """Nothing is overdue while events are behind, or before they can have reached us again."""
        grace = min(settings.stale_after, settings.guards.return_within)
        return context.now >= max(deadline, self._started_at + grace) and not context.behind

    def _await_return(
        self, restart: Restart, settings: Service, context: DecisionContext
    ) -> Step | None:
        fleet = context.fleet(restart.service)
        crashed = next(filter(fleet.has_crashed, fleet.replacements(restart)), None)
        if crashed and restart.state != "failed":
            error = verification.describe_crash(crashed)
            return partial(self._move, restart, state="failed", error=error)
        if successor := fleet.successor(restart):
            return partial(self._admit, restart, settings, context, successor)

        old, abandon = fleet.life_ended_by(restart), self._transitions.abandon
        lives_on = old is not None and old.is_running
        if not lives_on and self._needs_no_replacement(restart, context):
            state = "failed" if restart.state == "failed" else "cancelled"
            error = restart.error or "the service was scaled down, so no replacement is wanted"
            return partial(abandon, restart, settings, state=state, error=error, released=True)
        deadline = _return_deadline(restart, settings)
        if not self._is_past(deadline, settings, context):
            # The action failed and the old life has been seen since, so it gets its work back.
            spared = old and lives_on and old.last_seen > restart.changed_at
            if spared and restart.state == "failed" and restart.drained:
                return partial(self._transitions.undrain, restart, settings)
            return None
        if old and lives_on and old.last_seen >= deadline and restart.done_at is None:
            # The action never reported success, and the life went on long after: no restart.
            error = restart.error or "rejuv was interrupted, and the action had no effect"
            return partial(abandon, restart, settings, state="failed", error=error, released=True)
        return self._overdue(
            restart, settings, fleet, _describe_absence(restart, settings, context)
        )

    def _needs_no_replacement(self, restart: Restart, context: DecisionContext) -> bool:
        """The service was scaled down, or other replicas have long since taken the place."""
        fleet = context.fleet(restart.service)
        size = fleet.stated_size
        scaled_down = size is not None and size < (restart.wanted_before or 0)
        replaced = restart.state == "failed" and fleet.accepts_new_names(restart)
        return (scaled_down or replaced) and verification.is_complete(
            restart, fleet, context.journal.forget_before(restart.service)
        )

    def _overdue(
        self, restart: Restart, settings: Service, fleet: Fleet, error: str
    ) -> Step | None:
        """It has failed and is undrained, but keeps its place until the replica returns."""
        if restart.state != "failed":
            stop = _attribute_end(restart, fleet, None) if restart.done_at else []
            return partial(self._move, restart, stop, state="failed", error=error)
        return partial(self._transitions.undrain, restart, settings) if restart.drained else None

    async def _admit(
        self, restart: Restart, settings: Service, context: DecisionContext, successor: Life
    ) -> None:
        """Puts a new life into service once it is ready. Its probation begins."""
        fleet = context.fleet(restart.service)
        why = verification.why_not_back(restart, successor)
        if why := why or await self._executor.not_ready(restart, settings, successor):
            self._transitions.waiting(restart)(f"not ready: {why}")
        # Also if it was undrained when it became overdue: the hooks have not met the new life yet.
        rejoin = partial(self._transitions.rejoin, restart, settings, successor)
        if why or (settings.hooks.drains and not await rejoin()):
            error = f"the new life is not back; {self._transitions.waiting_for(restart)}"
            is_overdue = self._is_past(_return_deadline(restart, settings), settings, context)
            if is_overdue and (step := self._overdue(restart, settings, fleet, error)):
                await step()
            return
        has_failed = restart.state == "failed"
        restart = await self._move(
            restart,
            _attribute_end(restart, fleet, successor),
            state="failed" if has_failed else "back",
            unrecovered=has_failed,
            drained=False,
            back_at=self._executor.now(),
            successor=successor.replica,
            successor_life=successor.began,
        )
        # With a short `min_age`, the same evidence may be proof already.
        if step := self.next_step(restart, settings, context):
            await step()

    def _verify(self, restart: Restart, settings: Service, context: DecisionContext) -> Step | None:
        assert restart.successor and restart.successor_life is not None
        fleet = context.fleet(restart.service)
        capacity = context.guard_context(restart.service, without=restart.id).capacity
        outcome, why = verification.check_proof(restart, fleet, capacity)
        if outcome in ("crashed", "stopped"):
            state = "failed" if outcome == "crashed" else "cancelled"
            return partial(self._move, restart, state=state, error=why, unrecovered=True)
        life = fleet.find(restart.successor, restart.successor_life)
        if outcome == "proven" and life:
            return partial(self._conclude, restart, settings, context, life)
        unready = life if life and life.ready is False else None
        return self._keep_waiting(restart, settings, context, why, unready)

    def _keep_waiting(
        self,
        restart: Restart,
        settings: Service,
        context: DecisionContext,
        why: str,
        unready: Life | None = None,
    ) -> Step | None:
        self._transitions.waiting(restart)(f"verifying: {why}")
        guards = settings.guards
        deadline = (restart.back_at or 0) + guards.min_age + guards.return_within
        is_changing = context.fleet(restart.service).why_count_may_be_high is not None
        if self._is_past(deadline, settings, context) and not is_changing:
            error = f"there is no proof that it worked: {why}"
            return partial(self._move, restart, state="failed", error=error, unrecovered=True)
        if unready and unready.last_seen != restart.unready_at:
            return partial(self._move, restart, unready_at=unready.last_seen)
        return None

    async def _conclude(
        self, restart: Restart, settings: Service, context: DecisionContext, life: Life
    ) -> None:
        """The new life has lasted. Is it still ready, and did the restart help?"""
        if why := await self._executor.not_ready(restart, settings, life):
            step = self._keep_waiting(restart, settings, context, f"not ready: {why}", life)
        else:
            settled = life.began + settings.guards.min_age
            step = self._judge_effect(restart, context, life, settled)
            is_measurable = restart.trigger in escalation.ABOUT_A_RESOURCE
            if step is None and life.last_seen >= settled + settings.stale_after * is_measurable:
                step = partial(self._move, restart, state="verified")
        if step:
            await step()

    def _verify_remedy(
        self, restart: Restart, settings: Service, context: DecisionContext
    ) -> Step | None:
        fleet, action = context.fleet(restart.service), action_of(restart, settings)
        life = fleet.life_ended_by(restart)
        if life is not None and life.stopped_on_purpose:
            error = "the replica was stopped before the remedy could be judged"
            return partial(self._move, restart, state="cancelled", error=error)
        if life is not None and fleet.has_crashed(life):
            error = f"the replica failed {format_duration(life.end - restart.planned_at)} later"
            return partial(self._move, restart, state="failed", error=error)
        settled = (restart.done_at or 0) + (action.settle if action else 0)
        if life is not None and (step := self._judge_effect(restart, context, life, settled)):
            return step
        if self._is_past(settled + settings.stale_after, settings, context):
            error = f"no reading of {restart.evidence.get('resource')} came after the remedy"
            return partial(self._move, restart, state="failed", error=error)
        return None

    def _judge_effect(
        self, restart: Restart, context: DecisionContext, life: Life, settled: float
    ) -> Step | None:
        """Compares a reading from `settled` or later with the one before; None if there is none."""
        reading = context.reading(restart.service, life.replica, restart.evidence.get("resource"))
        if not reading or reading["time"] < settled or reading["began"] != life.began:
            return None
        gave_back, problem = escalation.effect(restart, reading)
        state = "ineffective" if problem else "verified"
        return partial(self._move, restart, state=state, gave_back=gave_back, error=problem)

    def _await_recovery(self, restart: Restart, context: DecisionContext) -> Step | None:
        fleet = context.fleet(restart.service)
        forget_before = context.journal.forget_before(restart.service)
        life = fleet.running.get(restart.successor or "")
        if life and life.ready is False and life.last_seen != restart.unready_at:
            return partial(self._move, restart, unready_at=life.last_seen)
        if verification.has_recovered(restart, fleet, forget_before):
            return partial(self._move, restart, unrecovered=False)
        return None


def _return_deadline(restart: Restart, settings: Service) -> float:
    return (restart.done_at or restart.acted_at or 0) + settings.guards.return_within


def _describe_absence(restart: Restart, settings: Service, context: DecisionContext) -> str:
    fleet, within = context.fleet(restart.service), format_duration(settings.guards.return_within)
    if fleet.replacements(restart):
        return f"no new life was sending samples after {within}"
    text = f"no new life was seen within {within}"
    if newcomers := fleet.unmatched_newcomers(restart):
        text += (
            f"; {newcomers[0]} is new, but may be a scale-up. If replicas return under new names, "
            "set `replicas` or send `fleet` events"
        )
    elif clock := context.problem(restart.service, "clock_behind"):
        text += f"; {clock}"
    return text


def _attribute_end(restart: Restart, fleet: Fleet, successor: Life | None) -> list[Event]:
    """The stop that says the old life's end was ours, where no source has said so."""
    old = fleet.life_ended_by(restart)
    if old is None or restart.acted_at is None:
        return []
    acted_at = restart.acted_at + min(old.skew_seconds, 0)  # by the replica's clock
    ours = acted_at <= old.end <= (restart.done_at or 0) + _OUR_DOING_SECONDS
    if old.state == "unknown" or (old.state in ("failure", "planned") and ours):
        return [our_stop(restart, old.end)]
    if old.state == "silent":
        end = max(old.end, acted_at)
        return [our_stop(restart, min(end, successor.began) if successor else end)]
    return []
