"""What the operator's commands share: they send a command, and wait for its result."""

import asyncio
import secrets
from collections.abc import Callable
from typing import Any, TypeVar

import aiomqtt
import click
import msgspec
from msgspec.structs import replace

from stationd.cli.base import json_option, print_json, settings_option
from stationd.errors import SettingsError, StationError
from stationd.messages import Command, CommandResult, encode
from stationd.mqtt import new_client
from stationd.settings import Settings

ONLINE_WITHIN_S, ANSWER_WITHIN_S = 3, 10
F = TypeVar("F", bound=Callable[..., None])


def operator_options(command: F) -> F:
    for option in (
        json_option,
        click.option("--password-file", metavar="FILE", help="The password of that login."),
        click.option("--username", help="A login at the broker, in place of the one in the settings."),
        settings_option,
    ):
        command = option(command)
    return command


def send(
    fields: dict[str, Any], settings: Settings, username: str | None, password_file: str | None, as_json: bool
) -> None:
    try:
        command = msgspec.json.decode(encode({"command_id": secrets.token_hex(8), **fields}), type=Command)
    except (msgspec.ValidationError, UnicodeEncodeError) as error:
        raise SettingsError(f"no valid command: {error}") from None
    mqtt = settings.mqtt
    if username or password_file:
        if not (username := username or mqtt.username):
            raise SettingsError("--password-file needs --username")
        if not password_file and mqtt.password_file:
            raise SettingsError("--username needs --password-file")
        mqtt = replace(mqtt, username=username, password_file=password_file)
    try:
        result = asyncio.run(_ask(replace(settings, mqtt=mqtt), command))
    except (aiomqtt.MqttError, OSError) as error:
        raise StationError(
            f"cannot use the MQTT broker at {mqtt.host}:{mqtt.port}: {error}; "
            "check that it runs, and the login"
        ) from None
    if as_json:
        print_json(result)
    if result.result == "refused":
        raise StationError(f"refused: {result.message}")
    if not as_json:
        click.echo(f"{result.result.capitalize()}: {result.message}.")


async def _ask(settings: Settings, command: Command) -> CommandResult:
    """Nothing is sent to a daemon that is away, since it would obey later, with nobody there to see it."""
    root, is_sent = settings.topic_root, False
    async with new_client(settings.mqtt, settings.client_id(f"c{secrets.token_hex(3)}")) as client:
        await client.subscribe([(f"{root}/command_result", 1), (f"{root}/availability", 1)])
        try:
            async with asyncio.timeout(ONLINE_WITHIN_S) as timeout:
                async for message in client.messages:
                    if message.payload == b"online" and not is_sent:
                        timeout.reschedule(asyncio.get_running_loop().time() + ANSWER_WITHIN_S)
                        is_sent = True
                        await client.publish(f"{root}/command", encode(command), qos=1)
                    elif command.command_id.encode() in message.payload:
                        return msgspec.json.decode(message.payload, type=CommandResult)
        except TimeoutError:
            pass
    if not is_sent:
        raise StationError(f"no daemon is online under {root}/, so nothing was done; is it running?")
    raise StationError(
        f"no answer in {ANSWER_WITHIN_S} s. The broker's access list must let this login write "
        f"{root}/command: try --username and --password-file. If the daemon's disk is full, the command "
        "waits for it. It is safe to repeat"
    )
