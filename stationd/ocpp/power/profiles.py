"""The charging profiles that one connector needs, and the limit that follows from the charger's answers.

There are two. The *default* holds for any transaction from its first moment, also out of reach. The
transaction's *own* profile outranks it. A charger that rejects the latter is steered by its default.

`review` works out what each Slot should hold, `urgent_command` and `other_command` send the difference, and
`on_answer` records the result. The limit reported to the daemon is always the highest that the charger might
be applying, so that power is never given away while a car may still draw it.
"""

import math
from collections.abc import Iterator

from stationd.ocpp.logs import log
from stationd.ocpp.memory import Transaction, TransactionId
from stationd.ocpp.news import Command, Form, Profile
from stationd.ocpp.power.abilities import Abilities
from stationd.ocpp.power.clearings import Clearings
from stationd.ocpp.power.grant import Grant
from stationd.ocpp.power.outlet import Outlet, safe_default_kw
from stationd.ocpp.power.profile_slot import Slot
from stationd.ocpp.power.remedies import Remedy
from stationd.ocpp.transactions.connector import Connector
from stationd.settings.supply import NO_LIMIT_W

FIRST_ID = 100
START_WAIT_S = 30  # A start waits this long for a charger that does not answer profiles.
START_LAPSE_S = 120  # A charger may still carry out a start this long after it was sent.
PAUSE_WAIT_S = 60
CLEAR_AGAIN_S = 20
TRICKLE_KW = 1  # No car charges on less.


def _default_id(connector: int) -> int:
    return FIRST_ID + 2 * connector


