"""The daemon looks after the other processes on the board, so that their problems are listed too."""

import asyncio
from collections.abc import Iterator

from stationd.daemon.engine import Engine
from stationd.health import Problem
from stationd.reload import REPORT, TITLES, Outcome, outcomes_of_others
from stationd.settings import Settings

LOOK_EVERY_S = 5


def _problems(seen: set[str], running: dict[str, Outcome]) -> Iterator[Problem]:
    for name in sorted(seen):
        restart = f"`sudo systemctl restart stationd-{name}`"
        if name not in running:
            yield Problem(
                f"process/{name}", f"{TITLES[name]} has stopped", f"Restart the board, or run {restart}."
            )
        elif problem := running[name].problem:
            text = f"{TITLES[name]} does not go by the latest settings ({problem})"
            yield Problem(f"settings/{name}", text, f"Mend the cause and reload, or else run {restart}.")


async def watch_processes(engine: Engine, settings: Settings) -> None:
    """Lists other processes that have stopped, or use old settings.

    A process that has not been seen since the daemon's start is not missed, since it may be off or run
    elsewhere.
    """
    seen: set[str] = set()
    while True:
        running = await outcomes_of_others(settings, REPORT)
        seen |= running.keys()
        engine.process_problems = list(_problems(seen, running))
        await asyncio.sleep(LOOK_EVERY_S)
