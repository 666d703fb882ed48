"""The daemon without its event loop. The asyncio host and the simulator both drive this class.

It stores, then publishes, then acknowledges, so a crash between any two of these is safe: until a message is
acknowledged the broker delivers it again, and until a decision or receipt is confirmed it stays in the
outbox. write_batching.py has the one exception.
"""

import math
from pathlib import Path

from stationd.core import events
from stationd.core.arrivals import EXPIRES_AFTER_S
from stationd.core.events import Now, PlanRequest
from stationd.core.station import Station
from stationd.daemon.clock import Clock, SteadyClock
from stationd.daemon.event_log import EventLog, log
from stationd.daemon.handler import Handler
from stationd.daemon.inbound import Inbound
from stationd.daemon.inbox import Inbox
from stationd.daemon.limits import Bucket
from stationd.daemon.publisher import Publisher
from stationd.daemon.scheduling import Scheduling
from stationd.daemon.session import Phase, Session
from stationd.daemon.solving import Solving
from stationd.daemon.steps import RETRY_STORAGE_UNASKED_S, Steps, is_storage_fault
from stationd.daemon.transport import Message, MqttConnection
from stationd.errors import SettingsError
from stationd.health import Problem as HealthProblem
from stationd.model.problem import Solution
from stationd.scheduling.problem import Problem, Schedule
from stationd.settings import Settings
from stationd.settings.rules import Rules
from stationd.storage.durable import DurableStation
from stationd.storage.presence import Presence, SeenAt
from stationd.storage.store import Store

HEARTBEAT_S = 30
# Mosquitto drops a message that has this many queued ahead, so after as many we ask for the ports again.
BROKER_QUEUE = 1000
ASK_RETAINED_BURST, ASK_RETAINED_PER_S = 20, 1 / 60


