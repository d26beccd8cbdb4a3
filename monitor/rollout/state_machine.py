"""The state machine of one restart, up to its action. `follow_up` takes it on from there.

Every step is journalled before it is taken, and what to do next follows from the record alone. So
a restart that a crash, or a full disk, cut short is picked up like any other.
"""

from collections.abc import Awaitable, Callable
from functools import partial

from monitor.actions import ActionError
from monitor.config import Service
from monitor.policy.guards import Candidate, first_hold
from monitor.policy.life import Life
from monitor.policy.records import REQUESTED, Restart
from monitor.rollout.context import DecisionContext
from monitor.rollout.executor import Executor
from monitor.rollout.follow_up import FollowUp
from monitor.rollout.transitions import Step, Transitions, action_of, our_stop

# A decision older than this is checked against a new evaluation before we act on it.
_FRESH_SECONDS = 1.0
_ACT_WITHIN_SECONDS = 15.0
_LIFE_IS_OVER = "that life is already over"
_NO_LONGER_DUE = "the replica is no longer due"


class _CalledOffError(ActionError):
    """The trigger or a guard changed its answer just before the action touched anything."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason, maybe_acted=False)


def candidate_of(restart: Restart, life: Life) -> Candidate:
    return Candidate(life, restart.trigger, restart.keeps_running, restart.deadline)


class RestartStateMachine:
    def __init__(
        self,
        transitions: Transitions,
        executor: Executor,
        current_context: Callable[[float], Awaitable[DecisionContext]],
    ) -> None:
        """`current_context(time)` gives a context evaluated no earlier than that time."""
        self._transitions, self._move = transitions, transitions.move
        self._executor, self._current_context = executor, current_context
        self._follow_up = FollowUp(transitions, executor)

    def next_step(
        self, restart: Restart, settings: Service, context: DecisionContext
    ) -> Step | None:
        """What an open restart that nobody is working on needs now, if anything."""
        if restart.state in REQUESTED:
            return self._lapse(restart, context)
        if restart.state in ("planned", "drained"):
            return partial(self.resume_interrupted, restart, settings)
        return self._follow_up.next_step(restart, settings, context)

    async def begin(self, restart: Restart, settings: Service) -> None:
        """Takes a planned restart through its hooks and its action."""
        abandon = self._transitions.abandon
        checked_from = self._executor.now() - _FRESH_SECONDS
        if settings.hooks.drains and not restart.keeps_running:
            try:
                facts = await self._executor.locate(restart, settings)
                restart = await self._move(restart, drained=True, facts=facts)
                await self._executor.drain(restart, settings, self._transitions.waiting(restart))
            except ActionError as error:
                await abandon(restart, settings, state="failed", error=f"draining: {error}")
                return
            restart, checked_from = await self._move(restart, state="drained"), self._executor.now()
        context = await self._fresh_context(restart, checked_from)
        if why := self._reason_to_cancel(restart, settings, context):
            await abandon(restart, settings, state="cancelled", error=why)
        else:
            await self._act(restart, settings, context)

    async def resume_interrupted(self, restart: Restart, settings: Service) -> None:
        """Continues a restart that was interrupted before its action, or during it."""
        if restart.acted_at is None or restart.keeps_running:
            error = "rejuv was interrupted"
            await self._transitions.abandon(restart, settings, state="cancelled", error=error)
            return
        if (action := action_of(restart, settings)) and action.repeatable:
            context = await self._fresh_context(restart, self._executor.now())
            if not self._reason_to_cancel(restart, settings, context):
                await self._act(restart, settings, context)
                return
        # The action may have worked: a reboot ends us too. Only a new life can tell.
        await self._move(restart, state="restarted")

    async def _fresh_context(self, restart: Restart, not_before: float) -> DecisionContext:
        context = await self._current_context(not_before)
        promql = context.config.service(restart.service).guards.query
        if promql and promql not in context.query_objections:
            answers = await self._executor.query_objections(context.config, {promql})
            context.query_objections |= answers
        return context

    def _reason_to_cancel(
        self, restart: Restart, settings: Service, context: DecisionContext
    ) -> str | None:
        """Asks the trigger and every guard again."""
        if error := context.errors.get(restart.service):
            return error
        life = context.running_life(restart)
        if life is None or self._executor.has_exited(restart, settings):
            return _LIFE_IS_OVER
        current = context.config.service(restart.service)
        if (
            current.mode == "observe"
            or (current.mode == "approve" and not restart.was_approved)
            or action_of(restart, current) is None
            or current.action != settings.action
        ):
            return "the configuration has changed"
        guard_context = context.guard_context(restart.service, without=restart.id)
        if hold := first_hold(candidate_of(restart, life), guard_context):
            return f"held by {hold.guard}: {hold.reason}"
        return None if context.trigger_holds(restart) else _NO_LONGER_DUE

    async def _act(self, restart: Restart, settings: Service, context: DecisionContext) -> None:
        action, acted_before = action_of(restart, settings), restart.acted_at
        life = context.running_life(restart)
        assert action is not None and life is not None
        capacity = context.guard_context(restart.service, without=restart.id).capacity
        journalled_from = self._executor.now()
        restart = await self._move(
            restart,
            notes=self._executor.expect_exit(restart, not restart.keeps_running),
            acted_at=acted_before or journalled_from,
            wanted_before=capacity.wanted,
            available_before=capacity.present_or_restarting,
            reported_ready=life.ready is not None,
        )

        async def confirm() -> None:
            fresh = await self._fresh_context(restart, self._executor.now())
            if why := self._reason_to_cancel(restart, settings, fresh):
                raise _CalledOffError(why)

        try:
            # Frozen since the journal, we may have been replaced, and the replica dealt with.
            if self._executor.now() - journalled_from > _ACT_WITHIN_SECONDS:
                raise ActionError("rejuv was held up just before acting", maybe_acted=False)
            # A pause may have come while the journal was being written.
            if why := self._reason_to_cancel(restart, settings, context):
                raise _CalledOffError(why)
            waiting = self._transitions.waiting(restart)
            killed = await self._executor.act(restart, action, waiting, confirm)
        except ActionError as error:
            if acted_before and not error.maybe_acted:
                # The first attempt may still be at work, which is why a second is refused.
                await self._move(restart, state="restarted")
            else:
                await self._fail(restart, settings, error)
            return
        now = self._executor.now()
        if restart.keeps_running:
            same_life = {"successor": restart.replica, "successor_life": restart.life}
            await self._move(restart, (), None, state="back", done_at=now, **same_life)
        else:
            # Where births are not reported, nobody else will say that this life has ended.
            ended = [] if restart.age_known else [our_stop(restart, now)]
            await self._move(restart, ended, state="restarted", done_at=now, killed=killed)

    async def _fail(self, restart: Restart, settings: Service, error: ActionError) -> None:
        if error.maybe_acted:
            await self._move(restart, state="failed", error=str(error))
            return
        needless = isinstance(error, _CalledOffError) or self._executor.has_exited(
            restart, settings
        )
        state = "cancelled" if needless else "failed"
        await self._transitions.abandon(
            restart, settings, state=state, error=str(error), acted_at=None
        )

    def _lapse(self, request: Restart, context: DecisionContext) -> Step | None:
        """A request, or an approval, expires, or ends with its life, its reason or its mode."""
        cancel = partial(self._move, request, state="cancelled")
        if context.running_life(request) is None:
            return partial(cancel, error=_LIFE_IS_OVER)
        if context.now >= (request.expires_at or 0):
            return partial(self._move, request, state="expired")
        if context.behind:  # the annotation that sets the mode may be unread, too
            return None
        mode = context.config.service(request.service).mode
        if mode == "observe" or (mode == "act" and request.state == "awaiting"):
            return partial(cancel, error=f"the service's mode was changed to {mode}")
        return None if context.trigger_holds(request) else partial(cancel, error=_NO_LONGER_DUE)
