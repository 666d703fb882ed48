"""`stationd run`: opens the state, serves, and handles signals."""

import asyncio
import ctypes
import signal
import sqlite3
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from stationd import config
from stationd.daemon.clock import Clock, SystemClock
from stationd.daemon.engine import Engine
from stationd.daemon.host import Host
from stationd.daemon.publisher import log
from stationd.errors import SettingsError, StationError
from stationd.mqtt import new_client
from stationd.notify import notify
from stationd.paths import state_directory
from stationd.settings import Settings
from stationd.storage import database
from stationd.storage.store import Store
from stationd.web import routes
from stationd.web.metrics import Metrics

_M_ARENA_MAX = -8


def _start_engine(settings: Settings, directory: Path, clock: Clock) -> Engine:
    connection = database.open_to_write(directory)
    try:
        return Engine(settings, Store(connection), clock, directory)
    except BaseException:
        connection.close()
        raise


def _set_aside(directory: Path, error: Exception) -> str:
    kept = database.set_aside(directory)
    return f"THE DATABASE IS DAMAGED ({error}). It is kept as {kept}; new books start empty."


@contextmanager
def open_engine(settings: Settings, directory: Path, clock: Clock) -> Iterator[Engine]:
    try:
        lock = database.lock(directory)
        try:
            engine = _start_engine(settings, directory, clock)
        except (sqlite3.DatabaseError, database.Damaged) as error:
            if not database.is_damage(error):
                raise
            log.error("%s", _set_aside(directory, error))
            engine = _start_engine(settings, directory, clock)
    except (OSError, sqlite3.Error) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise StationError(f"cannot write to the state directory {directory}: {cause}") from None
    with lock:
        try:
            with closing(engine.store.connection):
                yield engine
        except (sqlite3.DatabaseError, database.Damaged) as error:
            cause = (
                _set_aside(directory, error)
                if database.is_damage(error)
                else f"cannot read the state: {error}"
            )
            raise StationError(cause) from None


def _reload(host: Host, running: Settings, path: Path) -> None:
    try:
        settings = config.load(path)
        if settings.station.id != running.station.id:
            raise SettingsError("station.id can only change with a restart")
        if not host.engine.configure(settings.rules):
            raise SettingsError("the storage is failing")
    except SettingsError as error:
        log.error("keeping the old settings: %s", error)
        return
    log.info("new settings from %s are in force", path)
    for name in ("mqtt", "http", "storage"):
        if getattr(settings, name) != getattr(running, name):
            log.warning("the changes under %s take effect at the next restart", name)


async def _serve(settings: Settings, path: Path, engine: Engine) -> None:
    new_client(settings.mqtt, "unused")  # fails now if a password or certificate cannot be read
    metrics = Metrics(engine)
    host, loop = Host(settings, engine, metrics.timings), asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGTERM, host.stop)
    loop.add_signal_handler(signal.SIGINT, host.stop)
    loop.add_signal_handler(signal.SIGHUP, host.tick, lambda: _reload(host, settings, path))
    async with routes.serve(settings.http, engine, metrics):
        log.info(
            "station %s: live page at http://%s:%d/",
            settings.station.id,
            settings.http.host,
            settings.http.port,
        )
        await host.run()
        notify("STOPPING=1")


def _share_one_heap() -> None:
    """glibc gives the solver's thread a heap of its own, and neither could reuse what the other has freed."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def run(settings: Settings, path: Path) -> None:
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until the loop handles it; by default it kills
    # The event loop gives up the interpreter at each system call, and must get it back from the solver soon.
    sys.setswitchinterval(1e-4)
    _share_one_heap()
    with open_engine(settings, state_directory(settings), SystemClock()) as engine:
        asyncio.run(_serve(settings, path, engine))
    log.info("stopped")
