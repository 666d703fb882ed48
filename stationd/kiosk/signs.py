"""The QR codes: one for the queue, and one for each port."""

from html import escape

import segno

from stationd.kiosk.paper import page
from stationd.kiosk.words import Words, say
from stationd.settings import Settings


def qr_code(url: str) -> str:
    """Gives the code as SVG. At level Q it can still be read with a quarter of it scratched."""
    return segno.make_qr(url, error="q").svg_inline(omitsize=True, light="#fff", title=url)


def signs_page(settings: Settings, words: Words) -> str:
    def sign(heading: str, text: str, url: str) -> str:
        lines = f"<h1>{escape(heading)}</h1>{qr_code(url)}<p>{escape(text)}</p><p><b>{escape(url)}</b></p>"
        return f'<section class="sign">{lines}</section>\n'

    def heading(port: int) -> str:
        name, plugs = say(words, "port", port=port), settings.station.equipment_of(port).plugs
        return say(words, "sign.with_plugs", port=name, plugs=", ".join(plugs)) if plugs else name

    url = settings.kiosk.url
    ports = [
        sign(heading(port), words["sign.port"], f"{url}?port={port}")
        for port in range(1, settings.station.ports + 1)
    ]
    return page(
        words, settings.station.title, [sign(words["sign.heading"], words["sign.queue"], url), *ports]
    )
