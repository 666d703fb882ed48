"""Has every process of a station read its settings again, and brings back how that went.

Each process listens on an abstract Unix socket that is named after the station's books. That needs no
broker, no disk and no root, and a process that is not running is known by its refused connection. Whoever
connects can only have the settings read again, or hear how that last went.
The daemon reloads first, and then asks the others.

A signal has no answer, so `stationd reload PID` listens for one on a socket named after the daemon's process.
"""

import asyncio
import contextlib
import hashlib
import logging
import os
import signal
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from operator import attrgetter
from pathlib import Path
from typing import TypeVar

import msgspec
from msgspec import Struct

from stationd import config
from stationd.errors import BAD_JSON, SettingsError, StationError
from stationd.own_login import with_own_login
from stationd.paths import PROCESSES, state_directory
from stationd.settings import Settings

RELOAD, REPORT = b"r", b"?"
PATIENCE_S, OTHERS_PATIENCE_S = 30, 15
TITLES = {"daemon": "the daemon", "ocpp": "the OCPP bridge", "kiosk": "the kiosk", "console": "the console"}

log = logging.getLogger("stationd")


class Outcome(Struct, frozen=True):
    problem: str = ""  # The problem is empty if all of the settings are in force.
    is_refused: bool = False  # The old settings are still in force, all of them.


S = TypeVar("S", bound=Struct)
Reloader = Callable[[], Awaitable[Outcome]]


def refusal(error: Exception) -> Outcome:
    """Logs why the new settings were refused, with a traceback if a bug caused it, and returns that."""
    is_bug = not isinstance(error, StationError)
    problem = f"keeping the old settings: {repr(error) if is_bug else error}"
    log.error("%s", problem, exc_info=is_bug)
    return Outcome(problem, is_refused=True)


def read_again(path: Path, running: Settings, at_restart: Iterable[str]) -> tuple[Settings, list[str]]:
    """Returns the settings to use now, and the dotted keys whose changes must wait for a restart.

    Each key in `at_restart` keeps its running value.
    """
    settings = with_own_login(config.load(path), path)
    if settings.station.id != running.station.id:
        raise SettingsError("station.id can only change with a restart")
    waiting = [key for key in at_restart if attrgetter(key)(settings) != attrgetter(key)(running)]
    for key in waiting:
        settings = _with_value(settings, key, attrgetter(key)(running))
    return settings, waiting


def _with_value(section: S, key: str, value: object) -> S:
    """Returns a copy of the section in which the dotted key has this value."""
    name, _, rest = key.partition(".")
    return msgspec.structs.replace(
        section, **{name: _with_value(getattr(section, name), rest, value) if rest else value}
    )


def applied(path: Path, waiting: list[str]) -> Outcome:
    """Logs and returns the outcome of a reload that worked, naming any keys that wait for a restart."""
    if not waiting:
        log.info("new settings from %s are in force", path)
        return Outcome()
    problem = f"the changes under {' and '.join(waiting)} need a restart; the rest is in force"
    log.error("%s", problem)
    return Outcome(problem)


def _address(settings: Settings, process: str) -> str:
    return (
        f"\0stationd-{process}-{hashlib.sha256(bytes(state_directory(settings).resolve())).hexdigest()[:32]}"
    )


@contextlib.asynccontextmanager
async def listening(settings: Settings, process: str, reloader: Reloader) -> AsyncIterator[None]:
    """Runs `reloader` for each request or SIGHUP while the context is open, one reload at a time."""
    turn, loop, tasks = asyncio.Lock(), asyncio.get_running_loop(), set[asyncio.Task[None]]()
    last = Outcome()

    async def reload() -> Outcome:
        nonlocal last
        async with turn:
            return (last := await reloader())

    async def on_connection(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError):
            request = await asyncio.wait_for(reader.read(1), PATIENCE_S)
            writer.write(msgspec.json.encode(await reload() if request == RELOAD else last))

    async def answer_signal() -> None:
        _tell_signal_sender((await reload()).problem)

    def on_signal() -> None:
        tasks.add(task := asyncio.create_task(answer_signal()))
        task.add_done_callback(tasks.discard)

    try:
        server = await asyncio.start_unix_server(on_connection, _address(settings, process))
    except OSError:
        raise StationError(f"{TITLES[process]} of this station is running already") from None
    loop.add_signal_handler(signal.SIGHUP, on_signal)
    with contextlib.closing(server):
        yield


async def _ask(settings: Settings, process: str, request: bytes, patience_s: float) -> Outcome | None:
    """Sends a request to one process and returns its answer, or None if the process is not running."""
    try:
        async with asyncio.timeout(patience_s):
            reader, writer = await asyncio.open_unix_connection(_address(settings, process))
            with contextlib.closing(writer):
                writer.write(request)
                return msgspec.json.decode(await reader.read(1 << 16), type=Outcome)
    except ConnectionRefusedError:
        return None
    except (OSError, *BAD_JSON):
        return Outcome(f"it gave no answer within {patience_s:g} s; see its log")


async def outcomes_of_others(settings: Settings, request: bytes) -> dict[str, Outcome]:
    """Sends a request to each running process but the daemon, and returns the answers by name."""
    outcomes = await asyncio.gather(*(_ask(settings, each, request, OTHERS_PATIENCE_S) for each in PROCESSES))
    return {name: each for name, each in zip(PROCESSES, outcomes, strict=True) if each}


async def ask_others(settings: Settings, own: Outcome) -> Outcome:
    """Has the other processes reload, and joins their problems to `own`, the daemon's outcome.

    If the daemon has refused the settings, the others are not asked.
    """
    if own.is_refused:
        return own
    outcomes = await outcomes_of_others(settings, RELOAD)
    problems = [f"{TITLES[name]}: {each.problem}" for name, each in outcomes.items() if each.problem]
    for problem in problems:
        log.error("%s", problem)
    return Outcome(". ".join(filter(None, [own.problem, *problems])))


async def is_daemon_running(settings: Settings) -> bool:
    return await _ask(settings, "daemon", REPORT, OTHERS_PATIENCE_S) is not None


async def ask_all(settings: Settings) -> Outcome:
    """Has every running process reload, through the daemon if it runs.

    `settings` only serves to find the processes' sockets, so it must name the state directory that they run
    with.
    """
    return await _ask(settings, "daemon", RELOAD, PATIENCE_S) or await ask_others(settings, Outcome())


def _signal_address(pid: int) -> str:
    return f"\0stationd-reload-{pid}"


def ask_by_signal(pid: int) -> None:
    """Sends SIGHUP to the daemon and waits for its answer. Raises unless all settings are in force."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as listener:
        listener.settimeout(PATIENCE_S)
        try:
            listener.bind(_signal_address(pid))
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


def _tell_signal_sender(problem: str) -> None:
    """Sends the outcome to `stationd reload PID`. After a plain SIGHUP nobody listens, which is fine."""
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        sender.setblocking(False)
        sender.sendto(problem.encode(errors="replace"), _signal_address(os.getpid()))
