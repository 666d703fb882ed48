"""Adopting a charger, and telling it what to do."""

import hashlib
import re
import secrets
import string
from contextlib import suppress

from aiohttp import web

from stationd.asking import ask_bridge
from stationd.config import read_secret
from stationd.console.pages import Page, Routes, link
from stationd.console.station import Status
from stationd.errors import SettingsError, StationError, WrongSetting
from stationd.messages import ChargerResult
from stationd.private_files import write_whole
from stationd.settings import Settings
from stationd.setup.editing import Key

MOST_CONNECTORS = 16
PASSWORD_CHARACTERS = 20  # OCPP 1.6 takes 16 to 20, and 2.0.1 takes 16 to 40.
SLOW_PATHS = ("/charger/command",)  # These change no settings, so nothing else need wait for them.


def _url(page: Page) -> str:
    """The owner has reached the board under this name, so a charger on the same network can too."""
    ocpp = page.station.settings.ocpp
    host = page.request.url.host if ocpp.host in ("0.0.0.0", "::") else ocpp.host
    return f"{'wss' if ocpp.tls else 'ws'}://{f'[{host}]' if ':' in (host or '') else host}:{ocpp.port}/"


async def show(page: Page) -> web.Response:
    return page.show(
        "chargers", bridge=await page.station.bridge(), now=await page.station.status(), url=_url(page)
    )


def _free_ports(settings: Settings, status: Status | None, count: int) -> list[int]:
    """A port that has reported without a charger in the settings has one that speaks MQTT, or had one."""
    taken = set(settings.ocpp.ports().values())
    unused = [
        each["port"]
        for each in (status["ports"] if status else [])
        if each["port"] not in taken
        and (each["state"] == "unknown" or not each["in_service"])
        and not each["id"]
    ]
    return [*unused, *range(settings.station.ports + 1, settings.station.ports + count + 1)][:count]


def _password_file(name: str) -> str:
    """The path is from the settings' directory. A charger's id may hold any character, so it is no name."""
    readable = re.sub(r"[^A-Za-z0-9_-]", "", name)[:40]
    return f"chargers/{readable}-{hashlib.sha256(name.encode()).hexdigest()[:6]}"


def _write_password(page: Page, name: str) -> None:
    path = page.station.path.absolute().parent / _password_file(name)
    path.parent.mkdir(mode=0o700, exist_ok=True)
    # Letters past F keep the password from being taken for hexadecimal, and these cannot be misread.
    letters = sorted(set(string.ascii_lowercase + string.digits) - set("01lo"))
    write_whole(
        path, ("z" + "".join(secrets.choice(letters) for _ in range(PASSWORD_CHARACTERS - 1))).encode()
    )


async def adopt(page: Page) -> web.Response:
    settings, name, count = page.station.settings, page.form.get("id", ""), page.text("connectors")
    if name in settings.ocpp.chargers:
        return page.go(link("/charger", id=name), "That charger was adopted before")
    if not (re.fullmatch(r"[0-9]{1,2}", count) and 1 <= int(count) <= MOST_CONNECTORS):
        raise StationError(f"a charger has 1 to {MOST_CONNECTORS} connectors")
    if not (status := await page.station.status()):
        raise StationError("the daemon does not answer, so it is not known which ports are free")
    ports = _free_ports(settings, status, int(count))
    login = {"no_password": True} if page.text("no_password") else {"password_file": _password_file(name)}
    changes: dict[Key, object] = {
        ("ocpp", "chargers", name): {"connectors": dict(enumerate(ports, 1))} | login
    }
    if (added := max(ports) - settings.station.ports) > 0:
        changes["station", "ports"] = max(ports)
        if settings.station.parking_places:
            changes["station", "parking_places"] = settings.station.parking_places + added
    if "password_file" in login:
        _write_password(page, name)
    try:
        notice = await page.change(changes, f"adopted the charger {name}")
    except WrongSetting as error:
        raise StationError(f"that charger cannot be adopted: {error.key} {error.problem}") from None
    for each in status["ports"]:
        if each["port"] in ports and not each["in_service"]:
            await page.command(command="port", port=each["port"], in_service=True)
    return page.go(link("/charger", id=name), notice)


async def show_one(page: Page, answer: ChargerResult | None = None) -> web.Response:
    if not (charger := page.station.settings.ocpp.chargers.get(name := page.form.get("id", ""))):
        raise web.HTTPNotFound
    password = None
    with suppress(SettingsError):  # A password that the owner has put there may be for the bridge alone.
        password = read_secret(charger.password_file) if charger.password_file else None
    bridge, now = await page.station.bridge(), await page.station.status()
    shown = {"name": name, "charger": charger, "password": password, "url": _url(page), "answer": answer}
    return page.show("charger", 200, bridge=bridge, now=now, **shown)


async def command(page: Page) -> web.Response:
    fields: dict[str, object] = {
        "command": page.text("command"),
        "charger": page.form.get("id"),
        "by": page.who,
    }
    fields |= {
        "key": page.text("key") or None,
        "value": page.form.get("value"),
        "hard": bool(page.text("hard")),
    }
    if re.fullmatch("[0-9]{1,6}", page.text("connector")):
        fields["connector"] = int(page.text("connector"))
    answer = await ask_bridge(page.station.settings, fields)
    if answer.settings:
        return await show_one(page, answer)
    return page.go(link("/charger", id=page.form.get("id")), f"{answer.result}: {answer.message}")


async def set_service(page: Page) -> web.Response:
    number = int(page.text("port")) if re.fullmatch("[0-9]{1,6}", page.text("port")) else 0
    return page.go(
        "/chargers", await page.command(command="port", port=number, in_service=bool(page.text("in_service")))
    )


async def remove(page: Page) -> web.Response:
    """Its ports keep their numbers, since the other ports' signs are printed. The next charger gets them."""
    if not (charger := page.station.settings.ocpp.chargers.get(name := page.form.get("id", ""))):
        raise web.HTTPNotFound
    ports, status = set(charger.connectors.values()), await page.station.status()
    if not status or any(each["id"] for each in status["ports"] if each["port"] in ports):
        raise StationError("a visit may be open at that charger; end it first, so that it is billed")
    for port in sorted(ports):
        await page.command(command="port", port=port, in_service=False)
    return page.go(
        "/chargers", await page.change({("ocpp", "chargers", name): None}, f"removed the charger {name}")
    )


ROUTES: Routes = {
    ("GET", "/chargers"): show,
    ("GET", "/charger"): show_one,
    ("POST", "/chargers/adopt"): adopt,
    ("POST", "/charger/command"): command,
    ("POST", "/charger/remove"): remove,
    ("POST", "/port"): set_service,
}
