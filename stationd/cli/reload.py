import click


@click.command()
@click.argument("pid", type=click.IntRange(1, 2**31 - 1))
def reload(pid: int) -> None:
    """Reload the daemon with the process id PID, and its other processes. Fails unless all settings apply."""
    from stationd.reload import ask_by_signal

    ask_by_signal(pid)
