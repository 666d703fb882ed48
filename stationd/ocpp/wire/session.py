"""The calls and answers on one charger's connection. It does no I/O: frames go in, and frames come out."""

from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

from stationd.errors import InputError
from stationd.ocpp.charge_point import ChargePoint
from stationd.ocpp.logs import trace, warn_seldom
from stationd.ocpp.news import SETTLE_S, Command
from stationd.ocpp.wire import frames
from stationd.ocpp.wire.dialect import Dialect, Later
from stationd.ocpp.wire.dialect_16 import Dialect16
from stationd.ocpp.wire.dialect_201 import Dialect201
from stationd.ocpp.wire.fields import Fields, Refusal, bare
from stationd.ocpp.wire.frames import CALL, ERROR, RESULT, SMALL_BYTES, Payload

DIALECTS: dict[str, type[Dialect16 | Dialect201]] = {"1.6": Dialect16, "2.0.1": Dialect201}
ANSWER_S = 8  # One call goes at a time, so this is also the longest that a stop waits.
MOST_WAITING = 32
MOST_OVERDUE = 16


class _Sent(NamedTuple):
    id: str
    action: str
    command: Command
    until_s: float


class Session:
    def __init__(self, charger: ChargePoint, version: str, *, tracing: bool = False) -> None:
        self._charger, self._clock, self._tracing = charger, charger.clock, tracing
        self._dialect: Dialect = DIALECTS[version](charger)
        self._heartbeat_s = charger.settings.heartbeat_s  # A charger learns a new one only when it boots.
        self.heard_s = self._probed_s = self._clock.monotonic()
        # Many chargers ignore calls until their boot is answered.
        self._calls_from_s = self.heard_s + SETTLE_S
        self._ready: list[list[Any]] = []
        self._waiting: list[tuple[str | int, str, Later]] = []
        self._sent: _Sent | None = None
        self._overdue: deque[_Sent] = deque(maxlen=MOST_OVERDUE)  # Late answers to these calls still count.
        self._id_prefix, self._count = f"{int(self._clock.time() * 1000):x}", 0
        charger.on_connection(version)

    @property
    def is_silent(self) -> bool:
        """Whether the charger has sent nothing, not even an error, since it was asked for a heartbeat."""
        return self._probed_s > self.heard_s and self._clock.monotonic() > self._probed_s + self._heartbeat_s

    def receive(self, data: bytes) -> None:
        self.heard_s = self._clock.monotonic()
        frame, is_whole = frames.decode(data)
        if self._tracing:
            self._trace("->", frame if is_whole else [*frame, {"unreadable_bytes": len(data)}])
        if frame[:1] == [CALL]:
            self._receive_call(frame, is_whole, is_small=len(data) <= SMALL_BYTES)
        elif frame[:1] in ([RESULT], [ERROR]):
            self._receive_answer(frame, is_whole, is_small=len(data) <= SMALL_BYTES)
        else:  # OCPP says to ignore other kinds of frame.
            self._charger.tolerate("a frame is neither a call nor an answer")
        self._charger.on_sign_of_life()

    def _receive_call(self, frame: list[Any], is_whole: bool, *, is_small: bool) -> None:
        _, given_id, name, payload = [*frame, None, None, None][:4]
        has_id = type(given_id) in (str, int) and len(str(given_id)) <= 200
        call_id, dialect = frame[1] if has_id else "-1", self._dialect
        try:
            if not (is_whole and has_id and isinstance(name, str)):
                raise Refusal("frame", 'a call is the JSON [2, "id", "Action", {...}]')
            if not (action := frames.actions(dialect.version).get(bare(name))):
                raise Refusal("unknown", f"OCPP {dialect.version} has no such action")
            if action not in dialect.handlers:
                raise Refusal("unsupported", f"{action} is not handled here")
            answer = dialect.handlers[action](Fields(payload))
        except Refusal as refusal:
            self._refuse(call_id, refusal)
            return
        self._waiting.append((call_id, action, answer if callable(answer) else lambda: answer))
        if name != action or len(frame) != 4 or not isinstance(call_id, str):
            self._charger.tolerate("a call's id, action or length is not as OCPP-J has it")
        if is_small:
            self._tolerate_flaws(CALL, action, {} if payload is None else payload)

    def _tolerate_flaws(self, kind: int, action: str, payload: object) -> None:
        try:
            for flaw in frames.flaws(kind, action, payload, self._dialect.version):
                self._charger.tolerate(flaw)
        except RecursionError:
            self._charger.tolerate(f"{action} is nested too deeply")

    def _refuse(self, call_id: str | int, refusal: Refusal) -> None:
        name, code = self._charger.name, self._dialect.error_codes[refusal.cause]
        warn_seldom(f"{name}/{refusal}", "%r: answered %s: %s", name, code, refusal)
        self._ready.append([ERROR, call_id, code, str(refusal), {}])

    def _receive_answer(self, frame: list[Any], is_whole: bool, *, is_small: bool) -> None:
        payload = frame[2] if len(frame) > 2 else None
        sent = next((each for each in (self._sent, *self._overdue) if each and frame[1:2] == [each.id]), None)
        if not sent:
            return
        if frame[0] == RESULT and is_whole and is_small:
            self._tolerate_flaws(RESULT, sent.action, payload)
        if sent is self._sent:
            self._sent = None
        else:
            self._overdue.remove(sent)
        command, answer = sent.command, Fields(payload if frame[0] == RESULT else None)
        if command.kind == "errand":
            self._answer_errand(command, frame, answer)
            return
        accepted = self._dialect.is_accepted(command, answer)
        text = self._dialect.text_in(command, answer)
        self._charger.on_answer(command, accepted if is_whole else None, text)

    def _answer_errand(self, command: Command, frame: list[Any], answer: Fields) -> None:
        errands = self._charger.errands
        if errand := errands.find(command.value):
            error = Fields({"code": frame[2] if len(frame) > 2 else None}).text("code") or "with an error"
            if word := self._dialect.errand_answer(errand, answer) if frame[0] == RESULT else error:
                errands.finish(errand, word)

    def frames(self) -> Iterator[str]:
        """Yields the frames that are due. Call it after each frame and each wake, and once a second."""
        self._dialect.review()
        waiting, self._waiting = self._waiting, []
        for call_id, action, later in waiting:
            try:
                if (payload := later()) is not None:
                    self._ready.append([RESULT, call_id, self._checked(RESULT, action, payload)])
                elif len(self._waiting) < MOST_WAITING:
                    self._waiting.append((call_id, action, later))
                else:
                    raise Refusal("internal", "too many calls wait for their answers")
            except Refusal as refusal:
                self._refuse(call_id, refusal)
        due, self._ready = self._ready, []
        if due:
            self._calls_from_s = 0
        for frame in [*due, *self._next_call()]:
            if self._tracing:
                self._trace("<-", frame)
            yield frames.encode(frame)

    def _next_call(self) -> Iterator[list[Any]]:
        """Yields our next call once the last is answered or overdue. A quiet charger is probed first."""
        now_s = self._clock.monotonic()
        if (sent := self._sent) and now_s >= sent.until_s:
            self._sent = None
            if sent.command.kind in ("ask_setting", "set_profile", "clear_profile", "clear_others", "errand"):
                self._overdue.append(sent)
            self._charger.on_answer(sent.command, None)
        if self._sent or now_s < self._calls_from_s:
            return
        if self._probed_s <= self.heard_s < now_s - 1.5 * self._heartbeat_s:
            command: Command | None = Command("ask_heartbeat")
            self._probed_s = now_s
        else:
            command = self._charger.take_command()
        if command:
            try:
                action, payload = self._call_for(command)
            except InputError as error:
                self._charger.errands.fail(self._charger.errands[command], str(error))
                return
            self._count += 1
            call_id = f"{self._id_prefix}-{self._count}"
            self._sent = _Sent(call_id, action, command, now_s + min(self._heartbeat_s, ANSWER_S))
            yield [CALL, call_id, action, self._checked(CALL, action, payload)]

    def _call_for(self, command: Command) -> tuple[str, Payload]:
        """Returns the command's action and payload, or raises InputError if an owner's text is too long."""
        action, payload = self._dialect.call_for(command)
        if command.kind == "errand" and any(frames.flaws(CALL, action, payload, self._dialect.version)):
            raise InputError(f"the key or the value is too long for OCPP {self._dialect.version}")
        return action, payload

    def _checked(self, kind: int, action: str, payload: Payload) -> Payload:
        return frames.checked(kind, action, payload, self._dialect.version)

    def _trace(self, arrow: str, frame: list[Any]) -> None:
        trace(self._charger.name, arrow, frame, self._charger.cards)
