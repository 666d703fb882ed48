from types import SimpleNamespace

import pytest

from stationd.core.events import Now
from stationd.daemon.clock import SteadyClock
from stationd.storage.presence import Presence, SeenAt


@pytest.mark.parametrize(
    ("stored", "present", "has_rebooted"),
    [
        (("a", 100), ("a", 200), False),
        (("a", 100), ("b", 200), True),
        (("", 100), ("", 200), False),
        (("", 100), ("", 50), True),
        (None, ("a", 50), False),
    ],
)
def test_a_reboot_shows_in_the_boot_id_or_in_the_uptime(stored, present, has_rebooted):
    presence = stored and Presence(SeenAt(10, 1.8e9), *stored, None)
    board = SimpleNamespace(boot_id=present[0], uptime_s=lambda: present[1], wall_s=lambda: 1.8e9)
    assert SteadyClock(board, presence, Now(0, 1.8e9)).has_rebooted is has_rebooted
