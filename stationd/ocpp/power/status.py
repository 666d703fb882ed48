"""Adds the limit and the draw to a port's status, and watches whether the charger keeps to its limit."""

import math
from collections.abc import Callable

from msgspec.structs import replace

from stationd.messages import PortStatus
from stationd.ocpp.logs import log
from stationd.ocpp.memory import Transaction
from stationd.ocpp.power.abilities import Abilities
from stationd.ocpp.power.draw import EnergySlope, sampled_amps, sampled_kw
from stationd.ocpp.power.profiles import TRICKLE_KW, Profiles
from stationd.ocpp.power.remedies import Remedies, Symptom
from stationd.ocpp.transactions.connector import Connector
from stationd.ocpp.wire.fields import Fields
from stationd.ocpp.wire.samples import Samples

FOLLOW_S = 5  # A car gets this long to follow a new limit.
FRESH_S, FRESH_SAMPLES = 300, 3
OVER_KW, OVER_SHARE = 0.5, 0.1  # The mains voltage may be a tenth above its rating.
UNCONFIRMED, IGNORED = "it does not confirm a power limit", "it draws more than the limit that it accepted"
STARVED = "it gives a car no power under a limit that allows some"
UNBEGUN = "no charge begins after a start, though a car is plugged in"
# A sound car may take minutes to go on.
PATIENCE_S = {UNCONFIRMED: 60, IGNORED: 60, STARVED: 270, UNBEGUN: 240}
NOTHING_KW, IDLE_AMPS = 0.2, 1


def _is_over(draw_kw: float, limit_kw: float | None) -> bool:
    return limit_kw is not None and draw_kw > limit_kw * (1 + OVER_SHARE) + OVER_KW


