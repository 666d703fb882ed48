"""All that drivers read, on the phone and on paper. page/words.json has it in English."""

import re
from importlib.resources import files
from pathlib import Path

import msgspec

from stationd.errors import BAD_JSON, SettingsError

Words = dict[str, str]
SHIPPED = ("en", "de", "fr", "nl")
_PLACEHOLDER = re.compile(r"\{(\w+)\}")


def _shipped(language: str) -> Words:
    name = f"words.{language}.json" if language in SHIPPED[1:] else "words.json"
    return msgspec.json.decode((files(__package__) / "page" / name).read_bytes(), type=Words)


def read_words(path: str | None) -> Words:
    """Gives the station's own words: the operator's file laid over the shipped words of its language.

    For a language that is not shipped, what the file leaves out stays in English.
    """
    english = _shipped("en")
    try:
        own = msgspec.json.decode(Path(path).read_text("utf-8-sig"), type=Words) if path else {}
    except UnicodeDecodeError:
        raise SettingsError(f"kiosk.words_file: {path} is not UTF-8; save it as that") from None
    except (OSError, *BAD_JSON) as error:
        raise SettingsError(f"kiosk.words_file: cannot read {path}: {error}") from None
    for key, text in own.items():
        if key not in english:
            raise SettingsError(
                f"kiosk.words_file: {key!r} is no known key; `stationd kiosk --words` prints them"
            )
        if (placeholders := set(_PLACEHOLDER.findall(english[key]))) != set(_PLACEHOLDER.findall(text)):
            wanted = " and ".join(f"{{{each}}}" for each in sorted(placeholders)) or "nothing"
            raise SettingsError(f"kiosk.words_file: {key!r} must have {wanted} in braces")
    if not re.fullmatch(r"[a-z]{2,3}(-[A-Z][a-z]{3})?(-[A-Z]{2})?", own.get("language", "en")):
        raise SettingsError("kiosk.words_file: 'language' must be a tag such as fi or de-AT")
    return _shipped(own.get("language", "en").partition("-")[0]) | own


class Languages:
    """The station's own words stand in for English, and for the shipped ones of their language."""

    def __init__(self, own: Words) -> None:
        self._own, self._words = own, {language: _shipped(language) for language in SHIPPED[1:]}
        self._words |= {"en": own, own["language"].partition("-")[0]: own}

    def chosen(self, accept_language: str) -> str:
        """Picks the first known language of an Accept-Language header. Browsers list them by preference."""
        asked = (re.split("[-;]", each.strip().lower())[0] for each in accept_language.split(","))
        return next((each for each in asked if each in self._words), "en")

    def words(self, language: str) -> Words:
        return self._words.get(language, self._own)


def say(words: Words, key: str, **values: object) -> str:
    return _PLACEHOLDER.sub(lambda found: str(values[found[1]]), words[key])
