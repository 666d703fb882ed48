"""Asks a running daemon to reload, and brings back how it went. A signal alone has no answer.

The asker listens on a socket named after the daemon's process, which needs neither the settings nor a disk.
"""

import contextlib
import os
import signal
import socket

from stationd.errors import SettingsError, StationError

PATIENCE_S = 30


def _address(pid: int) -> str:
    return f"\0stationd-reload-{pid}"


def ask(pid: int) -> None:
    """Raises unless all of the settings are now in force."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.settimeout(PATIENCE_S)
        try:
            listener.bind(_address(pid))
        except OSError:
            raise StationError("another reload of this daemon is under way") from None
        try:
            os.kill(pid, signal.SIGHUP)
            problem = listener.recv(1 << 16)
        except TimeoutError:
            raise StationError(f"process {pid} did not answer within {PATIENCE_S} s; see its log") from None
        except OSError as error:
            raise StationError(f"cannot signal process {pid}: {error.strerror}") from None
    if problem:
        raise SettingsError(problem.decode(errors="replace"))


def answer(problem: str) -> None:
    """Nobody listens after a bare SIGHUP."""
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        sender.setblocking(False)
        sender.sendto(problem.encode(errors="replace"), _address(os.getpid()))
