"""Shows the station in Home Assistant, by MQTT discovery.

Every sensor reads one field of the topic `summary`.
"""

import asyncio
import time
from collections.abc import Iterator
from decimal import Decimal
from typing import get_args

from stationd.core.station import Station
from stationd.daemon.engine import Engine
from stationd.messages import PublicState, encode
from stationd.topics import discovery_root
from stationd.web.power import site_power
from stationd.web.status import earnings_today

LOOK_EVERY_S, REPEAT_S = 2, 60
Document = dict[str, object]


def _sensors(engine: Engine) -> Iterator[tuple[str, str, Document]]:
    """Gives each sensor's field of the summary, its name, and how Home Assistant should treat it."""
    site = engine.station.state.rules.station
    measured: Document = {"state_class": "measurement"}
    rate = measured | {"unit_of_measurement": f"{site.currency}/kWh", "icon": "mdi:cash"}
    yield "price_per_kwh", "Price", rate
    yield "cost_per_kwh", "Energy cost", rate
    yield "queue", "Queue", measured | {"unit_of_measurement": "cars", "icon": "mdi:car-multiple"}
    money: Document = {"device_class": "monetary", "suggested_display_precision": 2}
    yield "profit_today", "Profit today", money | {"unit_of_measurement": site.currency}
    yield "power_kw", "Power", measured | {"device_class": "power", "unit_of_measurement": "kW"}
    # A corrected reading lowers the energy, and `total_increasing` would take that fall for a new meter.
    energy: Document = {"device_class": "energy", "state_class": "total"}
    yield "energy_kwh", "Energy", energy | {"unit_of_measurement": "kWh"}
    state: Document = {"device_class": "enum", "options": get_args(PublicState), "icon": "mdi:ev-station"}
    yield from ((f"port_{port}", f"Port {port}", state) for port in range(1, site.ports + 1))


def discovery(engine: Engine) -> dict[str, bytes]:
    """The retained messages, by their topics. An empty one removes the sensor of a port that has gone."""
    root, site = engine.publisher.root, engine.station.state.rules.station
    base = discovery_root(root.removesuffix("/"))
    node = base.rpartition("/")[2]
    messages = {f"{base}/port_{port}/config": b"" for port in engine.station.state.ports}
    for field, name, meaning in _sensors(engine):
        messages[f"{base}/{field}/config"] = encode(
            {
                "name": name,
                "unique_id": f"{node}_{field}",
                "state_topic": f"{root}summary",
                "value_template": f"{{{{ value_json.{field} }}}}",
                "availability_topic": f"{root}availability",
                "expire_after": 3 * REPEAT_S,  # The values must not live on once this is switched off.
                "device": {"identifiers": [node], "name": site.title, "model": "stationd"},
                **meaning,
            }
        )
    return messages


def _energy_kwh(station: Station) -> Decimal:
    """All that the ports have delivered. A refund does not lower it, since the energy was still drawn."""
    state = station.state
    billed_kwh = state.totals.money.energy_kwh - state.totals.refunds.energy_kwh
    return sum((visit.energy_kwh for visit in state.visits.values()), billed_kwh)


def summary(engine: Engine) -> Document:
    station = engine.station
    plan, power = station.plan, site_power(station)
    return {
        "price_per_kwh": plan and plan.price_per_kwh,
        "cost_per_kwh": plan and plan.energy_cost_per_kwh,
        "queue": len(station.state.queue),
        "profit_today": earnings_today(engine).profit,
        "power_kw": None if power.unmeasured_ports else power.in_use_kw,
        "energy_kwh": _energy_kwh(station),
        **{f"port_{port}": state for port, state in enumerate(engine.publisher.port_states, 1)},
    }


async def keep_showing(engine: Engine) -> None:
    """Publishes the summary and the sensors whenever they change, and again after each connect."""
    published, connection, repeat_s = dict[str, bytes](), None, 0.0
    summary_topic = f"{engine.publisher.root}summary"
    while True:
        if (mqtt := engine.publisher.mqtt) is not connection:
            connection, published = mqtt, {}  # The broker may have lost what it retained.
        if time.monotonic() >= repeat_s:
            published.pop(summary_topic, None)
            repeat_s = time.monotonic() + REPEAT_S
        if mqtt:
            for topic, payload in ({summary_topic: encode(summary(engine))} | discovery(engine)).items():
                if published.get(topic) != payload:
                    mqtt.publish(topic, payload, retain=True)
                    published[topic] = payload
        await asyncio.sleep(LOOK_EVERY_S)
