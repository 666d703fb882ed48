"""The operator's commands."""

from datetime import UTC, datetime
from decimal import Decimal

from msgspec.structs import replace

from stationd.core.adjustments import Change
from stationd.core.dates import YEAR_2000_S
from stationd.core.dispatcher import Dispatcher
from stationd.core.events import Bill, Commanded
from stationd.core.money import FINE, exact, rounded
from stationd.core.transitions import apply_signal
from stationd.messages import Command, CommandResult, Receipt, Result

_Answer = tuple[Result, str]


class Commands:
    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher, self._state = dispatcher, dispatcher.state
        self._adjustments = dispatcher.adjustments

    def obey(self, event: Commanded) -> None:
        command = event.command
        if command.command == "adjust":
            answer = self._adjust(command, event.bill)
        elif command.command == "close":
            assert command.id
            answer = self._close(command.id, event.bill)
        elif command.command == "accept_clock":
            answer = self._accept_clock()
        else:
            assert command.port and command.in_service is not None
            answer = self._set_service(command.port, in_service=command.in_service)
        self._dispatcher.effects.append(CommandResult(command.command_id, *answer))

    def _close(self, visit_id: str, bill: Bill | None) -> _Answer:
        if visit := self._state.visits.get(visit_id):
            apply_signal(self._dispatcher, visit, "closed")
            return "done", f"the visit is closed, and billed for {visit.energy_kwh:f} kWh"
        if bill:
            return "unchanged", f"the visit was closed before, and is billed for {bill.energy_kwh:f} kWh"
        return "refused", "no admitted visit has this id"

    def _accept_clock(self) -> _Answer:
        state, shown = self._state, datetime.fromtimestamp(self._state.now.wall_s, UTC)
        if state.now.wall_s < YEAR_2000_S:
            return "refused", f"the clock shows {shown:%Y-%m-%d}, which cannot be right; set it first"
        if not state.dates.is_wrong(state.now, state.rules.station.timezone):
            return "unchanged", "the books follow the clock already"
        state.dates.accept(state.now)
        return "done", f"the books follow the clock again, from {shown:%Y-%m-%d %H:%M} UTC"

    def _set_service(self, number: int, *, in_service: bool) -> _Answer:
        state, where = self._state, "in service" if in_service else "out of service"
        if number > state.rules.station.ports:
            return "refused", f"no such port: they are numbered 1 to {state.rules.station.ports}"
        port = state.ports[number]
        port.no_shows = 0  # The operator is taken to have mended whatever kept cars from starting.
        if port.in_service == in_service:
            return "unchanged", f"port {number} was {where} already"
        port.in_service = in_service
        if port.visit_id and not in_service:
            apply_signal(self._dispatcher, state.visits[port.visit_id], "withdrawn")
        self._dispatcher.ports.update(port)
        goes_on = "; the charge there goes on until it ends" if port.visit_id and not in_service else ""
        return "done", f"port {number} is {where}{goes_on}"

    def _adjust(self, command: Command, bill: Bill | None) -> _Answer:
        assert command.reason
        if command.id in self._state.visits:
            return "refused", "the visit is still open; close it first"
        if bill is None:
            return "refused", "no receipt has this id"
        if command.energy_kwh is not None:
            return self._set_energy(bill, exact(abs(command.energy_kwh)), command.reason)
        return self._set_idle_fee(bill, exact(abs(command.idle_fee or 0.0)), command.reason)

    def _set_energy(self, bill: Bill, energy_kwh: Decimal, reason: str) -> _Answer:
        """Corrects a closed visit's energy, at the price and the mean cost per kWh of its receipt."""
        state = self._state
        if energy_kwh == bill.energy_kwh:
            return "unchanged", f"the visit is billed for {energy_kwh:f} kWh already"
        if energy_kwh > (most_kwh := state.rules.drivers.most_sound_kwh):
            return "refused", f"no car takes over {most_kwh:g} kWh; is this a reading in Wh?"
        receipt, more_kwh = bill.receipt, energy_kwh - bill.energy_kwh
        amount, vat = self._adjustments.with_vat(receipt, energy_kwh * receipt.price_per_kwh)
        if receipt.energy_kwh:
            cost = energy_kwh * receipt.energy_cost / receipt.energy_kwh
        elif bill.energy_kwh:
            cost = energy_kwh * bill.energy_cost / bill.energy_kwh
        else:
            cost = energy_kwh * state.tariff.span.cost_per_kwh
        more_cost = rounded(cost, FINE) - bill.energy_cost
        change = Change("energy", amount - bill.amount, vat - bill.vat, reason, more_kwh, more_cost)
        more = self._adjustments.correct(replace(bill, amount=amount, vat=vat), change)
        booked = f"booked {more_kwh:+f} kWh and {more:+f} {receipt.currency}"
        return (
            "done",
            f"{booked}; the visit is now billed for {energy_kwh:f} kWh{self._card_note(receipt, change)}",
        )

    def _set_idle_fee(self, bill: Bill, fee: Decimal, reason: str) -> _Answer:
        receipt = bill.receipt
        if not self._adjustments.is_settled(receipt.id):
            return "refused", "the car is still at its port; its fee is booked when that is free"
        fee, vat = self._adjustments.with_vat(receipt, fee)
        if fee == bill.idle_fee:
            return "unchanged", f"the idle fee is {fee:f} {receipt.currency} already"
        change = Change("idle_fee", fee - bill.idle_fee, vat - bill.idle_fee_vat, reason)
        more = self._adjustments.correct(replace(bill, idle_fee=fee, idle_fee_vat=vat), change)
        booked = f"booked {more:+f} {receipt.currency}"
        return "done", f"{booked}; the idle fee is now {fee:f}{self._card_note(receipt, change)}"

    def _card_note(self, receipt: Receipt, change: Change) -> str:
        """What the correction means for a card that has paid the bill."""
        if receipt.max_amount is None or not self._adjustments.is_settled(receipt.id):
            return ""
        if change.amount > 0:
            return ". The rise is not charged to the driver's card"
        return ". What the driver's card has paid above the bill is refunded"
