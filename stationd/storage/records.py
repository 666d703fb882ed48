"""The stored forms that differ from the controller's own types.

The state file holds the controller's types as JSON, so a change to one of them is a new format: see
database.py. Only settings and incoming payloads are read back differently, because a later release may check
them more strictly, and a time zone may leave the system. Each type here overrides the fields that hold one,
so that they are read unchecked. loading.py then decides what to do with a value that is no longer allowed.
"""
# mypy: disable-error-code="assignment"

from typing import Any

from msgspec import Struct

from stationd.core import events, ports, state
from stationd.messages import Decision
from stationd.model import problem

Unchecked = dict[str, Any]


class Problem(problem.Problem, frozen=True):
    pricing: Unchecked
    admission: Unchecked


class PlanRequest(events.PlanRequest, frozen=True):
    problem: Problem


class Planned(events.Planned, frozen=True):
    plan_request: PlanRequest


class Configured(events.Configured, frozen=True):
    rules: Unchecked


class Arrived(events.Arrived, frozen=True):
    taken: Unchecked | None = None


class Reported(events.Reported, frozen=True):
    status: Unchecked


class Commanded(events.Commanded, frozen=True):
    command: Unchecked


class Limited(events.Limited, frozen=True):
    limit: Unchecked


class Metered(events.Metered, frozen=True):
    reading: Unchecked


class Entry(Struct, frozen=True, array_like=True):
    """One event of the journal."""

    now: events.Now
    event: (
        Planned | Configured | Arrived | Reported | Commanded | Limited | Metered
        | events.Departed | events.Confirmed | events.Deferred | events.Hurried | events.Paid | events.Waived
        | events.Priced | events.Scheduled
        | events.Connected | events.Rebooted | events.CaughtUp | events.Disconnected | events.Tick
    )  # fmt: skip
    decision: Decision | None = None  # An arrival has its decision here, except in format 1.


class Port(ports.Port):
    status: Unchecked | None = None


class State(state.State):
    """Only read its fields. For a state that can run, call `loading.controller_state`."""

    rules: Unchecked
    plan: Planned | None = None
    ports: dict[int, Port] = {}
