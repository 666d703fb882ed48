"""Backups are checked, and restore whole."""

import json
import shutil
import tarfile

import pytest

from tests.desk import Desk
from tests.support import command, settings_text

SECTIONS = {
    "storage": {"directory": "state"},
    "ocpp": {"chargers": {"a.b": {"connectors": {1: 1}, "password_file": "secrets/cp"}}},
}


def run(*arguments, path):
    return command("stationd", *arguments, "-c", path)


def receipts(path):
    return json.loads(run("ledger", "--json", path=path).stdout)


@pytest.fixture
def old(tmp_path):
    (board := tmp_path / "old" / "secrets").mkdir(parents=True)
    (board / "cp").write_text("the charger's password")
    (path := board.with_name("station.yaml")).write_text(f"# mine\n{settings_text(**SECTIONS)}")
    with Desk.on(path.with_name("state"), free=True) as desk:
        for number in range(100):
            desk.arrive(f"car-{number}")
            desk.report(1, "available", f"car-{number}", 12)
    return path


def test_an_archive_brings_all_back_and_spares_books_in_use(old, tmp_path):
    run("accounts", "add", "Ann", path=old)
    run("password", path=old)
    archive = tmp_path / "all"
    assert run("backup", "--all", archive, path=old).returncode == 0
    assert archive.stat().st_mode & 0o777 == 0o600
    new = tmp_path / "new" / "mine.yaml"
    with Desk.on(new.with_name("state")):
        assert "another stationd is running" in run("restore", archive, path=new).stderr
    assert run("restore", archive, path=new).returncode == 0
    assert new.read_text() == old.read_text() and receipts(new) == receipts(old) and len(receipts(new)) == 100
    for name in ("secrets/cp", "state/accounts.json", "state/console-login.json"):
        assert (new.parent / name).read_bytes() == (old.parent / name).read_bytes()
        assert (new.parent / name).stat().st_mode & 0o777 == 0o600
    with Desk.on(new.with_name("state"), free=True) as desk:
        desk.arrive("later")
        desk.report(1, "available", "later", 1)
    refused = run("restore", archive, path=new)
    assert (refused.returncode, len(receipts(new))) == (1, 101) and "--overwrite" in refused.stderr
    assert run("restore", archive, "--overwrite", path=new).returncode == 0 and len(receipts(new)) == 100
    assert len(list(new.parent.glob("state/stationd.db.replaced-*[0-9]"))) == 2


@pytest.mark.parametrize("flags", [[], ["--all"]])
@pytest.mark.parametrize("damage", [b"\xff" * 4096, b"}{"])
def test_damaged_books_give_no_backup(old, tmp_path, flags, damage):
    data = (books := old.with_name("state") / "stationd.db").read_bytes()
    at = data.index(b'{"id":"car-50","outcome"')
    at -= at % len(damage)
    books.write_bytes(data[:at] + damage + data[at + len(damage) :])
    done = run("backup", *flags, tmp_path / "copy", path=old)
    assert done.returncode == 1 and "is damaged" in done.stderr and not list(tmp_path.glob("copy*"))


def test_a_damaged_archive_changes_nothing(old, tmp_path):
    run("backup", "--all", archive := tmp_path / "all", path=old)
    data = archive.read_bytes()
    with tarfile.open(tmp_path / "other", "w:gz") as other:
        other.add(old, "../station.yaml")
    for bad in (
        data[:-5],
        data[:-8] + bytes(8),
        data[: len(data) // 2],
        b"",
        (tmp_path / "other").read_bytes(),
    ):
        archive.write_bytes(bad)
        done = run("restore", archive, path=tmp_path / "new" / "station.yaml")
        assert done.returncode == 1 and "is damaged, or is no archive" in done.stderr
        assert not (tmp_path / "new").exists()


def test_the_nightly_backup_keeps_the_last_few_and_marks_a_failure(old, tmp_path):
    (folder := tmp_path / "nightly").mkdir()
    names = ["mine.tar.gz", *(f"stationd-2020-01-0{day}T033000.tar.gz" for day in (1, 2, 3))]
    for name in names:
        (folder / name).touch()
    (accounts := old.with_name("state") / "accounts.json").write_text("{")
    assert run("backup", "--all", "--keep", 2, folder, path=old).returncode == 1
    assert (
        len(list(folder.iterdir())) == 4
        and "accounts.json" in accounts.with_name("backup-failed").read_text()
    )
    accounts.unlink()
    assert run("backup", "--all", "--keep", 2, folder, path=old).returncode == 0
    assert sorted(each.name for each in folder.iterdir())[:-1] == [names[0], names[-1]]
    assert not accounts.with_name("backup-failed").exists()


def test_books_that_were_lost_push_no_good_backup_out(old, tmp_path):
    run("backup", "--all", "--keep", 1, folder := tmp_path / "nightly", path=old)
    good = next(folder.iterdir()).rename(folder / "stationd-2020-01-01T033000.tar.gz")
    shutil.rmtree(old.with_name("state"))
    with Desk.on(old.with_name("state")):
        assert "more receipts" in run("backup", "--all", "--keep", 1, folder, path=old).stderr
    assert good.exists()
