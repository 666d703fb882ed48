"""Who may join, by a personal link. The file holds only a hash of each link's key."""

import fcntl
import hashlib
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

import msgspec
from msgspec import Struct

from stationd.errors import BAD_JSON, SettingsError, StationError
from stationd.private_files import write_whole

FILE_NAME, FORMAT = "accounts.json", 1
MOST_NAME_CHARACTERS = 64


class Account(Struct):
    """An entry of accounts.json, and so part of the stored format."""

    key_sha256: str | None  # It is None once the link has been revoked.
    added_at: datetime


class _Version(Struct):
    format: int


class _File(_Version):
    accounts: dict[str, Account]


def digest(secret: str) -> str:
    """Hashes a key or a token. Both are random, so a quick hash is enough."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


class Accounts:
    def __init__(self, directory: Path) -> None:
        self._path = directory / FILE_NAME
        self._names: dict[str, str] = {}
        self._read_from: object = None

    def read(self) -> dict[str, Account]:
        try:
            data = self._path.read_bytes()
            if (stored := msgspec.json.decode(data, type=_Version).format) > FORMAT:
                raise StationError(f"{self._path} has format {stored}, from a newer stationd; upgrade")
            return msgspec.json.decode(data, type=_File).accounts
        except FileNotFoundError:
            return {}
        except (OSError, *BAD_JSON) as error:
            raise StationError(f"cannot read {self._path}: {error}") from None

    def name_of(self, key: str) -> str | None:
        return self._names_by_hash().get(digest(key))

    def is_revoked(self, name: str) -> bool:
        return name not in self._names_by_hash().values()

    def _names_by_hash(self) -> dict[str, str]:
        """The valid accounts. The file is read again when it changes, so a revoked link fails at once."""
        found = self._path.stat() if self._path.exists() else None
        if (version := found and (found.st_ino, found.st_mtime_ns, found.st_size)) != self._read_from:
            self._names = {each.key_sha256: name for name, each in self.read().items() if each.key_sha256}
            self._read_from = version
        return self._names

    def add(self, name: str) -> str:
        """Adds an account, and gives the key for its personal link."""
        if not (0 < len(name) <= MOST_NAME_CHARACTERS and name.isprintable() and name == name.strip()):
            raise SettingsError(
                f"a name is 1 to {MOST_NAME_CHARACTERS} characters, with no space at either end"
            )
        with self._changing() as accounts:
            if name in accounts and accounts[name].key_sha256:
                raise SettingsError(f"{name!r} has a link already; for a new one, revoke that first")
            key = secrets.token_urlsafe(24)
            accounts[name] = Account(digest(key), datetime.now(UTC).replace(microsecond=0))
        return key

    def revoke(self, name: str) -> None:
        with self._changing() as accounts:
            if name not in accounts:
                raise SettingsError(f"there is no account {name!r}; `stationd accounts list` shows them")
            accounts[name].key_sha256 = None

    @contextmanager
    def _changing(self) -> Iterator[dict[str, Account]]:
        """Gives the accounts under a lock, and writes them back after the block has changed them."""
        directory = self._path.parent
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = os.open(directory, os.O_RDONLY)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield (accounts := self.read())
            write_whole(self._path, msgspec.json.format(msgspec.json.encode(_File(FORMAT, accounts))))
        finally:
            os.close(lock)
