"""Forms whose fields are keys of the settings file."""

import re
from collections.abc import Iterable
from decimal import Decimal

from stationd.config import is_true
from stationd.console.pages import Page
from stationd.errors import SettingsError, WrongSetting
from stationd.setup.editing import Changes, Key, as_written, value_at
from stationd.setup.fields import Field, WrongAnswer, read_answer
from stationd.setup.saving import read_text


def stored_values(page: Page, fields: Iterable[Field], section: Key = ()) -> dict[str, str | None]:
    """Each as its field shows it. None stands for a table, which no field can hold."""
    tree, values = as_written(read_text(page.station.path)), dict[str, str | None]()
    for field in fields:
        value = value_at(tree, (*section, *field.name.split(".")))
        if not isinstance(value, str):
            values[field.name] = field.default if value is None else None
        elif field.kind == "switch":
            values[field.name] = "on" * is_true(value)
        else:
            values[field.name] = (
                f"{(Decimal(value) / 60).normalize():f}"[:12] if field.kind == "minutes" else value
            )
    return values


def changes(page: Page, fields: Iterable[Field], section: Key = ()) -> dict[Key, object]:
    """Only of the fields that were changed on the page, so that a newer edit of the file is not undone."""
    found: dict[Key, object] = {}
    for field in fields:
        if f"was_{field.name}" in page.form and page.text(field.name) != page.text(f"was_{field.name}"):
            try:
                found[(*section, *field.name.split("."))] = read_answer(field, page.text(field.name))
            except WrongAnswer as wrong:
                page.errors[wrong.name] = str(wrong)
    return found


def _with_labels(problem: str, fields: Iterable[Field]) -> str:
    """A problem may name other keys, which the owner knows only by their labels."""
    labels = {
        name: f"“{each.label}”" for each in fields for name in (each.name, each.name.rpartition(".")[2])
    }
    return re.sub(r"[a-z.]+_[a-z_.]*[a-z]", lambda key: labels.get(key[0], key[0]), problem)


def _place(page: Page, fields: list[Field], key: str, problem: str) -> None:
    """Puts the problem beside the field of that key; or of a key within it, if a whole section is missing."""
    if key.startswith("station.hours"):
        page.errors["hours"] = f"A row {problem}."
    elif not (field := next((each for each in fields if f"{each.name}.".startswith(f"{key}.")), None)):
        page.errors[""] = f"{key} {problem}"
    elif problem.startswith("is missing"):
        page.errors[field.name] = "This needs an answer too."
    else:
        problem = problem.removesuffix(", or null").replace("seconds", "minutes")
        page.errors[field.name] = f"This {_with_labels(problem, fields)}."


async def save(
    page: Page, fields: Iterable[Field], wanted: Changes, action: str, prefix: str = ""
) -> str | None:
    """Gives the notice for the owner; or None, with the reasons in the page's errors."""
    if page.errors:
        return None
    try:
        return await page.change(wanted, action)
    except WrongSetting as error:
        _place(page, list(fields), error.key.removeprefix(prefix), error.problem)
    except SettingsError as error:
        page.errors[""] = str(error)
    return None
