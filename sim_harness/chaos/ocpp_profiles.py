"""A simulated charger's smart charging, in either version. It shares no code with the bridge."""

import math
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from sim_harness.world.ocpp_calls import Document, TransactionId

VOLTS, LEAST_AMPS = 230, 6
REGISTER = "Energy.Active.Import.Register"


@dataclass
class Habits:
    """How a charger treats profiles. The defaults are those of one that keeps to the standard."""

    units: tuple[str, ...] = ("W",)
    phases: int = 3
    tells_settings: bool = True
    top_level: int = 3
    kinds: tuple[str, ...] = ("Relative", "Absolute")
    purposes: tuple[str, ...] = ("TxDefaultProfile", "TxProfile")
    rejects_below_kw: float = 0
    ends_at_zero: bool = False
    ignores: bool = False  # It accepts profiles, and does not apply them.
    forgets_at_boot: bool = False
    forgets_top_level: bool = False  # A boot drops the profiles of the top level.
    takes_watts_for_one_phase: bool = False
    keeps_what_is_cleared: bool = False  # It answers Unknown.
    rejects_duplicates: bool = False  # It rejects a second id for one purpose and level.
    stuck_when_paused: str | None = None  # While paused, it answers a TxProfile so, and keeps the old one.
    most_periods: int = 24
    drops: int = 0  # It accepts this many more profiles without applying them.
    measurands: tuple[str, ...] = (REGISTER, "SoC", "Power.Active.Import", "Current.Import")


class StoredProfile(NamedTuple):
    connector: int
    purpose: str
    level: int
    power_kw: float
    from_s: float = -math.inf  # This time is by the charger's clock.
    transaction: TransactionId | None = None
    later: tuple[tuple[float, float], ...] = ()  # Each further period's start by that clock, and its kW.

    def power_kw_at(self, clock_s: float) -> float:
        return [self.power_kw, *(power_kw for from_s, power_kw in self.later if from_s <= clock_s)][-1]


