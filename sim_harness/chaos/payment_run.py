"""A seed whose drivers are guests, and pay by card through the production kiosk."""

from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from sim_harness.chaos.judging import require
from sim_harness.chaos.kiosk_host import KioskHost
from sim_harness.chaos.people import Kiosk
from sim_harness.chaos.phone_run import PhoneRun
from sim_harness.chaos.run import judge
from sim_harness.chaos.site import Site
from sim_harness.payments.api import Faults, Imitation, Reply, Request
from sim_harness.payments.judging import judge_payments
from stationd.kiosk.payments.dues import PAY_WITHIN_S
from stationd.kiosk.service import Driver, Refusal, Service
from stationd.kiosk.visits import Ask
from stationd.settings import Settings
from stationd.settings.payment import Payment
from stationd.settings.rules import IdleFee

LOOK_S = 10
_FAULTS = "lost_answers", "rate_limits", "gateway_errors", "inner_errors"
PATIENCE_S = 600  # A guest gives up if the provider's checkout page has not come by then.
LAST_S = 3 * 3600  # This is the time for the last refunds to fail, and for the kiosk to find that out.


class _Phones(Kiosk):
    """Stands in for the drivers' phones: it does what the page and the routes would."""

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self.imitation = Imitation(lambda: site.time.timestamp(), site.random)
        self.host = KioskHost(site, self.imitation)

    def announce(self, visit_id: str, port: int | None) -> None:
        site, random = self.site, self.site.random
        energy_kwh = random.choice(
            [None, random.randint(100, 1500) / 1000, random.randint(500, 15_000) / 1000]
        )
        ask = Ask(100, energy_kwh, port if (port or 0) <= site.board.settings.station.ports else None)
        self.admitted[visit_id] = False

        def join(service: Service) -> None:
            try:
                visit = service.add(visit_id, Driver(visit_id, None, None), ask, visit_id, None)
            except Refusal as refusal:
                site.quirks[f"guests told {refusal.reason}"] += 1
                return
            self.arrivals.append(visit_id)
            del self.admitted[visit_id]
            visit.is_told = True
            service.store.save(visit)
            self._await_checkout_then_pay(visit_id, site.timeline.now_s + PATIENCE_S)

        self.host.run(join)

    def _await_checkout_then_pay(self, visit_id: str, until_s: float) -> None:
        """Once the checkout has a URL, the guest walks away, pays at once, or pays as the time runs out."""
        site, service = self.site, self.host.service
        visit = service.store.open.get(visit_id) if service else None
        if visit and visit.payment and visit.payment.url:
            if not site.quirk("abandons_the_payment", 0.2):
                # A late payment comes on either side of the kiosk's deadline.
                thinks_s = (
                    site.random.uniform(PAY_WITHIN_S - 100, PAY_WITHIN_S + 100)
                    if site.quirk("pays_late", 0.2)
                    else site.random.uniform(5, 60)
                )
                session_id = visit.payment.url.rpartition("/")[2]
                site.timeline.after(thinks_s, partial(self._pay, session_id))
        elif site.timeline.now_s < until_s:
            site.timeline.after(LOOK_S, partial(self._await_checkout_then_pay, visit_id, until_s))

    def _pay(self, session: str) -> None:
        is_declined = self.site.quirk("declines", 0.3)
        self.imitation.books.submit(session, is_declined=is_declined)
        if is_declined and self.site.random.random() < 0.7:
            self.site.timeline.after(self.site.random.uniform(5, 120), partial(self._pay, session))

    def send(self, topic: str, document: Any, retain: bool = False) -> None:
        def press(service: Service) -> None:
            if not (visit := service.store.open.get(document["id"])):
                return
            if topic == "departure":
                visit.leaves = True
                service.follower.save(visit)
            elif visit.state == "called" and not visit.is_unpaid:
                service.repeater.start(visit)

        self.host.run(press)


class PaymentRun(PhoneRun):
    kiosk_kind = _Phones
    faults_end_s, driver_counts, faults_per_seed = 3600, (6, 16), (5, 30)

    def __init__(self, seed: int, spec_path: Path | None = None) -> None:
        super().__init__(seed)
        assert isinstance(self.kiosk, _Phones)
        self._host, self._imitation, random = self.kiosk.host, self.kiosk.imitation, self.random
        self._imitation.faults = Faults(
            **{name: random.choice([0, 0.05, 0.25]) for name in _FAULTS}, is_down=False
        )
        books = self._imitation.books
        books.hold_s = random.choice([books.hold_s] * 4 + [1500])
        books.least, books.failing_refunds = random.choice([50, 50, 120]), random.choice([0, 0, 0.3])
        self.board.timeline.at(self.faults_end_s, partial(setattr, self._imitation, "faults", Faults()))
        self.board.timeline.at(
            self.faults_end_s, partial(setattr, self._host, "steps_to_death", float("inf"))
        )
        self._spec_problems: list[str] = []
        if spec_path:
            self._imitation.watch = partial(self._check_traffic, spec_path)

    def _settings(self) -> Settings:
        settings, random = super()._settings(), self.random
        fee = IdleFee(per_minute=0.6, grace_s=random.choice([0, 300]))
        payment = Payment("stripe", "unused", random.choice([4, 10, 40]), "http://127.0.0.1:1")
        kiosk = replace(settings.kiosk, guests=True)
        return replace(
            settings, pricing=replace(settings.pricing, idle_fee=fee), payment=payment, kiosk=kiosk
        )

    def _check_traffic(self, path: Path, request: Request, reply: Reply) -> None:
        from sim_harness.payments.spec import read_spec

        self._spec_problems += read_spec(path).problems(request, reply)
        self.site.quirks["requests checked against the spec"] += 1

    def fault_kiosk_dies(self) -> None:
        self._host.kill()

    def fault_kiosk_dies_in_a_write(self) -> None:
        self._host.steps_to_death = self.random.randint(1, 30)

    def fault_kiosk_disk_full(self) -> None:
        self._host.disk_full = True
        self.board.timeline.after(
            self.random.uniform(0, 600), partial(setattr, self._host, "disk_full", False)
        )

    def fault_provider_down(self) -> None:
        faults = self._imitation.faults
        faults.is_down = True
        down_s = self.random.choice([30, 300, 2400]) * self.random.random()
        self.board.timeline.after(down_s, partial(setattr, faults, "is_down", False))

    def fault_correction(self) -> None:
        receipts = [each for each in self.site.checks.receipts.values() if each["energy_kwh"]]
        for receipt in self.random.choices(receipts[-3:], k=2) if receipts else ():
            energy_kwh = receipt["energy_kwh"] * self.random.randint(0, 11) / 10
            self.operator.command(command="adjust", id=receipt["id"], energy_kwh=energy_kwh, reason="-")

    def _lose_power(self) -> None:
        super()._lose_power()
        self._host.kill()

    def run(self) -> None:
        super().run()
        self.board.run_until(self.board.timeline.now_s + LAST_S)
        require(not self._spec_problems, "all traffic fits Stripe's spec", self._spec_problems[:1])
        ledger = list(self.board.store.receipts()), list(self.board.store.adjustments())
        problems, counts = judge_payments(self._imitation.books, *ledger, self._host.alerted)
        self.site.quirks.update(counts + self._imitation.counts)
        require(not problems, "each card pays its bill", problems)


def run_payment_seed(spec_path: Path | None, seed: int) -> tuple[list[str], Counter[str]]:
    return judge(PaymentRun(seed, spec_path))
