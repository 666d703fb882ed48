"""The station as the console reaches it: the daemon's status, the books, the bridge and the settings file."""

import asyncio
import time
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import Any, TypeVar

import aiohttp
import msgspec

from stationd import reload
from stationd.asking import ask_bridge
from stationd.console.news import DAEMON_DOWN
from stationd.console.store import Store
from stationd.errors import BAD_JSON, SettingsError, StationError
from stationd.health import Health, Problem
from stationd.kiosk.accounts import Accounts
from stationd.messages import ChargerResult
from stationd.paths import directory_of, state_directory
from stationd.settings import Settings
from stationd.setup import saving
from stationd.setup.editing import Changes
from stationd.storage.ledger import Action, Ledger
from stationd.storage.reading import read_ledger

ANSWER_WITHIN_S = 5
_AT_RESTART = ("mqtt", "storage", "console")
_decode = msgspec.json.Decoder(float_hook=Decimal).decode
T = TypeVar("T")
# The types of /api/status would load the controller, which is larger than all of the console.
Status = dict[str, Any]


class Station:
    def __init__(self, settings: Settings, path: Path, store: Store, http: aiohttp.ClientSession) -> None:
        self.settings, self.path, self.store, self.http = settings, path, store, http
        self.accounts = Accounts(directory_of(settings, "kiosk"))
        self.changing = asyncio.Lock()  # A change of settings is worked out and saved under this lock.
        self._reading = asyncio.Lock()  # One reading of the books at a time keeps the memory small.
        self.comparing: asyncio.Task[None] | None = None

    async def reload(self) -> reload.Outcome:
        try:
            self.settings, waiting = reload.read_again(self.path, self.settings, _AT_RESTART)
        except Exception as error:
            return reload.refusal(error)
        return reload.applied(self.path, waiting)

    async def _get(self, path: str) -> bytes:
        url, timeout = f"{self.settings.http.local_url}{path}", aiohttp.ClientTimeout(ANSWER_WITHIN_S)
        async with self.http.get(url, timeout=timeout) as response:
            return await response.read()

    async def status(self) -> Status | None:
        """Gives None if the daemon does not answer."""
        try:
            status = _decode(await self._get("/api/status"))
            return status if status["station"] == self.settings.station.id else None
        except (aiohttp.ClientError, TimeoutError, LookupError, TypeError, *BAD_JSON):
            return None

    async def problems(self) -> list[Problem]:
        try:
            return msgspec.json.decode(await self._get("/healthz"), type=Health).details
        except (aiohttp.ClientError, TimeoutError, *BAD_JSON):
            return [DAEMON_DOWN]

    async def bridge(self, *, with_cards: bool = False) -> ChargerResult | None:
        """Gives None if the bridge does not answer."""
        try:
            return await ask_bridge(self.settings, {"command": "list", "with_cards": with_cards})
        except StationError:
            return None

    async def read_books(self, read: Callable[[Ledger], T]) -> T:
        """A search through years of receipts runs beside the event loop, so that the news goes on."""

        def opened() -> T:
            with read_ledger(state_directory(self.settings)) as ledger:
                return read(ledger)

        async with self._reading:
            return await asyncio.to_thread(opened)

    def note(self, who: str, action: str) -> None:
        self.store.put_action(Action(time.time(), who, action))

    async def change(self, changes: Changes, who: str, action: str) -> str:
        """Gives what is not in force yet, if anything. Raises SettingsError, and then nothing has changed."""
        own_directory = directory_of(self.settings, "console")
        before, text = saving.read_text(self.path), saving.changed_text(self.path, changes)
        try:
            saving.save(self.path, text, own_directory)
            if (outcome := await reload.ask_all(self.settings)).is_refused:
                saving.save(self.path, before, own_directory)
                raise SettingsError(outcome.problem)
        except OSError as error:
            raise SettingsError(f"cannot write {self.path}: {error.strerror}") from None
        self.note(who, action)
        return outcome.problem
