"""The Kafka source against a real broker, written to by another client (librdkafka)."""

import asyncio
import struct

import pytest
from confluent_kafka import Consumer

from monitor.clients.kafka import reader
from monitor.clients.kafka.errors import KafkaClientError
from monitor.clients.kafka.producer import publish
from monitor.sources.kafka.positions import FetchedBatch, is_recreated
from monitor.sources.kafka.progress import ConsumerProgress
from tests.support.kafka_source import Sink, numbered, section, shorten_intervals, warnings
from tests.support.waiting import eventually, free_port


@pytest.fixture(autouse=True)
def _short_intervals(monkeypatch):
    shorten_intervals(monkeypatch)


@pytest.mark.parametrize("codec", ["none", "gzip", "snappy", "lz4", "zstd"])
async def test_every_codec_is_read_and_tombstones_are_skipped(kafka, codec):
    topic, sink = kafka.create_topic(partitions=2), Sink()
    records = [*numbered(0, 500), None, b"", b"last", None]
    kafka.produce(topic, records, partition=1, config={"compression.type": codec})
    status = await sink.drain(section(kafka.servers, topic))
    assert sink.values == [record for record in records if record is not None]
    assert sink.origins == [f"{topic}[1]@{offset}" for offset in [*range(500), 501, 502]]
    assert sink.offsets == {(topic, 1): 504}
    assert (status.connected, status.error, status.skipped_records) == (True, None, 0)
    assert status.lag == {(topic, 0): 0, (topic, 1): 0}


async def test_stored_offsets_count_and_those_of_the_group_do_not(kafka):
    topic = kafka.create_topic()
    config = section(kafka.servers, topic)
    kafka.produce(topic, numbered(0, 10))
    first, fresh, resumed = Sink(), Sink(), Sink({(topic, 0): 7, ("other", 0): 2})
    async with first.reading(config):
        await eventually(lambda: kafka.committed(config.group, topic) == {0: 10})
        await asyncio.gather(fresh.drain(config), resumed.drain(config))
    assert first.values == fresh.values == numbered(0, 10)
    assert resumed.values == numbered(7, 10)


async def test_a_failed_delivery_is_repeated_and_not_committed(kafka, caplog):
    topic, sink = kafka.create_topic(), Sink()
    config = section(kafka.servers, topic)
    kafka.produce(topic, numbered(0, 5))
    async with sink.reading(config) as source:
        await eventually(lambda: kafka.committed(config.group, topic) == {0: 5})
        sink.full, sink.calls = True, 0
        for start in range(5, 9):
            kafka.produce(topic, numbered(start, start + 1))
            await eventually(lambda: sink.calls > start - 4)  # noqa: B023
        await eventually(lambda: source.status.lag == {(topic, 0): 4})
        assert "disk full" in source.status.error and not source.status.caught_up
        assert kafka.committed(config.group, topic) == {0: 5}
        sink.full = False
        await eventually(lambda: len(sink.values) == 9 and source.status.caught_up)
        # The commit follows the delivery, and leaving this block would cancel it.
        await eventually(lambda: kafka.committed(config.group, topic) == {0: 9})
    assert sink.values == numbered(0, 9)
    assert kafka.committed(config.group, topic) == {0: 9}
    assert warnings(caplog) == ["cannot store kafka records"]


async def test_a_group_that_refuses_commits_does_not_stop_the_reading(kafka, caplog):
    topic, sink = kafka.create_topic(), Sink()
    config = section(kafka.servers, topic)
    member = Consumer({"bootstrap.servers": kafka.servers, "group.id": config.group})
    try:
        member.subscribe([topic])
        await eventually(lambda: member.poll(0.05) or member.assignment())
        kafka.produce(topic, numbered(0, 3))
        async with sink.reading(config) as source:
            await eventually(lambda: "cannot commit kafka offsets" in warnings(caplog))
            kafka.produce(topic, numbered(3, 6))
            await eventually(lambda: sink.values == numbered(0, 6) and source.status.caught_up)
    finally:
        member.close()


async def test_a_slow_store_holds_back_the_reading_of_a_backlog(kafka):
    topic, sink = kafka.create_topic(), Sink()
    records = [record.ljust(2000) for record in numbered(0, 10_000)]
    kafka.produce(topic, records)
    sink.open.clear()
    async with sink.reading(section(kafka.servers, topic)) as source:
        await eventually(lambda: sink.calls)
        kafka.produce(topic, [b"one more"])
        await eventually(lambda: source.status.lag == {(topic, 0): 10_001})
        assert source.status.connected and not source.status.caught_up
        # What was read ahead survives this; the rest shows up as skipped.
        kafka.delete_records(topic, before=10_000)
        sink.open.set()
        await eventually(lambda: source.status.caught_up and sink.values[-1:] == [b"one more"])
        read = len(sink.values) - 1
        assert 0 < read < 3000 and source.status.skipped_records == 10_000 - read
    assert sink.values[:-1] == records[:read]


