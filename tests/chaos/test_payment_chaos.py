"""Seeds in which guests pay by card, and bugs in the kiosk that they must catch."""

from decimal import Decimal
from random import Random

import pytest

from sim_harness.chaos.kiosk_kills import run_kiosk_kills
from sim_harness.chaos.payment_run import run_payment_seed
from sim_harness.payments.api import KEY, VERSION, Imitation, Request
from sim_harness.payments.spec import read_spec
from stationd.kiosk import series
from stationd.kiosk.payments import dues, stripe_provider
from tests.support import STRIPE_SPEC, need, real_file


@pytest.mark.parametrize("seed", [0, 1, 2, 51, 284, 4000992, 5000886])
def test_each_card_pays_its_bill(seed):
    problems, counts = run_payment_seed(real_file(STRIPE_SPEC), seed)
    assert problems == [] and counts["requests checked against the spec"] > 10


def test_the_real_kiosk_is_killed():
    need("mosquitto", "mosquitto")
    problems, counts = run_kiosk_kills(3, real_file(STRIPE_SPEC), 0)
    assert problems == [] and counts["card_visits"]


BUGS = {
    "the whole hold is captured": (dues, "chargeable", lambda visit: dues.owed(visit) and visit.payment.hold),
    "all is waived": (stripe_provider, "_LEAST", {"EUR": "3"}),
    "nothing is refunded": (dues, "refund_due", lambda *_: Decimal(0)),
    "a failure is not alerted": (dues, "trouble", lambda *_, **__: None),
    "missed bills are not asked for": (series.Series, "take_due_request", lambda *_: None),
}


@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_is_caught(bug, monkeypatch):
    monkeypatch.setattr(*BUGS[bug])
    seeds = [284, *range(60)] if bug.startswith("missed") else range(60)
    assert any("each card pays" in problem for seed in seeds for problem in run_payment_seed(None, seed)[0])


@pytest.mark.parametrize(
    ("path", "form", "problem"),
    [
        ("/v1/refunds", "payment_intent=pi_1&amount=1.5", "not of type 'integer'"),
        ("/v1/refunds", "payment_intent=pi_1&amout=1", "'amout' was unexpected"),
        ("/v1/checkout/sessions", "mode=pay", "is not one of"),
        ("/v1/refund", "", "no such route"),
    ],
)
def test_the_spec_finds_a_wrong_request(path, form, problem):
    request = Request("post", path, {"authorization": f"Bearer {KEY}", "stripe-version": VERSION}, form)
    reply = Imitation(lambda: 0, Random(0)).answer(request)
    assert problem in read_spec(real_file(STRIPE_SPEC)).problems(request, reply)[0]
