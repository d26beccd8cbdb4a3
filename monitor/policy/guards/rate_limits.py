"""Guards that space restarts out: minimum age, cooldown and rate limits."""

from collections.abc import Sequence

from monitor.config.service import RateLimit
from monitor.policy.guards.context import Candidate, GuardContext, Objection
from monitor.units import format_duration, format_time


def min_age(candidate: Candidate, context: GuardContext) -> Objection | None:
    life, least = candidate.life, context.settings.guards.min_age
    setting = f"min_age is {format_duration(least)}"
    if (age := context.now - life.began) < least:
        why = f"the replica is {format_duration(age)} old, and {setting}"
        return Objection(why, format_time(life.began + least))
    for restart in context.by_replica[life.replica]:
        refreshed = restart.keeps_running and restart.state == "verified"
        if refreshed and (ago := context.now - restart.planned_at) < least:
            why = f"a remedy helped {format_duration(ago)} ago, and {setting}"
            return Objection(why, format_time(restart.planned_at + least))
    return None


def cooldown(candidate: Candidate, context: GuardContext) -> Objection | None:
    pause = context.settings.guards.cooldown
    returns = (
        r.counts_from if r.state == "observed" else r.back_at for r in context.counted_restarts
    )
    last = max((time for time in returns if time is not None), default=None)
    if last is None or context.now - last >= pause or not pause or candidate.keeps_running:
        return None
    # A cooldown lets the other replicas settle. A lone one would only wait for its crash.
    if candidate.deadline is not None and context.capacity.wanted <= 1:
        return None
    return Objection(
        f"the last restart ended {format_duration(context.now - last)} ago, and cooldown is "
        f"{format_duration(pause)}",
        format_time(last + pause),
    )


def rate_limit(candidate: Candidate, context: GuardContext) -> Objection | None:
    if candidate.keeps_running or context.settings.guards.rate_limit is None:
        return None
    times = [r.counts_from for r in context.counted_restarts if r.counts_from is not None]
    return _used_up(context.settings.guards.rate_limit, times, context.now, "service")


def overall_rate_limit(candidate: Candidate, context: GuardContext) -> Objection | None:
    if candidate.keeps_running or context.overall_limit is None:
        return None
    return _used_up(context.overall_limit, context.overall_times, context.now, "daemon")


def _used_up(limit: RateLimit, times: Sequence[float], now: float, whose: str) -> Objection | None:
    recent = sorted(time for time in times if time > now - limit.per)
    if len(recent) < limit.restarts:
        return None
    return Objection(
        f"the {whose} has had {len(recent)} restarts in {format_duration(limit.per)}, its limit",
        format_time(recent[-limit.restarts] + limit.per),
    )
