"""Downloads a source. A token can sit anywhere in a URL, so messages show only its host."""

import base64
import html
import http.client
import os
import re
import ssl
import time
import urllib.error
import urllib.request
from datetime import date, timedelta
from email.utils import parsedate_to_datetime
from urllib.parse import parse_qsl, unquote, urljoin, urlsplit

import msgspec

from stationd.errors import InputError
from stationd.readers.files import check_size

TOKEN_VARIABLE = "STATIOND_PRICES_TOKEN"
TIMEOUT_S = 15  # How long a server may stay silent.
DEADLINE_S = 120  # How long one download may take in all.
PAUSES_S = (1, 3)  # before the second and third try
LONGEST_PAUSE_S = 120  # If a server asks for a longer pause, it is not tried again.
MOST_PAGES = 100


class _Page(msgspec.Struct):
    results: msgspec.Raw
    next: str | None = None


def is_url(source: str) -> bool:
    return re.match(r"(?i)[a-z][a-z0-9+]*://", source) is not None


def shown(url: str) -> str:
    return re.sub(r"(?s)(://)(?:[^/?#]*@)?([\w.:\[\]-]*).*", r"\1\2", url)


def without_secrets(text: str, url: str) -> str:
    """Hides the URL's secrets in a message, since a server may repeat the request in its complaint."""
    values = [value for _, value in parse_qsl(url.partition("?")[2])]
    for secret in (*values, *re.split(r"[/?&=:@]", url)[3:], os.environ.get(TOKEN_VARIABLE, "")):
        if len(secret) >= 8 and secret not in shown(url):
            text = re.sub(re.escape(secret[:8]) + r"[\w.%~+-]*", "***", text)
    return text


def with_dates(url: str, today: date) -> str:
    """Fills in `{today}`, `{tomorrow}` and the like of `{today+2:%Y%m%d}`."""

    def spell(match: re.Match[str]) -> str:
        days = {"yesterday": -1, "today": 0, "tomorrow": 1}[match[1]] + int(match[2] or 0)
        return (today + timedelta(days=days)).strftime(match[3] or "%Y-%m-%d")

    return re.sub(r"\{(yesterday|today|tomorrow)([-+]\d{1,4})?(?::([^{}]+))?\}", spell, url)


def _request(url: str) -> urllib.request.Request:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https"):
        raise InputError("only http and https URLs can be read")
    login, _, host = parts.netloc.rpartition("@")
    address = urllib.parse.quote(parts._replace(netloc=host).geturl(), safe="%/:=&?~#+!$,;'@()*[]")
    request = urllib.request.Request(address, headers={"User-Agent": "stationd"})
    # Unredirected, so that a secret never follows a redirect to another host.
    if login:
        request.add_unredirected_header(
            "Authorization", f"Basic {base64.b64encode(unquote(login).encode()).decode()}"
        )
    elif token := os.environ.get(TOKEN_VARIABLE):
        request.add_unredirected_header("Authorization", f"Bearer {token.strip()}")
    return request


def _download(url: str) -> bytes:
    data, deadline_s = bytearray(), time.monotonic() + DEADLINE_S
    with urllib.request.urlopen(_request(url), timeout=TIMEOUT_S) as response:
        declared = int(response.headers.get("Content-Length", 0))
        check_size(declared)
        while chunk := response.read1(1 << 16):
            data += chunk
            check_size(len(data))
            if time.monotonic() > deadline_s:
                raise TimeoutError("timed out")
    if len(data) < declared:
        raise ConnectionError("the download was cut short")
    if not data:
        raise InputError("the answer is empty; the prices may not be published yet")
    return bytes(data)


def next_page(data: bytes) -> str | None:
    """The address of the next page, which a JSON answer such as Octopus's gives under `next`."""
    try:
        return msgspec.json.decode(data, type=_Page).next or None
    except (msgspec.DecodeError, RecursionError, UnicodeDecodeError):
        return None


def fetch(url: str) -> bytes:
    """Downloads a URL and any pages that follow it, as one JSON document after another."""
    first, pages = urlsplit(url), [_fetch_page(url)]
    while link := next_page(pages[-1]):
        try:
            parts = urlsplit(urljoin(url, link))
            is_same_host = (parts.scheme, parts.hostname, parts.port) == (
                first.scheme,
                first.hostname,
                first.port,
            )
        except ValueError:
            is_same_host = False
        if not is_same_host:
            raise InputError("its next page is on another host, which is not followed; ask for fewer days")
        if len(pages) >= MOST_PAGES:
            raise InputError(f"has over {MOST_PAGES} pages; ask for fewer days, or for a larger page_size")
        pages.append(_fetch_page(url := parts._replace(netloc=first.netloc).geturl()))  # with the login
        check_size(sum(map(len, pages)))
    return b"\n".join(pages)


def _reason(error: urllib.error.HTTPError) -> str:
    """What the publisher says, in XML, JSON or plain text."""
    try:
        text = error.read(1 << 16).decode(errors="replace").strip()
    except (OSError, http.client.HTTPException):
        return ""
    said = re.search(
        r'(?s)<(?:\w+:)?text>(.*?)</|"(?:detail|message|msg|error|reason)"\s*:\s*"((?:[^"\\]|\\.)*)', text
    )
    text = html.unescape(said[1] or said[2] or "") if said else "" if text.startswith("<") else text
    return " ".join(text.split())[:300]


def _retry_after_s(error: urllib.error.HTTPError) -> float:
    text = error.headers.get("Retry-After", "").strip()
    try:
        return int(text[:9]) if text.isdecimal() else parsedate_to_datetime(text).timestamp() - time.time()
    except (ValueError, OverflowError):
        return 0


def _fetch_page(url: str) -> bytes:
    asked_s = 0.0
    for pause_s in (0, *PAUSES_S):
        time.sleep(max(pause_s, asked_s))
        try:
            asked_s = 0
            return _download(url)
        except urllib.error.HTTPError as error:
            with error:
                reason, asked_s = _reason(error), _retry_after_s(error)
            problem = f"the server answered {error.code} {http.client.responses.get(error.code, '')}"
            problem += f" and says {reason!r}" if reason else ""
            if error.code in (401, 403):
                raise InputError(f"{problem}; check the token") from None
            if error.code < 500 and error.code not in (408, 429):
                advice = "; the prices may not be published yet, or else check the URL"
                raise InputError(problem if reason else problem + advice) from None
            if asked_s > LONGEST_PAUSE_S:
                raise InputError(
                    f"{problem}; it asks for {asked_s / 60:.0f} minutes before the next try"
                ) from None
        except (ValueError, http.client.InvalidURL):
            raise InputError("the URL, its token or the server's answer is malformed") from None
        except http.client.HTTPException:
            problem = "the server's answer was broken"
        except OSError as error:
            cause = error.reason if isinstance(error, urllib.error.URLError) else error
            problem = str(getattr(cause, "strerror", None) or cause)
            if isinstance(cause, ssl.SSLCertVerificationError):
                raise InputError(problem) from None
    raise InputError(f"no download in {len(PAUSES_S) + 1} tries: {problem}")
