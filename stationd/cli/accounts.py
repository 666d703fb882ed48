import click

from stationd.cli.base import json_option, print_json, settings_option
from stationd.kiosk.accounts import Accounts
from stationd.paths import directory_of
from stationd.settings import Settings


@click.group()
def accounts() -> None:
    """Give out and revoke the personal links with which drivers join. Works while the kiosk runs."""


@accounts.command()
@click.argument("name")
@settings_option
@json_option
def add(name: str, settings: Settings, as_json: bool) -> None:
    """Print a new link. Whoever has it charges on this account, and it cannot be shown again."""
    key = Accounts(directory_of(settings, "kiosk")).add(name)
    link = f"{settings.kiosk.url}account/{key}"
    if not settings.kiosk.public_url:
        click.echo("warning: kiosk.public_url is not set, so a phone may not reach this address", err=True)
    if as_json:
        print_json({"name": name, "link": link, "key": key})
    else:
        click.echo(link)


@accounts.command()
@click.argument("name")
@settings_option
def revoke(name: str, settings: Settings) -> None:
    """Make its link stop working. A charge under way goes on, and a visit that has not started ends."""
    Accounts(directory_of(settings, "kiosk")).revoke(name)
    click.echo(f"The link of {name} no longer works.")


@accounts.command("list")
@settings_option
@json_option
def list_all(settings: Settings, as_json: bool) -> None:
    """Show the accounts, and when each got its link."""
    found = sorted(Accounts(directory_of(settings, "kiosk")).read().items())
    if as_json:
        print_json(
            [
                {"name": name, "added_at": each.added_at, "revoked": not each.key_sha256}
                for name, each in found
            ]
        )
        return
    for name, each in found:
        click.echo(f"{each.added_at:%Y-%m-%d}  {name}{'' if each.key_sha256 else '  (revoked)'}")
