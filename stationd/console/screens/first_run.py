"""The first run's questions."""

from aiohttp import web

from stationd.console.pages import Page, Routes
from stationd.console.station import Station
from stationd.errors import SettingsError, StationError, WrongSetting
from stationd.setup import first_run
from stationd.setup.fields import WrongAnswer


async def is_due(station: Station) -> bool:
    """A station that has served cars has settings that suit it, even if it has no name."""
    try:
        has_served = await station.read_books(lambda ledger: next(ledger.receipts(), None))
    except StationError:
        has_served = None
    return not (station.settings.station.name or has_served)


async def show(page: Page) -> web.Response:
    return page.show("first_run", fields=first_run.questions())


async def save(page: Page) -> web.Response:
    try:
        notice = await page.change(first_run.changes_from(page.form), "set the station up")
    except (WrongAnswer, WrongSetting) as error:
        wrong = error if isinstance(error, WrongAnswer) else first_run.wrong_answer(error)
        page.errors[wrong.name] = str(wrong)
    except SettingsError as error:
        page.errors["currency" if "currency" in str(error) else ""] = str(error)
    else:
        return page.go("/chargers", notice)
    return await show(page)


ROUTES: Routes = {("GET", "/start"): show, ("POST", "/start"): save}
