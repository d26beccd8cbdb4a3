"""An engine that keeps Weibull fits, beside one that fits every service at every evaluation."""

import random

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from monitor import Engine, load_config
from monitor.analysis import wear_out_cache
from monitor.analysis.fits import STALE_SECONDS
from monitor.engine import ledger_of
from monitor.events import Start, Stop
from tests.ledger.test_any_order import NOW, STALE, random_history
from tests.support.events import DAY, T0

STEP, STEPS = 60.0, 30
ACTION = {"type": "command", "argv": ["true"]}
SERVICES = [f"s{n:02}" for n in range(24)]


def past(rng, service):
    """Half of the services have two regimes, as their newer version fails far sooner."""
    for replica in "abcd":
        born = T0 - rng.uniform(0, 6 * DAY)
        yield Start(service, born, replica, "2")
        for n, length in enumerate(rng.weibull(4, 12) * 8 * DAY):
            is_older = n >= 4 and service < "s12"
            yield Stop(service, born - 60, replica, "failure")
            born -= 60 + length * (3 if is_older else 1)
            yield Start(service, born, replica, "1" if is_older else "2")


class Pair:
    def __init__(self, monkeypatch, mode):
        self.config = {"retention": "365d", "defaults": {"mode": mode, "action": ACTION}}
        self.kept, self.exact = (Engine(load_config(self.config)) for _ in range(2))
        self._patch, self.fitted = monkeypatch.context, []
        rng = np.random.default_rng(0)
        self.add(event for service in SERVICES for event in past(rng, service))

    def add(self, events):
        events = list(events)
        for engine in (self.kept, self.exact):
            ledger_of(engine).add(events)

    def evaluate(self, now):
        def counted(history, confidence, real=wear_out_cache.assess):
            self.fitted.append(history.lives["service"].n_unique())
            return real(history, confidence)

        exact = self.exact.evaluate(now)
        with self._patch() as patch:
            patch.setattr(wear_out_cache, "FEW_LIVES", 0)
            patch.setattr(wear_out_cache, "assess", counted)
            return self.kept.evaluate(now), exact


def test_every_fit_is_one_from_the_last_five_minutes_and_most_are_kept(monkeypatch):
    def numbers(snapshot):
        return snapshot.aging.drop("service").cast(pl.Float64).to_numpy()

    pair, exact = Pair(monkeypatch, "observe"), []
    for step in range(STEPS):
        kept, now = pair.evaluate(T0 + step * STEP)
        exact.append(numbers(now))
        for row, fit in enumerate(numbers(kept)):
            recent = [rows[row] for rows in exact[-int(STALE_SECONDS / STEP) - 1 :]]
            assert np.isclose(fit, recent, 1e-9, equal_nan=True).all(axis=1).any()
        assert kept.due["service", "replica"].equals(now.due["service", "replica"])
    assert kept.aging["since_version"].count() > 5
    assert len(kept.due) > 5
    assert sum(pair.fitted) < 0.4 * STEPS * len(SERVICES)


@pytest.mark.parametrize(
    "event",
    [
        Stop("s05", T0 + 1, "a", "failure"),
        Stop("s15", T0 - 20 * DAY, "a", "failure", "oom"),
        Start("s05", T0 + 1, "e", "3"),
        Start("s05-new", T0 + 1, "a"),
    ],
)
def test_a_service_in_which_something_happened_is_fitted_at_once(monkeypatch, event):
    pair = Pair(monkeypatch, "observe")
    before, _ = pair.evaluate(T0)
    pair.add([event])
    kept, exact = pair.evaluate(T0 + 2)
    own = pl.col("service") == event.service
    assert_frame_equal(kept.aging.filter(own), exact.aging.filter(own), rel_tol=1e-9)
    assert_frame_equal(kept.aging.filter(~own), before.aging.filter(~own), rel_tol=1e-3)
    assert_frame_equal(kept.decisions.drop("reason"), exact.decisions.drop("reason"))
    assert pair.fitted[-1] < 5


def test_no_restart_rests_on_a_kept_fit(monkeypatch):
    pair = Pair(monkeypatch, "act")
    _, first = pair.evaluate(T0)
    due_at = first.decisions.filter(~pl.col("service").is_in(first.due["service"].implode()))
    soonest = due_at["due_at"].min()
    for now in (T0 + STEP, *(soonest + STEP * np.arange(-20, 90, 4))):
        kept, exact = pair.evaluate(now)
        assert_frame_equal(kept.due, exact.due)
        due = pl.col("service").is_in(exact.due["service"].implode())
        assert_frame_equal(kept.aging.filter(due), exact.aging.filter(due), rel_tol=1e-9)
    assert exact.due["service"].n_unique() > first.due["service"].n_unique()


def test_new_settings_apply_at_once(monkeypatch):
    pair = Pair(monkeypatch, "observe")
    pair.evaluate(T0)
    for engine in (pair.kept, pair.exact):
        ledger_of(engine).config = load_config(pair.config | {"confidence": 0.5})
    assert_frame_equal(*(each.aging for each in pair.evaluate(T0 + 1)))


@pytest.mark.parametrize("seed", range(2))
def test_at_one_moment_kept_fits_are_exact_whatever_arrives(monkeypatch, seed):
    rng = random.Random(seed)
    events = [event for own in random_history(rng).values() for event in own]
    rng.shuffle(events)
    config = load_config({"defaults": {"stale_after": STALE}})
    kept, exact = Engine(config), Engine(config)
    for _ in range(25):
        batch = [events.pop() for _ in range(min(rng.choice([0, 1, 1, 12]), len(events)))]
        for engine in (kept, exact):
            engine.ingest(batch)
        expected = exact.evaluate(NOW)
        with monkeypatch.context() as patch:
            patch.setattr(wear_out_cache, "FEW_LIVES", -1)
            found = kept.evaluate(NOW)
        assert_frame_equal(found.aging, expected.aging)
        assert_frame_equal(found.decisions, expected.decisions)
