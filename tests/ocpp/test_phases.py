"""The tables of a transaction's phases and of its bill."""

from typing import get_args

import pytest

from stationd.metering.meter import Meter
from stationd.ocpp.memory import Transaction
from stationd.ocpp.transactions import phases


def new():
    return Transaction(1, "TAG", Meter.from_opening(0, 5), 0, "accepted")


@pytest.mark.parametrize(
    ("table", "signals", "columns", "states"),
    [
        (phases.NEXT_PHASE, phases.Signal, phases.PHASES, phases.Phase),
        (phases.NEXT_BILLING, phases.BillingSignal, phases.BILLINGS, phases.Billing),
    ],
)
def test_a_table_is_whole(table, signals, columns, states):
    assert (tuple(table), columns) == (get_args(signals), get_args(states))
    assert all(len(row) == len(columns) and set(row) <= set(columns) for row in table.values())


@pytest.mark.parametrize("phase", phases.PHASES)
@pytest.mark.parametrize("signal", phases.NEXT_PHASE)
def test_one_that_is_over_never_runs_again_and_a_stop_always_counts(phase, signal):
    transaction = new()
    transaction.phase = phase
    was_running, was_metered = transaction.running, transaction.metered
    transaction.apply_signal(signal)
    assert transaction.running <= was_running and transaction.metered >= was_metered
    transaction.apply_signal("stop")
    assert transaction.phase == "stopped"


def test_energy_that_nobody_pays_for_is_alerted_once_also_if_the_receipt_comes_again():
    transaction, seen = new(), []
    for signal in ("announce", "receipt", "no_payer", "receipt", "alert", "receipt"):
        transaction.apply_billing_signal(signal)
        seen.append(transaction.billing)
    assert seen == ["announced", "settled", "unpaid", "unpaid", "settled", "settled"]
