"""Locks the board's Mosquitto, and gives each process a login. The owner's own lines and logins stay."""

import re
import secrets
import shutil
import subprocess
import tempfile
from pathlib import Path

from stationd.access_list import OWN_LOGINS, USUAL_LOGINS, access_list
from stationd.install.places import ACCESS_LIST, BROKER_SETTINGS, CERTIFICATES, PASSWORDS
from stationd.own_login import LOGINS
from stationd.paths import shipped_directory
from stationd.private_files import write_whole
from stationd.settings import Settings

_BEGIN = (
    "# BEGIN stationd. The installer writes these lines anew each time. Put your own above or below them.\n"
)
_END = "# END stationd\n"
_OURS = re.compile(f"^# BEGIN stationd.*?^{_END}", re.MULTILINE | re.DOTALL)


def with_our_rules(old: str, settings: Settings) -> str:
    """Mosquitto adds up the lines of a user that is named twice, so ours take no right away."""
    ours = _BEGIN + access_list(settings, OWN_LOGINS | USUAL_LOGINS) + _END
    if _OURS.search(old):
        return _OURS.sub(lambda _: ours, old, count=1)
    return old + "\n" * (old[-1:] not in ("", "\n")) + ours


def with_our_logins(old: str, passwords: dict[str, str]) -> str:
    # The passwords go through a private file, since other users could read them from a command line.
    with tempfile.TemporaryDirectory() as scratch:
        hashed = Path(scratch, "passwords")
        write_whole(hashed, "".join(f"{name}:{each}\n" for name, each in passwords.items()).encode())
        subprocess.run(["mosquitto_passwd", "-U", hashed], check=True)
        theirs = [line for line in old.splitlines() if line.partition(":")[0] not in passwords]
        return "".join(f"{line}\n" for line in theirs) + hashed.read_text()


def is_ours(settings: Settings) -> bool:
    """Whether the station uses this board's Mosquitto, under the two files that the installer keeps."""
    text = BROKER_SETTINGS.read_text() if BROKER_SETTINGS.exists() else ""
    lines = [line.split() for line in text.splitlines()]
    is_locked = ["password_file", str(PASSWORDS)] in lines and ["acl_file", str(ACCESS_LIST)] in lines
    return is_locked and settings.mqtt.host in ("127.0.0.1", "localhost", "::1")


def write_first_settings() -> None:
    if not BROKER_SETTINGS.exists():
        shutil.copyfile(shipped_directory() / "config/mosquitto/mosquitto.conf", BROKER_SETTINGS)


def _rewrite(path: Path, text: str) -> None:
    write_whole(path, text.encode(errors="surrogateescape"))
    shutil.chown(path, "mosquitto", "mosquitto")


def lock(settings: Settings) -> None:
    for name in OWN_LOGINS:
        if not (LOGINS / name).exists():
            write_whole(LOGINS / name, f"{secrets.token_urlsafe(24)}\n".encode())
    passwords = {name: (LOGINS / name).read_text().strip() for name in OWN_LOGINS}
    old = {
        each: each.read_text(errors="surrogateescape") if each.exists() else ""
        for each in (PASSWORDS, ACCESS_LIST)
    }
    _rewrite(PASSWORDS, with_our_logins(old[PASSWORDS], passwords))
    _rewrite(ACCESS_LIST, with_our_rules(old[ACCESS_LIST], settings))
    for certificate in CERTIFICATES.glob("*"):
        if (certificate.owner(), certificate.stat().st_mode & 0o777) == ("root", 0o600):
            shutil.chown(certificate, "mosquitto")  # A restore has left it so.
