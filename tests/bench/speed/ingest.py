"""From real Kafka to durable state: 30,000 series, 30 samples each."""

import asyncio
import json
import tempfile
import time
from pathlib import Path

import numpy as np
from aiokafka import AIOKafkaConsumer
from prometheus_client import CollectorRegistry, Gauge

from monitor import load_config
from monitor.daemon.cluster.member import ClusterMemberRole
from monitor.daemon.roles.consumer import ConsumerRole
from monitor.daemon.workers.engine import EngineWorker
from monitor.export.metrics.daemon_metrics import DaemonMetrics
from tests.bench.speed import Row, alone
from tests.bench.speed.fleet import Fleet, as_json
from tests.support.kafka import Broker

ROUNDS, TURNS = 30, 7


def fill(kafka):
    """A new topic with those samples, keyed as the Java client would; and how many they are."""
    topic, now, count = kafka.create_topic(4), round(time.time()), 0
    fleet = Fleet(1000, now)
    producer = kafka.producer(
        {"partitioner": "murmur2_random", "compression.type": "lz4", "linger.ms": 50}
    )
    for turn in range(ROUNDS):
        samples = list(fleet.samples(now - 15.0 * (ROUNDS - turn)))
        for event, record in zip(samples, as_json(samples), strict=True):
            producer.produce(topic, record, event.service)
        assert producer.flush(60) == 0
        count += len(samples)
    return topic, count


async def plain(servers, topic, count, export):
    gauge = Gauge("value", "", ["service", "replica", "resource"], registry=CollectorRegistry())
    async with AIOKafkaConsumer(
        topic, bootstrap_servers=servers, auto_offset_reset="earliest"
    ) as consumer:
        while count:
            for records in (await consumer.getmany(timeout_ms=1000)).values():
                count -= len(records)
                for record in records if export else ():
                    event = json.loads(record.value)
                    gauge.labels(event["service"], event["replica"], event["resource"]).set(
                        event["value"]
                    )


async def ours(servers, topic, count, clustered):
    with tempfile.TemporaryDirectory() as folder:
        section = {"bootstrap_servers": servers, "topic": topic, "group": f"{topic}-{time.time()}"}
        section |= {"state_topic": f"{section['group']}.state"} if clustered else {}
        config, health = load_config({"data_dir": folder, "kafka": section}), DaemonMetrics()
        core = EngineWorker(config, health)
        task = asyncio.create_task(
            (ClusterMemberRole if clustered else ConsumerRole)(config.kafka, core).run(
                None, lambda: None
            )
        )
        while health.accepted["kafka"] < count:
            await asyncio.sleep(0.05)
        await core._run(core._ledger._merge)  # what still waits is folded in too
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)
        core.close()


def rate(work, servers, topic, count, flag):
    began = time.process_time()
    asyncio.run(work(servers, topic, count, flag))
    return count / (time.process_time() - began)


def measure():
    with tempfile.TemporaryDirectory() as folder, Broker(Path(folder)) as kafka:
        where = (kafka.servers, *fill(kafka))
        cases = [(plain, False), (plain, True), (ours, False), (ours, True)]
        runs = [[alone(rate, work, *where, flag) for work, flag in cases] for _ in range(TURNS)]
    bare, exporter, single, member = np.transpose(runs)
    for name, speeds in (
        ("Kafka to the local store", single),
        ("Kafka to the state topic", member),
    ):
        # A shared machine's speed drifts, so each rate is compared with those of its own turn.
        of_bare, of_exporter = speeds / bare, np.median(speeds / exporter)
        yield Row(
            f"{name}, records per CPU second",
            f"{np.median(speeds):,.0f}",
            f"bare aiokafka loop: {np.median(bare):,.0f}",
            f"{np.median(of_bare):.2f} of it ({min(of_bare):.2f} to {max(of_bare):.2f})",
            "0.4",
            np.median(of_bare) >= 0.4,
        )
        yield Row(
            "",
            "",
            f"`json.loads` + `Gauge.set`: {np.median(exporter):,.0f}",
            f"{of_exporter:.2f} of it",
            "over 1",
            of_exporter > 1,
        )
