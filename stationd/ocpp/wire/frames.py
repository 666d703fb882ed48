"""OCPP-J frames: read leniently, and checked against the schemas, strictly for what we send.

The `ocpp` library gives the schemas. Its ChargePoint is not used: that refuses a whole frame for one flaw,
leaves a broken one unanswered, and queues unasked-for answers without limit.
"""

import json
import re
from collections.abc import Iterator
from functools import cache
from importlib.resources import files
from itertools import islice
from typing import Any

from ocpp.messages import get_validator  # type: ignore[import-untyped]

from stationd.ocpp.wire.fields import bare

CALL, RESULT, ERROR = 2, 3, 4
SMALL_BYTES = 8192  # A larger frame is too slow to check for flaws that do not matter.
Payload = dict[str, Any]

_DECODER = json.JSONDecoder(strict=False)
_REPAIR_BYTES = 1 << 20
_PART = re.compile(
    r"""(?P<text>"(?:[^"\\]++|\\.)*+"?)
    |(?P<quoted>'[^'"\\]*+')
    |(?P<last_comma>,\s*+(?=[]}]))
    |:\s*+(?P<split_number>-?[0-9]++[, ][0-9]++)(?=\s*+[,}])
    |(?P<no_value>:\s*+(?=[,}]))
    |(?P<word>[^][{}:,"'\s]++)""",
    re.DOTALL | re.VERBOSE,
)
_JSON_WORD = re.compile(r"true|false|null|-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][-+]?[0-9]+)?")
_HEAD = re.compile(r'\[\s*"?([0-9])"?\s*,\s*(?:"([\w.:-]{1,64})"|([0-9]{1,20})\s*,)?')
_FLAWS = {
    "type": "has the wrong type",
    "enum": "has a value that OCPP lacks",
    "maxLength": "is too long",
    "minItems": "is empty",
    "required": "lacks a field",
    "additionalProperties": "has an extra field",
}


def _repaired(part: re.Match[str]) -> str:
    """Rewrites one piece of broken JSON. A bare word such as nan becomes text, for its reader to judge."""
    match part.lastgroup:
        case "quoted":
            return json.dumps(part[0][1:-1])
        case "split_number":
            return ":" + json.dumps(part["split_number"])
        case "last_comma":
            return ""
        case "no_value":
            return ":null"
        case "word" if not _JSON_WORD.fullmatch(part[0]):
            return json.dumps(part[0])
    return part[0]


def decode(data: bytes) -> tuple[list[Any], bool]:
    """Returns the frame, and whether it is whole. One beyond repair gives at most its kind and id."""
    text = data.decode(errors="replace").lstrip("\ufeff \t\r\n")
    for _ in range(2):
        try:
            frame, _end = _DECODER.raw_decode(text)
        except (ValueError, RecursionError):
            text = _PART.sub(_repaired, text) if len(text) <= _REPAIR_BYTES else text[:100]
        else:
            if not isinstance(frame, list):
                return [], False
            return [int(frame[0]), *frame[1:]] if frame[:1] in (["2"], ["3"], ["4"]) else frame, True
    head = _HEAD.match(text)
    return [int(head[1]), int(head[3]) if head[3] else head[2]] if head else [], False


def encode(frame: list[Any]) -> str:
    return json.dumps(frame, separators=(",", ":"))


@cache
def actions(version: str) -> dict[str, str]:
    """Returns all of that version's actions, by their bare names."""
    folder = files("ocpp") / f"v{version.replace('.', '')}" / "schemas"
    names = (each.name.removesuffix("Response.json") for each in folder.iterdir() if "Response." in each.name)
    return {bare(name): name for name in names}


def flaws(kind: int, action: str, payload: object, version: str) -> Iterator[str]:
    """Describes how a payload breaks its schema. No value is quoted, so each kind of flaw has one text."""
    for error in islice(get_validator(kind, action, version).iter_errors(payload), 10):
        path = [
            action + "'s answer" * (kind == RESULT),
            *(p for p in error.absolute_path if isinstance(p, str)),
        ]
        yield f"{'.'.join(path)} {_FLAWS.get(error.validator, 'is off the schema')}"


def checked(kind: int, action: str, payload: Payload, version: str) -> Payload:
    get_validator(kind, action, version).validate(payload)
    return payload
