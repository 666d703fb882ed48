"""The kiosk's routes. docs/reference/kiosk.md is their reference."""

import asyncio
from html import escape
from importlib.resources import files
from pathlib import PurePath
from typing import Annotated
from urllib.parse import urlsplit

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler
from msgspec import Meta, Struct

from stationd.errors import BAD_JSON
from stationd.kiosk.offers import offer_view
from stationd.kiosk.sentences import View
from stationd.kiosk.service import Driver, Refusal, Service
from stationd.kiosk.views import visit_view
from stationd.kiosk.visits import Ask, Visit
from stationd.messages import encode
from stationd.throttle import throttle_key

BODY_S, WATCH_S = 10, 25
MOST_KEY_CHARACTERS = 255
COOKIE, COOKIE_S = "stationd_account", 400 * 86_400
_LOOPBACK = "127.0.0.1:", "[::1]:", "localhost:"
_TYPES = {".css": "text/css", ".js": "text/javascript"}


class _Request(Struct):
    max_price_per_kwh: Annotated[float, Meta(ge=0, le=1e9)]
    energy_kwh: Annotated[float, Meta(ge=0.001, le=1e9)] | None = None
    port: Annotated[int, Meta(ge=1)] | None = None
    plug: Annotated[str, Meta(pattern=r"\S", max_length=64)] | None = None
    ready_by: Annotated[str, Meta(max_length=64)] | None = None


def json_response(document: object, status: int = 200) -> web.Response:
    return web.Response(body=encode(document), status=status, content_type="application/json")


def _static_file(body: bytes, content_type: str) -> Handler:
    async def handle(_: web.Request) -> web.Response:
        return web.Response(body=body, content_type=content_type, charset="utf-8")

    return handle


