"""HTTP requests to the API server: credentials, retries, and translation of its errors."""

import asyncio
import json
import math
import random
import time
from collections.abc import AsyncGenerator, Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import httpx2
from lightkube import ConfigError, KubeConfig
from lightkube.config.client_adapter import user_auth, verify_cluster
from pydantic_core import from_json

from sandlot.kubernetes.client.objects import (
    LEASE,
    AlreadyExists,
    Object,
    ObjectNotFound,
    RequestRejected,
    VersionConflict,
    VersionExpired,
)
from sandlot.model.errors import SandlotError, SetupError, TooLarge, Unavailable
from sandlot.settings.cluster import ClusterSettings

_MAX_CONCURRENT = 24  # requests, apart from watches
_REQUEST_TIMEOUT = 15  # requests, not counting watches
_WATCH_READ_TIMEOUT = 100  # seconds until a watch counts as lost; the API server ends a healthy one sooner
# Seconds after an outage in which the API server may reject every request, until it has loaded RBAC.
_AUTH_RETRY_WINDOW = 30
_NOT_SENT_ERRORS = (httpx2.ConnectError, httpx2.ConnectTimeout, httpx2.PoolTimeout)


class ClusterUnreachable(Unavailable):
    """The API server did not answer in time. A write may or may not have been applied."""

    code = "cluster_unavailable"
    retry_after = 5


class WriteOutcomeUnknown(ClusterUnreachable):
    """A write's response was lost, and later writes have pushed its id out of the object's annotation."""


@dataclass
class Request:
    method: str
    path: str
    body: Object | None = None
    query: Mapping[str, str | int] = field(default_factory=dict)
    headers: Mapping[str, str] = field(default_factory=dict)
    before_each_try: Callable[[], None] | None = None
    maybe_applied: bool = False  # set once an attempt may have taken effect without a response


def backoff(failures: int, longest: float = 2) -> float:
    return min(longest, 0.02 * 2.0 ** min(failures, 16)) * random.uniform(0.5, 1)


class Connection:
    def __init__(self, settings: ClusterSettings) -> None:
        source = settings.kubeconfig or "this Pod's service account"
        try:
            if settings.kubeconfig:
                config = KubeConfig.from_file(settings.kubeconfig).get()
            else:
                config = KubeConfig.from_service_account().get()
            if not config or not config.user:
                raise ConfigError("its context names no user")
            self._http = httpx2.AsyncClient(
                base_url=config.cluster.server,
                verify=verify_cluster(config.cluster, config.user, config.abs_file),
                auth=user_auth(config.user),
                headers={"User-Agent": "sandlot", "Accept-Encoding": "identity"},
                limits=httpx2.Limits(max_connections=None, max_keepalive_connections=2 * _MAX_CONCURRENT),
                trust_env=False,
            )
        except (ConfigError, OSError) as error:
            raise _config_error(source, str(error)) from None
        except Exception:  # a parser's message would quote the file, tokens included
            raise _config_error(source, "it is not a kubeconfig") from None
        self.namespace = settings.namespace or config.namespace.strip()
        self._timeout = settings.cluster_timeout
        self._lost_at = -math.inf
        # Leases have their own semaphore, so that a burst of other requests cannot delay a renewal.
        self._semaphores = {lease: asyncio.Semaphore(_MAX_CONCURRENT) for lease in (False, True)}

    async def close(self) -> None:
        await self._http.aclose()

    async def send(self, request: Request) -> Object:
        """Send a request. Retry after a 429, a 5xx or a lost connection, for up to `cluster_timeout`."""
        content = None if request.body is None else json.dumps(request.body, separators=(",", ":"))
        deadline = time.monotonic() + self._timeout
        failures = 0
        while True:
            failures += 1
            delay = backoff(failures)
            try:
                response = await self._send_once(request, content)
                if response.is_success:
                    answer: Object = from_json(response.content)
                    return answer
                request.maybe_applied |= response.is_server_error
                delay += _retry_after(response)
                raise _status_error(response.status_code, response.content)
            except ClusterUnreachable as cause:
                error: SandlotError = cause
            except RequestRejected as cause:
                if (
                    response.status_code not in (401, 403)
                    or time.monotonic() > self._lost_at + _AUTH_RETRY_WINDOW
                ):
                    raise
                error = cause
            except httpx2.TransportError as cause:
                self._lost_at = time.monotonic()
                request.maybe_applied |= not isinstance(cause, _NOT_SENT_ERRORS)
                error = _unreachable_error(str(cause) or type(cause).__name__)
            if time.monotonic() + delay > deadline:
                raise error
            await asyncio.sleep(delay)

    async def watch(self, path: str, query: Mapping[str, str | int]) -> AsyncGenerator[Object | None]:
        """Open a watch, without retries. Yield None once it is established, and then its events."""
        timeout = httpx2.Timeout(_REQUEST_TIMEOUT, read=_WATCH_READ_TIMEOUT)
        try:
            async with self._http.stream(
                "GET", path, params=query, timeout=timeout, extensions=_close_on_tls_failure()
            ) as response:
                if not response.is_success:
                    error = _status_error(response.status_code, await response.aread())
                    await asyncio.sleep(min(_retry_after(response), self._timeout))
                    raise error
                yield None
                rest = b""
                async for chunk in response.aiter_bytes():
                    *lines, rest = (rest + chunk).split(b"\n")
                    for line in filter(None, lines):
                        event = from_json(line)
                        if event["type"] == "ERROR":
                            raise _status_error(event["object"].get("code", 500), json.dumps(event["object"]))
                        yield event
        except httpx2.TransportError as cause:
            self._lost_at = time.monotonic()
            raise _unreachable_error(str(cause) or type(cause).__name__) from None

    async def _send_once(self, request: Request, content: str | None) -> httpx2.Response:
        async with self._semaphores[LEASE.api_version in request.path]:
            if request.before_each_try:
                request.before_each_try()
            try:
                return await self._http.request(
                    request.method,
                    request.path,
                    content=content,
                    params=request.query,
                    headers={"Content-Type": "application/json", **request.headers},
                    timeout=min(_REQUEST_TIMEOUT, self._timeout),
                    extensions=_close_on_tls_failure(),
                )
            except ConfigError as error:
                raise SetupError(f"cannot load the cluster's credentials: {error}") from None


