"""The real kiosk beside the real daemon, and a plain HTTP client for it."""

import http.client
import json

from sim_harness.hosts.mosquitto import free_port, is_listening
from tests.support import Process, command, until

SECTIONS = {
    "station": {"ports": 1},
    "admission": {"policy": "qba"},
    "pricing": {"fixed_price_per_kwh": 0.5},
}


class Kiosk(Process):
    def __init__(self, directory, daemon):
        super().__init__(directory / "kiosk.log", "stationd", "kiosk", "-c", daemon.path)
        self.daemon, self.probe, self.port = daemon, daemon.probe, free_port()

    def open(self, kiosk=None, **sections):
        self.daemon.configure(
            **SECTIONS | sections, kiosk={"port": self.port, "guests": True} | (kiosk or {})
        )
        self.report("available")
        super().start()
        self.daemon.start()
        return self.await_offer()

    def restart(self):
        self.kill()
        self.start()
        return self.await_offer()

    def await_offer(self, **fields):
        until(lambda: is_listening(self.port) or self.popen.poll() is not None)
        assert self.popen.poll() is None, self.log.read_text()
        until(lambda: (fields or {"open": True}).items() <= self.ask("GET", "/api/offer")[1].items())
        return self

    def report(self, state, port=1, **fields):
        self.probe.send(f"port/{port}/status", {"state": state, **fields}, retain=True)

    def ask(self, method, path, body=None, **headers):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)
        data = body if body is None or isinstance(body, bytes) else json.dumps(body)
        connection.request(method, path, data, {key.replace("_", "-"): each for key, each in headers.items()})
        response = connection.getresponse()
        text, self.headers = response.read(), response.headers
        connection.close()
        return response.status, json.loads(text) if "json" in self.headers.get("Content-Type", "") else text

    def join(self, body=None, **headers):
        return self.ask("POST", "/api/visits", {"max_price_per_kwh": 0.5} | (body or {}), **headers)

    def driver(self, body=None, **headers):
        status, visit = self.join(body, **headers)
        assert status == 201, visit
        return Driver(self, visit)

    def run(self, *arguments):
        return command("stationd", *arguments, "-c", self.daemon.path)


class Driver:
    def __init__(self, kiosk, visit):
        self.kiosk, self.first, self.id, self.path = (
            kiosk,
            visit,
            visit["id"],
            f"/api/visits/{visit['token']}",
        )

    def press(self, action):
        return (
            self.kiosk.ask("DELETE", self.path)
            if action == "leave"
            else self.kiosk.ask("POST", f"{self.path}/{action}")
        )

    def sees(self, **fields):
        def look():
            visit = self.kiosk.ask("GET", self.path)[1]
            return fields.items() <= visit.items() and visit

        return until(look)
