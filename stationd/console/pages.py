"""What a screen gets with each request, and how it answers. Templates escape all that they are given."""

import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from urllib.parse import quote, urlencode
from zoneinfo import ZoneInfo

import jinja2
from aiohttp import web

from stationd.asking import ask_daemon
from stationd.console.sessions import Session, Sessions
from stationd.console.station import Station
from stationd.errors import StationError
from stationd.setup.editing import Changes

MENU = {
    "/": "Now",
    "/chargers": "Chargers",
    "/visits": "Visits",
    "/people": "People",
    "/money": "Money",
    "/settings": "Settings",
    "/log": "Log",
}


def link(path: str, **query: object) -> str:
    """Ids and names go in the query, where no character of theirs can change the path."""
    return f"{path}?{urlencode(query, quote_via=quote)}" if query else path


def _figure(value: float | Decimal, least: int = 0, most: int = 1) -> str:
    whole, _, decimals = f"{value:,.{most}f}".partition(".")
    return f"{whole}.{decimals.rstrip('0'):0<{least}}".rstrip(".")


def _sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}".rstrip(".") + "."


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__), autoescape=True, trim_blocks=True, lstrip_blocks=True
)
_TEMPLATES.globals |= {"link": link, "menu": MENU}
_TEMPLATES.filters |= {
    "figure": _figure,
    "sentence": _sentence,
    "amount": lambda value: _figure(value, 2, 2),
    "rate": lambda value: _figure(value, 2, 6),
    "minutes": lambda seconds: "unknown" if seconds is None else f"{math.ceil(seconds / 60)} min",
}


@dataclass
class Page:
    request: web.Request
    station: Station
    sessions: Sessions
    address: str
    session: Session | None
    form: dict[str, str]  # It holds what was posted, or else the query.
    errors: dict[str, str] = field(default_factory=dict)  # They are by the field's name.

    @property
    def who(self) -> str:
        assert self.session
        return self.session.who

    def text(self, name: str) -> str:
        return self.form.get(name, "").strip()

    def show(self, template: str, status: int = 200, **values: object) -> web.Response:
        settings, notices = self.station.settings, list[str]()
        if self.session and "X-Refresh" not in self.request.headers:
            notices, self.session.notices = self.session.notices, []
        zone = ZoneInfo(settings.station.timezone)

        def when(time: datetime | float | str) -> str:
            """The books give a time as a datetime or as Unix time, and the daemon's status as text."""
            time = datetime.fromisoformat(time) if isinstance(time, str) else time
            wall_s = time.timestamp() if isinstance(time, datetime) else time
            return f"{datetime.fromtimestamp(wall_s, zone):%Y-%m-%d %H:%M}"

        html = _TEMPLATES.get_template(f"{template}.html").render(
            page=self,
            settings=settings,
            currency=settings.station.currency,
            notices=notices,
            when=when,
            **values,
        )
        return web.Response(
            text=html, status=400 if self.errors and status == 200 else status, content_type="text/html"
        )

    def go(self, path: str, notice: str = "") -> web.Response:
        if notice and self.session:
            self.session.notices.append(_sentence(notice))
        return web.Response(status=303, headers={"Location": path})

    async def change(self, changes: Changes, action: str) -> str:
        """Changes the settings, and gives the notice for the owner."""
        problem = await self.station.change(changes, self.who, action)
        return f"That is saved, but not all of it is in force: {problem}" if problem else f"You have {action}"

    async def command(self, **fields: object) -> str:
        """Has the daemon do it, and gives the notice for the owner."""
        result = await ask_daemon(self.station.settings, fields | {"by": self.who})
        if result.result == "refused":
            raise StationError(f"the station refused: {result.message}")
        return f"{result.result}: {result.message}"


Screen = Callable[[Page], Awaitable[web.Response]]
Routes = dict[tuple[str, str], Screen]  # They are by the method and the path.
