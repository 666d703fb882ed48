"""The replay's answer as one self-contained HTML page."""

from sim_harness.report.page import write_report

__all__ = ["write_report"]
