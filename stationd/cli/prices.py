import click


@click.group()
def prices() -> None:
    """Read market prices from a file or URL."""
