"""Downloads a source. A token can sit anywhere in a URL, so messages show only its host."""

import base64
import http.client
import os
import re
import ssl
import time
import urllib.error
import urllib.request
from datetime import date, timedelta
from urllib.parse import parse_qsl, unquote, urlsplit

from stationd.errors import InputError
from stationd.readers.files import check_size

TOKEN_VARIABLE = "STATIOND_PRICES_TOKEN"
TIMEOUT_S = 15  # of silence
DEADLINE_S = 120  # for one download
PAUSES_S = (1, 3)  # before the second and third try


def is_url(source: str) -> bool:
    return re.match(r"(?i)[a-z][a-z0-9+]*://", source) is not None


def shown(url: str) -> str:
    return re.sub(r"(?s)(://)(?:[^/?#]*@)?([\w.:\[\]-]*).*", r"\1\2", url)


def without_secrets(text: str, url: str) -> str:
    """A server may repeat the request in its complaint."""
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


def fetch(url: str) -> bytes:
    for pause_s in (0, *PAUSES_S):
        time.sleep(pause_s)
        try:
            return _download(url)
        except urllib.error.HTTPError as error:
            error.close()
            problem = f"the server answered {error.code} {http.client.responses.get(error.code, '')}"
            if error.code < 500 and error.code not in (408, 429):
                advice = "the token" if error.code in (401, 403) else "the URL"
                raise InputError(f"{problem}; check {advice}") from None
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
