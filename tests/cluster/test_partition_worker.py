"""Coincidences in a partition's worker, which a real broker gives only once in many runs."""

import asyncio
from unittest.mock import AsyncMock, Mock

import pytest

from monitor import load_config
from monitor.clients.kafka.errors import as_client_errors
from monitor.daemon.cluster import partition_worker
from monitor.daemon.cluster.partition_worker import MemberContext, PartitionWorker
from monitor.store.topic import FencedError, RestoredState


def member_with(log, monkeypatch):
    """Each of its partitions wants one checkpoint."""
    source = Mock(
        run=asyncio.Event().wait, status=partition_worker.KafkaStatus(True, None, {}, False, 0)
    )
    log.open.return_value = RestoredState()
    monkeypatch.setattr(partition_worker, "StateTopic", lambda *_: log)
    monkeypatch.setattr(partition_worker, "KafkaSource", lambda *_, **__: source)
    kafka = {"bootstrap_servers": ["127.0.0.1:1"], "topic": "t", "state_topic": "s"}
    membership = Mock(settled=AsyncMock(), heartbeat_seconds=0)
    engine = AsyncMock(wants_checkpoint=lambda journalled, *_: journalled > 0)
    engine.load.return_value = 1
    config = load_config({"kafka": kafka}).kafka
    return MemberContext(config, engine, Mock(), membership, 1, len, Mock())


async def test_a_worker_that_is_fenced_as_it_is_cancelled_does_not_take_the_partition_back(
    monkeypatch,
):
    async def confirm(offset):
        if log.open.await_count > 1:
            await asyncio.Event().wait()
        asyncio.get_running_loop().call_soon(task.cancel)
        raise FencedError("another member has taken over")

    log = AsyncMock(confirm=confirm)
    task = asyncio.create_task(PartitionWorker(0, member_with(log, monkeypatch)).run())
    while not task.done() and log.open.await_count < 2:
        await asyncio.sleep(0)
    assert task.cancelled()


async def test_partitions_take_turns_to_write_their_checkpoints(monkeypatch):
    writing, at_once, written = set(), [], set()

    async def checkpoint(parts):
        writing.add(own := asyncio.current_task())
        await asyncio.sleep(0)
        at_once.append(len(writing))
        writing.remove(own)
        written.add(own)

    member = member_with(AsyncMock(checkpoint=checkpoint), monkeypatch)
    async with asyncio.timeout(30), asyncio.TaskGroup() as group:
        tasks = [group.create_task(PartitionWorker(n, member).run()) for n in range(3)]
        while len(written) < len(tasks):
            await asyncio.sleep(0.01)
        for task in tasks:
            task.cancel()
    assert set(at_once) == {1}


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
