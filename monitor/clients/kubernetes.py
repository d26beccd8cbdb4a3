"""Connects to the Kubernetes API. lightkube is an extra, so it is imported on first use.

`connect` gives lightkube's typed client. `connect_raw` gives one that returns JSON undecoded, so
that a reader of thousands of objects can decode only the fields that it needs.
"""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import msgspec

from monitor.clients.errors import one_line

if TYPE_CHECKING:
    import httpx2
    from lightkube import AsyncClient, SingleConfig

T = TypeVar("T")
_SERVICE_ACCOUNT = Path("/var/run/secrets/kubernetes.io/serviceaccount")
_PAGE_SIZE = 500
_ANSWER_SECONDS = 10.0
ALL_NAMESPACES = "*"
TEMPLATE_HASH_LABEL = "pod-template-hash"


class KubernetesSetupError(Exception):
    """No client can be made: the extra is not installed, or the credentials are unusable."""


class KubernetesApiError(Exception):
    """A request failed. `status` is the HTTP status, or None if no proper answer came."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class Right(NamedTuple):
    """A permission, as RBAC names it. `resource` may name a subresource, as in `pods/eviction`."""

    verb: str
    resource: str
    group: str = ""
    namespace: str = ALL_NAMESPACES

    def __str__(self) -> str:
        where = "cluster-wide" if self.namespace == ALL_NAMESPACES else f"in {self.namespace}"
        return f"`{self.verb}` on {self.resource}{self.group and '.'}{self.group} {where}"


class _ListMeta(msgspec.Struct, rename={"version": "resourceVersion", "next_page": "continue"}):
    version: str = ""
    next_page: str = ""


class _Page(msgspec.Struct):
    metadata: _ListMeta
    items: list[msgspec.Raw] | None = None


class _WatchLine(msgspec.Struct):
    type: str
    object: msgspec.Raw


class _Failure(msgspec.Struct):
    code: int = 0
    message: str = ""


def collection_path(api_version: str, plural: str, namespace: str = ALL_NAMESPACES) -> str:
    scope = "" if namespace == ALL_NAMESPACES else f"/namespaces/{namespace}"
    return f"/{'apis' if '/' in api_version else 'api'}/{api_version}{scope}/{plural}"


def deployment_behind(owner_kind: str, owner_name: str, labels: Mapping[str, str]) -> str | None:
    """A pod's Deployment, which names each ReplicaSet after itself and a label of the pods."""
    suffix = f"-{labels.get(TEMPLATE_HASH_LABEL)}"
    is_generated = owner_kind == "ReplicaSet" and owner_name.endswith(suffix)
    return owner_name.removesuffix(suffix) if is_generated else None


def surges_first(strategy: str, max_unavailable: int | str | None) -> bool:
    """Whether a Deployment of one pod keeps it until its replacement is available."""
    is_share = isinstance(max_unavailable, str)  # a share of one pod rounds down
    return strategy == "RollingUpdate" and (
        max_unavailable != "100%" if is_share else not max_unavailable
    )


class RawClient:
    """Its methods raise KubernetesApiError."""

    def __init__(self, http: "httpx2.AsyncClient", namespace: str) -> None:
        self._http = http
        self.namespace = namespace  # that of the credentials

    async def get(self, path: str, kind: type[T], params: Mapping[str, str] | None = None) -> T:
        """`path` may be a whole URL, which is then sent the same credentials."""
        with _as_api_error():
            response = await self._http.get(path, params=params)
            return msgspec.json.decode(_content(response), type=kind)

    async def create(self, path: str, body: Mapping[str, Any]) -> Any:
        with _as_api_error():
            return msgspec.json.decode(_content(await self._http.post(path, json=body)))

    async def is_allowed(self, right: Right, name: str = "") -> bool:
        resource, _, subresource = right.resource.partition("/")
        attributes = {
            **{"verb": right.verb, "group": right.group, "name": name},
            **{"resource": resource, "subresource": subresource},
            "namespace": right.namespace.removeprefix(ALL_NAMESPACES),
        }
        path = collection_path("authorization.k8s.io/v1", "selfsubjectaccessreviews")
        review = await self.create(path, {"spec": {"resourceAttributes": attributes}})
        return bool(review["status"]["allowed"])

    async def list(
        self, path: str, params: Mapping[str, str], read: Callable[[msgspec.Raw], T]
    ) -> tuple[list[T], str]:
        """Every object as `read` returns it, and the resourceVersion to watch from."""
        found: list[T] = []
        paging = {"limit": str(_PAGE_SIZE)}
        while True:
            page = await self.get(path, _Page, {**params, **paging})
            with _as_api_error():
                found += map(read, page.items or ())
            if not page.metadata.next_page:
                return found, page.metadata.version
            paging["continue"] = page.metadata.next_page

    async def watch(
        self, path: str, params: Mapping[str, str], version: str, seconds: int
    ) -> AsyncGenerator[tuple[str, msgspec.Raw], None]:
        """The changes after `version`, as (type, object), until the server ends the watch.

        It is told to do so after `seconds`, so a dead connection cannot pass for a quiet cluster.
        """
        import httpx2

        own = {"watch": "true", "allowWatchBookmarks": "true", "timeoutSeconds": str(seconds)}
        query = {**params, **own, "resourceVersion": version}
        timeout = httpx2.Timeout(_ANSWER_SECONDS, read=seconds + _ANSWER_SECONDS)
        with _as_api_error():
            async with self._http.stream("GET", path, params=query, timeout=timeout) as response:
                if not response.is_success:
                    raise _refusal(await response.aread(), response.status_code)
                rest = b""
                # Not by `aiter_lines`, which also splits at separators that JSON text may hold.
                async for chunk in response.aiter_bytes():
                    *lines, rest = (rest + chunk).split(b"\n")
                    for line in filter(None, lines):
                        change = msgspec.json.decode(line, type=_WatchLine)
                        if change.type == "ERROR":
                            raise _refusal(bytes(change.object), None)
                        yield change.type, change.object


