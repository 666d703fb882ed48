"""Log lines that read well in a terminal and in the journal."""

import logging
import os
import sys

_SYSLOG_LEVELS = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4, logging.ERROR: 3}


class _JournalFormatter(logging.Formatter):
    """The journal adds the time itself, and takes the level from a prefix on each line."""

    def format(self, record: logging.LogRecord) -> str:
        prefix = f"<{_SYSLOG_LEVELS.get(record.levelno, 2)}>"
        return prefix + super().format(record).replace("\n", "\n" + prefix)


def _in_journal() -> bool:
    # The variable is inherited, so it counts only if it names our own standard error.
    stream = os.fstat(2)
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def configure() -> None:
    handler = logging.StreamHandler(sys.stderr)
    terminal = logging.Formatter("%(asctime)s %(levelname)-7s %(message)s", "%Y-%m-%d %H:%M:%S")
    handler.setFormatter(_JournalFormatter() if _in_journal() else terminal)
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("stationd").setLevel(logging.INFO)
    logging.raiseExceptions = False  # A full disk must not cause a traceback for each log line.