def _close_on_tls_failure() -> dict[str, object]:
    """httpcore leaves the socket open when a request is cancelled during its TLS handshake."""
    streams: list[Any] = []

    async def trace(step: str, info: dict[str, Any]) -> None:
        if step == "connection.connect_tcp.complete":
            streams.append(info["return_value"])
        elif step == "connection.start_tls.failed":
            await streams.pop().aclose()

    return {"trace": trace}


def _config_error(source: object, reason: str) -> SetupError:
    return SetupError(
        f"cannot connect to a cluster with {source} ({reason}). "
        "Set kubeconfig to a file that kubectl accepts, or run in a Pod that has a service account."
    )


def _unreachable_error(reason: str) -> ClusterUnreachable:
    return ClusterUnreachable(f"the cluster's API server is not answering ({reason}). Try again shortly.")


def _retry_after(response: httpx2.Response) -> int:
    seconds = response.headers.get("Retry-After", "")
    return int(seconds) if seconds.isdecimal() else 0


def _status_error(status: int, body: bytes | str) -> SandlotError:
    try:
        answer = json.loads(body)
        message, reason = str(answer["message"])[:1000], answer.get("reason")
        resource = (answer.get("details") or {}).get("kind")
    except (ValueError, LookupError, TypeError):
        message, reason, resource = f"status {status}", None, None
    if status == 404:
        return ObjectNotFound(message)
    if status == 409 and resource == "resourcequotas":  # the quota admission controller had a conflict
        return _unreachable_error(message)
    if status == 409:
        return AlreadyExists(message) if reason == "AlreadyExists" else VersionConflict(message)
    if status == 410 or "Too large resource version" in message:
        return VersionExpired(message)
    if status == 413 or "Too long" in message or "request is too large" in message:
        return TooLarge(f"this is too large for the cluster to store: {message}")
    if status == 429 or status >= 500:
        return _unreachable_error(message)
    if status == 403 and "exceeded quota" in message:
        advice = "Delete a sandbox, or ask the operator to raise the namespace's ResourceQuota."
        return Unavailable(f"the cluster's quota is exceeded: {message}. {advice}", code="cluster_quota")
    return RequestRejected(f"the cluster refused a request: {message}", status=status)
