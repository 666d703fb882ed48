"""Changing the settings file for an owner."""

import re
from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from stationd import config
from stationd.errors import SettingsError
from stationd.setup import saving
from stationd.setup.editing import as_written, edited
from tests.support import ROOT, command

ODD = """\ufeffstation: {id: x, ports: 1, port_power_kw: 11,}  # flow
pricing:   # empty
ocpp:
    cards:
        a: 0012E45  # first
        # between
        b: "# no comment"
    hours:
    - from: 07:00  # early
    # last
""".replace("\n", "\r\n")
FILES = [ODD, *(each.read_text() for each in sorted((ROOT / "config").glob("*.yaml")))]
KEYS = st.sampled_from(
    [
        "station.name",
        "station.ports",
        "pricing.idle_fee.max",
        "pricing.step",
        "ocpp.cards.a",
        "ocpp.hours",
        "x.y",
    ]
).map(lambda key: tuple(key.split(".")))
TEXTS = st.text(st.characters(exclude_characters="#", exclude_categories=["Cs"]), max_size=8) | st.just(
    "null"
)


def comments(text):
    return sorted(each for each in re.findall(r"# [^\r\n]*", text))


@given(
    st.sampled_from(FILES),
    st.lists(st.tuples(KEYS, st.none() | TEXTS | st.lists(TEXTS, max_size=2)), max_size=5),
)
def test_a_change_keeps_every_comment_and_every_other_value(text, changes):
    def flat(tree, key=()):
        if not isinstance(tree, dict):
            return {} if tree is None else {key: tree}
        return {path: leaf for name, each in tree.items() for path, leaf in flat(each, (*key, name)).items()}

    expected, result = flat(as_written(text)), text
    for key, value in changes:
        result, expected[key] = edited(result, {key: value}), value
    found = flat(yaml.load(result, yaml.BaseLoader))
    assert {key: each for key, each in found.items() if key != ("pricing",)} == {
        key: each for key, each in expected.items() if each is not None
    }
    assert comments(result) == comments(text)


def test_a_value_that_an_anchor_shares_is_not_changed():
    with pytest.raises(SettingsError, match="only be changed by hand"):
        edited("a: &same {b: 1}\nc: *same\n", {("a", "b"): 2})


def test_a_file_in_a_directory_of_anothers_is_written_in_place(tmp_path, monkeypatch):
    (path := tmp_path / "station.yaml").write_text("a long first text\n")
    inode = path.stat().st_ino
    monkeypatch.setattr(saving.os, "access", lambda *_: False)
    saving.save(path, "short\n", tmp_path)
    assert (path.read_text(), path.stat().st_ino) == ("short\n", inode)
    assert (tmp_path / saving.BEFORE).read_text() == "a long first text\n"


def test_init_asks_again_after_a_wrong_answer_and_writes_sound_settings(tmp_path):
    answers = [
        "Cafe: No. 1",
        "Mars",
        "",
        "25,5",
        "dear",
        "0.55",
        "20",
        "",
        "22",
        "fi",
        "0.2",
        "0.08",
        "helsinki",
    ]
    done = command("stationd", "init", "-c", path := tmp_path / "s.yaml", input="\n".join(answers) + "\n")
    assert done.returncode == 0 and "no known time zone" in done.stderr and "Enter a number" in done.stderr
    settings = config.load(Path(path))
    assert (settings.station.name, settings.station.timezone) == ("Cafe: No. 1", "Europe/Helsinki")
    assert "bzn=FI" in settings.prices.url and settings.tariff.surcharge_per_kwh == 0.08
    checked = command("stationd", "check", "-c", path)
    assert (checked.returncode, checked.stderr) == (0, "") and "20 arrivals a day" in checked.stdout
    before = path.read_text()
    assert command("stationd", "init", "-c", path, input="n\n").returncode == 1 and path.read_text() == before
