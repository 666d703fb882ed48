"""One private archive with all that a station needs on a new board.

docs/reference/storage.md describes its format.
"""

import io
import os
import shutil
import tarfile
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from gzip import BadGzipFile
from pathlib import Path

import msgspec
from msgspec import Struct

from stationd import config
from stationd.backup.copies import DATABASES, check, copy_checked, state_paths
from stationd.errors import BAD_JSON, InputError, SettingsError, StationError
from stationd.install.places import BOARD_FILES, CERTIFICATES
from stationd.own_login import is_installed_settings
from stationd.paths import named_files
from stationd.private_files import sync
from stationd.storage.database import DATABASE

FORMAT, MANIFEST, SETTINGS = 1, "manifest.json", "station.yaml"
_DAMAGE: tuple[type[Exception], ...] = (
    tarfile.TarError,
    EOFError,
    zlib.error,
    BadGzipFile,
    KeyError,
    *BAD_JSON,
)
_NIGHTLY = "stationd-????-??-??T??????.tar.gz"


class _Version(Struct):
    format: int


class Manifest(_Version):
    made_at: datetime
    station: str
    receipts: int
    # Each is "station.yaml", "state/<file>", "named/<key in the settings>" or "board/<path>".
    files: list[str]


@contextmanager
def new_private_file(target: Path) -> Iterator[None]:
    """The file is gone again if the block fails."""
    try:
        os.close(os.open(target, os.O_CREAT | os.O_EXCL, 0o600))
    except OSError as error:
        raise SettingsError(f"cannot make {target}: {error.strerror}") from None
    try:
        yield
    except BaseException as error:
        target.unlink()
        if isinstance(error, StationError | OSError):
            raise StationError(f"no backup was made at {target}: {error}") from None
        raise
    sync(target)
    sync(target.absolute().parent)


def _plain_files(settings_path: Path, warn: Callable[[str], object]) -> dict[str, Path]:
    settings, files = config.load(settings_path), {SETTINGS: settings_path}
    for key, path in named_files(settings).items():
        if path.exists():
            files[f"named/{key}"] = path
        else:
            warn(f"{key} names {path}, which does not exist, so the backup lacks it")
    for name, path in state_paths(settings).items():
        if name not in DATABASES and path.exists():
            try:
                msgspec.json.decode(path.read_bytes(), type=_Version)
            except BAD_JSON as error:
                raise StationError(f"{path} is damaged: {error}") from None
            files[f"state/{name}"] = path
    if is_installed_settings(settings_path):
        files |= {f"board{each}": each for each in (*BOARD_FILES, *CERTIFICATES.glob("*")) if each.is_file()}
    return files


def write_archive(settings_path: Path, target: Path, warn: Callable[[str], object]) -> Manifest:
    settings, receipts = config.load(settings_path), 0
    with new_private_file(target), tempfile.TemporaryDirectory(dir=target.absolute().parent) as scratch:
        files = _plain_files(settings_path, warn)
        # The books come last, so that they know of every visit that the other files know of.
        for name, path in reversed(state_paths(settings).items()):
            if name in DATABASES and (path.exists() or name == DATABASE.name):
                files[f"state/{name}"] = Path(scratch, name)
                receipts += copy_checked(DATABASES[name], path.parent, Path(scratch, name))
        manifest = Manifest(FORMAT, datetime.now(UTC), settings.station.id, receipts, list(files))
        with tarfile.open(target, "w:gz", compresslevel=1, dereference=True) as archive:
            entry, data = tarfile.TarInfo(MANIFEST), msgspec.json.format(msgspec.json.encode(manifest))
            entry.size, entry.mode = len(data), 0o600
            archive.addfile(entry, io.BytesIO(data))
            for name, path in files.items():
                archive.add(path, name, recursive=False)
    return manifest


def _receipts_in(path: Path) -> int:
    """By its manifest, which comes first. An archive that cannot be read has none."""
    with suppress(*_DAMAGE), tarfile.open(path, "r:gz") as archive:
        if (entry := archive.next()) and (manifest := archive.extractfile(entry)):
            return msgspec.json.decode(manifest.read(), type=Manifest).receipts
    return 0


def write_nightly(settings_path: Path, folder: Path, keep: int, warn: Callable[[str], object]) -> Manifest:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    target = folder / f"stationd-{datetime.now(UTC):%Y-%m-%dT%H%M%S}.tar.gz"
    manifest = write_archive(settings_path, target, warn)
    for old in sorted(set(folder.glob(_NIGHTLY)) - {target}, reverse=True)[keep - 1 :]:
        if _receipts_in(old) > manifest.receipts:
            warn(f"{old} is kept, since it has more receipts than the books have now")
        else:
            old.unlink()
    return manifest


def read_archive(path: Path, scratch: Path) -> tuple[Manifest, dict[str, Path]]:
    """Unpacks and checks all of it. No name in the archive is ever used as a path."""
    files = {}
    try:
        with tarfile.open(path, "r:gz") as archive:
            for number, entry in enumerate(archive):
                if source := archive.extractfile(entry) if entry.isfile() else None:
                    with (copy := scratch / str(number)).open("wb") as output:
                        shutil.copyfileobj(source, output)
                    files[entry.name] = copy
            assert archive.fileobj
            archive.fileobj.read(-1)  # The checksum is tested only at the very end.
        data = files.pop(MANIFEST).read_bytes()
        if (stored := msgspec.json.decode(data, type=_Version).format) > FORMAT:
            raise InputError(f"{path} has format {stored}, from a newer stationd than this; upgrade")
        manifest = msgspec.json.decode(data, type=Manifest)
        files = {name: files[name] for name in (SETTINGS, f"state/{DATABASE.name}", *manifest.files)}
    except _DAMAGE as error:
        raise InputError(
            f"{path} is damaged, or is no archive of `stationd backup --all` ({error})"
        ) from None
    for name, file in DATABASES.items():
        if f"state/{name}" in files:
            check(file, files[f"state/{name}"], shown_as=path / name)
    return manifest, files
