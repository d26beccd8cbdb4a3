"""The `kubernetes` action: evicts a pod, so that its controller replaces it.

The pod is never deleted directly, because that would bypass its PodDisruptionBudget. With
`surge`, a Deployment's lone pod is replaced by a rollout, as `kubectl rollout restart` does it.
Kubernetes then finishes the job even if rejuv dies, which it would not after a scale-up.
"""

import asyncio
import time
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager
from typing import TYPE_CHECKING, Any

from monitor.actions import preconditions
from monitor.actions.base import ActionError, Target, not_attempted
from monitor.clients import kubernetes
from monitor.clients.errors import one_line, read_only
from monitor.config.actions import KubernetesAction
from monitor.units import format_duration

if TYPE_CHECKING:
    from lightkube import AsyncClient

_POD_NAME = r"[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?"
_LAST_TRY_SECONDS = 10.0
_RESTART_ANNOTATION = "rejuv/restart"
_SURGE_POLL_SECONDS = 1.0
_SEVERAL_BUDGETS = "more than one PodDisruptionBudget"


class _RetryLaterError(Exception):
    """The API answered 429, usually because a disruption budget forbids the eviction for now."""

    def __init__(self, why: str, retry_after_seconds: float) -> None:
        super().__init__(why)
        self.retry_after_seconds = retry_after_seconds


async def run(config: KubernetesAction, target: Target) -> None:
    # Start no attempt so late that the timeout could interrupt it and leave its outcome unknown.
    deadline = time.monotonic() + config.timeout - min(_LAST_TRY_SECONDS, config.timeout / 2)
    name = preconditions.resolve_name(config.pod, target, "pod", _POD_NAME)
    async with AsyncExitStack() as stack:
        try:
            with read_only():
                connecting = kubernetes.connect(config.kubeconfig, config.context)
                client = await stack.enter_async_context(connecting)
        except kubernetes.KubernetesSetupError as error:
            raise not_attempted(str(error)) from None
        refusals: list[str] = []
        try:
            await _evict_with_retries(deadline, client, config, target, name, refusals)
        except ActionError as error:
            # Whatever ended the wait, the history should name what caused it.
            if refusals and refusals[-1] not in str(error):
                error.args = (f"{error}; until then, {refusals[-1]}",)
            raise


async def preview(config: KubernetesAction, target: Target) -> str:
    name = preconditions.resolve_name(config.pod, target, "pod", _POD_NAME)
    what = f"the pod {config.namespace}/{name}"
    try:
        async with kubernetes.connect(config.kubeconfig, config.context) as client:
            from lightkube.resources.core_v1 import Pod

            with _as_action_error(f"cannot read {what}"):
                pod: Any = await client.get(Pod, name, namespace=config.namespace)
                _check(config, target, pod, pod.metadata.uid, what)
                lone = await _lone_deployment(client, pod) if config.surge else None
        needed = ("patch", "deployments", "apps") if lone else ("create", "pods/eviction", "")
        right = kubernetes.Right(*needed, config.namespace)
        async with kubernetes.connect_raw(config.kubeconfig, config.context) as raw:
            if not await raw.is_allowed(right):
                raise not_attempted(f"rejuv lacks {right}")
    except (
        kubernetes.KubernetesSetupError,
        kubernetes.KubernetesApiError,
        _RetryLaterError,
    ) as error:
        raise not_attempted(str(error)) from None
    return f"roll out {lone.metadata.name} to replace {what}" if lone else f"evict {what}"


async def _evict_with_retries(
    deadline: float,
    client: "AsyncClient",
    config: KubernetesAction,
    target: Target,
    name: str,
    refusals: list[str],
) -> None:
    from lightkube.models.meta_v1 import DeleteOptions, ObjectMeta, Preconditions
    from lightkube.resources.core_v1 import Pod

    what, uid = f"the pod {config.namespace}/{name}", None
    while True:
        try:
            with read_only(), _as_action_error(f"cannot read {what}"):
                await preconditions.wait_for_skew_margin(target, config.skew)
                pod: Any = await client.get(Pod, name, namespace=config.namespace)
                uid = uid or pod.metadata.uid
                _check(config, target, pod, uid, what)
                lone = await _lone_deployment(client, pod) if config.surge else None
            if lone:
                await _surge(deadline, client, lone, pod, target)
                return
            eviction = Pod.Eviction(
                metadata=ObjectMeta(name=name, namespace=config.namespace),
                deleteOptions=DeleteOptions(preconditions=Preconditions(uid=uid)),
            )
            with _as_action_error(f"cannot evict {what}"):
                await client.create(eviction, name, namespace=config.namespace)
            return
        except _RetryLaterError as later:
            refusals.append(str(later))
            pause_seconds = max(config.retry_every, later.retry_after_seconds)
            if time.monotonic() + pause_seconds > deadline:
                within = format_duration(config.timeout)
                raise not_attempted(f"{what} could not be evicted in {within}: {later}") from None
            target.report(f"cannot evict {what} yet: {later}")
        with read_only():
            await asyncio.sleep(pause_seconds)
            await target.confirm()


