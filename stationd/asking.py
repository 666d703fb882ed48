"""Sends an owner's command through the broker, and waits for its result."""

import asyncio
import secrets
from typing import Any, TypeVar

import aiomqtt
import msgspec

from stationd.errors import SettingsError, StationError
from stationd.messages import ChargerCommand, ChargerResult, Command, CommandResult, encode
from stationd.mqtt import new_client
from stationd.settings import Settings

ONLINE_WITHIN_S, ANSWER_WITHIN_S, CHARGER_WITHIN_S = 3, 10, 45
Asked = TypeVar("Asked", Command, ChargerCommand)
Answer = TypeVar("Answer", CommandResult, ChargerResult)


def _new_command(kind: type[Asked], fields: dict[str, Any]) -> Asked:
    """Builds a command with a fresh id, and validates its fields as the receiver will.

    A field comes from the user, and may hold bytes that are not Unicode.
    """
    try:
        return msgspec.json.decode(encode({"command_id": secrets.token_hex(8), **fields}), type=kind)
    except (msgspec.ValidationError, UnicodeEncodeError) as error:
        raise SettingsError(f"no valid command: {error}") from None


def _client(settings: Settings) -> aiomqtt.Client:
    return new_client(settings.mqtt, settings.client_id(f"c{secrets.token_hex(3)}"))


def _no_broker(settings: Settings, error: Exception) -> StationError:
    where = f"{settings.mqtt.host}:{settings.mqtt.port}"
    cure = "check that it runs, and the login. On an installed board, use sudo"
    return StationError(f"cannot use the MQTT broker at {where}: {error}; {cure}")


async def _send_and_wait(
    client: aiomqtt.Client, topic: str, command: Command | ChargerCommand, kind: type[Answer], within_s: float
) -> Answer:
    """Publishes the command and returns the first message with its id, or raises TimeoutError."""
    async with asyncio.timeout(within_s):
        await client.publish(topic, encode(command), qos=1)
        while command.command_id.encode() not in (payload := (await anext(client.messages)).payload):
            pass
    return msgspec.json.decode(payload, type=kind)


async def ask_daemon(settings: Settings, fields: dict[str, Any]) -> CommandResult:
    """Sends a command to the daemon and returns the result.

    Nothing is sent while the daemon is offline, since it would obey later, with nobody there to see it.
    """
    command, root = _new_command(Command, fields), settings.topic_root
    problem = f"no daemon is online under {root}/, so nothing was done; is it running?"
    try:
        async with _client(settings) as client:
            await client.subscribe([(f"{root}/command_result", 1), (f"{root}/availability", 1)])
            async with asyncio.timeout(ONLINE_WITHIN_S):
                while (await anext(client.messages)).payload != b"online":
                    pass
            problem = (
                f"no answer in {ANSWER_WITHIN_S} s. The broker's access list must let this login write "
                f"{root}/command: try --username and --password-file. If the daemon's disk is full, the "
                "command waits for it. It is safe to repeat"
            )
            return await _send_and_wait(client, f"{root}/command", command, CommandResult, ANSWER_WITHIN_S)
    except TimeoutError:
        raise StationError(problem) from None
    except (aiomqtt.MqttError, OSError) as error:
        raise _no_broker(settings, error) from None


async def ask_bridge(settings: Settings, fields: dict[str, Any]) -> ChargerResult:
    """Sends a command to a charger through the OCPP bridge, and returns the result.

    A `list` is sent first. The bridge answers that at once, so a stopped bridge is not mistaken for a slow
    charger.
    """
    command, topic = _new_command(ChargerCommand, fields), f"{settings.topic_root}/charger_command"
    problem = (
        "the OCPP bridge does not answer, so nothing was done. Check that it runs, and that the broker's "
        f"access list lets this login write {topic}"
    )
    try:
        async with _client(settings) as client:
            await client.subscribe(f"{settings.topic_root}/charger_result", 1)
            probe = (
                command if command.command == "list" else _new_command(ChargerCommand, {"command": "list"})
            )
            listing = await _send_and_wait(client, topic, probe, ChargerResult, ONLINE_WITHIN_S)
            if probe is command:
                return listing
            problem = f"the OCPP bridge gave no result within {CHARGER_WITHIN_S} s"
            return await _send_and_wait(client, topic, command, ChargerResult, CHARGER_WITHIN_S)
    except TimeoutError:
        raise StationError(problem) from None
    except (aiomqtt.MqttError, OSError) as error:
        raise _no_broker(settings, error) from None
