import asyncio
from typing import Any

import click

from stationd.asking import ask_bridge
from stationd.cli.base import print_json, printable
from stationd.cli.operator import operator_options, with_login
from stationd.errors import StationError
from stationd.settings import Settings

_ARGUMENTS: dict[str, list[list[str]]] = {
    "reset": [[]],
    "unlock": [["connector"]],
    "get": [[], ["key"]],
    "set": [["key", "value"]],
}


def _fields(action: str, arguments: tuple[str, ...]) -> dict[str, Any]:
    """Names the action's positional arguments as fields of a command, and checks how many there are."""
    names = next((each for each in _ARGUMENTS[action] if len(each) == len(arguments)), None)
    if names is None:
        raise click.UsageError(
            f"{action} takes {' and '.join(_ARGUMENTS[action][-1]).upper() or 'nothing more'}"
        )
    fields: dict[str, Any] = dict(zip(names, arguments, strict=True))
    if "connector" in fields:
        fields["connector"] = click.IntRange(1).convert(fields["connector"], None, None)
    return fields


@click.command(context_settings={"ignore_unknown_options": True})
@click.argument("charger_id", metavar="ID")
@click.argument("action", type=click.Choice(list(_ARGUMENTS)))
@click.argument("arguments", nargs=-1)
@click.option("--hard", is_flag=True, help="With reset: restart the whole charger, not only its software.")
@operator_options
def charger(
    charger_id: str,
    action: str,
    arguments: tuple[str, ...],
    hard: bool,
    settings: Settings,
    as_json: bool,
    by: str | None,
    **login: str | None,
) -> None:
    """Tell an OCPP charger to: reset | unlock CONNECTOR | get [KEY] | set KEY VALUE.

    It prints the charger's own answer, with secrets masked, and exits with 1 if the charger refuses.
    """
    fields = {"command": action, "charger": charger_id, "hard": hard, "by": by, **_fields(action, arguments)}
    result = asyncio.run(ask_bridge(with_login(settings, **login), fields))
    if as_json:
        print_json(result)
    if result.result != "done":
        raise StationError(printable(f"{charger_id}: {result.message}"))
    if as_json:
        return
    for each in result.settings:
        click.echo(printable(f"{each.key} = {each.value or ''}{'  (read only)' * each.readonly}"))
    if not result.settings:
        click.echo(f"{charger_id}: {result.message}.")
