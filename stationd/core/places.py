"""Who stands where. Only this file changes that.

A car is known by its open visit. It stands at one port at most, which need not be the port that it holds.
"""

from msgspec import Struct


class Place(Struct, frozen=True):
    visit_id: str
    is_guess: bool = False  # Some car is plugged in there, which may be another.


class Places:
    def __init__(self, by_port: dict[int, Place]) -> None:
        self._by_port = by_port
        self._ports = {place.visit_id: port for port, place in by_port.items()}

    def car_at(self, port: int) -> str | None:
        return place.visit_id if (place := self._by_port.get(port)) else None

    def port_of(self, visit_id: str) -> int | None:
        return self._ports.get(visit_id)

    def sure_port_of(self, visit_id: str) -> int | None:
        port = self._ports.get(visit_id)
        return None if port is None or self._by_port[port].is_guess else port

    def is_guess(self, port: int) -> bool:
        return port in self._by_port and self._by_port[port].is_guess

    def put(self, visit_id: str, port: int, *, is_guess: bool) -> None:
        """Records the car at the port. No other car may be there, and this car may be nowhere else."""
        assert self.car_at(port) in (None, visit_id) and self.port_of(visit_id) in (None, port)
        self._by_port[port], self._ports[visit_id] = Place(visit_id, is_guess), port

    def empty(self, port: int) -> None:
        del self._ports[self._by_port.pop(port).visit_id]
