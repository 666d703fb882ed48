"""Puts a seed's car park together from the additions that it is asked to have."""

from collections import Counter
from typing import NamedTuple

from sim_harness.chaos.circuit_run import CircuitStorm
from sim_harness.chaos.deadline_run import MqttDeadlineStorm
from sim_harness.chaos.phone_run import PhoneStorm
from sim_harness.chaos.power_run import PowerStorm
from sim_harness.chaos.run import Storm, judge


class Mode(NamedTuple):
    ocpp: bool = False
    phones: bool = False
    power: bool = False
    circuits: bool = False
    deadlines: bool = False

    def storm(self, seed: int) -> Storm:
        kind: type[Storm] = CircuitStorm if self.circuits else PowerStorm if self.power else Storm
        kind = MqttDeadlineStorm if self.deadlines else kind
        if self.ocpp:
            # The bridge needs an extra that the other modes do without.
            from sim_harness.chaos.ocpp_run import (
                MovingLimitStorm,
                OcppDeadlineStorm,
                WallboxStorm,
                ocpp_storm,
            )

            kind = WallboxStorm if self.circuits else MovingLimitStorm if self.power else ocpp_storm(seed)
            kind = OcppDeadlineStorm if self.deadlines else kind
        if self.phones:
            kind = type(f"Phone{kind.__name__}", (PhoneStorm, kind), {})
        return kind(seed)

    def run(self, seed: int) -> tuple[list[str], Counter[str]]:
        return judge(self.storm(seed))
