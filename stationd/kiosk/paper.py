"""The frame of a page to print."""

from html import escape

from stationd.kiosk.words import Words

_STYLE = """
body { font: 11pt/1.4 system-ui, sans-serif; color: #000; background: #fff; max-width: 180mm; margin: auto; }
section { break-after: page; padding: 10mm 0; }
h1, p, td:nth-child(2) { overflow-wrap: anywhere; }
td:nth-child(2) { min-width: 34mm; }
section:last-child { break-after: auto; }
.sign { text-align: center; font-size: 20pt; }
.sign h1 { font-size: 48pt; margin: 0; }
.sign svg { width: 130mm; max-width: 100%; height: auto; }
table { width: 100%; font-size: 9pt; border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 1.5mm 1.2mm; border-bottom: .2mm solid #999; text-align: start; }
tr > :nth-child(n + 5) { text-align: end; white-space: nowrap; }
th { white-space: normal !important; }
tr { break-inside: avoid; }
.total { font-weight: bold; border-top: .6mm solid #000; }
"""


def page(words: Words, title: str, sections: list[str]) -> str:
    """Wraps sections of HTML in a document that prints each on a sheet of its own."""
    return (
        f'<!doctype html>\n<html lang="{escape(words["language"])}"><meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n<main>\n{''.join(sections)}</main></html>\n"
    )
