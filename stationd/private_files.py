"""Writes small files that hold secrets, whole or not at all."""

import os
import stat
from pathlib import Path


def private_mode(directory: Path) -> int:
    """The installer marks a directory with the setgid bit if its group may read the files in it."""
    return 0o640 if directory.stat().st_mode & stat.S_ISGID else 0o600


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_whole(path: Path, data: bytes, *, like: os.stat_result | None = None) -> None:
    """Replaces the file in one step, so that a power cut leaves either the old data or the new.

    The file gets the mode and the owner of `like`. Without `like`, it is private to its directory's owner.
    """
    draft, owner = path.with_name(f"{path.name}.new"), like or path.parent.stat()
    draft.unlink(missing_ok=True)
    try:
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
            if like or os.geteuid() == 0:  # A process must be able to read what root writes for it.
                os.fchown(file.fileno(), owner.st_uid, owner.st_gid)
            os.fchmod(file.fileno(), stat.S_IMODE(like.st_mode) if like else private_mode(path.parent))
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    sync(path.parent)
