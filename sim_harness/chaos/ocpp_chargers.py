"""A charger that speaks OCPP to the bridge. It knows no energy target, and keeps what it cannot send."""

import json
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from functools import partial

from sim_harness.chaos.bay import READING_S, SPIKE_KWH, Bay, Car
from sim_harness.chaos.judging import Document
from sim_harness.chaos.site import RECONNECT_S, Site
from sim_harness.chaos.truth import Charge
from sim_harness.hosts.bridge import InMemoryBridge, Wire
from sim_harness.world.ocpp_calls import VERSIONS, Call, Calls201, TransactionId, asked_to_start
from stationd.messages import PortState
from stationd.ocpp.news import tag_of

HEARTBEAT_S, LAPSE_S, RETRY_S = 60, 60, 10
BELIEVED_WH = 30_000  # The manual says that a smaller step is believed, however fast it is.


@dataclass
class _Transaction:
    charge: Charge
    name: str
    id: TransactionId | None  # In 1.6 the id is known only once the start is answered.
    zero_wh: int  # This is the energy so far, less what the register shows.
    is_per_visit: bool
    has_lost_count: bool = False
    has_small_spike: bool = False


@dataclass
class _Queued:
    make_call: Callable[[], Call]  # The call is made when it is sent, since the id may not be known before.
    answered: Callable[[Document], object] = lambda _: None
    is_kept: bool = True  # Calls about a transaction are kept through an outage.


