"""A seed whose drivers use their phones: they fill up and press Start, and pay for standing idle."""

from collections import Counter
from decimal import Decimal

from msgspec.structs import replace

from sim_harness.chaos.bay import READING_S, Bay
from sim_harness.chaos.chargers import Charger
from sim_harness.chaos.judging import Document, require
from sim_harness.chaos.meter_checks import Charge
from sim_harness.chaos.people import Kiosk
from sim_harness.chaos.run import Storm, draw_settings, judge
from sim_harness.chaos.site import Site
from stationd.settings import Settings
from stationd.settings.rules import IdleFee

LOOK_S = 20
NOTICED_S = 3 * READING_S  # a charger with no last will counts as there for this long


class _Charger(Charger):
    """It times each car's stay after the last energy under an id. A hung one seems to keep its car."""

    def __init__(self, site: Site, number: int, idle_s: dict[str, float]) -> None:
        super().__init__(site, number)
        self._idle_s, self._halted = idle_s, dict[str, float]()
        self._has_left = False

    def _halt(self) -> Charge | None:
        if charge := super()._halt():
            self._halted[charge.id] = self.site.timeline.now_s
        return charge

    def unplug(self) -> None:
        super().unplug()
        self._has_left = True
        if self.works:
            self._note_gone()

    def _recover(self, charge: Charge | None) -> None:
        if self._has_left:
            self._note_gone()
        super()._recover(charge)

    def _note_gone(self) -> None:
        self._idle_s |= {each: self.site.timeline.now_s - at_s for each, at_s in self._halted.items()}
        self._halted, self._has_left = {}, False


class _Kiosk(Kiosk):
    def options(self, arrival: Document) -> Document:
        return {"confirm": True, "fill": arrival["energy_kwh"] is None, "account": arrival["id"]}


class PhoneStorm(Storm):
    kiosk_kind = _Kiosk

    def __init__(self, seed: int) -> None:
        self._idle_s: dict[str, float] = {}
        self._pressed: set[tuple[int, str]] = set()
        super().__init__(seed)
        self._look()

    def _settings(self) -> Settings:
        settings = draw_settings(self.random)
        fee = IdleFee(per_minute=60, grace_s=self.random.choice([0, 300]))  # so an amount is in seconds
        drivers = replace(settings.drivers, battery_kwh=20)
        return replace(settings, drivers=drivers, pricing=replace(settings.pricing, idle_fee=fee))

    def _build_chargers(self) -> list[Bay]:
        return [_Charger(self.site, n + 1, self._idle_s) for n in range(self.board.settings.station.ports)]

    def _look(self) -> None:
        """A driver presses Start once plugged in at the right port, and again while nothing happens."""
        self.board.timeline.after(LOOK_S, self._look)
        for bay in self.chargers:
            if bay.car and bay.car.id == bay.called_id and not bay.charge and self.kiosk.online:
                self._pressed.add((bay.number, bay.car.id))
                self.kiosk.send("start", {"id": bay.car.id, "port": bay.number})

    def run(self) -> None:
        super().run()
        checks, fee = self.board.checks, self.board.settings.pricing.idle_fee
        assert fee
        own = {(each.port, each.id) for each in checks.meters.charges if each.id == each.car}
        for charge in checks.meters.charges:
            require((charge.port, charge.id) in own | self._pressed, "nobody starts a held call", charge)
        fees = [each for each in self.board.store.adjustments() if each.kind == "idle_fee"]
        self.site.quirks["idle_fees"] += len(fees)
        require(len({each.id for each in fees}) == len(fees), "a visit has one idle fee", fees)
        for each in (each for each in fees if each.id not in checks.meters.lost):
            most_s = self._idle_s.get(each.id, 0) - fee.grace_s + NOTICED_S
            require(each.amount <= Decimal(most_s), "only idle time is billed", f"{most_s:.0f} s; {each}")


def run_phone_seed(seed: int) -> tuple[list[str], Counter[str]]:
    return judge(PhoneStorm(seed))