def _content(response: "httpx2.Response") -> bytes:
    if not response.is_success:
        raise _refusal(response.content, response.status_code)
    return response.content


def _refusal(body: bytes, status: int | None) -> KubernetesApiError:
    try:
        failure = msgspec.json.decode(body, type=_Failure)
    except msgspec.DecodeError:
        failure = _Failure(message=body.decode(errors="replace"))
    status = status or failure.code
    return KubernetesApiError(f"Kubernetes answered {status}: {one_line(failure.message)}", status)


@contextmanager
def _as_api_error() -> Iterator[None]:
    import httpx2
    from lightkube import ConfigError

    try:
        yield
    except (httpx2.HTTPError, ConfigError) as error:
        why = one_line(error) if isinstance(error, httpx2.ConnectError) else ""
        message = f"no answer from Kubernetes ({why or type(error).__name__})"
        raise KubernetesApiError(message) from None
    except msgspec.DecodeError:
        raise KubernetesApiError("the answer does not follow the Kubernetes API") from None


@asynccontextmanager
async def connect(kubeconfig: Path | None, context: str | None) -> AsyncIterator["AsyncClient"]:
    """Uses `kubeconfig` if given, else the pod's service account, $KUBECONFIG or ~/.kube/config."""

    def make(config: "SingleConfig") -> "AsyncClient":
        from lightkube import AsyncClient

        for group in ("core_v1", "apps_v1"):  # slow, so done off the event loop
            import_module(f"lightkube.resources.{group}")
        return AsyncClient(config, trust_env=False)

    client = await asyncio.to_thread(_with_credentials, kubeconfig, context, make)
    try:
        yield client
    finally:
        await client.close()


@asynccontextmanager
async def connect_raw(
    kubeconfig: Path | None, context: str | None, verify_tls: bool = True
) -> AsyncIterator[RawClient]:
    """Finds credentials as `connect` does."""

    def make(config: "SingleConfig") -> tuple["httpx2.AsyncClient", str]:
        import ssl

        import httpx2
        from lightkube.config.client_adapter import ConnectionParams

        settings = ConnectionParams(trust_env=False).httpx_params(config)
        if not verify_tls:
            settings["verify"].check_hostname = False
            settings["verify"].verify_mode = ssl.CERT_NONE
        # Each watch holds a connection, so no fixed number of them would suit every set-up.
        limits = httpx2.Limits(max_connections=None, max_keepalive_connections=20)
        return httpx2.AsyncClient(**settings, limits=limits), config.namespace

    http, namespace = await asyncio.to_thread(_with_credentials, kubeconfig, context, make)
    async with http:
        yield RawClient(http, namespace)


def _with_credentials(
    kubeconfig: Path | None, context: str | None, make: Callable[["SingleConfig"], T]
) -> T:
    try:
        from lightkube import ConfigError, KubeConfig
    except ImportError:
        raise KubernetesSetupError(
            "Kubernetes needs: pip install 'rejuv-monitor[kubernetes]'"
        ) from None
    try:
        if kubeconfig is None:
            config = KubeConfig.from_env(service_account=_SERVICE_ACCOUNT)
        else:
            config = KubeConfig.from_file(kubeconfig)
        chosen = config.get(context)
        assert chosen is not None
        return make(chosen)
    except (ConfigError, OSError) as error:
        raise KubernetesSetupError(f"cannot use the Kubernetes credentials: {error}") from None
    except Exception as error:
        # For a malformed file lightkube raises arbitrary errors, whose text may quote a token.
        what = kubeconfig or "the kubeconfig"
        raise KubernetesSetupError(
            f"{what} is malformed or incomplete ({type(error).__name__})"
        ) from None
