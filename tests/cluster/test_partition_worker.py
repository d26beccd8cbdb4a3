"""The moment at which a partition moves, which a real broker gives only once in many moves."""

import asyncio
from unittest.mock import AsyncMock, Mock

import pytest

from monitor import load_config
from monitor.clients.kafka.errors import as_client_errors
from monitor.daemon.cluster import partition_worker
from monitor.daemon.cluster.partition_worker import MemberContext, PartitionWorker
from monitor.store.topic import FencedError, RestoredState


async def test_a_worker_that_is_fenced_as_it_is_cancelled_does_not_take_the_partition_back(
    monkeypatch,
):
    async def confirm(offset):
        if log.open.await_count > 1:
            await asyncio.Event().wait()
        asyncio.get_running_loop().call_soon(task.cancel)
        raise FencedError("another member has taken over")

    log = AsyncMock(**{"open.return_value": RestoredState()}, confirm=confirm)
    source = Mock(
        run=asyncio.Event().wait, status=partition_worker.KafkaStatus(True, None, {}, False, 0)
    )
    monkeypatch.setattr(partition_worker, "StateTopic", lambda *_: log)
    monkeypatch.setattr(partition_worker, "KafkaSource", lambda *_, **__: source)
    kafka = {"bootstrap_servers": ["127.0.0.1:1"], "topic": "t", "state_topic": "s"}
    membership = Mock(settled=AsyncMock(), heartbeat_seconds=0)
    context = MemberContext(
        load_config({"kafka": kafka}).kafka, AsyncMock(), Mock(), membership, 1, len, Mock()
    )
    task = asyncio.create_task(PartitionWorker(0, context).run())
    while not task.done() and log.open.await_count < 2:
        await asyncio.sleep(0)
    assert task.cancelled()


@pytest.mark.parametrize("instead", [None, OSError("closed")])
async def test_a_cancellation_that_the_client_library_loses_is_raised_again(instead):
    async def call():
        async with as_client_errors():
            try:
                asyncio.current_task().cancel()
                await asyncio.Event().wait()
            except asyncio.CancelledError:
                if instead:
                    raise instead from None

    await asyncio.wait([task := asyncio.create_task(call())])
    assert task.cancelled()
