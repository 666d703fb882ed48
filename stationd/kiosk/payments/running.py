"""Gives the cashier its steps, each in a task of its own, so that a slow answer holds up no other driver."""

import asyncio

from stationd.kiosk.payments.cashier import Cashier
from stationd.kiosk.visits import Visit
from stationd.waiting import wait_for

MOST_AT_ONCE, TICK_S = 8, 0.25


async def keep_paying(cashier: Cashier, has_work: asyncio.Event, has_news: asyncio.Event) -> None:
    """`has_news` is set after each step, since the daemon may have to be told of it."""
    running = 0

    async def step(visit: Visit) -> None:
        nonlocal running
        await cashier.step(visit)
        running -= 1
        has_news.set()

    async with asyncio.TaskGroup() as tasks:
        while True:
            has_work.clear()
            for visit in cashier.take_due(MOST_AT_ONCE - running):
                running += 1
                tasks.create_task(step(visit))
            await wait_for(has_work, TICK_S)
