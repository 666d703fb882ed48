"""Readers of charging logs, as back offices export them."""

from sim_harness.sessions.options import LogOptions
from sim_harness.sessions.read import Log, Visit, read_log

__all__ = ["Log", "LogOptions", "Visit", "read_log"]
