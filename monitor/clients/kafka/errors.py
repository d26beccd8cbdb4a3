"""The error that the Kafka clients raise, and messages for aiokafka's own errors."""

import asyncio
import os
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiokafka import errors

_MISSING_RIGHTS = {
    errors.TopicAuthorizationFailedError: "the topic",
    errors.GroupAuthorizationFailedError: "the group",
    errors.TransactionalIdAuthorizationFailed: "the transactional id",
}


class KafkaClientError(Exception):
    """Kafka cannot be used at the moment. The message is for the user."""


class MissingTopicError(KafkaClientError):
    """The topic does not exist."""

    def __init__(self, topic: str) -> None:
        super().__init__(f"the topic {topic} does not exist")


class ProducerFencedError(KafkaClientError):
    """Another producer has started with the same transactional id."""


def describe_error(error: BaseException) -> str:
    if isinstance(error, TimeoutError | errors.RequestTimedOutError | errors.KafkaTimeoutError):
        return "no answer in time"
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}); check kafka.tls.ca_file"
    if isinstance(error, ConnectionError) and error.errno:
        return os.strerror(error.errno)
    if resource := _MISSING_RIGHTS.get(type(error)):
        return f"not authorized for {' '.join([resource, *map(str, error.args)])}; check the ACLs"
    return str(error) or type(error).__name__


@asynccontextmanager
async def as_client_errors(seconds: float | None = None, prefix: str = "") -> AsyncIterator[None]:
    """Limits the block's time, and turns its timeout and aiokafka's errors into ours."""
    task = asyncio.current_task()
    assert task is not None
    cancellations = task.cancelling()
    try:
        async with asyncio.timeout(seconds):
            try:
                yield
            finally:
                # A cancellation can get lost if it comes together with an answer or an error.
                if task.cancelling() > cancellations:
                    raise asyncio.CancelledError
    except errors.ProducerFenced:
        raise ProducerFencedError from None
    # A producer that has failed in the background raises AssertionError at its next use.
    except (errors.KafkaError, OSError, AssertionError) as error:
        raise KafkaClientError(prefix + describe_error(error)) from None
