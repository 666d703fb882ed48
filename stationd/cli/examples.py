import shutil
from pathlib import Path

import click

from stationd.paths import shipped_directory


def _copy_if_new(source: Path, target: Path) -> bool:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        with target.open("xb") as file:  # Mode "x" also refuses to write through a link.
            file.write(source.read_bytes())
    except FileExistsError:
        return False
    shutil.copymode(source, target)
    return True


@click.command()
@click.argument("directory", type=click.Path(file_okay=False, path_type=Path))
def examples(directory: Path) -> None:
    """Copy the example settings, monitoring files and systemd units to DIRECTORY. Overwrites nothing."""
    shipped = shipped_directory()
    for source in sorted(path for part in ("config", "systemd") for path in (shipped / part).rglob("*")):
        if source.is_file():
            target = directory / source.relative_to(shipped)
            click.echo(f"{'wrote' if _copy_if_new(source, target) else 'kept '} {target}")
