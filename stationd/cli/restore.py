from pathlib import Path

import click

from stationd.backup import restoring


@click.command()
@click.option(
    "-c", "--config", "path", required=True, metavar="FILE", type=Path, help="Where the settings go."
)
@click.argument("archive", type=Path)
@click.option(
    "--overwrite", is_flag=True, help="Replace books that are in use. They are kept beside the new."
)
def restore(path: Path, archive: Path, overwrite: bool) -> None:
    """Bring back the station in an ARCHIVE of `stationd backup --all`."""
    found = restoring.restore(archive, path, click.echo, overwrite=overwrite)
    click.echo(
        f"Station {found.station} is back as it was on {found.made_at:%Y-%m-%d at %H:%M} UTC. "
        f"Receipts: {found.receipts:,}."
    )
