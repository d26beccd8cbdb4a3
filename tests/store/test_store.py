import random
import sqlite3
from itertools import islice

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from monitor import load_config
from monitor.daemon.workers.engine import EngineWorker
from monitor.engine import ledger_of
from monitor.export.metrics.daemon_metrics import DaemonMetrics
from monitor.ledger import series
from monitor.store.database import StoreError
from monitor.store.store import KEPT_REJECTIONS, Store
from tests.ledger.test_any_order import NOW, random_history
from tests.support.events import engine_with, sample


@pytest.fixture
def open_core(tmp_path):
    return lambda: EngineWorker(load_config({"data_dir": tmp_path}), DaemonMetrics())


def assert_same_state(*engines):
    for name in ("reliability", "replicas", "forecasts", "aging"):
        assert_frame_equal(*(getattr(engine.evaluate(NOW), name) for engine in engines))
    dumps = ([part for name, part in ledger_of(x).dump() if name == "series"] for x in engines)
    assert_frame_equal(*map(pl.concat, dumps), check_row_order=False)


async def test_checkpoint_and_journal_together_restore_every_figure(open_core):
    events = [e for own in random_history(random.Random(3)).values() for e in own]
    random.Random(3).shuffle(events)
    core = open_core()
    await core.ingest("test", events[::2], offsets={("t", 0): 5}, notes={"a": b"1", "b": b"2"})
    await core.checkpoint()
    await core.ingest("test", events[1::2], offsets={("t", 0): 9}, notes={"b": None})
    core.close()

    core = open_core()
    assert (core.offsets, core.notes) == ({("t", 0): 9}, {"a": b"1"})
    assert_same_state(core._engine, engine_with(events))
    core.close()


@pytest.mark.parametrize("steps", [3, 12, None])
async def test_events_that_come_during_a_checkpoint_are_kept_however_far_it_gets(
    open_core, monkeypatch, steps
):
    monkeypatch.setattr(series, "_SERIES_PER_PART", 1)
    events = [e for own in random_history(random.Random(3)).values() for e in own]
    events += [sample(NOW - n, n, replica=f"r{n % 9}", service="x") for n in range(60)]
    random.Random(3).shuffle(events)
    core, later = open_core(), events[::2]
    await core.ingest("test", events[1::2])
    for _ in islice(core._store.checkpoint(core._dump(None)), steps):
        await core.ingest("test", [later.pop() for _ in range(3)])
        core._engine.evaluate(NOW)
    await core.ingest("test", later)
    assert core._store.journalled == len(events[::2] if steps is None else events)
    core.close()

    core = open_core()
    assert_same_state(core._engine, engine_with(events))
    core.close()


async def test_drafting_a_checkpoint_does_not_pass_for_a_store_that_works_again(open_core, caplog):
    core = open_core()
    core._store._database.connection.execute("PRAGMA query_only = ON")
    with pytest.raises(StoreError):
        await core.ingest("test", [sample(NOW)])
    with caplog.at_level("INFO"), pytest.raises(StoreError):
        await core.checkpoint()
    assert caplog.messages == ["cannot write to the store"]
    core.close()


async def test_only_the_newest_dead_letters_are_kept(open_core):
    core = open_core()
    for first in (0, 700, 1400):
        await core.ingest("test", [b"bad %d" % n for n in range(first, first + 700)])
    letters = await core.rejected(10**6)
    assert (len(letters), letters[0].record) == (KEPT_REJECTIONS, b"bad 2099")
    core.close()


def test_a_directory_serves_one_daemon_at_a_time(tmp_path):
    first = Store(tmp_path)
    with pytest.raises(StoreError, match="in use by another"):
        Store(tmp_path)
    first.close()
    Store(tmp_path).close()


@pytest.mark.parametrize(
    ("change", "message"),
    [("user_version = 99", "format 99"), ("application_id = 1", "not rejuv's")],
)
def test_a_file_that_we_cannot_read_is_refused_and_left_alone(tmp_path, change, message):
    Store(tmp_path).close()
    connection = sqlite3.connect(tmp_path / "rejuv.sqlite")
    connection.execute(f"PRAGMA {change}")
    connection.close()
    before = (tmp_path / "rejuv.sqlite").read_bytes()
    with pytest.raises(StoreError, match=message):
        Store(tmp_path)
    assert (tmp_path / "rejuv.sqlite").read_bytes() == before
