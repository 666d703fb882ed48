"""The people of a fault run: unruly drivers, the kiosk that announces them, and the operator."""

from decimal import Decimal
from functools import partial

from sim_harness.chaos.bay import Bay, Car
from sim_harness.chaos.judging import Document
from sim_harness.chaos.site import Client, Site

ASK_AGAIN_S = 90


class Kiosk(Client):
    def __init__(self, site: Site) -> None:
        super().__init__(site, "kiosk", "decision")
        self.arrivals: list[str] = []
        self.admitted: dict[str, bool] = {}

    def announce(self, visit_id: str, port: int | None) -> None:
        site, random = self.site, self.site.random
        energy_kwh = random.choice([None, random.randint(500, 15_000) / 1000])
        arrival: Document = {"id": visit_id, "energy_kwh": energy_kwh, "port": port}
        if site.chance(0.5):
            arrival["ts"] = site.time
        self.arrivals.append(visit_id)
        self._ask(arrival := arrival | self.options(arrival))
        if site.chance(0.15):
            site.timeline.after(random.uniform(0, 3000), partial(self.send, "arrival", arrival))

    def options(self, arrival: Document) -> Document:
        return {}

    def _ask(self, arrival: Document) -> None:
        if arrival["id"] not in self.admitted:
            if (arrival["port"] or 0) > self.site.board.settings.station.ports:
                arrival["port"] = None
            self.site.timeline.after(ASK_AGAIN_S, partial(self._ask, arrival))
            if not self.site.chance(0.05):
                self.send("arrival", arrival)

    def hear(self, document: Document) -> None:
        if document["reason"] != "unavailable":
            self.admitted[document["id"]] = document["admitted"]


class Driver:
    """A driver who looks now and then at the chargers' displays and at the phone."""

    def __init__(self, kiosk: Kiosk, chargers: list[Bay], visit_id: str) -> None:
        self._kiosk, self._chargers, self._site = kiosk, chargers, kiosk.site
        site, random = self._site, self._site.random
        room_wh = random.randint(0, 3000) if site.quirk("fills_up_early", 0.2) else 16_000
        self.car = Car(visit_id, Decimal(room_wh) / 1000)
        self.bay: Bay | None = None
        self.is_gone = False
        self._leaves_s = site.timeline.now_s + 3 * 3600
        self._stays_in_the_car = random.random() < 0.5
        self._takes_any_bay = site.quirk("takes_the_wrong_port", 0.3)

    def arrive(self) -> None:
        site = self._site
        if site.quirk("walks_up", 0.7):
            self._park_anywhere()
        self._kiosk.announce(self.car.id, self.bay.number if self.bay else None)
        if site.quirk("drives_off", 0.25):
            site.timeline.after(site.random.choice([30, 900]) * site.random.random(), self._drive_off)
        elif site.chance(0.12):
            site.timeline.after(site.random.uniform(0, 900), self._give_up)
        self._look_later()

    def intrude(self) -> None:
        """Plugs in without asking anybody."""
        self._park_anywhere()
        if self.bay:
            self.bay.show_id()
        self._site.timeline.after(self._site.random.uniform(0, 600), self._drive_off)

    def pull_in(self, bay: Bay) -> None:
        """Plugs in there, if it is empty, and waits a few minutes to see whether it starts."""
        if bay.car is None:
            self._park(bay)
            self._site.timeline.after(self._site.random.uniform(60, 600), self._drive_off)
        else:
            self.is_gone = True

    def _look_later(self) -> None:
        claim_s = self._site.board.settings.station.claim_timeout_s
        self._site.timeline.after(self._site.random.uniform(0.05, 0.4) * claim_s, self._look)

    def _look(self) -> None:
        site, car = self._site, self.car
        if self.is_gone:
            return
        is_over = self._kiosk.admitted.get(car.id) is False or car.id in site.checks.receipts
        if self.bay and self.bay.charge:
            if not self.bay.online and site.quirk("leaves_in_an_outage", 0.2):
                self._drive_off()
        elif self.bay and not self.bay.works and site.quirk("leaves_in_an_outage", 0.2):
            self._drive_off()
        elif car.is_served or is_over or site.timeline.now_s > self._leaves_s:
            overstay_s = site.random.uniform(0, 1500) if site.quirk("overstays", 0.25) else 0
            site.timeline.after(overstay_s, self._drive_off)
            return
        elif self._stays_in_the_car or not self.bay:
            self._follow_call()
        self._look_later()

    def _follow_call(self) -> None:
        called = [each for each in self._chargers if each.called_id == self.car.id and each.works]
        if not called or self.bay in called:
            return
        if self._takes_any_bay:
            self._takes_any_bay, self._stays_in_the_car = False, True
            self._park_anywhere()
            if self.bay:
                self.bay.show_id()
        elif called[0].car is None:
            self._park(called[0])

    def _park_anywhere(self) -> None:
        ports = self._site.board.settings.station.ports
        if empty := [each for each in self._chargers[:ports] if each.car is None]:
            self._park(self._site.random.choice(empty))

    def _park(self, bay: Bay | None) -> None:
        if self.bay:
            self.bay.unplug()
        self.bay = bay
        if bay:
            bay.plug(self.car)

    def _give_up(self) -> None:
        self._site.checks.told_to_stop.add(self.car.id)
        self._kiosk.send("departure", {"id": self.car.id})
        self._site.timeline.after(self._site.random.uniform(0, 60), self._drive_off)

    def _drive_off(self) -> None:
        self.is_gone = True
        self._park(None)


class Operator(Client):
    """Gives one command at a time, and repeats it until it is answered."""

    def __init__(self, site: Site) -> None:
        super().__init__(site, "operator", "command_result")
        self.unanswered: list[Document] = []
        self._given = 0
        self._repeat()

    def command(self, **fields: object) -> None:
        self._given += 1
        self.unanswered.append({"command_id": str(self._given), **fields})
        if len(self.unanswered) == 1:
            self._send_first()

    def _send_first(self) -> None:
        if self.unanswered and self.online:
            self.send("command", self.unanswered[0])

    def _repeat(self) -> None:
        self.site.timeline.after(ASK_AGAIN_S, self._repeat)
        self._send_first()

    def hear(self, document: Document) -> None:
        if self.unanswered and self.unanswered[0]["command_id"] == document["command_id"]:
            self.site.checks.answered(self.unanswered.pop(0), document)
            self._send_first()
