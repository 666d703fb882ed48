"""The ports, the queue, the power and the problems; and the log of who did what."""

from contextlib import suppress

from aiohttp import web

from stationd.console.news import DAEMON_DOWN
from stationd.console.pages import Page, Routes
from stationd.console.screens import first_run
from stationd.errors import StationError

LOG_ROWS = 300


async def show(page: Page) -> web.Response:
    status = await page.station.status()
    problems = status["health"]["details"] if status else [DAEMON_DOWN]
    return page.show("now", now=status, problems=problems, is_new=await first_run.is_due(page.station))


async def show_log(page: Page) -> web.Response:
    actions = page.station.store.newest_actions(LOG_ROWS)
    with suppress(StationError):  # A daemon that has never run has no books.
        actions += await page.station.read_books(lambda ledger: ledger.newest_actions(LOG_ROWS))
    return page.show("log", actions=sorted(actions, key=lambda each: -each.at_s)[:LOG_ROWS])


async def accept_clock(page: Page) -> web.Response:
    return page.go("/", await page.command(command="accept_clock"))


ROUTES: Routes = {("GET", "/"): show, ("GET", "/log"): show_log, ("POST", "/accept-clock"): accept_clock}
