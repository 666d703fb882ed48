"""The operator's commands."""

from datetime import UTC, datetime
from decimal import Decimal

from stationd.core.dispatcher import Dispatcher
from stationd.core.events import Bill, Commanded
from stationd.core.money import FINE, ZERO, exact, minor_unit, rounded, vat_in
from stationd.core.transitions import befall
from stationd.messages import Adjustment, CommandResult, Receipt, Result

_Answer = tuple[Result, str]


class Commands:
    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher, self._state = dispatcher, dispatcher.state

    def obey(self, event: Commanded) -> None:
        command = event.command
        if command.command == "adjust":
            assert command.id and command.energy_kwh is not None and command.reason
            answer = self._adjust(command.id, exact(abs(command.energy_kwh)), command.reason, event.bill)
        elif command.command == "close":
            assert command.id
            answer = self._close(command.id, event.bill)
        else:
            assert command.port and command.in_service is not None
            answer = self._set_service(command.port, in_service=command.in_service)
        self._dispatcher.effects.append(CommandResult(command.command_id, *answer))

    def _close(self, visit_id: str, bill: Bill | None) -> _Answer:
        if visit := self._state.visits.get(visit_id):
            befall(self._dispatcher, visit, "closed")
            return "done", f"the visit is closed, and billed for {visit.energy_kwh:f} kWh"
        if bill:
            return "unchanged", f"the visit was closed before, and is billed for {bill.energy_kwh:f} kWh"
        return "refused", "no admitted visit has this id"

    def _set_service(self, number: int, *, in_service: bool) -> _Answer:
        state, where = self._state, "in service" if in_service else "out of service"
        if number > state.rules.station.ports:
            return "refused", f"no such port: they are numbered 1 to {state.rules.station.ports}"
        port = state.ports[number]
        port.no_shows = 0  # the operator has seen to it
        if port.in_service == in_service:
            return "unchanged", f"port {number} was {where} already"
        port.in_service = in_service
        if port.visit_id and not in_service:
            befall(self._dispatcher, state.visits[port.visit_id], "withdrawn")
        self._dispatcher.ports.update(port)
        goes_on = "; the charge there goes on until it ends" * bool(port.visit_id and not in_service)
        return "done", f"port {number} is {where}{goes_on}"

    def _adjust(self, visit_id: str, energy_kwh: Decimal, reason: str, bill: Bill | None) -> _Answer:
        state = self._state
        if visit_id in state.visits:
            return "refused", "the visit is still open; close it first"
        if bill is None:
            return "refused", "no receipt has this id"
        if energy_kwh == bill.energy_kwh:
            return "unchanged", f"the visit is billed for {energy_kwh:f} kWh already"
        if energy_kwh > (most_kwh := state.rules.drivers.most_sound_kwh):
            return "refused", f"no car takes over {most_kwh:g} kWh; is this a reading in Wh?"
        receipt, more_kwh = bill.receipt, energy_kwh - bill.energy_kwh
        amount = rounded(energy_kwh * receipt.price_per_kwh, coin := minor_unit(receipt.currency))
        vat = rounded(vat_in(amount, self._vat_percent(receipt)), coin)
        if receipt.energy_kwh:
            cost = energy_kwh * receipt.energy_cost / receipt.energy_kwh
        elif bill.energy_kwh:
            cost = energy_kwh * bill.energy_cost / bill.energy_kwh
        else:
            cost = energy_kwh * state.tariff.span.cost_per_kwh
        adjustment = Adjustment(
            # With the time, since a restored backup would count the same numbers again.
            adjustment_id=f"{visit_id}/{state.totals.adjustments + 1}/{state.now.wall_s:.0f}",
            id=visit_id,
            kind="energy",
            energy_kwh=more_kwh,
            price_per_kwh=receipt.price_per_kwh,
            amount=amount - bill.amount,
            vat=vat - bill.vat,
            currency=receipt.currency,
            energy_cost=rounded(cost, FINE) - bill.energy_cost,
            reason=reason,
            booked_at=datetime.fromtimestamp(state.now.wall_s, UTC),
            arrived_at=receipt.arrived_at,
        )
        state.totals.adjust(adjustment)
        self._dispatcher.effects.append(adjustment)
        change = f"{more_kwh:+f} kWh and {adjustment.amount:+f} {receipt.currency}"
        return "done", f"booked {change}; the visit is now billed for {energy_kwh:f} kWh"

    def _vat_percent(self, receipt: Receipt) -> Decimal:
        """The quote's: the rate of its day, unless the receipt's own VAT shows that to be wrong."""
        state, coin, quoted_s = self._state, minor_unit(receipt.currency), receipt.arrived_at.timestamp()
        later = [percent for until_s, percent in state.past_vat if quoted_s <= until_s]
        for percent in (
            *later,
            exact(state.rules.pricing.vat_percent),
            *(rate for _, rate in state.past_vat),
        ):
            if rounded(vat_in(receipt.amount, percent), coin) == receipt.vat:
                return percent
        net = receipt.amount - receipt.vat
        return 100 * receipt.vat / net if net else ZERO
