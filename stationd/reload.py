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
    problem: str = ""  # It is empty if all of the settings are in force.
    is_refused: bool = False  # The old settings are still in force, all of them.


S = TypeVar("S", bound=Struct)
Reloader = Callable[[], Awaitable[Outcome]]


def refusal(error: Exception) -> Outcome:
    is_ours = not isinstance(error, StationError)
    problem = f"keeping the old settings: {repr(error) if is_ours else error}"
    log.error("%s", problem, exc_info=is_ours)
    return Outcome(problem, is_refused=True)


def read_again(path: Path, running: Settings, at_restart: Iterable[str]) -> tuple[Settings, list[str]]:
    """Gives the settings to use now, and those of the dotted keys `at_restart` that must wait for one."""
    settings = with_own_login(config.load(path), path)
    if settings.station.id != running.station.id:
        raise SettingsError("station.id can only change with a restart")
    waiting = [key for key in at_restart if attrgetter(key)(settings) != attrgetter(key)(running)]
    for key in waiting:
        settings = _with(settings, key, attrgetter(key)(running))
    return settings, waiting


def _with(section: S, key: str, value: object) -> S:
    name, _, rest = key.partition(".")
    return msgspec.structs.replace(
        section, **{name: _with(getattr(section, name), rest, value) if rest else value}
    )


def applied(path: Path, waiting: list[str]) -> Outcome:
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
    """Meanwhile a request or a SIGHUP runs `reloader`, one at a time."""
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
        _answer((await reload()).problem)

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
    """Gives None if that process is not running."""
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
    """Of those processes besides the daemon that are running."""
    outcomes = await asyncio.gather(*(_ask(settings, each, request, OTHERS_PATIENCE_S) for each in PROCESSES))
    return {name: each for name, each in zip(PROCESSES, outcomes, strict=True) if each}


async def ask_others(settings: Settings, own: Outcome) -> Outcome:
    """`own` is how it went in the daemon."""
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
    """These are the settings that the processes run with."""
    return await _ask(settings, "daemon", RELOAD, PATIENCE_S) or await ask_others(settings, Outcome())


def _signal_address(pid: int) -> str:
    return f"\0stationd-reload-{pid}"


def ask_by_signal(pid: int) -> None:
    """Raises unless all of the settings are now in force."""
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


def _answer(problem: str) -> None:
    """Nobody listens after a bare SIGHUP."""
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        sender.setblocking(False)
        sender.sendto(problem.encode(errors="replace"), _signal_address(os.getpid()))
