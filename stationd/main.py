"""`stationd run`: opens the state, serves, and handles signals."""

import asyncio
import signal
import sqlite3
import sys
from collections.abc import Awaitable, Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from stationd import reload
from stationd.daemon.clock import SystemClock
from stationd.daemon.engine import Engine
from stationd.daemon.event_log import log
from stationd.daemon.host import Host
from stationd.daemon.steps import is_storage_fault
from stationd.errors import StationError
from stationd.memory import share_one_heap
from stationd.mqtt import new_client
from stationd.paths import state_directory
from stationd.settings import Settings
from stationd.storage.database import DATABASE
from stationd.storage.durable import stored_state
from stationd.storage.files import Corrupt, is_corruption
from stationd.storage.store import Store
from stationd.web import routes
from stationd.web.home_assistant import keep_showing
from stationd.web.metrics import Metrics
from stationd.web.processes import watch_processes

_KEYS_THAT_NEED_A_RESTART = ("mqtt", "http", "storage")


@contextmanager
def open_database(settings: Settings, directory: Path) -> Iterator[sqlite3.Connection]:
    """Locks and opens the daemon's database, and turns its faults into errors for the owner.

    A database that proves corrupt while in use is set aside.
    """

    def read_all(connection: sqlite3.Connection) -> None:
        """Reads the stored state once, so that damage shows while the database is being opened."""
        stored_state(connection, settings.rules)
        Store(connection).presence()

    with ExitStack() as stack:
        try:
            stack.enter_context(DATABASE.lock(directory))
            connection = stack.enter_context(closing(DATABASE.open_to_write(directory, read_all)))
        except (OSError, sqlite3.Error) as error:
            cause = error.strerror if isinstance(error, OSError) else error
            raise StationError(f"cannot write to the state directory {directory}: {cause}") from None
        try:
            yield connection
        except (sqlite3.Error, Corrupt) as error:
            if is_corruption(error):
                raise StationError(DATABASE.set_aside(directory, error)) from None
            raise StationError(f"cannot read or write in the state directory {directory}: {error}") from None


def _apply(engine: Engine, running: Settings, path: Path) -> reload.Outcome:
    """Reads the settings again and hands them to the engine. After an error, the old ones stay."""
    try:
        settings, waiting = reload.read_again(path, running, _KEYS_THAT_NEED_A_RESTART)
        engine.configure(settings.rules)
    except Exception as error:
        if is_storage_fault(error):
            raise
        return reload.refusal(error)
    return reload.applied(path, waiting)


async def reload_all(host: Host, running: Settings, path: Path) -> reload.Outcome:
    """Reloads the settings in the daemon and then in the other processes, and sums up the outcome."""
    # The first outcome stands if the host is stopping, and so never runs the reload.
    outcomes = [reload.Outcome("the daemon is stopping", is_refused=True)]
    host.tick(lambda: outcomes.append(_apply(host.engine, running, path)))
    return await reload.ask_others(running, outcomes[-1])


async def _restart_on_failure(work: Callable[[], Awaitable[None]]) -> None:
    """Runs background work again after a fault, since work for display must not stop the station."""
    while True:
        try:
            await work()
        except Exception:
            log.exception("work in the background has failed, and starts again in a minute")
            await asyncio.sleep(60)


async def _serve(settings: Settings, path: Path, engine: Engine) -> None:
    new_client(settings.mqtt, "unused")  # This fails at once if a password or certificate cannot be read.
    metrics = Metrics(engine)
    host, loop = Host(settings, engine, metrics.timings), asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGTERM, host.stop)
    loop.add_signal_handler(signal.SIGINT, host.stop)
    async with (
        routes.serve(settings.http, engine, metrics),
        reload.listening(settings, "daemon", lambda: reload_all(host, settings, path)),
    ):
        log.info(
            "station %s: live page at http://%s:%d/",
            settings.station.id,
            settings.http.host,
            settings.http.port,
        )
        helpers = [asyncio.create_task(_restart_on_failure(lambda: watch_processes(engine, settings)))]
        if settings.mqtt.home_assistant:
            helpers.append(asyncio.create_task(_restart_on_failure(lambda: keep_showing(engine))))
        try:
            await host.run()
        finally:
            for helper in helpers:
                helper.cancel()


def run(settings: Settings, path: Path) -> None:
    # SIGHUP would kill the process until the event loop handles it.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    # The event loop gives up the interpreter at each system call, and must get it back from the solver soon.
    sys.setswitchinterval(1e-4)
    share_one_heap()
    with open_database(settings, directory := state_directory(settings)) as connection:
        engine = Engine(settings, Store(connection), SystemClock(), directory)
        asyncio.run(_serve(settings, path, engine))
    log.info("stopped")
