"""Finds the TCP ports of a probed process, and checks that an address accepts connections."""

import asyncio
import ipaddress
import socket
from contextlib import suppress

import psutil

from monitor.actions.base import not_attempted
from monitor.clients import tcp
from monitor.clients.process import ProcessId, with_descendants
from monitor.config.values import Address


async def listeners(root: ProcessId | None) -> set[Address]:
    """The addresses on which a process and its descendants listen, as far as we may see them."""
    return await asyncio.to_thread(_listeners, root) if root else set()


def _listeners(root: ProcessId) -> set[Address]:
    found = set()
    for member in with_descendants([root]):
        with suppress(psutil.Error, ProcessLookupError, FileNotFoundError):
            sockets = psutil.Process(member.pid).net_connections("tcp")
            if member.alive():
                found |= {Address(*s.laddr) for s in sockets if s.status == psutil.CONN_LISTEN}
    return found


def reaches_listener(address: Address, listening: set[Address]) -> bool:
    """Whether a connection to `address`, whose host is an IP, arrives at one of `listening`."""
    bound = {_ip(each.host) for each in listening if each.port == address.port}
    wanted = _ip(address.host)
    if wanted in bound:
        return True
    # A wildcard listener counts only for a local IP: a backend's other hosts use the same port.
    is_local = wanted.is_loopback or wanted in {
        _ip(each.address)
        for interface in psutil.net_if_addrs().values()
        for each in interface
        if each.family in (socket.AF_INET, socket.AF_INET6)
    }
    return is_local and any(each.is_unspecified for each in bound)


def _ip(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
    address = ipaddress.ip_address(text.partition("%")[0])
    return getattr(address, "ipv4_mapped", None) or address


async def tcp_check(address: Address) -> None:
    """Raises ActionError unless a connection is accepted. The caller sets the timeout."""
    try:
        await tcp.connect_and_close(address)
    except (OSError, UnicodeError) as error:
        raise not_attempted(f"cannot connect to {address}: {tcp.describe_error(error)}") from None
