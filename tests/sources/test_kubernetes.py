"""Recorded pods, with what a replay cannot show: long waits, gaps, and a server's faults."""

import asyncio
import contextlib
import json
import signal
import time

import msgspec
import pytest
from aiohttp import web

from monitor import Engine, load_config
from monitor.config.feeds import FromKubernetes
from monitor.events import Incident, Sample, Start, Stop
from monitor.sources.feed import FeedError, FeedSink
from monitor.sources.kubernetes import naming, pods, workloads
from monitor.sources.kubernetes.feed import follow
from monitor.sources.kubernetes.memory import MemoryUse, samples_of
from monitor.sources.kubernetes.objects import PodObject, WorkloadObject
from monitor.sources.kubernetes.tracker import PodTracker
from tests.cluster.chaos import member
from tests.support.daemon import Daemon
from tests.support.kubernetes import RecordedPod, recorded, serving_cluster, stamp
from tests.support.waiting import eventually

T, MIB = 1_800_000_000, 2**20
SHOP = {"app": "shop"}
SETTINGS = FromKubernetes(selector="app=shop")


def read(pod, now):
    return pods.read(SETTINGS, msgspec.convert(dict(pod), PodObject), now)._replace(
        service="prod.shop"
    )


class Play:
    """A tracker on a clock of the test's own, restored from its notes before each step."""

    def __init__(self, *names):
        self.notes, self.events = {}, []
        self.pods = [RecordedPod(name, T - 1000) for name in names]
        self.look(T)

    def look(self, now, missed=False):
        self.tracker = PodTracker(self.notes, lambda _: 300, now)
        found = [read(p, now) for p in self.pods]
        self.tracker.listed(found, now, missed)
        self.tracker.heartbeat(now)
        self._keep()

    def change(self, pod, now, gone=False):
        if gone:
            self.pods.remove(pod)
        found = read(pod, now)
        self.tracker.changed(found.uid, found, gone, now)
        self._keep()
        self.look(now)

    def _keep(self):
        events, notes = self.tracker.take()
        self.events += events
        self.notes = {key: note for key, note in (self.notes | notes).items() if note}

    def told(self, kind):
        return [event for event in self.events if isinstance(event, kind)]

    def figures(self, now):
        engine = Engine(load_config({"windows": ["1d"]}))
        assert not engine.ingest(self.events).rejected
        return engine.evaluate(now).reliability

    def outages(self, now):
        return self.figures(now).select("failures", "downtime_seconds").row(0)


def test_an_oom_kill_is_told_once_and_the_next_life_only_when_it_is_ready():
    play = Play("shop-0", "shop-1")
    play.change(play.pods[0].enter("OOM-killed", T + 10), T + 11)
    play.change(play.pods[0].enter("restarted after an OOM kill", T + 20), T + 21)
    assert play.told(Stop) == [Stop("prod.shop", T + 10, "shop-0", "failure", "oom")]
    assert not play.told(Start) and T + 20 not in {each.started for each in play.told(Sample)}
    play.change(play.pods[0].enter("ready after an OOM kill", T + 50), T + 51)
    assert play.told(Start) == [Start("prod.shop", T + 20, "shop-0", "1")]
    assert play.outages(T + 60) == (0, 0)


def test_a_life_that_crashes_before_it_is_ready_counts():
    play = Play("shop-0", "shop-1")
    play.change(play.pods[0].enter("crashed", T + 10), T + 10)
    play.change(play.pods[0].enter("restarted", T + 20).enter("crashed again", T + 22), T + 23)
    assert [each.time - T for each in play.told(Start | Stop)] == [10, 20, 22]


def test_no_ready_pod_is_an_outage_from_the_last_loss_to_the_first_return():
    play = Play("shop-0", "shop-1")
    play.change(play.pods[0].enter("unready", T + 10), T + 11)
    assert not play.told(Incident)
    play.change(play.pods[1].enter("unready", T + 30), T + 32)
    play.look(T + 250)
    play.change(play.pods[0].enter("ready", T + 400), T + 403)
    assert play.outages(T + 500) == (1, 370)


def test_an_outage_that_nobody_watches_does_not_go_on_for_ever():
    play = Play("shop-0")
    play.change(play.pods[0].enter("unready", T + 10), T + 10)
    play.pods[0].enter("ready", T + 9000)
    play.look(T + 9001, missed=True)
    assert play.outages(T + 9002) == (1, 300)