class Power:
    def __init__(self, connector: Connector, abilities: Abilities, tolerate: Callable[[str], None]) -> None:
        self._connector, self._clock, self._tolerate = connector, connector.clock, tolerate
        self.profiles, self._remedies = Profiles(connector, abilities), Remedies()
        # The long slope runs on through changes of the limit, which may come too fast for the short one.
        self._slope, self._long_slope = EnergySlope(), EnergySlope()
        self._highest_kw = 0.0  # This is the highest limit since the last sample.
        self._is_over = False  # The last sample was above the limit.
        self._metered: object = None  # The long slope belongs to this transaction and connection.
        self._limit_kw: float | None = None
        self._accepted_kw: float | None = None
        self._conditions: object = None  # `_draw_kw` was read under these, and is void once they change.
        self._draw_kw: float | None = None
        self._amps: tuple[float, ...] | None = None  # These currents were read with `_draw_kw`.
        self.allows_nothing: bool | None = None  # The charger says that its profiles allow no power.
        self._is_idle = False  # The last sample showed no power.
        self._has_drawn = False  # Power has flowed since the start or the last pause.
        self._changed_s = self._drawn_s = self._limit_s = 0.0
        self._since_s: dict[str, float] = {}  # Each trouble began then; infinity means that it was logged.

    @property
    def _is_draw_needed(self) -> bool:
        """Whether the settings have a use for the port's power, even with no limit."""
        settings = self._connector.settings
        return bool(
            settings.tariff.peak_per_kw_month or settings.station.equipment or settings.mqtt.home_assistant
        )

    @property
    def _is_suspended(self) -> bool:
        return self._connector.memory.status in ("SuspendedEV", "SuspendedEVSE")

    def review(self) -> None:
        """Updates the grant and the profiles, and looks for trouble with the limit."""
        self.profiles.grant.review()
        if self.profiles.is_active or self._is_draw_needed:
            self.profiles.review()
            self._follow_limit()

    def _follow_limit(self) -> None:
        """Drops measurements made under other conditions, times each trouble, and applies any remedy due."""
        connector, profiles, now_s = self._connector, self.profiles, self._clock.monotonic()
        limit_kw, accepted_kw, current = profiles.limit_kw(), profiles.accepted_kw, profiles.transaction
        if (limit_kw, accepted_kw) != (self._limit_kw, self._accepted_kw):
            self._limit_kw, self._accepted_kw, self._limit_s = limit_kw, accepted_kw, now_s
        metered = current and current.id, connector.connected_s
        conditions = limit_kw, accepted_kw, metered, self._is_suspended
        if conditions != self._conditions:
            self._conditions, self._changed_s, self._draw_kw, self._amps = conditions, now_s, None, None
            self._slope.restart()
        if metered != self._metered:
            self._is_idle, self._has_drawn = False, bool(current and current.energy_wh)
            self._metered, self._is_over = metered, False
            self._long_slope.restart()
            self._since_s.pop(IGNORED, None)
        self._highest_kw = max(self._highest_kw, math.inf if limit_kw is None else limit_kw)
        is_off = limit_kw is None or (current and (limit_kw > profiles.wanted_kw or self._is_rising))
        self._watch(
            UNCONFIRMED,
            bool(connector.connected and profiles.grant.is_shared and profiles.grant.is_known and is_off),
        )
        if profiles.is_holding_back:
            self._is_idle = self._has_drawn = False
        self._watch(STARVED, self.is_starved or bool(self.allows_nothing))
        self._watch(UNBEGUN, self._is_start_ineffective)
        if remedy := self._remedies.due(self._symptom() if profiles.grant.is_shared else None, now_s):
            profiles.apply(remedy)

    def _symptom(self) -> Symptom | None:
        """Names what is wrong with the power that the car gets, if anything."""
        current = self.profiles.transaction
        if self.is_starved:
            return "starved" if current and current.energy_wh else "never_fed"
        is_waiting = (
            current and not (current.energy_wh or self.profiles.is_holding_back) and self._is_suspended
        )
        accepted_kw = math.inf if self._accepted_kw is None else self._accepted_kw
        is_allowed = min(self.profiles.wanted_kw, accepted_kw) >= self.profiles.outlet.least_kw
        if is_allowed and (is_waiting or self._is_start_ineffective):
            return "unbegun" if self.allows_nothing is None else "blocked" if self.allows_nothing else None
        self.allows_nothing = None
        return "over" if self._is_over else None

    @property
    def _is_start_ineffective(self) -> bool:
        """Whether a start has opened no transaction, as can happen when a profile allows nothing."""
        connector, profiles = self._connector, self.profiles
        has_car = connector.memory.status == "Preparing" and not connector.memory.awaits_cable
        is_asked = profiles.grant.is_shared and profiles.is_start_pending and connector.wanted
        may_draw = profiles.wanted_kw >= profiles.outlet.least_kw
        return bool(connector.connected and has_car and is_asked and may_draw and not profiles.transaction)

    @property
    def is_starved(self) -> bool:
        """Whether the charger gives nothing to a car that may charge. (A full car says SuspendedEV.)"""
        connector, profiles, current = self._connector, self.profiles, self.profiles.transaction
        if not (profiles.grant.is_shared and connector.connected and current and current.phase == "running"):
            return False
        if profiles.is_holding_back or profiles.wanted_kw < profiles.outlet.least_kw:
            return False
        is_idle = connector.memory.status == "Charging" and self._is_idle and not self._has_drawn
        return is_idle or connector.memory.status == "SuspendedEVSE"

    @property
    def _is_rising(self) -> bool:
        """Whether a higher limit has been reported to the daemon, but not yet accepted by the charger."""
        return self._limit_kw is not None and self._limit_kw != self._accepted_kw

    def _watch(self, trouble: str, is_present: bool) -> None:
        """Logs a trouble once, when it has lasted for its time in PATIENCE_S."""
        now_s = self._clock.monotonic()
        if not is_present:
            self._since_s.pop(trouble, None)
        elif now_s >= self._since_s.setdefault(trouble, now_s) + PATIENCE_S[trouble]:
            self._since_s[trouble] = math.inf
            if trouble != UNBEGUN:  # That may be the car's fault.
                self._tolerate(trouble)
            log.warning(
                "port %d is allowed %g kW, but %s", self._connector.port, self.profiles.wanted_kw, trouble
            )

    def on_samples(self, transaction: Transaction, samples: Samples, moments: list[Fields]) -> None:
        """Measures the draw from samples, which the transaction's meter must have read already."""
        connector, profiles, now_s = self._connector, self.profiles, self._clock.monotonic()
        self.review()
        if not (
            moments
            and (profiles.grant.is_shared or self._is_draw_needed)
            and transaction is profiles.transaction
        ):
            return
        if connector.readings.is_from_outage(moments[-1].unix_s("timestamp")):
            return
        meter, is_settled = transaction.meter, now_s >= self._changed_s + FOLLOW_S
        draw_kw = sampled_kw(moments, profiles.outlet, is_in_amperes=profiles.is_in_amperes)
        if draw_kw is not None:
            self._slope.restart()
            draw_kw = draw_kw if is_settled else None
        elif any(meter.shown_kwh == each.register_wh / 1000 for each in samples.registers[-1:]):
            excess_kw = self._excess_kw(now_s, transaction.energy_wh)
            draw_kw = self._slope.add(now_s, transaction.energy_wh) if is_settled else None
            draw_kw = excess_kw if draw_kw is None else draw_kw
            if (draw_kw or 0) > connector.readings.most_kw * (1 + OVER_SHARE):  # The meter has jumped.
                self._slope.restart()
                self._long_slope.restart()
                return
        if draw_kw is not None:
            self._draw_kw, self._drawn_s = round(draw_kw, 2), now_s
            self._amps = sampled_amps(moments, profiles.outlet)
            self._is_idle, self._has_drawn = draw_kw < NOTHING_KW, self._has_drawn or draw_kw >= NOTHING_KW
            self._is_over = _is_over(draw_kw, self._limit_kw) or self._follow_amps()
            self._watch(IGNORED, self._is_over)
            connector.wake()

    def _follow_amps(self) -> bool:
        """Whether a phase is over its limit. A limit in watts is first cut to the car's phases."""
        profiles, amps = self.profiles, self._amps
        if not amps or profiles.grant.max_amps is None:
            return False
        is_over = _is_over(max(amps) * profiles.outlet.ampere_w / 1000, self._limit_kw)
        share = sum(each > IDLE_AMPS for each in amps) / len(amps)
        if profiles.is_in_amperes or not share or share == profiles.watts_share:
            return is_over
        if is_over or profiles.watts_share < 1:
            profiles.watts_share = share  # The charger puts all its watts on the phases that the car uses.
        return False

    def _excess_kw(self, now_s: float, energy_wh: int) -> float | None:
        """Returns the mean power if above every limit of its time, or the limit once an excess ends."""
        mean_kw = self._long_slope.add(now_s, energy_wh, self._highest_kw)
        self._highest_kw = math.inf if self._limit_kw is None else self._limit_kw
        if mean_kw is not None and _is_over(mean_kw, self._long_slope.limit_kw):
            return mean_kw
        return self._limit_kw if mean_kw is not None and self._is_over else None

    def _power_kw(self) -> float | None:
        """Returns the draw to report, or None if nothing was measured under the present limit."""
        now_s, interval_s = self._clock.monotonic(), self._connector.settings.ocpp.meter_interval_s or 0
        if self._is_suspended:  # Just after a raise, the old limit may be why the charge is suspended.
            is_early = self._is_rising or now_s < self._limit_s + FOLLOW_S
            return None if self._limit_kw and is_early else 0
        if self._is_rising and (self._draw_kw or 0) <= (self._limit_kw or 0):
            return None
        return self._draw_kw if now_s < self._drawn_s + max(FRESH_S, FRESH_SAMPLES * interval_s) else None

    def added_to(self, status: PortStatus) -> PortStatus:
        """Returns the status with those of its power fields that apply in its state."""
        profiles = self.profiles
        if not (profiles.grant.is_shared or (self._is_draw_needed and status.state == "charging")):
            return status
        if not profiles.grant.is_shared:
            return replace(status, power_kw=self._power_kw())
        if status.state == "offline":
            return replace(status, limit_kw=profiles.offline_kw(), unattended=profiles.held_order())
        if profiles.transaction or status.state == "charging":
            power_kw = self._power_kw()
            amps = self._amps if power_kw and power_kw == self._draw_kw else None
            return replace(
                status,
                limit_kw=self._limit_kw,
                power_kw=power_kw,
                amps=amps,
                unattended=profiles.unattended(),
            )
        may_draw = profiles.grant.visit_id or (
            profiles.is_start_pending and (self._limit_kw or 0) >= TRICKLE_KW
        )
        is_idle = status.state in ("available", "occupied")
        if not (may_draw and is_idle):
            return status
        return replace(status, limit_kw=self._limit_kw, unattended=profiles.unattended())

    def last_will(self) -> PortStatus:
        """Returns the broker's `offline` status. Being fixed early, it can give only the safe default."""
        is_open_to_cards = self.profiles.grant.is_shared and self._connector.settings.ocpp.cards
        return PortStatus("offline", limit_kw=self.profiles.safe_kw if is_open_to_cards else None)