class OcppCharger(Bay):
    def __init__(self, site: Site, number: int, bridge: InMemoryBridge, cards: dict[str, str]) -> None:
        super().__init__(site, number)
        self._bridge, self._cards, random = bridge, cards, site.random
        self._calls, self._register_wh = random.choice(VERSIONS)(), random.randint(200_000, 9_000_000)
        self._opens_at_plug = isinstance(self._calls, Calls201) and random.random() < 0.5
        self._repeats_status, self._starts_offline = random.random() < 0.7, random.random() < 0.5
        self._has_clock = not site.quirk("stopped_clock", 0.5)
        self._wire: Wire | None = None
        self._away_until_s, self._must_boot, self._count = 0.0, True, 0
        self._queue: deque[_Queued] = deque()
        self._sent: tuple[str, _Queued] | None = None
        self._status, self._asked = "Available", ("", 0.0)
        self._running: _Transaction | None = None
        self._opened: str | None = None
        self._slow_s = random.choice([3, 40]) if site.quirk("slow_clock", 0.5) else 0
        self._prepares_when_asked = site.quirk("prepares_with_no_car", 0.5)
        self._samples_tell_state = random.random() < 0.5
        self._connect()
        self._sample_periodically()
        self._heartbeat()

    @property
    def online(self) -> bool:
        return self._wire is not None and self._wire.is_open and self._bridge.online

    @property
    def called_id(self) -> str | None:
        visit_id: str | None = self.site.checks.assignments.get(self.number, {}).get("id")
        return visit_id

    # The connection.

    def _connect(self) -> None:
        if not (self._bridge.running and self.site.timeline.now_s >= self._away_until_s):
            self._hear(None)
            return
        self._wire = self._bridge.connect(f"CP{self.number}", self._calls.version, self._hear)
        self._sent = None
        self.site.truth.note("the charger was out of reach", self.number, False)
        kept = [each for each in self._queue if each.is_kept]
        first = [_Queued(self._calls.boot, self._booted, is_kept=False)] * self._must_boot
        status = [_Queued(self._status_call, is_kept=False)] * (self._must_boot or self._repeats_status)
        self._queue = deque(first + (status + kept if self.site.random.random() < 0.5 else kept + status))
        self._send_next()

    def _booted(self, _: Document) -> None:
        self._must_boot = False

    def cut(self, duration_s: float) -> None:
        self._away_until_s = max(self._away_until_s, self.site.timeline.now_s + duration_s)
        if self._wire:
            self._wire.close()

    def _say(self, queued: _Queued) -> None:
        if queued.is_kept or self._wire:
            self._queue.append(queued)
            self._send_next()

    def _send_next(self) -> None:
        if self._wire and self._queue and not self._sent:
            self._count += 1
            self._sent = str(self._count), self._queue[0]
            self._wire.send(json.dumps([2, self._sent[0], *self._queue[0].make_call()]))

    def _retry(self, sent: object) -> None:
        if self._sent is sent:
            self._sent = None
            self._send_next()

    def _hear(self, text: str | None) -> None:
        site = self.site
        match json.loads(text or "null"):
            case [2, call_id, action, payload]:
                assert self._wire
                status = "Accepted" if self._obey(action, payload) else "Rejected"
                self._wire.send(json.dumps([3, call_id, {"status": status}]))
            case [3, call_id, answer] if self._sent and call_id == self._sent[0]:
                if site.quirk("repeats_a_call", 0.05):  # The charger has missed the answer.
                    self._retry(self._sent)
                    return
                queued, self._sent = self._queue.popleft(), None
                queued.answered(answer)
                self._send_next()
            case [4, *_]:
                site.timeline.after(RETRY_S, partial(self._retry, self._sent))
            case None:
                self._wire = None
                site.truth.note("the charger was out of reach", self.number, True)
                away_s = max(self._away_until_s - site.timeline.now_s, 0)
                site.timeline.after(away_s + site.random.uniform(0.1, RECONNECT_S), self._connect)

    def _obey(self, action: str, payload: Document) -> bool:
        running = self._running
        if start := asked_to_start(action, payload):
            if self.works and not running:
                self._asked = start[1], self.site.timeline.now_s + LAPSE_S
                self._start_soon()
                if self._prepares_when_asked and not self.car:
                    self._bridge.later(self._wait_for_cable)
            return self.works and not running
        if action.endswith("StopTransaction"):
            if is_ours := bool(running and running.id == payload["transactionId"]):
                self.site.timeline.after(
                    self.site.random.uniform(0, 3), partial(self._stop_as_asked, running)
                )
                self._judge_stop()
            return is_ours
        if payload.get("requestedMessage") == "StatusNotification":
            self._bridge.later(partial(self._say, _Queued(self._status_call, is_kept=False)))
        return True

    def _wait_for_cable(self) -> None:
        """Reports Preparing until a car comes, or the remote start has lapsed."""
        if self.works and not self.car:
            is_waiting = self.site.timeline.now_s < self._asked[1]
            if (status := "Preparing" if is_waiting else "Available") != self._status:
                self._report(status)
            if is_waiting:
                self.site.timeline.at(self._asked[1], self._wait_for_cable)

    def _judge_stop(self) -> None:
        checks, charge = self.site.checks, self.charge
        order = checks.assignments.get(self.number, {})
        if charge and charge.id in checks.decisions:
            is_full = order.get("id") == charge.id and self._flow().energy_kwh >= order["energy_kwh"]
            if not is_full:
                is_spike = self._running and self._running.has_small_spike and order.get("id") == charge.id
                checks.stopped(charge, order, "a small spike of its meter was believed" if is_spike else None)

    def _heartbeat(self) -> None:
        self.site.timeline.after(HEARTBEAT_S, self._heartbeat)
        if not self._queue:
            self._say(_Queued(lambda: ("Heartbeat", {}), is_kept=False))

    # What it says.

    def _time(self) -> str:
        time = self.site.time - timedelta(seconds=self._slow_s)
        return time.isoformat() if self._has_clock else "1970-01-01T00:00:00Z"

    def _status_call(self) -> Call:
        return self._calls.status(1, self._status, self._time())

    def _report(self, status: str) -> None:
        self._status = status
        call = self._status_call()
        self._say(_Queued(lambda: call, is_kept=False))

    def _tell(
        self,
        transaction: _Transaction,
        make_call: Callable[[TransactionId], Call],
        answered: Callable[[Document], object] = lambda _: None,
    ) -> None:
        """Queues a call about a transaction. 1.6 fills in the id when sending, and 2.0.1 numbers it now."""
        if isinstance(self._calls, Calls201):
            action, payload = make_call(transaction.name)
            call = action, payload | ({} if self._wire or action == "MeterValues" else {"offline": True})
            self._say(_Queued(lambda: call, answered))
        else:
            self._say(_Queued(lambda: make_call(transaction.id or -1), answered))

    def _read_wh(self, transaction: _Transaction) -> int:
        return int(1000 * transaction.charge.energy_kwh) - transaction.zero_wh

    def _sample_periodically(self) -> None:
        site, running = self.site, self._running
        site.timeline.after(READING_S, self._sample_periodically)
        if running and self.charge and not site.chance(0.1):
            own_wh, time = int(1000 * self._flow().energy_kwh), self._time()
            register_wh = own_wh if running.is_per_visit else self._read_wh(running)
            if site.quirk("spike", 0.05) or site.chance(0.1):
                register_wh = site.random.choice([0, 0, int(1000 * SPIKE_KWH), 2**32 - 1])
                running.has_small_spike |= 0 < register_wh - self._read_wh(running) < BELIEVED_WH
            self._tell(running, lambda named: self._sample_call(named, register_wh, time))
            if site.quirk("loses_its_link_at_a_sample", 0.03):
                lose = partial(self.cut, site.random.choice([60, 900]) * site.random.random())
                # Either the sample is lost, or only its answer.
                self._bridge.later(lose) if site.random.random() < 0.5 else lose()

    def _sample_call(self, named: TransactionId, register_wh: int, time: str) -> Call:
        action, payload = self._calls.sample(named, 1, register_wh, time)
        if action == "TransactionEvent" and self._samples_tell_state:
            payload["transactionInfo"]["chargingState"] = "Charging"
        return action, payload

    # Cars and cards.

    def _on_plug(self) -> None:
        if self.works:
            self._report("Preparing")
            if self._opens_at_plug and isinstance(self._calls, Calls201):
                self._opened = self._new_name()
                call = self._calls.plugged_in(self._opened, 1, self._register_wh, self._time())
                self._say(_Queued(lambda: call))
            self._start_soon()

    def _on_unplug(self) -> None:
        if self.charge:
            self._finish(self.site.random.choice(["finished", "available"]))
        elif self._running:
            self._end("EVDisconnected")
        if name := self._opened:
            call = self._calls.stop(name, self._register_wh, "EVDisconnected", self._time())
            self._opened = None
            self._say(_Queued(lambda: call))
        self.car = self._last = None
        self._asked = "", 0
        if self.works and self._status != "Available":
            self._report("Available")

    def _new_name(self) -> str:
        self._count += 1
        return f"{self.number}-{self._count}"

    def _start_soon(self) -> None:
        if self.car:
            self.site.timeline.after(
                self.site.random.uniform(0.1, 10), partial(self._start_as_asked, self.car)
            )

    def _start_as_asked(self, car: Car) -> None:
        tag, until_s = self._asked
        if car is self.car and self.site.timeline.now_s < until_s and self.works and not self._running:
            self._asked = "", 0
            visit_id = next(each for each in self.site.checks.decisions if tag_of(each) == tag)
            self._begin(car, tag, visit_id)

    def show_id(self) -> None:
        car = self.car
        if (
            car
            and car.id in self._cards
            and self.works
            and not self._running
            and (self._wire or self._starts_offline)
        ):
            self._asked = "", 0
            self._begin(car, self._cards[car.id], car.id)

    # The transaction.

    def _begin(self, car: Car, tag: str, payer: str) -> None:
        site, name, self._opened = self.site, self._opened or self._new_name(), None
        charge = self._new_charge(payer, None, names_leg=False)
        charge.is_bridged = True
        started = self._running = _Transaction(
            charge, name, None, -self._register_wh, site.quirk("per_visit", 0.5)
        )
        site.checks.started(charge, is_heard=self.online and site.board.is_live)
        call = self._calls.start(name, 1, tag, self._register_wh, self._time())
        self._tell(started, lambda _: call, partial(self._answered, started))
        self._limit_kwh = car.room_kwh
        self._run(charge)

    def _run(self, charge: Charge) -> None:
        self._let_flow(charge)
        self._report("Charging")
        self._expect_end(charge)

    def _answered(self, transaction: _Transaction, answer: Document) -> None:
        transaction.id, is_accepted = self._calls.started(transaction.name, answer)
        transaction.charge.first_told_s = transaction.charge.first_told_s or self.site.timeline.now_s - 10
        if not is_accepted:
            transaction.charge.is_refused = True
            if not self.site.quirk("ignores_a_refusal", 0.5):
                self._stop_as_asked(transaction)

    def _stop_as_asked(self, transaction: _Transaction | None) -> None:
        if transaction is self._running and self.works:
            self._halt()
            self._end("Remote")
            self._report("Finishing" if self.site.random.random() < 0.5 else "Preparing")

    def _close(self, charge: Charge, state: PortState) -> None:
        if state == "available":
            self._report("Available")
        self._end("EVDisconnected" if state == "available" else "Local")
        if state == "finished":
            self._report("Finishing")

    def _end(self, reason: str, *, is_lost: bool = False) -> None:
        if ended := self._running:
            self._running, self._register_wh = None, self._read_wh(ended)
            stop_wh, time = self._register_wh, self._time()

            def answered(_: Document) -> None:
                if not ended.has_lost_count:
                    self.site.truth.told(ended.charge, ended.charge.energy_kwh)

            if not is_lost:
                self._tell(ended, lambda named: self._calls.stop(named, stop_wh, reason, time), answered)

    # Troubles.

    def break_down(self) -> None:
        if self.works:
            charge, site = self._fail(), self.site
            steps = [partial(self._report, "Faulted"), partial(self._end, "Other")]
            for step in steps[:1] if site.chance(0.3) else site.random.sample(steps, 2):
                step()
            self._recover_after(self._duration_s(), charge)

    def _lose_power(self, charge: Charge | None, duration_s: float) -> None:
        site, self._must_boot, self._asked = self.site, True, ("", 0)
        self.cut(duration_s)
        if (running := self._running) and site.quirk("meter_resets", 0.3):
            running.zero_wh, running.has_lost_count = int(1000 * running.charge.energy_kwh), True
            running.is_per_visit = False
        if site.quirk("charger_forgets", 0.5):
            self._end("PowerLoss", is_lost=True)
            self._queue.clear()
            self._opened = None
        self._recover_after(duration_s, charge)

    def _recover(self, charge: Charge | None) -> None:
        if charge and self._running and charge is self._last and self.site.quirk("resumes_by_itself", 0.6):
            self._run(charge)
            return
        self._end("PowerLoss")
        self._report("Preparing" if self.car else "Available")