def test_a_live_stream_counts_as_caught_up_though_it_never_runs_dry():
    progress = ConsumerProgress({}, {})
    for second in range(20):
        end = 100 * (second + 1)
        progress.observe(reader.TopicSnapshot(second, 1, {0: reader.OffsetRange(0, end, end)}))
        progress.delivered(FetchedBatch({}, [], {("events", 0): end - 1}))
        assert (progress.lag(), progress.caught_up(second)) == ({0: 1}, second > 0)
    assert not progress.caught_up(24)


async def test_only_committed_transactions_are_read(kafka):
    topic, sink = kafka.create_topic(), Sink()
    producer = kafka.producer({"transactional.id": topic})
    producer.init_transactions()

    def begin(*values):
        producer.begin_transaction()
        for value in values:
            producer.produce(topic, value)
        producer.flush()

    for value in (b"kept 1", b"dropped", b"dropped", b"kept 2"):
        begin(value, value)
        kafka.produce(topic, [b"plain"])
        (producer.abort_transaction if value == b"dropped" else producer.commit_transaction)()
    begin(b"dropped")
    async with sink.reading(section(kafka.servers, topic)) as source:
        await eventually(lambda: source.status.lag == {(topic, 0): 1})
        await eventually(lambda: source.status.is_drained)
        assert not source.status.caught_up
        producer.abort_transaction()
        await eventually(lambda: source.status.caught_up and sink.offsets == {(topic, 0): 18})
    assert sink.values == [*[b"kept 1"] * 2, *[b"plain"] * 3, *[b"kept 2"] * 2, b"plain"]


async def test_a_topic_may_come_late_and_grow(kafka, caplog):
    topic, sink = f"late-{free_port()}", Sink()
    async with sink.reading(section(kafka.servers, topic)) as source:
        await eventually(lambda: source.status.error == f"the topic {topic} does not exist")
        kafka.create_topic(name=topic)
        await eventually(lambda: source.status.caught_up)
        kafka.grow_topic(topic, 3)
        kafka.produce(topic, [b"new"], partition=2)
        await eventually(lambda: sink.origins == [f"{topic}[2]@0"])
    assert warnings(caplog)[0] == "cannot read from kafka"


@pytest.mark.parametrize(
    ("stored", "before", "skipped"), [(2, 6, 4), (2, 10, 8), (None, 6, 0), (50, 6, 0)]
)
async def test_an_offset_out_of_range_reads_from_the_start(kafka, caplog, stored, before, skipped):
    topic = kafka.create_topic()
    kafka.produce(topic, numbered(0, 10))
    kafka.delete_records(topic, before)
    sink = Sink({} if stored is None else {(topic, 0): stored})
    status = await sink.drain(section(kafka.servers, topic))
    assert (sink.values, status.skipped_records) == (numbered(before, 10), skipped)
    assert len(warnings(caplog)) == (stored is not None)


async def test_a_topic_that_is_recreated_is_read_whole_even_if_it_is_longer(kafka, caplog):
    topic, sink = kafka.create_topic(partitions=2), Sink()
    config = section(kafka.servers, topic)

    def replace(records):
        kafka.delete_topic(topic)
        kafka.create_topic(name=topic)
        kafka.produce(topic, records)

    kafka.produce(topic, numbered(0, 2), partition=1)
    await sink.drain(config)
    kafka.produce(topic, numbered(2, 4), partition=0)
    await sink.drain(config)
    replace(numbered(4, 10))
    async with sink.reading(config) as source:
        await eventually(lambda: source.status.caught_up)
        assert sink.values == numbered(0, 10)
        replace(numbered(10, 30))
        await eventually(lambda: set(sink.values) == set(numbered(0, 30)))
    assert sink.offsets[topic, 1] == 0
    assert warnings(caplog).count("kafka topic was recreated; reading it all") == 2


@pytest.mark.parametrize(
    ("first", "expected"),
    [
        ((5, 1000), False),
        ((8, 1001), False),  # retention or compaction has moved on
        ((3, 999), False),  # a new leader has not deleted as much yet
        ((5, 1001), True),
        ((0, 2000), True),
    ],
)
def test_only_a_first_record_that_the_old_topic_cannot_have_shows_a_new_one(first, expected):
    ranges, firsts = {0: reader.OffsetRange(first[0], 50, 50)}, {0: reader.RecordStamp(*first)}
    snapshot = reader.TopicSnapshot(0, 1, ranges, firsts)
    assert is_recreated({0: 20}, {0: reader.RecordStamp(5, 1000)}, snapshot) == expected


async def test_a_huge_record_passes(kafka):
    topic, sink = kafka.create_topic(partitions=2, config={"max.message.bytes": 2**25}), Sink()
    records = [b"before", b"x" * 12_000_000, b"after"]
    for partition in (0, 1):
        kafka.produce(topic, records, partition, {"message.max.bytes": 2**25})
    await sink.drain(section(kafka.servers, topic))
    assert sorted(sink.values) == sorted(records * 2)


