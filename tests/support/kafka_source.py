"""Runs a Kafka source in this process."""

import asyncio
import logging
from contextlib import asynccontextmanager

import pytest

from monitor.clients.kafka import reader
from monitor.config import load_config
from monitor.sources.kafka import source as kafka_source
from monitor.sources.kafka.source import KafkaSource
from tests.support.waiting import eventually


def shorten_intervals(monkeypatch):
    for name in ("_SNAPSHOT_SECONDS", "_COMMIT_SECONDS", "_MAX_PAUSE_SECONDS"):
        monkeypatch.setattr(kafka_source, name, 0.2)
    monkeypatch.setattr(kafka_source, "_IDLE_POLL_SECONDS", 0.02)
    monkeypatch.setattr(reader, "_METADATA_MS", 200)
    monkeypatch.setattr(reader, "_FIRST_RECORD_SECONDS", 0)


def section(servers, topic, **keys):
    keys = {"bootstrap_servers": servers, "topic": topic, "group": f"group-{topic}"} | keys
    return load_config({"kafka": keys}).kafka


def numbered(start, stop):
    return [b"record %d" % number for number in range(start, stop)]


class Sink:
    """Keeps what a store would. It blocks while `open` is clear, and fails while `full`."""

    def __init__(self, offsets=None):
        self.values, self.origins, self.offsets = [], [], dict(offsets or {})
        self.first_records, self.calls, self.full = {}, 0, False
        self.open = asyncio.Event()
        self.open.set()

    async def deliver(self, batch):
        self.calls += 1
        await self.open.wait()
        if self.full:
            raise OSError("disk full")
        self.values += batch.values
        self.origins += map(batch.origin, range(len(batch.values)))
        self.offsets |= batch.offsets
        self.first_records = batch.first_records

    @asynccontextmanager
    async def reading(self, config):
        source = KafkaSource(config, self.offsets, self.deliver, self.first_records)
        assert not source.status.caught_up
        task = asyncio.create_task(source.run())
        try:
            yield source
        finally:
            task.cancel()
            with pytest.raises(asyncio.CancelledError):
                await task
            assert not source.status.caught_up

    async def drain(self, config):
        async with self.reading(config) as source:
            await eventually(lambda: source.status.caught_up)
            return source.status


def warnings(caplog):
    ours = (record for record in caplog.records if record.name.startswith("monitor"))
    return [record.getMessage() for record in ours if record.levelno >= logging.WARNING]
