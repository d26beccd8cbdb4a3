"""An error in one service's evaluation holds that service, and everything else goes on."""

import asyncio

import pytest

from monitor import load_config
from monitor.analysis import wear_out_cache
from monitor.daemon.app import Daemon
from monitor.export.compression import decompress
from monitor.export.metrics import snapshot_gauges
from monitor.policy import guards
from monitor.policy.triggers import max_age
from tests.daemon.test_restarts import acting, overdue
from tests.support.hook import Hook

SERVICES = [f"s{number}" for number in range(7)]
# Where the error is raised, and how that place can tell that it works on s3.
PLACES = {
    "analysis": (wear_out_cache, "assess", lambda history, *_: "s3" in history.services["service"]),
    "explanation": (max_age, "explain", lambda row, now: row["service"] == "s3"),
    "metrics": (snapshot_gauges, "render_snapshot", lambda s, _: "s3" in s.services["service"]),
    "guard": (guards.schedule.calendar, "blackouts", lambda settings: settings.rto == 3),
}


@pytest.mark.parametrize("place", PLACES)
async def test_one_service_s_error_is_shown_and_the_others_are_restarted(
    tmp_path, monkeypatch, place
):
    module, name, is_s3 = PLACES[place]
    real = getattr(module, name)

    def faulty(*arguments):
        if is_s3(*arguments):
            raise ZeroDivisionError("a bug")
        return real(*arguments)

    async def evaluate_until_restarted(services):
        while {body["service"] for body in hook.bodies} != set(services):
            await daemon.evaluation.run()
            await asyncio.sleep(0.05)

    with Hook() as hook:
        config = {"data_dir": tmp_path, "defaults": acting(hook), "services": {"s3": {"rto": 3}}}
        daemon = Daemon(load_config(config))
        try:
            events = [event | {"service": s} for s in SERVICES for event in overdue()]
            await daemon.role.accept("http", events, str)
            with monkeypatch.context() as patch:
                patch.setattr(module, name, faulty)
                await evaluate_until_restarted({*SERVICES} - {"s3"})
                (problem,) = (await daemon.api.status(None))["problems"]
                metrics = b"".join(decompress(daemon.evaluation.view.metrics)).decode()
            assert problem["service"] == "s3" and "ZeroDivisionError: a bug" in problem["message"]
            assert 'rejuv_service_problems{kind="evaluation_error",service="s3"} 1' in metrics
            assert 'rejuv_service_up{service="s4"}' in metrics

            await evaluate_until_restarted(SERVICES)
            assert (await daemon.api.status(None))["problems"] == []
        finally:
            await daemon.controller.undrain_all(1)
            daemon.store.close()
