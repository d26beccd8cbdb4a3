import asyncio
from unittest.mock import Mock

from monitor import load_config
from monitor.daemon.inputs import feeds
from monitor.export.metrics.daemon_metrics import DaemonMetrics
from monitor.sources.feed import FeedError


async def test_a_feed_whose_cancellation_becomes_an_error_is_not_started_again(monkeypatch):
    started, is_running = [], asyncio.Event()

    async def follow(sink):
        started.append(sink)
        is_running.set()
        try:
            await asyncio.Event().wait()
        finally:
            if len(started) == 1:
                raise FeedError("the connection broke as it was closed")

    monkeypatch.setattr(feeds, "configured_feeds", lambda _: [("prometheus", follow)])
    config = load_config({})
    task = asyncio.create_task(feeds.FeedRunner(lambda: config, Mock(), {}, DaemonMetrics()).run())
    await is_running.wait()
    task.cancel()
    while not task.done() and len(started) == 1:
        await asyncio.sleep(0.01)
    assert task.cancelled()
