"""A seed whose sockets lie in nested circuits, with cars on one, two or three phases."""

import math
from collections.abc import Callable
from functools import partial

from msgspec.structs import replace

from sim_harness.chaos.bay import Bay
from sim_harness.chaos.fuses import VOLTS, Fuses, with_circuits, with_short_charges
from sim_harness.chaos.power_chargers import LimitedCharger
from sim_harness.chaos.power_run import LOOK_S, PowerRun
from sim_harness.chaos.site import Site
from sim_harness.chaos.truth import Charge
from stationd.messages import encode
from stationd.settings import Settings
from stationd.settings.wiring import Grid

METER_S = 60


class PhaseCharger(LimitedCharger):
    """A charger that spreads its watts over three phases, or over its car's, within `max_amps`."""

    def __init__(self, site: Site, number: int, changed: Callable[[], object]) -> None:
        # `known_phases` follows `car_phases` only when the other ports have had time to make room.
        self.car_phases = self.known_phases = 3
        self.told_s = math.inf  # The daemon was first told of the car's new phases at this time.
        self._legs: set[tuple[str, int | None]] = set()
        self._tells_amps = site.random.random() < 0.8
        self._fills_phases = self._tells_amps and site.quirk("puts_watts_on_the_phases_in_use", 0.5)
        super().__init__(site, number, changed)

    def allowed_amps(self, phases: int) -> float:
        amps = 1000 * self.limit_kw / VOLTS / (phases if self._fills_phases else 3)
        max_amps = self.applied.max_amps if self.applied else None
        return min(amps, 1000 * self._rating_kw / VOLTS / 3, math.inf if max_amps is None else max_amps)

    def _allowed_kw(self) -> float:
        most_kw = self._rating_kw / 3 if self.ignores else self.allowed_amps(self.car_phases) * VOLTS / 1000
        return most_kw * self.car_phases

    def _send_status(self) -> None:
        if self.works and self._tells_amps:
            amps = round(1000 * self.draw_kw / VOLTS / self.car_phases, 1)
            self._status = self._status | {"amps": [amps * (line < self.car_phases) for line in range(3)]}
            if self.online and self.site.board.is_live and amps >= 1:
                self.told_s = min(self.told_s, self.site.timeline.now_s)
        super()._send_status()

    def _follow_car(self, charge: Charge, *, is_start: bool = False) -> None:
        is_new = is_start and (charge.id, charge.leg) not in self._legs
        self._legs.add((charge.id, charge.leg))
        if charge is self.charge and (is_new or self.site.quirk("changes_its_phases", 0.15)):
            self.car_phases, self.told_s = self.site.random.choice([1, 1, 2, 3, 3]), math.inf
            self.known_phases = self.car_phases if is_new else min(self.known_phases, self.car_phases)
        super()._follow_car(charge, is_start=is_start)


class CircuitRun(PowerRun):
    driver_counts, socket_kind = (5, 10), PhaseCharger

    def __init__(self, seed: int) -> None:
        self._sockets: list[PhaseCharger] = []
        super().__init__(seed)
        self._watch_phases()
        if self.board.settings.station.grid:
            self._read_meter(0)

    def _settings(self) -> Settings:
        settings, random = super()._settings(), self.random
        station = with_circuits(settings.station, random.randint(3, 5), random)
        if random.random() < 0.25:
            grid = Grid(60, random.choice([None, 80]), fallback_kw=11, stale_after_s=2.5 * METER_S)
            station = replace(station, grid=grid)
        return with_short_charges(replace(settings, station=station))

    def _build_chargers(self) -> list[Bay]:
        station = self.board.settings.station
        self._fuses = Fuses(station, self.random)
        self._sockets = [self.socket_kind(self.site, port, self._check) for port in station.equipment]
        self._limited = [*self._sockets]
        return [*self._sockets]

    def fault_reload(self) -> None:
        self.board.reload(self.board.settings)

    def _read_meter(self, building_kw: float) -> None:
        site, board = self.site, self.board
        if board.broker_up and not site.quirk("loses_a_meter_reading", 0.4):
            power_kw = building_kw + sum(each.draw_kw for each in self._sockets)
            board.broker.publish(f"{site.root}grid", encode({"power_kw": power_kw}))
        building_kw = self.random.uniform(-20, 70) if site.chance(0.2) else building_kw * (not site.calm)
        board.timeline.after(METER_S, partial(self._read_meter, building_kw))

    def _watch_phases(self) -> None:
        """Counts a car's new phases once they have been reported and all chargers have confirmed."""
        board, now_s = self.board, self.board.timeline.now_s
        board.timeline.after(4 * LOOK_S, self._watch_phases)
        for socket in self._sockets:
            if socket.told_s < board.live_since_s or not (board.is_live and socket.online):
                socket.told_s = math.inf
            is_told = socket.known_phases < socket.car_phases and socket.told_s + LOOK_S < now_s
            if is_told and all(map(self._has_confirmed, self._sockets)):
                socket.known_phases = socket.car_phases
                self.site.quirks["cars_that_took_up_more_phases"] += 1
                self._check()

    def _check(self) -> None:
        """Checks the fuses by the allowed currents, since a car may take all of its own at any moment."""
        for each in self._sockets:
            is_counted = each.charge and not each.ignores
            self._fuses.draw(
                each.number, each.allowed_amps(each.car_phases) * bool(is_counted), each.known_phases
            )
        if self._sockets:
            self._fuses.check()
