"""A parking bay with a charger. It feeds the car that is plugged in, whoever the daemon takes that for."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from decimal import Decimal
from functools import partial

from sim_harness.chaos.site import Site
from sim_harness.chaos.truth import Charge, Stay, Trouble
from stationd.messages import PortState

READING_S = 120
SPIKE_KWH = Decimal("65.535")  # This is a 16-bit register of Wh with every bit set.


@dataclass
class Car:
    id: str
    room_kwh: Decimal  # The battery can take this much more.
    is_served: bool = False  # A charge has run to its end.


class Bay(ABC):
    def __init__(self, site: Site, number: int) -> None:
        self.site, self.number = site, number
        self._power_kw = site.board.settings.station.port_power_kw * site.random.uniform(0.7, 1.2)
        self.car: Car | None = None
        self._stay: Stay | None = None
        self.charge: Charge | None = None  # This is set only while energy flows.
        self._last: Charge | None = None  # This is the latest charge of the car that is plugged in.
        self._limit_kwh, self._flowed_s = Decimal(0), 0.0
        self._trouble: Trouble | None = None
        self._troubles = 0

    @property
    @abstractmethod
    def online(self) -> bool: ...

    @property
    @abstractmethod
    def called_id(self) -> str | None:
        """The visit that the charger's display shows."""

    def plug(self, car: Car) -> None:
        self.car, self._stay = car, Stay(car.id, self.number, self.site.timeline.now_s)
        self.site.truth.stays.append(self._stay)
        self._on_plug()

    def unplug(self) -> None:
        assert self._stay
        stay, now_s = self._stay, self.site.timeline.now_s
        self._on_unplug()
        stay.set_idle(False, now_s)
        stay.left_s = now_s

    @abstractmethod
    def _on_plug(self) -> None: ...

    @abstractmethod
    def _on_unplug(self) -> None:
        """Reacts to the unplugging, and clears `self.car`, which is still set at the call."""

    @abstractmethod
    def show_id(self) -> None:
        """A driver who was not called here tries to start the charger."""

    @abstractmethod
    def cut(self, duration_s: float) -> None: ...

    @abstractmethod
    def break_down(self) -> None: ...

    @abstractmethod
    def _close(self, charge: Charge, state: PortState) -> None: ...

    @abstractmethod
    def _lose_power(self, charge: Charge | None, duration_s: float) -> None: ...

    @abstractmethod
    def _recover(self, charge: Charge | None) -> None: ...

    @property
    def works(self) -> bool:
        return self._trouble is None

    def _new_charge(self, visit_id: str, leg: int | None, *, names_leg: bool) -> Charge:
        assert self._stay
        charge = Charge(self.number, visit_id, leg, self._stay, self.site.timeline.now_s, names_leg)
        self.site.truth.charges.append(charge)
        return charge

    def _let_flow(self, charge: Charge) -> None:
        self.charge = self._last = charge
        self._flowed_s = charge.flowed_s = self.site.timeline.now_s
        charge.halted_s = None
        charge.stay.set_idle(False, self._flowed_s)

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

    @property
    def allowed_kw(self) -> float:
        """The power limit that the charger applies. It is infinite if the charger takes no limits."""
        return math.inf

    def read_meter(self) -> None:
        if self.charge:
            self._flow()

    def _end_if_full(self, charge: Charge) -> None:
        if charge is self.charge and self.car and self._flow().energy_kwh == self._limit_kwh:
            self.car.is_served = True
            self._finish("finished")

    def _halt(self) -> Charge | None:
        """Stops the energy without reporting anything, and gives the charge that was running, if any."""
        charge, self.charge = self.charge and self._flow(), None
        if charge:
            charge.halted_s = self.site.timeline.now_s
            charge.stay.set_idle(True, charge.halted_s)
        return charge

    def _finish(self, state: PortState) -> None:
        if charge := self._halt():
            self._close(charge, state)

    def _fail(self, trouble: Trouble = "the charger was out of order") -> Charge | None:
        self._trouble = trouble
        self.site.truth.note(trouble, self.number, True)
        return self._halt()

    def _recover_after(self, duration_s: float, charge: Charge | None) -> None:
        self._troubles += 1
        self.site.timeline.after(duration_s, partial(self._end_trouble, self._troubles, charge))

    def _end_trouble(self, number: int, charge: Charge | None) -> None:
        """Ends the trouble with this number, unless a later one, such as a power cut, has replaced it."""
        if number == self._troubles and self._trouble:
            self.site.truth.note(self._trouble, self.number, False)
            self._trouble = None
            self._recover(charge)

    def _duration_s(self) -> float:
        return self.site.random.choice([20, 200, 900]) * self.site.random.random()

    def hang(self) -> None:
        """Makes the charger repeat its last status until a watchdog restarts it."""
        if self.works:
            self._troubles += 1
            restart = partial(self._restart_if_hung, self._troubles, self._fail("the charger hung"))
            self.site.timeline.after(3 * self._duration_s(), restart)

    def _restart_if_hung(self, number: int, charge: Charge | None) -> None:
        if number == self._troubles:
            self._lose_power(charge, self._duration_s())

    def reboot(self) -> None:
        if self.works:
            self._lose_power(self._fail(), self._duration_s())

    def lose_power(self, duration_s: float) -> None:
        self._lose_power(self._fail() if self.works else None, duration_s)
