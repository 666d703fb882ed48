"""Puts a seed's car park together from the additions that it is asked to have."""

from collections import Counter
from typing import NamedTuple

from sim_harness.chaos.circuit_run import CircuitRun
from sim_harness.chaos.deadline_run import MqttDeadlineRun
from sim_harness.chaos.phone_run import PhoneRun
from sim_harness.chaos.power_run import PowerRun
from sim_harness.chaos.run import FaultRun, judge


class Mode(NamedTuple):
    ocpp: bool = False
    phones: bool = False
    power: bool = False
    circuits: bool = False
    deadlines: bool = False

    def build(self, seed: int) -> FaultRun:
        kind: type[FaultRun] = CircuitRun if self.circuits else PowerRun if self.power else FaultRun
        kind = MqttDeadlineRun if self.deadlines else kind
        if self.ocpp:
            # The bridge needs an extra that the other modes do without.
            from sim_harness.chaos.ocpp_run import (
                MovingLimitRun,
                OcppDeadlineRun,
                WallboxRun,
                ocpp_run_kind,
            )

            kind = WallboxRun if self.circuits else MovingLimitRun if self.power else ocpp_run_kind(seed)
            kind = OcppDeadlineRun if self.deadlines else kind
        if self.phones:
            kind = type(f"Phone{kind.__name__}", (PhoneRun, kind), {})
        return kind(seed)

    def run(self, seed: int) -> tuple[list[str], Counter[str]]:
        return judge(self.build(seed))
