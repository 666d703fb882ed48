"""Cards, personal links, groups and the signs."""

import re

from aiohttp import web

from stationd.console import forms
from stationd.console.pages import Page, Routes
from stationd.errors import SettingsError, WrongSetting
from stationd.kiosk.signs import qr_code, signs_page
from stationd.kiosk.words import read_words
from stationd.setup.editing import Key
from stationd.setup.fields import Field

GROUP_FIELDS = (
    Field("price_per_kwh", "Their own price for a kWh", "Leave it empty for the posted price.", "number"),
    Field("discount_percent", "Or a discount, in percent", "", "number"),
    Field("always_admit", "Always let them in", "This holds outside the opening hours too.", "switch"),
    Field(
        "energy_kwh", "Energy for each visit, in kWh", "Leave it empty to let the driver choose.", "number"
    ),
    Field(
        "ready_by",
        "Their cars must be ready by",
        "Write a time such as 07:00. It needs cheap-hours charging.",
    ),
)


async def show(page: Page, new_link: tuple[str, str] | None = None) -> web.Response:
    settings, links = page.station.settings, page.station.accounts.read()
    groups = {account: name for name, group in settings.groups.items() for account in group.accounts}
    return page.show(
        "people",
        bridge=await page.station.bridge(with_cards=True),
        names=sorted({*settings.ocpp.cards, *links, *groups}, key=str.casefold),
        links=links,
        groups=groups,
        new_link=new_link,
        new_code=qr_code(new_link[1]) if new_link else None,
    )


def _account_name(typed: str) -> str:
    """A card's name can have no space. A link's is written alike, so that both bill one account."""
    return re.sub(r"\s+", "-", typed)


async def add_card(page: Page) -> web.Response:
    ocpp, tag = page.station.settings.ocpp, page.text("tag")
    field = next((each for each in page.form if each.startswith("card_name")), "card_name")
    name = _account_name(page.text(field))
    changes: dict[Key, object] = {("ocpp", "cards", name): tag}
    if ocpp.walk_up == "off":
        changes["ocpp", "walk_up"] = "card"
    if name in ocpp.cards:
        page.errors[field] = "That name has a card already. Remove that card first, or choose another name."
    elif not re.fullmatch(r"\w[\w.-]{0,39}", name):
        page.errors[field] = "Use up to 40 letters, digits, dots and dashes."
    else:
        try:
            return page.go("/people", await page.change(changes, f"added a card for {name}"))
        except WrongSetting as error:
            page.errors[field] = f"The card's number {error.problem}."
    return await show(page)


async def remove_card(page: Page) -> web.Response:
    ocpp, name = page.station.settings.ocpp, page.text("name")
    changes: dict[Key, object] = {("ocpp", "cards", name): None}
    if ocpp.walk_up == "card" and ocpp.cards.keys() == {name}:
        changes["ocpp", "walk_up"] = None
    return page.go("/people", await page.change(changes, f"removed the card of {name}"))


async def add_link(page: Page) -> web.Response:
    try:
        name = page.text("link_name")
        name = name if name in page.station.accounts.read() else _account_name(name)
        key = page.station.accounts.add(name)
    except SettingsError as error:
        page.errors["link_name"] = str(error)
        return await show(page)
    page.station.note(page.who, f"made a link for {name}")
    return await show(page, (name, f"{page.station.settings.kiosk.url}account/{key}"))


async def revoke_link(page: Page) -> web.Response:
    page.station.accounts.revoke(name := page.text("name"))
    page.station.note(page.who, f"revoked the link of {name}")
    return page.go("/people", f"The link of {name} no longer works")


async def set_group(page: Page) -> web.Response:
    name, wanted, changes = page.form.get("name", ""), page.text("group"), dict[Key, object]()
    for group_name, group in page.station.settings.groups.items():
        if (name in group.accounts) != (group_name == wanted):
            others = [each for each in group.accounts if each != name]
            changes["groups", group_name, "accounts"] = others + [name] * (group_name == wanted)
    return page.go(
        "/people",
        await page.change(changes, f"put {name} in {f'the group {wanted}' if wanted else 'no group'}"),
    )


async def show_group(page: Page) -> web.Response:
    name = page.text("group")
    values = forms.stored_values(page, GROUP_FIELDS, ("groups", name))
    return page.show("group", name=name, fields=GROUP_FIELDS, values=values)


async def save_group(page: Page) -> web.Response:
    name = page.text("group")
    changes: dict[Key, object] = {}
    if name not in page.station.settings.groups or not page.station.settings.groups[name].accounts:
        changes["groups", name, "accounts"] = []  # The group stays even if it has no terms.
    changes |= forms.changes(page, GROUP_FIELDS, ("groups", name))
    if notice := await forms.save(
        page, GROUP_FIELDS, changes, f"set the terms of the group {name}", f"groups.{name}."
    ):
        return page.go("/people", notice)
    return await show_group(page)


async def remove_group(page: Page) -> web.Response:
    name = page.text("group")
    return page.go("/people", await page.change({("groups", name): None}, f"removed the group {name}"))


async def signs(page: Page) -> web.Response:
    settings = page.station.settings
    if not settings.kiosk.public_url:
        return page.go("/settings#kiosk.public_url", "The signs need the address at which phones reach you")
    return web.Response(
        text=signs_page(settings, read_words(settings.kiosk.words_file)), content_type="text/html"
    )


ROUTES: Routes = {
    ("GET", "/people"): show,
    ("POST", "/people/card"): add_card,
    ("POST", "/people/card/remove"): remove_card,
    ("POST", "/people/link"): add_link,
    ("POST", "/people/link/revoke"): revoke_link,
    ("POST", "/people/group"): set_group,
    ("GET", "/group"): show_group,
    ("POST", "/group"): save_group,
    ("POST", "/group/remove"): remove_group,
    ("GET", "/signs"): signs,
}
