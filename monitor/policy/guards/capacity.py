"""Guards that keep enough replicas available."""

from monitor.policy.capacity import ReplicaCounts
from monitor.policy.guards.context import Candidate, GuardContext, Objection
from monitor.units import format_duration, format_time

_NAMES_SHOWN = 3
_SOURCES = {
    "fleet": "by the orchestrator",
    "replicas": "by `replicas`",
    "inferred": "as inferred from starts and stops",
}


def deploy(candidate: Candidate, context: GuardContext) -> Objection | None:
    if view := context.fleet.orchestrator:
        if view.deploying:
            return Objection("a deploy is under way", "the orchestrator reports that it has ended")
        return None
    # Without the orchestrator's word, a young replica of another version shows a deploy.
    running = context.fleet.running.values()
    if len({life.version for life in running} - {None}) < 2:
        return None
    ours = {(r.successor, r.successor_life) for r in context.restarts}
    others = [life for life in running if life.version and (life.replica, life.began) not in ours]
    newest = max(others, key=lambda life: life.began, default=None)
    quiet = max(context.settings.guards.min_age, context.settings.stale_after)
    if newest is None or context.now - newest.began >= quiet:
        return None
    return Objection(
        f"a deploy seems to be under way: versions are mixed, and {newest.replica} started "
        f"{newest.version} {format_duration(context.now - newest.began)} ago",
        f"one version runs, or no replica has started for {format_duration(quiet)}",
    )


def max_unavailable(candidate: Candidate, context: GuardContext) -> Objection | None:
    capacity = context.capacity
    most = context.settings.guards.max_unavailable.of(capacity.wanted)
    # Restarting an unready replica takes nothing away, so only our own restarts limit it.
    count = capacity.places_held if candidate.life.ready is False else capacity.shortfall
    if count < most:
        return None
    why = f"{count} already unavailable{_names(capacity)}, and max_unavailable is {most}"
    return Objection(f"{why} ({_wanted(capacity)})", _way_out(context))


def min_running(candidate: Candidate, context: GuardContext) -> Objection | None:
    capacity, least = context.capacity, context.settings.guards.min_running
    left = max(capacity.available - 1, 0)
    if left >= least or candidate.keeps_running or candidate.life.ready is False:
        return None
    why = f"it would leave {left} running, and min_running is {least} ({_wanted(capacity)})"
    if capacity.wanted > least:
        return Objection(why, _way_out(context))
    if capacity.wanted <= 1:
        return Objection(why, "you add a replica, or set min_running to 0 to restart a lone one")
    return Objection(why, "you add a replica, or lower min_running")


def _wanted(capacity: ReplicaCounts) -> str:
    return f"{capacity.wanted} wanted, {_SOURCES[capacity.source]}"


def _names(capacity: ReplicaCounts) -> str:
    named = [f"{name}: {why}" for name, why in sorted(capacity.unavailable.items())]
    more = ", ..." if len(named) > _NAMES_SHOWN else ""
    return f" ({', '.join(named[:_NAMES_SHOWN])}{more})" if named else ""


def _way_out(context: GuardContext) -> str:
    holding = [restart for restart in context.restarts if restart.holds_a_place]
    forget = "you run `rejuv resume --forget-missing`"
    if any(restart.state in ("failed", "cancelled") for restart in holding):
        return f"a new replica has lasted min_age, or {forget}"
    if holding:
        return f"restart {holding[0].id} is verified"
    if context.capacity.shrinks_at is not None:
        scaled_down = f"count as scaled down at {format_time(context.capacity.shrinks_at)}"
        return f"they are back, or {scaled_down}, or you set `replicas`, or {forget}"
    return "they are available again, or fewer are wanted"