class Profiles:
    def __init__(self, connector: Connector, abilities: Abilities) -> None:
        self._connector, self._abilities, self._clock = connector, abilities, connector.clock
        self._memory = connector.memory
        self._read_settings()
        self.grant = Grant(connector, self.outlet)
        self._defaults = {number: Slot(self._clock) for number in connector.numbers}
        self._own_id = _default_id(connector.numbers[0]) + 1
        self._own = Slot(self._clock, is_empty=True)
        self._owner: Transaction | None = None  # `_own` is this transaction's profile.
        if self._memory.has_profiles and self._memory.transactions:
            self._own, self._owner = Slot(self._clock), self.transaction or self._memory.transactions[-1]
            self._own.has_taken_one = self._owner.has_profile
        self._held_before: Profile | None = None  # The charger held this when its connection last changed.
        # This charge ignores its stop, so it is paused at any site.
        self.unstoppable: Transaction | None = None
        self.watts_share = 1.0
        self._avoids_own = False  # The default alone steers this transaction.
        self._others, self._lifted = Clearings(), set[int]()
        self.has_booted = False  # The charger has booted since the bridge started.
        self._form: Form | None = None  # The charger has accepted this form.
        self._clearing: Command | None = None  # A newer profile with the same id cancels this clearing.
        self._clear_s, self._started_s = 0.0, -math.inf
        if self._memory.has_profiles and self._clock.time() < (self._memory.asked_s or 0) + START_LAPSE_S:
            self.on_start_sent()  # A start was sent just before the bridge restarted.
        self._unanswered_s = math.inf  # A default has gone unanswered since then.

    def _read_settings(self) -> None:
        station, port, abilities = self._connector.settings.station, self._connector.port, self._abilities
        self.outlet, equipment = Outlet.at(station, port, abilities.settings), station.equipment_of(port)
        abilities.wants_current |= self.outlet.is_ac or station.supply_of(port).holds_amps
        self._min_kw, self._most_port_kw = equipment.min_power_kw, equipment.max_power_kw or NO_LIMIT_W / 1000
        self.safe_kw = safe_default_kw(station, port, abilities.settings)

    def follow_settings(self) -> None:
        self._read_settings()
        if self._form not in self._abilities.forms(self.outlet):
            self._form = None
        self.grant.follow_settings(self.outlet)

    @property
    def transaction(self) -> Transaction | None:
        """The open transaction, even if it was refused, since that may draw power too."""
        return self._connector.running or next(
            (each for each in self._memory.transactions[-1:] if each.running), None
        )

    @property
    def is_active(self) -> bool:
        return self.grant.is_shared or self.unstoppable is not None

    @property
    def _number(self) -> int:
        """The plug that has the transaction, or the car."""
        current = self.transaction
        return (
            current.connector if current and current.connector in self._defaults else self._connector.number
        )

    @property
    def _default(self) -> Slot:
        return self._defaults[self._number]

    def on_connection(self) -> None:
        """After a connect or a boot, the charger may have lost its profiles."""
        self._held_before = self._own.held if self._own.is_settled else None
        for slot in (self._own, *self._defaults.values()):
            slot.doubt()
        self._others.on_connection()
        self._clear_s, self._unanswered_s = 0, math.inf

    def on_start_sent(self) -> None:
        self._started_s = self._clock.monotonic()

    @property
    def is_start_pending(self) -> bool:
        """The charger may yet carry out a start that it was sent, even if its call has been taken back."""
        return self._clock.monotonic() < self._started_s + START_LAPSE_S

    # What is wanted

    @property
    def wanted_kw(self) -> float:
        """The power that the open transaction should have, or else the one that is about to start."""
        current = self.transaction
        return self.grant.power_kw if not current or self._has_grant(current) else 0

    def _has_grant(self, current: Transaction) -> bool:
        """Whether the port's grant is meant for this transaction."""
        # After a fault a charge may go on by itself, when its power has been given away.
        is_granted = current.call and current.call.id == self.grant.visit_id and not current.is_cut_off
        is_lost = current.seems_over and self._connector.stop_overdue_s > 0
        return bool(is_granted) and not is_lost and current is not self.unstoppable

    @property
    def _is_steered_by_default(self) -> bool:
        current = self.transaction
        return bool(current and (self._own.is_refused or self._avoids_own) and current.phase == "running")

    def _default_kw(self) -> float:
        """Returns the limit that the default profile should have now."""
        last = self._connector.last
        if self._is_steered_by_default:
            return self.wanted_kw
        if self.grant.is_known and (self.grant.visit_id or self.transaction):
            # Some chargers open a transaction only when energy flows, so the default must let a car begin.
            is_starting = not self._own.held if self.transaction else self._connector.wanted
            least_kw = max(self._min_kw, self.outlet.least_kw) if is_starting else 0
            return min(max(self.safe_kw, least_kw), self.wanted_kw)
        # Nobody has set power aside for a charge that begins again, or late, or only seemed to be over.
        may_restart = last and last.is_cut_off and not self._memory.unplugged
        may_go_on = self._owner and not self.transaction
        return 0 if may_restart or self.is_start_pending or may_go_on else self.safe_kw

    def review(self) -> None:
        """Works out which profiles the charger should hold now, and tells each slot."""
        current, owner = self.transaction, self._owner
        if current and current is not owner:
            # In 2.0.1 a transaction may go on under a new start, and keeps its profile.
            if not (owner and owner.id == current.id):
                self._own = Slot(self._clock, is_empty=True)
            self._owner, self._started_s = current, -math.inf
            self._avoids_own, self.watts_share = False, 1
        elif not current and owner and self._has_ended(owner):
            self._own, self._owner = Slot(self._clock, is_empty=True), None
        is_known = self.grant.is_known or self.unstoppable
        for number, slot in self._defaults.items():
            power_kw = self._default_kw() if slot is self._default else min(self._default_kw(), self.safe_kw)
            # Until the grant is known, leave the default alone: it may hold a running charge's last grant.
            is_left = current and not (is_known or self.has_booted)
            is_needed = self.grant.is_shared or (self._is_steered_by_default and slot is self._default)
            choices = self._choices(slot, _default_id(number), power_kw, [None], math.inf)
            slot.want(choices if is_needed and not is_left else [])
        # In 1.6 the charger learns the id from the answer to its start.
        is_unnamed = current and current.verdict == "pending" and type(current.id) is int
        if current and is_known and not (is_unnamed or self._avoids_own):
            names: list[TransactionId | None] = [current.id, *filter(None, [current.other_id])]
            # Offer the minimum in place of a pause only if the default allows as much, and will not fall.
            may_fall = not (self._own.held or self._default.is_settled or self._default.is_refused)
            below_kw = -math.inf if may_fall else self._default.most_kw
            choices = self._choices(self._own, self._own_id, self.wanted_kw, names, below_kw)
            self._own.want(self._with_later(choices) + choices)
        else:
            self._own.want([])

    def _with_later(self, choices: list[Profile]) -> list[Profile]:
        """Returns the best choice with a second period, by which the charger finishes if it hears no more."""
        current, later = self.transaction, self.grant.later
        if not (current and later and self._has_grant(current) and self._own.has_taken_one):
            return []
        rates = [(each, self.outlet.rate(later[1], each.form.unit, self.watts_share)) for each in choices[:1]]
        return [
            each._replace(later=(later[0], rate))
            for each, rate in rates
            if rate.power_kw > each.rate.power_kw
        ]

    def _has_ended(self, transaction: Transaction) -> bool:
        """Whether the transaction is over for the charger too, which then drops its profile."""
        is_vacant = self._memory.status == "Available" and self._own.most_kw < 0
        return is_vacant or transaction.phase == "stopped"

    def _forms(self, slot: Slot) -> list[Form]:
        """Returns the forms to try. Only the default tries all, so other rejections cost one call."""
        is_searching = slot.held is None and (slot is self._default or not self.grant.is_shared)
        if self._form and not is_searching:
            return [self._form]
        forms = list(dict.fromkeys(filter(None, [self._form, *self._abilities.forms(self.outlet)])))
        return forms if is_searching else forms[:1]

    def _choices(
        self, slot: Slot, profile_id: int, power_kw: float, names: list[TransactionId | None], below_kw: float
    ) -> list[Profile]:
        """Lists profiles for `power_kw`, then for the port's minimum if that is within `below_kw`."""
        rates = [
            (form, self.outlet.rate(power_kw, form.unit, self.watts_share)) for form in self._forms(slot)
        ]
        for form, rate in rates[:]:
            least = self.outlet.least_rate(self._min_kw, form.unit)
            if rate.power_kw < least.power_kw and least.power_kw <= below_kw:
                rates.append((form, least))
        return [Profile(profile_id, form, rate, name) for form, rate in rates for name in names]

    # What the charger is told

    def urgent_command(self) -> Command | None:
        """Returns an urgent command: one that lowers the limit, or sets the first."""
        return self._command(is_urgent=True) if self.is_active else None

    def other_command(self) -> Command | None:
        """Returns a command that can wait behind starts, such as a raise or a clearing."""
        return self._command(is_urgent=False) if self.is_active else self._clear_all()

    def _command(self, *, is_urgent: bool) -> Command | None:
        """Returns the next question, clearing or profile, and counts it as sent."""
        if question := self._abilities.question():
            return question
        if not is_urgent and (clearing := self._others.take()):
            return clearing
        most_kw = self._most_kw()
        for number, slot, profile in self._due():
            if not is_urgent or (
                profile.rate.power_kw < most_kw and not slot.is_refused and number == self._number
            ):
                if not self._memory.has_profiles:
                    self._memory.has_profiles = True
                    self._connector.commit()
                if self._clearing and self._clearing.value == profile.id:
                    self._clearing = None
                if slot is self._default:
                    self._unanswered_s = min(self._unanswered_s, self._clock.monotonic())
                slot.on_sent(profile)
                return Command("set_profile", number, profile=profile)
        is_spare = not self.transaction or (
            (self._own.is_refused or self._avoids_own) and self._default.is_settled
        )
        if is_spare and self._own.most_kw >= 0 and self._clock.monotonic() >= self._clear_s:
            return self._clear(self._own_id)
        return None

    def _due(self) -> Iterator[tuple[int, Slot, Profile]]:
        for number, slot in (
            (self._number, self._own),
            (self._number, self._default),
            *self._defaults.items(),
        ):
            if profile := slot.due():
                yield number, slot, profile

    def _clear_all(self) -> Command | None:
        """Removes our profiles. Some chargers keep a cleared default, so that is raised first."""
        for number, slot in self._defaults.items():
            if slot.held and number not in self._lifted:
                self._lifted.add(number)
                lifted = slot.held._replace(rate=self.outlet.rate(self._most_port_kw, slot.held.form.unit))
                slot.on_sent(lifted)
                return Command("set_profile", number, profile=lifted)
        if self._memory.has_profiles and self._clock.monotonic() >= self._clear_s:
            defaults = (_default_id(number) for number, slot in self._defaults.items() if slot.most_kw >= 0)
            return self._clear(self._own_id if self._own.most_kw >= 0 else next(defaults))
        return None

    def _clear(self, profile_id: int) -> Command:
        self._clearing = Command("clear_profile", self._connector.number, profile_id)
        return self._clearing

    def on_answer(self, command: Command, accepted: bool | None) -> None:
        if (profile := command.profile) is None:
            self._on_cleared(command, accepted)
        elif profile.id != self._own_id:
            self._on_default_answered(command.connector, profile, accepted)
        elif self._owner and profile.transaction in (self._owner.id, self._owner.other_id):
            self._own.on_answer(profile, accepted)
            if accepted and not self._owner.has_profile:
                self._owner.has_profile = True
                self._connector.commit()
            elif accepted is False and not self._own.has_taken_one:
                self._others.clear_once([command.connector], "TxProfile")
        if profile and accepted and (self._form is None or profile.id != self._own_id):
            self._form = profile.form
        self._connector.wake()

    def _on_default_answered(self, number: int, profile: Profile, accepted: bool | None) -> None:
        slot, top_level = self._defaults[number], self._abilities.top_level
        slot.on_answer(profile, accepted)
        self._unanswered_s = self._unanswered_s if accepted is None else math.inf
        if accepted and profile.form.level < top_level:
            # That level would outrank ours.
            self._others.clear_once([number, 0], "TxDefaultProfile", top_level)
        elif accepted is False and not slot.has_taken_one:
            # An earlier operator's default may be in the way, at this connector or for all of them.
            self._others.clear_once([number, 0], "TxDefaultProfile")

    def on_others_cleared(self, command: Command, accepted: bool | None) -> None:
        """Has our profiles sent again, since clearing by purpose removes them along with the others."""
        if accepted is False or command.level is not None or command.connector not in (0, *self._defaults):
            return
        if command.value == "TxProfile":
            self._own.doubt()
        elif command.value == "TxDefaultProfile":
            self._form = self._form if self._own.held else None
            for slot in self._defaults.values():
                slot.doubt()
        self._connector.wake()

    def apply(self, remedy: Remedy) -> None:
        number = self._number
        if remedy == "repeat":
            self._own.repeat()
            self._default.repeat()
        elif remedy == "clear_others":
            # While a car charges, one of our two profiles holds as the other's purpose is cleared.
            self._others.clear(
                [number, 0] if self._own.held or not self.transaction else [], "TxDefaultProfile"
            )
            self._others.clear([number], "TxProfile")
        elif remedy == "ask_limit":
            self._others.ask_limit(number)
        elif remedy == "default_alone":
            self._avoids_own = True
        else:
            text = "port %d: its car gets nothing, so the charger's ChargePointMaxProfile is cleared"
            log.warning(text, self._connector.port)
            self._others.clear([0], "ChargePointMaxProfile")
        self._connector.wake()

    def _on_cleared(self, command: Command, is_gone: bool | None) -> None:
        """Takes the answer to clearing one of our own profiles. `is_gone` is None if no answer came."""
        if command is not self._clearing:
            return
        is_shared = self.grant.is_shared
        # Some answer Unknown and keep the profile, so one that was accepted counts until it is replaced.
        if is_gone is None or (not is_gone and is_shared and self.transaction and self._own.has_taken_one):
            self._clear_s = self._clock.monotonic() + CLEAR_AGAIN_S
            self._avoids_own &= is_gone is None  # Only another can replace a profile that cannot be cleared.
        elif command.value == self._own_id:
            self._own.on_cleared()
        else:
            self._defaults[(int(command.value) - FIRST_ID) // 2].on_cleared()
            if all(slot.most_kw < 0 for slot in self._defaults.values()):
                self._defaults = {number: Slot(self._clock) for number in self._defaults}
                self._memory.has_profiles, self._lifted = False, set()
                self._connector.commit()

    # What follows from the charger's answers

    def _most_kw(self) -> float:
        """The highest limit that the charger may be applying, or infinity if it has accepted none."""
        own, default = self._own, self._default
        if self.transaction and own.held:
            return own.most_kw
        return max(own.most_kw, default.most_kw) if default.held else math.inf

    @property
    def accepted_kw(self) -> float | None:
        held = (self.transaction and self._own.held) or self._default.held
        return held.rate.power_kw if held else None

    def may_start(self, visit_id: str) -> bool:
        """Whether the visit has a trusted grant, and the charger's limit keeps the start within it."""
        if not self.grant.is_shared:
            return True
        if not (self.grant.is_trusted and self.grant.visit_id == visit_id and self.grant.power_kw > 0):
            return False
        is_silent = self._clock.monotonic() > self._unanswered_s + START_WAIT_S
        if self._default.held is None and (self._default.is_refused or is_silent):
            return True  # The port reports no limit, so the daemon counts its full power.
        return self._default.is_settled and self._most_kw() <= max(self.grant.power_kw, self._default.most_kw)

    def may_give_up(self) -> bool:
        """Whether an overdue stop may count as lost. The charge may live, so it is paused first."""
        if not (
            self.grant.is_shared and self.transaction and 0 < self._connector.stop_overdue_s < PAUSE_WAIT_S
        ):
            return True
        return max(self._most_kw(), self._default.most_kw) == 0

    def limit_kw(self) -> float | None:
        """The most that the charger may be applying, or is about to be told."""
        if (most_kw := self._most_kw()) == math.inf or self._form is None:
            return None
        return max(most_kw, self.outlet.rate(self.wanted_kw, self._form.unit).power_kw)

    def unattended(self) -> int | None:
        """Returns the latest unattended order's number, or 0 while an earlier one may allow more."""
        if not (order := self.grant.heard_order):
            return 0 if self._connector.settings.deadlines.enabled else None
        return order.number if self._own.later_kw <= order.power_kw else 0

    def held_order(self) -> int | None:
        """The number of the order that the charger has in its own profile, and so follows out of reach."""
        order, held = self.grant.heard_order, self._held_before
        is_held = order and held and held.later and held.later[0] == int(order.start.timestamp())
        return order.number if order and is_held else None

    def offline_kw(self) -> float | None:
        """Returns the most that may be drawn out of reach; None if unknown, or if nothing can start."""
        if not (self.transaction or self._memory.calls or self._connector.settings.ocpp.cards):
            return None
        default_kw, own_kw = max(slot.most_kw for slot in self._defaults.values()), self._own.most_kw
        if default_kw == math.inf:
            return None if self.transaction else self.safe_kw
        return max(default_kw, own_kw) if own_kw < math.inf else None

    @property
    def is_holding_back(self) -> bool:
        """Whether our own limit is too low for a car to charge on."""
        if not (self.grant.is_shared and self.grant.is_known and self._form and self.transaction):
            return False
        return self.outlet.rate(self.wanted_kw, self._form.unit).power_kw < TRICKLE_KW

    @property
    def is_in_amperes(self) -> bool:
        return self._form is not None and self._form.unit == "A"