@pytest.mark.parametrize(("ready_after", "expected"), [(40, (0, 0)), (420, (1, 120))])
def test_replacing_a_lone_pod_is_an_outage_only_if_the_new_one_is_late(ready_after, expected):
    play = Play("shop-0")
    play.change(play.pods[0].enter("terminating", T + 10), T + 10)
    play.change(play.pods[0].enter("deleted", T + 15), T + 15, gone=True)
    play.pods.append(new := RecordedPod("shop-0", T + 20, "starting"))
    play.change(new, T + 20)
    for now in range(T + 30, T + 20 + ready_after, 100):
        play.look(now)
    play.change(new.enter("ready", T + 20 + ready_after), T + 20 + ready_after)
    assert play.told(Stop) == [Stop("prod.shop", T + 10, "shop-0", "planned")]
    assert play.outages(T + 500) == expected


@pytest.mark.parametrize("lacking", ["storage", "memory"])
def test_an_eviction_by_the_kubelet_is_a_failure_and_scaling_to_zero_is_none(lacking):
    play = Play("shop-0", "shop-1")
    play.pods[0].enter("evicted", T + 10)
    if lacking == "memory":  # the test cluster's node cannot be made to run out
        play.pods[0]["status"]["message"] = "The node was low on resource: memory."
    play.change(play.pods[0], T + 11)
    play.change(play.pods[1].enter("terminating", T + 20), T + 20, gone=True)
    play.look(T + 900)
    ends = [(stop.reason, stop.cause) for stop in play.told(Stop)]
    assert ends == [("failure", f"evicted for {lacking}"), ("planned", None)]
    assert play.outages(T + 1000) == (0, 0)


def test_crashes_during_a_gap_are_counted_from_the_restart_count():
    play = Play("shop-0", "shop-1")
    play.pods[0].enter("ready after five crashes", T + 220)
    play.look(T + 280, missed=True)
    play.look(T + 290, missed=True)
    assert [stop.cause for stop in play.told(Stop)] == ["crash not seen"] * 4 + ["Error"]
    assert play.figures(T + 300)["replica_failures"].item() == 5


def test_the_outage_of_a_crashing_pod_ends_when_it_is_scaled_away():
    play = Play("shop-0")
    play.change(play.pods[0].enter("crashed", T + 10), T + 10)
    play.change(play.pods[0].enter("restarted", T + 20), T + 20)
    play.change(play.pods[0].enter("deleted after a crash", T + 50), T + 50, gone=True)
    play.look(T + 900)
    assert play.outages(T + 1000) == (1, 40)


def test_the_notes_of_the_first_release_repeat_no_crash():
    play = Play("shop-0", "shop-1")
    pod = play.pods[0].enter("OOM-killed", T + 10)
    play.change(pod.enter("restarted after an OOM kill", T + 20), T + 21)
    play.change(pod.enter("ready after an OOM kill", T + 30), T + 30)
    key = "kubernetes/prod.shop"
    play.notes[key] = json.dumps({"pods": json.loads(play.notes[key])["pods"]}).encode()
    play.look(T + 40)
    pod.enter("crashed after an OOM kill", T + 50)
    play.look(T + 60)
    assert [stop.time - T for stop in play.told(Stop)] == [10, 50]


@pytest.mark.parametrize(
    "pod", ["web-api-7d9f8b6c5d-x2k4p", "web-api-x2k4p", "web-api-12", "web-api"]
)
def test_the_pods_of_any_workload_share_its_name_and_sidecars_are_passed_over(pod):
    assert naming.service_of(None, "prod", pod, {}) == "prod.web-api"
    assert naming.main_container(pod, ["istio-proxy", "server"]) == "server"


def test_containers_that_share_a_pod_s_limit_are_also_summed():
    pod = RecordedPod("shop-0", T, "ready with a sidecar")
    uses = {"app": MemoryUse(T + 5, 60), "proxy": MemoryUse(T + 6, 20)}
    assert [(x.resource, x.value, x.limit) for x in samples_of(read(pod, T + 9), uses)] == [
        ("memory_bytes", 60, 64 * MIB),
        ('memory_bytes{container="proxy"}', 20, 32 * MIB),
        ("pod_memory_bytes", 80, 64 * MIB),
    ]
    pod.enter("sidecar restarted", T + 8)
    assert not list(samples_of(read(pod, T + 9), uses))


STALLED = {"type": "Progressing", "status": "False", "reason": "ProgressDeadlineExceeded"}
REVISED = {"currentRevision": "1", "updateRevision": "2"}