class Engine:
    def __init__(self, settings: Settings, store: Store, clock: Clock, directory: Path | None = None) -> None:
        self.store, self.directory, root = store, directory, settings.topic_root
        self._event_log = event_log = EventLog()
        self.durable = durable = DurableStation(store, settings.rules, clock.wall_s())
        state, presence = self.station.state, store.presence()
        self._clock = SteadyClock(clock, presence, state.now, state.dates.offset_s)
        self.now, last_seen = self._clock.now, self._clock.last_seen
        name = f"{settings.client_id()} at {settings.mqtt.host}:{settings.mqtt.port}"
        self.session = Session(name, presence, last_seen.steady_s)
        self.publisher, self.inbound = Publisher(root, durable, event_log), Inbound(durable, root)
        self._steps = Steps(durable, self.publisher, event_log)
        self.handler = Handler(durable, self.inbound, self._steps, self.publisher, event_log)
        self.publisher.failed = lambda error: self.handler.set_aside("", b"", error, self.now())
        self._inbox, self.solving, self.scheduling = Inbox(root), Solving(), Scheduling()
        self._sync_topic, self._received, self._arrival_qos = f"{root}/sync", 0, 1
        self._asks_for_retained = Bucket(ASK_RETAINED_BURST, ASK_RETAINED_PER_S)
        # The problems of the bridge, the kiosk and the console are kept only for display.
        self.process_problems: list[HealthProblem] = []
        self._has_connected, self.started_s = False, self.now().steady_s

        effects = durable.apply(events.Disconnected(), last_seen) if self.station.state.connected else []
        if self._clock.has_rebooted:
            effects += durable.apply(events.Rebooted(), self.now())
        effects += durable.apply(events.Configured(settings.rules), self.now())

        def note_start() -> None:
            durable.note_start(last_seen)
            self._store_presence()

        durable.commit(effects, note_start)
        event_log.clock(self.clock_problem)

    @property
    def station(self) -> Station:
        return self.durable.station

    @property
    def storage_error(self) -> str | None:
        return self.durable.storage_error

    @property
    def clock_problem(self) -> str | None:
        now, state = self.now(), self.station.state
        if not state.dates.is_wrong(now, timezone := state.rules.station.timezone):
            return None
        shown, booked = map(self.station.calendar.local, (now.wall_s, state.dates.booking_s(now, timezone)))
        return (
            f"the clock shows {shown:%Y-%m-%d}, which seems wrong, and sales are dated {booked:%Y-%m-%d}; "
            "set the clock, or run `stationd accept-clock` if it is right"
        )

    def _store_presence(self) -> None:
        """Stores that the daemon is alive now, so that its next start can tell how long it was away."""
        now, session = self.now(), self.session
        presence = Presence(
            now=SeenAt(now.steady_s, now.wall_s),
            boot_id=self._clock.boot_id,
            uptime_s=self._clock.uptime_s(now),
            outage_since_s=session.outage_since_s,
            session=session.known_as,
            sessions_lost=session.lost,
            session_lost_s=session.lost_s,
        )
        self.store.put_presence(presence)

    def configure(self, rules: Rules) -> None:
        """Puts new rules in force. If it raises SettingsError, the old rules stay."""
        old, root = self.station.state.rules, self.publisher.root
        self.durable.check_identity(rules)
        if not self._steps.take(events.Configured(rules), self._run_timers()):
            raise SettingsError("the storage is failing")
        # Subscribing brings what the broker retains, which may now be read otherwise.
        topics = [
            f"{root}port/{number + 1}/status" for number in range(old.station.ports, rules.station.ports)
        ]
        if (rules.tariff, rules.station.timezone) != (old.tariff, old.station.timezone):
            topics += filter(None, [f"{root}tariff", rules.tariff.topic])
        if self.publisher.mqtt and topics:
            self.publisher.mqtt.subscribe(topics)
        self._subscribe_to_meter()
        self.publisher.repeat_all(self.now().steady_s)

    # The broker.

    def connected(self, mqtt: MqttConnection, session_present: bool) -> None:
        """Starts on a new connection. The host must then subscribe, and call `subscribed`."""
        now, self._arrival_qos = self.now(), 1
        self.session.connected(session_present, now.steady_s)
        # A daemon that has only been restarted gets all that the broker held for it.
        connected = events.Connected(may_have_missed=self._has_connected or not session_present)
        self._has_connected = True
        self._steps.take(connected, now, self._store_presence)
        self.publisher.connect(mqtt)
        self.publisher.repeat_all(now.steady_s)

    def _subscribe_to_meter(self) -> None:
        if self.publisher.mqtt:
            self.publisher.mqtt.subscribe(self.inbound.meter_topics(), 0)

    def subscribed(self) -> None:
        """Sends the token that marks the end of the broker's backlog; see session.py."""
        self._subscribe_to_meter()
        self.publisher.publish("sync", self.session.catch_up(self.now().steady_s))
        self._arrival_qos = 1
        self._keep_arrivals_coming()

    def leaving(self) -> None:
        """Says `offline` before a clean disconnection, since that discards the last will."""
        self._subscribe_to_arrivals(1)  # At QoS 0 the broker would hold no arrivals for us.
        self.publisher.publish("availability", b"offline", retain=True)

    def disconnected(self) -> None:
        now, self.publisher.mqtt = self.now(), None
        self.session.disconnected(now.steady_s)
        self._steps.take(events.Disconnected(), now, self._store_presence)

    def receive(self, message: Message) -> None:
        """Handles and acknowledges a message, or holds it while the storage fails."""
        self._received += not message.retained
        self._retry_storage()
        if self._handle(message):
            self._inbox.done(message)
        elif not self._inbox.hold(message):
            problem = "the storage is failing, and too many messages already wait for it"
            self.handler.refuse(message, problem, self.now())
            self._inbox.done(message)
        self._keep_arrivals_coming()
        self._ask_what_is_retained()
        if self.session.phase is not Phase.LIVE:
            token = message.payload if message.topic == self._sync_topic else None
            self.session.heard(token, (now := self.now()).steady_s)
            self._go_online_if_due(now)

    def _handle(self, message: Message) -> bool:
        """Acts on a message, given how long it may have been held. Returns False if it must wait."""
        now, has_passed_the_queue = self._run_timers(), not (message.qos or self._arrival_qos)
        held_s = 0 if has_passed_the_queue else self.session.held_s(now.steady_s)
        if not (is_done := self.handler.handle(message, now, held_s)):
            self.session.fall_behind(now.steady_s)
        return is_done

    def _ask_what_is_retained(self) -> None:
        """Subscribes again to topics with new prices, to learn which of those the broker retains.

        A live message does not say whether it is retained. Without asking, a retained price that is delivered
        again later could not be told from a new one.
        """
        topics, mqtt = self.handler.may_be_retained, self.publisher.mqtt
        if topics and mqtt and self._asks_for_retained.take(self.now().steady_s):
            mqtt.subscribe(sorted(topics))
            topics.clear()

    def stalled(self, duration_s: float) -> None:
        """Treats a time in which the process stood still, as on a hanging SD card, like an outage."""
        now = self.now()
        log.warning("the daemon stood still for %.0f s", duration_s)
        self.session.fall_behind(now.steady_s - duration_s)
        self._catch_up(now)

    def _catch_up(self, now: Now) -> None:
        """Works off the held messages after a stall or a storage failure, as after a reconnect."""
        self.publisher.hold_assignments()
        self._restart_timers(now)
        self._inbox.release(self._handle)
        self._keep_arrivals_coming()
        if self.session.phase is not Phase.DISCONNECTED:
            self.publisher.publish("sync", self.session.catch_up(now.steady_s, has_backlog=True))

    def _go_online_if_due(self, now: Now) -> None:
        if self.session.advance(now.steady_s, messages_wait=bool(self._inbox.waiting)):
            self._steps.take(events.CaughtUp(), self._run_timers(), self._store_presence)
            self.publisher.release_assignments()
            self.publisher.publish("availability", b"online", retain=True)
        self._keep_arrivals_coming()

    # Failing storage.

    def _keep_arrivals_coming(self) -> None:
        """Takes arrivals at QoS 0 while messages wait for the storage, so that drivers get an answer.

        A broker stops delivering at some number of unacknowledged messages, 20 for Mosquitto. QoS 0 passes
        them.
        """
        if self._inbox.waiting:
            self._subscribe_to_arrivals(0)
        # While an expired backlog lasts, a new arrival at QoS 1 would seem to be part of it.
        elif not self._arrival_qos and self.session.held_s(self.now().steady_s) <= EXPIRES_AFTER_S:
            self._subscribe_to_arrivals(1)

    def _subscribe_to_arrivals(self, qos: int) -> None:
        if qos != self._arrival_qos and self.publisher.mqtt:
            self._arrival_qos = qos
            self.publisher.mqtt.subscribe([f"{self.publisher.root}arrival"], qos)

    def _retry_storage(self) -> None:
        if not (self.storage_error and self._steps.has_recovered(now := self.now(), self._store_presence)):
            return
        self._catch_up(now)
        if not self.storage_error:
            log.warning("the storage works again")

    # Time.

    def due_in_s(self) -> float:
        """When `tick`, `take_plan_request` and `take_schedule_problem` should be called next."""
        now = self.now()
        if self.storage_error:
            due_s = self._steps.retry_s + RETRY_STORAGE_UNASKED_S
        else:
            station = self.station
            due_s = min(station.due_s(now), self.solving.due_s(station), self.scheduling.due_s(station))
        return min(due_s, self.publisher.due_s, self.session.due_s) - now.steady_s

    def tick(self) -> None:
        self._retry_storage()
        self.publisher.catch_up((now := self._run_timers()).steady_s)
        self._go_online_if_due(now)
        self._ask_what_is_retained()
        if self._received >= BROKER_QUEUE and self.publisher.mqtt:
            self._received = 0
            self.publisher.mqtt.subscribe([f"{self.publisher.root}port/+/status"])

    def heartbeat(self) -> None:
        """Stores unsaved readings and the time. The host calls this every HEARTBEAT_S."""
        self._steps.take(None, self.now(), self._store_presence)
        self._event_log.clock(self.clock_problem)

    def _run_timers(self) -> Now:
        """Runs due timers and returns the time. They get their own step, so a fault blames no message."""
        now = self.now()
        try:
            if self.station.due_s(now) <= now.steady_s:
                self._steps.take(events.Tick(), now)
        except Exception as error:
            if is_storage_fault(error):
                raise
            self.handler.set_aside("", b"", error, now)
            self._restart_timers(now)  # If this fails too, the daemon stops and the broker keeps what comes.
        return now

    def _restart_timers(self, now: Now) -> None:
        """Gives all time-outs a fresh start, as if the broker had been away since the last event."""
        self._steps.take(events.Disconnected(), self.station.state.now)
        self._steps.take(events.Connected() if self.publisher.mqtt else events.Tick(), now)

    # Plans.

    @property
    def awaits_plan(self) -> bool:
        """Whether a plan is due, and no failure stands in its way."""
        is_failing = self.storage_error or self.solving.error(self.station)
        return self.station.plan_due_s < math.inf and not is_failing

    def take_plan_request(self) -> PlanRequest | None:
        """Returns what to solve now, if anything. The host must pass the answer to `planned`."""
        if self.storage_error or self.solving.due_s(self.station) > self.now().steady_s:
            return None
        self.solving.is_busy = True
        return self.station.plan_request

    def planned(self, request: PlanRequest, answer: Solution | Exception) -> None:
        """Puts the solver's answer in force. Repeated failures close the station."""
        self.solving.is_busy, now = False, self._run_timers()
        if self.station.state.plan and not self.station.suits_ports(request):
            return  # A late answer for other ports would be worse than the plan in force.
        try:
            if isinstance(answer, Exception):
                raise answer
            self._steps.take(events.Planned(request, answer), now)
            self.solving.succeeded()
        except Exception as error:
            if is_storage_fault(error):
                raise
            if closed := self.solving.failed(request, error, now.steady_s):
                self._steps.take(closed, now)

    # Schedules.

    def take_schedule_problem(self) -> Problem | None:
        """Returns what to schedule now, if anything. The host must pass the answer to `scheduled`."""
        if self.storage_error or self.scheduling.due_s(self.station) > self.now().steady_s:
            return None
        self._steps.take(events.Tick(), self.now())  # The problem is as of the last event.
        if self.storage_error or not (scheduler := self.station.scheduler):
            return None
        self.scheduling.is_busy = True
        try:
            return scheduler.problem()
        except Exception as error:
            self.scheduled(error)
            return None

    def scheduled(self, answer: Schedule | Exception) -> None:
        """Puts the planner's answer in force. A schedule that cannot be applied counts as a failure."""
        now, schedule = self._run_timers(), self.scheduling.answered(self.station, answer)
        try:
            self._steps.take(events.Scheduled(schedule), now)
        except Exception as error:
            if is_storage_fault(error) or schedule is None:
                raise
            self.scheduled(error)
