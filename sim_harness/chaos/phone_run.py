"""A seed whose drivers use their phones: they fill up and press Start, and pay for standing idle."""

from collections import Counter
from functools import partial

from msgspec.structs import replace

from sim_harness.chaos.bay import Bay
from sim_harness.chaos.judging import Document, require
from sim_harness.chaos.people import Driver, Kiosk
from sim_harness.chaos.run import FaultRun, judge, with_idle_fee
from sim_harness.chaos.truth import Press
from stationd.settings import Settings

LOOK_S = 20


class _Kiosk(Kiosk):
    def options(self, arrival: Document) -> Document:
        return {"confirm": True, "fill": arrival["energy_kwh"] is None, "account": arrival["id"]}


class PhoneRun(FaultRun):
    kiosk_kind: type[Kiosk] = _Kiosk

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self._look()

    def _settings(self) -> Settings:
        settings = with_idle_fee(super()._settings(), self.random)
        return replace(settings, drivers=replace(settings.drivers, battery_kwh=20))

    def _look(self) -> None:
        self.board.timeline.after(LOOK_S, self._look)
        if self.kiosk.online:
            present = {each.car.id: each for each in self.drivers if not each.is_gone}
            for bay in self.chargers:
                if driver := present.get(bay.called_id or ""):
                    self._answer_call(driver, bay)

    def _answer_call(self, driver: Driver, bay: Bay) -> None:
        """A driver presses Start once plugged in, and again while nothing happens. Some do so elsewhere."""
        site = self.site
        if driver.bay and driver.bay.charge:
            return
        if driver.bay is not bay:
            if not site.quirk("presses_start_elsewhere", 0.3 if driver.bay else 0.05):
                return
            if site.chance(0.5):
                site.timeline.after(site.random.uniform(10, 90), partial(self._stranger_comes, bay))
        site.truth.presses.append(
            Press(site.timeline.now_s, driver.car.id, bay.number, bay.car.id if bay.car else None)
        )
        self.kiosk.send("start", {"id": driver.car.id, "port": bay.number})

    def run(self) -> None:
        super().run()
        truth = self.site.truth
        pressed = {(each.port, each.car) for each in truth.presses}
        for charge in (each for each in truth.charges if each.id in self.kiosk.arrivals):
            is_own = any(
                each.car == each.id and each.port == charge.port for each in truth.charges_of(charge.id)
            )
            require(is_own or (charge.port, charge.id) in pressed, "nobody starts a held call", charge)


def run_phone_seed(seed: int) -> tuple[list[str], Counter[str]]:
    return judge(PhoneRun(seed))
