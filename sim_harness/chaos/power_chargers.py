"""A charger that takes power limits: late, rounded, or not at all, and with confirmations that go missing."""

import math
from collections.abc import Callable
from functools import partial

from sim_harness.chaos.bay import Car
from sim_harness.chaos.chargers import Charger
from sim_harness.chaos.judging import Document
from sim_harness.chaos.site import Site
from sim_harness.chaos.truth import Charge, Trouble
from stationd.messages import Assignment

AMPERE_KW = 0.69
LATEST_S = 100
_STANDSTILL_KW = 1e-9


class LimitedCharger(Charger):
    """Keeps to the limit that it has applied, unless it `ignores`. Each leg and recovery begins at 0."""

    def __init__(self, site: Site, number: int, changed: Callable[[], object]) -> None:
        self.limit_kw = self.draw_kw = self._car_kw = 0.0
        self.applied: Assignment | None = None
        self._changed, self._busy_until_s, self._epoch = changed, 0.0, 0
        self._rounds, self._tells_draw = site.quirk("rounds_to_amperes", 0.5), site.random.random() < 0.8
        self._own_most_kw = 25 if site.quirk("has_less_to_give", 0.3) else math.inf
        self.ignores = site.quirk("ignores_its_limit", 0.06)
        self._rating_kw = site.board.settings.station.equipment_of(number).max_power_kw or math.inf
        super().__init__(site, number)
        self._starts_for = site.random.choice(["called_id", "any_car"])

    @property
    def is_up_to_date(self) -> bool:
        return self.site.timeline.now_s > self._busy_until_s

    @property
    def allowed_kw(self) -> float:
        return self.limit_kw

    def _send_status(self) -> None:
        """A hung charger repeats itself; any other says how things are."""
        if self.works:
            self._status = self._status | {"limit_kw": self.limit_kw}
            self._status |= {"power_kw": self.draw_kw} if self._tells_draw else {}
        super()._send_status()

    def _tell(self) -> None:
        if self.charge:
            self._report("charging", self._flow())
        elif self.works and self.order.id:
            self._send_status()

    # Limits.

    def hear(self, document: Document) -> None:
        was = self.order
        super().hear(document)
        if (was.id, was.leg) != (self.order.id, self.order.leg):
            self._forget_limit()
        self._apply_soon()

    def _forget_limit(self) -> None:
        self._epoch, self.limit_kw, self.applied = self._epoch + 1, 0, None
        self._draw()

    def _apply_soon(self) -> None:
        site = self.site
        late_s = site.random.uniform(0, LATEST_S) if site.quirk("applies_late", 0.3) else site.random.random()
        self._busy_until_s = max(self._busy_until_s + 1e-3, site.timeline.now_s + late_s)
        site.timeline.at(self._busy_until_s, partial(self._apply, self.order, self._epoch))

    def _apply(self, order: Assignment, epoch: int) -> None:
        site = self.site
        if epoch != self._epoch or not self.works:
            return
        if site.quirk("refuses_a_limit", 0.15):
            site.timeline.after(site.random.uniform(0, 600), partial(self._try_again, order))
        else:
            limit_kw = min(order.power_kw or 0, self._own_most_kw)
            self.limit_kw = round(limit_kw // AMPERE_KW * AMPERE_KW, 2) if self._rounds else limit_kw
            self.applied = order
            self._draw()
            self._start_soon()
        if not site.quirk("loses_a_confirmation", 0.3):
            self._tell()

    def _try_again(self, order: Assignment) -> None:
        if order is self.order and self.online:
            self._apply_soon()

    def _allowed_kw(self) -> float:
        return min(self._rating_kw, math.inf if self.ignores else self.limit_kw)

    def _draw(self) -> None:
        self.draw_kw = round(min(self._car_kw, self._allowed_kw()), 3) if self.charge else 0
        if self.charge:
            self._flow()
            self._power_kw, self._flowed_s = self.draw_kw or _STANDSTILL_KW, self.site.timeline.now_s
            self._expect_end(self.charge)
        self._changed()

    # The charge.

    def _start(self, car: Car) -> None:
        if self.limit_kw:
            super()._start(car)

    def show_id(self) -> None:
        pass

    def _run(self, charge: Charge) -> None:
        self.charge, self._flowed_s = charge, self.site.timeline.now_s
        self._follow_car(charge, is_start=True)
        super()._run(charge)
        charge.stay.set_idle(not self._car_kw, self.site.timeline.now_s)

    def _follow_car(self, charge: Charge, *, is_start: bool = False) -> None:
        """Changes what the car takes at random times: it may taper, pause, or ask for more again."""
        random = self.site.random
        if charge is self.charge and not (is_start or self.limit_kw or self.order.id == charge.id):
            self._finish("finished")  # The charge resumed by itself, and nobody grants it power.
        elif charge is self.charge:
            self._car_kw = random.choice([11, 50, 150, 150, 0, max(0.7 * self._car_kw, 7)])
            charge.stay.set_idle(not self._car_kw, self.site.timeline.now_s)
            self._draw()
            self.site.timeline.after(random.uniform(20, 400), partial(self._follow_car, charge))
            if not is_start and random.random() < 0.5:
                self._tell()

    def _halt(self) -> Charge | None:
        charge, self.draw_kw = super()._halt(), 0
        return charge

    def _fail(self, trouble: Trouble = "the charger was out of order") -> Charge | None:
        charge = super()._fail(trouble)
        self._forget_limit()
        return charge

    def _recover(self, charge: Charge | None) -> None:
        super()._recover(charge)
        if self.online:
            self._apply_soon()
