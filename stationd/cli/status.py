import http.client
from contextlib import closing

import click
import msgspec

from stationd.cli.base import json_option, settings_option
from stationd.errors import StationError
from stationd.settings import Settings


@click.command()
@settings_option
@json_option
def status(settings: Settings, as_json: bool) -> None:
    """Show the running daemon's plan, ports, queue and today's profit."""
    from rich.console import Console

    from stationd.cli.status_view import render
    from stationd.web.status import Status

    host = settings.http.local_host
    address = f"{host}:{settings.http.port}"
    try:
        with closing(http.client.HTTPConnection(host, settings.http.port, timeout=10)) as connection:
            connection.request("GET", "/api/status")
            body = connection.getresponse().read()
        found = msgspec.json.decode(body, type=Status)
    except OSError as error:
        raise StationError(
            f"no daemon answers at {address} ({error.strerror or error}); is it running?"
        ) from None
    except (http.client.HTTPException, msgspec.DecodeError):
        raise StationError(f"what answers at {address} is not this stationd; check http.port") from None
    if found.station != settings.station.id:
        raise StationError(f"the daemon at {address} runs the station {found.station!r}; check http.port")
    if as_json:
        click.echo(body)
    else:
        Console().print(render(found))
