"""A charger that speaks MQTT itself."""

from decimal import Decimal
from functools import partial

from msgspec import convert

from sim_harness.chaos.bay import READING_S, SPIKE_KWH, Bay, Car
from sim_harness.chaos.judging import Document
from sim_harness.chaos.site import RECONNECT_S, Client, Site
from sim_harness.chaos.truth import Charge
from stationd.messages import Assignment, PortState, encode


class Charger(Client, Bay):
    def __init__(self, site: Site, number: int) -> None:
        self.status_topic, random = f"port/{number}/status", site.random
        has_will = random.random() < 0.6
        will = (site.root + self.status_topic, b'{"state":"offline"}', True) if has_will else None
        super().__init__(site, f"charger-{number}", f"port/{number}/assignment", will)
        Bay.__init__(self, site, number)
        self.order = Assignment(None)
        self._valid_for_s = None if has_will else 3 * READING_S
        # A charger starts only for the called id, for any car under that id, or for any id that is shown.
        self._starts_for = random.choice(["called_id", "any_car", "any_id"])
        self._starts_offline = random.random() < 0.5
        self._names_leg, self._tells_time = not site.quirk("no_leg", 0.5), random.random() < 0.5
        self._counts_on = not self._names_leg and site.quirk("meter_counts_on", 0.5)
        if site.quirk("never_reports_a_car", 0.2):
            site.truth.blind_ports.add(number)
        self._is_assigned = False  # The running charge is the one that the assignment names.
        self._done: set[tuple[str | None, int | None]] = set()
        self._status: Document = {"state": "available", "valid_for_s": self._valid_for_s}
        self._old_closing: Document | None = None
        self._report_periodically()

    @property
    def called_id(self) -> str | None:
        return self.order.id

    # What it says.

    def connected(self) -> None:
        self.site.truth.note("the charger was out of reach", self.number, False)
        self._send_status()

    def cut(self, duration_s: float) -> None:
        super().cut(duration_s)
        self.site.checks.disturbed_until_s[self.number] = self.away_until_s + RECONNECT_S

    def _lost(self) -> None:
        self.site.truth.note("the charger was out of reach", self.number, True)
        super()._lost()

    def _send_status(self) -> None:
        self.send(self.status_topic, self._status, retain=True)

    def _report(
        self, state: PortState, charge: Charge | None = None, false_kwh: Decimal | None = None
    ) -> None:
        if state == "occupied" and self.number in self.site.truth.blind_ports:
            state = "available"
        self._status = {"state": state, "valid_for_s": self._valid_for_s}
        if charge:
            reading_kwh = charge.offset_kwh + charge.energy_kwh if false_kwh is None else false_kwh
            self._status |= {"id": charge.id, "energy_kwh": reading_kwh}
            self._status |= {"leg": charge.leg} if self._names_leg else {}
            self._status |= {"ts": self.site.time} if self._tells_time else {}
            if false_kwh is None:
                self.site.truth.read(charge, encode(self._status))
        self._send_status()

    def _report_idle(self) -> None:
        self._report("occupied" if self.car else "available")

    def _report_periodically(self) -> None:
        site = self.site
        site.timeline.after(READING_S, self._report_periodically)
        if self.charge and self.online and not site.chance(0.1):
            false_kwh = Decimal(0) if site.chance(0.1) else None
            if site.quirk("spike", 0.05):
                false_kwh = SPIKE_KWH
            self._report("charging", self._flow(), false_kwh)
            old = self._old_closing
            if old and old["id"] in site.checks.receipts and site.chance(0.1):
                self.send(self.status_topic, old | {"energy_kwh": 99})
        elif self._valid_for_s and self.online:
            self._send_status()

    # Cars and orders.

    def _on_plug(self) -> None:
        if self.works:
            self._report_idle()
            self._start_soon()

    def _on_unplug(self) -> None:
        if self.charge:
            self._finish(self.site.random.choice(["finished", "available"]))
        self.car = self._last = None
        if self.works and self._status["state"] != "available":
            self._report_idle()

    def hear(self, document: Document) -> None:
        self.order = order = convert(document, Assignment)
        if charge := self.charge:
            if order.id == charge.id and order.leg and (order.leg == charge.leg or not self._is_assigned):
                self._is_assigned, charge.leg = True, order.leg
                self._done.add((order.id, order.leg))
            elif self._is_assigned:
                self.site.checks.stopped(charge, document)
                self._finish("finished")
        self._start_soon()

    def _start_soon(self) -> None:
        if self.car and not self.charge:
            longest_s = 10 if self._starts_for == "any_car" else 60  # The driver has to find a card.
            self.site.timeline.after(self.site.random.uniform(0.1, longest_s), partial(self._start, self.car))

    def _start(self, car: Car) -> None:
        order, last = self.order, self._last
        if car is not self.car or self.charge or not self.works or not (self.online or self._starts_offline):
            return
        # Another id needs the cable to be pulled first.
        is_for_this_car = order.id == (last.id if last else car.id) or (
            self._starts_for == "any_car" and not last
        )
        if (
            order.id
            and order.energy_kwh is not None
            and is_for_this_car
            and not order.hold
            and (order.id, order.leg) not in self._done
        ):
            self._done.add((order.id, order.leg))
            self._begin(car, order.id, order.leg, round(order.energy_kwh, 3))

    def show_id(self) -> None:
        car = self.car
        if car and self._starts_for == "any_id" and self.works and not self._last and self.order.id != car.id:
            self._begin(car, car.id, None, car.room_kwh)

    # The charge.

    def _begin(self, car: Car, visit_id: str, leg: int | None, limit_kwh: Decimal) -> None:
        charge, last = self._new_charge(visit_id, leg, names_leg=self._names_leg), self._last
        if last and self._counts_on:
            charge.offset_kwh = last.offset_kwh + last.energy_kwh
        self._limit_kwh = min(limit_kwh, car.room_kwh)
        self._run(charge)

    def _run(self, charge: Charge) -> None:
        self._let_flow(charge)
        self._is_assigned = (self.order.id, self.order.leg) == (charge.id, charge.leg)
        self.site.checks.started(charge, is_heard=self.online and self.site.board.is_live)
        self._report("charging", charge)
        self._expect_end(charge)

    def _close(self, charge: Charge, state: PortState) -> None:
        site = self.site
        if site.quirk("no_closing_reading", 0.1):
            self._report("occupied" if state == "finished" else state)
        elif charge.energy_kwh >= 1 and site.quirk("closing_in_wh", 0.05):
            self._report(state, charge, charge.energy_kwh * 1000)
        else:
            self._report(state, charge)
            self._old_closing = self._status | {"state": "finished"}

    # Troubles.

    def break_down(self) -> None:
        if self.works:
            if (charge := self._fail()) and self.site.chance(0.7):
                self._close(charge, "faulted")
            else:
                self._report("faulted")
            self._recover_after(self._duration_s(), charge)

    def _lose_power(self, charge: Charge | None, duration_s: float) -> None:
        self.cut(duration_s)
        if self.site.quirk("charger_forgets", 0.5):
            self._unsent.clear()
            self._done.clear()
            self.order, self._last, charge = Assignment(None), None, None
        self._recover_after(duration_s, charge)

    def _recover(self, charge: Charge | None) -> None:
        site = self.site
        if charge and charge is self._last and site.quirk("resumes_by_itself", 0.6):
            self._run(charge)
            return
        if charge and site.quirk("closes_after_trouble", 0.6):
            self._close(charge, "finished")
        if self.car and site.quirk("available_under_a_car", 0.4):
            self._report("available")
        self._report_idle()
        self._start_soon()
