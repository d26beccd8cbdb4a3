"""Time limits for actions and hooks, and polling with a deadline."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from monitor.actions.base import ActionError, Target
from monitor.clients.errors import NOTHING_CHANGED, ClientError
from monitor.units import format_duration

_log = logging.getLogger(__name__)

# Returns what is still being waited for, or None when the wait is over.
Blocker = Callable[[], Awaitable[str | None]]


@asynccontextmanager
async def time_limit(seconds: float | None, what: str) -> AsyncIterator[Callable[[float], None]]:
    """Limits the duration of a block, and raises every failure in it as an ActionError.

    Yields a function that adds seconds to the limit.
    """

    def extend(more_seconds: float) -> None:
        nonlocal seconds
        if seconds is not None and (deadline := limit.when()) is not None:
            seconds += more_seconds
            limit.reschedule(deadline + more_seconds)

    try:
        async with asyncio.timeout(seconds) as limit:
            yield extend
    except ActionError:
        raise
    except ClientError as error:
        raise ActionError(str(error), error.maybe_acted) from None
    except TimeoutError as error:
        # The cancelled code may have left notes: a program's last output, or NOTHING_CHANGED.
        notes = getattr(error.__cause__, "__notes__", ())
        late = f"{what} did not finish within {format_duration(seconds or 0)}"
        message = "; ".join(dict.fromkeys([late, *notes]))
        raise ActionError(message, NOTHING_CHANGED not in notes) from None
    except Exception as error:
        _log.exception("%s failed unexpectedly", what)
        maybe_acted = NOTHING_CHANGED not in getattr(error, "__notes__", ())
        raise ActionError(f"{what} failed with {type(error).__name__}", maybe_acted) from error


async def poll_until_clear(
    blocker: Blocker, target: Target, deadline_seconds: float, every_seconds: float
) -> str | None:
    """Polls until `blocker` returns None. At the deadline, returns its last reason."""
    deadline = time.monotonic() + deadline_seconds
    while (why := await blocker()) and (left_seconds := deadline - time.monotonic()) > 0:
        target.report(why)
        await asyncio.sleep(min(every_seconds, left_seconds))
    return why
