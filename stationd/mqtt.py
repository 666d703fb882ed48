"""Makes the MQTT clients of every command, and holds the one reach into aiomqtt's private parts."""

import socket
import ssl

import aiomqtt
import paho.mqtt.client as paho

from stationd.config import read_secret
from stationd.errors import SettingsError
from stationd.settings.hosts import Mqtt, Tls

KEEPALIVE_S = 20


def new_client(
    settings: Mqtt, client_id: str, *, persistent: bool = False, will: aiomqtt.Will | None = None
) -> aiomqtt.Client:
    """A client serves one connection: make another to reconnect."""
    return aiomqtt.Client(
        settings.host,
        settings.port,
        identifier=client_id,
        username=settings.username,
        password=read_secret(settings.password_file) if settings.password_file else None,
        tls_context=_tls_context(settings.tls) if settings.tls else None,
        clean_session=not persistent,
        will=will,
        keepalive=KEEPALIVE_S,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )


def paho_of(client: aiomqtt.Client) -> paho.Client:
    """Returns the paho client inside, which can hold back an acknowledgement until a message is stored."""
    return client._client


def _tls_context(tls: Tls | bool) -> ssl.SSLContext:
    files = tls if isinstance(tls, Tls) else Tls()
    try:
        context = ssl.create_default_context(cafile=files.ca_file)
        if files.cert_file:
            context.load_cert_chain(files.cert_file, files.key_file)
    except OSError as error:
        names = ", ".join(filter(None, (files.ca_file, files.cert_file, files.key_file)))
        raise SettingsError(f"mqtt.tls: cannot load {names}: {error.strerror or error}") from None
    return context
