"""The latency baseline: a bare aiomqtt echo with one synced SQLite commit. Arguments: port, database."""

import asyncio
import socket
import sqlite3
import sys

import aiomqtt

ROOT = "echo"


async def _echo(port: int, path: str) -> None:
    database = sqlite3.connect(path)
    database.executescript(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE seen (payload)"
    )
    no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    async with aiomqtt.Client("127.0.0.1", port, socket_options=no_delay) as client:
        await client.subscribe(f"{ROOT}/arrival", 1)
        await client.publish(f"{ROOT}/availability", "online", 1, retain=True)
        async for message in client.messages:
            with database:
                database.execute("INSERT INTO seen VALUES (?)", (message.payload,))
            await client.publish(f"{ROOT}/decision", message.payload, 1)


if __name__ == "__main__":
    asyncio.run(_echo(int(sys.argv[1]), sys.argv[2]))
