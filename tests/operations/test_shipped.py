"""The units and `stationd examples`. The installer is tried by .ci/qemu, and installs by .ci/packaging."""

import os
import shutil
import subprocess

import pytest

from tests.support import BIN, ROOT, command, need

SERVICES = sorted(path.name for path in (ROOT / "systemd").glob("*.service"))


@pytest.mark.parametrize("name", SERVICES)
def test_systemd_accepts_the_unit_and_rates_its_sandbox_well(name, tmp_path):
    analyze, units = need("systemd-analyze", "systemd"), shutil.copytree(ROOT / "systemd", tmp_path / "units")
    (unit := units / name).write_text(unit.read_text().replace("/opt/stationd/venv/bin", str(BIN)))
    for check in (["verify", "--recursive-errors=no"], ["security", "--offline=true", "--threshold=20"]):
        done = subprocess.run([analyze, *check, unit], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr


def test_examples_copies_all_and_overwrites_nothing(tmp_path):
    (tmp_path / "config").mkdir()
    (tmp_path / "config" / "hub.yaml").write_text("mine")
    (tmp_path / "config" / "paper.yaml").symlink_to(tmp_path / "elsewhere")
    done = command("stationd", "examples", tmp_path)
    assert done.returncode == 0 and f"kept  {tmp_path}/config/hub.yaml" in done.stdout
    assert (tmp_path / "config" / "hub.yaml").read_text() == "mine"
    assert not (tmp_path / "elsewhere").exists()
    for name in ("systemd/stationd.service", "config/grafana/stationd.json", "config/mosquitto/stationd.acl"):
        assert (tmp_path / name).read_bytes() == (ROOT / name).read_bytes()
    assert os.access(tmp_path / "systemd" / "install", os.X_OK)


@pytest.mark.parametrize(("target", "code"), [("file", 2), ("file/below", 1)])
def test_examples_names_a_place_that_it_cannot_write(tmp_path, target, code):
    (tmp_path / "file").touch()
    done = command("stationd", "examples", tmp_path / target)
    assert done.returncode == code and str(tmp_path / "file") in done.stderr
    assert "Traceback" not in done.stderr
