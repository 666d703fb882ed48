"""Who may connect: listed chargers with their passwords, over TLS if configured; and in which version."""

import base64
import hmac
import json
import re
import ssl
from collections.abc import Sequence
from http import HTTPStatus
from urllib.parse import unquote

from websockets.asyncio.server import ServerConnection
from websockets.http11 import Request, Response
from websockets.typing import Subprotocol

from stationd.config import read_secret
from stationd.errors import SettingsError
from stationd.ocpp.logs import log, warn_seldom
from stationd.ocpp.strangers import Strangers
from stationd.ocpp.wire.fields import bare
from stationd.settings.ocpp import Ocpp, ServerTls

# OCPP makes these two mandatory, and some builds of Python leave them out. They come last in the order.
_OCPP_CIPHERS = ("AES128-GCM-SHA256", "AES256-GCM-SHA384")
_VERSIONS = {"ocpp16": "1.6", "ocpp16j": "1.6", "ocpp201": "2.0.1"}


def charger_id(request: Request) -> str:
    """Returns the path's last part, since chargers append their id to whatever URL they are given."""
    return unquote(request.path.partition("?")[0].rstrip("/").rpartition("/")[2])


class _LoggedTls(ssl.SSLObject):
    """Logs a failed TLS handshake, which asyncio would drop without a word."""

    def do_handshake(self) -> None:
        try:
            super().do_handshake()
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
            raise
        except ssl.SSLError as error:
            cause = (error.reason or "it broke off").replace("_", " ").lower()
            text = "a TLS handshake failed: %s. A charger needs wss://, TLS 1.2 and trust in our certificate"
            warn_seldom(f"/tls/{cause}", text, cause)
            raise


def tls_context(tls: ServerTls) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.sslobject_class = _LoggedTls
    context.set_ciphers(":".join([*(each["name"] for each in context.get_ciphers()), *_OCPP_CIPHERS]))
    try:
        # The empty password prevents a prompt.
        context.load_cert_chain(tls.cert_file, tls.key_file, password="")
    except OSError as error:
        names = " and ".join(filter(None, (tls.cert_file, tls.key_file)))
        cause = (
            "no PEM certificate with its unencrypted key"
            if isinstance(error, ssl.SSLError)
            else error.strerror
        )
        raise SettingsError(f"ocpp.tls: cannot load {names}: {cause}") from None
    return context


def _passwords(path: str) -> list[bytes]:
    """Returns the forms in which a charger may send the password in that file."""
    password = read_secret(path)
    if not password:
        raise SettingsError(f"the password file {path} is empty; for no password say  no_password: true")
    # OCPP 1.6 has AuthorizationKey typed in as hexadecimal and sent as bytes; not every charger agrees.
    is_key = re.fullmatch(r"([0-9A-Fa-f]{2}){16,20}", password)
    return [password.encode(), *([bytes.fromhex(password)] if is_key else [])]


def _credentials(request: Request) -> bytes:
    try:
        (header,) = request.headers.get_all("Authorization")
        scheme, encoded = header.split()
        return base64.b64decode(encoded) if scheme.lower() == "basic" else b""
    except ValueError:
        return b""


class Access:
    def __init__(self, settings: Ocpp, strangers: Strangers) -> None:
        self._chargers, self._strangers = settings.chargers, strangers
        self._next_port = max(settings.ports().values(), default=0) + 1
        self._allowed: dict[str, list[bytes]] = {}
        for name, charger in settings.chargers.items():
            passwords = _passwords(charger.password_file) if charger.password_file else []
            self._allowed[name] = [f"{name}:".encode() + password for password in passwords]
            if not passwords and not charger.no_password:
                log.warning("%r will be refused: give it a password_file, or say  no_password: true", name)

    def admits(self, request: Request) -> bool:
        name, given = charger_id(request), _credentials(request)
        return name in self._chargers and (
            self._chargers[name].no_password
            or any(hmac.compare_digest(given, x) for x in self._allowed[name])
        )

    def check(self, socket: ServerConnection, request: Request) -> Response | None:
        """Returns the response that refuses an unknown charger or a wrong password, or else None."""
        name, given, peer = charger_id(request), _credentials(request), socket.remote_address[0]
        if name not in self._chargers:
            login = "password_file: FILE" if given else "no_password: true"
            line = f"{json.dumps(name[:128])}: {{connectors: {{1: {self._next_port}}}, {login}}}"
            text = "refused %r from %s; to let it in, add under ocpp.chargers:  %s"
            warn_seldom(f"/charger/{name[:128]}", text, name[:128], peer, line)
            self._strangers.on_knock(name[:128], peer, "unknown", sent_password=bool(given))
            return socket.respond(HTTPStatus.NOT_FOUND, "Unknown charger\n")
        if self.admits(request):
            self._strangers.on_admitted(name)
            return None
        self._strangers.on_knock(name, peer, "password", sent_password=bool(given))
        warn_seldom(name, "refused %r from %s: wrong or missing user name or password", name, peer)
        response = socket.respond(HTTPStatus.UNAUTHORIZED, "Wrong user name or password\n")
        response.headers["WWW-Authenticate"] = 'Basic realm="stationd"'
        return response

    def explain(self, socket: ServerConnection, request: Request, response: Response) -> None:
        """Logs what to do if the request was no WebSocket handshake."""
        if error := socket.protocol.handshake_exc:
            text = (
                "refused %r: its request is no WebSocket handshake (%r). It needs the headers "
                "'Connection: Upgrade' and 'Upgrade: websocket'; have any proxy pass them on, "
                "and set the charger to OCPP-J, not SOAP"
            )
            warn_seldom(f"{charger_id(request)}/handshake", text, charger_id(request), str(error)[:100])

    def choose_subprotocol(
        self, socket: ServerConnection, offered: Sequence[Subprotocol]
    ) -> Subprotocol | None:
        assert socket.request
        by_version = {_VERSIONS[bare(each)]: each for each in reversed(offered) if bare(each) in _VERSIONS}
        preferred = by_version.get(self._chargers[charger_id(socket.request)].version)
        return preferred or next(iter(by_version.values()), None)

    def version(self, socket: ServerConnection) -> str | None:
        """Returns the OCPP version to speak, or None if the charger offers only other protocols."""
        assert socket.request
        if socket.subprotocol:
            return _VERSIONS[bare(socket.subprotocol)]
        name, offered = charger_id(socket.request), socket.request.headers.get_all("Sec-WebSocket-Protocol")
        cure = "set it to OCPP 1.6J or 2.0.1, so that it offers ocpp1.6 or ocpp2.0.1"
        if offered:
            text = "refused %r, which offers only the subprotocol %r; %s"
            warn_seldom(f"{name}/subprotocol", text, name, ", ".join(offered)[:100], cure)
            return None
        version = self._chargers[name].version
        warn_seldom(
            f"{name}/subprotocol",
            "%r offers no subprotocol, and is taken to speak %s; %s",
            name,
            version,
            cure,
        )
        return version
