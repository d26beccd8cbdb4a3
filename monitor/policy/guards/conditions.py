"""Guards on the service's health, and on the quality of our data."""

from monitor.policy.guards.context import Candidate, GuardContext, Objection
from monitor.units import format_duration


def fresh_data(candidate: Candidate, context: GuardContext) -> Objection | None:
    life = candidate.life
    if context.behind:
        return Objection(context.behind, "rejuv is up to date again")
    if (silence := context.now - life.last_seen) > context.settings.stale_after:
        return Objection(
            f"the replica's newest event is {format_duration(silence)} old, and stale_after is "
            f"{format_duration(context.settings.stale_after)}",
            "it sends a sample",
        )
    if life.sampled_since is None and context.fleet.sends_samples:
        return Objection("the replica has sent no sample since it started", "it sends one")
    return None


def clock_skew(candidate: Candidate, context: GuardContext) -> Objection | None:
    """What a fast clock reports, such as a sibling's crash, only counts when that time comes."""
    if context.fast_clock:
        return Objection(
            context.fast_clock, "that clock is corrected, and its last timestamp has passed"
        )
    if candidate.life.ending:
        return Objection("the end of this life is stamped in the future", "that time has come")
    return None


def incident(candidate: Candidate, context: GuardContext) -> Objection | None:
    if not context.open_incidents:
        return None
    return Objection(f"incident {context.open_incidents[0]} is open", "it is closed or made void")


def error_budget(candidate: Candidate, context: GuardContext) -> Objection | None:
    if not context.settings.guards.error_budget:
        return None
    if context.error_budget_left is None:
        return Objection("the error budget is not known", "the service has been observed")
    if context.error_budget_left > 0:
        return None
    return Objection(
        f"{1 - context.error_budget_left:.0%} of the error budget is spent",
        "enough downtime has left the longest window",
    )


def query(candidate: Candidate, context: GuardContext) -> Objection | None:
    if not (context.settings.guards.query and context.query_objection):
        return None
    return Objection(context.query_objection, "Prometheus answers it with no series")
