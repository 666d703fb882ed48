"""A bare first-come, first-served queue, for runs with too many cars for messages, chargers and books."""

from heapq import heappop, heappush, heapreplace


class BareQueue:
    def __init__(self, ports: int, places: int, changeover_s: float = 0) -> None:
        self._free_s, self._places, self._changeover_s = [0.0] * ports, places, changeover_s
        self._leaving_s: list[float] = []

    def start_s(self, at_s: float) -> float | None:
        """When a car that comes now would start to charge. None if it finds no place."""
        leaving_s, free_s = self._leaving_s, self._free_s[0]
        while leaving_s and leaving_s[0] <= at_s:
            heappop(leaving_s)
        return None if len(leaving_s) >= self._places else free_s if free_s > at_s else at_s

    def join(self, end_s: float) -> None:
        """Gives the first free port to a car that will charge until `end_s`."""
        heapreplace(self._free_s, end_s + self._changeover_s)
        heappush(self._leaving_s, end_s)
