"""The console's password, or the one-time code with which the first one is set."""

import hmac
import secrets
from pathlib import Path

import msgspec
from msgspec import Struct

from stationd.errors import BAD_JSON, StationError
from stationd.private_files import write_whole

FILE_NAME, FORMAT = "console-login.json", 1
LEAST_CHARACTERS, MOST_CHARACTERS = 10, 500
_CODE_LETTERS = "23456789ABCDEFGHJKMNPQRSTUVWXYZ"  # No two of these look alike.
# OWASP lists these costs for Argon2id. Its choices with more memory would not fit a small board's budget.
_COSTS = {"memory_cost": 7168, "time_cost": 5, "parallelism": 1}


class _Version(Struct):
    format: int


class Stored(_Version):
    password_hash: str | None = None
    code: str | None = None


class Login:
    """The file is read each time, so a reset on the board takes effect at once."""

    def __init__(self, directory: Path) -> None:
        self._path = directory / FILE_NAME

    def _read(self) -> Stored:
        try:
            data = self._path.read_bytes()
            if (stored := msgspec.json.decode(data, type=_Version).format) > FORMAT:
                raise StationError(f"{self._path} has format {stored}, from a newer stationd; upgrade")
            return msgspec.json.decode(data, type=Stored)
        except FileNotFoundError:
            return self.reset()
        except (OSError, *BAD_JSON) as error:
            raise StationError(f"cannot read {self._path}: {error}; `stationd password` resets it") from None

    def _write(self, stored: Stored) -> Stored:
        self._path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_whole(self._path, msgspec.json.encode(stored))
        return stored

    def reset(self) -> Stored:
        groups = ("".join(secrets.choice(_CODE_LETTERS) for _ in range(4)) for _ in range(3))
        return self._write(Stored(FORMAT, code="-".join(groups)))

    def code(self) -> str | None:
        """There is one only until a password is set."""
        return self._read().code

    def password_hash(self) -> str | None:
        return self._read().password_hash

    def is_code(self, typed: str) -> bool:
        def bare(text: str) -> bytes:
            return "".join(filter(str.isalnum, text)).upper().encode()

        return (code := self.code()) is not None and hmac.compare_digest(bare(typed), bare(code))

    def set_password(self, password: str) -> None:
        from argon2 import PasswordHasher

        self._write(Stored(FORMAT, PasswordHasher(**_COSTS).hash(password)))  # type: ignore[arg-type]

    def is_password(self, typed: str) -> bool:
        from argon2 import PasswordHasher, exceptions

        try:
            return PasswordHasher().verify(self.password_hash() or "", typed)
        except (exceptions.VerificationError, exceptions.InvalidHashError):
            return False
