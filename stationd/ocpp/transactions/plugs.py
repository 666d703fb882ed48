"""Makes one status of a port's several plugs, which charge one at a time.

While one plug is in use the others say Unavailable, or even Available, and that means nothing.
"""

from msgspec import Struct

_WITHOUT_CAR = ("Available", "Reserved", "Faulted", "Unavailable")  # The best comes first.
_BUSY = ("Charging", "SuspendedEV", "SuspendedEVSE")


class Plugs(Struct, omit_defaults=True):
    statuses: dict[int, str] = {}
    in_use: int | None = None

    @property
    def status(self) -> str:
        if self.in_use:
            return self.statuses[self.in_use]
        return next((each for each in _WITHOUT_CAR if each in self.statuses.values()), "Available")

    def hear(self, plug: int, status: str) -> list[str]:
        """Gives what the port says in turn, which is nothing if this is only about an idle plug."""
        self.statuses[plug], holder = status, self.in_use
        if holder not in (None, plug):
            if status in _WITHOUT_CAR or not (status in _BUSY or self.status in (*_WITHOUT_CAR, "Finishing")):
                return []
            has_other_car, self.in_use = self.status not in _BUSY, plug
            return ["Available", status] if has_other_car else [status]
        if status not in _WITHOUT_CAR:
            self.in_use = plug
        elif status == "Available":
            # A second car may have been waiting at another plug.
            waiting = (
                each for each, said in self.statuses.items() if said in ("Preparing", "Occupied", *_BUSY)
            )
            if next_plug := next(waiting, None):
                self.in_use = next_plug
                return ["Available", self.status]
            self.in_use = None
        return [self.status]