@pytest.mark.parametrize(
    ("kind", "spec", "status", "deploying"),
    [
        ("Deployment", {}, {}, True),
        ("Deployment", {"paused": True}, {}, False),
        ("Deployment", {}, {"conditions": [STALLED]}, False),
        ("StatefulSet", {}, REVISED, True),
        ("StatefulSet", {"updateStrategy": {"rollingUpdate": {"partition": 2}}}, REVISED, False),
        ("StatefulSet", {"updateStrategy": {"type": "OnDelete"}}, REVISED, False),
        ("DaemonSet", {}, {"currentNumberScheduled": 3, "updatedNumberScheduled": 1}, True),
    ],
)
def test_only_a_rollout_that_will_end_by_itself_is_a_deploy(kind, spec, status, deploying):
    status = {"replicas": 3, "updatedReplicas": 1, **status}
    found = msgspec.convert({"spec": {"replicas": 3, **spec}, "status": status}, WorkloadObject)
    assert workloads.read("apps/v1", kind, found).deploying == deploying


@pytest.fixture
async def cluster():
    async with serving_cluster() as served:
        yield served


class Following:
    def __init__(self, cluster, folder, **settings):
        kubeconfig = str(cluster.write_kubeconfig(folder / "kubeconfig"))
        own = {"kubeconfig": kubeconfig, "namespace": "prod", "every": 0.1, **settings}
        self.config = load_config({"from_kubernetes": own})
        self.events, self.notes, self.warnings, self.reports = [], {}, [], []

    async def store(self, events, notes):
        self.events += events
        self.notes = {key: note for key, note in (self.notes | notes).items() if note}

    def follow(self):
        sink = FeedSink(
            self.notes, self.store, self.warnings.append, lambda *x: self.reports.append(x)
        )
        return follow(self.config, self.config.from_kubernetes, sink)

    @contextlib.asynccontextmanager
    async def running(self):
        async with asyncio.TaskGroup() as group:
            seen, task = len(self.events), group.create_task(self.follow())
            await eventually(lambda: any(isinstance(e, Sample) for e in self.events[seen:]))
            yield
            task.cancel()

    def stops(self):
        return [(e.replica, e.reason) for e in self.events if isinstance(e, Stop)]


async def test_annotated_pods_give_their_memory_limit_and_version(cluster, tmp_path):
    pod = cluster.add("shop-0", 1_700_000_000, annotations={"rejuv/service": "checkout"})
    pod["spec"]["containers"][0]["image"] = "host:5000/shop:1.4"
    cluster.add("shop-1", 1_700_000_000)
    # The test cluster has no metrics server, so this is written from its documentation.
    usage = {"timestamp": stamp(1_700_000_900)}
    usage["containers"] = [{"name": "app", "usage": {"cpu": "1m", "memory": "2048Ki"}}]
    items = [usage | {"metadata": {"namespace": ns, "name": name}} for ns, name in cluster.pods]
    listed = {"kind": "PodMetricsList", "metadata": {}, "items": items}
    cluster.replies["/apis/metrics.k8s.io/v1beta1/pods"] = lambda: web.json_response(listed)
    feed = Following(cluster, tmp_path, namespace="*")
    async with feed.running():
        await eventually(lambda: len(feed.events) > 4)
    assert {
        (e.service, e.replica, e.resource, e.value, e.limit, e.started, e.version)
        for e in feed.events
    } == {
        ("checkout", "shop-0", "ready", 1, None, 1_700_000_000, "1.4"),
        ("checkout", "shop-0", "memory_bytes", 2 * MIB, 64 * MIB, 1_700_000_000, "1.4"),
    }
    state, message = feed.reports[-1]
    assert state == "working" and "from the metrics server" in message
    assert "cannot read deployments" in message  # the rights of the first release still do


async def test_nothing_is_lost_or_doubled_over_a_restart_or_a_410(cluster, tmp_path):
    now = int(time.time())
    one, two, three, _ = (cluster.add(f"shop-{n}", now - 1000) for n in range(4))
    feed = Following(cluster, tmp_path, selector="app=shop")
    async with feed.running():
        pass
    # No list shows this any more.
    cluster.put(one.enter("OOM-killed", now))
    cluster.remove(one.enter("terminating", now + 1))
    async with feed.running():
        assert feed.stops() == [("shop-0", "failure")]
        cluster.put(two.enter("crashed", now))
        cluster.remove(three)
        cluster.compact()
        await eventually(lambda: len(feed.stops()) == 3)
    cluster.put(two)
    cluster.compact()
    async with feed.running():
        pass
    assert sorted(feed.stops()) == [
        ("shop-0", "failure"),
        ("shop-1", "failure"),
        ("shop-2", "unknown"),
    ]
    assert cluster.selectors == {"app=shop"}
    assert "no memory readings" in feed.warnings[0] and "answered 404" in feed.warnings[0]


