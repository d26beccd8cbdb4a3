import ssl
import subprocess
import sys

import pytest
from msgspec.structs import replace

from monitor.actions import ActionError, perform
from monitor.clients import kubernetes
from monitor.config.actions import KubernetesAction
from tests.support import needs
from tests.support.actions import failure, refused, target
from tests.support.kubernetes import TOKEN, fault, recorded, serving_cluster, stamp
from tests.support.waiting import free_port

BORN = 1_700_000_000
SHOP = {"app": "shop"}
LIFE = target("shop-0", started=BORN + 0.5)


@pytest.fixture
async def cluster():
    async with serving_cluster() as served:
        yield served
    assert "DELETE" not in dict(served.requests)


@pytest.fixture
def pod(cluster):
    return cluster.add("shop-0", BORN)


@pytest.fixture
def config(cluster, tmp_path):
    kubeconfig = cluster.write_kubeconfig(tmp_path / "kubeconfig")
    return KubernetesAction(namespace="prod", labels=SHOP, kubeconfig=kubeconfig, retry_every=0.02)


async def test_a_pod_is_evicted_once_and_its_namesake_is_spared(cluster, pod, config):
    await perform(config, LIFE)
    pod.enter("terminating", BORN + 500)
    assert "is Terminating" in await refused(config, LIFE)
    cluster.add("shop-0", BORN + 600)
    assert "after the life" in await refused(config, LIFE)
    assert cluster.evicted == [pod.uid]


async def test_429_is_shown_and_retried_until_the_budget_allows(cluster, pod, config):
    shown = []
    cluster.eviction = lambda: recorded("evicted" if len(shown) == 3 else "budget")
    await perform(config, target("shop-0", started=BORN, report=shown.append))
    assert len(cluster.evicted) == 1 and len(shown) == 3
    assert shown[0].startswith("cannot evict the pod prod/shop-0 yet: ")
    assert "needs 5 healthy pods" in shown[0]


async def test_an_eviction_that_has_waited_is_confirmed_before_each_retry(cluster, pod, config):
    cluster.eviction = lambda: recorded("budget")

    async def confirm():
        cluster.eviction = lambda: recorded("evicted")
        raise ActionError("held by paused", maybe_acted=False)

    message = await refused(config, target("shop-0", confirm=confirm))
    assert message.startswith("held by paused; until then") and "needs 5 healthy pods" in message
    assert cluster.evicted == []


async def test_429_is_given_up_when_the_next_try_would_come_too_late(cluster, pod, config):
    cluster.eviction = lambda: recorded("budget")
    assert "disruption budget" in await refused(replace(config, retry_every=600), LIFE)
    cluster.eviction = lambda: fault(429, "Too many requests", {"Retry-After": "600"})
    assert "could not be evicted in 5 min" in await refused(config, LIFE)
    assert cluster.evicted == []


async def test_a_pod_that_is_replaced_during_the_wait_is_spared(cluster, pod, config):
    cluster.eviction = lambda: recorded("budget")
    life = target("shop-0", report=lambda _: cluster.add("shop-0", BORN))
    assert "has been replaced" in await refused(config, life)


async def test_the_uid_spares_a_pod_that_is_replaced_at_the_last_moment(cluster, pod, config):
    cluster.eviction = lambda: recorded("another UID")
    assert "409" in await refused(config, LIFE)
    assert cluster.evicted == []


async def test_a_pod_that_is_gone_was_not_touched(cluster, pod, config):
    cluster.eviction = lambda: recorded("no such pod")
    assert "cannot evict the pod prod/shop-0: Kubernetes answered 404" in await refused(
        config, LIFE
    )
    cluster.remove(pod)
    assert "cannot read the pod" in await refused(config, LIFE)


async def test_500_may_have_evicted_unless_it_is_for_several_budgets(cluster, pod, config):
    cluster.eviction = lambda: recorded("two budgets")
    assert "more than one" in await refused(config, LIFE)
    cluster.eviction = lambda: fault(500, "etcdserver: request timed out")
    assert (await failure(config, LIFE)).maybe_acted
    assert [method for method, _ in cluster.requests].count("POST") == 2


async def test_no_name_reaches_a_pod_outside_the_scope(cluster, config):
    cluster.add("db-0", BORN, labels={"app": "db"})
    cluster.add("shop-0", BORN, namespace="test")
    for name in ("../../test/pods/shop-0", "db-0?x", "db-0\n", ""):
        assert "not the name" in await refused(config, target(name))
    assert cluster.requests == []
    assert "outside the scope" in await refused(config, target("db-0"))
    assert "404" in await refused(config, target("shop-0"))


async def test_a_pod_that_nothing_would_replace_is_spared(pod, config):
    del pod["metadata"]["ownerReferences"]
    assert "no controller" in await refused(config, LIFE)


async def test_only_a_restart_of_the_replica_s_own_container_is_a_new_life(cluster, config):
    # Its containers start late, as after a slow image pull.
    pod = cluster.add("shop-0", BORN + 90, "ready with a sidecar", creationTimestamp=stamp(BORN))
    pod.enter("sidecar restarted", BORN + 600)
    assert "after the life" in await refused(replace(config, container="proxy"), LIFE)
    assert "no container" in await refused(replace(config, container="ap"), LIFE)
    await perform(config, LIFE)
    assert len(cluster.evicted) == 1


async def test_surging_never_falls_back_to_an_eviction(cluster, pod, config):
    assert "needs a Deployment" in await refused(replace(config, surge=True), LIFE)
    assert cluster.evicted == []


async def test_bad_credentials_are_explained_and_not_shown(cluster, pod, config):
    cluster.write_kubeconfig(config.kubeconfig, token="hunter2")
    assert "401" in await refused(config, LIFE)
    assert "'other' not found" in await refused(replace(config, context="other"), LIFE)
    cluster.url = f"http://127.0.0.1:{free_port()}"
    cluster.write_kubeconfig(config.kubeconfig)
    assert "no connection" in await refused(config, LIFE)
    for text in ("", "token: [hunter2", "clusters: 1"):
        config.kubeconfig.write_text(text)
        message = await refused(config, LIFE)
        assert "malformed" in message and "hunter2" not in message


async def test_the_missing_extra_is_named(config, monkeypatch):
    monkeypatch.setitem(sys.modules, "lightkube", None)
    assert "rejuv-monitor[kubernetes]" in await refused(config, LIFE)


async def test_in_a_pod_the_service_account_is_used(tmp_path, monkeypatch):
    make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out ca.crt"
    names = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"]
    argv = [needs.program("openssl"), *make.split(), *names]
    subprocess.run(argv, cwd=tmp_path, check=True, capture_output=True)
    (tmp_path / "token").write_text(TOKEN)
    (tmp_path / "namespace").write_text("monitoring")
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(tmp_path / "ca.crt", tmp_path / "key")
    async with serving_cluster(tls) as cluster:
        monkeypatch.setattr(kubernetes, "_SERVICE_ACCOUNT", tmp_path)
        monkeypatch.setenv("KUBECONFIG", str(tmp_path / "none"))
        monkeypatch.setenv("KUBERNETES_SERVICE_HOST", "127.0.0.1")
        monkeypatch.setenv("KUBERNETES_SERVICE_PORT", cluster.url.rpartition(":")[2])
        cluster.add("shop-0", BORN)
        await perform(KubernetesAction(namespace="prod", labels=SHOP), LIFE)
    assert len(cluster.evicted) == 1
