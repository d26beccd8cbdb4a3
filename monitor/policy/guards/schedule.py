"""Guards for blackouts and maintenance windows."""

import zlib

from monitor.policy import calendar
from monitor.policy.guards.context import Candidate, GuardContext, Objection
from monitor.units import format_time

# Far enough to find a weekly window when summer time skips one, and the start of a long one.
_SEARCH_SECONDS = 15 * 86400.0
# The end of a window is left free, so that the last replica can wait for the one before it.
_SPREAD_OVER = 0.75


def blackout(candidate: Candidate, context: GuardContext) -> Objection | None:
    for begin, end in calendar.blackouts(context.settings):
        if begin <= context.now < end and not _cannot_wait(candidate, context):
            return Objection("a blackout is in force", format_time(end))
    return None


def window(candidate: Candidate, context: GuardContext) -> Objection | None:
    if not context.settings.guards.windows:
        return None
    around = calendar.windows(
        context.settings, context.now - _SEARCH_SECONDS, context.now + _SEARCH_SECONDS
    )
    opens, closes = next(stretch for stretch in around if stretch[1] > context.now)
    if context.now < opens:
        if _cannot_wait(candidate, context):
            return None
        return Objection("no maintenance window is open", f"the next opens at {format_time(opens)}")
    # An exhaustion restart and a manual one already have their time, so they are not spread.
    if context.settings.guards.spread and candidate.trigger not in ("exhaustion", "manual"):
        share = zlib.crc32(f"{context.service}/{candidate.life.replica}".encode()) / 2**32
        if context.now < (turn := opens + share * _SPREAD_OVER * min(closes - opens, 86400)):
            return Objection("restarts are spread over the window", format_time(turn))
    return None


def _cannot_wait(candidate: Candidate, context: GuardContext) -> bool:
    if not context.settings.guards.urgent_override or candidate.deadline is None:
        return False
    return not calendar.allowed(context.settings, context.now, max(candidate.deadline, context.now))
