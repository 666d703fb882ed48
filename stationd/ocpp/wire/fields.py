"""Reads the fields of a charger's message, in any spelling that has one meaning."""

import math
import re
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import lru_cache
from typing import Literal, TypeVar

T = TypeVar("T")
Cause = Literal["frame", "missing", "type", "value", "unknown", "unsupported", "internal"]

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
# Three decimals are left out: 1,010 may be a thousand and ten.
_DECIMAL_COMMA = re.compile(r"\d+,(\d{1,2}|\d{4,})", re.ASCII)


class Refusal(Exception):
    """The call gets a CALLERROR. Its text never has a value from the call, which may be a card's number."""

    def __init__(self, cause: Cause, text: str) -> None:
        super().__init__(text)
        self.cause = cause


@lru_cache(maxsize=1024)
def _bare(word: str) -> str:
    return re.sub(r"[\W_]", "", word).lower()


def bare(word: str) -> str:
    """Returns the word in lower case, without spaces or punctuation."""
    return _bare(word[:64])


def match(word: str | None, words: Iterable[str]) -> str | None:
    """Returns the one of `words` that `word` is a spelling of, if any."""
    return next((each for each in words if word and bare(each) == bare(word)), None)


def valid_text(text: str) -> str:
    """Replaces lone surrogates, which JSON can spell but UTF-8 cannot encode."""
    return text.encode(errors="replace").decode()


class Fields:
    """Each reader gives None for a field that is absent, or that cannot be read."""

    def __init__(self, value: object) -> None:
        if isinstance(value, list) and len(value) == 1:
            value = value[0]
        self._values = {bare(key): each for key, each in value.items()} if isinstance(value, dict) else {}

    def raw(self, name: str) -> object:
        return self._values.get(bare(name))

    def need(self, name: str, value: T | None) -> T:
        """Returns the value that was read from a required field, or refuses the call if there is none."""
        if value is None:
            if self.raw(name) is None:
                raise Refusal("missing", f"{name} is missing")
            raise Refusal("value" if isinstance(self.raw(name), str) else "type", f"{name} cannot be read")
        return value

    def text(self, name: str) -> str | None:
        value = self.raw(name)
        if type(value) is int or type(value) is float:
            value = str(value)
        return valid_text(value[:200]).strip(" \t\r\n\0") or None if isinstance(value, str) else None

    def number(self, name: str) -> float | None:
        text = self.text(name) or ""
        if _DECIMAL_COMMA.fullmatch(text):
            text = text.replace(",", ".")
        return number if _NUMBER.fullmatch(text) and math.isfinite(number := float(text)) else None

    def integer(self, name: str) -> int | None:
        if re.fullmatch(r"-?[0-9]+", text := self.text(name) or ""):
            return int(text)  # A float would round a large number.
        number = self.number(name)
        return int(number) if number is not None and number.is_integer() else None

    def flag(self, name: str) -> bool:
        return self.raw(name) is True or match(self.text(name), ("true", "1")) is not None

    def choice(self, name: str, words: Iterable[str]) -> str | None:
        return match(self.text(name), words)

    def unix_s(self, name: str) -> float | None:
        try:
            time = datetime.fromisoformat((self.text(name) or "").upper())
            return (time if time.tzinfo else time.replace(tzinfo=UTC)).timestamp()
        except (ValueError, OverflowError):
            return None

    def part(self, name: str) -> "Fields":
        return Fields(self.raw(name))

    def parts(self, name: str) -> list["Fields"]:
        value = self.raw(name)
        return [Fields(each) for each in (value if isinstance(value, list) else [value]) if each]
