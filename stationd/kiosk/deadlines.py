"""The time by which a driver wants the car back, and what the phone is told of its schedule."""

from stationd.kiosk.follower import Follower
from stationd.kiosk.visits import Visit
from stationd.ready_by import ready_by_s
from stationd.settings import Settings

GUEST_STAY_S = 12 * 3600  # A guest must not be able to use a deadline as free parking.


def ready_time(
    settings: Settings, said: str | None, account: str | None, now_s: float
) -> tuple[float | None, bool]:
    """Gives the deadline as a Unix time, and whether a guest's was cut short. Raises InputError."""
    said = said or (None if account else settings.deadlines.ready_by)
    if not (settings.deadlines.enabled and said):
        return None, False
    ready_s, latest_s = ready_by_s(said, now_s, settings.station.timezone), now_s // 1 + GUEST_STAY_S
    return (latest_s, True) if not account and ready_s > latest_s else (ready_s, False)


def offered_deadlines(settings: Settings) -> dict[str, object]:
    deadlines = settings.deadlines
    if not deadlines.enabled:
        return {}
    terms = {"ready_by": deadlines.ready_by, "max_stay_s": deadlines.max_stay_s}
    guest_s = min(GUEST_STAY_S, deadlines.max_stay_s or GUEST_STAY_S)
    return {"deadlines": terms | {"guest_max_stay_s": guest_s, "timezone": settings.station.timezone}}


def is_scheduled(follower: Follower, visit: Visit) -> bool:
    """Whether the schedule decides when this car charges, so that "Charge now" would change something."""
    car = follower.schedule.get(visit.id) if visit.is_open and visit.promise else None
    return car is not None and car.state != "at_once" and not (car.hurried or visit.hurries)


def waits_for_its_start(follower: Follower, visit: Visit) -> bool:
    """Whether the car has its port, but is scheduled to charge later."""
    is_in_queue = visit.state == "waiting"
    return (
        is_scheduled(follower, visit) and not is_in_queue and follower.schedule[visit.id].state == "waiting"
    )


def schedule_view(follower: Follower, visit: Visit) -> dict[str, object]:
    """The part of a visit's JSON that tells of its deadline. The keys are public: see reference/kiosk.md.

    `runs` are the periods in which the car is planned to charge, and `ready_by_cut` says that the station
    has brought the driver's time forward. `may_hurry` is for clients other than our own page.
    """
    if not (promise := visit.promise):
        return {}
    car = follower.schedule.get(visit.id) if visit.is_open else None
    return {
        "ready_by": promise.ready_by,
        "ready_kwh": promise.ready_kwh,
        "ready_by_cut": promise.is_cut,
        "at_risk": bool(car and car.at_risk),
        "waits_for_hour": waits_for_its_start(follower, visit),
        "runs": car.runs if car and is_scheduled(follower, visit) else (),
        "may_hurry": is_scheduled(follower, visit) and not visit.leaves,
    }
