"""The live page. Script and style are inline, so that a proxy need only let two paths through."""

import base64
import hashlib
from pathlib import Path
from string import Template


def _part(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")


def _source(inline: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(inline.encode()).digest()).decode()}'"


def document(data_url: str) -> tuple[bytes, str]:
    """The page that shows `data_url`, and the content security policy under which nothing else runs."""
    style, script = _part("page.css"), _part("page.js")
    policy = (
        f"default-src 'none'; script-src {_source(script)}; style-src {_source(style)}; connect-src 'self'; "
        "img-src data:; base-uri 'none'; form-action 'none'"
    )
    html = Template(_part("page.html")).substitute(style=style, script=script, data_url=data_url)
    return html.encode(), policy
