"""Guards on operators' pauses, and on the outcome of earlier restarts."""

from monitor.policy.guards.context import Candidate, GuardContext, Objection
from monitor.units import format_duration, format_time

_LEAST_RETRY_SECONDS = 30.0


def paused(candidate: Candidate, context: GuardContext) -> Objection | None:
    for state in (context.service_state, context.global_state):
        if state.is_paused(context.now):
            resume = "`rejuv resume`" if state is context.global_state else "`rejuv resume SERVICE`"
            until = f"{format_time(end)}, or " if (end := state.paused_until) else ""
            return Objection(f"{state.paused_by} paused restarts", until + resume)
    return None


def breaker(candidate: Candidate, context: GuardContext) -> Objection | None:
    if len(context.failures) < context.settings.guards.breaker:
        return None
    return Objection(
        f"{len(context.failures)} restarts in a row failed or did not help (the last: "
        f"{context.failures[0].error})",
        "you fix the cause and run `rejuv resume`",
    )


def once_per_life(candidate: Candidate, context: GuardContext) -> Objection | None:
    life, guards = candidate.life, context.settings.guards
    for restart in context.by_replica[life.replica]:
        ago = format_duration(context.now - restart.changed_at)
        if restart.state == "back" and restart.successor == life.replica:
            why = f"the effect of the last remedy, {ago} ago, is not known yet"
            return Objection(why, f"restart {restart.id} is verified or has failed")
        if not restart.ends(life.replica, life.began):
            continue
        if restart.holds_a_place:
            why = f"restart {restart.id} of this life is {restart.state} and not over"
            return Objection(why, "a new life is seen, or you run `rejuv resume --forget-missing`")
        if restart.keeps_running:
            continue
        if restart.back_at and context.now < (gone_by := restart.changed_at + guards.return_within):
            why = f"it was replaced {ago} ago, and may still be ending"
            return Objection(why, format_time(gone_by))
        retry_at = restart.changed_at + max(guards.cooldown, _LEAST_RETRY_SECONDS)
        if restart.state == "failed" and context.now < retry_at:
            return Objection(f"its restart failed {ago} ago", format_time(retry_at))
    return None
