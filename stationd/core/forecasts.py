"""When ports will be free, and so how long cars will wait, at the power that they will really get."""

import heapq
from bisect import bisect_left

from stationd.core.learning.learner import Learner
from stationd.core.learning.speeds import STAGES
from stationd.core.planning import first_offer
from stationd.core.ports import ANY_PLUG, Kind, Plugs, Port, Ports
from stationd.core.state import State
from stationd.core.visits import Visit
from stationd.messages import Waiting

RAMP_S = 30  # For this long after its start, a car's draw says little about its speed.
USED = 0.97  # Cars that could take more use about this share of a limit.
LEAST_KW = 0.1


class Forecasts:
    def __init__(self, state: State, ports: Ports, learner: Learner) -> None:
        self._state, self._ports, self._learner = state, ports, learner
        self._site = state.rules.station
        self._is_plain = not (self._site.shares_power or self._site.has_ratings)

    # Power.

    def _port_count(self, kind: Kind) -> int:
        """The number of working ports of that kind, or all of them while no port at all works."""
        return len(kind.free_at_s) if self._ports.working else len(kind.numbers)

    def busy_kw(self, limit_kw: float | None) -> dict[Kind, float]:
        """A car's mean power at each kind of port, while all that work are taken."""
        learner, kinds = self._learner, self._ports.kinds
        own_kw = {kind: min(learner.power_kw_at(kind.max_power_kw), kind.circuit_kw) for kind in kinds}
        if limit_kw is None:
            return own_kw
        counts = {kind: self._port_count(kind) for kind in kinds}
        ports, energy_kwh = sum(counts.values()), self.usual_kwh
        total_kw = min(limit_kw, sum(counts[kind] * own_kw[kind] for kind in kinds))
        charging_s = energy_kwh * 3600 * ports / max(total_kw, 1e-3)
        # While one port changes over, its share goes to the others.
        charging_share = 1 - learner.changeover_s / (charging_s + learner.changeover_s + 1)
        left_kw = limit_kw * USED / max(charging_share, 1 / ports)
        # The slowest kinds take their power first, and the faster ones share what is left.
        for kind in sorted(kinds, key=own_kw.__getitem__):
            own_kw[kind] = max(min(own_kw[kind], left_kw / max(ports, 1)), min(own_kw[kind], LEAST_KW))
            left_kw, ports = left_kw - counts[kind] * own_kw[kind], ports - counts[kind]
        return own_kw

    def equal_port_kw(self, limit_kw: float | None) -> float:
        """The power at which the same number of identical ports would serve as many cars as these do."""
        changeover_h, energy_kwh = self._learner.changeover_s / 3600, self.usual_kwh
        ports = cars_per_hour = 0.0
        for kind, power_kw in self.busy_kw(limit_kw).items():
            ports += self._port_count(kind)
            cars_per_hour += self._port_count(kind) / (energy_kwh / power_kw + changeover_h)
        return energy_kwh / max(ports / cars_per_hour - changeover_h, 1e-9)

    @property
    def usual_kwh(self) -> float:
        return max((self._state.last_offer or first_offer(self._state.rules))[1], 1e-3)

    def _powers_kw(self) -> dict[Kind, float]:
        """The mean power that a car can expect at each kind of port, under the limit in force."""
        if self._is_plain:
            return dict.fromkeys(self._ports.kinds, self._learner.port_power_kw)
        if not self._site.shares_power:
            return self.busy_kw(None)
        # This is the energy of one car at every port.
        round_kwh = self.usual_kwh * max(self._ports.working, 1)
        return self.busy_kw(self._state.limit.mean_kw(self._site, self._state.now.steady_s, round_kwh))

    def service_s(self, energy_kwh: float, port: int) -> float:
        """How long a visit for that energy would hold that port, with its changeover."""
        learner = self._learner
        power_kw = learner.port_power_kw if self._is_plain else self._powers_kw()[self._ports.kind_of(port)]
        return energy_kwh / power_kw * 3600 + learner.changeover_s

    # One port.

    def update(self, visit: Visit, port: Port) -> None:
        """Forecasts anew when the visit will free its port."""
        energy_kwh = self.likely_kwh(visit)
        left_s = self._left_at_draw_s(visit, port, energy_kwh) if port.draw_kw else None
        remaining_s = self.remaining_s(visit, energy_kwh if left_s is None else 0)
        now = self._state.now
        port.free_at_s = now.steady_s + remaining_s + (left_s or 0)
        if visit.deadline and visit.phase != "stopping":
            port.free_at_s = max(port.free_at_s, now.steady_s + visit.stays_for_s(now.wall_s))

    def follow_deadline(self, visit: Visit) -> None:
        """Updates the forecast when a visit has got a deadline, or no longer waits for it."""
        if visit.phase != "waiting":
            self.update(visit, port := self._state.ports[visit.legs[-1].port])
            self._ports.update(port)

    def _left_at_draw_s(self, visit: Visit, port: Port, energy_kwh: float) -> float | None:
        """The time that the energy will take, judged by the car's draw. None if that says nothing yet.

        Each stage's first forecast is kept in the leg, so that the learner can see how much cars slow down.
        """
        leg, now_s, share, draw_kw = visit.legs[-1], self._state.now.steady_s, port.share, port.draw_kw
        if not (draw_kw and energy_kwh) or leg.started_s is None or now_s < leg.started_s + RAMP_S:
            return None
        usual_kw = self._powers_kw()[self._ports.kind_of(port.number)]
        stage = min(int(STAGES * (1 - energy_kwh / (energy_kwh + float(leg.energy_kwh)))), STAGES - 1)
        if share and share.appetite and share.appetite.level_w is None:
            # The limit holds this car back, and its grant will change as others come and go.
            stage, draw_kw = stage + STAGES, (draw_kw * usual_kw) ** 0.5
        left_s = energy_kwh / max(draw_kw, usual_kw / 10) * 3600
        if stage not in leg.forecasts_s and not visit.fills:
            leg.forecasts_s[stage] = now_s, left_s
        return left_s * self._learner.slowing(stage)

    def likely_kwh(self, visit: Visit) -> float:
        """The energy that the car will still take.

        One that is past the usual fill is taken to be nearly full.
        """
        if not visit.fills:
            return float(visit.owed_kwh)
        usual_kwh = self._learner.fill_kwh
        return min(max(usual_kwh - float(visit.energy_kwh), usual_kwh / 5), float(visit.owed_kwh))

    def remaining_s(self, visit: Visit, energy_kwh: float) -> float:
        """The time for that energy, plus the part of the changeover that the visit has not yet used."""
        leg, changeover_s, after = visit.legs[-1], self._learner.changeover_s, self._learner.share_after
        if leg.started_s is None:
            used_s = 0.0
        elif after is None:
            used_s = min(leg.started_s - leg.called_s, changeover_s)
        else:
            used_s = changeover_s * (1 - after)
        return (self.service_s(energy_kwh, leg.port) if energy_kwh else changeover_s) - used_s

    # The queue.

    def port_at_once(self, stands_at: int | None, plugs: Plugs = ANY_PLUG) -> Port | None:
        """The port that a car arriving now would get with no wait, if any.

        Standing at a free port does not let it pass cars that are queueing for that kind of port.
        """
        ports, state = self._ports, self._state
        if stands_at and any(
            ports.kind_of(stands_at).has(ports.plugs_of(state.visits[each])) for each in state.queue
        ):
            stands_at = None
        return ports.free_for(stands_at, plugs)

    def promise_s(self, stands_at: int | None, now_s: float, plugs: Plugs = ANY_PLUG) -> float | None:
        """The wait of a car that joined the queue now. None if no port for it works."""
        if self.port_at_once(stands_at, plugs):
            return 0.0
        return self._waits_s([*self._needs(self._cars_for_any_port()), (plugs, 0, 0)], now_s)[-1]

    def wait_at_s(self, number: int, now_s: float, ahead: int | None = None) -> float | None:
        """The wait of a car that stands at that port, and can use no other. None if the port does not work.

        `ahead` is the number of cars before it in the queue, if not all.
        """
        state, ports = self._state, self._ports
        if not ports.works(number):
            return None
        port = state.ports[number]
        if port.state == "charging" or (port.visit_id and state.visits[port.visit_id].charging):
            return abs(port.free_at_s - now_s)
        rivals = (state.visits[each] for each in state.queue[:ahead])
        kind = ports.kind_of(number)
        # Those ahead get the time of a claim to take the port.
        has_rival = any(not each.only_port and kind.has(ports.plugs_of(each)) for each in rivals)
        return float(self._site.claim_timeout_s) if has_rival else 0.0

    def waiting(self, now_s: float) -> list[Waiting]:
        """The queue as it is published, with each car's position and expected wait."""
        found, turns_s, cars = [], self._turns_s(now_s), self._cars_for_any_port()
        waits_s = dict(zip((each.id for each in cars), self._waits_s(self._needs(cars), now_s), strict=True))
        for ahead, visit in enumerate(self._state.queued):
            port = self._ports.places.port_of(visit.id) if visit.id in turns_s else None
            wait_s = self.wait_at_s(visit.only_port, now_s, ahead) if visit.only_port else waits_s[visit.id]
            wait_s = turns_s.get(visit.id, wait_s)
            found.append(
                Waiting(visit.id, ahead + 1, wait_s and round(wait_s, 3), visit.defers, visit.plug, port)
            )
        return found

    def _turns_s(self, now_s: float) -> dict[str | None, float]:
        """By visit, for the cars that stand at a free port: how long those ahead may still claim it."""
        ports = (self._state.ports[number] for number in self._ports.plugged)
        car_at = self._ports.places.car_at
        return {car_at(p.number): max(p.timers["turn"] - now_s, 0) for p in ports if "turn" in p.timers}

    def _cars_for_any_port(self) -> list[Visit]:
        """The cars that take whichever port comes free. One that stands at a free port goes first."""
        visits = [each for each in self._state.queued if not each.only_port]
        if self._ports.plugged and (turns_s := self._turns_s(self._state.now.steady_s)):
            visits.sort(key=lambda each: each.id not in turns_s)
        return visits

    def _needs(self, visits: list[Visit]) -> list[tuple[Plugs, float, float]]:
        """For each visit: its plugs, its likely kWh, and the seconds until its deadline."""
        wall_s = self._state.now.wall_s
        return [(self._ports.plugs_of(v), self.likely_kwh(v), v.stays_for_s(wall_s)) for v in visits]

    def _waits_s(self, cars: list[tuple[Plugs, float, float]], now_s: float) -> list[float | None]:
        """Each car's wait, if each in turn takes the first port to come free of those that it can use."""
        heaps_s = {}
        waits_s: list[float | None] = []
        for kind in self._ports.kinds:
            late = bisect_left(kind.free_at_s, now_s)
            # A port that is late by some time is expected to take as long again.
            near_s = kind.free_at_s[max(late - len(cars), 0) : late + len(cars)]
            heaps_s[kind] = sorted([abs(at_s - now_s) for at_s in near_s])
        powers_kw, changeover_s = self._powers_kw(), self._learner.changeover_s
        for plugs, energy_kwh, stays_s in cars:
            if kinds := self._ports.kinds_for(plugs):
                kind = kinds[0] if len(kinds) == 1 else min(kinds, key=lambda each: heaps_s[each][0])
                heap_s, service_s = heaps_s[kind], energy_kwh / powers_kw[kind] * 3600 + changeover_s
                waits_s.append(heapq.heapreplace(heap_s, max(heap_s[0] + service_s, stays_s)))
            else:
                waits_s.append(None)
        return waits_s
