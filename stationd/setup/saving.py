"""Saves changed settings, only if they are valid."""

import os
from pathlib import Path

from stationd import config
from stationd.errors import SettingsError
from stationd.private_files import write_whole
from stationd.setup.editing import Changes, edited

BEFORE = "station.yaml.before"  # A power cut in the instant of writing must not cost the only copy.


def read_text(path: Path) -> str:
    """Raises SettingsError unless the file is valid."""
    config.load(path)
    try:
        return path.read_bytes().decode()
    except UnicodeDecodeError:
        raise SettingsError(f"{path}: save it as UTF-8, so that it can be changed from here") from None


def changed_text(path: Path, changes: Changes) -> str:
    """Raises WrongSetting if the result would not be valid."""
    config.parse(text := edited(read_text(path), changes), path)
    return text


def save(path: Path, text: str, own_directory: Path) -> None:
    """The installed console may write the settings, but not the directory that they share with passwords."""
    path, data = path.resolve(), text.encode()
    if os.access(path.parent, os.W_OK) and os.geteuid() in (0, path.stat().st_uid):
        write_whole(path, data, like=path.stat())
        return
    with path.open("r+b") as file:
        write_whole(own_directory / BEFORE, path.read_bytes())
        file.write(data.ljust(path.stat().st_size, b"\n"))  # The file is valid before it is cut short, too.
        file.truncate(len(data))
        file.flush()
        os.fsync(file.fileno())
