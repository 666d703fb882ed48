"""A real Home Assistant, which writes its sensors and its energy dashboard's verdict to a file.

Usage: DIRECTORY HTTP_PORT MQTT_PORT
"""

import asyncio
import json
import sys
from datetime import timedelta
from pathlib import Path

from homeassistant import bootstrap, config_entries, core, loader
from homeassistant.components import recorder
from homeassistant.components.energy import data, validate
from homeassistant.components.recorder.tasks import StatisticsTask
from homeassistant.setup import async_setup_component
from homeassistant.util import dt


def save(directory, found):
    (draft := Path(directory, "states.new")).write_text(json.dumps(found, default=str))
    draft.rename(Path(directory, "states.json"))


async def main(directory, http_port, mqtt_port):
    hass = core.HomeAssistant(directory)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    settings = {"homeassistant": {}, "http": {"server_host": "127.0.0.1", "server_port": int(http_port)}}
    hass.config_entries = config_entries.ConfigEntries(hass, settings)
    await bootstrap.async_load_base_functionality(hass)
    await bootstrap.conf_util.async_process_ha_core_config(hass, {})
    bootstrap.recorder.async_initialize_recorder(hass)
    for name in ("http", "recorder", "energy"):
        assert await async_setup_component(hass, name, settings | {"recorder": {"commit_interval": 0}}), name
    await hass.async_start()
    flow = await hass.config_entries.flow.async_init("mqtt", context={"source": "user"})
    await hass.config_entries.flow.async_configure(
        flow["flow_id"], {"broker": "127.0.0.1", "port": int(mqtt_port)}
    )
    await (await data.async_get_manager(hass)).async_update(
        {"device_consumption": [{"stat_consumption": "sensor.cafe_energy"}]}
    )
    while True:
        found = {
            each.entity_id.removeprefix("sensor.cafe_"): each.state
            for each in hass.states.async_all("sensor")
        }
        if found.get("energy") == "5.0":  # It would make its statistics after five minutes.
            recorder.get_instance(hass).queue_task(StatisticsTask(dt.utcnow() - timedelta(minutes=1), False))
        found["energy_issues"] = (await validate.async_validate(hass)).as_dict()["device_consumption"]
        save(directory, found)
        await asyncio.sleep(0.5)


asyncio.run(main(*sys.argv[1:]))
