"""Tells systemd how the service is doing (sd_notify). Does nothing elsewhere."""

import contextlib
import os
import socket


def notify(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
            sender.setblocking(False)
            sender.sendto(state.encode(), "\0" + address[1:] if address.startswith("@") else address)


def watchdog_interval_s() -> float | None:
    """How often to send WATCHDOG=1, or None if no watchdog is set."""
    timeout_us = os.environ.get("WATCHDOG_USEC", "")
    return int(timeout_us) / 3e6 if timeout_us.isdigit() and int(timeout_us) else None
