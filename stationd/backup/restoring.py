"""Brings an archive back. Whatever it replaces is kept beside it."""

import filecmp
import shutil
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from pathlib import Path

from stationd import config
from stationd.backup.archive import SETTINGS, Manifest, read_archive
from stationd.backup.copies import DATABASES, state_paths
from stationd.errors import SettingsError, StationError
from stationd.install import board
from stationd.install.places import BOARD_FILES, CERTIFICATES
from stationd.own_login import is_installed_settings
from stationd.paths import named_files, state_directory
from stationd.private_files import private_mode, sync
from stationd.settings import Settings
from stationd.storage.database import DATABASE
from stationd.storage.files import move
from stationd.storage.reading import read_ledger
from stationd.storage.state_table import read_state


def _has_books(directory: Path) -> bool:
    """A new board's daemon has made a file already, but one with no visit in it holds nothing to lose."""
    if not (directory / DATABASE.name).exists():
        return False
    try:
        with read_ledger(directory, converted=True) as ledger:
            state = read_state(ledger.connection)
            return bool(next(ledger.receipts(), None) or (state and state.visits))
    except StationError:
        return True


def _targets(names: list[str], settings: Settings, settings_path: Path) -> dict[str, Path]:
    places = {
        SETTINGS: settings_path,
        **{f"named/{key}": path for key, path in named_files(settings).items()},
        **{f"state/{name}": path for name, path in state_paths(settings).items()},
    }
    if is_installed_settings(settings_path):
        certificates = (CERTIFICATES / Path(name).name for name in names)
        places |= {f"board{each}": each for each in (*BOARD_FILES, *certificates)}
    return {name: places[name] for name in names if name in places}


def _drafted(source: Path, target: Path) -> Path:
    target.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    draft = target.with_name(f"{target.name}.restoring")
    draft.unlink(missing_ok=True)
    draft.touch(0o600)
    draft.chmod(private_mode(target.parent))
    shutil.copyfile(source, draft)
    sync(draft)
    return draft


def _put_in_place(sources: dict[Path, Path], obsolete: list[Path], say: Callable[[str], object]) -> None:
    """All is written before anything is replaced, so a full disk leaves the old station whole."""
    drafts, stamp = dict[Path, Path](), f"{datetime.now(UTC):%Y%m%dT%H%M%S.%f}"
    try:
        for target, source in sources.items():
            if target.name in DATABASES or not (target.exists() and filecmp.cmp(source, target, False)):
                drafts[target] = _drafted(source, target)
        for target in (*obsolete, *drafts):
            kept = target.with_name(f"{target.name}.replaced-{stamp}")
            move(target, kept)
            if kept.exists():
                say(f"The former {target} is kept as {kept.name}.")
            if target in drafts:
                drafts[target].rename(target)
                sync(target.parent)
    finally:
        for target in sources:
            target.with_name(f"{target.name}.restoring").unlink(missing_ok=True)


def restore(archive: Path, settings_path: Path, say: Callable[[str], object], *, overwrite: bool) -> Manifest:
    with ExitStack() as stack:
        # /tmp may be in memory, which years of books would not fit.
        scratch = stack.enter_context(tempfile.TemporaryDirectory(dir="/var/tmp"))
        manifest, files = read_archive(archive, Path(scratch))
        settings = config.parse(files[SETTINGS].read_bytes(), settings_path)
        directories = [state_directory(settings)]
        with suppress(SettingsError):  # The settings that are replaced may have their books elsewhere.
            directories.append(state_directory(config.load(settings_path)))
        if (books := next(filter(_has_books, directories), None)) and not overwrite:
            raise StationError(
                f"{books} holds books already, so nothing was changed. To put those of "
                f"{manifest.made_at:%Y-%m-%d %H:%M} UTC in their place, add --overwrite"
            )
        if is_installed_settings(settings_path):
            stack.enter_context(board.stopped_and_arranged(settings))
        paths = state_paths(settings)
        for name, file in DATABASES.items():
            stack.enter_context(file.lock(paths[name].parent))
        targets = _targets(list(files), settings, settings_path)
        # A state file that the archive lacks belongs to other books.
        obsolete = [path for path in paths.values() if path not in targets.values()]
        _put_in_place({path: files[name] for name, path in targets.items()}, obsolete, say)
    say(f"The books are in {state_directory(settings)}, as the restored settings say.")
    return manifest
