"""A parking bay with a charger. It feeds the car that is plugged in, whoever the daemon takes that for."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from decimal import Decimal
from functools import partial

from sim_harness.chaos.meter_checks import Charge
from sim_harness.chaos.site import Site
from stationd.messages import PortState

READING_S = 120
SPIKE_KWH = Decimal("65.535")  # a 16-bit register of Wh, with every bit set


@dataclass
class Car:
    id: str
    room_kwh: Decimal  # in its battery
    is_served: bool = False  # a charge has run to its end


class Bay(ABC):
    def __init__(self, site: Site, number: int) -> None:
        self.site, self.number = site, number
        self._power_kw = site.board.settings.station.port_power_kw * site.random.uniform(0.7, 1.2)
        self.car: Car | None = None
        self.charge: Charge | None = None  # while energy flows
        self._last: Charge | None = None  # of the car that is plugged in
        self._limit_kwh, self._flowed_s = Decimal(0), 0.0
        self._trouble: object | None = None

    @property
    @abstractmethod
    def online(self) -> bool: ...

    @property
    @abstractmethod
    def called_id(self) -> str | None:
        """The visit that its display shows."""

    @abstractmethod
    def plug(self, car: Car) -> None: ...

    @abstractmethod
    def unplug(self) -> None: ...

    @abstractmethod
    def show_id(self) -> None:
        """A driver who was not called here tries to start it."""

    @abstractmethod
    def cut(self, duration_s: float) -> None: ...

    @abstractmethod
    def break_down(self) -> None: ...

    @abstractmethod
    def _close(self, charge: Charge, state: PortState) -> None: ...

    @abstractmethod
    def _lose_power(self, charge: Charge | None) -> None: ...

    @property
    def works(self) -> bool:
        return self._trouble is None

    def _expect_end(self, charge: Charge) -> None:
        left_s = float(self._limit_kwh - charge.energy_kwh) / self._power_kw * 3600
        self.site.timeline.after(left_s + 0.1, partial(self._end_if_full, charge))

    def _flow(self) -> Charge:
        """Brings the meter, which counts whole Wh, up to now."""
        assert self.charge and self.car
        whole_wh = math.floor((self.site.timeline.now_s - self._flowed_s) * self._power_kw / 3.6)
        self._flowed_s += whole_wh * 3.6 / self._power_kw
        more_kwh = min(Decimal(whole_wh) / 1000, self._limit_kwh - self.charge.energy_kwh)
        self.charge.energy_kwh += more_kwh
        self.car.room_kwh -= more_kwh
        return self.charge

    def _end_if_full(self, charge: Charge) -> None:
        if charge is self.charge and self.car and self._flow().energy_kwh == self._limit_kwh:
            self.car.is_served = True
            self._finish("finished")

    def _halt(self) -> Charge | None:
        charge, self.charge = self.charge and self._flow(), None
        if charge:
            charge.is_followed = False
        return charge

    def _finish(self, state: PortState) -> None:
        if charge := self._halt():
            self._close(charge, state)

    def _fail(self) -> Charge | None:
        self._trouble = object()
        return self._halt()

    def _duration_s(self) -> float:
        return self.site.random.choice([20, 200, 900]) * self.site.random.random()

    def hang(self) -> None:
        """It goes on repeating its last status, until a watchdog restarts it."""
        if self.works:
            self.site.timeline.after(3 * self._duration_s(), partial(self._lose_power, self._fail()))

    def reboot(self) -> None:
        if self.works:
            self._lose_power(self._fail())