class SmartCharging:
    def __init__(self, habits: Habits) -> None:
        self.habits, self.sampled, self.car_phases = habits, [REGISTER, "SoC"], habits.phases
        self.profiles: dict[int, StoredProfile] = {}
        self.running: dict[int, TransactionId] = {}  # The keys are connectors.
        self.must_end: set[int] = set()  # These connectors were given a limit of 0.

    def limit_kw(self, connector: int, clock_s: float) -> float:
        """The limit in force, for a car on all phases.

        A profile for connector 0 holds for every connector.
        """
        valid = [
            each
            for each in self.profiles.values()
            if each.connector in (0, connector) and each.from_s <= clock_s
        ]
        for_charges = [
            (each.purpose == "TxProfile", each.level, each.connector, each.power_kw_at(clock_s))
            for each in valid
            if each.purpose.startswith("Tx")
        ]
        limits_kw = [each.power_kw for each in valid if each.purpose.endswith("MaxProfile")]
        limits_kw += [max(for_charges)[-1]] if for_charges else []
        return math.inf if self.habits.ignores else min(limits_kw, default=math.inf)

    def changes_s(self) -> list[float]:
        """The times, by the charger's clock, at which a further period begins."""
        return [from_s for each in self.profiles.values() for from_s, _ in each.later]

    def has_own_profile(self, connector: int) -> bool:
        return any(each[:2] == (connector, "TxProfile") for each in self.profiles.values())

    def on_end(self, connector: int) -> None:
        self.running.pop(connector, None)
        self.profiles = {
            key: each
            for key, each in self.profiles.items()
            if (each.connector, each.purpose) != (connector, "TxProfile")
        }

    def on_boot(self) -> None:
        if self.habits.forgets_at_boot:
            self.profiles.clear()
        elif self.habits.forgets_top_level:
            self.profiles = {
                key: each for key, each in self.profiles.items() if each.level < self.habits.top_level
            }

    def _clear(self, asked: Document) -> Document:
        asked = asked.get("chargingProfileCriteria", asked)
        wanted = (
            asked.get("id", asked.get("chargingProfileId")),
            asked.get("connectorId", asked.get("evseId")),
            asked.get("chargingProfilePurpose"),
            asked.get("stackLevel"),
        )
        kept = {
            key: each
            for key, each in self.profiles.items()
            if self.habits.keeps_what_is_cleared
            or any(want not in (None, has) for want, has in zip(wanted, (key, *each[:3]), strict=True))
        }
        status, self.profiles = "Accepted" if kept != self.profiles else "Unknown", kept
        return {"status": status}

    def answer(self, action: str, payload: Document) -> Document | None:
        """Answers a call about smart charging, and gives None for any other call."""
        match action, payload:
            case "SetChargingProfile", {"connectorId": connector, "csChargingProfiles": profile}:
                return self._set(
                    connector, profile["chargingProfileId"], profile, profile["chargingSchedule"]
                )
            case "SetChargingProfile", {"evseId": connector, "chargingProfile": profile}:
                return self._set(connector, profile["id"], profile, profile["chargingSchedule"][0])
            case "ClearChargingProfile", _:
                return self._clear(payload)
            case "GetCompositeSchedule", {"connectorId": connector} | {"evseId": connector}:
                periods = [{"startPeriod": 0, "limit": round(1000 * min(self.limit_kw(connector, 0), 1000))}]
                schedule = {"chargingRateUnit": "W", "chargingSchedulePeriod": periods}
                if "connectorId" in payload:
                    return {"status": "Accepted", "chargingSchedule": schedule}
                when = {"evseId": connector, "duration": 60, "scheduleStart": "1970-01-01T00:00:00Z"}
                return {"status": "Accepted", "schedule": schedule | when}
            case "GetConfiguration", {"key": [key]}:
                if (value := self._setting(key)) is None:
                    return {"unknownKey": [key]}
                return {"configurationKey": [{"key": key, "readonly": False, "value": value}]}
            case "GetVariables", {"getVariableData": [where]}:
                value = self._setting(f"{where['component']['name']}.{where['variable']['name']}")
                found = {"attributeStatus": "Accepted", "attributeValue": value}
                result = {"attributeStatus": "UnknownVariable"} if value is None else found
                return {"getVariableResult": [where | result]}
            case "ChangeConfiguration", {"key": "MeterValuesSampledData", "value": value}:
                return {"status": self._sample(value)}
            case "SetVariables", {"setVariableData": [{"variable": {"name": "TxUpdatedMeasurands"}} as each]}:
                where = {key: each[key] for key in ("component", "variable")}
                status = self._sample(each["attributeValue"])
                return {"setVariableResult": [where | {"attributeStatus": status}]}
        return None

    def _setting(self, key: str) -> str | None:
        habits = self.habits
        settings = {
            "ChargingScheduleAllowedChargingRateUnit": ",".join(
                {"A": "Current", "W": "Power"}[unit] for unit in habits.units
            ),
            "SmartChargingCtrlr.RateUnit": ",".join(habits.units),
            "ChargeProfileMaxStackLevel": str(habits.top_level),
            "SmartChargingCtrlr.ProfileStackLevel": str(habits.top_level),
            "MeterValuesSampledData": ",".join(self.sampled),
            "SampledDataCtrlr.TxUpdatedMeasurands": ",".join(self.sampled),
        }
        return settings.get(key) if habits.tells_settings else None

    def _sample(self, measurands: str) -> str:
        if not set(measurands.split(",")) <= set(self.habits.measurands):
            return "Rejected"
        self.sampled = measurands.split(",")
        return "Accepted"

    def _kw(self, limit: float, unit: str) -> float:
        habits = self.habits
        if unit == "A":
            return limit * VOLTS * habits.phases / 1000
        return limit / 1000 * (habits.phases if habits.takes_watts_for_one_phase else 1)

    def _set(self, connector: int, key: int, profile: Document, schedule: Document) -> Document:
        habits, purpose, kind = self.habits, profile["chargingProfilePurpose"], profile["chargingProfileKind"]
        (first, *further), unit = schedule["chargingSchedulePeriod"], schedule["chargingRateUnit"]
        limit, power_kw = first["limit"], self._kw(first["limit"], unit)
        named, start = profile.get("transactionId"), schedule.get("startSchedule")
        is_allowed = (
            unit in habits.units
            and kind in habits.kinds
            and len(further) < habits.most_periods
            and purpose in habits.purposes
            and profile["stackLevel"] <= habits.top_level
            and power_kw >= habits.rejects_below_kw
            and (start is None) == (kind == "Relative")
            and (named == self.running.get(connector, "none") if purpose == "TxProfile" else named is None)
        )
        alike = {
            old
            for old, each in self.profiles.items()
            if each[:3] == (connector, purpose, profile["stackLevel"])
        }
        if not is_allowed or (habits.rejects_duplicates and alike - {key}):
            return {"status": "Rejected"}
        if (
            habits.stuck_when_paused
            and purpose == "TxProfile"
            and any(not self.profiles[old].power_kw for old in alike)
        ):
            return {"status": habits.stuck_when_paused}
        if habits.drops:
            habits.drops -= 1
            return {"status": "Accepted"}
        if limit == 0 and habits.ends_at_zero:
            self.must_end.add(connector)
        power_kw = 0 if limit < (LEAST_AMPS if unit == "A" else 100) else power_kw
        from_s = datetime.fromisoformat(start).timestamp() if start else -math.inf
        later = tuple((from_s + each["startPeriod"], self._kw(each["limit"], unit)) for each in further)
        new = StoredProfile(connector, purpose, profile["stackLevel"], power_kw, from_s, named, later)
        self.profiles = {old: each for old, each in self.profiles.items() if each[:3] != new[:3]} | {key: new}
        return {"status": "Accepted"}

    def values(self, version: str, power_kw: float) -> list[Document]:
        """The sampled values that the charger sends beside its energy register."""
        found: list[tuple[Document, float, str]] = []
        if "Power.Active.Import" in self.sampled:
            found.append(({"measurand": "Power.Active.Import"}, power_kw, "kW"))
        if "Current.Import" in self.sampled:
            for index, line in enumerate(("L1", "L2", "L3")[: self.habits.phases]):
                amps = 1000 * power_kw / VOLTS / self.car_phases * (index < self.car_phases)
                found.append(({"measurand": "Current.Import", "phase": line}, amps, "A"))
        if version == "1.6":
            return [what | {"value": f"{value:.3f}", "unit": unit} for what, value, unit in found]
        return [what | {"value": value, "unitOfMeasure": {"unit": unit}} for what, value, unit in found]
