"""The `webhook` action: asks another system to restart a replica."""

import asyncio
import base64
import hmac
import json
import time

from monitor.actions.base import Target, not_attempted
from monitor.actions.dry_run import describe_request
from monitor.clients.http import send_json
from monitor.config.actions import WebhookAction
from monitor.config.values import Secret

_KEY_PREFIX = "whsec_"


async def run(config: WebhookAction, target: Target) -> None:
    body = target.describe()
    headers = {"Idempotency-Key": target.id}
    if config.secret:
        key = await asyncio.to_thread(_signing_key, config.secret)
        # json.dumps gives the same text that the HTTP client sends.
        headers |= _signature_headers(key, target.id, json.dumps(body))
    await send_json("POST", config.url, body, config.token, headers)


async def preview(config: WebhookAction, target: Target) -> str:
    if config.secret:
        await asyncio.to_thread(_signing_key, config.secret)
    return await describe_request("POST", config.url, config.token)


def _signature_headers(key: bytes, message_id: str, body: str) -> dict[str, str]:
    """Standard Webhooks: v1,base64(HMAC-SHA256(key, id.timestamp.body))."""
    timestamp = str(int(time.time()))
    digest = hmac.digest(key, f"{message_id}.{timestamp}.{body}".encode(), "sha256")
    return {
        "webhook-id": message_id,
        "webhook-timestamp": timestamp,
        "webhook-signature": f"v1,{base64.b64encode(digest).decode()}",
    }


def _signing_key(secret: Secret) -> bytes:
    """A secret of the form whsec_BASE64 is decoded. Any other is used as it is."""
    try:
        text = secret.reveal()
    except ValueError as error:
        raise not_attempted(str(error)) from None
    if not text.startswith(_KEY_PREFIX):
        return text.encode()
    encoded = text.removeprefix(_KEY_PREFIX).strip().rstrip("=")
    try:
        key = base64.b64decode(encoded + "=" * (-len(encoded) % 4), validate=True)
    except ValueError:
        key = b""
    if not key:
        raise not_attempted(
            f"the webhook's secret begins with {_KEY_PREFIX}, but no base64 follows"
        )
    return key
