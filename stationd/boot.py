"""Tells one start of the board from the next."""

from pathlib import Path


def boot_id() -> str:
    """It is empty where the system does not say."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return ""
