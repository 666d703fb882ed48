from pathlib import Path

import click

from stationd.backup.archive import new_private_file, write_archive, write_nightly
from stationd.backup.copies import copy_checked
from stationd.backup.marks import mark_backup
from stationd.cli.base import settings_option, settings_path
from stationd.errors import StationError
from stationd.paths import state_directory
from stationd.settings import Settings
from stationd.storage.database import DATABASE


def _warn(text: str) -> None:
    click.echo(f"warning: {text}", err=True)


@click.command()
@settings_option
@click.argument("target", type=Path)
@click.option(
    "--all", "is_whole", is_flag=True, help="Write an archive with all state, settings and passwords."
)
@click.option(
    "--keep", type=click.IntRange(1), metavar="N",
    help="With --all: TARGET is a folder, in which the newest N dated archives are kept.",
)  # fmt: skip
def backup(settings: Settings, target: Path, is_whole: bool, keep: int | None) -> None:
    """Copy the books to the new file TARGET, and check the copy. Works while the daemon runs."""
    books = state_directory(settings)
    if keep and not is_whole:
        raise click.UsageError("--keep needs --all")
    if keep:
        try:
            receipts = write_nightly(settings_path(), target, keep, _warn).receipts
        except (StationError, OSError) as error:
            mark_backup(books, str(error))
            raise
        mark_backup(books, None)
    elif is_whole:
        receipts = write_archive(settings_path(), target, _warn).receipts
    else:
        with new_private_file(target):
            receipts = copy_checked(DATABASE, books, target)
    click.echo(f"The backup in {target} is checked. Receipts in it: {receipts:,}.", err=True)
