"""Runs a Prometheus feed in this process."""

import asyncio
from contextlib import asynccontextmanager

from monitor import load_config
from monitor.sources.feed import FeedSink
from monitor.sources.prometheus.feed import follow
from tests.support.waiting import eventually


class FeedOutput:
    def __init__(self, notes):
        self.events, self.notes, self.reports = [], notes, []

    async def store(self, events, notes):
        self.events += events
        self.notes.update(notes)

    def report(self, state, message):
        if "reading the past" not in message:
            self.reports.append((state, message))

    def of(self, kind, **fields):
        return [
            event
            for event in self.events
            if isinstance(event, kind) and all(getattr(event, k) == v for k, v in fields.items())
        ]


@asynccontextmanager
async def following(server, entry, notes=None):
    """`server` is the `prometheus` section, and `entry` one of `from_prometheus`."""
    config = load_config({"prometheus": server, "from_prometheus": entry})
    output = FeedOutput({} if notes is None else notes)
    sink = FeedSink(output.notes, output.store, lambda _: None, output.report)
    async with asyncio.TaskGroup() as group:
        task = group.create_task(follow(config, config.from_prometheus[0], sink))
        yield output
        task.cancel()


async def read_to_the_present(url, notes=None, **entry):
    async with following({"url": url}, entry, notes) as output:
        await eventually(lambda: output.reports)
    output.state, output.message = output.reports[-1]
    return output