@pytest.mark.parametrize(
    ("byte", "damaged", "lost"),
    [
        pytest.param(70, 1, 1, id="value"),
        pytest.param(70, 2, 1, id="value of the last"),
        pytest.param(58, 1, 1, id="count"),
        pytest.param(24, 1, 1, id="last offset"),
        # The broker finds batches by it, and answers with the damaged one for the next too.
        pytest.param(1, 1, 2, id="base offset"),
        pytest.param(1, 2, 1, id="base offset of the last"),
    ],
)
async def test_a_batch_damaged_on_disk_is_skipped_and_counted(kafka, caplog, byte, damaged, lost):
    topic, sink = kafka.create_topic(), Sink()
    batches = [numbered(start, start + 5) for start in (0, 5, 10)]
    for batch in batches:
        kafka.produce(topic, batch, 0, {"linger.ms": 5000, "batch.num.messages": 5})
    segment = kafka.folder / "data" / f"{topic}-0" / f"{0:020}.log"
    data, start = segment.read_bytes(), 0
    for _ in range(damaged):
        start += 12 + struct.unpack_from(">i", data, start + 8)[0]
    with segment.open("r+b") as file:
        file.seek(start + byte)
        file.write(bytes([data[start + byte] ^ 0x55]))
    try:
        status = await sink.drain(section(kafka.servers, topic))
    finally:
        kafka.delete_topic(topic)
    del batches[damaged : damaged + lost]
    assert sink.values == [record for batch in batches for record in batch]
    assert status.skipped_records == 5 * lost
    assert warnings(caplog) == ["kafka records are damaged; skipping them"]


async def test_a_partition_that_the_broker_cannot_serve_is_named(kafka, monkeypatch):
    monkeypatch.setattr(reader, "_STALLED_SECONDS", 0.5)
    topic = kafka.create_topic()
    kafka.produce(topic, numbered(0, 5), 0, {"linger.ms": 5000, "batch.num.messages": 5})
    kafka.produce(topic, numbered(5, 10), 0, {"linger.ms": 5000, "batch.num.messages": 5})
    segment = kafka.folder / "data" / f"{topic}-0" / f"{0:020}.log"
    with segment.open("r+b") as file:
        file.seek(12 + struct.unpack_from(">i", file.read(), 8)[0] + 8)
        file.write(struct.pack(">i", 1))  # the second batch's length
    try:
        async with Sink({(topic, 0): 5}).reading(section(kafka.servers, topic)) as source:
            await eventually(lambda: "gives no records at offset 5" in (source.status.error or ""))
    finally:
        kafka.delete_topic(topic)


@pytest.mark.parametrize("codec", ["none", "gzip", "snappy", "lz4", "zstd"])
async def test_events_are_published_with_the_configured_compression(kafka, codec):
    topic = kafka.create_topic()
    await publish(section(kafka.servers, topic, compression=codec), [("shop", b"x" * 10_000)])
    assert kafka.consume(topic, 1)[0].value() == b"x" * 10_000
    batch = (kafka.folder / "data" / f"{topic}-0" / f"{0:020}.log").read_bytes()
    assert ["none", "gzip", "snappy", "lz4", "zstd"][batch[22] & 7] == codec


async def test_services_go_to_the_partitions_that_java_would_choose(kafka):
    ours, theirs = kafka.create_topic(partitions=7), kafka.create_topic(partitions=7)
    services = [f"sérvice-{number}" for number in range(40)]
    await publish(section(kafka.servers, ours), [(service, b"{}") for service in services])
    kafka.produce(theirs, [{"service": s} for s in services], config={"partitioner": "murmur2"})
    placed = [{m.key(): m.partition() for m in kafka.consume(t, 40)} for t in (ours, theirs)]
    assert placed[0] == placed[1] and len(placed[0]) == 40


async def test_a_broker_that_hangs_dies_and_returns_loses_nothing(kafka, caplog, monkeypatch):
    monkeypatch.setattr(reader, "_ANSWER_SECONDS", 1)
    topic, early, late = kafka.create_topic(), Sink(), Sink()
    config = section(f"127.0.0.1:{free_port()},{kafka.servers}", topic)
    kafka.produce(topic, numbered(0, 3))

    def freezing():
        kafka.freeze()
        yield "shop", b"never acknowledged"

    async with early.reading(config) as first:
        await eventually(lambda: first.status.caught_up)
        try:
            with pytest.raises(KafkaClientError, match="no answer in time"):
                await publish(config, freezing(), timeout_seconds=1)
            await eventually(lambda: not first.status.caught_up)
            kafka.kill()
            await eventually(lambda: not first.status.connected)
            async with late.reading(config) as second:
                await eventually(lambda: "refused" in second.status.error)
                await asyncio.to_thread(kafka.start)
                kafka.produce(topic, numbered(3, 6))
                await eventually(lambda: early.values == late.values == numbered(0, 6))
                await eventually(lambda: first.status.caught_up and second.status.caught_up)
        finally:
            kafka.thaw()
            kafka.start()
    assert len(warnings(caplog)) < 12
    await eventually(lambda: asyncio.all_tasks() == {asyncio.current_task()})
