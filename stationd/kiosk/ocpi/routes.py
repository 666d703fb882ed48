"""OCPI's Versions, Locations and Tariffs, as Sender. They need no token."""

import re
from collections.abc import Callable
from datetime import UTC, datetime
from itertools import zip_longest
from urllib.parse import urlencode

from aiohttp import web
from aiohttp.typedefs import Handler
from msgspec import Raw

from stationd.kiosk.ocpi.feed import Published, Snapshot, timestamp
from stationd.kiosk.ocpi.objects import Object
from stationd.kiosk.service import Service
from stationd.messages import encode

VERSION, MOST_ON_A_PAGE = "2.2.1", 100
SUCCESS, INVALID_PARAMETERS, UNKNOWN_LOCATION = 1000, 2001, 2003
_LEVELS = (("locations", "id"), ("evses", "uid"), ("connectors", "id"))
_ECHOED = ("X-Request-ID", "X-Correlation-ID")


class _Refusal(Exception):
    def __init__(self, http_status: int, code: int, message: str) -> None:
        self.http_status, self.code, self.message = http_status, code, message


def _count(request: web.Request, name: str, default: int) -> int:
    if not re.fullmatch("[0-9]{1,18}", text := request.query.get(name, str(default))):
        raise _Refusal(400, INVALID_PARAMETERS, f"{name} must be a whole number, 0 or more")
    return int(text)


def _time(text: str, name: str) -> datetime:
    """A time with no zone is in UTC. A + that was not escaped in the query arrives as a space."""
    try:
        time = datetime.fromisoformat(re.sub(r" (?=\d\d:?\d\d$)", "+", text))
    except ValueError:
        raise _Refusal(
            400, INVALID_PARAMETERS, f"{name} must be a time such as 2026-06-01T10:00:00Z"
        ) from None
    return time if time.tzinfo else time.replace(tzinfo=UTC)


def _updated_in_span(request: web.Request, found: list[Published]) -> list[Published]:
    start, end = (
        _time(request.query[name], name) if name in request.query else None
        for name in ("date_from", "date_to")
    )
    times = [datetime.fromisoformat(each.document["last_updated"]) for each in found]
    return [
        each
        for each, time in zip(found, times, strict=True)
        if (start is None or start <= time) and (end is None or time < end)
    ]


class OcpiRoutes:
    def __init__(self, service: Service) -> None:
        self._service, base = service, f"/ocpi/{VERSION}"
        answers: dict[str, Callable[[web.Request, dict[str, str]], object]] = {
            "/ocpi/versions": lambda *_: [{"version": VERSION, "url": self._url()}],
            base: self._details,
            f"{base}/locations": lambda *asked: self._page("locations", *asked),
            f"{base}/tariffs": lambda *asked: self._page("tariffs", *asked),
            f"{base}/locations/{{path:.+}}": self._part,
        }
        self.routes = [
            web.get(path + end, self._handler(answer))
            for path, answer in answers.items()
            for end in (("",) if "{" in path else ("", "/"))
        ]

    def _handler(self, answer: Callable[[web.Request, dict[str, str]], object]) -> Handler:
        async def handle(request: web.Request) -> web.Response:
            if not self._service.settings.listing:
                raise web.HTTPNotFound
            given = {name: request.headers.get(name, "") for name in _ECHOED}
            headers = {
                name: each for name, each in given.items() if each and each.isascii() and each.isprintable()
            }
            headers["Access-Control-Allow-Origin"] = "*"
            try:
                status, data = 200, answer(request, headers)
                body = {"data": data, "status_code": SUCCESS, "status_message": "Success"}
            except _Refusal as refusal:
                status = refusal.http_status
                body = {"status_code": refusal.code, "status_message": refusal.message}
            body["timestamp"] = timestamp(self._service.follower.wall_s())
            return web.Response(
                body=encode(body), status=status, headers=headers, content_type="application/json"
            )

        return handle

    @property
    def _snapshot(self) -> Snapshot:
        return self._service.feed.snapshot(self._service.settings)

    def _url(self, module: str = "") -> str:
        return f"{self._service.settings.kiosk.url}ocpi/{VERSION}/{module}".rstrip("/")

    def _details(self, *_: object) -> object:
        endpoints = [
            {"identifier": each, "role": "SENDER", "url": self._url(each)} for each in Snapshot._fields
        ]
        return {"version": VERSION, "endpoints": endpoints}

    def _page(self, module: str, request: web.Request, headers: dict[str, str]) -> object:
        """One page of the locations or the tariffs. It adds OCPI's paging headers to `headers`."""
        found = _updated_in_span(request, getattr(self._snapshot, module))
        offset = _count(request, "offset", 0)
        limit = min(_count(request, "limit", MOST_ON_A_PAGE) or MOST_ON_A_PAGE, MOST_ON_A_PAGE)
        headers |= {"X-Total-Count": str(len(found)), "X-Limit": str(limit)}
        if offset + limit < len(found):
            dates = {name: request.query[name] for name in ("date_from", "date_to") if name in request.query}
            query = urlencode(dates | {"offset": offset + limit, "limit": limit})
            headers["Link"] = f'<{self._url(module)}?{query}>; rel="next"'
        return [Raw(each.body) for each in found[offset : offset + limit]]

    def _part(self, request: web.Request, _: dict[str, str]) -> object:
        """Finds what the path names: a location, one of its ports, or one of that port's connectors."""
        found: Object = {"locations": [each.document for each in self._snapshot.locations]}
        names = request.match_info["path"].rstrip("/").lower().split("/")
        for name, (kind, key) in zip_longest(names, _LEVELS[: len(names)], fillvalue=("", "")):
            if not (matching := [each for each in found.get(kind, ()) if each[key].lower() == name]):
                raise _Refusal(404, UNKNOWN_LOCATION, "There is no such location, EVSE or connector")
            found = matching[0]
        return found
