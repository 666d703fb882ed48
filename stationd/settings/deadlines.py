"""The settings for charging by a deadline."""

from stationd.settings.base import Duration, Section, TimeOfDay, Timeout


class Deadlines(Section, frozen=True):
    enabled: bool = False
    margin_s: Duration = 3600
    max_stay_s: Timeout | None = None
    ready_by: TimeOfDay | None = None
