"""All that drivers read, on the phone and on paper. page/words.json has it in English."""

import re
from importlib.resources import files
from pathlib import Path

import msgspec

from stationd.errors import BAD_JSON, SettingsError

Words = dict[str, str]
_BLANK = re.compile(r"\{(\w+)\}")


def read_words(path: str | None) -> Words:
    """The operator's file replaces any of them."""
    words = msgspec.json.decode((files(__package__) / "page" / "words.json").read_bytes(), type=Words)
    try:
        own = msgspec.json.decode(Path(path).read_text("utf-8-sig"), type=Words) if path else {}
    except UnicodeDecodeError:
        raise SettingsError(f"kiosk.words_file: {path} is not UTF-8; save it as that") from None
    except (OSError, *BAD_JSON) as error:
        raise SettingsError(f"kiosk.words_file: cannot read {path}: {error}") from None
    for key, text in own.items():
        if key not in words:
            raise SettingsError(
                f"kiosk.words_file: {key!r} is no known key; `stationd kiosk --words` prints them"
            )
        if (blanks := set(_BLANK.findall(words[key]))) != set(_BLANK.findall(text)):
            wanted = " and ".join(f"{{{each}}}" for each in sorted(blanks)) or "nothing"
            raise SettingsError(f"kiosk.words_file: {key!r} must have {wanted} in braces")
    if not re.fullmatch(r"[a-z]{2,3}(-[A-Z][a-z]{3})?(-[A-Z]{2})?", own.get("language", "en")):
        raise SettingsError("kiosk.words_file: 'language' must be a tag such as fi or de-AT")
    return words | own


def say(words: Words, key: str, **values: object) -> str:
    return _BLANK.sub(lambda found: str(values[found[1]]), words[key])
