"""SIGKILL of the real kiosk at random instants, while guests pay at an imitation of Stripe that fails."""

import http.client
import json
import secrets
import threading
import time
from collections import Counter
from pathlib import Path
from random import Random
from typing import Any

from sim_harness.hosts.mosquitto import free_port
from sim_harness.hosts.process import Client, Process, stage, station_document
from sim_harness.payments.api import KEY, Faults, Imitation
from sim_harness.payments.hosted import hosted
from sim_harness.payments.judging import judge_payments
from stationd.storage.reading import read_store

GUESTS, PORTS, LAST_S = 4, 4, 180


class _Guest(threading.Thread):
    """A guest who makes one visit after another, and repeats requests that get no answer."""

    def __init__(self, port: int, imitation: Imitation, random: Random, stop: threading.Event) -> None:
        super().__init__(daemon=True)
        self._port, self._imitation, self._random, self._end = port, imitation, random, stop

    def _ask(self, method: str, path: str, body: object = None, **headers: str) -> Any:
        while True:
            connection = http.client.HTTPConnection("127.0.0.1", self._port, timeout=30)
            try:
                connection.request(method, f"/api/visits{path}", body and json.dumps(body), headers)  # type: ignore[arg-type]
                if (answer := json.loads(connection.getresponse().read())).get("reason") != "unavailable":
                    return answer
            except (OSError, http.client.HTTPException):
                pass
            finally:
                connection.close()
            time.sleep(0.1)

    def run(self) -> None:
        while not self._end.is_set():
            address = f"10.0.{self._random.randrange(256)}.{self._random.randrange(256)}"
            headers = {"Idempotency-Key": secrets.token_hex(16), "X-Forwarded-For": address}
            if "token" in (visit := self._ask("POST", "", {"max_price_per_kwh": 9}, **headers)):
                self._visit(f"/{visit['token']}", visit)
            time.sleep(0.2)

    def _visit(self, path: str, visit: Any) -> None:
        books, luck = self._imitation.books, self._random.random()
        session = (visit["payment"]["url"] or "").rpartition("/")[2]
        if luck < 0.2 or not session:
            self._ask("DELETE", path)
        if luck > 0.1 and session:
            books.submit(session)  # Some pay just as they leave.
        while visit["state"] != "closed":
            time.sleep(0.1)
            visit = self._ask("GET", path)
            if visit["state"] == "called" and visit["payment"]["state"] == "held":
                self._ask("DELETE", path) if luck > 0.9 else self._ask("POST", f"{path}/start")


class _Chargers:
    """Chargers that give a random energy at once, even too much, and an owner who corrects some bills."""

    def __init__(self, client: Client, random: Random) -> None:
        self._client, self._random, self._done = client, random, set[str]()
        self._corrections: list[dict[str, object]] = []
        client.on_message = self._hear

    def correct(self) -> None:
        if self._corrections:
            self._client.send("command", self._corrections.pop(0))

    def _hear(self, topic: str, payload: Any) -> None:
        random, client = self._random, self._client
        if (
            topic.endswith("/assignment")
            and payload["id"] not in (None, *self._done)
            and not payload.get("hold")
        ):
            self._done.add(payload["id"])
            status = {"id": payload["id"], "energy_kwh": round(random.choice([1, 22]) * random.random(), 3)}
            for state in ("charging", "available"):
                client.send(topic.replace("assignment", "status"), status | {"state": state})
        elif topic == "receipt" and payload["energy_kwh"] > 2 and random.random() < 0.5:
            command = {"command_id": payload["id"], "command": "adjust", "id": payload["id"], "reason": "-"}
            self._corrections.append(
                command | {"energy_kwh": round(payload["energy_kwh"] * random.random(), 3)}
            )


def _kill(kiosk: Process, port: int, client: Client, chargers: _Chargers, random: Random) -> None:
    kiosk.check_alive()
    kiosk.kill()
    kiosk.start()
    chargers.correct()  # The kiosk is still starting, so it misses this correction.
    kiosk.wait_for_port(port)
    client.listen(random.uniform(0, 1.5))
    chargers.correct()
    client.listen(random.uniform(0, 0.2))


def run_kiosk_kills(kills: int, spec_path: Path | None, seed: int) -> tuple[list[str], Counter[str]]:
    random, port, stop, misfits = Random(seed), free_port(), threading.Event(), list[str]()
    with hosted(seed) as imitation:
        imitation.faults = Faults(0.05, 0.05, 0.05, 0.05)
        if spec_path:
            from sim_harness.payments.spec import read_spec

            spec = read_spec(spec_path)
            imitation.watch = lambda *traffic: misfits.extend(spec.problems(*traffic))
        document = station_document(
            station={"ports": PORTS, "port_power_kw": 1e6, "changeover_s": 0},
            admission={"policy": "qba"},
            pricing={"fixed_price_per_kwh": 0.5, "vat_percent": 19},
            kiosk={"port": port},
            payment={"provider": "stripe", "key_file": "key", "hold": 10, "api_url": imitation.page_url},
        )
        with stage(document) as site:
            (site.directory / "key").write_text(KEY)
            with site.online() as (_, client), site.stationd("kiosk") as kiosk:
                chargers = _Chargers(client, random)
                guests = [_Guest(port, imitation, Random(random.random()), stop) for _ in range(GUESTS)]
                kiosk.wait_for_port(port)
                for guest in guests:
                    guest.start()
                for _ in range(kills):
                    _kill(kiosk, port, client, chargers, random)
                stop.set()
                imitation.faults, end_s = Faults(), time.monotonic() + LAST_S
                while True:
                    client.listen(0.5)
                    with read_store(site.state) as store:
                        ledger = list(store.receipts()), list(store.adjustments())
                    problems, counts = judge_payments(imitation.books, *ledger, ())
                    problems += ["every visit ends"] * any(each.is_alive() for each in guests)
                    if not problems or time.monotonic() > end_s:
                        return problems + misfits[:1], counts + imitation.counts + Counter(kills=kills)
