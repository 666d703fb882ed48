"""The imitation on a port of the loopback: its API, and the page on which a driver pays."""

import asyncio
import contextlib
import threading
import time
from collections.abc import Iterator
from html import escape
from random import Random

from aiohttp import web

from sim_harness.payments.api import Imitation, Request
from sim_harness.payments.books import Rejected, Session

GOOD_CARD, DECLINED_CARD = "4242 4242 4242 4242", "4000 0000 0000 0002"
_STYLE = """
body { font: 18px/1.4 system-ui, sans-serif; max-width: 24rem; margin: auto; padding: 1rem; }
header { padding: .7rem; border: 3px dashed #a40e26; font-weight: 700; }
button { width: 100%; margin: .4rem 0; padding: .8rem; font: inherit; }
"""


def _page(session: Session, notice: str) -> web.Response:
    product = session.form["line_items"][0]["price_data"]["product_data"]
    buttons = f"""<form method="post">
<button name="card" value="{GOOD_CARD}">Pay with a test card</button>
<button name="card" value="{DECLINED_CARD}">Try a card that is declined</button></form>"""
    html = f"""<!doctype html><html lang="en"><meta charset="utf-8"><title>Test payment</title>
<meta name="viewport" content="width=device-width, initial-scale=1"><style>{_STYLE}</style>
<header>TEST. This page imitates a payment provider's. It takes no real card, and moves no money.</header>
<main><h1>{escape(product["name"])}</h1>
<p><b>{session.amount / 100:.2f} {escape(session.currency.upper())}</b></p>
<p>{escape(product.get("description", ""))}</p><p role="alert">{notice}</p>
{buttons if session.status == "open" else "<p>This page has expired.</p>"}
<p><a href="{escape(session.form.get("cancel_url", ""))}">Go back</a></p></main></html>"""
    return web.Response(text=html, content_type="text/html")


def _app(imitation: Imitation) -> web.Application:
    async def api(request: web.Request) -> web.StreamResponse:
        headers = {name.lower(): value for name, value in request.headers.items()}
        form = await request.text() or request.rel_url.raw_query_string
        if reply := imitation.answer(Request(request.method.lower(), request.path, headers, form)):
            replayed = {"Idempotent-Replayed": "true"} if reply.is_replayed else {}
            return web.json_response(reply.document, status=reply.status, headers=replayed)
        if request.transport:
            request.transport.abort()
        return web.Response()

    async def pay(request: web.Request) -> web.StreamResponse:
        try:
            session = imitation.books.session(request.match_info["session"])
        except Rejected:
            raise web.HTTPNotFound from None
        if request.method == "GET":
            return _page(session, "")
        if imitation.books.submit(session.id, is_declined=(await request.post()).get("card") != GOOD_CARD):
            raise web.HTTPSeeOther(session.form["success_url"])
        return _page(session, "The card was declined." if session.status == "open" else "")

    app = web.Application()
    app.add_routes(
        [
            web.route("*", "/v1/{path:.*}", api),
            web.get("/pay/{session}", pay),
            web.post("/pay/{session}", pay),
        ]
    )
    return app


@contextlib.contextmanager
def hosted(seed: int = 0) -> Iterator[Imitation]:
    """Serves the imitation from a thread of its own. Its address is the imitation's `page_url`."""
    imitation, loop = Imitation(time.time, Random(seed)), asyncio.new_event_loop()
    runner = web.AppRunner(_app(imitation), access_log=None, shutdown_timeout=0.1)
    (thread := threading.Thread(target=loop.run_forever, daemon=True)).start()
    try:
        asyncio.run_coroutine_threadsafe(runner.setup(), loop).result()
        asyncio.run_coroutine_threadsafe(web.TCPSite(runner, "127.0.0.1", 0).start(), loop).result()
        imitation.page_url = f"http://127.0.0.1:{runner.addresses[0][1]}"
        yield imitation
    finally:
        asyncio.run_coroutine_threadsafe(runner.cleanup(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