class Api:
    def __init__(self, service: Service) -> None:
        self._service, self._accounts, page = service, service.accounts, files(__package__) / "page"
        self._html = (page / "index.html").read_text("utf-8")
        kinds = ((each, _TYPES.get(PurePath(each.name).suffix)) for each in page.iterdir())
        self.routes = [
            *(
                web.get(f"/{each.name}", _static_file(each.read_bytes(), kind))
                for each, kind in kinds
                if kind
            ),
            web.get("/", self._page),
            web.get("/words.json", self._words),
            web.get("/account/{key}", self._sign_in),
            web.get("/api/offer", self._offer),
            web.get("/api/account", self._account),
            web.post("/api/visits", self._join),
            web.get("/api/visits/{token}", self._watch),
            web.post("/api/visits/{token}/start", self._start),
            web.post("/api/visits/{token}/defer", self._defer),
            web.post("/api/visits/{token}/hurry", self._hurry),
            web.delete("/api/visits/{token}", self._leave),
        ]

    def _language(self, request: web.Request) -> str:
        return self._service.languages.chosen(request.headers.get("Accept-Language", ""))

    async def _page(self, request: web.Request) -> web.Response:
        """Serves the page with "loading" in the phone's language, in case its scripts never arrive."""
        words = self._service.languages.words(self._language(request))
        html = self._html.replace("{language}", words["language"]).replace(
            "{loading}", escape(words["loading"])
        )
        return web.Response(text=html, content_type="text/html")

    async def _words(self, request: web.Request) -> web.Response:
        return json_response(self._service.languages.words(self._language(request)))

    def _key(self, request: web.Request) -> tuple[str | None, bool]:
        """Gives the account's key, and whether it came as a bearer token and not as a cookie."""
        scheme, _, given = request.headers.get("Authorization", "").partition(" ")
        return (given.strip(), True) if scheme.lower() == "bearer" else (request.cookies.get(COOKIE), False)

    def _driver(self, request: web.Request) -> Driver:
        """Identifies the sender. A revoked cookie makes a guest, but a wrong bearer token is refused."""
        key, is_bearer = self._key(request)
        account = self._accounts.name_of(key) if key else None
        if is_bearer and not account:
            raise Refusal(403, "account")
        address = throttle_key(
            request.remote or "::",
            request.headers.getall("X-Forwarded-For", []),
            self._service.settings.kiosk.proxies,
        )
        return Driver(address, account, key if account else None, self._language(request))

    def _visit(self, request: web.Request) -> Visit:
        return self._service.visit(request.match_info["token"])

    def _view(self, visit: Visit) -> View:
        follower = self._service.follower
        return visit_view(follower, self._service.settings, visit) | {"now_s": round(follower.wall_s(), 1)}

    def _visit_response(self, visit: Visit) -> web.Response:
        return json_response(self._view(visit))

    async def _sign_in(self, request: web.Request) -> web.Response:
        """Keeps a personal link's key in a cookie, since some browsers soon forget what a script stores."""
        key, url = request.match_info["key"], urlsplit(self._service.settings.kiosk.url)
        if not self._accounts.name_of(key):
            return web.Response(status=303, headers={"Location": "../?link=revoked"})
        response = web.Response(status=303, headers={"Location": "../"})
        is_direct = "X-Forwarded-For" not in request.headers and request.host.startswith(_LOOPBACK)
        is_forwarded_https = request.headers.get("X-Forwarded-Proto") == "https"
        is_secure = (url.scheme == "https" and not is_direct) or is_forwarded_https
        response.set_cookie(
            COOKIE, key, max_age=COOKIE_S, path=url.path, httponly=True, samesite="Lax", secure=is_secure
        )
        return response

    async def _offer(self, request: web.Request) -> web.Response:
        service, port, plug = self._service, request.query.get("port"), request.query.get("plug", "")
        account = self._accounts.name_of(key) if (key := self._key(request)[0]) else None
        asked = port, plug.strip().lower(), account
        return json_response(offer_view(service.follower, service.settings, *asked, service.cashier))

    async def _account(self, request: web.Request) -> web.Response:
        driver = self._driver(request)
        view: View = {"name": driver.account, "token": self._service.token_of(driver)}
        if (group := self._service.settings.group_of(driver.account)).accounts:
            view |= {
                "ready_by": group.ready_by,
                "energy_kwh": group.energy_kwh,
                "always_admit": group.always_admit,
            }
        return json_response(view)

    async def _join(self, request: web.Request) -> web.Response:
        repeat_key = request.headers.get("Idempotency-Key")
        try:
            async with asyncio.timeout(BODY_S):
                body = msgspec.json.decode(await request.read(), type=_Request)
        except TimeoutError:
            raise web.HTTPRequestTimeout from None
        except (*BAD_JSON, web.RequestPayloadError) as error:
            raise Refusal(400, "invalid", error=str(error)) from None
        if len(repeat_key or "") > MOST_KEY_CHARACTERS:
            raise Refusal(
                400, "invalid", error=f"an Idempotency-Key has {MOST_KEY_CHARACTERS} characters at most"
            )
        plug = body.plug and body.plug.strip().lower()
        ask = Ask(body.max_price_per_kwh, body.energy_kwh, body.port, plug, body.ready_by)
        token, visit = await self._service.join(self._driver(request), ask, repeat_key)
        return json_response({"token": token} | self._view(visit), 201)

    async def _watch(self, request: web.Request) -> web.Response:
        """Gives the visit. With `after`, it first waits for the visit's version to differ from that."""
        seen, visit = request.query.get("after"), self._visit(request)
        if not seen:
            self._service.look_for_payment(visit)  # The driver may just have come back from paying.
        visit = await self._service.until(
            visit,
            lambda each: not seen or self._view(each)["version"] != seen,
            WATCH_S,
        )
        return self._visit_response(visit)

    async def _start(self, request: web.Request) -> web.Response:
        return self._visit_response(await self._service.start(self._visit(request)))

    async def _defer(self, request: web.Request) -> web.Response:
        return self._visit_response(await self._service.defer(self._visit(request)))

    async def _hurry(self, request: web.Request) -> web.Response:
        return self._visit_response(await self._service.hurry(self._visit(request)))

    async def _leave(self, request: web.Request) -> web.Response:
        return self._visit_response(await self._service.leave(self._visit(request)))
