"""Makes one status of a port's several plugs, which charge one at a time.

While one plug is in use the others say Unavailable, or even Available, and that means nothing.
"""

from msgspec import Struct

_OUT_OF_ORDER = ("Faulted", "Unavailable")
_WITHOUT_CAR = ("Available", "Reserved", *_OUT_OF_ORDER)  # The best comes first.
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
        """Whether the plug in use is out of order while another is not."""
        return self.status in _OUT_OF_ORDER and any(
            each not in _OUT_OF_ORDER for each in self.statuses.values()
        )

    def hear(self, plug: int, status: str, *, is_owed: bool) -> None:
        """Takes one plug's status. `is_owed` says that an unfinished charge must go on at the same plug."""
        self.statuses[plug] = status
        is_dead = self.status in _OUT_OF_ORDER and not is_owed
        if self.in_use in (None, plug):
            if status not in _WITHOUT_CAR:
                self.in_use = plug
            elif status == "Available" or (is_dead and self._waiting):
                self.release()
        elif status in _BUSY or (status in _WAITING and (is_dead or self.status == "Finishing")):
            self.in_use = plug

    def release(self) -> None:
        """Frees the plug in use, in favour of any other at which a car is waiting."""
        self.in_use = self._waiting

    @property
    def _waiting(self) -> int | None:
        return next((plug for plug, status in self.statuses.items() if status in _WAITING), None)
