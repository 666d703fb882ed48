"""Every topic under `<prefix>/<station id>/`, with who writes it and who reads it.

The broker's access list, each process's subscriptions, and the check that a setting names none of the
station's own topics all come from this table. `stationd.messages` declares the payloads.
"""

import hashlib
import re
from enum import StrEnum
from typing import NamedTuple


class Role(StrEnum):
    DAEMON = "daemon"
    BRIDGE = "ocpp"
    KIOSK = "kiosk"
    PRICES = "prices"
    OPERATOR = "operator"  # The console and the owner's commands have this role.
    METER = "meter"
    HOME_ASSISTANT = "homeassistant"
    CHARGER = "charger"  # A charger that speaks MQTT itself may use only its own port's topics.


class Topic(NamedTuple):
    name: str  # A + stands for a port's number.
    writers: tuple[Role, ...]
    listeners: tuple[Role, ...] = ()  # Our own process for each of these roles subscribes to the topic.
    readers: tuple[Role, ...] = ()  # A program with one of these roles may read the topic too.


_DAEMON, _BRIDGE, _KIOSK, _PRICES, _OPERATOR, _METER, _HOME, _CHARGER = Role
TOPICS = (
    Topic("arrival", (_KIOSK, _BRIDGE), (_DAEMON,)),
    Topic("departure", (_KIOSK, _BRIDGE), (_DAEMON,)),
    Topic("tariff", (_PRICES,), (_DAEMON, _PRICES)),
    Topic("command", (_OPERATOR,), (_DAEMON,)),
    Topic("start", (_KIOSK,), (_DAEMON,)),
    Topic("defer", (_KIOSK,), (_DAEMON,)),
    Topic("hurry", (_KIOSK,), (_DAEMON,)),
    Topic("resend", (_KIOSK,), (_DAEMON,)),
    Topic("power_limit", (_METER,), (_DAEMON,)),
    Topic("grid", (_METER,), (_DAEMON,)),
    Topic("payment", (_KIOSK,), (_DAEMON,)),
    Topic("payment_problems", (_KIOSK,), (_DAEMON,)),
    Topic("offer", (_DAEMON,), (_KIOSK,)),
    Topic("queue", (_DAEMON,), (_KIOSK,)),
    Topic("codes", (_DAEMON,), (_KIOSK,)),
    Topic("ports", (_DAEMON,), (_KIOSK,)),
    Topic("summary", (_DAEMON,), (), (_HOME,)),
    Topic("schedule", (_DAEMON,), (_KIOSK,)),
    Topic("port/+/assignment", (_DAEMON,), (_KIOSK, _BRIDGE), (_CHARGER,)),
    Topic("port/+/status", (_BRIDGE, _CHARGER), (_DAEMON, _KIOSK)),
    Topic("decision", (_DAEMON,), (_KIOSK, _BRIDGE)),
    Topic("receipt", (_DAEMON,), (_KIOSK, _BRIDGE)),
    Topic("adjustment", (_DAEMON,), (_KIOSK,), (_BRIDGE, _OPERATOR)),
    Topic("settled", (_DAEMON,), (_KIOSK,)),
    Topic("idle_fees", (_DAEMON,), (_KIOSK,)),
    Topic("plan", (_DAEMON,), (), (_KIOSK,)),
    Topic("error", (_DAEMON,), (_KIOSK,), (_OPERATOR,)),
    Topic("command_result", (_DAEMON,), (_OPERATOR,)),
    Topic("charger_command", (_OPERATOR,), (_BRIDGE,)),
    Topic("charger_result", (_BRIDGE,), (_OPERATOR,)),
    Topic("sync", (_DAEMON,), (_DAEMON,)),
    Topic("availability", (_DAEMON,), (_KIOSK, _BRIDGE, _OPERATOR), (_CHARGER, _HOME)),
)


def subscriptions(role: Role, *, but: tuple[str, ...] = ()) -> list[str]:
    """Lists the topics to which our process with this role subscribes, except those in `but`."""
    return [each.name for each in TOPICS if role in each.listeners and each.name not in but]


def is_own(name: str) -> bool:
    """Whether this name, without the station's root, is one of the station's topics."""
    return name.startswith("port/") or any(each.name == name for each in TOPICS)


def discovery_root(topic_root: str) -> str:
    """Returns the topic under which Home Assistant looks for the station's sensors.

    Home Assistant allows few characters in a name, so a digest keeps similar roots apart.
    """
    name, digest = re.sub(r"[^A-Za-z0-9]+", "_", topic_root), hashlib.sha256(topic_root.encode()).hexdigest()
    return f"homeassistant/sensor/{name}_{digest[:6]}"
