import json
from datetime import UTC, datetime, timedelta

from sim_harness.cli.replay import replay as replay_command
from tests.support import settings_text


class Replay:
    """The command in this process, which keeps the solver's tables from test to test."""

    def __init__(self, directory, capture):
        self.directory, self.capture = directory, capture
        self.settings = self.write_settings()

    def write_settings(self, name="station.yaml", **sections):
        (self.directory / name).write_text(settings_text(**sections))
        return self.directory / name

    def write_table(self, name, heading, rows):
        """Each row is hours since Monday 4 March 2024, and a value."""
        start = datetime(2024, 3, 4, tzinfo=UTC)
        lines = [f"{(start + timedelta(hours=hours)).isoformat()},{value}" for hours, value in rows]
        (self.directory / name).write_text("\n".join([heading, *lines]))
        return self.directory / name

    def log(self, rows):
        return self.write_table("log.csv", "start,energy_kwh", rows)

    def prices(self, rows):
        return self.write_table("prices.csv", "start,price [EUR/MWh]", rows)

    def text(self, *flags):
        replay_command.main(["-c", str(self.settings), *map(str, flags)], standalone_mode=False)
        printed = self.capture.readouterr()
        self.notes = printed.err
        return printed.out

    def json(self, *flags):
        return json.loads(self.text(*flags, "--json"))
