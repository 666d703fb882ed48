"""A nightly backup that fails leaves a mark beside the books, and the daemon lists that as a problem."""

from contextlib import suppress
from pathlib import Path

from stationd.private_files import write_whole

_NAME = "backup-failed"


def mark_backup(books: Path, failure: str | None) -> None:
    with suppress(OSError):  # The backup's own error matters more.
        if failure:
            write_whole(books / _NAME, failure[:300].encode(errors="replace"))
        else:
            (books / _NAME).unlink(missing_ok=True)


def failure_of_backup(books: Path) -> str | None:
    try:
        return (books / _NAME).read_text(errors="replace")
    except OSError:
        return None
