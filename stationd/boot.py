"""Tells one start of the board from the next."""

from pathlib import Path


def boot_id() -> str:
    """Returns Linux's id for this boot, or an empty string if the system has none."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return ""