async def _lone_deployment(client: "AsyncClient", pod: Any) -> Any:
    """The pod's Deployment if it wants just one pod, or None if the pod has siblings."""
    from lightkube.resources.apps_v1 import Deployment

    meta = pod.metadata
    owner = next(each for each in meta.ownerReferences if each.controller)
    if not (name := kubernetes.deployment_behind(owner.kind, owner.name, meta.labels or {})):
        raise not_attempted(f"`surge` needs a Deployment, and {meta.name} belongs to none")
    deployment: Any = await client.get(Deployment, name, namespace=meta.namespace)
    spec, rolling = deployment.spec, deployment.spec.strategy.rollingUpdate
    if spec.replicas != 1:
        return None
    allowed = rolling and rolling.maxUnavailable
    if spec.paused or not kubernetes.surges_first(spec.strategy.type, allowed):
        why = "is paused" if spec.paused else "has a strategy that would end the old pod first"
        raise not_attempted(f"cannot surge, as the Deployment {name} {why}")
    return deployment


async def _surge(
    deadline: float, client: "AsyncClient", deployment: Any, pod: Any, target: Target
) -> None:
    """Starts the rollout, and waits until it ends the old pod. A repeat starts no second one."""
    import httpx2
    from lightkube import ApiError

    name, namespace = deployment.metadata.name, pod.metadata.namespace
    template = {"metadata": {"annotations": {_RESTART_ANNOTATION: target.id}}}
    # With the version, the patch fails if the Deployment has changed since it was checked.
    unchanged = {"resourceVersion": deployment.metadata.resourceVersion}
    patch = {"metadata": unchanged, "spec": {"template": template}}
    with _as_action_error(f"cannot start a rollout of {namespace}/{name}"):
        await client.patch(type(deployment), name, patch, namespace=namespace)
    target.report(f"the old pod of {namespace}/{name} serves until the new one is available")
    while time.monotonic() < deadline:
        await asyncio.sleep(_SURGE_POLL_SECONDS)
        try:
            old = await client.get(type(pod), pod.metadata.name, namespace=namespace)
        except ApiError as error:
            if error.status.code == 404:
                return
        except httpx2.HTTPError:
            pass  # the rollout goes on without us
        else:
            if old.metadata.deletionTimestamp:
                return
    raise ActionError(f"the new pod of {namespace}/{name} is not available, so the old one stays")


def _check(config: KubernetesAction, target: Target, pod: Any, uid: str, what: str) -> None:
    preconditions.check_labels(config.labels, pod.metadata.labels, what)
    if pod.metadata.uid != uid:
        raise not_attempted(f"{what} has been replaced")
    phase = "Terminating" if pod.metadata.deletionTimestamp else pod.status.phase
    if phase != "Running":
        raise not_attempted(f"{what} is {phase}, and is left so")
    # A pod that a Node owns is the mirror of a static pod, which an eviction does not restart.
    if not any(o.controller and o.kind != "Node" for o in pod.metadata.ownerReferences or ()):
        raise not_attempted(f"{what} has no controller that would replace it")
    containers = [
        each for each in pod.status.containerStatuses or () if config.container in (None, each.name)
    ]
    if config.container and not containers:
        raise not_attempted(f"{what} has no container {config.container}")
    # A container's first life counts from the pod's creation, however long the image pull took.
    starts = [
        each.state.running.startedAt if each.restartCount else pod.metadata.creationTimestamp
        for each in containers
        if each.state and each.state.running
    ]
    if not starts:
        raise not_attempted(f"the replica in {what} is not running")
    preconditions.check_same_life(target, min(starts).timestamp(), config.skew, what)


@contextmanager
def _as_action_error(failure: str) -> Iterator[None]:
    import httpx2
    from lightkube import ApiError, ConfigError

    try:
        yield
    except ApiError as error:
        status, details = error.response.status_code, error.status.details
        causes = [cause.message for cause in (details and details.causes) or ()]
        why = one_line(" ".join(filter(None, [error.status.message, *causes])))
        why = f"Kubernetes answered {status}: {why}"
        if status == 429:
            retry_after = error.response.headers.get("Retry-After", "")
            raise _RetryLaterError(
                why, float(retry_after) if retry_after.isdecimal() else 0.0
            ) from None
        # With any other server error, the eviction may already have been stored.
        maybe_acted = status >= 500 and _SEVERAL_BUDGETS not in why
        raise ActionError(f"{failure}: {why}", maybe_acted) from None
    except (ConfigError, httpx2.ConnectError, httpx2.ConnectTimeout) as error:
        why = one_line(error) or type(error).__name__
        raise not_attempted(f"{failure}: no connection to Kubernetes: {why}") from None
    except httpx2.HTTPError as error:
        raise ActionError(f"{failure}: no proper answer ({type(error).__name__})") from None
