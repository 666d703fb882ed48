"""A question to the owner, and the reading of the answer."""

import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Literal, NamedTuple


class Field(NamedTuple):
    name: str
    label: str
    hint: str = ""
    # Minutes are stored as seconds. A choice offers only its `choices`; a text may suggest some.
    kind: Literal["text", "number", "minutes", "switch", "choice", "password"] = "text"
    choices: Mapping[str, str] = {}
    default: str = ""


class WrongAnswer(Exception):
    def __init__(self, name: str, problem: str) -> None:
        super().__init__(problem)
        self.name = name


def read_number(name: str, text: str) -> Decimal:
    """A decimal comma is taken, unless it could be a mark between thousands."""
    if re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", text):
        raise WrongAnswer(name, "That could be read in two ways. Write it with no mark between thousands.")
    if not re.fullmatch(r"-?(\d{1,12}([.,]\d{0,9})?|[.,]\d{1,9})", text, re.ASCII):
        raise WrongAnswer(name, "Enter a number, such as 12 or 0.45.")
    return Decimal(text.replace(",", "."))


def read_answer(field: Field, text: str) -> str | bool | None:
    """Gives the value as the settings file has it, or None for no answer."""
    if field.kind == "switch":
        return bool(text)
    if not (text := text.strip()):
        return None
    if field.kind == "choice" and text not in field.choices:
        raise WrongAnswer(field.name, f"Choose one of {', '.join(field.choices)}.")
    if field.kind == "minutes":
        return f"{(60 * read_number(field.name, text)).normalize():f}"
    return f"{read_number(field.name, text):f}" if field.kind == "number" else text