async def test_a_selector_that_the_server_refuses_is_explained(cluster, tmp_path):
    cluster.replies["/api/v1/namespaces/prod/pods"] = lambda: recorded("bad selector")
    with pytest.raises(FeedError, match="answered 400: unable to parse"):
        await Following(cluster, tmp_path, selector="app=(").follow()


async def test_the_daemon_evicts_an_old_pod_and_waits_until_the_next_is_ready(cluster, tmp_path):
    now = int(time.time())
    old = cluster.add("shop-7d9f8b6c5d-bbbbb", now - 9000)
    cluster.add("shop-7d9f8b6c5d-ccccc", now - 1000)
    kubeconfig = str(cluster.write_kubeconfig(tmp_path / "kubeconfig"))
    access = {"kubeconfig": kubeconfig, "namespace": "prod"}
    action = {"type": "kubernetes", "labels": SHOP, **access}
    shop = {"mode": "act", "triggers": {"max_age": "2h"}, "action": action}
    daemon, cluster.away = Daemon(tmp_path, services={"shop": shop}), True

    def state():
        return json.loads(daemon.request("/api/v1/history")[1])["restarts"][0]["state"]

    await asyncio.to_thread(daemon.start)
    try:
        pods = {"selector": "app=shop", "service": "{app}", "every": 0.2, **access}
        daemon.configure(from_kubernetes=pods)
        daemon.process.send_signal(signal.SIGHUP)
        await eventually(lambda: daemon.logs("cannot read a source"))
        cluster.away = False
        await eventually(lambda: cluster.evicted == [old.uid])
        cluster.put(old.enter("terminating", time.time()))
        await eventually(lambda: state() == "restarted")
        successor = cluster.add("shop-7d9f8b6c5d-ddddd", time.time() + 1, "starting")
        asked = len(cluster.requests)
        await eventually(lambda: len(cluster.requests) > asked + 20)
        assert state() == "restarted"
        cluster.put(successor.enter("ready", time.time()))
        await eventually(lambda: state() == "back")
        assert daemon.metric("rejuv_window_failures", window="1h") == 0
        assert daemon.logs("a source can be read again")
    finally:
        daemon.__exit__()


async def test_an_annotation_can_forbid_restarts_and_none_begins_before_it_is_known(
    cluster, tmp_path
):
    for name in ("shop-0", "shop-1"):
        cluster.add(name, time.time() - 9000, annotations={"rejuv/mode": "observe"})
    access = {
        "kubeconfig": str(cluster.write_kubeconfig(tmp_path / "kubeconfig")),
        "namespace": "prod",
    }
    action = {"type": "kubernetes", "labels": SHOP, **access}
    services = {"prod.shop": {"mode": "act", "triggers": {"max_age": "2h"}, "action": action}}
    source = {"selector": "app=shop", "every": 0.2, **access}
    daemon = Daemon(tmp_path, services=services, from_kubernetes=source)

    def service():
        return daemon.status()["services"][0]

    await asyncio.to_thread(daemon.start)
    try:
        await eventually(lambda: daemon.status()["services"])
        await eventually(lambda: service()["mode"] == "observe" and service()["replicas_due"] == 2)
        await asyncio.to_thread(daemon.stop)
        cluster.away = True
        await asyncio.to_thread(daemon.start)
        hold = await eventually(lambda: service()["replicas"][0]["blocked"])
        assert "annotations are not known" in hold["reason"]
        assert daemon.metric("rejuv_source_up", source="kubernetes") == 0
        cluster.away = False
        await eventually(lambda: service()["mode"] == "observe")
        assert not cluster.evicted
        for pod in list(cluster.pods.values()):
            cluster.put(pod | {"metadata": pod["metadata"] | {"annotations": {}}})
        await eventually(lambda: cluster.evicted)
    finally:
        daemon.__exit__()


async def test_a_kafka_cluster_follows_pods_and_refuses_annotations(cluster, tmp_path, kafka):
    cluster.add("shop-0", time.time() - 9000, annotations={"rejuv/mode": "act"})
    kubeconfig = str(cluster.write_kubeconfig(tmp_path / "kubeconfig"))
    source = {"all_workloads": True, "usage": False, "every": 0.2, "namespace": "prod"}
    topic = await asyncio.to_thread(kafka.create_topic)
    daemon = member(tmp_path, kafka, topic, from_kubernetes=source | {"kubeconfig": kubeconfig})
    await asyncio.to_thread(daemon.start)
    try:
        (service,) = await eventually(lambda: daemon.status()["services"])
        assert (service["service"], service["mode"]) == ("prod.shop", "observe")
        await eventually(lambda: "need a single daemon" in str(daemon.status()["sources"]))
    finally:
        daemon.__exit__()
