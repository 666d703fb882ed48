"""Makes one status of a port's several plugs, which charge one at a time.

While one plug is in use the others say Unavailable, or even Available, and that means nothing.
"""

from msgspec import Struct

_WITHOUT_CAR = ("Available", "Reserved", "Faulted", "Unavailable")  # The best comes first.
_BUSY = ("Charging", "SuspendedEV", "SuspendedEVSE")
_WAITING = ("Preparing", "Occupied", *_BUSY)


class Plugs(Struct, omit_defaults=True):
    statuses: dict[int, str] = {}
    in_use: int | None = None

    @property
    def status(self) -> str:
        if self.in_use:
            return self.statuses[self.in_use]
        return next((each for each in _WITHOUT_CAR if each in self.statuses.values()), "Available")

    @property
    def has_working_spare(self) -> bool:
        """The plug in use is out of order, and another is free."""
        return self.status in ("Faulted", "Unavailable") and "Available" in self.statuses.values()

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
        elif next_plug := next((each for each, said in self.statuses.items() if said in _WAITING), None):
            # A second car has been waiting at another plug.
            self.in_use = next_plug
            return [status, "Available", self.status]
        elif status == "Available":
            self.in_use = None
        return [self.status]
