import click


@click.command()
@click.argument("pid", type=click.IntRange(1, 2**31 - 1))
def reload(pid: int) -> None:
    """Have the daemon with the process id PID read its settings again. Fails unless all of them apply."""
    from stationd.reload import ask

    ask(pid)
