"""Readers of charging logs, as back offices export them."""

from sim_harness.logs.options import LogOptions
from sim_harness.logs.read import Log, Visit, read_log

__all__ = ["Log", "LogOptions", "Visit", "read_log"]
