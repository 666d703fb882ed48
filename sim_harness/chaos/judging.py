"""What the checkers share."""

import json
from decimal import Decimal
from typing import Any

Document = dict[str, Any]


class Violation(BaseException):
    """A broken invariant. It is no Exception, since the daemon would catch that and go on."""


def require(holds: object, invariant: str, detail: object) -> None:
    if not holds:
        raise Violation(f"{invariant}: {detail}")


def parse(payload: bytes) -> Document:
    document: Document = json.loads(payload, parse_float=Decimal)
    return document
